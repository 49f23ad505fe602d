"""Several outputs whose matrix of slopes has a given rank."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Point
from mmstats._solvers.penalized.distance import ProximalDistance
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Spectral
from mmstats._solvers.penalized.surrogate import PenalizedSurrogate
from mmstats._solvers.penalized.thresholding import ThresholdingSolver
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import Rank

_MAXITER = 5000


class _Factored:
    """The loss in (free coefficients, U, V), for slopes U·V. Each factor has its MM curvature."""

    def __init__(self, spectral: Spectral, theta: Array) -> None:
        self._problem = problem = spectral.problem
        self._judge, self._on = PenalizedSurrogate(spectral), problem.is_penalized
        left, values, right = spectral.factors(theta)
        self._shapes = left.shape, right.shape
        self._cuts = np.cumsum([np.count_nonzero(~self._on), left.size])
        self.start = _packed(theta[~self._on], left * values, right)
        self._metric = problem.metric(problem.objective.evaluate(theta))

    def _unpacked(self, packed: Array) -> tuple[Array, Array, Array]:
        free, left, right = np.split(packed, self._cuts)
        return free, left.reshape(self._shapes[0]), right.reshape(self._shapes[1])

    def theta(self, packed: Array) -> Array:
        free, left, right = self._unpacked(packed)
        theta = np.empty(self._on.size)
        theta[~self._on], theta[self._on] = free, (left @ right).ravel()
        return theta

    def evaluate(self, theta: Array) -> Point:
        _, left, right = self._unpacked(theta)
        point = self._problem.objective.evaluate(self.theta(theta))
        pull = point.gradient[self._on].reshape(len(left), -1)
        gradient = _packed(point.gradient[~self._on], pull @ right.T, left.T @ pull)
        return point._replace(theta=theta, gradient=gradient)

    def precondition(self, point: Point, vector: Array) -> Array:
        if vector.ndim > 1:
            return np.array([self.precondition(point, row) for row in vector])
        _, left, right = self._unpacked(point.theta)
        free, on_left, on_right = self._unpacked(vector)
        bound = self._metric[self._on].max()
        on_left = np.linalg.solve(right @ right.T, on_left.T).T / bound
        on_right = np.linalg.solve(left.T @ left, on_right) / bound
        return _packed(free / self._metric[~self._on], on_left, on_right)

    def step(self, point: Point) -> Array:
        return -self.precondition(point, point.gradient)

    def optimality(self, point: Point) -> float:
        return float(np.sqrt(np.maximum(-point.gradient @ self.step(point), 0.0)))

    def limit(self, point: Point, step: Array) -> Array:
        return step

    def certificate(self, theta: Array) -> float:
        return self._judge.evaluate(theta).violation


def _packed(*parts: Array) -> Array:
    return np.concatenate([part.ravel() for part in parts])


class RankSolver:
    """Minimize the mean loss at rank k or less, on orthonormal columns.

    The proximal distance method, or a few projected MM steps from the fit of the rank below,
    finds a basin. Quasi-Newton steps on the two factors then keep the rank exact to the end.
    """

    def __init__(self, problem: Problem, penalty: Rank, controls: Controls) -> None:
        self._problem, self._penalty, self._controls = problem, penalty, controls
        self._distance = ProximalDistance(problem, penalty)

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, controls = self._problem, self._controls
        method = "mm" if controls.method == "auto" else controls.method
        if method != "mm":
            start = self._distance.anneal(level, start)
        few = Controls(maxiter=3 if controls.maxiter is None else min(controls.maxiter, 3))
        near = ThresholdingSolver(problem, self._penalty, few).solve(level, start, tol)
        factored = _Factored(Spectral(problem, self._penalty, level), near.theta)
        solution = descend(
            factored,
            factored.start,
            tol=0.5 * tol,
            maxiter=_MAXITER if controls.maxiter is None else controls.maxiter,
            method=method,
            stop=lambda point: problem.runs_away(factored.theta(point.theta), point.value),
        )
        theta = factored.theta(solution.theta)
        optimality = factored.certificate(theta)
        record = replace(solution.convergence, converged=optimality <= tol, optimality=optimality)
        return Solution(theta, solution.value, record)
