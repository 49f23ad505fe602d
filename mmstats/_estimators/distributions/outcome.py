"""The response of some rows, and its distribution under any weights."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mmstats._linalg.rows import Block
from mmstats._typing import Array

_EITHER_SIDE = np.array([-1e-10, 1e-10])
_FEWEST_TIED = 4


class Outcome:
    """What no reweighting changes. ``block`` has the fit's own weights."""

    def __init__(self, block: Block) -> None:
        self.block, self.y = block, block.y
        self.count = float(len(block) if block.counts is None else block.counts.sum())

    @cached_property
    def order(self) -> Array:
        return np.argsort(self.y)

    @cached_property
    def ordered(self) -> Array:
        return np.sort(self.y)

    @cached_property
    def ties(self) -> tuple[Array, Array]:
        """The values that several rows share, and how many do."""
        ordered, counts = self.ordered, self.block.counts
        if (
            counts is None
            and not (ordered[_FEWEST_TIED - 1 :] == ordered[: 1 - _FEWEST_TIED]).any()
        ):
            return np.zeros(0), np.zeros(0)
        starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
        sizes = np.add.reduceat(
            np.ones(ordered.size) if counts is None else counts[self.order], starts
        )
        return ordered[starts[sizes >= _FEWEST_TIED]], sizes[sizes >= _FEWEST_TIED]

    def size(self, tilt: Array | None) -> float:
        """Kish's effective number of rows, under the fit's weights times ``tilt``."""
        if tilt is None and self.block.weights is None:
            return self.count
        tilt = np.ones(len(self.block)) if tilt is None else tilt
        squares = self.block.squared_weights()
        spread = tilt @ tilt if squares is None else squares @ tilt**2
        return float(self.block.total(tilt) ** 2 / spread)


class Distribution:
    """An outcome under ``weights``, the fit's or a replicate's, times any reweighting ``tilt``."""

    def __init__(self, outcome: Outcome, weights: Array | None, tilt: Array | None = None) -> None:
        self.outcome, self.y, self.size = outcome, outcome.y, outcome.size(tilt)
        if tilt is not None:
            weights = tilt if weights is None else weights * tilt
        self.is_even = weights is None
        count = self.y.size
        self.shares = np.full(count, 1 / count) if weights is None else weights / weights.sum()

    @cached_property
    def ordered_shares(self) -> Array:
        return self.shares if self.is_even else self.shares[self.outcome.order]

    @cached_property
    def _cumulative(self) -> Array:
        if self.is_even:
            return np.arange(self.y.size + 1) / self.y.size
        totals = np.append(0.0, np.cumsum(self.ordered_shares))
        return totals / totals[-1]

    @cached_property
    def mean(self) -> float:
        return float(self.shares @ self.y)

    @cached_property
    def variance(self) -> float:
        return float(self.shares @ (self.y - self.mean) ** 2)

    def quantiles(self, levels: Array | list[float]) -> Array:
        """The middle, where one is not unique."""
        sides = np.add.outer(levels, _EITHER_SIDE).clip(1e-300, 1)
        return self.outcome.ordered[np.searchsorted(self._cumulative, sides) - 1].sum(axis=1) / 2

    def span(self, values: Array | float) -> tuple[Array, Array]:
        """The share of the weight below each value, and that at or below it."""
        ordered, totals = self.outcome.ordered, self._cumulative
        return totals[ordered.searchsorted(values)], totals[ordered.searchsorted(values, "right")]
