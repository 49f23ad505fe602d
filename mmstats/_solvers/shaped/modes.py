"""Unimodal curves: a search over where each piece stops rising.

A *split* s makes the steps before s rise and those after it fall, and leaves step s free, so the
splits between them cover every unimodal curve. A *window* of splits frees all of its steps,
which bounds from below the objective of each of them.
"""

from __future__ import annotations

import heapq
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.fit import Problem, ShapedFit, minimize
from mmstats._solvers.shaped.pava import best_split, is_monotone_only
from mmstats._typing import Array

_MOST_MOVES = 20
# The exhaustive search may solve problems of this many rows in all.
_ROW_BUDGET = 1_000_000


class _Piece(NamedTuple):
    curve: Curve
    position: int  # of the curve in the space
    nodes: slice

    @property
    def n_steps(self) -> int:
        return int(self.nodes.stop - self.nodes.start - 1)


def fit_shapes(
    problem: Problem, near: ShapedFit | None = None, exhaustive: bool = True
) -> ShapedFit:
    """Minimize the mean loss plus total variation under all the shapes, unimodality included.

    Splits move while that helps. With ``exhaustive`` and a convex loss, branch and bound then
    searches all the splits of each piece in turn.
    """
    pieces = [
        _Piece(curve, position, nodes)
        for position, curve in enumerate(problem.space.curves)
        for nodes in curve.pieces
        if curve.shape.unimodal and nodes.stop - nodes.start > 2
    ]
    if not pieces:
        return minimize(problem, near)
    if exhaustive and not is_monotone_only(problem.space) and len(problem.rows) > 100:
        problem = replace(problem, space=problem.space.for_many_fits())
    search = _Search(problem, pieces)
    search.move(near)
    space = problem.space
    grid = any(piece.curve.shape.grid for piece in pieces)
    separable = len(space.curves) == 1 and not (space.n_linear or problem.loss.n_aux or grid)
    proven = separable and problem.loss.quadratic and not search.penalized
    if exhaustive and not proven and problem.loss.convex and not grid:
        proven = search.exhaust() and (separable or len(pieces) == 1)
    return replace(search.best, modes_proven=proven)


class _Search:
    def __init__(self, problem: Problem, pieces: list[_Piece]) -> None:
        self.problem, self.pieces = problem, pieces
        self.penalized = any(piece.curve.shape.tv_order is not None for piece in pieces)
        self._last = np.array([piece.n_steps - 1 for piece in pieces])
        self.splits = np.zeros(len(pieces), dtype=int)

    def solve(self, first: Array, last: Array, near: ShapedFit | None = None) -> ShapedFit:
        """The fit in which the steps of each piece from ``first`` to ``last`` are free."""
        space = self.problem.space
        lo, hi = space.lo.copy(), space.hi.copy()
        for piece, a, b in zip(self.pieces, first, last, strict=True):
            start = space.blocks[piece.position].start + piece.curve.n_nodes + piece.nodes.start
            lo[start : start + a], hi[start + b + 1 : start + piece.n_steps] = -np.inf, np.inf
        # Only a non-convex loss needs to be told where it was.
        near = None if self.problem.loss.convex else near
        return minimize(replace(self.problem, space=space.with_slopes(lo, hi)), near)

    def move(self, near: ShapedFit | None) -> None:
        """Take the splits that least squares gives to where the curves would like to be."""
        self.splits = self._projected(*self._wishes(near, self._last))
        self.best = self.solve(self.splits, self.splits, near)
        for _ in range(_MOST_MOVES):
            splits = self._projected(*self._wishes(self.best, self._last // 8 + 1))
            if np.array_equal(splits, self.splits) or not self._offer(splits):
                return

    def _offer(self, splits: Array) -> bool:
        fit = self.solve(splits, splits, self.best)
        if better := fit.value < self.best.value - 1e-12 * abs(self.best.value):
            self.best, self.splits = fit, splits
        return better

    def _wishes(self, fit: ShapedFit | None, reach: Array) -> tuple[Array, Array]:
        """Values that the nodes would take if they were free, and their weights."""
        problem, space, loss = self.problem, self.problem.space, self.problem.loss
        mass = space.add_transpose(np.zeros(space.size), problem.weights)
        if self.penalized:
            window = np.clip([self.splits - reach, self.splits + reach], 0, self._last)
            return self.solve(window[0], window[1], fit).theta, np.maximum(mass, 1e-6)
        y = problem.rows.y
        if fit is None:
            # Ranks, unless the loss is one that follows outliers anyway.
            plain = loss.quadratic or loss.likelihood
            theta, pull = np.zeros(space.size), y if plain else np.searchsorted(np.sort(y), y)
        elif loss.smooth:
            eta = problem.predictor(fit.theta)
            theta, pull = fit.theta, -loss.slope(y, eta, fit.aux) / loss.bound(fit.aux)
        else:
            spread = np.abs(y - problem.predictor(fit.theta)).mean()
            theta, pull = fit.theta, -2 * spread * fit.optimum.row_duals / problem.weights
        pulls = space.add_transpose(np.zeros(space.size), problem.weights * pull)
        return theta + pulls / np.where(mass > 0, mass, 1.0), mass

    def _projected(self, values: Array, mass: Array) -> Array:
        blocks = self.problem.space.blocks
        return np.array(
            [
                best_split(values[blocks[position]][nodes], mass[blocks[position]][nodes])
                for _, position, nodes in self.pieces
            ]
        )

    def exhaust(self) -> bool:
        """Branch and bound on each piece, with the others held; False if the budget ran out."""
        budget = _ROW_BUDGET // max(self.problem.space.n_rows, 500)
        for index in range(len(self.pieces)):
            windows = [(-np.inf, 0, int(self._last[index]))]
            while windows:
                bound, a, b = heapq.heappop(windows)
                if bound >= self.best.value - 1e-10 * abs(self.best.value):
                    break
                if (budget := budget - 2) < 0:
                    return False
                for part in ((a, (a + b) // 2), ((a + b) // 2 + 1, b)):
                    first, last = self.splits.copy(), self.splits.copy()
                    first[index], last[index] = part
                    if part[0] == part[1]:
                        self._offer(first)
                    else:
                        heapq.heappush(windows, (self.solve(first, last).value, *part))
        return True
