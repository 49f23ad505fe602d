"""Likelihoods whose maximum may lie at infinity: the fit, and the proof that it is finite."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mmstats._linalg.matrix import block_diagonal, inverse_root, times
from mmstats._losses.base import NO_AUX
from mmstats._losses.held import Held
from mmstats._solvers.index_curvature import minimize_by_index
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import (
    TOLERANCE,
    Controls,
    FrozenCurvature,
    joined,
    minimize_smooth,
    pilot_size,
    spares_passes,
)
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

# Under this much arithmetic in a Hessian, Newton's few steps beat MM's cheap ones.
_CHEAP_HESSIAN = 2e6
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
    solution, limit = _first_attempt(objective, start, controls), controls.maxiter
    if objective.loss.n_aux and objective.loss.shifts is None:
        return _with_aux(objective, solution, controls)
    if solution.convergence.converged and _is_surely_finite(objective, solution):
        return solution
    probed, direction = _follow_newton(objective, solution, controls.tol or TOLERANCE)
    if limit is None or probed.convergence.iterations <= limit:
        solution = probed
    if direction is None:
        return solution
    record = replace(solution.convergence, converged=False)
    return Separated(solution.theta, solution.value, record, direction=direction)


def _with_aux(objective: Objective, solution: Solution, controls: Controls) -> Solution:
    """Separation is a matter of the coefficients, so it is sought with the rest held."""
    (coefs, aux), tilt = objective.split(solution.theta), objective.tilt
    held = Objective(
        objective.design, Held(objective.loss, aux), tilt if tilt is None else tilt[: coefs.size]
    )
    method = "newton" if spares_passes(held) else "auto"  # which would set out from a sample
    found = maximize_likelihood(held, coefs, Controls(method, None, controls.tol, controls.maxiter))
    if isinstance(found, Separated):
        direction = np.append(found.direction, 0 * aux)
        return replace(found, theta=np.append(found.theta, aux), direction=direction)
    if solution.convergence.converged or controls.maxiter is not None:
        return solution
    later = minimize_smooth(
        objective, np.append(found.theta, aux), Controls("newton", tol=controls.tol)
    )
    return joined(solution, later, solution.convergence.method)


def _first_attempt(objective: Objective, start: Array, controls: Controls) -> Solution:
    """The user's solver; for "auto", cheap steps for about as long as Newton's would take."""
    if controls.method != "auto" or controls.acceleration is not None:
        return minimize_smooth(objective, start, controls)
    patience = int(np.clip(objective.size / 4, 25, 200))
    # A short limit, such as statsmodels' 35, was chosen with Newton's steps in mind.
    hurried = controls.maxiter is not None and controls.maxiter < patience + 10
    if spares_passes(objective) and not hurried:
        found = minimize_smooth(objective, start, replace(controls, maxiter=patience))
        return replace(found, convergence=replace(found.convergence, method="newton"))
    if hurried or objective.design.n_rows * objective.size**2 < _CHEAP_HESSIAN:
        limit = controls.maxiter if hurried else patience
        return minimize_smooth(objective, start, replace(controls, method="newton", maxiter=limit))
    solve = minimize_by_index if objective.loss.n_outputs > 1 else minimize_smooth
    return solve(objective, start, replace(controls, maxiter=patience))


def _is_surely_finite(objective: Objective, solution: Solution) -> bool:
    """A quick proof that there is no separation, which succeeds on most data that have none."""
    if _is_curved(objective, solution):
        return True
    if solution.convergence.optimality <= TOLERANCE or not objective.loss.separable:
        return False
    # A loose fit proves too little. But if some rows are not separated, all of them are not.
    sample = objective.sample(max(10 * objective.size, 2000))
    return sample is not objective and _is_curved(
        sample, _first_attempt(sample, solution.theta, Controls())
    )


def _curvature_bound(objective: Objective) -> Array:
    bound = objective.loss.bound(NO_AUX)
    outputs = bound if np.ndim(bound) else bound * np.eye(objective.loss.n_outputs)
    return block_diagonal([np.kron(outputs, objective.design.gram), np.eye(objective.loss.n_aux)])


def _is_curved(objective: Objective, solution: Solution) -> bool:
    """Whether the Hessian is too large for any direction to be one of separation.

    Along one, every row's slope has the same sign and bounds its curvature, so the curvature is at
    most the gradient times the largest row. A sample's Hessian bounds the whole from below.
    """
    n_rows = objective.design.n_rows
    steepest = max(10, 3 * objective.loss.tail_rate * objective.loss.predictor_unit(NO_AUX))
    least = steepest * np.sqrt(n_rows) * solution.convergence.optimality + 10 * _FLAT
    if objective.loss.separable:
        objective = objective.sample(
            max(pilot_size(objective) // 8, 10 * objective.design.n_columns)
        )
    hessian = objective.hessian(solution.theta) * (objective.design.n_rows / n_rows)
    try:
        np.linalg.cholesky(hessian - least * _curvature_bound(objective))
    except np.linalg.LinAlgError:
        return False
    return True


def _largest_move(objective: Objective, step: Array) -> float:
    (coefs, aux), shifts = objective.split(step), objective.loss.shifts
    of_points = 0.0 if shifts is None else np.abs(shifts @ aux).max()
    return of_points + max(
        objective.design.rows.map(lambda block: np.abs(times(block.X, coefs)).max(initial=0))
    )


def _follow_newton(
    objective: Objective, solution: Solution, tol: float
) -> tuple[Solution, Array | None]:
    """Take Newton steps until they die out, or go on moving some rows for no gain.

    A step that moves no predictor by as much as its slope over its curvature proves that a finite
    minimum exists: it turns the rows' slopes into a feasible dual point. Under separation no step
    is ever that short.
    """
    method, direction = solution.convergence.method, None
    root = inverse_root(_curvature_bound(objective))
    # Turns a mean loss into a total log-likelihood, whatever the units of a count.
    size = objective.design.n_rows / objective.loss.unit(NO_AUX)
    for _ in range(_MOST_PROBES):
        point = objective.evaluate(solution.theta)
        hessian = root.T @ objective.hessian(point.theta) @ root
        if not np.isfinite(hessian).all():
            break
        shares, axes = np.linalg.eigh(hessian)
        axes, curved = root @ axes, shares > _FLAT
        inverse = (axes[:, curved] / shares[curved]) @ axes[:, curved].T
        step = -inverse @ point.gradient
        gain = -size * point.gradient @ step
        finite = _largest_move(objective, step) * objective.loss.tail_rate < 0.25
        if finite and curved.all() and objective.optimality(point) <= tol and gain < _NO_GAIN:
            break
        if gain < _NO_GAIN and not (finite and curved.all()):
            weak = shares * objective.design.n_rows < 1e3 * _NO_GAIN
            outward = axes[:, weak] @ np.linalg.solve(axes, point.theta)[weak]
            # Going on costs where a far row flattens the Hessian, and going back costs nothing
            # along a column that a replicate has lost. Neither is separation.
            on, back = (
                objective.evaluate(point.theta + t * outward).value - point.value
                for t in (0.25, -1)
            )
            if not finite or (not 1e-3 < size * on < np.inf and size * back > 1e-6):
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
    else:
        # In a heavy tail the gradient vanishes long before the gain does.
        if not finite and solution.convergence.optimality <= tol:
            direction = step
    record = replace(solution.convergence, converged=solution.convergence.optimality <= tol)
    return replace(solution, convergence=record), direction
