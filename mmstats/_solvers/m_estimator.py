"""An M-estimate together with the scale of its own residuals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from mmstats._linalg.order import robust_scale
from mmstats._losses.robust import MLoss
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import (
    IN_BASIN,
    TOLERANCE,
    Controls,
    FixedCurvature,
    Reweighted,
    minimize_in_basin,
)
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_MOST_UPDATES = 300
# Under this much arithmetic in a weighted Gram matrix, reweighting costs no more than MM.
_CHEAP_REWEIGHTING = 2e7


def at_scale(objective: Objective, scale: float) -> Objective:
    return objective.with_loss(objective.loss.with_width(scale))


def minimize_at_scale(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize the mean of ρ(r/s) at the loss's own s."""
    if controls.method == "auto" and not cast(MLoss, objective.loss).norm.bounded:
        # Its curvature is unbounded, and Newton's steps overshoot where it is large.
        controls = replace(controls, method="irls", acceleration="quasi-newton")
    return minimize_in_basin(objective, start, controls)


def minimize_with_scale(
    objective: Objective,
    start: Array,
    scale_of: Callable[[Array], float],
    controls: Controls,
    floor: float,
) -> tuple[Solution, float]:
    """Find θ that minimizes the mean of ρ(r/s) while s = ``scale_of(θ)`` (Huber, 1981).

    An iteration is an update of the scale. The certificate is the larger of the gradient's and the
    relative error in s. A scale that falls to ``floor`` has collapsed, and ends the search.
    """
    theta, scale, tol = start, cast(MLoss, objective.loss).scale, controls.tol or TOLERANCE
    limit = _MOST_UPDATES if controls.maxiter is None else controls.maxiter
    # The path decides among local minima, so it begins as the classical one: a step, a scale.
    stepping = not objective.loss.convex
    cheap = objective.design.n_rows * objective.size**2 < _CHEAP_REWEIGHTING
    reweight = controls.method == "irls" or cheap
    history, change, last = [float(objective.value(start))], 1.0, None
    record = Convergence(controls.method, False, 0, np.inf)
    for update in range(1, limit + 1):
        current = at_scale(objective, scale)
        if stepping:
            found = _one_step(current, theta, reweight)
        else:
            inner = replace(controls, tol=max(1e-3 * abs(change), 0.1 * tol), maxiter=None)
            if update > 1 and not cheap and controls.method == "auto":
                # The last fit is a better start than a sample of the rows would give.
                inner = replace(inner, acceleration=controls.acceleration or "quasi-newton")
            found = minimize_at_scale(current, theta, inner)
        theta, new = found.theta, scale_of(found.theta)
        change = new / scale - 1
        optimality = max(found.convergence.optimality, abs(change))
        record = Convergence(found.convergence.method, optimality <= tol, update, optimality)
        history.append(found.value)
        if new <= floor:
            scale = new
        if record.converged or new <= floor or update == limit:
            break
        if stepping:
            scale, stepping = new, optimality > IN_BASIN and 2 * update < limit
        else:
            scale, last = _secant(scale, new, last), (scale, new)
    return Solution(theta, history[-1], replace(record, history=tuple(history))), scale


def _one_step(objective: Objective, theta: Array, reweight: bool) -> Solution:
    """A whole step to the minimum of a majorization: the sharp one, or the deweighted one."""
    point = objective.evaluate(theta)
    step = (Reweighted(objective, True) if reweight else FixedCurvature(objective)).step(point)
    record = Convergence("irls" if reweight else "mm", False, 1, objective.optimality(point))
    return Solution(theta + step, point.value, record)


def _secant(scale: float, new: float, last: tuple[float, float] | None) -> float:
    """The fixed point of the line through two updates, where that line draws toward one."""
    if last is None or last[0] == scale:
        return new
    rate = (new - last[1]) / (scale - last[0])
    if not rate < 0.999:
        return new
    return float(np.clip(scale + (new - scale) / (1 - rate), 0.1 * new, 2 * new))


def neighbour_scale(resid: Array, places: Array, counts: Array | None) -> float:
    """The scale of the differences between neighbouring rows, which a smooth trend leaves alone.

    Rows at one place have no order, so their differences are pooled over fixed shuffles of the
    sorted residuals. Each serves both directions of the sort, so that −resid has the same scale.
    """
    if counts is not None:
        repeats = np.ceil(counts * min(1e6 / counts.sum(), 1.0)).astype(np.intp)
        resid, places = np.repeat(resid, repeats), np.repeat(places, repeats)
    rng, sorts = np.random.default_rng(0), [np.lexsort((s * resid, places)) for s in (1, -1)]
    places, steps = places[sorts[0]], []
    moved = np.diff(places) > 0
    for _ in range(1 if moved.all() else 1 + 50_000 // resid.size):
        shuffle = np.argsort(places + rng.random(resid.size))
        steps += [np.diff(resid[order[shuffle]]) for order in sorts]
    pooled = np.array(steps)
    # A row and its copy say nothing of the noise.
    return robust_scale(pooled[moved | (np.abs(pooled) >= 1e-9 * np.abs(resid).mean())]) / np.sqrt(
        2
    )
