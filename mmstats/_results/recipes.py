"""What the results on a whole distribution share, for one statistic and for several quantiles."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, cast

import pandas as pd

from mmstats._estimators.distributions.fit import RecipeFit
from mmstats._estimators.distributions.statistics import STATISTICS
from mmstats._messages import Unavailable, strict_keywords
from mmstats._results.base import Results
from mmstats._results.quantile import MultiQuantileResults


def refused(reason: str) -> Any:
    """In place of an inherited member that would be wrong here. ``{}`` stands for the model."""

    def refuse(result: Results) -> None:
        raise Unavailable(reason.format(result._name))

    return property(refuse)


class RecipeResults(Results):
    wild_cluster_test = refused(
        "{} has no wild cluster test, as a null cannot be imposed on its several steps. Use "
        "bootstrap(), which resamples the clusters and repeats them all."
    )
    split_panel_jackknife = refused(
        "{} has no split-panel jackknife, which corrects non-linear fits of absorbed effects."
    )
    plot_convergence = refused("{} minimizes no single loss, so it has no descent to draw.")

    @property
    def _lr_refusal(self) -> str:
        return f"the estimates of {self._name} minimize no single loss. Use wald_test()."

    @property
    def _first(self) -> RecipeFit:
        """The fit at any one level, for what all share."""
        return cast(RecipeFit, getattr(self._fit, "levels", [self._fit])[0])

    @property
    def statistic(self) -> str:
        """The kind of statistic, as ``fit`` names it."""
        return self._record.settings["statistic"]

    @property
    def _errors_label(self) -> str:
        return super()._errors_label if self._record.draws else self._record.errors.label

    @property
    def _subject(self) -> str:
        """The statistic in words."""
        q = self._record.settings["q"]
        if self._record.levels:
            return "each quantile"
        return f"the {STATISTICS[self.statistic]}" if q is None else f"the {q:g} quantile"

    @property
    def _estimand(self) -> str:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return [self._estimand, *super()._notes()]


class OneStatistic(RecipeResults):
    @property
    def q(self) -> float | None:
        """The quantile; None for another statistic."""
        return self._record.settings["q"]

    @property
    def _informative_share(self) -> float:
        # Far from the median, only the clusters that have rows in the tail have large scores.
        return 1.0 if self.q is None else 4 * self.q * (1 - self.q)

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate, with its error, test, interval and any quantile.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.rifreg("log(wage) ~ education + union", wages).fit().tidy()
        """
        found = super().tidy(alpha)
        return found if self.q is None else found.assign(q=self.q)

    def _statistics(self) -> list[tuple[str, object]]:
        if self.q is None:
            return [("Statistic", self.statistic)]
        return [("Quantile", f"{self.q:g}")]

    def _table_statistics(self) -> dict[str, object]:
        return {"Statistic": self.statistic} if self.q is None else {}


class SeveralQuantiles(RecipeResults, MultiQuantileResults):
    _level_type: ClassVar[type[OneStatistic]]

    prsquared = refused("{} minimizes no check loss, so it has no pseudo R-squared.")

    @cached_property
    def _plain(self) -> tuple[Any, ...]:
        records, fit = self._record.levels, vars(self).get("_fit")
        pairs = zip(records, [None] * len(records) if fit is None else fit.levels, strict=True)
        return tuple(self._level_type(self.model, *pair, self._link) for pair in pairs)

    def _blocks(self) -> list[slice]:
        size = len(self._record.term_names)
        return [slice(at * size, (at + 1) * size) for at in range(len(self))]

    def _by_level(self, read: Callable[[Any], Any]) -> Any:
        """A value for each quantile, or a column if the values are Series."""
        values = {level.q: read(level) for level in self._plain}
        series = isinstance(values[self.q[0]], pd.Series)
        return pd.DataFrame(values) if series else pd.Series(values)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Quantiles", len(self))]
