"""The MM driver: iteration, acceleration, the descent safeguard and stopping."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._solvers.acceleration import ACCELERATIONS, Surrogate
from mmstats._solvers.objective import Point
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_VALUE_NOISE = 1e-13
_MOST_IDLE_STEPS = 30


def descend(
    surrogate: Surrogate,
    start: Array,
    *,
    tol: float,
    maxiter: int,
    acceleration: str = "quasi-newton",
    method: str = "mm",
    stop: Callable[[Point], bool] | None = None,
) -> Solution:
    """Minimize an objective by the steps of its surrogate (Lange, 2016).

    Each iteration tries the acceleration's proposal, and takes the MM step if that does not
    lower the objective. It ends when the certificate is under ``tol``, at ``maxiter``, when
    rounding leaves no progress to make, or when ``stop`` says that the iterates are running away.
    """
    strategy = ACCELERATIONS[acceleration]()
    point = surrogate.evaluate(start)
    history = [point.value]
    optimality = best = surrogate.optimality(point)
    idle = 0
    while optimality > tol and len(history) <= maxiter and idle < _MOST_IDLE_STEPS:
        if stop is not None and stop(point):
            break
        new = None
        proposal = strategy.propose(surrogate, point)
        if proposal is not None:
            tries = 8 if acceleration == "quasi-newton" else 1
            new = _backtrack(surrogate, point, surrogate.limit(point, proposal), tries)
            if new is None:
                strategy.restart()
        if new is None:
            new = _backtrack(surrogate, point, surrogate.limit(point, surrogate.step(point)), 50)
        if new is None:
            break
        strategy.record(point, new)
        optimality = surrogate.optimality(new)
        progressed = optimality < best or new.value < point.value - _noise(point)
        idle, best, point = 0 if progressed else idle + 1, min(best, optimality), new
        history.append(point.value)
    record = Convergence(method, optimality <= tol, len(history) - 1, optimality, tuple(history))
    return Solution(point.theta, point.value, record)


def _noise(point: Point) -> float:
    return _VALUE_NOISE * abs(point.value)


def _backtrack(surrogate: Surrogate, point: Point, step: Array, tries: int) -> Point | None:
    """The first point along the step, from its end, at which the objective is no higher."""
    for _ in range(tries):
        new = surrogate.evaluate(point.theta + step)
        before, after = point.gradient @ step, new.gradient @ step
        rise = new.value - point.value
        if abs(rise) <= 1e3 * _noise(point) and before < 0:
            # The values differ by rounding alone; the slopes at both ends still tell the change.
            rise = min(rise, 0.5 * (before + after)) if rise > 0 else 0.5 * (before + after)
        if rise <= 0 and np.isfinite(after):
            return new
        shrink = -before / (2 * (rise - before)) if np.isfinite(rise) and before < 0 else 0.1
        step = step * min(max(shrink, 0.1), 0.5)
    return None
