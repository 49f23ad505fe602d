"""Minus the log-likelihood of an ordered class."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import inverse_root
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.base import Loss, Totals
from mmstats._losses.glm_links import ChanceLink
from mmstats._typing import Array

# An open end stands this far below the other, where it has no probability to speak of.
_OPEN = 50.0


class _Interval(NamedTuple):
    """A row's cut points less its predictor, −log P between them, and each density over P."""

    high: Array
    low: Array
    value: Array
    at_high: Array
    at_low: Array


def with_open_ends(cuts: Array) -> Array:
    ends = np.full((*cuts.shape[:-1], 1), np.inf)
    return np.concatenate([-ends, cuts, ends], axis=-1)


class OrderedLoss(Loss):
    """−log(F(cut_y − η) − F(cut_{y−1} − η)), for y a class code and F a symmetric law.

    It is convex in the coefficients and the cut points together (Pratt, 1981). The cut points are
    ``null_cuts + shifts @ aux``: zero is the fit without predictors, with a curvature of one.
    """

    likelihood, sees_constant = True, False
    saturation = 0.99
    null_cuts: Array
    shifts: Array

    def __init__(self, n_classes: int, link: ChanceLink) -> None:
        self.form, self.link, self.tail_rate = link, link.pair, link.tail_rate
        self.n_aux = n_classes - 1

    def of(self, design: Design) -> Self:  # type: ignore[override]
        count = self.n_aux + 1

        def totals(block: Block) -> tuple[Array, Array | float]:
            offset = 0.0 if block.offset is None else block.total(block.offset)
            return np.bincount(block.y, block.weights, count), offset

        shares, offset = (each / design.total_weight for each in design.rows.sum(totals))
        cuts = self.form.predictor(np.cumsum(shares)[:-1])
        rates = np.diff(np.eye(count + 1)[:, 1:-1], axis=0) * self.link.rate(cuts)
        fitted = copy.copy(self)
        fitted.null_cuts, fitted.shifts = cuts + offset, inverse_root(rates.T / shares @ rates)
        return fitted

    def is_like(self, other: OrderedLoss) -> bool:
        return (self.form, self.n_aux) == (other.form, other.n_aux)

    def strata(self, block: Block) -> Array:
        return block.y

    def lacks(self, rows: Rows) -> Array:
        codes = np.arange(self.n_aux + 1)
        totals = rows.sum(lambda b: b.weigh(np.ones(len(b))) @ (b.y[:, None] == codes), codes.size)
        return totals == 0

    def saturated(self, block: Block) -> float:
        return 0.0

    def bound(self, aux: Array) -> float:
        return float(2 * np.pi * self.link.rate(np.zeros(1))[0] ** 2)

    def _interval(self, y: Array, eta: Array, aux: Array) -> _Interval:
        cuts = with_open_ends(self.null_cuts + aux @ self.shifts.T)
        high, low = cuts[..., y + 1] - eta, cuts[..., y] - eta
        # The mirror image of an interval above zero keeps its digits.
        mirrored, top = high > -low, np.minimum(high, -low)
        bottom = np.maximum(np.minimum(low, -high), np.minimum(top, 0.0) - _OPEN)
        (outer, _, at_top, _), (inner, _, at_bottom, _) = map(self.form.tails, (top, bottom))
        # Cut points that cross leave no probability, and a loss that is NaN.
        share = -np.expm1(outer - inner)
        share = np.where(share > 0, share, np.nan)
        at_top, at_bottom = at_top / share, at_bottom * (1 - share) / share
        return _Interval(
            np.where(mirrored, -bottom, top),
            np.where(mirrored, -top, bottom),
            outer - np.log(share),
            np.where(mirrored, at_bottom, at_top),
            np.where(mirrored, at_top, at_bottom),
        )

    def _mixed(self, row: _Interval) -> tuple[Array, Array]:
        """Minus the second derivative in eta and each of the two cut points."""
        slope, bend = row.at_high - row.at_low, self.form.bend
        return row.at_high * (slope - bend(row.high)), row.at_low * (bend(row.low) - slope)

    def _by_cut(self, y: Array, high: Array, low: Array) -> Array:
        """For each cut point, the sum of ``high`` in the class below and ``low`` in that above."""
        if high.ndim > 1:
            return np.array([self._by_cut(y, *pair) for pair in zip(high, low, strict=True)])
        return np.bincount(y, high, self.n_aux + 1)[:-1] + np.bincount(y, low, self.n_aux + 1)[1:]

    def _in_aux(self, y: Array, high: Array, low: Array) -> Array:
        """Each row's derivatives in its two cut points, as those in aux."""
        moves = np.pad(self.shifts.T, ((0, 0), (1, 1)))
        return moves[:, y + 1] * high + moves[:, y] * low

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._interval(y, eta, aux).value

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        row = self._interval(y, eta, aux)
        return row.at_high - row.at_low

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.add(*self._mixed(self._interval(y, eta, aux))).clip(0)

    def aux_slope(self, y: Array, eta: Array, aux: Array) -> Array:
        row = self._interval(y, eta, aux)
        return self._in_aux(y, -row.at_high, row.at_low)

    def aux_second(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        row = self._interval(block.y, eta, aux)
        high, low = self._mixed(row)
        both = np.bincount(block.y, block.weigh(row.at_high * row.at_low), self.n_aux + 1)[1:-1]
        gaps = np.diff(self.shifts, axis=0)
        own = self.shifts.T * self._by_cut(block.y, block.weigh(high), block.weigh(low))
        return self._in_aux(block.y, -high, -low), own @ self.shifts + gaps.T * both @ gaps

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        row = self._interval(block.y, eta, aux)
        total, high, low = block.total(row.value), block.weigh(row.at_high), block.weigh(row.at_low)
        gradient = self._by_cut(block.y, -high, low) @ self.shifts
        curvature = np.full(gradient.shape, block.total_weight())
        return Totals(np.where(np.isnan(total), np.inf, total), high - low, gradient, curvature)
