"""Quantile regression, at one level or several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from mmstats._estimators import pipeline
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.quantile import JointFit, Quantile, read_levels
from mmstats._inference import statsmodels_quantile as replica
from mmstats._inference.covariance import CovarianceOptions
from mmstats._linalg.rows import needs_memory
from mmstats._losses.check import Check
from mmstats._messages import choose, spelled_out
from mmstats._models import least_squares  # noqa: F401  (A first stage is a result of that model.)
from mmstats._models.base import Model, formula_function
from mmstats._models.keywords import ShapedKeywords
from mmstats._record.schema import Record
from mmstats._results.base import Results
from mmstats._results.quantile import MultiQuantileResults, QuantileResults
from mmstats._typing import Array
from mmstats.errors import FormulaError


class QuantReg(Model):
    """Linear quantile regression."""

    _name, _title = "QuantReg", "QuantReg Regression Results"
    _loss_type = Check
    _takes_instruments = True

    @spelled_out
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
        **options: Unpack[ShapedKeywords],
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

        Notes
        -----
        "auto" solves the linear program itself up to 1,200 terms, and beyond begins with a smoothed
        fit. "ip" is Frisch–Newton, "mm" shrinks a bandwidth, "cd" is coordinate descent. Each is
        followed by an exact finish on the rows nearest the plane (Portnoy and Koenker), so all
        reach the same loss, and ``maxiter`` limits only the first stage. A smoothed fit takes "mm",
        "irls" or "newton".

        "nid", "iid" and "kernel" are R's "nid", "iid" and "ker", with Hall and Sheather's h. Under
        clusters and HAC, the distance between the fits at q ± h is held above min(√(2p/(hn)), ½)
        times its mean. The kernel stands in where those fits cross on over a quarter of the rows,
        or have under 1.5p√(p − 6) rows between them; the result's ``cov_type`` says so. In the
        second case, or when clusters have their own dummies, rows on the plane are scored by the
        program's duals. Where there are many optima, errors come from one that depends on neither
        the columns' coding nor the rows' order.

        An `InferenceWarning` also comes when a "nid" error is under a quarter of the kernel's, when
        the rows beyond the quantile are fewer than the coefficients, and for "iid" beside many
        dummies.

        A cell of m rows is in a mass point when the fit passes through all of them, or through
        max(3√(mq(1 − q)), 3) more than the one that it must; with continuous columns, m is one over
        a row's leverage. Only the coefficients that rest on such cells alone lose their errors, and
        tests of them raise. A smoothed fit is judged by the exact one.

        With instruments and one endogenous regressor d, the estimate is the effect a at which the
        instrument has no coefficient in the quantile regression of y − a·d on it and the controls
        (Chernozhukov and Hansen, 2006), found exactly. Surplus instruments are combined as the
        first-order condition of their least Wald statistic combines them. With ``smooth``, or with
        several endogenous regressors (then "gaussian" by default), the estimates solve Kaplan and
        Sun's (2017) smoothed equations. ``cov_type`` is "kernel" (the default), "cluster", "HAC" or
        one of neighbours; `anderson_rubin` and the tests of validity use rank scores.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.quantreg("foodexp ~ income", engel).fit(q=[0.1, 0.5, 0.9]).params
        """
        return self._fit(locals())

    def _check(self) -> None:
        if self.data.instruments and self.data.absorbed:
            raise FormulaError(
                "An instrumented quantile absorbs no effects. Write each factor as a control, "
                "C(name); with few rows a level, use ols() or l2e(), which absorb them."
            )

    def _fit(self, arguments: Mapping[str, Any], constraints: Any = None) -> Any:
        limit = {**arguments, **arguments["options"]}.get("max_iter")
        return super()._fit({"maxiter": limit, **arguments}, constraints)

    def _estimator(self, given: Mapping[str, Any]) -> Quantile:
        smoothing: dict[str, Any] = {
            name: given.get(name) for name in ("smooth", "smooth_bandwidth")
        }
        kind, instruments = Quantile, self.data.instruments
        if instruments:
            from mmstats._estimators.instruments.quantile import InstrumentedQuantile

            kind = InstrumentedQuantile
            if len(instruments.endogenous) > 1 and smoothing["smooth"] is None:
                smoothing["smooth"] = "gaussian"
        return kind(q=read_levels(given.get("q", 0.5)).tolist(), **smoothing)

    def _errors(self, estimator: Estimator, given: Mapping[str, Any]) -> CovarianceOptions:
        vcov, kernel, bandwidth = (given.get(name) for name in ("vcov", "kernel", "bandwidth"))
        if self.data.shapes or (vcov, kernel, bandwidth) == (None, None, None):
            return super()._errors(estimator, given)
        if np.ndim(given.get("q", 0.5)):
            raise ValueError("statsmodels' errors are for one quantile: fit each on its own.")
        if self.data.absorbed or self.data.instruments:
            others = "absorbed effects" if self.data.absorbed else "instruments"
            raise ValueError(f"statsmodels' errors do not hold with {others}: leave them out.")
        if given.get("cov_type") or given.get("cluster") is not None or self.data.rows:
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
        use_t = given.get("use_t", True)
        return CovarianceOptions(f"statsmodels {own['vcov']}", bool(use_t), own=own)

    def _estimate(self, estimator: Any, constraints: Any, folds: Folds | None) -> ModelFit:
        sample = self._sample
        if self.data.instruments:
            from mmstats._estimators.instruments.stages import Stages

            notes = Stages.of(sample).notes() + sample.notes()
            each = replace(estimator, q=np.atleast_1d(estimator.q).tolist()).fit_levels(sample)
            fits = [replace(fit, notes=notes + fit.notes) for fit in each]
            return self._joined(fits) if np.ndim(estimator.q) else fits[0]
        if constraints is not None or not np.ndim(estimator.q):
            return pipeline.estimate(estimator, sample, constraints, folds)
        if self.data.shapes or self.data.absorbed:
            each = (replace(estimator, q=q) for q in estimator.q)
            return JointFit.of([pipeline.estimate(one, sample, None, folds) for one in each])
        notes = sample.notes()
        return JointFit.of(
            [replace(f, notes=notes + f.notes) for f in estimator.fit_levels(sample)]
        )

    def _result_type(self, record: Record) -> type[Results]:
        return MultiQuantileResults if record.levels else QuantileResults

    def _restored(self, record: Record) -> ModelFit:
        if record.levels:
            return self._joined([self._restored(level) for level in record.levels])
        return super()._restored(record)

    def _joined(self, fits: list[Any]) -> ModelFit:
        if not self.data.instruments:
            return JointFit.of(fits)
        from mmstats._estimators.instruments.quantile import JointInstrumentedFit

        return JointInstrumentedFit.of(fits)


quantreg = formula_function(
    "quantreg",
    QuantReg.from_formula,
    """Quantile regression; see `QuantReg.fit`.

    Examples
    --------
    >>> engel = mmstats.datasets.load("engel")
    >>> mmstats.quantreg("foodexp ~ income", engel).fit(q=0.9).summary()
    """,
)
