"""Results of quantile treatment effects."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from mmstats._messages import strict_keywords
from mmstats._report import plots
from mmstats._results.comparisons import ComparisonResults, OneComparison, SeveralComparisons

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Treatment(ComparisonResults):
    _by = "treatment"

    @property
    def target(self) -> str:
        """The rows whose distribution is meant: "all" or "treated"."""
        return self._record.settings["target"]

    @property
    def _estimand(self) -> str:
        (without, under), name = self._group_levels, self._group_name
        rows = "all the rows" if self.target == "all" else "the treated rows"
        return (
            f"Unconditional treatment effect: {self._subject} of {self._record.data.response_name} "
            f"if {rows} had {name} = {under!r}, less that if they had {without!r}."
        )

    def _statistics(self) -> list[tuple[str, object]]:
        return [*super()._statistics(), ("Target", self.target)]

    def _table_statistics(self) -> dict[str, object]:
        return super()._table_statistics() | {"Target": self.target}

    def _diagnostic_tables(self) -> list[tuple[str, pd.DataFrame]]:
        balance = [("Balance (std. differences)", self.balance.round(3) + 0.0)]
        return self._overlap_tables() + balance if len(self.balance) else []


class TreatmentResults(_Treatment, OneComparison):
    """The effect of a treatment on one statistic of the distribution of y."""

    _saved = OneComparison._saved
    _population_names = "untreated", "treated"

    def _statistics(self) -> list[tuple[str, object]]:
        values = [(f"If {name}", f"{value:.6g}") for name, value in self.value.items()]
        return super()._statistics() + values


class MultiTreatmentResults(_Treatment, SeveralComparisons):
    """The effects of a treatment on several quantiles, with their joint covariance."""

    _level_type, _tested = TreatmentResults, slice(None)

    @strict_keywords
    def plot(  # type: ignore[override]
        self, *, alpha: float = 0.05, uniform: bool = True, ax: Axes | None = None
    ) -> Axes:
        """The effect across the quantiles. The lighter, ``uniform`` band holds at all at once.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.qte("log(wage) ~ education + gender", wages, treatment="union")
        >>> ax = model.fit(q=[0.25, 0.5, 0.75]).plot()
        """
        label = f"Effect on {self._record.data.response_name}"
        return plots().differences(self, None, None, label, alpha, uniform, ax)[0]
