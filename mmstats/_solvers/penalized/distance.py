"""The proximal distance method: a non-convex penalty approached through its Moreau envelopes."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Point
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Regularizer, regularizer
from mmstats._solvers.penalized.spectral import BoundSystem, bound_system
from mmstats._typing import Array
from mmstats.penalties._base import Penalty

_STIFFNESSES = np.geomspace(2e-3, 20, 24)
_STEPS_EACH = 12


class _Envelope:
    """Mean loss + min over z of penalty(z) + ρ‖θ − z‖²/2, majorized by holding z."""

    def __init__(self, bound: Regularizer, system: BoundSystem, metric: Array, rho: float) -> None:
        self._bound, self._system, self._metric, self._rho = bound, system, metric, rho

    def nearest(self, theta: Array) -> Array:
        return self._bound.prox(theta, self._rho * self._metric, theta)

    def evaluate(self, theta: Array) -> Point:
        point = self._bound.problem.objective.evaluate(theta)
        nearest = self.nearest(theta)
        pull = self._rho * self._metric * (theta - nearest)
        value = point.value + self._bound.value(nearest) + 0.5 * pull @ (theta - nearest)
        return point._replace(value=value, gradient=point.gradient + pull)

    def precondition(self, point: Point, vector: Array) -> Array:
        rows = [self._system.solve(self._rho, row, self._metric) for row in np.atleast_2d(vector)]
        return np.reshape(rows, vector.shape)

    def step(self, point: Point) -> Array:
        return -self.precondition(point, point.gradient)

    def optimality(self, point: Point) -> float:
        return float(np.abs(point.gradient / self._bound.problem.gradient_units(point)).max())

    def limit(self, point: Point, step: Array) -> Array:
        return step


class ProximalDistance:
    """Anneal the weight of the squared distance to the constraint set (Keys, Zhou and Lange, 2019).

    One spectral decomposition serves every weight and level. The end is projected, so that its
    zeros, or its rank, are exact.
    """

    def __init__(self, problem: Problem, penalty: Penalty) -> None:
        self._problem, self._penalty = problem, penalty
        self._system: BoundSystem | None = None

    def anneal(self, level: float, start: Array) -> Array:
        problem = self._problem
        bound = regularizer(problem, self._penalty, level)
        own = problem.metric(problem.objective.evaluate(start))
        metric = bound.levelled(own)
        self._system = self._system or bound_system(problem, metric, own)
        theta = start
        for rho in _STIFFNESSES:
            envelope = _Envelope(bound, self._system, metric, rho)
            theta = descend(envelope, theta, tol=1e-4, maxiter=_STEPS_EACH).theta
        return envelope.nearest(theta)
