"""Quadratic models of the loss plus a penalty, minimized by ADMM."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Regularizer, regularizer
from mmstats._solvers.penalized.spectral import BoundSystem, HessianSystem, bound_system
from mmstats._solvers.penalized.surrogate import PenalizedPoint, PenalizedSurrogate
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties._base import Penalty

_MAXITER = 5000
_MOST_HESSIAN = 400
_RELAXATION = 1.6


class _Splitting(PenalizedSurrogate):
    def __init__(self, bound: Regularizer, solver: AdmmSolver) -> None:
        super().__init__(bound)
        self._solver = solver
        self._inflation = 1.0

    def move(self, point: PenalizedPoint) -> Array:
        own = self.problem.metric(point.smooth)
        metric, solver = self.regularizer.levelled(own), self._solver
        if solver.newton:
            hessian = self.problem.objective.hessian(point.theta) + np.diag(1e-10 * metric)
            step = self._minimize_model(point, HessianSystem(hessian, metric), metric, 300)
            if self.descends(point, step):
                return step
        if solver.bound is None:
            solver.bound = bound_system(self.problem, metric, own)
        inflation, rounds = self._inflation, 8
        for _ in range(12):
            step = self._minimize_model(point, solver.bound, inflation * metric, rounds)
            if point.value == np.inf or self.descends(point, self.limit(point, step)):
                break
            inflation, rounds = 2 * inflation, min(2 * rounds, 200)
        return step

    def _minimize_model(
        self, point: PenalizedPoint, system: BoundSystem | HessianSystem, metric: Array, rounds: int
    ) -> Array:
        """The step d that lowers g·d + d'Hd/2 + penalty(θ + d), split between d and a copy."""
        theta, gradient = point.theta, point.smooth.gradient
        rho = self._solver.rho * system.typical + 1e-12
        # These duals make the first round a proximal gradient step of the right sign.
        copy, dual = theta, point.gradient - gradient
        first = 0.0
        for count in range(1, rounds + 1):
            stiffness = rho * metric
            free = theta + system.solve(rho, stiffness * (copy - theta) - gradient - dual, metric)
            mixed = _RELAXATION * free + (1 - _RELAXATION) * copy
            before, copy = copy, self.regularizer.prox(mixed + dual / stiffness, stiffness, theta)
            dual = dual + stiffness * (mixed - copy)
            apart, moved = metric @ (free - copy) ** 2, metric @ (copy - before) ** 2
            first = first or apart + moved
            if apart + moved <= 1e-5 * first:
                break
            if count % 8 == 0 and max(apart, moved) > 10 * min(apart, moved):
                change = 2.0 if apart > moved else 0.5
                if 1e-4 < self._solver.rho * change < 10:
                    self._solver.rho, rho = self._solver.rho * change, rho * change
        return copy - theta


class AdmmSolver:
    """Minimize mean loss + penalty by ADMM (Boyd et al., 2011) on quadratic models of the loss.

    A small convex problem is modelled by its Hessian. Any other, and every one under
    ``"sylvester"``, is modelled by the loss's fixed bound, decomposed once for all levels.
    """

    def __init__(self, problem: Problem, penalty: Penalty, controls: Controls) -> None:
        self._problem, self._penalty, self._controls = problem, penalty, controls
        self._method = "sylvester" if controls.method == "sylvester" else "admm"
        small = problem.objective.size <= _MOST_HESSIAN
        self.newton = small and problem.loss.convex and self._method == "admm"
        self.bound: BoundSystem | None = None
        self.rho = 0.3

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        controls = self._controls
        surrogate = _Splitting(regularizer(self._problem, self._penalty, level), self)
        acceleration = controls.acceleration or ("none" if self.newton else "nesterov")
        maxiter = _MAXITER if controls.maxiter is None else controls.maxiter
        return surrogate.minimize(start, tol, maxiter, self._method, acceleration)
