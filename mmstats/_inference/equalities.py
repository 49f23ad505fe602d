"""Fits, errors and replicates under linear equalities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmstats._inference.bootstrap import Plan, Replicates, draw_thetas, one_by_one, resample
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.likelihood_ratio import Null, null_of
from mmstats._linalg.matrix import block_diagonal
from mmstats._solvers.constrained import minimize_within
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array

Errors = Callable[[Fit, CovarianceOptions], Covariance]


def free_directions(objective: Objective, plane: Polyhedron) -> Array:
    """Columns that span the moves of theta which keep the equalities."""
    root = objective.whitener()
    return root @ plane.mapped(root, np.zeros(objective.size)).plane()[1]


def open_to_test(plane: Polyhedron, matrix: Array, values: Array | float) -> tuple[Array, Array]:
    """The rows of ``matrix @ params = values`` that the equalities and earlier rows do not imply.

    None are left if they contradict the equalities.
    """
    values = np.broadcast_to(values, len(matrix))
    if not plane.values.size:
        return matrix, values
    point, free = plane.plane()
    lengths = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
    moves, gaps = matrix @ free / lengths[:, None], (values - matrix @ point) / lengths
    kept, axes = list[int](), np.zeros((0, free.shape[1]))
    for row, move in enumerate(moves):
        rest = move - (axes @ move) @ axes
        rest -= (axes @ rest) @ axes
        if (length := np.linalg.norm(rest)) > 1e-12:
            kept, axes = [*kept, row], np.vstack([axes, rest / length])
    reached = moves @ axes.T @ np.linalg.solve(moves[kept] @ axes.T, gaps[kept])
    if np.abs(reached - gaps).max() > 1e-9 * (np.abs(gaps).max() + np.abs(point).max()):
        kept = []
    return matrix[kept], values[kept]


def substitution(objective: Objective, plane: Polyhedron, near: Array) -> Null | None:
    """The equalities as a model with fewer columns, anchored at their point nearest ``near``.

    None if they tie several equations or the auxiliary parameters, which no design can express.
    """
    width, root = objective.n_coefs, objective.whitener()
    if objective.loss.n_outputs > 1 or np.abs(plane.matrix[:, width:]).max(initial=0) > 1e-13:
        return None
    anchor = near + root @ plane.mapped(root, near).plane()[0]
    coefs = replace(plane, matrix=plane.matrix[:, :width] @ objective.design.root)
    return null_of(objective.design, anchor, objective.design.root @ coefs.plane()[1])


def _substituted(fit: Fit, null: Null) -> tuple[Fit, Array]:
    """The fit in the substituted model, and the map from that model's moves to theta's."""
    objective = null.restrict(fit.objective)
    count = objective.n_coefs
    own = Coordinates(("",) * count, np.eye(objective.size)[:count], np.zeros(count))
    solution = replace(fit.solution, theta=null.start(fit.objective))
    spread = block_diagonal([null.free, np.eye(objective.loss.n_aux)])
    return replace(fit, objective=objective, solution=solution, coordinates=own), spread


def covariance_on(
    plane: Polyhedron | None, estimator: Errors, fit: Fit, options: CovarianceOptions
) -> Covariance:
    """The covariance of a fit that obeys the equalities, by the model's own estimator."""
    if plane is None:
        return estimator(fit, options)
    null = substitution(fit.objective, plane, fit.theta)
    if null is not None:
        if not null.free.size:
            return Covariance(np.zeros((fit.objective.size,) * 2))
        narrow, spread = _substituted(fit, null)
        found = estimator(narrow, options)
    else:
        found, free = estimator(fit, options), free_directions(fit.objective, plane)
        if found.hessian is None:
            return found
        spread = free @ np.linalg.solve(free.T @ found.hessian @ free, free.T @ found.hessian)
    return found.mapped(spread)


def replicates_on(plane: Polyhedron | None, fit: Fit, plan: Plan) -> Replicates:
    """The replicates of a fit that obeys the equalities, if there are any."""
    coordinates, objective = fit.coordinates, fit.objective
    if plane is None:
        return Replicates.at(fit, *draw_thetas(fit, plan))
    null = substitution(objective, plane, fit.theta)
    if null is not None and null.free.size:
        narrow, spread = _substituted(fit, null)
        narrow = replace(
            narrow, coordinates=replace(coordinates, matrix=coordinates.matrix @ spread)
        )
        with np.errstate(invalid="ignore"):  # a fixed parameter has no direction to lose
            thetas, lost = draw_thetas(narrow, plan)
        return Replicates.at(fit, fit.theta + (thetas - narrow.theta) @ spread.T, lost)

    def solve(replicate: Objective) -> Array | None:
        found = minimize_within(replicate, plane, fit.theta, Controls())
        return found.theta if found.convergence.converged else None

    thetas = resample(objective, fit.scores(), plan, one_by_one(solve, objective.size))
    return Replicates.at(fit, thetas)
