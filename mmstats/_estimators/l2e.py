"""L2E regression."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.sandwich import sandwich
from mmstats._losses.held import Held
from mmstats._losses.l2e import DEGENERATE_SHARE, L2ELoss
from mmstats._solvers.high_breakdown import s_estimate
from mmstats._solvers.l2e import is_degenerate, minimize_l2e, reclaim_abandoned, with_precision
from mmstats._solvers.objective import Objective
from mmstats._solvers.rivals import collapse, rival_minima
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning


@dataclass(frozen=True, kw_only=True)
class MinimumDistance(Estimator):
    """``first`` is "robust", "ols" or "best": the start, which ``fit`` calls by that name."""

    first: str = "robust"
    seed: int | None = 0

    def start(self, objective: Objective) -> Array:
        if self.first == "ols":
            return with_precision(objective, objective.least_squares()[:-1])
        found = s_estimate(objective.design, self.seed)
        theta = with_precision(objective, found.coefs, found.scale)
        if self.first == "robust":
            return theta
        every = minima(objective, self.seed, minimize_l2e(objective, theta, Controls()))
        return min(every, key=lambda each: (is_degenerate(each), each.value)).theta

    def at_scale(self, scale: float) -> Held:
        return Held(L2ELoss(), -np.log([scale]))

    def completed(self, objective: Objective, theta: Array) -> Array:
        return with_precision(objective, theta[:-1])

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return reclaim_abandoned(objective, minimize_l2e(objective, start, controls), controls)

    def minimize(self, sample: Sample) -> ModelFit:
        fit, usual = super().minimize(sample), replace(self, seed=0)
        if not fit.solution.convergence.converged:
            return fit
        seed = self.seed if self.first != "ols" and self.start_params is None else 0
        at = fit.objective, fit.theta, np.exp(-fit.theta[-1])
        found = rival_minima(*at, seed, lambda: usual.resolve(fit.objective, None).theta)
        return fit.warning(found, DegenerateFitWarning)

    def beside(self, others: str) -> MinimumDistance:
        if self.first != "robust":
            raise ValueError(f'With {others} L2E has one start, "robust": leave out start.')
        return self

    def robustly(self, seed: int | None) -> MinimumDistance:
        return replace(self, first="robust", seed=seed)

    def default_cov_type(self, weighted: bool) -> str:
        return "HC3"

    def default_use_t(self, cov_type: str) -> bool:
        return True

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if is_degenerate(fit.solution):
            return undefined(fit.objective.size, "the fit is degenerate, with a scale of zero.")
        return sandwich(fit, options, jackknife=True)

    def diagnose(self, fit: ModelFit) -> ModelFit:
        if is_degenerate(fit.solution):
            return fit.warning(_on_a_plane(fit), DegenerateFitWarning)
        found = _tied_response(fit)
        if found is None and fit.solution.convergence.converged:
            found = collapse(fit.objective, fit.theta, np.exp(-fit.theta[-1]))
        return fit.certified().warning(found, DegenerateFitWarning)


def minima(objective: Objective, seed: int | None, known: Solution) -> list[Solution]:
    """The known minimum, then the other finite ones that the search's finalists lead to."""
    found, distinct = s_estimate(objective.design, seed), [known]
    for coefs in (found.coefs, objective.least_squares()[:-1], *found.rivals):
        solution = MinimumDistance().resolve(objective, with_precision(objective, coefs))
        steps = np.array([each.theta for each in distinct]) - solution.theta
        apart = objective.reach(objective.evaluate(solution.theta), steps)
        if solution.convergence.converged and apart.min() > 1e-4:
            distinct.append(solution)
    return distinct


def _on_a_plane(fit: Fit) -> str:
    predictor, theta = fit.objective.predictor, fit.theta
    count = fit.objective.design.rows.sum(
        lambda block: block.total(np.abs(block.y - predictor(block, theta)[0]) < np.exp(-theta[-1]))
    )
    return (
        f"The fit is degenerate: {count / fit.nobs:.0%} of the rows lie exactly on one "
        "plane, and from 35% the L2E loss has no minimum, as tau grows without bound. The "
        "estimates are that plane. This comes of few rows a column or a discrete response; "
        "rlm() or quantreg() suit such data."
    )


def _tied_response(fit: ModelFit) -> str | None:
    block = fit.objective.design.rows.sample(100_000)
    values, codes = np.unique(block.y, return_inverse=True)
    share = np.bincount(codes, block.weights).max() / block.total_weight()
    if share <= DEGENERATE_SHARE or values.size == len(block):
        return None
    return (
        f"{share:.0%} of the rows have the same {fit.sample.data.response_name!r}, so the L2E loss "
        "has no lower bound, and this local minimum may mean little. A discrete response "
        "suits quantreg(), poisson() or logit() better."
    )
