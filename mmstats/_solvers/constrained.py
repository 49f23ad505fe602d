"""Any objective under linear equalities and inequalities."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from mmstats._linalg.matrix import stack_rows
from mmstats._solvers.gehan import PairTerms
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import Foldable, band_size, finish_exactly
from mmstats._solvers.linear.program import Program
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective, Point
from mmstats._solvers.polyhedron import InfeasibleError, Polyhedron
from mmstats._solvers.quantile import near_bandwidth
from mmstats._solvers.smooth import TOLERANCE, Controls, FixedCurvature, Reweighted, joined
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

T = TypeVar("T")
_MOST_FACES = 300


def minimize_within(
    objective: Objective, allowed: Polyhedron, start: Array, controls: Controls
) -> Solution:
    """Minimize the mean loss over a polyhedron, from a start that need not lie in it."""
    root = objective.whitener()
    start = start + root @ allowed.mapped(root, start).nearest(np.zeros(start.size))[0]
    if objective.loss.smooth:
        return _minimize_smooth(objective, allowed, start, controls)
    return _minimize_piecewise(objective, allowed, start, controls)


def _minimize_smooth(
    objective: Objective, allowed: Polyhedron, start: Array, controls: Controls
) -> Solution:
    method = "newton" if controls.method == "auto" else controls.method
    return descend(
        _Projected(objective, allowed, method),
        start,
        tol=controls.tol or TOLERANCE,
        maxiter=(5000 if method == "mm" else 500) if controls.maxiter is None else controls.maxiter,
        acceleration="squarem" if method == "mm" else "none",
        method=method,
    )


class _Projected(FixedCurvature):
    """Sequential quadratic programming: each step minimizes the surrogate within the set."""

    def __init__(self, objective: Objective, allowed: Polyhedron, method: str) -> None:
        super().__init__(objective)
        self._allowed, self._extrapolates = allowed, method == "mm"
        reweighted = Reweighted(objective, working=method == "irls")
        self._curvature = FixedCurvature(objective) if method == "mm" else reweighted

    def _local(self, point: Point, curvature: FixedCurvature) -> tuple[Polyhedron, Array]:
        """The allowed steps in coordinates that whiten the curvature, and their basis."""
        root = np.linalg.cholesky(curvature.precondition(point, np.eye(self.objective.size)))
        local = self._allowed.mapped(root, point.theta)
        # What rounding leaves of a constraint that holds must not be chased.
        held = np.abs(local.values) <= 1e-14 * np.abs(self._allowed.matrix) @ np.abs(point.theta)
        local = replace(
            local, values=np.where(held | local.equal, 0.0, np.minimum(local.values, 0))
        )
        return local, root

    def _solve(self, point: Point, curvature: FixedCurvature) -> tuple[Array, Array]:
        local, root = self._local(point, curvature)
        return local.nearest(-point.gradient @ root)[0], root

    def limit(self, point: Point, step: Array) -> Array:
        """An extrapolation may leave the set, and is brought back to it."""
        if self._extrapolates:
            local, root = self._local(point, self._curvature)
            step = root @ local.nearest(np.linalg.solve(root, step))[0]
        return super().limit(point, step)

    def step(self, point: Point) -> Array:
        try:
            move, root = self._solve(point, self._curvature)
        except (np.linalg.LinAlgError, InfeasibleError):
            move, root = self._solve(point, FixedCurvature(self.objective))
        return root @ move

    def optimality(self, point: Point) -> float:
        unit = self.objective.loss.unit(point.theta[self.objective.n_coefs :])
        move = self._solve(point, FixedCurvature(self.objective))[0]
        return float(np.linalg.norm(move) / np.sqrt(unit))


def _minimize_piecewise(
    objective: Objective, allowed: Polyhedron, start: Array, controls: Controls
) -> Solution:
    """A smoothed fit, then the exact finish with each constraint as a steep extra row."""
    loss, terms = objective.loss, _terms(objective)
    count = band_size(terms.n_terms, objective.size)
    if not loss.separable:
        count, widths = terms.n_terms // 16, [loss.unit(start[:0]) * 0.3 / 5**k for k in range(7)]
    else:
        widths = [near_bandwidth(objective, start, 3 * count, terms.n_terms)]
    pilot = Controls("newton", tol=1e-6, maxiter=30)
    for width in widths:
        rough = _minimize_smooth(objective.with_loss(loss.smoothed(width)), allowed, start, pilot)
        start = rough.theta
        for steepness in (1e2, 1e4, 1e6):
            optima = finish_exactly(_Walled(terms, allowed, steepness), start[None], count)
            exact = optima.solution(0, "ip", controls.tol)
            if not (outside := allowed.violated(exact.theta, np.abs(start)).any()):
                break
        if exact.convergence.converged and not outside:
            return joined(rough, replace(exact, value=float(objective.value(exact.theta))))
    record = replace(rough.convergence, converged=False, optimality=np.inf)
    return Solution(start, float(objective.value(start)), record)


def _terms(objective: Objective) -> Foldable:
    if not objective.loss.separable:
        return PairTerms(objective, 16 * (1500 + 100 * objective.size))
    return CheckTerms(objective)


def with_walls(program: Program, allowed: Polyhedron, centre: Array, steepness: Array) -> Program:
    """A program in θ − centre, with a last row for each constraint that prices its violation."""
    dense = isinstance(program.rows, np.ndarray)
    return Program(
        stack_rows([program.rows, allowed.matrix if dense else type(program.rows)(allowed.matrix)]),
        np.r_[program.target, allowed.values - allowed.matrix @ centre],
        np.r_[program.lower, -steepness * allowed.equal],
        np.r_[program.upper, steepness],
        program.linear,
    )


class _Walled:
    """A piecewise-linear objective plus an exact penalty on each constraint's violation."""

    def __init__(self, terms: Foldable, allowed: Polyhedron, steepness: float) -> None:
        self._terms = terms
        self.n_terms, self.root = terms.n_terms, terms.root
        lengths = np.linalg.norm(allowed.matrix @ terms.root, axis=1)
        self._rows, self._values = allowed.matrix / lengths[:, None], allowed.values / lengths
        self._allowed = Polyhedron(self._rows, self._values, allowed.equal)
        self._lower, self._upper = -steepness * allowed.equal, np.full(lengths.size, steepness)
        self.noise = terms.noise * steepness

    def fold(self, centres: Array, count: int, suspects: list[Array]) -> Program:
        program = self._terms.fold(centres, count, suspects)
        return with_walls(program, self._allowed, centres[0], self._upper)

    def audit(self, centres: Array, thetas: Array) -> tuple[Array, Array]:
        value, crossed = self._terms.audit(centres, thetas)
        before, after = (self._values - self._rows @ each[0] for each in (centres, thetas))
        value = value + np.maximum(self._lower * after, self._upper * after).sum()
        changed = (before > 0) != (after > 0)
        return value, crossed + ((self._upper - self._lower) * np.abs(after))[changed].sum()

    def select(self, which: Array) -> _Walled:
        return self


def search_faces(
    allowed: Polyhedron, solve_on: Callable[[Array], tuple[float, Array, T]]
) -> T | None:
    """The convex minimum over a polyhedron, by a solver that takes equalities alone.

    ``solve_on(rows)`` gives the value, the violated rows and a solution. If a relaxed minimum
    violates some rows, one of them binds at the true one; so the faces are tried lowest first.
    Gives None if there are too many.
    """
    first = tuple(np.flatnonzero(allowed.equal).tolist())
    solved = {first: solve_on(np.array(first, dtype=np.intp))}
    queue = [(solved[first][0], first)]
    while queue and len(solved) < _MOST_FACES:
        rows = heapq.heappop(queue)[1]
        _, violated, solution = solved[rows]
        if not (candidates := np.setdiff1d(np.flatnonzero(violated), rows)).size:
            return solution
        for row in candidates.tolist():
            face = tuple(sorted((*rows, row)))
            if face not in solved and not allowed.face(np.array(face)).conflict().size:
                solved[face] = solve_on(np.array(face))
                heapq.heappush(queue, (solved[face][0], face))
    return None
