"""Results of decomposing a gap between two groups."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from mmstats._estimators.distributions.decomposition import REMAINDERS, TOTALS, GapSteps
from mmstats._messages import strict_keywords
from mmstats._report import plots
from mmstats._report.terms import Selectors
from mmstats._results.comparisons import ComparisonResults, OneComparison, SeveralComparisons


class _Decomposition(ComparisonResults):
    _by = "by"
    detail: pd.DataFrame

    @property
    def reference(self) -> Any:
        """The level whose coefficients price the predictors, or "pooled"."""
        return self._record.arguments["reference"]

    @property
    def _is_reweighted(self) -> bool:
        return self.statistic != "mean"

    @property
    def _sides(self) -> tuple[Any, ...]:
        """The level that is taken away, and the other."""
        levels = self._group_levels
        return levels[::-1] if self.reference == levels[1] else levels

    @property
    def _estimand(self) -> str:
        (first, other), y = self._sides, self._record.data.response_name
        how = f"what {first!r} would gain with the predictors of {other!r}"
        if self.reference not in self._sides:
            how = "the difference in predictors at pooled coefficients"
        return (
            f"Unconditional gap: {self._subject} of {y} where {self._group_name} = {other!r}, less "
            f"that where it is {first!r}. The explained part is {how}."
        )

    def _statistics(self) -> list[tuple[str, object]]:
        return [*super()._statistics(), ("Reference", str(self.reference))]

    def _table_statistics(self) -> dict[str, object]:
        own = {"Gap": " - ".join(map(str, self._sides[::-1])), "Reference": str(self.reference)}
        return super()._table_statistics() | own

    def _diagnostic_tables(self) -> list[tuple[str, pd.DataFrame]]:
        return self._overlap_tables() if self._is_reweighted else []


class DecompositionResults(_Decomposition, OneComparison):
    """The gap in one statistic, and its explained and unexplained parts."""

    _saved = (*OneComparison._saved, "detail")

    @property
    def _population_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return *map(str, self._sides), "counterfactual"

    @cached_property
    def detail(self) -> pd.DataFrame:  # type: ignore[override]
        """The two parts by term. Each column sums to its part; ``fit(detail=True)`` gives errors.

        No factor's reference level matters: its effects sum to zero, and their mean joins the
        intercept. The unexplained part of a numeric term depends on where its zero lies. Away from
        the mean, two last rows hold what the linear regressions miss.
        """
        steps = cast(GapSteps, self._steps)
        explained, unexplained = (part[0] + 0.0 for part in steps.split(self._first.position))
        names = steps.terms.names
        if self._is_reweighted:
            explained, unexplained = np.append(explained, 0.0), np.insert(unexplained, -1, 0.0)
            names = [*names, *REMAINDERS]
        columns = dict(zip(TOTALS[1:], (explained, unexplained), strict=True))
        return pd.DataFrame(columns, pd.Index(names, name="term"))

    def _statistics(self) -> list[tuple[str, object]]:
        values = [(f"Value, {name}", f"{value:.6g}") for name, value in self.value.items()]
        return super()._statistics() + values

    def _diagnostic_tables(self) -> list[tuple[str, pd.DataFrame]]:
        split = [("By term", self.detail)] * (not self._record.settings["detail"])
        return split + super()._diagnostic_tables()


class MultiDecompositionResults(_Decomposition, SeveralComparisons):
    """The gaps at several quantiles and their parts, with their joint covariance."""

    _level_type, _tested = DecompositionResults, slice(1, 3)

    @property
    def detail(self) -> pd.DataFrame:  # type: ignore[override]
        """The two parts, by quantile and term; see that of one quantile."""
        return pd.concat({level.q: level.detail for level in self._plain}, names=["q"])

    @strict_keywords
    def plot(  # type: ignore[override]
        self,
        terms: Selectors | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        uniform: bool = True,
        ax: Any = None,
    ) -> Any:
        """The gap and its two parts across the quantiles, on one scale, or the params in ``terms``.

        The darker band is pointwise. The lighter, ``uniform`` one holds at all quantiles at once.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.decompose("log(wage) ~ education + age", wages, by="gender")
        >>> axes = model.fit(q=[0.25, 0.5, 0.75]).plot()
        """
        first, other = self._sides
        label = f"{self._record.data.response_name}: {other} − {first}"
        terms = [re.compile(f"^{name}$") for name in TOTALS] if terms is None else terms
        return plots().differences(self, terms, labels, label, alpha, uniform, ax)
