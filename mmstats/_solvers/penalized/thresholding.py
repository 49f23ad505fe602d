"""Iterated soft-thresholding: a gradient step on the loss, then the penalty's proximal map."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Regularizer, regularizer
from mmstats._solvers.penalized.surrogate import PenalizedPoint, PenalizedSurrogate
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties._base import Penalty

_MAXITER = 20_000


class _Thresholding(PenalizedSurrogate):
    """A separable quadratic above the loss, whose curvature rises until it does lie above."""

    def __init__(self, bound: Regularizer) -> None:
        super().__init__(bound)
        self._inflation = 1.0

    def evaluate(self, theta: Array) -> PenalizedPoint:
        # An extrapolation and the step that undoes it cancel only to rounding.
        sizes = np.abs(theta) * self.problem.per_coordinate(self.problem.spread)
        on = self.problem.is_penalized
        crumbs = on & (sizes < 1e-14 * sizes[on].max(initial=0.0))
        return super().evaluate(np.where(crumbs, 0.0, theta))

    def move(self, point: PenalizedPoint) -> Array:
        here, base = point.smooth, self.regularizer.levelled(self.problem.metric(point.smooth))
        inflation = self._inflation
        for _ in range(60):
            metric = inflation * base
            step = self.regularizer.prox(here.theta - here.gradient / metric, metric, here.theta)
            step -= here.theta
            there = self.evaluate(here.theta + step)
            room = (metric * step) @ step
            if there.violation < np.inf:
                bend = (there.smooth.gradient - here.gradient) @ step
                rise = there.smooth.value - here.value - here.gradient @ step
                if bend <= room and rise <= 0.5 * room + 1e-12 * abs(here.value):
                    break
            inflation *= 1.5
        # A wild extrapolation must not slow every later step, so only moderate rises are kept.
        self._inflation = min(inflation, 4 * self._inflation)
        return step


class ThresholdingSolver:
    """Minimize mean loss + penalty by MIST (Schifano, Strawderman and Wells, 2010).

    A concave penalty is replaced by its tangent at each step. SQUAREM accelerates it unless the
    controls say otherwise. It needs no Gram matrix.
    """

    def __init__(self, problem: Problem, penalty: Penalty, controls: Controls) -> None:
        self._problem, self._penalty, self._controls = problem, penalty, controls

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        surrogate = _Thresholding(regularizer(self._problem, self._penalty, level))
        controls = self._controls
        maxiter = _MAXITER if controls.maxiter is None else controls.maxiter
        return surrogate.minimize(start, tol, maxiter, "mm", controls.acceleration or "squarem")
