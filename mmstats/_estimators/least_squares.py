"""Ordinary and weighted least squares."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions
from mmstats._inference.fit import Fit
from mmstats._inference.sandwich import sandwich
from mmstats._losses.squared import Squared
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_smooth
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning


class LeastSquares(Estimator):
    cov_types = ("nonrobust", *SANDWICHES)

    def loss(self, sample: Sample, width: float | None = None) -> Squared:
        y = sample.design.rows.sample(100_000).y
        centred = sample.data.intercept is not None or sample.data.absorbed
        return Squared(float(y.var() if centred else np.mean(y**2)) or 1.0)

    def start(self, objective: Objective) -> Array:
        return objective.least_squares()

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        # The MM surrogate is the loss itself, so each step is a round of iterative refinement.
        if controls.method != "auto":
            return minimize_smooth(objective, start, controls)
        found = minimize_smooth(objective, start, replace(controls, method="mm"))
        return replace(found, convergence=replace(found.convergence, method="cholesky"))

    def default_cov_type(self, weighted: bool) -> str:
        return "nonrobust"

    def default_use_t(self, cov_type: str) -> bool:
        return cov_type == "nonrobust"

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        found = sandwich(fit, options, fit.objective.design.gram)
        if options.kind != "nonrobust" or found.hessian is None:
            return found
        spare = fit.nobs - fit.objective.size - fit.n_effects()
        variance = 2 * fit.solution.value * fit.nobs / spare
        return replace(found, matrix=variance * found.matrix)

    def diagnose(self, fit: ModelFit) -> ModelFit:
        fit = fit.certified()
        exact = fit.solution.value < 1e-22 * fit.objective.loss.unit(fit.theta[:0])
        if not (exact and fit.nobs > fit.objective.size):
            return fit
        message = "The fit is exact: every residual is zero, so the errors reflect rounding alone."
        return fit.warning(message, DegenerateFitWarning)
