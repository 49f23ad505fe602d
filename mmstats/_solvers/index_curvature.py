"""A metric close to the Hessian of a loss with several predictors, at almost no cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmstats._linalg.matrix import positive_inverse
from mmstats._losses.base import NO_AUX
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective, Point
from mmstats._solvers.smooth import TOLERANCE, Controls, FixedCurvature
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

_SAMPLE_ROWS = 4000
# The most directions of the design along which the Hessian is computed.
_MOST_INDICES = 8
# The metric is kept until the fit has moved this far, in the MM metric.
_STALE = 0.3
# This share of the MM curvature is added, so that no direction is flat.
_FLOOR = 1e-4


class IndexCurvature(FixedCurvature):
    """The Hessian along the linear predictors themselves; elsewhere, mean curvature ⊗ Gram matrix.

    A row's curvature depends on x only through its predictors, so for normal columns that is the
    expected Hessian (Stein, 1981). It reuses the design's one factorization.
    """

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._anchor: Array | None = None
        self._solve: Callable[[Array], Array] = np.positive

    def precondition(self, point: Point, vector: Array) -> Array:
        objective = self.objective
        if self._anchor is None or objective.reach(point, point.theta - self._anchor) > _STALE:
            self._anchor, self._solve = point.theta, self._inverse_at(point.theta)
        return self._solve(objective.split(vector)[0]).reshape(vector.shape)

    def _inverse_at(self, theta: Array) -> Callable[[Array], Array]:
        objective = self.objective
        design, loss = objective.design, objective.loss
        whiten = design.gram @ design.root
        spanning = np.vstack([design.constant, objective.split(theta)[0]]) @ whiten
        axes = design.root @ np.linalg.svd(spanning, full_matrices=False)[2][:_MOST_INDICES].T
        block = design.rows.sample(_SAMPLE_ROWS)
        eta, weight = objective.predictor(block, theta)[0], block.total_weight()
        floor = _FLOOR * loss.bound(NO_AUX)
        mean = positive_inverse(block.total(loss.second(block.y, eta, NO_AUX)) / weight + floor)
        along = loss.hessian(replace(block, X=block.X @ axes), eta, NO_AUX) / weight
        along = positive_inverse(along + np.kron(floor, np.eye(axes.shape[1])))

        def solve(gradients: Array) -> Array:
            inside = gradients @ axes
            flat = inside.reshape(*inside.shape[:-2], -1)
            correction = (flat @ along).reshape(inside.shape) - mean @ inside
            return mean @ gradients @ design.inverse + correction @ axes.T

        return solve


def minimize_by_index(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Minimize a convex loss of several predictors by quasi-Newton steps in `IndexCurvature`."""
    count = max(objective.design.n_rows // 16, 12 * objective.size, _SAMPLE_ROWS)
    if objective.design.n_rows >= 4 * count:
        sample = IndexCurvature(objective.sample(min(count, 50_000)))
        pilot = descend(sample, start, tol=0.02, maxiter=15, acceleration="none")
        start = pilot.theta if pilot.convergence.converged else start
    tol, maxiter = controls.tol or TOLERANCE, controls.maxiter or 0
    return descend(IndexCurvature(objective), start, tol=tol, maxiter=maxiter)
