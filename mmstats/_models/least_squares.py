"""Ordinary and weighted least squares."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

from mmstats._estimators.least_squares import LeastSquares
from mmstats._losses.squared import Squared
from mmstats._messages import spelled_out
from mmstats._models.base import Model, formula_function
from mmstats._models.keywords import Folding, Limits, Running
from mmstats._results.least_squares import LeastSquaresResults


class _Keywords(Running, Limits, Folding, total=False):
    start_params: Any


class OLS(Model):
    """Least squares. ``weights`` are precisions, as in statsmodels' WLS."""

    _name, _title = "OLS", "OLS Regression Results"
    _loss_type, _results_type = Squared, LeastSquaresResults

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

        Examples
        --------
        >>> firms = mmstats.datasets.load("firms")
        >>> mmstats.ols("log(emp) ~ log(wage)", firms).fit(cluster="firm").tidy()
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> LeastSquares:
        return LeastSquares()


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
