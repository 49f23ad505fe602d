"""What the absorbed solvers are given, and what they return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mmstats._linalg.effects import Effects, Normal
from mmstats._linalg.effects.term import chunks
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed.prices import Prices
from mmstats._solvers.solution import Solution
from mmstats._typing import Array, Matrix


@dataclass(frozen=True, kw_only=True)
class AbsorbedSolution(Solution):
    """``theta`` holds the slopes and the loss's aux, and ``value`` includes any prices.

    ``eta`` is the whole linear predictor. ``partialled`` is X less its fit by the effects under the
    final curvature, if that was found on the way. A likelihood with no maximum has not converged,
    and has the ``direction`` in theta along which it rises: zero, if only effects run away.
    """

    alpha: Array = field(repr=False)
    eta: Array = field(repr=False)
    partialled: Array | None = field(default=None, repr=False)
    direction: Array | None = None
    # Of an exact quantile fit: each row's weighted slope, which the duals settle at the corner.
    slope: Array | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Problem:
    loss: Loss
    block: Block
    effects: Effects
    prices: Prices

    @property
    def n_columns(self) -> int:
        return int(self.block.X.shape[1])

    @cached_property
    def weight(self) -> float:
        return self.block.total_weight()

    @cached_property
    def normal(self) -> Normal:
        return self.effects.normal(self.block.weights)

    @cached_property
    def _swept(self) -> tuple[Array, Array]:
        within = transposed(self.block.X)
        return within, self.normal.sweep(within)

    @property
    def within(self) -> Array:
        """The (p, n) columns less their fit by the effects."""
        return self._swept[0]

    @property
    def between(self) -> Array:
        """The (p, size) effects of that fit."""
        return self._swept[1]

    @cached_property
    def gram(self) -> Array:
        return weighted_gram(self.within, self.block.weights)

    def regression(self, used: Array) -> tuple[Array, Array]:
        """The slopes and residuals of least squares on some columns, with no prices."""
        block, zeros = self.block, np.zeros(self.n_columns)
        resid = self.normal.partial_out(block.y - self.known(zeros))
        gradient = -(self.within @ block.weigh(resid))
        coefs = Prices(zeros, zeros).step(zeros, gradient, self.gram * np.outer(used, used))[0]
        return coefs, resid - coefs @ self.within

    def with_response(self, y: Array) -> Problem:
        return replace(self, block=replace(self.block, y=y))

    def known(self, theta: Array) -> Array:
        """The predictor without the effects."""
        eta = self.block.X @ theta[: self.n_columns]
        return eta if self.block.offset is None else eta + self.block.offset

    def effects_in(self, theta: Array, eta: Array) -> Array:
        """The effects that make up the rest of a predictor, on the rows of no weight too."""
        return self.effects.normal().solve(eta - self.known(theta))

    def nearest(self, theta: Array, eta: Array) -> Array:
        """The predictor with these slopes that is nearest to one from another model."""
        return self.known(theta) + self.effects.times(self.effects_in(theta, eta))


def by_chunks(
    function: Callable[[Array, Array, Array], Array], y: Array, eta: Array, aux: Array
) -> Array:
    """One of a loss's functions of each row."""
    values = np.empty(y.size)
    for rows in chunks(y.size):
        values[rows] = function(y[rows], eta[rows], aux)
    return values


def transposed(X: Matrix) -> Array:
    """A dense copy with each column contiguous: (p, n)."""
    columns = np.empty(X.shape[::-1])
    for rows in chunks(X.shape[0]):
        columns[:, rows] = dense(X[rows]).T
    return columns


def weighted_gram(columns: Array, weights: Array | None) -> Array:
    if weights is None:
        return columns @ columns.T
    total = np.zeros((len(columns), len(columns)))
    for rows in chunks(weights.size):
        total += (columns[:, rows] * weights[rows]) @ columns[:, rows].T
    return total
