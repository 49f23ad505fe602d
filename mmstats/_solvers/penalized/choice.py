"""Which solver serves which loss and penalty."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mmstats._solvers.penalized.admm import AdmmSolver
from mmstats._solvers.penalized.bounded import BoundedSolver
from mmstats._solvers.penalized.coordinate import CoordinateSolver
from mmstats._solvers.penalized.distance import ProximalDistance
from mmstats._solvers.penalized.kinked import KinkedSolver
from mmstats._solvers.penalized.low_rank import RankSolver
from mmstats._solvers.penalized.problem import Problem, Solver
from mmstats._solvers.penalized.small import fastest_descent
from mmstats._solvers.penalized.terms import count_terms
from mmstats._solvers.penalized.thresholding import ThresholdingSolver
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import Nuclear, Penalty, Rank
from mmstats.penalties._base import Separable

_SMOOTH: dict[str, Callable[[Problem, Separable, Controls], Solver]] = {
    "auto": fastest_descent,
    "cd": CoordinateSolver,
    "mm": ThresholdingSolver,
    "admm": AdmmSolver,
}
# With more terms than this, a smoothed fit is a cheaper start than pivoting from nothing.
_MOST_UNGUIDED_TERMS = 20_000


def separable_solver(
    problem: Problem,
    penalty: Separable,
    controls: Controls,
    smoothed: Callable[[], Problem],
    allowed: Polyhedron | None = None,
) -> Solver:
    """``smoothed`` makes the twin on which a first-order method starts a piecewise-linear fit."""
    smooth = _SMOOTH.get(controls.method, CoordinateSolver)
    if allowed is not None:
        smooth = partial(BoundedSolver, allowed)
    if problem.loss.smooth:
        return smooth(problem, penalty, controls)
    guide = None
    large = count_terms(problem.loss, problem.rows.n_rows) > _MOST_UNGUIDED_TERMS
    if controls.method not in ("auto", "ip") or large:
        guide = smooth(smoothed(), penalty, replace(controls, maxiter=200))
    return KinkedSolver(problem, penalty, controls, guide, allowed)


class _Annealed:
    """The proximal distance method, made exact by another solver."""

    def __init__(self, problem: Problem, penalty: Penalty, finish: Solver) -> None:
        self._distance, self._finish = ProximalDistance(problem, penalty), finish

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        solution = self._finish.solve(level, self._distance.anneal(level, np.array(start)), tol)
        return replace(solution, convergence=replace(solution.convergence, method="pd"))


def spectral_solver(problem: Problem, penalty: Nuclear | Rank, controls: Controls) -> Solver:
    if isinstance(penalty, Rank):
        return RankSolver(problem, penalty, controls)
    if controls.method == "mm":
        return ThresholdingSolver(problem, penalty, controls)
    solver = AdmmSolver(problem, penalty, controls)
    return _Annealed(problem, penalty, solver) if controls.method == "pd" else solver
