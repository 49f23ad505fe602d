"""Linear terms and curves as one vector of slots, with the cost of each slot."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from mmstats._solvers.shaped.curve import Curve, CurveTable
from mmstats._typing import Array


class Space:
    """The predictors X b + Σ f_k(x_k), with theta = (b, the slots of each curve in turn).

    The curves carry the constant, so X must not hold one. Slot s costs max(lo·s, hi·s), on the
    scale of a *sum* of losses whose weights have mean one. On the scale of their mean, b costs
    prices·|b| + ridge·b²/2.
    """

    def __init__(
        self, X: Array, curves: Sequence[Curve], prices: Array | float = 0, ridge: Array | float = 0
    ) -> None:
        self.X, self.curves = X, list(curves)
        shapes = [curve.shape for curve in curves]
        self.n_rows, self.n_linear = X.shape
        self._linear_costs = prices, ridge
        self.ridge = ridge * np.full(self.n_linear, float(self.n_rows))
        edges = np.cumsum([self.n_linear] + [curve.size for curve in self.curves])
        self.blocks = [slice(a, b) for a, b in pairwise(edges)]
        self.size = int(edges[-1])
        self.codes = [curve.codes for curve in self.curves]
        self.is_jump = np.zeros(self.size, dtype=bool)
        for curve, marks in self.parts(self.is_jump):
            curve.levels(marks)[curve.order + 1] = True
        # Loading compiled loops takes longer than a small, single fit does without them.
        self.compiled = self.n_rows > 2000 or any(shape.tv_order is not None for shape in shapes)
        self.alphas = tuple(shape.alpha for shape in shapes)
        self.lo, self.hi = self._slopes()

    def _slopes(self) -> tuple[Array, Array]:
        prices = self._linear_costs[0] * np.full(self.n_linear, float(self.n_rows))
        pairs = zip(self.curves, self.alphas, strict=True)
        slopes = [curve.slopes(alpha * self.n_rows) for curve, alpha in pairs]
        lo, hi = zip((-prices, prices), *slopes, strict=True)
        return np.concatenate(lo), np.concatenate(hi)

    def with_slopes(self, lo: Array, hi: Array) -> Space:
        other = copy.copy(self)
        other.lo, other.hi = lo, hi
        for name in ("frozen", "kinked", "_prices"):
            other.__dict__.pop(name, None)
        return other

    def for_many_fits(self) -> Space:
        other = copy.copy(self)
        other.compiled = True
        return other

    def with_alphas(self, alphas: Sequence[float]) -> Space:
        other = copy.copy(self)
        other.alphas = tuple(alphas)
        return other.with_slopes(*other._slopes())

    def unit_prices(self) -> Array:
        return np.array([curve.unit_price(part) for curve, part in self.parts(self._prices)])

    def discounted(self, factors: Array) -> Space:
        """This space with each curve's prices multiplied by its factor."""
        scale = np.ones(self.size)
        for block, factor in zip(self.blocks, factors, strict=True):
            scale[block] = factor
        return self.with_slopes(self.lo * scale, self.hi * scale)

    def freezing(self, slots: Array) -> Space:
        """This space with some jumps held at zero."""
        return self.with_slopes(np.where(slots, -np.inf, self.lo), np.where(slots, np.inf, self.hi))

    def stacked(self, shifts: Array) -> Space:
        """A copy of the rows for each row of ``shifts``, which become further linear columns."""
        other, (copies, extra) = copy.copy(self), shifts.shape
        other.X = np.hstack([np.repeat(shifts, self.n_rows, axis=0), np.tile(self.X, (copies, 1))])
        other.n_rows, other.n_linear = other.X.shape
        other.size = self.size + extra
        other.blocks = [slice(block.start + extra, block.stop + extra) for block in self.blocks]
        other.codes = [np.tile(codes, copies) for codes in self.codes]
        other.is_jump, other.ridge = (
            np.pad(self.is_jump, (extra, 0)),
            np.pad(self.ridge, (extra, 0)),
        )
        return other.with_slopes(np.pad(self.lo, (extra, 0)), np.pad(self.hi, (extra, 0)))

    def take(self, rows: Array) -> Space:
        """The space of some of the rows, whose nodes are only theirs."""
        curves = [Curve(curve.shape.take(rows)) for curve in self.curves]
        other = Space(self.X[rows], curves, *self._linear_costs)
        other.compiled = self.compiled
        return other.with_alphas(self.alphas)

    @cached_property
    def frozen(self) -> Array:
        return np.isinf(self.lo) & np.isinf(self.hi)

    @cached_property
    def kinked(self) -> Array:
        """The slots that can move and have a corner at zero."""
        return (self.lo < self.hi) & ~self.frozen

    @cached_property
    def _prices(self) -> Array:
        return np.nan_to_num(np.minimum(-self.lo, self.hi), posinf=0.0)

    def penalty(self, theta: Array) -> float:
        return float(self._prices @ np.abs(theta) + self.ridge @ theta[: self.n_linear] ** 2 / 2)

    def penalty_slope(self, theta: Array) -> Array:
        return self.add_ridge(self._prices * np.sign(theta), theta)

    def add_ridge(self, slots: Array, theta: Array) -> Array:
        """Add the ridge's gradient at theta to ``slots``."""
        slots[: self.n_linear] += self.ridge * theta[: self.n_linear]
        return slots

    def parts(self, vector: Array) -> Iterator[tuple[Curve, Array]]:
        """Each curve, with a view of its share of a vector over the slots."""
        return (
            (curve, vector[block]) for curve, block in zip(self.curves, self.blocks, strict=True)
        )

    def predictor(self, theta: Array) -> Array:
        eta = theta[self.blocks[0]][self.codes[0]]
        for block, codes in zip(self.blocks[1:], self.codes[1:], strict=True):
            eta += theta[block][codes]
        if self.n_linear:
            eta += self.X @ theta[: self.n_linear]
        return eta

    def add_transpose(self, slots: Array, per_row: Array) -> Array:
        """Add the transpose of `predictor`, applied to ``per_row``, to ``slots``."""
        slots[: self.n_linear] += per_row @ self.X
        for (curve, part), codes in zip(self.parts(slots), self.codes, strict=True):
            part[: curve.n_nodes] += np.bincount(codes, per_row, curve.n_nodes)
        return slots

    def reduced(self, per_row: Array, per_slot: Array) -> Array:
        """A gradient in the slots that are free to move, from its parts in rows and slots."""
        gradient = self.add_transpose(per_slot.copy(), per_row)
        for curve, part in self.parts(gradient):
            curve.reduce(part)
        return gradient

    def integrated(self, theta: Array) -> Array:
        """Theta with every constraint met exactly."""
        theta = theta.copy()
        for curve, block in zip(self.curves, self.blocks, strict=True):
            curve.integrate(theta[block], self.lo[block], self.hi[block])
        return theta

    def constant(self, level: float) -> Array:
        theta = np.zeros(self.size)
        theta[self.blocks[0]][: self.curves[0].n_nodes] = level
        return theta

    def freedom(self, zero: Array) -> list[int]:
        return [curve.freedom(part) for curve, part in self.parts(zero | self.frozen)]

    def tables(self, theta: Array) -> list[CurveTable]:
        return [curve.table(part[: curve.n_nodes].copy()) for curve, part in self.parts(theta)]

    def adopted(self, other: Space, theta: Array) -> Array:
        """The coefficients and curve values that another space's theta gives at these nodes."""
        values = np.zeros(self.size)
        values[: self.n_linear] = theta[: self.n_linear]
        for table, (curve, part) in zip(other.tables(theta), self.parts(values), strict=True):
            heights = table.at(curve.x, curve.groups[curve.piece])
            part[: curve.n_nodes] = np.where(np.isnan(heights), table.values.mean(), heights)
        return values
