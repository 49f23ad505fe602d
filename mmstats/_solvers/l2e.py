"""L2E: following a start to its local minimum, and noticing when there is none."""

from __future__ import annotations

import math

import numpy as np

from mmstats._linalg.order import NORMAL_MAD, median, quantile
from mmstats._solvers.high_breakdown import exact_plane
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, joined, minimize_smooth
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

_SAMPLE = 20_000


def highest_log_tau(objective: Objective) -> float:
    """Past this precision the residuals that keep their weight are zero but for rounding."""
    y = objective.design.rows.sample(_SAMPLE).y[:_SAMPLE]
    return -math.log(1e-9 * float(np.median(np.abs(y)) or np.abs(y).mean() or 1.0))


def with_precision(objective: Objective, coefs: Array, scale: float | None = None) -> Array:
    """A theta from coefficients: τ is one over the scale, by default their residuals' MAD."""
    if scale is None:
        block = objective.design.rows.sample(_SAMPLE)
        resid = block.y - objective.predictor(block, np.append(coefs, 0.0))[0]
        scale = median(np.abs(resid), block.weights) / NORMAL_MAD
    ceiling = highest_log_tau(objective)
    return np.append(coefs, min(-math.log(scale), ceiling) if scale > 0 else ceiling)


def is_degenerate(solution: Solution) -> bool:
    return solution.value == -np.inf


def minimize_l2e(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize the mean L2E loss over (β, log τ), in the basin of the start.

    If τ runs away, the result is the plane that it closes on, with a value of −∞.
    """
    ceiling = highest_log_tau(objective)
    # Under a tilt, τ can also fall for ever.
    lowest = -np.inf if objective.tilt is None else start[-1] - 3
    solution = minimize_smooth(
        objective, start, controls, lambda at: not lowest < at.theta[-1] < ceiling
    )
    if not solution.convergence.converged and solution.theta[-1] >= ceiling - 2:
        coefs = exact_plane(objective.design, solution.theta[:-1], 3 * math.exp(2 - ceiling))
        return Solution(np.append(coefs, ceiling), -np.inf, solution.convergence)
    return solution


def reclaim_abandoned(objective: Objective, solution: Solution, controls: Controls) -> Solution:
    """Lower the loss along directions in which it is flat or concave.

    When every row of a small group is far from the plane, nothing pulls the group's coefficient,
    and the gradient vanishes short of a minimum. Moving it to the group's median mends that.
    """
    if not objective.design.is_uneven:
        return solution
    sample, root = objective.sample(5 * _SAMPLE), objective.design.root
    block = sample.design.rows.whole()
    for _ in range(5):
        if not solution.convergence.converged:
            break
        theta = solution.theta
        bend = root.T @ sample.hessian(theta)[:-1, :-1] @ root / objective.loss.bound(theta[-1:])
        shares, axes = np.linalg.eigh(bend)
        # Pivoted so that each flat direction moves one group and no other.
        flat = root @ axes[:, shares < 1e-6]
        if flat.size == 0:
            break
        moves = block.X @ flat
        for k in range(flat.shape[1]):
            row = np.abs(moves[:, k]).argmax()
            ratios = np.where(np.arange(flat.shape[1]) == k, 0, moves[row] / (moves[row, k] or 1))
            flat, moves = flat - np.outer(flat[:, k], ratios), moves - np.outer(moves[:, k], ratios)
        resid, start = block.y - objective.predictor(block, theta)[0], theta.copy()
        for direction, move in zip(flat.T, moves.T, strict=True):
            group = np.abs(move) > 0.1 * np.abs(move).max()
            if group.any():
                start[:-1] += quantile(resid[group] / move[group], 0.5) * direction
        better = minimize_l2e(objective, start, controls)
        if is_degenerate(better) or not better.value < solution.value:
            break
        solution = joined(solution, better)
    return solution
