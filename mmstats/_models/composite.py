"""Composite quantile regression."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mmstats._inference.fit import Coordinates
from mmstats._losses.base import Loss
from mmstats._losses.check import Check
from mmstats._messages import whole_number
from mmstats._models.check import CheckModel, read_levels
from mmstats._results.quantile import CompositeResults
from mmstats._typing import Array
from mmstats.errors import DataError


class CompositeQuantReg(CheckModel):
    """Several quantiles with their own intercepts and one set of slopes.

    The design must hold a column of ones, which becomes the intercepts.
    """

    _name, _title = "CompositeQuantReg", "Composite Quantile Regression Results"
    _results_type = CompositeResults

    def fit(
        self,
        q: Sequence[float] | Array | None = None,
        n_quantiles: int = 9,
        *,
        smooth: str | None = None,
        smooth_bandwidth: float | None = None,
        **options: Any,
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
        """
        levels = self._levels(q=q, n_quantiles=n_quantiles).tolist()
        own = {"q": levels, "smooth": smooth, "smooth_bandwidth": smooth_bandwidth}
        return self._fit(own, options)

    def _configure(self, **arguments: Any) -> None:
        if self.data.intercept is None:
            raise DataError(
                "Composite quantile regression has an intercept for each quantile. Remove the "
                "'- 1' or '0 +' from the formula, or add a column of ones to exog."
            )

    def _levels(self, **own: Any) -> Array:
        q = own.get("q")
        if q is None:
            count = whole_number("n_quantiles", own.get("n_quantiles", 9), 1)
            q = np.arange(1, count + 1) / (count + 1)
        return np.sort(np.atleast_1d(read_levels(q)))

    def _coordinates(
        self, loss: Loss, names: tuple[str, ...], basis: Array, shift: Array
    ) -> Coordinates:
        assert isinstance(loss, Check) and self.data.intercept is not None
        at = names.index(self.data.columns[self.data.intercept])
        slopes = [position for position in range(len(names)) if position != at]
        rows = [at] * loss.n_levels + slopes
        contrasts = np.vstack([loss.contrasts, np.zeros((len(slopes), loss.n_aux))])
        labels = [f"Intercept[{q:g}]" for q in loss.levels] + [names[each] for each in slopes]
        return Coordinates(tuple(labels), np.hstack([basis[rows], contrasts]), shift[rows])
