"""What quantile and composite quantile regression share."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.fit import Fit
from mmstats._inference.quantile_covariance import QUANTILE_COVARIANCES, quantile_covariance
from mmstats._inference.vertices import ends, without_rounding
from mmstats._linalg.selection import quantile_over
from mmstats._losses.base import Loss
from mmstats._losses.check import Check, SmoothedCheck, rule_of_thumb_bandwidth
from mmstats._losses.kernels import KERNELS
from mmstats._messages import choose, warn
from mmstats._models.base import Model
from mmstats._solvers.objective import Objective
from mmstats._solvers.quantile import (
    QUANTILE_METHODS,
    minimize_check,
    minimize_checks,
    minimize_smoothed,
    residual_scale,
    rough_least_squares,
    shift_to_levels,
)
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_FEW_BEYOND = 10


def read_levels(q: Any) -> Array:
    try:
        levels = np.asarray(q, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or levels.size == 0 or not np.all((levels > 0) & (levels < 1)):
        raise ValueError(
            f"q must be a number strictly between 0 and 1 (0.5 is the median), or a list of "
            f"them, not {q!r}."
        )
    # Levels made by arithmetic, such as 0.30000000000000004, would be unusable as labels.
    tidy = np.round(levels, 12)
    levels = np.where(np.abs(tidy - levels) < 1e-14 * levels, tidy, levels)
    if np.unique(levels).size < levels.size:
        raise ValueError(f"q must not name a quantile twice: {q!r}.")
    return levels


class CheckModel(Model):
    _location = True
    _methods = (*QUANTILE_METHODS, "irls", "newton")
    _cov_types = QUANTILE_COVARIANCES

    def _levels(self, **own: Any) -> Array:
        raise NotImplementedError

    @cached_property
    def _residual_scale(self) -> float:
        if self._design.total_weight < 2 * self._design.n_columns:
            return residual_scale(self._design, fitted=False)
        return residual_scale(self._conditioned[0])

    def _loss(self, **own: Any) -> Check:
        loss = Check(self._levels(**own))
        kernel, bandwidth = own.get("smooth"), own.get("smooth_bandwidth")
        if kernel is None:
            if bandwidth is not None:
                raise ValueError('smooth_bandwidth needs a kernel: add smooth="uniform".')
            return loss
        kernel = choose("smooth", kernel, KERNELS)
        if bandwidth is None:
            slopes = self._design.n_columns - (self.data.intercept is not None)
            rule = rule_of_thumb_bandwidth(self._design.total_weight, slopes)
            bandwidth = rule * self._residual_scale
        if not (isinstance(bandwidth, Real) and 0 < float(bandwidth) < np.inf):
            raise ValueError(f"smooth_bandwidth must be a positive number, not {bandwidth!r}.")
        return loss.smoothed(float(bandwidth), kernel)

    def _start(self, objective: Objective, **own: Any) -> Array:
        return shift_to_levels(objective, rough_least_squares(objective))

    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        if objective.loss.smooth:
            choose("method, for a smoothed fit,", controls.method, ("auto", "mm", "irls", "newton"))
            return minimize_smoothed(objective, start, controls)
        choose("method, for an exact fit,", controls.method, QUANTILE_METHODS)
        return minimize_check(objective, start, controls)

    def _default_cov_type(self) -> str:
        return "nid"

    def _default_use_t(self, cov_type: str) -> bool:
        return True

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        return self._joint_covariance([fit], options)

    def _joint_covariance(self, fits: Sequence[Fit], options: CovarianceOptions) -> Covariance:
        return quantile_covariance(fits, options, self._neighbours)

    def _neighbours(self, levels: Array, near: Sequence[Fit]) -> Array:
        objective = near[0].objective
        loss, starts = objective.loss, np.array([fit.theta for fit in near])
        losses = [Check(q) for q in levels]
        if isinstance(loss, SmoothedCheck):
            losses = [SmoothedCheck(q, loss.bandwidth, loss.kernel) for q in levels]
            found = [
                minimize_smoothed(objective.with_loss(each), start, Controls())
                for each, start in zip(losses, starts, strict=True)
            ]
        else:
            found = minimize_checks(objective.with_loss(Check(levels[:, None])), starts, Controls())
        optima = map(ends, map(objective.with_loss, losses), found)
        return np.array([np.mean(each, axis=0) for each in optima])

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        fit, notes = super()._diagnose(without_rounding(fit))
        loss = fit.objective.loss
        assert isinstance(loss, Check)
        where = f"At q = {loss.levels[0]:g} the" if loss.n_levels == 1 else "The"
        if not fit.solution.unique:
            notes += (
                f"{where} optimum is not unique, as happens with ties, dummies or a whole "
                "number of rows below the quantile. These estimates are one optimal vertex.",
            )
        beyond = fit.nobs * float(np.minimum(loss.levels, 1 - loss.levels).max())
        if beyond < _FEW_BEYOND:
            message = (
                f"{where} fit has only about {beyond:.2g} rows beyond the quantile, too few for "
                "its errors and intervals to be reliable."
            )
            notes += (warn(message, InferenceWarning),)
        return fit, notes

    def _same_loss(self, ours: Loss, theirs: Loss) -> bool:
        assert isinstance(ours, Check) and isinstance(theirs, Check)
        kernels = [getattr(loss, "kernel", None) for loss in (ours, theirs)]
        return kernels[0] == kernels[1] and np.array_equal(ours.levels, theirs.levels)

    def _explained_share(self, fit: Fit) -> float:
        assert isinstance(fit.objective.loss, Check)
        levels, rows = fit.objective.loss.levels, fit.objective.design.rows
        exact = Check(levels)
        constants = quantile_over(rows, lambda block: block.y, levels)
        aux = constants @ exact.contrasts / levels.size
        null = rows.sum(lambda block: block.total(exact.value(block.y, constants.mean(), aux)))
        value = fit.solution.value
        if fit.objective.loss.smooth:
            value = float(fit.objective.with_loss(exact).value(fit.theta))
        share = float(1 - value * fit.nobs / null)
        return share if abs(share) > 1e-12 else 0.0
