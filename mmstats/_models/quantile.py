"""Quantile regression, at one level or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._inference import statsmodels_quantile as replica
from mmstats._inference.covariance import Covariance, CovarianceOptions, few_clusters_note
from mmstats._inference.fit import Fit
from mmstats._linalg.rows import needs_memory
from mmstats._losses.check import Check
from mmstats._messages import choose
from mmstats._models.check import CheckModel, read_levels
from mmstats._models.least_squares import OLS
from mmstats._models.options import FitOptions, read_options
from mmstats._progress import progress_bar
from mmstats._results.base import Results
from mmstats._results.quantile import MultiQuantileResults, QuantileResults
from mmstats._solvers.objective import Objective
from mmstats._solvers.quantile import minimize_checks, shift_to_levels
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


class QuantReg(CheckModel):
    """Linear quantile regression."""

    _name, _title = "QuantReg", "QuantReg Regression Results"
    _results_type = QuantileResults

    def fit(
        self,
        q: float | Sequence[float] | Array = 0.5,
        vcov: str | None = None,
        kernel: str | None = None,
        bandwidth: str | None = None,
        max_iter: int | None = None,
        p_tol: float | None = None,
        *,
        smooth: str | None = None,
        smooth_bandwidth: float | None = None,
        **options: Any,
    ) -> Any:
        """Minimize the mean check loss, exactly unless ``smooth`` is given.

        ``method`` is "auto", "ip", "mm", "cd" or "admm". ``cov_type`` is "nid" (the default),
        "iid", "kernel", "cluster" or "HAC".

        Parameters
        ----------
        q : float or list of float
            The quantile. A list gives one result for all, with their joint covariance.
        vcov, kernel, bandwidth : str, optional
            statsmodels' arguments. Giving any of them reproduces its standard errors.
        max_iter, p_tol : optional
            statsmodels' arguments. The first is ``maxiter``; an exact fit needs no second.
        smooth : {"uniform", "gaussian", "logistic", "moreau"}, optional
            How to round the corner of the loss.
        smooth_bandwidth : float, optional
            In the units of y. By default max(((log n + p)/n)^0.4, 0.05) robust residual scales.
        """
        levels = read_levels(q)
        own = {"q": levels.tolist(), "smooth": smooth, "smooth_bandwidth": smooth_bandwidth}
        if max_iter is not None:
            options.setdefault("maxiter", max_iter)
        replicating = (vcov, kernel, bandwidth) != (None, None, None)
        if self.data.shapes or not (replicating or levels.ndim):
            return self._fit(own, options)
        read = read_options(self, options)
        if replicating:
            if levels.ndim:
                raise ValueError("statsmodels' errors are for one quantile: fit each on its own.")
            read = replace(read, covariance=self._replica(options, vcov, kernel, bandwidth))
        parts = self._fit_levels(np.atleast_1d(levels), own, read)
        return MultiQuantileResults(parts) if levels.ndim else parts[0]

    def _replica(
        self,
        options: Mapping[str, Any],
        vcov: str | None,
        kernel: str | None,
        bandwidth: str | None,
    ) -> CovarianceOptions:
        if options.get("cov_type") or options.get("cluster") is not None or self.data.rows:
            raise ValueError(
                "vcov, kernel and bandwidth reproduce statsmodels' errors, which have no weights, "
                'clusters or cov_type. Leave them out; for Powell\'s kernel use cov_type="kernel".'
            )
        if hasattr(self.data, "source"):
            raise needs_memory("Reproducing statsmodels' errors", 'Use cov_type="kernel".')
        own = {
            "vcov": choose("vcov", vcov or "robust", ("robust", "iid")),
            "kernel": choose("kernel", kernel or "epa", replica.KERNELS),
            "bandwidth": choose("bandwidth", bandwidth or "hsheather", replica.BANDWIDTHS),
        }
        return CovarianceOptions(f"statsmodels {own['vcov']}", options.get("use_t", True), own=own)

    def _fit_levels(
        self, levels: Array, own: Mapping[str, Any], options: FitOptions
    ) -> list[QuantileResults]:
        design, notes = self._conditioned[0], self._design_notes()
        notes += few_clusters_note(*options.covariance.n_groups)
        owns = [{**own, "q": q} for q in levels.tolist()]
        objectives = [Objective(design, self._loss(**each)) for each in owns]
        order = np.argsort(levels)
        start = self._first_theta(objectives[order[0]], options, owns[order[0]])
        solved = self._solve_in_turn(
            levels[order], [objectives[at] for at in order], start, options
        )
        parts, about = [], self._about()
        for objective, each, rank in zip(objectives, owns, np.argsort(order), strict=True):
            fit, found = self._diagnose(self._as_fit(objective, solved[rank], each))
            parts.append(QuantileResults(self, about, fit, options.covariance, notes + found, each))
        return parts

    def _solve_in_turn(
        self, levels: Array, objectives: list[Objective], start: Array, options: FitOptions
    ) -> list[Solution]:
        first = objectives[0]
        if options.controls.method == "auto" and not first.loss.smooth:
            return minimize_checks(first.with_loss(Check(levels[:, None])), start, options.controls)
        solutions: list[Solution] = []
        with progress_bar("Quantiles", len(objectives), options.progress) as progress:
            for objective in objectives:
                if solutions:
                    start = shift_to_levels(objective, solutions[-1].theta)
                solutions.append(self._solve(objective, start, options.controls))
                progress.advance()
        return solutions

    def _levels(self, **own: Any) -> Array:
        levels = read_levels(own.get("q", 0.5))
        if levels.ndim:
            raise ValueError("This kind of fit takes one quantile at a time, not a list.")
        return levels

    def _joint_covariance(self, fits: Sequence[Fit], options: CovarianceOptions) -> Covariance:
        if not options.own:
            return super()._joint_covariance(fits, options)
        return replica.statsmodels_covariance(fits[0], **options.own)

    def _least_squares(self) -> Results:
        return OLS._on(self.data, {}).fit(cov_type="HC1")
