"""Ways to go further than the MM step. The driver accepts a proposal only if it descends."""

from __future__ import annotations

from collections import deque
from typing import Protocol

import numpy as np

from mmstats._solvers.objective import Point
from mmstats._typing import Array


class Surrogate(Protocol):
    """What an acceleration needs of an MM algorithm."""

    def evaluate(self, theta: Array) -> Point:
        """The objective at theta."""

    def step(self, point: Point) -> Array:
        """The move from the point to the minimizer of the surrogate anchored there."""

    def optimality(self, point: Point) -> float:
        """The certificate at the point."""

    def precondition(self, point: Point, vector: Array) -> Array:
        """The inverse of the surrogate's curvature times a vector (quasi-Newton only)."""

    def limit(self, point: Point, step: Array) -> Array:
        """The step, shortened if it could leave the basin of a non-convex objective."""


class Acceleration:
    """No acceleration, and the interface of the others."""

    def propose(self, surrogate: Surrogate, point: Point) -> Array | None:
        """A move from the point, or None for the plain MM step."""
        return None

    def record(self, old: Point, new: Point) -> None:
        """Learn from an accepted step."""

    def restart(self) -> None:
        """Forget what led to a proposal that did not descend."""


class QuasiNewton(Acceleration):
    """Limited-memory BFGS whose initial metric is the MM curvature (Nocedal, 1980)."""

    def __init__(self) -> None:
        self._pairs: deque[tuple[Array, Array, float]] = deque(maxlen=15)

    def propose(self, surrogate: Surrogate, point: Point) -> Array | None:
        if not self._pairs:
            return None
        direction, shares = -point.gradient, []
        for move, change, curvature in reversed(self._pairs):
            shares.append(move @ direction / curvature)
            direction = direction - shares[-1] * change
        _, change, curvature = self._pairs[-1]
        direction, probe = surrogate.precondition(point, np.array([direction, change]))
        direction = direction * (curvature / (change @ probe))
        for (move, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - change @ direction / curvature) * move
        return direction

    def record(self, old: Point, new: Point) -> None:
        move, change = new.theta - old.theta, new.gradient - old.gradient
        curvature = float(move @ change)
        if curvature > 1e-10 * abs(move @ old.gradient):
            self._pairs.append((move, change, curvature))

    def restart(self) -> None:
        self._pairs.clear()


class Nesterov(Acceleration):
    """The MM step from a point extrapolated by (m − 1)/(m + 2), restarted on an ascent."""

    def __init__(self) -> None:
        self._count = 1
        self._move = np.zeros(0)

    def propose(self, surrogate: Surrogate, point: Point) -> Array | None:
        if self._count == 1:
            return None
        momentum = (self._count - 1) / (self._count + 2) * self._move
        return momentum + surrogate.step(surrogate.evaluate(point.theta + momentum))

    def record(self, old: Point, new: Point) -> None:
        self._count, self._move = self._count + 1, new.theta - old.theta

    def restart(self) -> None:
        self._count = 1


class StepDoubling(Acceleration):
    """Twice the MM step, which a quadratic surrogate values as it does the anchor."""

    def __init__(self) -> None:
        self._overshot = False

    def propose(self, surrogate: Surrogate, point: Point) -> Array | None:
        # Where the bound is tight, doubled steps would bounce across the minimum for ever.
        return None if self._overshot else 2 * surrogate.step(point)

    def record(self, old: Point, new: Point) -> None:
        move = new.theta - old.theta
        self._overshot = bool(move @ new.gradient > -0.5 * (move @ old.gradient))


class Squarem(Acceleration):
    """Squared extrapolation of two MM steps, then a third (Varadhan and Roland, 2008)."""

    def __init__(self) -> None:
        self._longest = 4.0

    def propose(self, surrogate: Surrogate, point: Point) -> Array | None:
        first = surrogate.step(point)
        middle = surrogate.evaluate(point.theta + first)
        bend = surrogate.step(middle) - first
        # Lengths are taken in the surrogate's metric, so that they have no units.
        top, bottom = -(first @ point.gradient), bend @ (point.gradient - middle.gradient)
        if not top > 0 < bottom:
            top, bottom = first @ first, bend @ bend
        length = min(max(np.sqrt(top / bottom), 1.0), self._longest) if bottom > 0 else 1.0
        if length == self._longest:
            self._longest *= 4
        jump = surrogate.limit(point, 2 * length * first + length**2 * bend)
        return jump + surrogate.step(surrogate.evaluate(point.theta + jump))

    def restart(self) -> None:
        self._longest = max(self._longest / 16, 4.0)


ACCELERATIONS: dict[str, type[Acceleration]] = {
    "quasi-newton": QuasiNewton,
    "nesterov": Nesterov,
    "doubling": StepDoubling,
    "squarem": Squarem,
    "none": Acceleration,
}
