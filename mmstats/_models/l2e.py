"""L2E regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Unpack

from mmstats._estimators.l2e import MinimumDistance
from mmstats._losses.l2e import L2ELoss
from mmstats._messages import choose, spelled_out
from mmstats._models.base import formula_function
from mmstats._models.control import ControlModel
from mmstats._models.keywords import FitKeywords
from mmstats._results.l2e import L2EResults


class _Keywords(FitKeywords, total=False):
    folds: Any


class L2E(ControlModel):
    """Robust regression by the integrated squared error of a normal density."""

    _name, _title = "L2E", "L2E Regression Results"
    _loss_type, _results_type = L2ELoss, L2EResults
    _takes_instruments = True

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

        Notes
        -----
        The loss is the integrated squared distance between the residuals' density and a normal one,
        less a constant. Each step majorizes it by least squares, with the weights exp(−τ²r²/2)
        bounded by one, so that one factorization serves; ``method="irls"`` refactorizes instead.
        The search for the start ignores the order of the rows, up to 200,000 of them; a level that
        a subset lacks is taken from the median regression.

        The covariance is the sandwich on the coefficients and log τ together. HC3 divides each
        row's score by 1 − h, for h its weight times its pull on its own fitted value.

        With under 150 rows, or 40 a coefficient, bootstrap replicates hold τ, which would else
        close on repeated rows; the wild method then flips the signs of residuals inflated as for
        HC3. Shaped and penalized replicates estimate their own τ. On about 100 rows the wild errors
        of a shaped fit's linear terms are too small; use "pairs".

        A `DegenerateFitWarning` says that τ ran away (the result is then the plane that it closes
        on, with no errors); that the scale is under 0.75·exp(−3.6/√n) of the MM-estimate's, or a
        share over 0.15 + 0.9/√n of the rows that MM keeps is rejected; that a ``seed`` other than 0
        ends over a fifth of a least-squares error from where 0 does; or that the fit follows one
        row of a level and rejects the others. The last two are checked up to 10,000 rows. A shaped
        fit is judged by the quantiles of its own residuals instead of by MM.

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
