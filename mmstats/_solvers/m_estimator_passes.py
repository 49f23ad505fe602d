"""An M-estimate and the MAD of its residuals in few passes: Newton's steps in both at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mmstats._linalg.matrix import dense, positive_inverse
from mmstats._linalg.order import NORMAL_MAD, median, quantile
from mmstats._linalg.rows import Block
from mmstats._solvers.m_estimator import at_scale, minimize_with_scale
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import TOLERANCE, Controls, pilot_size
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_MOST_STEPS = 8
_NUDGE = 1e-6
Scale = Callable[[Array], float]


def settle_in_few_passes(objective: Objective) -> tuple[float, Solution] | None:
    """The scale and the solution of `minimize_with_scale`, or None if these steps fail."""
    sample = objective.sample(max(3 * pilot_size(objective), 100_000))
    block, rows = sample.design.rows.whole(), objective.design.rows
    whole = len(block) == rows.n_rows
    if block.offset is not None or not (found := _pilot(sample, block, None if whole else 1e-5)):
        return None
    if whole:
        return found
    scale, theta, history = found[0], found[1].theta, []
    for steps in range(_MOST_STEPS):
        current, nudged = (at_scale(objective, scale * by) for by in (1, 1 + _NUDGE))
        later: list[Callable[[], Any]] = [
            partial(work, theta) for work in (current.hessian, nudged.gradient)
        ]
        later.append(partial(_scale_near, objective, block, theta))
        rows.foresee(*later)
        point = current.evaluate(theta)
        hessian, pulled, scale_of = (work() for work in later)
        if scale_of is None:
            return None
        history.append(point.value)
        optimality = max(current.optimality(point), abs(scale_of(theta) / scale - 1))
        if optimality <= TOLERANCE:
            record = Convergence("newton", True, steps, optimality, tuple(history))
            return scale, Solution(theta, point.value, record)
        try:
            step, drift = np.array([point.gradient, pulled - point.gradient]) @ positive_inverse(
                hessian
            )
        except np.linalg.LinAlgError:
            return None
        start, new = theta - step, scale
        for _ in range(12):
            theta = start - drift * (new / scale - 1) / _NUDGE
            if not (new := scale_of(theta)) > 0:
                return None
        scale = new
    return None


def _pilot(sample: Objective, block: Block, tol: float | None) -> tuple[float, Solution] | None:
    def scale_of(theta: Array) -> float:
        return median(np.abs(block.y - block.X @ theta), block.weights) / NORMAL_MAD

    root, roots = sample.design.root, np.sqrt(block.weigh(np.ones(len(block))))
    start = root @ np.linalg.lstsq(block.X @ root * roots[:, None], block.y * roots)[0]
    floor = 1e-8 * float(np.abs(block.y).mean())
    if (scale := scale_of(start)) <= floor:
        return None
    found, scale = minimize_with_scale(
        at_scale(sample, scale), start, scale_of, Controls(tol=tol), floor
    )
    return (scale, found) if found.convergence.converged and scale > floor else None


def _scale_near(objective: Objective, sample: Block, theta: Array) -> Scale | None:
    """The MAD as a function of the coefficients, from the rows around it. It is exact at theta."""
    shares = (0.5 + np.array([-2, 2]) / np.sqrt(len(sample))).clip(0, 1)
    low, high = quantile(np.abs(sample.y - sample.X @ theta), shares, sample.weights)

    def around(block: Block) -> tuple[Array, Array, Array, Array]:
        sizes, weights = np.abs(block.y - block.X @ theta), block.weigh(np.ones(len(block)))
        at = np.flatnonzero((sizes >= low) & (sizes <= high))
        return dense(block.X[at]), block.y[at], weights[at], np.array([weights @ (sizes < low)])

    X, y, weights, below = map(np.concatenate, zip(*objective.design.rows.map(around), strict=True))
    wanted = objective.design.total_weight * (0.5 + np.array([-1e-12, 1e-12])) - below.sum()
    if not 0 < wanted[0] < wanted[1] < weights.sum():
        return None
    middle = wanted / weights.sum()
    return lambda at: float(quantile(np.abs(y - X @ at), middle, weights).mean()) / NORMAL_MAD
