"""The result of two-stage least squares and its kin."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

from mmstats._estimators.instruments.linear import LinearIVFit
from mmstats._inference.wald import wald_statistic
from mmstats._messages import Unavailable
from mmstats._results.estimates import unless
from mmstats._results.least_squares import LeastSquaresResults

_NAMES = {"2sls": "2SLS", "liml": "LIML", "fuller": "Fuller", "gmm": "GMM"}
_without_likelihood = unless(
    lambda _: "An instrumented fit has no likelihood. Compare fits by wald_test() or f_test()."
)


class LinearIVResults(LeastSquaresResults):
    """An instrumented linear fit. Residuals use the regressors, so R-squared may be negative."""

    _saved = (*LeastSquaresResults._saved, "kappa")

    llf: Any = _without_likelihood(LeastSquaresResults.llf)
    aic: Any = _without_likelihood(LeastSquaresResults.aic)
    bic: Any = _without_likelihood(LeastSquaresResults.bic)

    @cached_property
    def kappa(self) -> float:
        """The estimator's κ in the k-class: 1 for two-stage least squares."""
        if self._name == "GMM":
            raise Unavailable("GMM is not of the k-class, so it has no kappa.")
        return 1 + cast(LinearIVFit, self._fit).excess

    def _overall_test(self) -> tuple[float, int]:
        record, slopes = self._record, self._slopes
        if record.has_constant and record.data.intercept is None and not record.data.absorbed:
            raise Unavailable("The F test needs an explicit intercept; use f_test().")
        return wald_statistic(slopes @ record.estimates, self._covariance_of(slopes), len(slopes))

    @property
    def _name(self) -> str:
        return _NAMES[self._record.settings["estimator"]]

    @property
    def _title(self) -> str:
        return f"Instrumental Variables ({self._name}) Results"

    @property
    def _has_overall_test(self) -> bool:
        data = self._record.data
        return bool(data.intercept is not None or data.absorbed or not self._record.has_constant)

    def _likelihood_statistics(self) -> list[tuple[str, object]]:
        return [("Kappa", f"{self.kappa:.6f}")] if self._name in ("LIML", "Fuller") else []
