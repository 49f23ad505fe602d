"""Conditional logit, for choices among alternatives and for panels with fixed effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData
from mmstats._formula.groups import crossed, varies_in_groups
from mmstats._linalg.rows import needs_memory
from mmstats._losses.conditional import ConditionalLogistic
from mmstats._messages import strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.discrete import DiscreteModel
from mmstats._results.conditional_logit import ConditionalLogitResults
from mmstats.errors import DataError, FormulaError


@dataclass(frozen=True, kw_only=True)
class _ByGroup(MaximumLikelihood):
    cov_types = ("nonrobust", "HC0", "HC1", "cluster", "CR3")  # type: ignore[assignment]

    def corrects_clusters(self, sample: Sample) -> bool:
        return True


class ConditionalLogit(DiscreteModel):
    """Logit given each group's number of events, by the exact likelihood, as in R's ``clogit``.

    ``groups`` labels the choice sets, matched sets or units. Each has its own intercept, which is
    never estimated. Weights apply to whole groups, and robust errors, the bootstrap and folds take
    groups as their units. The other arguments are those of `Logit`.
    """

    _name, _title = "ConditionalLogit", "Conditional Logit Regression Results"
    _loss_type, _results_type = ConditionalLogistic, ConditionalLogitResults
    _response = "binary"
    _row_arguments = (*DiscreteModel._row_arguments, "groups", "offset")
    _instead_of_effects = "Pass the units as groups=, and write any other factor as C(name)."
    _own_arguments = ("group_columns",)

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "drop",
        *,
        groups: Any = None,
        offset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(locals() | {"groups": crossed(groups, None), "group_columns": None})

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        groups : column name, list of them, Series or array
            Labels of the choice sets, matched sets or units. Both kinds of weights apply to whole
            groups, so they must be the same on a group's rows.
        offset : column name, Series or array, optional
            Added to the log odds.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> model = mmstats.ConditionalLogit.from_formula("union ~ married", panel, groups="nr")
        >>> model.fit().params
        """
        given, labels = dict(locals()), crossed(groups, data, "groups")
        named = labels is not groups and all(isinstance(each, str) for each in groups)
        columns = tuple(groups) if named else None
        model = cls._from_formula(given | {"groups": labels, "group_columns": columns})
        for name in columns or ():
            model.data.warn_if_in_dot(name, "groups")
        return model

    def _keep_informative(self, data: ModelData, given: Mapping[str, Any]) -> None:
        """Take the data less the groups with one outcome alone."""
        super()._keep_informative(data, given)
        if not isinstance(data.y, np.ndarray):
            raise needs_memory("A conditional logit")
        if "groups" not in data.rows:
            raise ValueError(
                'A conditional logit needs groups="column": the choice sets, or a panel\'s units.'
            )
        if data.shapes:
            raise FormulaError(
                f"ConditionalLogit takes no shape terms, such as {data.shapes[0].label}."
            )
        name, groups = data.response_name, data.rows["groups"]
        if (shares := data.y % 1 != 0).any():
            raise DataError(
                f"The response {name!r} must be 0 or 1, but is a proportion in "
                f"{data.table.rows_named(shares)}. Give each trial a row of its own."
            )
        for kind in data.rows.keys() & {"weights", "freq_weights"}:
            if (uneven := varies_in_groups(groups, data.rows[kind])).any():
                raise DataError(
                    f"{kind} apply to whole groups here, but differ within the groups of "
                    f"{data.table.rows_named(uneven)}. Give all the rows of a group one weight."
                )
        sizes, events = np.bincount(groups), np.bincount(groups, data.y)
        flat = (sizes > 0) & ((events == 0) | (events == sizes))
        if count := np.count_nonzero(flat):
            what = f"{count:,} groups were" if count > 1 else "1 group was"
            note = f"{what} dropped as {name} never varies there (rows: {sizes[flat].sum():,})."
            self.data = data.without_rows(flat[groups], note)

    def _estimator(self, given: Mapping[str, Any]) -> MaximumLikelihood:
        return _ByGroup()


conditional_logit = formula_function(
    "conditional_logit",
    ConditionalLogit.from_formula,
    """Conditional logit, for choice data and panels; see `ConditionalLogit.fit`.

    Groups in which the response never varies say nothing, and are dropped and counted.

    Examples
    --------
    >>> panel = mmstats.datasets.load("wagepan")
    >>> mmstats.conditional_logit("union ~ married + lwage", panel, groups="nr").fit().summary()
    """,
)
