"""A smooth loss and a separable penalty within linear constraints."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mmstats._solvers.linear.program import Program
from mmstats._solvers.penalized.differences import ConeNewton, Modelled
from mmstats._solvers.penalized.kinked import shrunk_step, walled_step
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Shrinkage
from mmstats._solvers.penalized.working_set import worst
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls, joined
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties._base import Separable

_MAXITER = 500
_MOST_FACES = 12


class _Bounded(Modelled):
    """A penalty on points of a polyhedron. ``duals`` are the last model's multipliers."""

    def __init__(self, shrinkage: Shrinkage, allowed: Polyhedron, duals: Array) -> None:
        self.problem, self._shrinkage = shrinkage.problem, shrinkage
        self._allowed, self.duals = allowed, duals
        self._spread = self.problem.per_coordinate(self.problem.spread, 1.0)

    def value(self, theta: Array) -> float:
        return self._shrinkage.value(theta)

    def multipliers(self, theta: Array) -> Array:
        """The duals that are valid at theta: only a constraint that binds has one."""
        sizes = 1e-2 * np.abs(theta * self._spread).max(initial=0.0) / self._spread
        return np.where(self._allowed.slack(theta, sizes) == 0, self.duals, 0.0)

    def subgradient(self, theta: Array, gradient: Array) -> Array:
        pull = self.multipliers(theta) @ self._allowed.matrix
        return self._shrinkage.subgradient(theta, gradient - pull)

    def minimize_model(self, hessian: Array, gradient: Array, theta: Array, floor: float) -> Array:
        """From theta's own face if that settles, else from the face of an interior point."""
        shrinkage, spread = self._shrinkage, self._spread
        settle = partial(self._settled, hessian, gradient, theta)
        if (exact := settle(theta, self.duals)) is not None:
            return exact
        slopes, none = shrinkage.slopes(self.problem.sizes(theta)), np.zeros(0)
        program = Program(np.zeros((0, theta.size)), none, none, none, hessian @ theta - gradient)
        curvature = hessian + np.diag(shrinkage.ridge)
        force = np.linalg.norm((np.abs(gradient + shrinkage.ridge * theta) + slopes) / spread)
        reach = force / np.median(curvature.diagonal() / spread**2)
        solve = partial(shrunk_step, self.problem, slopes, curvature, theta)
        step = walled_step(solve, program, self._allowed, theta, 3 * float(force), reach)
        if step is None:
            return theta
        near, self.duals = theta + step.move, step.duals
        if (exact := settle(near, step.duals)) is not None:
            return exact
        near[(slopes > 0) & (self.problem.sizes(near * spread) <= 1e-8 * reach)] = 0.0
        return self._allowed.entered(near, spread)

    def _settled(
        self, hessian: Array, gradient: Array, theta: Array, x: Array, duals: Array
    ) -> Array | None:
        """The model's minimizer by the primal-dual active-set method, or None if that wanders."""
        problem, shrinkage, allowed = self.problem, self._shrinkage, self._allowed
        slopes, rows = shrinkage.slopes(problem.sizes(theta)), allowed.matrix
        metric = shrinkage.levelled(hessian.diagonal() + shrinkage.ridge)
        metric = np.maximum(metric, 1e-3 * self._spread**2 * (metric / self._spread**2).max())
        root = np.sqrt(metric)
        give = (rows**2 @ (1 / metric)) + ~rows.any(axis=1)
        noise, settled = 1e-13 * np.max(np.abs(gradient) / root + np.abs(x) * root), False
        for _ in range(_MOST_FACES):
            pull = gradient + hessian @ (x - theta) - duals @ rows
            near = shrinkage.prox(x - pull / metric, metric, theta)
            near[np.abs(near) * root <= noise] = 0.0
            pressed = duals - (rows @ x - allowed.values) / give
            tight = (allowed.equal | (pressed > 0)) & rows.any(axis=1)
            miss = np.append((near - x) * root, (pressed * tight - duals) * np.sqrt(give))
            # One step more than seems needed leaves the constraints exact.
            close = np.abs(miss).max() <= 10 * noise + 1e-12 * np.max(slopes * (near != 0) / root)
            if close and settled:
                self.duals = pressed * tight
                return np.where((near == 0) | (np.abs(x) * root <= 100 * noise), 0.0, x)
            settled = close
            on, x, duals = np.flatnonzero((near != 0) | (slopes == 0)), near, duals * tight
            pull = gradient + hessian @ (x - theta) - duals @ rows + shrinkage.ridge * x
            pull += slopes * x / np.maximum(problem.sizes(x), 1e-300)
            # The small diagonal keeps the duals of redundant constraints where they are.
            face, slight = rows[np.ix_(tight, on)], np.diag(1e-9 * give[tight])
            curvature = hessian[np.ix_(on, on)] + shrinkage.hessian(x, on, False)
            system = np.block([[curvature, -face.T], [face, slight]])
            step = np.linalg.solve(system, -np.append(pull[on], (rows @ x - allowed.values)[tight]))
            x[on] += step[: on.size]
            duals[tight] += step[on.size :]
        return None


class BoundedSolver:
    """Proximal Newton steps on a working set, which the other columns join by their gradients."""

    def __init__(
        self, allowed: Polyhedron, problem: Problem, penalty: Separable, controls: Controls
    ) -> None:
        self._allowed, self._problem, self._penalty = allowed, problem, penalty
        self._maxiter = _MAXITER if controls.maxiter is None else controls.maxiter
        self._duals = np.zeros(allowed.values.size)

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, allowed, solution = self._problem, self._allowed, None
        thresholds = Shrinkage(problem, self._penalty, level).slopes(np.zeros(start.size))
        theta = allowed.entered(start, problem.per_coordinate(problem.spread, 1.0))
        chosen = problem.per_column((theta != 0) | (thresholds == 0))
        chosen[0] = True
        chosen |= problem.objective.size <= 40 or not problem.rows.in_memory
        while True:
            chosen = problem.whole_groups(chosen)
            columns = np.flatnonzero(chosen)
            at = problem.positions(columns)
            part = problem if chosen.all() else problem.restrict(columns)
            bounded = _Bounded(Shrinkage(part, self._penalty, level), allowed.on(at), self._duals)
            used = solution.convergence.iterations if solution else 0
            found = ConeNewton(bounded).minimize(theta[at], tol, self._maxiter - used, "ip")
            solution = joined(solution, found) if solution else found
            theta = problem.embed(columns, found.theta)
            self._duals = bounded.multipliers(found.theta)
            if chosen.all() or not found.convergence.converged:
                break
            gradient = problem.objective.gradient(theta) - self._duals @ allowed.matrix
            excess = problem.per_column(problem.sizes(gradient) - thresholds) * ~chosen
            if not (wanted := worst(problem, excess, columns.size)).any():
                break
            chosen = chosen | wanted
        return replace(solution, theta=theta)
