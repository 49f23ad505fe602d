"""Composite quantile regression."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from mmstats._estimators.quantile import Composite, read_levels
from mmstats._losses.check import Check
from mmstats._messages import spelled_out, whole_number
from mmstats._models.base import Model, formula_function
from mmstats._models.keywords import ShapedKeywords
from mmstats._results.quantile import CompositeResults
from mmstats._typing import Array
from mmstats.errors import DataError


class CompositeQuantReg(Model):
    """Several quantiles with their own intercepts and one set of slopes.

    The design must hold a column of ones, which becomes the intercepts.
    """

    _name, _title = "CompositeQuantReg", "Composite Quantile Regression Results"
    _loss_type, _results_type = Check, CompositeResults

    @spelled_out
    def fit(
        self,
        q: Sequence[float] | Array | None = None,
        n_quantiles: int = 9,
        *,
        smooth: str | None = None,
        smooth_bandwidth: float | None = None,
        **options: Unpack[ShapedKeywords],
    ) -> CompositeResults:
        """Minimize the mean over rows and quantiles of ρ_q(r − b_q).

        ``method`` and ``cov_type`` have the choices of `QuantReg.fit`.

        Parameters
        ----------
        q : list of float, optional
            The quantiles. By default k/(K + 1), for K = ``n_quantiles``.
        n_quantiles : int
        smooth, smooth_bandwidth : optional
            As in `QuantReg.fit`.

        Notes
        -----
        "nid" takes each plane's density from the share of the rows between the planes at q ± h, for
        Hall and Sheather's h at nK rows. "iid" is Zou and Yuan's formula. A level inside a mass
        point has no error, nor have the slopes that it holds at zero. No solver builds the stacked
        design. Predictions and residuals have a column for each level, and ``outliers`` measures
        from the mean of the planes.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.composite_quantreg("foodexp ~ income", engel).fit(q=[0.25, 0.75]).params
        """
        return self._fit(locals())

    def _check(self) -> None:
        absorbed = self.data.absorbed
        if not any(t.intercept for t in absorbed) and (absorbed or self.data.intercept is None):
            raise DataError(
                "Composite quantile regression has an intercept for each quantile. Remove the "
                "'- 1' or '0 +' from the formula, or add a column of ones to exog. With absorbed "
                "effects, some factor must have intercepts."
            )

    def _estimator(self, given: Mapping[str, Any]) -> Composite:
        if (q := given.get("q")) is None:
            count = whole_number("n_quantiles", given.get("n_quantiles", 9), 1)
            q = np.arange(1, count + 1) / (count + 1)
        smoothing: dict[str, Any] = {
            name: given.get(name) for name in ("smooth", "smooth_bandwidth")
        }
        return Composite(q=np.sort(np.atleast_1d(read_levels(q))).tolist(), **smoothing)


composite_quantreg = formula_function(
    "composite_quantreg",
    CompositeQuantReg.from_formula,
    """Quantile regression with slopes shared across quantiles; see `CompositeQuantReg.fit`.

    Examples
    --------
    >>> engel = mmstats.datasets.load("engel")
    >>> mmstats.composite_quantreg("foodexp ~ income", engel).fit(n_quantiles=3).params
    """,
)
