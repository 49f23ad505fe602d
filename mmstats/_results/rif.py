"""Results of regressions of a recentred influence function."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmstats._estimators.distributions.rif import RIFFit
from mmstats._inference.covariance import Covariance
from mmstats._messages import strict_keywords
from mmstats._results.recipes import OneStatistic, RecipeResults, SeveralQuantiles, refused
from mmstats._typing import Array

# From this many rows, the covariance of many quantiles waits until a test or a band needs it.
_MANY_ROWS = 5000


class _OnInfluence(RecipeResults):
    plot_fit = refused(
        "{} fits an influence function, which is not on the scale of the data. Use plot() across "
        "quantiles, or plot_coefs()."
    )

    @property
    def _estimand(self) -> str:
        return (
            f"Unconditional effects: how {self._subject} of {self._record.data.response_name} over "
            "all the rows moves as a predictor rises in every row."
        )

    @property
    def _fits(self) -> list[RIFFit]:
        return cast(list[RIFFit], getattr(self._fit, "levels", [self._fit]))

    def _by_row(self, values: list[Array]) -> Any:
        return self._labelled(
            np.array(values) if self._outputs else values[0], self._outputs or None
        )

    @property
    def rif(self) -> Any:
        """Each row's recentred influence function, whose mean is `value`."""
        return self._by_row([fit.rif for fit in self._fits])

    @property
    def resid(self) -> Any:
        """The recentred influence function less its fit."""
        return self._by_row([fit.resid for fit in self._fits])

    @property
    def _skips_covariance(self) -> bool:
        record = self._record
        plain = record.errors.kind in ("HC0", "HC1") and not (record.draws or record.covariance)
        return (
            plain and self.statistic == "quantile" and min(self.nobs, self.df_resid) >= _MANY_ROWS
        )

    @property
    def _errors(self) -> Array:
        if not self._skips_covariance:
            return super()._errors
        corrected = self._record.errors.kind == "HC1"
        return np.concatenate([fit.independent_errors(corrected) for fit in self._fits])

    def _notes(self) -> list[str]:
        if not self._skips_covariance:
            return super()._notes()
        # Such a covariance has no notes to give.
        return self._replace(replace(self._record, covariance=Covariance(np.eye(0))))._notes()


class RIFResults(_OnInfluence, OneStatistic):
    """Effects on one statistic of the distribution of y."""

    _saved = (*OneStatistic._saved, "value", "bandwidth", "density", "rsquared")

    @cached_property
    def value(self) -> float:
        """The statistic itself."""
        return self._first.statistics[""].value

    @cached_property
    def bandwidth(self) -> float | None:
        """That of the density at the quantile, in the units of y; None for another statistic."""
        return None if self.q is None else self._first.statistics[""].quantiles[0].bandwidth

    @cached_property
    def density(self) -> float | None:
        """The density of y at the quantile, which divides the slopes."""
        return None if self.q is None else self._first.statistics[""].quantiles[0].density

    @cached_property
    def rsquared(self) -> float:
        """The share of the influence function's variance that the fit explains."""
        statistic = self._first.statistics[""]
        total = float(statistic.law.shares @ statistic.influence() ** 2)
        return 1 - 2 * self.objective / total if total > 0 else np.nan

    def _statistics(self) -> list[tuple[str, object]]:
        rows = [*super()._statistics(), ("Value", f"{self.value:.6g}")]
        if self.q is not None:
            rows += [("Density", f"{self.density:.4g}"), ("Bandwidth", f"{self.bandwidth:.4g}")]
        return [*rows, ("R-squared", f"{self.rsquared:.4f}")]

    def _table_statistics(self) -> dict[str, object]:
        own = {"Unconditional value": self.value, "R-squared": self.rsquared}
        return super()._table_statistics() | own


class MultiRIFResults(_OnInfluence, SeveralQuantiles):
    """Effects on several unconditional quantiles, with their joint covariance."""

    _level_type = RIFResults

    @property
    def value(self) -> Any:
        """The quantiles of y."""
        return self._by_level(lambda level: level.value)

    @property
    def bandwidth(self) -> Any:
        """That of the density at each quantile."""
        return self._by_level(lambda level: level.bandwidth)

    @property
    def density(self) -> Any:
        """The density of y at each quantile."""
        return self._by_level(lambda level: level.density)

    @property
    def rsquared(self) -> Any:
        """The share of each influence function's variance that the fit explains."""
        return self._by_level(lambda level: level.rsquared)

    @strict_keywords
    def predict(self, exog: Any = None) -> Any:  # type: ignore[override]
        """A column of fitted influence functions for each quantile.

        Their mean over some rows approximates the quantile in a population like them. One row's
        value is not its conditional quantile, so the columns are not rearranged.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.rifreg("log(wage) ~ education + union", wages).fit(q=[0.25, 0.75])
        >>> res.predict(wages.assign(education=wages["education"] + 1)).mean()
        """
        return super().predict(exog, rearrange=False)
