"""L2E regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmstats._inference.covariance import (
    SANDWICHES,
    Covariance,
    CovarianceOptions,
    sandwich,
    undefined,
)
from mmstats._inference.fit import Fit
from mmstats._losses.l2e import DEGENERATE_SHARE, L2ELoss
from mmstats._messages import choose, warn
from mmstats._models.base import Model
from mmstats._models.options import FitOptions
from mmstats._results.l2e import L2EResults
from mmstats._solvers.high_breakdown import s_estimate
from mmstats._solvers.l2e import is_degenerate, minimize_l2e, reclaim_abandoned, with_precision
from mmstats._solvers.objective import Objective
from mmstats._solvers.rivals import collapse, rival_minima
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning


class L2E(Model):
    """Robust regression by the integrated squared error of a normal density."""

    _name, _title = "L2E", "L2E Regression Results"
    _results_type = L2EResults
    _location = True
    _cov_types = SANDWICHES

    def fit(self, *, start: str = "robust", seed: int | None = 0, **options: Any) -> L2EResults:
        """Minimize the mean of τ/(2√π) − τ√(2/π)·exp(−τ²r²/2) over the coefficients and τ.

        The loss is not convex, and the estimate is the local minimum that the start leads to.
        ``cov_type`` is "HC3" (the default), "HC0" to "HC2", "cluster" or "HAC".

        Parameters
        ----------
        start : {"robust", "ols", "best"}
            An S-estimate with a 50% breakdown point; least squares; or whichever start gives
            the lowest loss that is not degenerate, which may follow bad leverage points.
        seed : int
            Seeds the subsets from which the S-estimate is searched.
        """
        own = {"start": choose("start", start, ("robust", "ols", "best")), "seed": seed}
        return self._fit(own, options)

    def _loss(self, **own: Any) -> L2ELoss:
        return L2ELoss()

    def _start(self, objective: Objective, **own: Any) -> Array:
        start, seed = own.get("start", "robust"), own.get("seed", 0)
        if start == "ols":
            return with_precision(objective, objective.least_squares()[:-1])
        found = s_estimate(objective.design, seed)
        theta = with_precision(objective, found.coefs, found.scale)
        if start == "robust":
            return theta
        minima = self._minima(objective, seed, minimize_l2e(objective, theta, Controls()))
        return min(minima, key=lambda each: (is_degenerate(each), each.value)).theta

    def _given_start(self, objective: Objective, theta: Array) -> Array:
        return with_precision(objective, theta[:-1])

    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return reclaim_abandoned(objective, minimize_l2e(objective, start, controls), controls)

    def _minima(self, objective: Objective, seed: int | None, known: Solution) -> list[Solution]:
        """The known minimum, then the other finite ones that the search's finalists lead to."""
        found, minima = s_estimate(objective.design, seed), [known]
        for coefs in (found.coefs, objective.least_squares()[:-1], *found.rivals):
            solution = self._solve(objective, with_precision(objective, coefs), Controls())
            point = objective.evaluate(solution.theta)
            apart = objective.reach(
                point, np.array([each.theta for each in minima]) - solution.theta
            )
            if solution.convergence.converged and apart.min() > 1e-4:
                minima.append(solution)
        return minima

    def _result(
        self, fit: Fit, options: FitOptions, own: Mapping[str, Any], notes: tuple[str, ...]
    ) -> Any:
        objective, searched = fit.objective, own["start"] != "ols" and options.start_params is None

        def refit() -> Array:
            return self._resolve({**own, "seed": 0}, objective, None).theta

        if fit.solution.convergence.converged and (
            found := rival_minima(
                objective, fit.theta, np.exp(-fit.theta[-1]), own["seed"] if searched else 0, refit
            )
        ):
            notes += (warn(found, DegenerateFitWarning),)
        return super()._result(fit, options, own, notes)

    def _default_cov_type(self) -> str:
        return "HC3"

    def _default_use_t(self, cov_type: str) -> bool:
        return True

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if is_degenerate(fit.solution):
            return undefined(fit.objective.size, "the fit is degenerate, with a scale of zero.")
        return sandwich(fit, options, jackknife=True)

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        if not is_degenerate(fit.solution):
            fit, notes = super()._diagnose(fit)
            found = self._tied_response(fit) or (
                None if notes else collapse(fit.objective, fit.theta, np.exp(-fit.theta[-1]))
            )
            return fit, notes + ((warn(found, DegenerateFitWarning),) if found else ())
        predictor, theta = fit.objective.predictor, fit.theta
        on_plane = fit.objective.design.rows.sum(
            lambda block: block.total(
                np.abs(block.y - predictor(block, theta)[0]) < np.exp(-theta[-1])
            )
        )
        message = (
            f"The fit is degenerate: {on_plane / fit.nobs:.0%} of the rows lie exactly on one "
            "plane, and from 35% the L2E loss has no minimum, as tau grows without bound. The "
            "estimates are that plane. This comes of few rows a column or a discrete response; "
            "rlm() or quantreg() suit such data."
        )
        return fit, (warn(message, DegenerateFitWarning),)

    def _tied_response(self, fit: Fit) -> str | None:
        block = fit.objective.design.rows.sample(100_000)
        values, codes = np.unique(block.y, return_inverse=True)
        share = np.bincount(codes, block.weights).max() / block.total_weight()
        if share <= DEGENERATE_SHARE or values.size == len(block):
            return None
        return (
            f"{share:.0%} of the rows have the same {self.data.response_name!r}, so the L2E loss "
            "has no lower bound, and this local minimum may mean little. A discrete response "
            "suits quantreg(), poisson() or logit() better."
        )
