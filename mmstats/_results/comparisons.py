"""What the comparisons of two groups share: their statistics, overlap and balance."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd

from mmstats._estimators.distributions.comparison import Compared
from mmstats._estimators.distributions.groups import Propensity
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.wald import HypothesisTest
from mmstats._linalg.matrix import dense
from mmstats._linalg.order import median
from mmstats._losses.logistic import probability
from mmstats._messages import Unavailable, choose, listed, strict_keywords
from mmstats._report import plots
from mmstats._results import wald_tests
from mmstats._results.parts.base import Part
from mmstats._results.recipes import OneStatistic, RecipeResults, SeveralQuantiles, refused

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_ROWS = refused(
    "{} compares the distributions of two groups, so it has no predictions, residuals or effects "
    "for single rows. For those use quantreg() or rifreg()."
)
_NO_TERMS = refused("The params of {} are not those of the formula's terms. Use wald_test().")
# The usual limit on a standardized difference of means.
_UNBALANCED = 0.1


class _Diagnostics(Part):
    def _appendix(self) -> list[tuple[str, pd.DataFrame]]:
        return cast(ComparisonResults, self._result)._diagnostic_tables()


class ComparisonResults(RecipeResults):
    _saved = (*RecipeResults._saved, "overlap", "balance")
    # The argument that tells the groups.
    _by: ClassVar[str]

    predict = get_prediction = fittedvalues = resid = get_margeff = plot_fit = _NO_ROWS
    wald_test_terms = t_test_pairwise = plot_event = _NO_TERMS

    @property
    def _steps(self) -> Compared:
        return cast(Compared, self._first.steps)

    @property
    def _group_name(self) -> str:
        return self._record.arguments["name"]

    @property
    def _group_levels(self) -> tuple[Any, ...]:
        return self._record.data.row_levels[self._by]

    @property
    def _is_reweighted(self) -> bool:
        return True

    @property
    def _propensity(self) -> Propensity:
        if not self._is_reweighted:
            raise Unavailable("The mean is decomposed without a propensity score. Fit a quantile.")
        return cast(Propensity, self._steps.propensity)

    @property
    def propensity(self) -> pd.Series:
        """Each row's fitted chance of being in the second group."""
        return self._labelled(probability(self._propensity.eta), "propensity")

    @property
    def _compared(self) -> list[Any]:
        """The two populations that reweighting should make alike, in the order of the levels."""
        second = self._steps.groups.second
        return sorted(self._steps.populations[-2:], key=lambda each: second[each.rows[0]])

    @cached_property
    def overlap(self) -> pd.DataFrame:
        """For each group: its rows, their number in effect once reweighted, and their scores."""
        scores, rows = probability(self._propensity.eta), []
        for each in self._compared:
            own, outcome = scores[each.rows], each.law.outcome
            middle = median(own, outcome.block.weights)
            rows.append([round(outcome.count), each.law.size, own.min(), middle, own.max()])
        columns = ["rows", "effective_rows", "min_score", "median_score", "max_score"]
        return pd.DataFrame(rows, pd.Index(self._group_levels, name=self._group_name), columns)

    @cached_property
    def balance(self) -> pd.DataFrame:
        """Each column's mean in the second group less the first, before and after reweighting.

        Its unit is the root of the mean of the two groups' variances before reweighting.
        """
        _, record = self._propensity, self._record
        X, moments = dense(record.data.X)[:, record.kept], []
        varies = np.ptp(X, axis=0) > 0
        for each in self._compared:
            own, block = X[each.rows][:, varies].T, each.law.outcome.block
            mean = block.total(own) / block.total_weight()
            variance = block.total((own - mean[:, None]) ** 2) / block.total_weight()
            moments.append([mean, own @ each.law.shares, variance])
        first, second = np.array(moments)
        gaps = (second[:2] - first[:2]) / np.sqrt((first[2] + second[2]) / 2)
        names = [name for name, used in zip(record.kept_columns, varies, strict=True) if used]
        return pd.DataFrame(gaps.T, names, ["before", "after"])

    @strict_keywords
    def plot_overlap(self, *, ax: Axes | None = None) -> Axes:
        """The propensity scores of the second group, above those of the first.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.qte("log(wage) ~ education + gender", wages, treatment="union").fit()
        >>> ax = res.plot_overlap()
        """
        scores, groups = probability(self._propensity.eta), self._steps.groups
        sides = [
            (f"{groups.name} = {level}", scores[rows], outcome.block.weights)
            for level, rows, outcome in zip(
                groups.levels, groups.rows, groups.outcomes, strict=True
            )
        ]
        return plots().overlap(sides, ax)

    def _diagnostic_tables(self) -> list[tuple[str, pd.DataFrame]]:
        raise NotImplementedError

    @property
    def _parts(self) -> list[Part]:
        return [*super()._parts, _Diagnostics(self)]

    def _overlap_tables(self) -> list[tuple[str, pd.DataFrame]]:
        headers = ["rows", "in effect", "least score", "median", "greatest"]
        overlap = self.overlap.set_axis(headers, axis=1).round({"in effect": 0})
        return [(f"Overlap: {self._group_name}", overlap.astype({"in effect": int}))]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if not self._is_reweighted:
            return notes
        if not (left := self.balance.index[self.balance["after"].abs() > _UNBALANCED]).size:
            return notes
        return [
            *notes,
            f"After reweighting, the groups still differ by more than {_UNBALANCED} standard "
            f"deviations in {listed(left)}. Squares or interactions in the formula may mend that.",
        ]


class OneComparison(ComparisonResults, OneStatistic):
    _saved = (*ComparisonResults._saved, "value")
    # What the populations are called.
    _population_names: tuple[str, ...]

    @cached_property
    def value(self) -> pd.Series:
        """The statistic in each of the distributions that are compared."""
        values = [each.value for each in self._first.statistics.values()]
        return pd.Series(values, self._population_names[: len(values)])


class SeveralComparisons(ComparisonResults, SeveralQuantiles):
    # The params that `test_equal_slopes` takes by default.
    _tested: ClassVar[slice]

    @property
    def value(self) -> pd.DataFrame:
        """The quantiles, a column each, of the distributions that are compared."""
        return self._by_level(lambda level: level.value)

    @strict_keywords
    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """The Wald test that some params are the same at every quantile.

        By default they are the treatment effect, or the explained and the unexplained part.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.qte("log(wage) ~ education + gender", wages, treatment="union")
        >>> model.fit(q=[0.25, 0.5, 0.75]).test_equal_slopes()
        """
        names = self._record.term_names
        terms = (
            names[self._tested] if terms is None else [terms] if isinstance(terms, str) else terms
        )
        terms = list(dict.fromkeys(choose("terms", term, names) for term in terms))
        if len(self) < 2 or not terms:
            raise ValueError("Testing equal effects needs at least two quantiles and one effect.")
        chosen = np.eye(len(names))[[names.index(term) for term in terms]]
        chi2, df = wald_tests.joint(self, np.kron(np.diff(np.eye(len(self)), axis=0), chosen))
        null = f"each of {listed(terms)} is the same at q = {', '.join(f'{q:g}' for q in self.q)}"
        if (spare := self._df_inference) is None:
            statistic, law = chi2, f"chi2({df})"
        else:
            statistic, law = chi2 / df, f"F({df}, {spare:.0f})"
        pvalue = chi2_tail(chi2, df, spare)
        return HypothesisTest(statistic, pvalue, df, "Wald test of equal effects", null, law)
