"""Quantile regression by way of a location and a scale model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.moments.diagnosis import diagnosed, shared_notes
from mmstats._estimators.moments.fit import ByMoments, JointMomentFit
from mmstats._estimators.quantile import read_levels
from mmstats._linalg.rows import needs_memory
from mmstats._losses.check import Check
from mmstats._messages import strict_keywords
from mmstats._models.base import Model, formula_function
from mmstats._record.schema import Record
from mmstats._results.base import Results
from mmstats._results.moments import ComponentResults, MomentResults, MultiMomentResults
from mmstats._typing import Array
from mmstats.errors import FormulaError


def _refusal(what: str) -> str:
    return f"mmqreg takes no {what}, as its estimates minimize no loss. Use quantreg()."


class MMQuantReg(Model):
    """Quantile regression by moments (Machado and Santos Silva, 2019)."""

    _name, _title = "MMQuantReg", "Quantile Regression by Moments"
    _loss_type = Check

    @strict_keywords
    def fit(
        self,
        q: float | Sequence[float] | Array = 0.5,
        *,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
        use_t: bool | None = None,
    ) -> Any:
        """Regress y, then the sizes of its residuals, and take a quantile of their ratios.

        Parameters
        ----------
        q : float or list of float
            The quantile. A list gives one result for all, with their joint covariance.
        cov_type : str, optional
            "HC1", "HC0", "cluster", "HAC", "hac-panel", "hac-groupsum" or "conley". The default is
            "HC1", and with absorbed effects clustering by the first factor.
        cov_kwds : dict, optional
            The settings of that covariance, as in `OLS.fit`.
        cluster : str, list of str or array, optional
            One or two columns of cluster labels; short for ``cov_type="cluster"``.
        use_t : bool, default True
            Whether tests and intervals use Student's t rather than the normal.

        Notes
        -----
        Where the ratios' quantile is not unique, it is the middle of its range. Weights apply to
        all three steps. Errors come from each row's influence through all three, with the ratios'
        density at Hall and Sheather's bandwidth. The wild bootstrap flips the signs of those
        influences, and the others repeat every step. ``location`` and ``scale_model`` stay as they
        are after a bootstrap or jackknife; call those on them.

        The coefficients of all quantiles lie on one line, so tests across them use the lowest and
        the highest; give ``wald_test`` at most two of a term. Under skewed errors the median, too,
        is biased in short panels.

        An `InferenceWarning` comes when over k/4 + min(50p²/n, n/10) fitted scales are not
        positive, for p columns and k coefficients with the effects; when under 10 rows lie beyond
        the quantile; and at a mass point, where errors are NaN: one value of y, or of the ratios,
        holds most rows within the bandwidth and at least 3√(nq(1 − q)) in all.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> mmstats.mmqreg("lwage ~ union | nr + year", panel).fit(q=[0.25, 0.75]).params
        """
        return self._fit(locals())

    def _check(self) -> None:
        if hasattr(self.data, "source"):
            raise needs_memory("mmqreg", "Use quantreg(), or pass data.compute().")
        if self.data.shapes:
            raise FormulaError(_refusal(f"shape terms, such as {self.data.shapes[0].label}"))

    def _fit(self, arguments: Mapping[str, Any], constraints: Any = None) -> Any:
        if "options" in arguments:
            raise ValueError(_refusal("constraints"))
        return super()._fit(arguments)

    def _penalized(self, owner: str, penalty: Any, options: Mapping[str, Any]) -> Any:
        raise ValueError(_refusal("penalty"))

    def _estimator(self, given: Mapping[str, Any]) -> ByMoments:
        return ByMoments(q=read_levels(given["q"]).tolist(), component=given.get("component"))

    def _estimate(self, estimator: Any, constraints: Any, folds: Folds | None) -> ModelFit:
        notes, levels = self._sample.notes(), np.atleast_1d(estimator.q).tolist()
        fits = [replace(estimator, q=q).minimize(self._sample) for q in levels]
        notes += shared_notes(fits[0])
        fits = [diagnosed(fit.noting(*notes)) for fit in fits]
        return JointMomentFit.of(fits) if np.ndim(estimator.q) else fits[0]

    def _result_type(self, record: Record) -> type[Results]:
        if record.settings["component"]:
            return ComponentResults
        return MultiMomentResults if record.levels else MomentResults

    def _restored(self, record: Record) -> ModelFit:
        if record.levels:
            return JointMomentFit.of([self._restored(level) for level in record.levels])
        fit = self._estimator(record.settings).minimize(self._sample)
        floor = 1e-9 * np.abs(record.estimates).max()
        if not np.allclose(fit.estimates, record.fitted_estimates, 1e-6, floor):
            raise ValueError("its estimates do not belong to its rows")
        return fit


# It has no solver, and so none of the keywords that every other ``fit`` describes.
MMQuantReg.fit.__doc__ = (MMQuantReg.fit.__doc__ or "").partition("Other Parameters")[0].rstrip()

mmqreg = formula_function(
    "mmqreg",
    MMQuantReg.from_formula,
    """Quantile regression by a location and a scale model; see `MMQuantReg.fit`.

    Examples
    --------
    >>> panel = mmstats.datasets.load("wagepan")
    >>> mmstats.mmqreg("lwage ~ union | nr + year", panel).fit(q=[0.25, 0.75]).params
    """,
)
