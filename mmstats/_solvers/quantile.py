"""Quantile and composite quantile regression: from a start to the certified optimum."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import gram, positive_inverse
from mmstats._linalg.order import middle, quantile, robust_scale
from mmstats._losses.check import Check, SmoothedCheck
from mmstats._solvers.corner import has_few_curved_rows, minimize_at_corner
from mmstats._solvers.linear import first_order
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import MOST_TOGETHER, band_size, finish_exactly, repays_compiling
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import (
    Controls,
    damped_inverse_hessian,
    joined,
    minimize_smooth,
    pilot_size,
)
from mmstats._solvers.solution import Convergence, Solution
from mmstats._solvers.together import advance_together
from mmstats._typing import Array

QUANTILE_METHODS = ("auto", "ip", "mm", "cd", "admm")
_ON_ALL_TERMS = {
    "ip": first_order.frisch_newton,
    "cd": first_order.coordinate_descent,
    "admm": first_order.admm,
}
# Up to this many terms, solving them all is quicker than finding the few that matter.
_FEW_TERMS = 1200
# The certificate's unit is the bandwidth, a small share of a residual, so this is already tight.
SMOOTHED_TOLERANCE = 1e-7


def _check(objective: Objective) -> Check:
    return cast(Check, objective.loss)


def _sample_residuals(objective: Objective, theta: Array) -> Array:
    block = objective.design.rows.sample(pilot_size(objective))
    levels = _check(objective).residuals(block.y, *objective.predictor(block, theta))
    return np.concatenate([resid for _, resid in levels], axis=-1)


def shift_to_levels(objective: Objective, theta: Array) -> Array:
    """Theta, moved up or down so that the right share of the rows lies below each plane."""
    loss, design = _check(objective), objective.design
    block = design.rows.sample(pilot_size(objective))
    coefs, _ = objective.split(theta)
    shifts = quantile(block.y - objective.predictor(block, theta)[0], loss.levels, block.weights)
    shifted = coefs + shifts.mean() * design.constant
    return np.concatenate([shifted, shifts @ loss.contrasts / shifts.size])


def rough_least_squares(objective: Objective) -> Array:
    """Least squares where it is cheap; on many rows, its estimate from a sample of them."""
    design, count = objective.design, pilot_size(objective)
    # On a wide design the Gram matrix of the sample would cost more than a pass over all the rows.
    wide = design.rows.in_memory and count * design.n_columns > 16 * design.n_rows
    if (wide and objective.loss.smooth) or (sample := objective.sample(count)) is objective:
        return objective.least_squares()
    block = sample.design.rows.whole()
    y = block.y if block.offset is None else block.y - block.offset
    # The design's own Gram matrix holds the directions that the sample lacks.
    normal = gram(block.X, block.weights) + design.gram
    centre = middle(y)
    coefs = positive_inverse(normal) @ (block.weigh(y - centre) @ block.X)
    return np.append(coefs + centre * design.constant, np.zeros(objective.loss.n_aux))


def residual_scale(design: Design, fitted: bool = True) -> float:
    """The MAD of the residuals of a smoothed median fit whose bandwidth is about that MAD.

    With more than half of the rows on one plane that MAD collapses, and the others set the scale.
    """
    block = design.rows.sample(100_000)
    if not fitted:
        return robust_scale(block.y, block.weights)
    objective = Objective(design.sample(100_000), Check(0.5))
    theta, scale = objective.least_squares(), np.inf
    floor = 1e-6 * robust_scale(block.y, block.weights)
    while True:
        resid = block.y - block.X @ theta
        previous, scale = scale, robust_scale(resid, block.weights)
        if scale <= floor:
            off_plane = np.abs(resid) > 100 * floor
            share = float(off_plane.mean())
            return (
                max(share * float(np.median(np.abs(resid[off_plane]))), floor) if share else floor
            )
        if scale > 0.9 * previous:
            return scale
        smoothed = objective.with_loss(Check(0.5).smoothed(scale))
        theta = minimize_smooth(smoothed, theta, Controls(maxiter=200)).theta


def minimize_smoothed(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize a smoothed check loss, by way of wider ones if few residuals are within its own."""
    loss = cast(SmoothedCheck, objective.loss)
    n_terms = objective.design.n_rows * loss.n_levels
    tol = controls.tol or SMOOTHED_TOLERANCE
    controls, solutions = replace(controls, tol=tol), []
    for _ in range(20):
        wide = near_bandwidth(objective, start, 3 * objective.size, n_terms)
        if wide < 4 * loss.bandwidth or controls.maxiter is not None:
            break
        stage = objective.with_loss(loss.smoothed(wide, loss.kernel))
        solutions.append(minimize_smooth(stage, start, replace(controls, tol=1e-3, maxiter=100)))
        start = solutions[-1].theta
        if near_bandwidth(objective, start, 3 * objective.size, n_terms) > 0.5 * wide:
            break
    automatic = controls == Controls(tol=tol)
    if automatic and has_few_curved_rows(objective):
        solutions.append(minimize_at_corner(objective, start, tol))
        if solutions[-1].convergence.converged:
            return reduce(joined, solutions)
        start = solutions[-1].theta
    return reduce(joined, [*solutions, minimize_smooth(objective, start, controls)])


def near_bandwidth(objective: Objective, theta: Array, count: int, n_terms: int) -> float:
    """The distance from the plane within which about ``count`` of ``n_terms`` terms lie."""
    distances = np.abs(_sample_residuals(objective, theta))
    levels = _check(objective).levels
    # A band much wider than the tail beyond the quantile would bias the smoothed fit.
    share = min(count / n_terms, max(np.minimum(levels, 1 - levels).mean(), 0.2 * count / n_terms))
    width = float(quantile(distances, min(share, 0.5)))
    return max(width, 1e-3 * float(middle(distances))) or float(distances.mean()) or 1.0


def anneal(objective: Objective, start: Array, controls: Controls, tol: float) -> Solution:
    """Minimize smoothed losses whose bandwidth shrinks with the residuals as the fit closes in."""
    loss = _check(objective)
    n_terms = objective.design.n_rows * loss.n_levels
    count = 2 * band_size(n_terms, objective.size)
    budget = 2000 if controls.maxiter is None else controls.maxiter
    solution = Solution(start, np.inf, Convergence("mm", False, 0, np.inf))
    bandwidth = near_bandwidth(objective, start, count, n_terms)
    for _ in range(12):
        left = min(budget - solution.convergence.iterations, 100 if tol >= 1e-3 else budget)
        stage = Controls("mm", controls.acceleration, tol, left)
        smoothed = objective.with_loss(loss.smoothed(bandwidth))
        solution = joined(solution, minimize_smooth(smoothed, solution.theta, stage))
        narrower = near_bandwidth(objective, solution.theta, count, n_terms)
        if narrower > 0.4 * bandwidth or solution.convergence.iterations >= budget:
            break
        bandwidth = narrower
    return solution


def minimize_check(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize the mean check loss exactly. Every method ends with the same certified finish."""
    if controls.method == "auto":
        each = Check(_check(objective).levels[None])
        return minimize_checks(objective.with_loss(each), start, controls)[0]
    if controls.method == "mm":
        rough = anneal(objective, start, controls, 1e-5)
    else:
        terms = first_order.StackedTerms(objective, start)
        move, history = _ON_ALL_TERMS[controls.method](terms, controls.maxiter)
        record = Convergence(controls.method, False, len(history) - 1, np.inf, tuple(history))
        rough = Solution(start + move, np.inf, record)
    optima = finish_exactly(CheckTerms(objective), rough.theta[None])
    return joined(rough, optima.solution(0, controls.method, controls.tol))


def minimize_checks(objectives: Objective, start: Array, controls: Controls) -> list[Solution]:
    """Exact fits for each row of the loss's levels: a smoothed pilot each, then one finish.

    Each pilot starts from the one before, unless ``start`` has a row for each.
    """
    loss, total = _check(objectives), len(_check(objectives).levels)
    n_terms = objectives.design.n_rows * loss.n_levels
    pilots: list[Solution] = []
    centres, count = np.broadcast_to(start, (total, objectives.size)), n_terms
    if n_terms > _FEW_TERMS:
        pilots = _pilots(objectives, start, controls)
        centres = np.array([pilot.theta for pilot in pilots])
        # A small program costs the same whatever its rows, and more of them spare a second round.
        count = max(band_size(n_terms, objectives.size), 800 // total)
        count *= 1 if objectives.design.rows.in_memory else 3  # A second round costs two passes.
    terms, solutions = CheckTerms(objectives), []
    method = "mm + exact finish" if pilots else "linear program"
    together = 32 if objectives.size <= MOST_TOGETHER else 1
    compiled = repays_compiling(total, n_terms, objectives.size)
    for at in range(0, total, together):
        which = np.arange(at, min(at + together, total))
        chosen = terms if which.size == total else terms.select(which)
        optima = finish_exactly(chosen, centres[which], count, compiled=compiled)
        solutions += [optima.solution(k, method, controls.tol) for k in range(which.size)]
    return list(map(joined, pilots, solutions)) if pilots else solutions


def _pilots(objectives: Objective, start: Array, controls: Controls) -> list[Solution]:
    """Smoothed fits near enough to the exact ones that a narrow band holds every sign change."""
    n_rows, size, loss = objectives.design.n_rows, objectives.size, _check(objectives)
    singles = [objectives.with_loss(loss.replicates(k)) for k in range(len(loss.levels))]
    rarest = float(np.minimum(loss.levels, 1 - loss.levels).max(axis=1).min())
    few = max(pilot_size(objectives), int(8 * size / rarest))
    few = few if n_rows >= max(8 * few, 30_000) else n_rows
    costly = not objectives.design.rows.in_memory  # Each step on all rows reads them again.
    few = min(2 * few, n_rows) if costly else few
    pilots: list[Solution] = []
    for k, single in enumerate(singles):
        theta = start[k] if start.ndim > 1 else pilots[-1].theta if pilots else start
        problem = single.sample(few) if few < n_rows or costly else single
        # A smoothed fit is close enough when its gradient is a small share of the sampling noise.
        tol = (0.1 if few < n_rows else 0.03) * np.sqrt(size / few)
        pilots.append(anneal(problem, shift_to_levels(problem, theta), controls, tol))
    if few == n_rows:
        return pilots

    n_terms, noise = n_rows * loss.n_levels, np.sqrt(size / n_rows)
    widths, inverses = [], []
    one_step = costly and loss.n_levels == 1 and not objectives.design.is_uneven
    for single, pilot in zip(singles, pilots, strict=True):
        widths.append(near_bandwidth(single, pilot.theta, 3 * band_size(n_terms, size), n_terms))
        wide = near_bandwidth(single, pilot.theta, max(few // 5, 30 * size), few)
        # Where the density is flat across the wide band, its curvature can be trusted.
        one_step = one_step and 2.5 * near_bandwidth(single, pilot.theta, few // 10, few) > wide
        curved = single.sample(few).with_loss(_check(single).smoothed(wide))
        inverses.append(damped_inverse_hessian(curved, curved.evaluate(pilot.theta)))
    centres, settled = advance_together(
        objectives.with_loss(loss.smoothed(np.array(widths)[:, None])),
        np.array([pilot.theta for pilot in pilots]),
        np.array(inverses),
        unit=np.array([np.sum(inverse * _metric(objectives)) / size for inverse in inverses]),
        tol=0.3 * noise,
        maxiter=1 if one_step else 8,
    )
    return [
        replace(pilot, theta=centre)
        if done or one_step
        else anneal(single, pilot.theta, controls, 0.03 * noise)
        for single, pilot, centre, done in zip(singles, pilots, centres, settled, strict=True)
    ]


def _metric(objective: Objective) -> Array:
    metric = np.eye(objective.size)
    metric[: objective.n_coefs, : objective.n_coefs] = objective.design.gram
    return metric
