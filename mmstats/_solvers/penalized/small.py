"""The route of small dense problems, on which the interpreter would cost more than the sums."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mmstats._linalg.matrix import is_sparse
from mmstats._losses.compiled import Form, compiled_form
from mmstats._solvers.penalized.coordinate import FEW_COORDINATES, CoordinateSolver
from mmstats._solvers.penalized.kernels import MOST_SWEEPS
from mmstats._solvers.penalized.problem import Problem, Solver
from mmstats._solvers.penalized.small_kernels import (
    DAMPING,
    LOSS,
    THETA,
    VALUE,
    VIOLATION,
    Data,
    Memory,
    newton_steps,
)
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.penalties._base import Separable

# Beyond these, BLAS and a working set win: the design's cells, and the products in its Hessian.
_MOST_CELLS = 1 << 18
_MOST_PRODUCTS = 5e7
_MOST_STEPS = 300
_LOOSE, _ROUNDING = 1e-6, 1e-11
_ZERO = np.zeros(1)


def fastest_descent(problem: Problem, penalty: Separable, controls: Controls) -> Solver:
    """A concave penalty's minimum, and a fit that is cut short, depend on the solver's steps."""
    rows, form = problem.rows, compiled_form(problem.loss)
    cells = rows.n_rows * problem.n_columns
    small = 0 < cells <= min(_MOST_CELLS, _MOST_PRODUCTS / max(problem.n_columns, 1))
    # With more coordinates, a working set would steer a non-convex fit.
    small &= problem.loss.convex or problem.objective.size <= FEW_COORDINATES
    plain = penalty.convex and problem.groups is None and controls.maxiter is None
    if form and small and plain and rows.in_memory and not is_sparse(rows.whole().X):
        return SmallSolver(problem, penalty, controls, form)
    return CoordinateSolver(problem, penalty, controls)


class SmallSolver:
    """`CoordinateSolver`'s fit and certificate, from one compiled call.

    It leaves to that solver a level at which it stalls, or whose optimum may not be unique.
    """

    def __init__(
        self, problem: Problem, penalty: Separable, controls: Controls, form: Form
    ) -> None:
        self._problem, self._penalty, self._controls, self._form = problem, penalty, controls, form
        block, loss, size = problem.rows.whole(), problem.loss, problem.objective.size
        columns, aux = np.zeros((size, len(block))), np.zeros(loss.n_aux)
        columns[: problem.n_columns] = block.X.T
        self._data = Data(
            columns,
            np.array(block.y, dtype=float),
            np.zeros(len(block)) + (0.0 if block.offset is None else block.offset),
            block.weigh(np.ones(len(block))) / problem.objective.design.total_weight,
            problem.per_coordinate(problem.spread**2 * loss.bound(aux)),
            float(loss.unit(aux)),
            loss.n_aux > 0,
        )
        slots, used = np.full(size, size - 1, np.int64), np.array([loss.n_aux], np.int64)
        squares = np.zeros((2, size, size))
        self._memory = Memory(squares[0], squares[1], np.zeros(len(block)), slots, used)
        self._damping, self._trail = 0.0, np.empty((_MOST_STEPS + 1, THETA + size))

    @cached_property
    def _general(self) -> CoordinateSolver:
        return CoordinateSolver(self._problem, self._penalty, self._controls)

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, penalty = self._problem, self._penalty
        caps = problem.l1_weights * penalty.slope(_ZERO, level)
        ridge = float(penalty._quadratic(level)) * problem.is_penalized
        theta, trail = np.array(start, dtype=float), self._trail
        sweeps = None if problem.loss.convex else MOST_SWEEPS
        aim = float(tol)
        if problem.loss.convex:
            # Steps on a stale Hessian would end just under the tolerance, where Newton's pass it.
            aim = min(aim, max(aim / (4 if aim > _LOOSE else 100), _ROUNDING))
        posed = self._form, self._data, self._memory, theta, caps, ridge, aim
        steps, stopped = newton_steps(*posed, sweeps, self._damping, trail), False
        for at in range(steps + (trail[steps, VIOLATION] > tol)):
            if stopped := problem.runs_away(trail[at, THETA:], trail[at, LOSS]):
                steps, theta = at, trail[at, THETA:].copy()
                break
        optimality, values = trail.item(steps, VIOLATION), tuple(trail[: steps + 1, VALUE].tolist())
        if optimality > tol and not stopped:
            return self._general.solve(level, start, tol)
        if sweeps:
            self._damping = trail.item(steps, DAMPING)
        record = Convergence("cd", bool(optimality <= tol), steps, optimality, values)
        return Solution(theta, values[-1], record)
