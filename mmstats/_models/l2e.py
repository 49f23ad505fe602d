"""L2E regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

from mmstats._estimators.l2e import MinimumDistance
from mmstats._losses.l2e import L2ELoss
from mmstats._messages import choose, spelled_out
from mmstats._models.base import Model, formula_function
from mmstats._models.keywords import FitKeywords
from mmstats._results.l2e import L2EResults


class _Keywords(FitKeywords, total=False):
    folds: Any


class L2E(Model):
    """Robust regression by the integrated squared error of a normal density."""

    _name, _title = "L2E", "L2E Regression Results"
    _loss_type, _results_type = L2ELoss, L2EResults

    @spelled_out
    def fit(
        self, *, start: str = "robust", seed: int | None = 0, **options: Unpack[_Keywords]
    ) -> L2EResults:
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

        Examples
        --------
        >>> stars = mmstats.datasets.load("stars")
        >>> res = mmstats.l2e("log_light ~ log_te", stars).fit()
        >>> res.outliers()
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> MinimumDistance:
        first = choose("start", given.get("start", "robust"), ("robust", "ols", "best"))
        return MinimumDistance(first=first, seed=given.get("seed", 0))


l2e = formula_function(
    "l2e",
    L2E.from_formula,
    """Robust regression by the L2E criterion; see `L2E.fit`.

    Examples
    --------
    >>> stars = mmstats.datasets.load("stars")
    >>> mmstats.l2e("log_light ~ log_te", stars).fit().summary()
    """,
)
