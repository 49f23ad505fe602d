"""Robust regression by M-estimators."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.huber import HUBER_COVARIANCES, m_covariance
from mmstats._linalg.order import NORMAL_MAD
from mmstats._linalg.rows import Block
from mmstats._linalg.selection import median_over
from mmstats._losses.norms import NORMS, Bisquare, Foreign, Huber, Norm
from mmstats._losses.robust import MLoss
from mmstats._messages import choose, strict_keywords, warn
from mmstats._models.base import Model
from mmstats._models.options import FitOptions, read_options
from mmstats._results.rlm import RLMResults
from mmstats._solvers.high_breakdown import exact_plane, s_estimate
from mmstats._solvers.m_estimator import minimize_at_scale, minimize_with_scale
from mmstats._solvers.objective import Objective, Predictor
from mmstats._solvers.rivals import rival_minima
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning

_ALIASES = {"tukey": "bisquare", "biweight": "bisquare", "logcosh": "log_cosh"}
_NORM_METHODS = ("rho", "psi", "weights", "psi_deriv")


def read_norm(given: Any, tuning: float | None) -> Norm:
    """The norm that a name, with its tuning constant, or a statsmodels object stands for."""
    if isinstance(given, str):
        name = given.lower().replace("-", "_").replace(" ", "_")
        name = choose("M", _ALIASES.get(name, name), NORMS)
        if tuning is None:
            return NORMS[name]()
        if name == "lq" and not (isinstance(tuning, Real) and 1 < tuning <= 2):
            raise ValueError(
                f"For M='lq', tuning is q in (1, 2], not {tuning!r}; q = 1 is quantreg()."
            )
        return NORMS[name](_positive("tuning", tuning))
    if tuning is not None:
        raise ValueError('tuning goes with a norm given by name, as in M="huber", tuning=1.5.')
    if isinstance(given, type) or not all(hasattr(given, name) for name in _NORM_METHODS):
        raise TypeError(f"M must be a name or a norm object such as norms.HuberT(), not {given!r}.")
    if type(given).__module__ == "statsmodels.robust.norms":
        # The same functions as statsmodels' own, in fewer passes over the residuals.
        if type(given).__name__ == "HuberT":
            return Huber(_positive("t", given.t))
        if type(given).__name__ == "TukeyBiweight":
            return Bisquare(_positive("c", given.c))
    return Foreign(given)


def _positive(name: str, value: Any) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


class RLM(Model):
    """Robust regression that minimizes the mean of ρ(r/s).

    Parameters
    ----------
    M : str or statsmodels norm, optional
        "huber", "bisquare", "cauchy", "geman_mcclure", "log_cosh" or "lq". By default Huber's
        norm, and the bisquare for ``fit(start="robust")``.
    tuning : float, optional
        The constant of a norm given by name; for "lq" the power q, by default 1.5. The others'
        defaults give 95% efficiency on normal errors.
    """

    _name, _title = "RLM", "Robust Linear Model Regression Results"
    _results_type = RLMResults
    _own_arguments = ("M", "tuning")
    _location = True
    _cov_types = ("nonrobust", *HUBER_COVARIANCES, *SANDWICHES)

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        M: Any = None,
        missing: str = "drop",
        *,
        tuning: float | None = None,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        rows = {"weights": weights, "freq_weights": freq_weights}
        self._from_arrays(endog, exog, missing, M=M, tuning=tuning, **rows)

    def _configure(self, M: Any = None, tuning: float | None = None, **_: Any) -> None:
        defaults = {"ols": "huber", "robust": "bisquare"}
        self._norms = {
            start: read_norm(name if M is None else M, tuning) for start, name in defaults.items()
        }

    def fit(
        self,
        maxiter: int | None = None,
        tol: float | None = None,
        scale_est: Any = "mad",
        cov: str | None = None,
        update_scale: bool = True,
        conv: str = "dev",
        start_params: Any = None,
        start_scale: float | None = None,
        *,
        start: str = "ols",
        seed: int | None = 0,
        **options: Any,
    ) -> RLMResults:
        """Minimize the mean of ρ(r/s), at a scale s that is estimated with it or held.

        ``cov_type`` is "H1" (the default), "H2", "H3", "HC0" to "HC3", "cluster" or "HAC". With
        ``weights`` or a robust start the default is "HC3".

        Parameters
        ----------
        scale_est : "mad", statsmodels' HuberScale, or a function of the residuals
        cov : {"H1", "H2", "H3"}, optional
            statsmodels' name for those choices of ``cov_type``.
        update_scale : bool
            False holds the scale at that of the start.
        conv : str
            Accepted for statsmodels' sake: every fit stops on its optimality certificate.
        start_scale : float, optional
        start : {"ols", "robust"}
            Least squares; or an S-estimate with a 50% breakdown point, whose scale is then held.
            With the bisquare norm the latter is Yohai's MM-estimator.
        seed : int
            Seeds the subsets from which the S-estimate is searched.
        """
        choose("conv", conv, ("dev", "coefs", "weights", "sresid"))
        if cov is not None:
            if options.get("cov_type") is not None:
                raise ValueError("cov= and cov_type= both choose the covariance: pass one of them.")
            options["cov_type"] = choose("cov", cov, HUBER_COVARIANCES)
        own: dict[str, Any] = {"start": choose("start", start, ("ols", "robust")), "seed": seed}
        own["scale_est"] = (
            scale_est if callable(scale_est) else choose("scale_est", scale_est, ["mad"])
        )
        own["start_scale"] = None if start_scale is None else _positive("start_scale", start_scale)
        own["update_scale"] = bool(update_scale) and own["start"] == "ols"
        if own["start"] == "robust" and not {"cov_type", "cluster"} & {
            k for k, v in options.items() if v is not None
        }:
            # Huber's formulas count leverage points in full, though the fit has rejected them.
            options["cov_type"] = "HC3"
        return self._fit(
            own, {"maxiter": maxiter, "tol": tol, "start_params": start_params} | options
        )

    def _fit(self, own: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
        if self.data.shapes:
            return super()._fit(own, given)
        options = read_options(self, given)
        notes = self._design_notes()
        loss, solution = self._estimate(own, options)
        if own["start"] == "robust" and loss.convex:
            notes += (
                "This norm is convex, so the robust start gives only the scale, and leverage "
                'points still pull the fit. M="bisquare" resists them.',
            )
        fit = self._as_fit(Objective(self._conditioned[0], loss), solution, own)

        def refit() -> Array:
            return self._estimate({**own, "seed": 0}, options)[1].theta

        seed = own["seed"] if own["start"] == "robust" else 0
        if solution.convergence.converged and (
            found := rival_minima(fit.objective, fit.theta, loss.scale, seed, refit)
        ):
            notes += (warn(found, DegenerateFitWarning),)
        return self._result(fit, options, own, notes)

    def _estimate(self, own: Mapping[str, Any], options: FitOptions) -> tuple[MLoss, Solution]:
        """The loss at the final scale, which is zero for a degenerate fit, and its minimum."""
        design, norm = self._conditioned[0], self._norm(own)
        objective, scale = Objective(design, MLoss(norm, 1.0)), own.get("start_scale")
        if own.get("start") == "robust":
            found = s_estimate(design, own.get("seed", 0), design.total_weight)
            theta, scale = found.coefs, found.scale if scale is None else scale
        if own.get("start") != "robust" or options.start_params is not None:
            theta = self._first_theta(objective, options, {})
        scale_of = partial(self._scale_of, objective, own.get("scale_est", "mad"))
        scale = scale_of(theta) if scale is None else scale
        floor = 1e-11 * float(np.abs(design.rows.sample(100_000).y).mean())
        floor = min(floor, 1e-7 * scale) if scale > 10 * floor else floor
        if scale > floor:
            objective = objective.with_loss(MLoss(norm, scale))
            if not own.get("update_scale", True):
                return MLoss(norm, scale), self._solve(objective, theta, options.controls)
            solution, scale = minimize_with_scale(
                objective, theta, scale_of, options.controls, floor
            )
            if scale > floor:
                return MLoss(norm, scale), solution
            theta = solution.theta
        record = Convergence(options.controls.method, False, 0, np.inf)
        return MLoss(norm, 0.0), Solution(exact_plane(design, theta, 100 * floor), 0.0, record)

    def _scale_of(self, objective: Objective, estimator: Any, theta: Array) -> float:
        design = objective.design
        residuals: Callable[[Block], Array] = partial(_residuals, objective.predictor, theta)
        if not callable(estimator):
            return median_over(design.rows, lambda block: np.abs(residuals(block))) / NORMAL_MAD
        if "weights" in self.data.rows:
            raise ValueError('With weights, the scale must be scale_est="mad".')
        block, nobs = design.rows.whole(), design.total_weight
        resid = residuals(block)
        if block.counts is not None:
            resid = np.repeat(resid, block.counts.astype(np.intp))
        if type(estimator).__name__ == "HuberScale":
            return float(estimator(nobs - objective.size, nobs, resid))
        try:
            return float(estimator(self, resid))
        except TypeError:
            return float(estimator(resid) * np.sqrt(nobs / (nobs - objective.size)))

    def _norm(self, own: Mapping[str, Any]) -> Norm:
        return self._norms[choose("start", own.get("start", "ols"), self._norms)]

    def _loss(self, scale: float | None = None, **own: Any) -> MLoss:
        """At the given scale; else at the plain fit's, or at that of y if there is no such fit."""
        design = self._design
        if scale is None and not self.data.shapes and design.total_weight > 2 * design.n_columns:
            held = {**own, "update_scale": own.get("update_scale", own.get("start") != "robust")}
            scale = self._estimate(held, read_options(self, {}))[0].scale
        if not scale:
            centre = median_over(design.rows, lambda block: block.y)
            scale = median_over(design.rows, lambda block: np.abs(block.y - centre)) / NORMAL_MAD
        return MLoss(self._norm(own), scale or float(design.rows.sample(100_000).y.std()))

    def _start(self, objective: Objective, **own: Any) -> Array:
        if own.get("start") == "robust":
            return s_estimate(objective.design, own.get("seed", 0)).coefs
        return objective.least_squares()

    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return minimize_at_scale(objective, start, controls)

    def _same_loss(self, ours: Any, theirs: Any) -> bool:
        return bool(ours.norm == theirs.norm)

    def _default_cov_type(self) -> str:
        return "HC3" if "weights" in self.data.rows else "H1"

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if _is_degenerate(fit):
            return undefined(fit.objective.size, "the fit is degenerate, with a scale of zero.")
        return m_covariance(
            fit, replace(options, kind="H1") if options.kind == "nonrobust" else options
        )

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        if not _is_degenerate(fit):
            return super()._diagnose(fit)
        message = (
            "The fit is degenerate: more than half of the rows lie exactly on one plane, so the "
            "residual scale is zero. The estimates are that plane, and have no errors."
        )
        return fit, (warn(message, DegenerateFitWarning),)


def _is_degenerate(fit: Fit) -> bool:
    return isinstance(fit.objective.loss, MLoss) and fit.objective.loss.scale == 0


def _residuals(predictor: Predictor, theta: Array, block: Block) -> Array:
    return block.y - predictor(block, theta)[0]
