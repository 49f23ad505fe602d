"""The exact minimum of Gehan's loss, in memory that grows with the rows and not their pairs."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.gehan import Gehan, Ranking
from mmstats._solvers.linear.exact import GAP_TOLERANCE, finish_exactly
from mmstats._solvers.linear.program import Program
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, joined, minimize_smooth
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_MOST_STAGES = 12
_WIDENINGS = 16


class PairTerms:
    """Gehan's pairs for `finish_exactly`: those that nearly tie are written out, found by sorting.

    A pair is the lower row's residual less the higher one's, so all start on their negative side.
    """

    def __init__(self, objective: Objective, most: int) -> None:
        self._objective, self._block = objective, objective.design.rows.whole()
        self.n_terms, self.root = most, objective.design.root
        self.noise = 1e-14 * float(np.abs(self._block.y).mean())

    def ranking(self, theta: Array, width: float = 0.0) -> Ranking:
        return Ranking(self._block, self._objective.predictor(self._block, theta)[0], width)

    def _linear_form(self, ranks: Ranking) -> Array:
        """The slope in eta of the loss with every pair held in this order."""
        higher = ranks.weights.sum() - np.cumsum(ranks.weights)
        lower_events = np.cumsum(ranks.events) - ranks.events
        slope = ranks.events * higher - ranks.weights * lower_events
        return ranks.unsorted(slope) / self._objective.design.total_weight**2

    def fold(self, centres: Array, count: int, suspects: list[Array]) -> Program:
        ranks = self.ranking(centres[0])
        low, high = _closest_pairs(ranks, count)
        X = self._block.X
        rows = dense(X[ranks.order[low]] - X[ranks.order[high]])
        share = self._objective.design.total_weight**-2
        lower = -share * ranks.events[low] * ranks.weights[high]
        upper = share * ranks.weights[low] * ranks.events[high]
        linear = -(self._linear_form(ranks) @ X) - lower @ rows
        if self._objective.tilt is not None:
            linear += self._objective.tilt
        return Program(rows, ranks.resid[low] - ranks.resid[high], lower, upper, linear)

    def audit(self, centres: Array, thetas: Array) -> tuple[Array, Array]:
        before, after = self._linear_form(self.ranking(centres[0])), self.ranking(thetas[0])
        resid, slope = after.unsorted(after.resid), self._linear_form(after)
        return np.array([-slope @ resid]), np.array([(before - slope) @ resid])

    def select(self, which: Array) -> PairTerms:
        return self


def _runs(ranks: Ranking, width: float) -> tuple[Array, Array, Array]:
    """The events' positions, and the start and length of the run within ``width`` of each."""
    events = np.flatnonzero(ranks.events)
    starts = np.searchsorted(ranks.resid, ranks.resid[events] - width, side="left")
    return (
        events,
        starts,
        np.searchsorted(ranks.resid, ranks.resid[events] + width, "right") - starts,
    )


def _count_pairs(ranks: Ranking, width: float) -> int:
    return int((_runs(ranks, width)[2] - 1).sum())


def _closest_pairs(ranks: Ranking, count: int) -> tuple[Array, Array]:
    """The positions, lower and higher, of up to ``count`` closest pairs that hold an event."""
    wide = 2 * float(np.ptp(ranks.resid))
    narrow = wide if _count_pairs(ranks, wide) <= count else 1e-14 * wide
    while wide > 1.3 * narrow:
        middle = np.sqrt(narrow * wide)
        narrow, wide = (middle, wide) if _count_pairs(ranks, middle) <= count else (narrow, middle)
    events, starts, lengths = _runs(ranks, narrow)
    event = np.repeat(events, lengths)
    other = np.arange(event.size) + np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    once = (other > event) | (ranks.events[other] == 0)
    return np.minimum(event, other)[once], np.maximum(event, other)[once]


def _distinct_rows(objective: Objective) -> Objective:
    """The same loss on rows of positive weight, with copies merged: they would tie at any theta."""
    block = objective.design.rows.whole()
    if block.weights is not None and not block.weights.all():
        block = block.take(np.flatnonzero(block.weights))
    # Copies agree in any one combination of their values, which is cheaper to sort than rows.
    mixed = block.y + block.X @ np.sqrt(np.arange(2.0, 2 + objective.size))
    if np.unique(mixed).size < 0.95 * len(block):
        offset = () if block.offset is None else (block.offset,)
        table = np.column_stack([dense(block.X), block.y, block.extra["status"], *offset])
        _, firsts, copies = np.unique(table, axis=0, return_index=True, return_inverse=True)
        block = replace(block.take(firsts), weights=np.bincount(copies.ravel(), block.weights))
    design: Design = objective.design.with_rows(MemoryRows(block, split=False))
    return Objective(design, objective.loss, objective.tilt)


def _smoothing_gap(exact: Objective, smoothed: Objective, theta: Array) -> float:
    """The relative duality gap under the smoothed fit's duals, or their infeasibility if larger."""
    block: Block = exact.design.rows.whole()
    eta, aux = exact.predictor(block, theta)
    slope = smoothed.loss.totals(block, eta, aux).slope / exact.design.total_weight
    gap = (exact.value(theta) + slope @ (block.y - eta)) / exact.loss.unit(aux)
    return max(float(gap), smoothed.optimality(smoothed.evaluate(theta)))


def minimize_gehan(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize the mean over pairs of δ_i·max(e_j − e_i, 0) (Jin, Lin, Wei and Ying, 2003).

    The corners are rounded over a shrinking width until few pairs lie within it, and a linear
    program on those ends at a vertex. Where ties leave too many for that, the width shrinks until
    the smoothed fit's own duals close the gap.
    """
    objective = _distinct_rows(objective)
    loss, tol = cast(Gehan, objective.loss), controls.tol or GAP_TOLERANCE
    count = 1500 + 100 * objective.size
    terms = PairTerms(objective, _WIDENINGS * count)
    method = "newton" if controls.method == "auto" else controls.method
    budget = 5000 if controls.maxiter is None else controls.maxiter
    solution = Solution(start, np.inf, Convergence(method, False, 0, np.inf))
    width, theta, gap = 0.3 * loss.spread, start, np.inf
    for stage in range(_MOST_STAGES):
        smoothed = objective.with_loss(loss.smoothed(width))
        # As the width vanishes the minimizer moves along a line, which gives the next start.
        guess = min((theta, solution.theta), key=lambda each: smoothed.evaluate(each).value)
        left = min(budget - solution.convergence.iterations, 60 if method == "newton" else 400)
        closeness = max(1e-3 * width / loss.spread, 0.1 * tol)
        found = minimize_smooth(
            smoothed, guess, Controls(method, controls.acceleration, closeness, left)
        )
        theta = found.theta + (0.1 * (found.theta - solution.theta) if stage else 0.0)
        solution = joined(solution, found)
        if _count_pairs(terms.ranking(found.theta), width) <= 3 * count:
            optima = finish_exactly(terms, found.theta[None], count)
            if optima.gaps[0] <= tol:
                return joined(solution, optima.solution(0, controls.method, tol))
        spent = solution.convergence.iterations >= budget
        if spent or width < 1e-4 * loss.spread:
            gap = _smoothing_gap(objective, smoothed, found.theta)
        if spent or gap <= tol:
            break
        width /= 10
    value = float(objective.value(solution.theta))
    record = Convergence(controls.method, gap <= tol, 0, gap, (value,))
    return joined(solution, Solution(solution.theta, value, record))
