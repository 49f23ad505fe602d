"""Ordinary and weighted least squares."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.instruments.linear import ESTIMATORS, LinearIV
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.least_squares import LeastSquares
from mmstats._inference.covariance import CovarianceOptions
from mmstats._losses.squared import Squared
from mmstats._messages import choose, spelled_out
from mmstats._models.base import Model, formula_function
from mmstats._models.keywords import Folding, Limits, Running
from mmstats._record.schema import Record
from mmstats._results.base import Results
from mmstats._results.least_squares import LeastSquaresResults
from mmstats._results.linear_iv import LinearIVResults


class _Keywords(Running, Limits, Folding, total=False):
    start_params: Any
    estimator: str | None


class OLS(Model):
    """Least squares. ``weights`` are precisions, as in statsmodels' WLS."""

    _name, _title = "OLS", "OLS Regression Results"
    _loss_type, _results_type = Squared, LeastSquaresResults
    _takes_instruments = True

    @spelled_out
    def fit(
        self,
        method: str = "auto",
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        **options: Unpack[_Keywords],
    ) -> LeastSquaresResults:
        """Minimize the mean of r²/2.

        ``cov_type`` is "nonrobust" (the default), "HC0" to "HC3", "cluster", "CR2", "CR3",
        "HAC", "hac-panel", "hac-groupsum" or "conley".

        With instruments, ``estimator`` is "2sls" (the default), "liml", "fuller" (with a = 1) or
        "gmm". GMM takes two steps, and its weights follow ``cov_type``, by default "HC1".

        Examples
        --------
        >>> firms = mmstats.datasets.load("firms")
        >>> mmstats.ols("log(emp) ~ log(wage)", firms).fit(cluster="firm").tidy()
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> LeastSquares:
        name = given.get("estimator")
        if not self.data.instruments:
            if name is not None:
                raise ValueError(f"estimator={name!r} needs instruments, as in 'y ~ x | d ~ z'.")
            return LeastSquares()
        found = LinearIV(estimator=choose("estimator", name or "2sls", ESTIMATORS))
        if found.estimator == "gmm":
            return replace(found, weighting=self._errors(found, given))
        return found

    def _errors(self, estimator: Estimator, given: Mapping[str, Any]) -> CovarianceOptions:
        return getattr(estimator, "weighting", None) or super()._errors(estimator, given)

    def _estimate(self, estimator: Estimator, constraints: Any, folds: Folds | None) -> ModelFit:
        if not self.data.instruments:
            return super()._estimate(estimator, constraints, folds)
        stages = Stages.of(self._sample)
        notes = self._sample.notes() + stages.notes()
        return estimator.diagnose(estimator.minimize(self._sample).noting(*notes))

    def _result_type(self, record: Record) -> type[Results]:
        return LinearIVResults if self.data.instruments else LeastSquaresResults

    def _restored(self, record: Record) -> ModelFit:
        if record.identified is None:
            return super()._restored(record)
        estimator = LinearIV(**record.settings, weighting=record.identified.weighting)
        fit = estimator.minimize(self._sample)
        floor = 1e-9 * np.abs(record.estimates).max()
        if not np.allclose(fit.estimates, record.estimates, 1e-6, floor):
            raise ValueError("its estimates do not belong to its rows")
        return fit


ols = formula_function(
    "ols",
    OLS.from_formula,
    """Ordinary least squares; see `OLS.fit`.

    Examples
    --------
    >>> panel = mmstats.datasets.load("wagepan")
    >>> mmstats.ols("lwage ~ union | nr + year", panel).fit(cluster="nr").summary()
    """,
)
wls = formula_function(
    "wls",
    OLS.from_formula,
    """Least squares with precision weights; see `OLS.fit`.

    Examples
    --------
    >>> engel = mmstats.datasets.load("engel")
    >>> mmstats.wls("foodexp ~ income", engel, weights=engel["income"] ** -2).fit().params
    """,
)
