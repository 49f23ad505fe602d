"""M-estimators, whose scale is estimated with them or held."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.huber import HUBER_COVARIANCES, m_covariance
from mmstats._linalg.order import NORMAL_MAD
from mmstats._linalg.rows import Block
from mmstats._linalg.selection import median_over
from mmstats._losses.norms import Norm
from mmstats._losses.robust import MLoss
from mmstats._solvers.high_breakdown import exact_plane, s_estimate
from mmstats._solvers.m_estimator import minimize_at_scale, minimize_with_scale
from mmstats._solvers.m_estimator_passes import settle_in_few_passes
from mmstats._solvers.objective import Objective, Predictor
from mmstats._solvers.rivals import rival_minima
from mmstats._solvers.smooth import Controls, spares_passes
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning


@dataclass(frozen=True, kw_only=True)
class MEstimator(Estimator):
    """``first`` is "ols" or "robust", the start. A ``scale_est`` of the user's gets ``model``."""

    cov_types = ("nonrobust", *HUBER_COVARIANCES, *SANDWICHES)
    estimates_scale = True

    norm: Norm = field(repr=False)
    model: Any = field(default=None, repr=False)
    first: str = "ols"
    seed: int | None = 0
    scale_est: Any = "mad"
    start_scale: float | None = None
    update_scale: bool = True

    @property
    def given_width(self) -> float | None:
        return self.start_scale

    def loss(self, sample: Sample, width: float | None = None) -> MLoss:
        """At the given scale; else at the plain fit's, or at that of y if there is no such fit."""
        if width is not None:
            return MLoss(self.norm, width)
        rows, scale = sample.design.rows, 0.0
        if not sample.data.shapes and sample.nobs > 2 * sample.candidates.size:
            scale = replace(self, controls=Controls(), start_params=None)._settled(sample)[0]
        if not scale:
            centre = median_over(rows, lambda block: block.y)
            scale = median_over(rows, lambda block: np.abs(block.y - centre)) / NORMAL_MAD
        return MLoss(self.norm, scale or float(rows.sample(100_000).y.std()))

    def at_scale(self, scale: float) -> MLoss:
        return MLoss(self.norm, scale)

    def start(self, objective: Objective) -> Array:
        if self.first == "robust":
            return s_estimate(objective.design, self.seed).coefs
        return objective.least_squares()

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return minimize_at_scale(objective, start, controls)

    def beside(self, others: str) -> MEstimator:
        if others == "absorbed effects" and callable(self.scale_est):
            raise ValueError("Absorbed effects have their own scale: pass start_scale to set it.")
        held = others == "a penalty" and self.start_scale is not None
        return replace(self, update_scale=False) if held else self

    def robustly(self, seed: int | None) -> MEstimator:
        return replace(self, first="robust", seed=seed, update_scale=False)

    def minimize(self, sample: Sample) -> ModelFit:
        scale, solution = self._settled(sample)
        fit = self.fit_at(sample, MLoss(self.norm, scale), solution)
        if solution.convergence.converged:
            seed, usual = self.seed if self.first == "robust" else 0, replace(self, seed=0)
            at = fit.objective, fit.theta, scale
            found = rival_minima(*at, seed, lambda: usual._settled(sample)[1].theta)
            fit = fit.warning(found, DegenerateFitWarning)
        if self.first != "robust" or not self.norm.convex:
            return fit
        return fit.noting(
            "This norm is convex, so the robust start gives only the scale, and leverage "
            'points still pull the fit. M="bisquare" resists them.',
        )

    @property
    def _is_plain(self) -> bool:
        """Whether it has one minimum at each scale, which is the MAD, and the default solver."""
        starts = self.first != "robust" and self.start_params is None and self.start_scale is None
        by_mad = self.update_scale and not callable(self.scale_est)
        usual = self.norm.convex and self.norm.bounded and self.controls == Controls()
        return starts and by_mad and usual

    def _settled(self, sample: Sample) -> tuple[float, Solution]:
        """The final scale, which is zero for a degenerate fit, and the minimum at it."""
        design, scale = sample.conditioned.design, self.start_scale
        objective = Objective(design, MLoss(self.norm, 1.0))
        if spares_passes(objective) and self._is_plain and (few := settle_in_few_passes(objective)):
            return few
        if self.first == "robust":
            found = s_estimate(design, self.seed, design.total_weight)
            theta, scale = found.coefs, found.scale if scale is None else scale
        if self.first != "robust" or self.start_params is not None:
            theta = self.first_theta(objective, sample)
        scale_of = partial(self.scale_of, objective, sample)
        scale = scale_of(theta) if scale is None else scale
        floor = 1e-11 * float(np.abs(design.rows.sample(100_000).y).mean())
        floor = min(floor, 1e-7 * scale) if scale > 10 * floor else floor
        if scale > floor:
            objective = objective.with_loss(MLoss(self.norm, scale))
            if not self.update_scale:
                return scale, self.solve(objective, theta, self.controls)
            solution, scale = minimize_with_scale(objective, theta, scale_of, self.controls, floor)
            if scale > floor:
                return scale, solution
            theta = solution.theta
        record = Convergence(self.controls.method, False, 0, np.inf)
        return 0.0, Solution(exact_plane(design, theta, 100 * floor), 0.0, record)

    def scale_of(self, objective: Objective, sample: Sample, theta: Array) -> float:
        design, residuals = objective.design, partial(_residuals, objective.predictor, theta)
        if not callable(self.scale_est):
            return median_over(design.rows, lambda block: np.abs(residuals(block))) / NORMAL_MAD
        if sample.data.weighted:
            raise ValueError('With weights, the scale must be scale_est="mad".')
        block, nobs = design.rows.whole(), design.total_weight
        resid = residuals(block)
        if block.counts is not None:
            resid = np.repeat(resid, block.counts.astype(np.intp))
        if type(self.scale_est).__name__ == "HuberScale":
            return float(self.scale_est(nobs - objective.size, nobs, resid))
        try:
            return float(self.scale_est(self.model, resid))
        except TypeError:
            return float(self.scale_est(resid) * np.sqrt(nobs / (nobs - objective.size)))

    def default_cov_type(self, weighted: bool) -> str:
        # Huber's formulas count leverage points in full, though a robust start has rejected them.
        return "HC3" if weighted or self.first == "robust" else "H1"

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if not fit.objective.loss.width:
            return undefined(fit.objective.size, "the fit is degenerate, with a scale of zero.")
        return m_covariance(fit, replace(options, kind=options.kind.replace("nonrobust", "H1")))

    def diagnose(self, fit: ModelFit) -> ModelFit:
        if fit.objective.loss.width:
            return fit.certified()
        return fit.warning(
            "The fit is degenerate: more than half of the rows lie exactly on one plane, so the "
            "residual scale is zero. The estimates are that plane, and have no errors.",
            DegenerateFitWarning,
        )


def _residuals(predictor: Predictor, theta: Array, block: Block) -> Array:
    return block.y - predictor(block, theta)[0]
