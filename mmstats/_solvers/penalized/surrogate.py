"""What the penalized surrogates share, so that the MM driver can run any of them."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Point
from mmstats._solvers.penalized.regularizers import Regularizer
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

# A rise this small, relative to the value, is rounding; the driver then judges by slopes.
_ROUNDING = 1e-10


class PenalizedPoint(Point):
    """The whole objective's value and shortest subgradient; ``smooth`` is the loss's own point."""

    smooth: Point
    units: Array
    violation: float


class PenalizedSurrogate:
    """A majorization of loss plus penalty. A subclass supplies `step`."""

    def __init__(self, regularizer: Regularizer) -> None:
        self.regularizer, self.problem = regularizer, regularizer.problem
        self._last: PenalizedPoint | None = None

    def smooth(self, theta: Array) -> Point:
        return self.problem.objective.evaluate(theta)

    def evaluate(self, theta: Array) -> PenalizedPoint:
        # A step has usually tried its own end, which the driver then asks for again.
        if self._last is not None and (self._last.theta == theta).all():
            return self._last
        smooth = self.smooth(theta)
        value, gradient = np.inf, np.zeros(theta.size)
        finite = bool(np.isfinite(smooth.value + smooth.gradient.sum()))
        if finite:
            value = smooth.value + self.regularizer.value(theta)
            gradient = self.regularizer.subgradient(theta, smooth.gradient)
        point = self._last = PenalizedPoint(theta, value, gradient, smooth.aux_curvature)
        point.smooth, point.violation = smooth, np.inf
        if finite:
            point.units = self.problem.gradient_units(smooth)
            point.violation = float(np.abs(gradient / point.units).max(initial=0.0))
        return point

    def descends(self, point: Point, step: Array) -> bool:
        return self.evaluate(point.theta + step).value <= point.value + _ROUNDING * abs(point.value)

    def optimality(self, point: Point) -> float:
        assert isinstance(point, PenalizedPoint)
        return point.violation

    def step(self, point: Point) -> Array:
        assert isinstance(point, PenalizedPoint)
        return self.move(point) if point.violation < np.inf else np.zeros(point.theta.size)

    def move(self, point: PenalizedPoint) -> Array:
        raise NotImplementedError

    def precondition(self, point: Point, vector: Array) -> Array:
        assert isinstance(point, PenalizedPoint)
        return vector / self.problem.metric(point.smooth)

    def limit(self, point: Point, step: Array) -> Array:
        if self.problem.loss.convex:
            return step
        assert isinstance(point, PenalizedPoint)
        reach = np.linalg.norm(step * self.problem.metric(point.smooth) / point.units)
        return step / max(float(reach), 1.0)

    def minimize(
        self, start: Array, tol: float, maxiter: int, method: str, acceleration: str = "none"
    ) -> Solution:
        def runs_away(point: Point) -> bool:
            assert isinstance(point, PenalizedPoint)
            return self.problem.runs_away(point.theta, point.smooth.value)

        options = {"acceleration": acceleration, "method": method}
        return descend(self, start, tol=tol, maxiter=maxiter, stop=runs_away, **options)
