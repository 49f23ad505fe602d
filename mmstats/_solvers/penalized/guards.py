"""Noticing that a fit has no finite minimum ahead of it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mmstats._linalg.rows import Block
from mmstats._losses.l2e import DEGENERATE_SHARE
from mmstats._solvers.l2e import highest_log_tau
from mmstats._solvers.penalized.problem import Problem, never
from mmstats._typing import Array

_FEW_COLUMNS = 30


def precision_guard(problem: Problem, log_tau: float) -> Callable[[Array, float], bool]:
    """For L2E: τ is far above the start's, or is rising with columns enough to fit the rows."""
    ceiling = min(highest_log_tau(problem.objective), log_tau + math.log(1e3))
    most = 0.75 * DEGENERATE_SHARE * problem.rows.n_rows

    def runs_away(theta: Array, value: float) -> bool:
        crowded = theta[-1] > log_tau + math.log(2.5) and np.count_nonzero(theta) > most
        return bool(crowded or theta[-1] >= ceiling)

    return runs_away


def saturation_guard(problem: Problem, null_value: float) -> Callable[[Array, float], bool]:
    """For classes and hazards, which are saturated only by infinite coefficients."""
    if (share := problem.loss.saturation) is None:
        return never
    if problem.loss.separable and problem.rows.sum(lambda block: np.count_nonzero(block.y % 1)):
        return never
    lowest = problem.rows.sum(problem.loss.saturated) / problem.objective.design.total_weight
    floor = lowest + (1 - share) * (null_value - lowest)
    return lambda theta, value: value < floor


def separates(problem: Problem, theta: Array, free: Array) -> bool:
    """Whether the coordinates that no penalty holds back are on their way to infinity.

    There the gradient and the curvature vanish together, so that Newton's step stays long.
    """
    columns = np.flatnonzero(problem.per_column(free))
    sizes = np.abs(theta) * problem.per_coordinate(problem.spread)
    if not problem.loss.likelihood or not sizes[free].any() or columns.size < 1:
        return False
    used = np.flatnonzero(problem.per_column(free | (theta != 0)))
    part, positions = problem.restrict(used), problem.positions(used)
    theta, free, predictor = theta[positions], free[positions], part.objective.predictor
    unit = part.loss.predictor_unit(theta[part.objective.n_coefs :])
    if max(part.rows.map(lambda block: np.abs(predictor(block, theta)[0]).max())) < 6 * unit:
        return False
    point = part.objective.evaluate(theta)
    hessian = (part.objective.hessian(theta) + np.diag(1e-14 * part.metric(point)))[free][:, free]
    step = np.zeros(theta.size)
    step[free] = np.linalg.solve(hessian, point.gradient[free])
    coefs = part.objective.split(step)[0]

    def longest(block: Block) -> float:
        moves = block.X @ coefs.T
        return float(np.ptp(moves, axis=-1).max() if moves.ndim > 1 else np.abs(moves).max())

    return max(part.rows.map(longest)) > 0.3 * unit


def interpolates(problem: Problem, theta: Array, share: float, n_effects: int = 0) -> bool:
    """Whether a sparse quantile or rank fit passes through this share of the rows.

    Weaker penalties than this are seldom of use, and are by far the slowest to solve.
    """
    held_scale = n_effects and not problem.loss.convex  # It has no τ to run away instead.
    if not ((problem.loss.cornered or held_scale) and problem.rows.in_memory):
        return False
    block = problem.rows.whole()
    rows = np.count_nonzero(block.extra.get("status", np.ones(len(block)))) - n_effects
    active = np.count_nonzero(theta[np.flatnonzero(problem.is_penalized)])
    return bool(max(share * rows, _FEW_COLUMNS) <= active < problem.penalized.sum())
