"""Results of quantile regression of a censored response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmstats._estimators.censored_quantile import CensoredFit
from mmstats._messages import strict_keywords
from mmstats._report import plots
from mmstats._report.terms import Selectors
from mmstats._results.base import Results
from mmstats._results.estimates import unless
from mmstats._results.quantile import MultiQuantileResults, QuantileResults


def _refused(reason: str) -> Any:
    return unless(lambda result: reason)(None)


_NO_SHARE = "A censored quantile fit has no pseudo R-squared: it predicts what is partly unseen."
_NO_RESIDUALS = "A censored row's distance from the fit is not known, so no row is an outlier."


class _Censored(Results):
    """Predictions and marginal effects are of the quantiles that censoring has not cut off."""

    _saved = (*Results._saved, "_censored")

    prsquared = _refused(_NO_SHARE)

    @cached_property
    def _censored(self) -> tuple[int, int] | tuple[int]:
        """The rows censored on each side; under random censoring, on the right alone."""
        block = self._rows.whole()
        counts = np.ones(len(block)) if block.counts is None else block.counts
        if "status" in block.extra:
            return (round(counts @ (block.extra["status"] == 0)),)
        below, above = (
            round(counts @ (block.y == block.extra[side])) for side in ("left", "right")
        )
        return below, above

    @property
    def _lr_refusal(self) -> str:
        return "a censored quantile fit minimizes no convex loss. Use wald_test()."

    def _censoring(self) -> list[tuple[str, object]]:
        if len(self._censored) == 1:
            return [("Estimator", "Peng-Huang"), ("Censored", self._censored[0])]
        sides = zip(("Left-censored", "Right-censored"), self._censored, strict=True)
        return [("Estimator", "Powell"), *((side, count) for side, count in sides if count)]

    def _table_statistics(self) -> dict[str, object]:
        return {"Censored": sum(self._censored)}

    def _notes(self) -> list[str]:
        what = (
            f"Conditional effects: how a quantile of {self._record.data.response_name}, as it "
            "would be without censoring, differs between rows with different predictors."
        )
        return [what, *super()._notes()]


class CensoredResults(_Censored, QuantileResults):
    """A censored quantile regression at one level."""

    _saved = (*_Censored._saved, "_n_informative")

    weights = outliers = plot_weights = plot_diagnostics = _refused(_NO_RESIDUALS)
    _diagnostics = _n_outliers = weights

    @cached_property
    def _n_informative(self) -> int:
        fit = cast(CensoredFit, self._fit)
        used, counts = fit.among.informative(fit.at_level), self._rows.whole().counts
        return round(float(used.sum() if counts is None else counts @ used))

    def _statistics(self) -> list[tuple[str, object]]:
        rows = [("Quantile", f"{self.q:g}"), *self._censoring()]
        if len(self._censored) == 1:
            return rows
        return [
            *rows,
            ("Fitted inside limits", self._n_informative),
            ("Mean loss", f"{self.objective:.6g}"),
        ]


class MultiCensoredResults(_Censored, MultiQuantileResults):
    """Censored quantile regressions at several levels, with their joint covariance."""

    @cached_property
    def _plain(self) -> tuple[QuantileResults, ...]:
        records, fit = self._record.levels, vars(self).get("_fit")
        pairs = zip(records, [None] * len(records) if fit is None else fit.levels, strict=True)
        return tuple(CensoredResults(self.model, *pair, self._link) for pair in pairs)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Quantiles", len(self)), *self._censoring()]

    @strict_keywords
    def plot(  # type: ignore[override]
        self,
        terms: Selectors | None = None,
        *,
        drop: Selectors | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        uniform: bool = True,
        ax: Any = None,
    ) -> Any:
        """Each coefficient across the quantiles, with its pointwise and its ``uniform`` band.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> model = mmstats.censored_quantreg("hours ~ educ + exper", mroz, left=0)
        >>> axes = model.fit(q=[0.5, 0.7, 0.9]).plot(terms="exper")
        """
        # An estimate that the censoring leaves open would draw a line that means nothing.
        shown = np.where(np.isnan(self._errors), np.nan, self._record.estimates)
        known = self._replace(replace(self._record, estimates=shown))
        return plots().quantiles(known, terms, drop, labels, alpha, None, uniform, ax)
