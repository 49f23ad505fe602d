"""A prepared problem with what its solvers share: the null fit, a robust start, a smooth twin."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mmstats._solvers.l2e import with_precision
from mmstats._solvers.penalized.choice import separable_solver
from mmstats._solvers.penalized.guards import precision_guard, saturation_guard
from mmstats._solvers.penalized.kinked import KinkedSolver
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.robust_start import RobustStart, on_clean_rows, restart
from mmstats._solvers.penalized.subsets import fit_support
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import Lasso

_ZEROING_ALPHA = 1e100


class Setting:
    """``unbounded`` says that the penalty lets coefficients grow at no cost.

    The rows of a non-convex loss carry the flags of `robust_start` as ``extra["clean"]``.
    """

    def __init__(self, problem: Problem, unbounded: bool) -> None:
        self.problem = problem
        if problem.loss.degenerate_share:
            self.problem = replace(problem, runs_away=precision_guard(problem, self.anchor[-1]))
        elif unbounded and problem.loss.likelihood:
            self.problem = replace(problem, runs_away=saturation_guard(problem, self.null.value))

    @cached_property
    def robust(self) -> RobustStart:
        block = self.problem.rows.whole()
        return restart(self.problem, block.extra.get("clean", np.ones(len(block), dtype=bool)))

    def _completed(self, coefs: Array) -> Array:
        if self.problem.loss.degenerate_share:
            return with_precision(self.problem.objective, coefs)
        return coefs

    @cached_property
    def anchor(self) -> Array:
        """The theta whose basin a non-convex loss is followed in."""
        return self._completed(self.robust.coefs)

    def smoothed(self) -> Problem:
        """The problem itself, with any corners of its loss rounded."""
        loss = self.problem.loss
        if loss.smooth:
            return self.problem
        if not loss.separable:
            return self.problem.with_loss(loss.smoothed(0.3 * loss.unit(np.zeros(0))))
        scale = max(self.robust.scale, 1e-3 * np.abs(self.problem.rows.whole().y).mean())
        return self.problem.with_loss(loss.smoothed(0.4 * scale, "logistic"))

    def search(self) -> Problem:
        """A smooth, convex stand-in on which to look for good columns."""
        if self.problem.loss.convex:
            return self.smoothed()
        return on_clean_rows(self.problem, self.robust.clean)

    def refit(self, theta: Array, tol: float, maxiter: int | None = None) -> Solution:
        """The unpenalized fit on the support of a theta of the stand-in."""
        problem = self.problem
        if not problem.loss.convex:
            theta = self._completed(theta)
        if problem.loss.smooth:
            return fit_support(problem, theta != 0, theta, tol, maxiter)
        columns = np.flatnonzero(problem.per_column(theta != 0) | ~problem.penalized)
        solver = KinkedSolver(problem.restrict(columns), Lasso(), Controls(maxiter=maxiter))
        solution = solver.solve(0.0, theta[problem.positions(columns)], tol)
        return replace(solution, theta=problem.embed(columns, solution.theta))

    @cached_property
    def _null(self) -> tuple[Solution, Array]:
        problem = self.problem
        free = problem.l1_weights == 0
        start = np.zeros(free.size)
        if not problem.loss.smooth:
            solver = separable_solver(problem, Lasso(), Controls(), self.smoothed)
            assert isinstance(solver, KinkedSolver)
            return solver.solve(_ZEROING_ALPHA, start, 1e-9), solver.gradient
        if not problem.loss.convex:
            coefs = self.robust.coefs * problem.per_column(free)
            start = self._completed(coefs if np.count_nonzero(coefs) > 1 else 0 * coefs)
        columns = np.flatnonzero(problem.per_column(free))
        part = separable_solver(problem.restrict(columns), Lasso(), Controls(), self.smoothed)
        solution = part.solve(0.0, start[problem.positions(columns)], 1e-11)
        theta = problem.embed(columns, solution.theta)
        return replace(solution, theta=theta), problem.objective.gradient(theta)

    @property
    def null(self) -> Solution:
        """The fit of the unpenalized columns alone."""
        return self._null[0]

    @property
    def null_gradient(self) -> Array:
        return self._null[1]
