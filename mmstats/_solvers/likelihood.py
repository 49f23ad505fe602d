"""Likelihoods whose maximum may lie at infinity: the fit, and the proof that it is finite."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mmstats._linalg.matrix import times
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective, Point
from mmstats._solvers.smooth import (
    TOLERANCE,
    Controls,
    FrozenCurvature,
    joined,
    minimize_smooth,
    pilot_size,
)
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

# Under this much arithmetic in a Hessian, Newton's few steps beat MM's cheap ones.
_CHEAP_HESSIAN = 2e6
_PATIENCE = 100
_MOST_PROBES = 80
# Curvatures, as shares of the MM bound, that are lost in rounding.
_FLAT = 1e-13
# A gain in the total log-likelihood too small to matter.
_NO_GAIN = 1e-8


@dataclass(frozen=True)
class Separated(Solution):
    """No minimum exists: along ``direction`` the loss falls for ever, ever more slowly."""

    direction: Array = field(kw_only=True)


def maximize_likelihood(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize the mean negative log-likelihood, or find that the data are `Separated`."""
    first, limit = controls, controls.maxiter
    if controls.method == "auto" and controls.acceleration is None:
        cheap = objective.design.n_rows * objective.size**2 < _CHEAP_HESSIAN
        # A short limit, such as statsmodels' 35, was chosen with Newton's steps in mind.
        hurried = limit is not None and limit < _PATIENCE
        method = "newton" if cheap or hurried else "auto"
        first = replace(controls, method=method, maxiter=limit if hurried else _PATIENCE)
    solution = minimize_smooth(objective, start, first)
    if solution.convergence.converged and _is_curved(objective, solution):
        return solution
    probed, direction = _follow_newton(objective, solution, controls.tol or TOLERANCE)
    if limit is None or probed.convergence.iterations <= limit:
        solution = probed
    if direction is None:
        return solution
    record = replace(solution.convergence, converged=False)
    return Separated(solution.theta, solution.value, record, direction=direction)


def _relative_hessian(objective: Objective, point: Point) -> tuple[Array, Array]:
    """The Hessian in coordinates that make the MM curvature the identity, and their basis."""
    root = np.linalg.cholesky(objective.precondition(point, np.eye(objective.size)))
    return root.T @ objective.hessian(point.theta) @ root, root


def _is_curved(objective: Objective, solution: Solution) -> bool:
    """Whether the Hessian is too large for any direction to be one of separation.

    Along one, every row's slope has the same sign and bounds its curvature, so the curvature is at
    most the gradient times the largest row. A sample's Hessian bounds the whole from below.
    """
    n_rows = objective.design.n_rows
    point = Point(solution.theta, solution.value, np.zeros(0), np.zeros(0))
    least = 10 * np.sqrt(n_rows) * solution.convergence.optimality + 10 * _FLAT
    if objective.loss.separable:
        objective = objective.sample(
            max(pilot_size(objective) // 8, 10 * objective.design.n_columns)
        )
    hessian = _relative_hessian(objective, point)[0] * (objective.design.n_rows / n_rows)
    try:
        np.linalg.cholesky(hessian - least * np.eye(objective.size))
    except np.linalg.LinAlgError:
        return False
    return True


def _largest_move(objective: Objective, step: Array) -> float:
    coefs = objective.split(step)[0]
    return max(
        objective.design.rows.map(lambda block: np.abs(times(block.X, coefs)).max(initial=0))
    )


def _follow_newton(
    objective: Objective, solution: Solution, tol: float
) -> tuple[Solution, Array | None]:
    """Take Newton steps until they die out, or go on moving some rows for no gain.

    A step that moves no predictor by as much as one proves that a finite minimum exists: it turns
    the rows' slopes into a feasible dual point. Under separation no step is ever that short.
    """
    method, direction = solution.convergence.method, None
    for _ in range(_MOST_PROBES):
        point = objective.evaluate(solution.theta)
        hessian, root = _relative_hessian(objective, point)
        if not np.isfinite(hessian).all():
            break
        shares, axes = np.linalg.eigh(hessian)
        axes, curved = root @ axes, shares > _FLAT
        inverse = (axes[:, curved] / shares[curved]) @ axes[:, curved].T
        step = -inverse @ point.gradient
        # Log-likelihood units, whatever those of a count.
        size = objective.design.n_rows / objective.loss.unit(np.zeros(0))
        gain = -size * point.gradient @ step
        finite = _largest_move(objective, step) < 0.25
        if finite and curved.all() and objective.optimality(point) <= tol and gain < _NO_GAIN:
            break
        if gain < _NO_GAIN and not (finite and curved.all()):
            weak = shares * objective.design.n_rows < 1e3 * _NO_GAIN
            outward = axes[:, weak] @ np.linalg.solve(axes, point.theta)[weak]
            # A far row that is fitted well also flattens the Hessian, but going on then costs.
            rise = objective.evaluate(point.theta + 0.25 * outward).value - point.value
            if not finite or size * rise < 1e-3 or not np.isfinite(rise):
                direction = outward if outward.any() else step
            break
        moved = descend(
            FrozenCurvature(objective, inverse),
            point.theta,
            tol=0.0,
            maxiter=1,
            acceleration="none",
        )
        history = moved.convergence.history[1:]
        moved = replace(moved, convergence=replace(moved.convergence, history=history))
        solution = joined(solution, moved, method)
        if not history:
            break
    record = replace(solution.convergence, converged=solution.convergence.optimality <= tol)
    return replace(solution, convergence=record), direction
