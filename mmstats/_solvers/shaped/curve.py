"""A curve as a chain of divided differences, in which every shape is a sign or a size.

A curve of order k holds, at each node, its value (level 0), its divided differences up to level
k and the jump to the next node's level k (level k + 1). Each of these numbers is a *slot*.
Monotonicity is the sign of level 1, convexity the sign of level 2, and total variation the
size of one level, so a slot s costs max(lo·s, hi·s), with an infinite slope for a constraint.
Unlike a difference matrix, this form never divides by the distance between two close nodes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmstats._typing import Array


@dataclass(frozen=True)
class Shape:
    """What is asked of one curve, or of one for each group.

    ``slope`` and ``bend`` are the signs (1, −1, or 0 for none) of its first and second
    differences. ``tv_order`` is the derivative whose total variation costs ``alpha``. On a
    ``grid``, the groups are its columns, and differences between neighbouring ones cost too.
    """

    x: Array
    groups: Array | None = None
    slope: int = 0
    bend: int = 0
    unimodal: bool = False
    tv_order: int | None = None
    alpha: float = 0.0
    grid: bool = False

    @property
    def order(self) -> int:
        return max(abs(self.bend), self.tv_order or 0)

    def take(self, rows: Array) -> Shape:
        groups = None if self.groups is None else self.groups[rows]
        return replace(self, x=self.x[rows], groups=groups)


class Curve:
    """The nodes of a shape: its distinct x within each group (a *piece*), in order."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.order = shape, shape.order
        self.x, self.codes = np.unique(shape.x, return_inverse=True)
        self.span = float(self.x[-1] - self.x[0]) or 1.0
        self.groups, self.starts = np.zeros(1), np.array([0, self.x.size])
        if shape.groups is not None:
            self._split_by_group(shape.groups)
        self.n_nodes = self.x.size
        self.n_levels = self.order + 2 + shape.grid
        self.size = self.n_levels * self.n_nodes
        self.piece = np.repeat(np.arange(self.groups.size), np.diff(self.starts))
        self.to_end = self.starts[1:][self.piece] - 1 - np.arange(self.n_nodes)
        # Level l + 1 times steps[l] is the change of level l from a node to the next.
        self.steps = np.ones((self.order + 1, self.n_nodes))
        for level in range(self.order):
            self.steps[level] = (self.ahead(level + 1) - self.x) / (self.span * (level + 1))

    def _split_by_group(self, groups: Array) -> None:
        self.groups, piece = np.unique(groups, return_inverse=True)
        width = self.x.size
        cells = piece * width + self.codes
        if self.shape.grid:
            nodes, self.codes = np.arange(width * self.groups.size), cells
        else:
            nodes, self.codes = np.unique(cells, return_inverse=True)
        self.x = self.x[nodes % width]
        self.starts = np.searchsorted(nodes, width * np.arange(self.groups.size + 1))

    def ahead(self, count: int) -> Array:
        """The x of the node ``count`` further on, or of the last one of the piece."""
        return self.x[np.arange(self.n_nodes) + np.minimum(self.to_end, count)]

    @cached_property
    def pieces(self) -> list[slice]:
        return [slice(a, b) for a, b in zip(self.starts[:-1], self.starts[1:], strict=True)]

    @property
    def height(self) -> int:
        """The nodes in a column of a grid."""
        return int(self.starts[1])

    def levels(self, slots: Array) -> Array:
        """A view with a row for each level; on a grid, the last holds the steps across."""
        return slots.reshape(self.n_levels, self.n_nodes)

    def slopes(self, alpha: float) -> tuple[Array, Array]:
        """lo and hi of every slot. Both are infinite for a jump past the end of a piece."""
        shape = self.shape
        hi = np.zeros((self.n_levels, self.n_nodes))
        if shape.tv_order is not None:
            level = shape.tv_order
            hi[level + 1] = self.steps[level] * (self.to_end > level) * alpha / self.span**level
            if shape.grid:
                hi[-1, : -self.height] = alpha
        lo = -hi
        monotone = self.to_end > 0
        if shape.bend:
            (lo if shape.bend > 0 else hi)[2, self.to_end > 1] = -shape.bend * np.inf
            # Slopes that only rise are all positive once the first is, and so on.
            at_start = np.arange(self.n_nodes) == self.starts[self.piece]
            monotone &= at_start if shape.slope == shape.bend else self.to_end == 1
        if shape.slope:
            (lo if shape.slope > 0 else hi)[1, monotone] = -shape.slope * np.inf
        past_end = self.to_end <= self.order
        lo[self.order + 1, past_end], hi[self.order + 1, past_end] = -np.inf, np.inf
        return lo.ravel(), hi.ravel()

    def integrate(self, slots: Array, lo: Array, hi: Array) -> None:
        """Rebuild each level from its first value and the one above, with every sign obeyed."""
        z, lo, hi = self.levels(slots), self.levels(lo), self.levels(hi)
        for level in range(self.order + 1, 0, -1):
            row = z[level]
            row[((row < 0) & np.isinf(lo[level])) | ((row > 0) & np.isinf(hi[level]))] = 0.0
            changes = row * self.steps[level - 1]
            for piece in self.pieces:
                below = z[level - 1, piece]
                below[1:] = below[0] + np.cumsum(changes[piece][:-1])
                if level == 2 and self.shape.bend and (sign := self.shape.slope):
                    # Clipping only the slope at the end would bend the curve the wrong way.
                    below -= sign * (sign * below[:-1]).min(initial=0.0)
        self.fill_across(slots)

    def unit_price(self, prices: Array) -> float:
        """No more than what a variation costs that can move the curve by one."""
        if self.shape.tv_order is None:
            return 0.0
        row = self.levels(prices)[self.shape.tv_order + 1]
        return float(
            row.max() if self.shape.tv_order == self.order else row.sum() / self.groups.size
        )

    def flatten(self, slots: Array) -> None:
        """Take out, in place, the variation that is penalized; `integrate` must follow."""
        z = self.levels(slots)
        z[(self.shape.tv_order or 0) + 1 :] = 0.0
        if self.shape.grid:
            z[0] = z[0].mean()

    def fill_across(self, slots: Array) -> None:
        if self.shape.grid:
            z = self.levels(slots)
            z[-1, : -self.height] = z[0, self.height :] - z[0, : -self.height]

    def reduce(self, gradient: Array) -> None:
        """The chain rule, in place: only jumps and the first node of a piece are free to move."""
        g = self.levels(gradient)
        if self.shape.grid:
            across = g[-1, : -self.height]
            g[0, self.height :] += across
            g[0, : -self.height] -= across
            g[-1] = 0.0
        for level in range(self.order + 1):
            for piece in self.pieces:
                tails = np.cumsum(g[level, piece][::-1])[::-1]
                g[level + 1, piece][:-1] += tails[1:] * self.steps[level, piece][:-1]
                g[level, piece] = 0.0
                g[level, piece.start] = tails[0]

    def freedom(self, zero: Array) -> int:
        """The dimension of the set of curves whose ``zero`` slots are zero."""
        zero = self.levels(zero)
        if self.shape.grid:
            return int(self._plateaus(zero).max()) + 1
        count = np.minimum(np.diff(self.starts), self.order + 1).sum()
        count += np.sum(~zero[self.order + 1] & (self.to_end > self.order))
        for flat in zero[1 : self.order + 1]:
            count -= np.sum(flat[1:] & ~flat[:-1]) + flat[0]
        return max(int(count), self.groups.size)

    def _plateaus(self, zero: Array) -> Array:
        """For each cell of a grid, the number of the region that ``zero`` steps join it to."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        down, across = np.flatnonzero(zero[1] & (self.to_end > 0)), np.flatnonzero(zero[-1])
        ends = np.r_[down, across], np.r_[down + 1, across + self.height]
        graph = coo_array((np.ones(ends[0].size), ends), shape=(self.n_nodes, self.n_nodes))
        return connected_components(graph, directed=False)[1]

    def even_out(self, slots: Array, zero: Array) -> None:
        """Give the cells of each plateau of a grid one value, if only rounding parts them."""
        z, plateaus = self.levels(slots), self._plateaus(self.levels(zero))
        means = (np.bincount(plateaus, z[0]) / np.bincount(plateaus))[plateaus]
        if np.abs(means - z[0]).max() <= 1e-8 * np.abs(means).max() + 1e-12:
            z[0], z[1] = means, np.diff(means, append=0.0) * (self.to_end > 0)
            self.fill_across(slots)

    def table(self, values: Array) -> CurveTable:
        extend = bool(self.shape.tv_order)
        return CurveTable(self.x, values, self.groups, self.starts, self.shape.grid, extend)


@dataclass(frozen=True)
class CurveTable:
    """A curve's values at its nodes, and the rule for reading it anywhere else.

    It is linear between nodes (bilinear on a grid). Beyond the ends it keeps the end value, or
    with ``extend`` the end slope.
    """

    x: Array
    values: Array
    groups: Array
    starts: Array
    grid: bool
    extend: bool

    def at(self, x: Array, groups: Array | None = None) -> Array:
        """The curve at new rows; NaN for a missing x or a group that it does not have."""
        if groups is None:
            return self._along(0, x)
        if self.grid:
            place = np.interp(groups, self.groups, np.arange(self.groups.size))
            left = np.floor(place)
            share = place - left
            return (1 - share) * self._in_pieces(left, x) + share * self._in_pieces(
                np.ceil(place), x
            )
        piece = np.minimum(np.searchsorted(self.groups, groups), self.groups.size - 1)
        return self._in_pieces(np.where(self.groups[piece] == groups, piece, np.nan), x)

    def _in_pieces(self, pieces: Array, x: Array) -> Array:
        values = np.full(x.size, np.nan)
        order = np.argsort(pieces, kind="stable")
        edges = np.searchsorted(pieces[order], np.arange(self.groups.size + 1))
        for piece in np.flatnonzero(np.diff(edges)):
            rows = order[edges[piece] : edges[piece + 1]]
            values[rows] = self._along(int(piece), x[rows])
        return values

    def _along(self, piece: int, x: Array) -> Array:
        nodes = slice(self.starts[piece], self.starts[piece + 1])
        knots, heights = self.x[nodes], self.values[nodes]
        values = np.interp(x, knots, heights)
        if self.extend and knots.size > 1:
            first = (heights[1] - heights[0]) / (knots[1] - knots[0])
            last = (heights[-1] - heights[-2]) / (knots[-1] - knots[-2])
            values += first * np.minimum(x - knots[0], 0) + last * np.maximum(x - knots[-1], 0)
        return np.where(np.isnan(x), np.nan, values)
