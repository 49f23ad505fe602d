"""Ordinary and weighted least squares."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions, sandwich
from mmstats._inference.fit import Fit
from mmstats._losses.squared import Squared
from mmstats._messages import warn
from mmstats._models.base import Model
from mmstats._results.about import About
from mmstats._results.least_squares import LeastSquaresResults
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_smooth
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning


class OLS(Model):
    """Least squares. ``weights`` are precisions, as in statsmodels' WLS."""

    _name, _title = "OLS", "OLS Regression Results"
    _results_type = LeastSquaresResults
    _location = True

    def fit(
        self,
        method: str = "auto",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Any,
    ) -> LeastSquaresResults:
        """Minimize the mean of r²/2.

        ``cov_type`` is "nonrobust" (the default), "HC0" to "HC3", "cluster" or "HAC".
        """
        given = {"method": method, "cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
        return self._fit({}, given | options)

    def _loss(self, **own: Any) -> Squared:
        y = self._design.rows.sample(100_000).y
        return Squared(float(y.var() if self.data.intercept is not None else np.mean(y**2)) or 1.0)

    def _start(self, objective: Objective, **own: Any) -> Array:
        return objective.least_squares()

    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        # The MM surrogate is the loss itself, so each step is a round of iterative refinement.
        if controls.method != "auto":
            return minimize_smooth(objective, start, controls)
        found = minimize_smooth(objective, start, replace(controls, method="mm"))
        return replace(found, convergence=replace(found.convergence, method="cholesky"))

    def _default_cov_type(self) -> str:
        return "nonrobust"

    def _default_use_t(self, cov_type: str) -> bool:
        return cov_type == "nonrobust"

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        found = sandwich(fit, options, fit.objective.design.gram)
        if options.kind != "nonrobust" or found.hessian is None:
            return found
        variance = 2 * fit.solution.value * fit.nobs / (fit.nobs - fit.objective.size)
        return replace(found, matrix=variance * found.matrix)

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        fit, notes = super()._diagnose(fit)
        exact = fit.solution.value < 1e-22 * fit.objective.loss.unit(fit.theta[:0])
        if exact and fit.nobs > fit.objective.size:
            message = (
                "The fit is exact: every residual is zero, so the errors reflect rounding alone."
            )
            notes += (warn(message, DegenerateFitWarning),)
        return fit, notes

    def _about(self, kept: Array | None = None, has_constant: bool | None = None) -> About:
        about = super()._about(kept, has_constant)
        return (
            replace(about, name="WLS", title="WLS Regression Results") if about.weighted else about
        )
