"""Marginal effects as differences of predictions, with their gradients for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mmstats._linalg.matrix import dense, times, transpose_times
from mmstats._linalg.rows import Block
from mmstats._typing import Array, Matrix

# From linear predictors (k, n) to the outcomes' means (c, n) and their Jacobian (c, k, n).
Means: TypeAlias = Callable[[Array], tuple[Array, Array]]


class MeansAround(NamedTuple):
    """The `Means` on both sides of a parameter that belongs to no column, ``span`` apart.

    ``position`` is its place in params, or past them for an aux that is not reported.
    """

    position: int
    low: Means
    high: Means
    span: complex


def elementwise(mean: Callable, rate: Callable, eta: Array) -> tuple[Array, Array]:
    """The `Means` in which each predictor has an outcome of its own."""
    return mean(eta), np.eye(len(eta))[:, :, None] * rate(eta)


def logarithmic(link: Means, eta: Array) -> tuple[Array, Array]:
    """The `Means` of the log of the means."""
    means, rates = link(eta)
    if (means <= 0).any():
        raise ValueError("Elasticities need predictions above zero, and some of these are not.")
    return np.log(means), rates / means[:, None]


def _through_offset(block: Block, rates: Array) -> Array | float:
    """The gradient that comes of an offset which itself moves with the coefficients."""
    return rates @ block.extra["offset_rates"].T if "offset_rates" in block.extra else 0.0


class Move(NamedTuple):
    """What is compared for one column: its values ∓ ``size``, or 0 and 1 for ``size=None``.

    With ``relative``, the effect is of the column's logarithm.
    """

    column: int
    size: float | None
    relative: bool = False


@dataclass(frozen=True)
class Effects:
    """Effects under ``coefs`` (k, p). Totals are (effects, c) and gradients (effects, c, k, p)."""

    link: Means
    coefs: Array
    moves: tuple[Move, ...] = ()

    def _eta(self, block: Block, X: Matrix) -> Array:
        return times(X, self.coefs) + (0.0 if block.offset is None else block.offset)

    def _ends(self, block: Block) -> Iterator[tuple[int, Array | float, list]]:
        """For each move: its column, a factor, and at each end the shift and the link's values."""
        eta = self._eta(block, block.X)
        for column, size, relative in self.moves:
            values = dense(block.X[:, [column]]).ravel() if size is None or relative else np.ones(1)
            shifts = (-values, 1 - values) if size is None else (-size, size)
            factor = 1.0 if size is None else values / (2 * size)
            ends = [(by, *self.link(eta + self.coefs[:, column, None] * by)) for by in shifts]
            yield column, factor, ends

    def by_row(self, block: Block) -> Array:
        """(effects, c, n)."""
        return np.array(
            [factor * (high[1] - low[1]) for _, factor, (low, high) in self._ends(block)]
        )

    def of_columns(self, block: Block) -> tuple[Array, Array]:
        """The weighted totals of each move's effect, and their gradients in the coefficients."""
        totals, gradients = [], []
        for column, factor, (low, high) in self._ends(block):
            weights = block.weigh(factor * np.ones(len(block)))
            gradient = transpose_times(block.X, (high[2] - low[2]) * weights)
            gradient += _through_offset(block, (high[2] - low[2]) * weights)
            gradient[..., column] += high[2] @ (high[0] * weights) - low[2] @ (low[0] * weights)
            totals.append((high[1] - low[1]) @ weights)
            gradients.append(gradient)
        return np.array(totals), np.array(gradients)

    def between(self, block: Block, other: Matrix) -> tuple[Array, Array]:
        """The weighted total change from the block's design to another, and its gradient."""
        weights = block.weigh(np.ones(len(block)))
        (low, low_rates), (high, high_rates) = (
            self.link(self._eta(block, X)) for X in (block.X, other)
        )
        gradient = transpose_times(other, high_rates * weights)
        gradient += _through_offset(block, (high_rates - low_rates) * weights)
        return (high - low) @ weights, gradient - transpose_times(block.X, low_rates * weights)
