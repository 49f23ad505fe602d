"""Regression of a censored normal response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._estimators.tobit import CensoredLikelihood, censored_counts, clipped
from mmstats._losses.tobit import TobitLoss
from mmstats._messages import strict_keywords, warn
from mmstats._models.base import formula_function
from mmstats._models.discrete import DiscreteModel
from mmstats._models.limits import SIDES, is_by_row, read_limit
from mmstats._results.tobit import TobitResults, limits_of
from mmstats.errors import DataError, DataWarning, FormulaError


class Tobit(DiscreteModel):
    """Regression of y = xβ + σe, for a normal e, which is seen only between two limits.

    A response at or below ``left`` is censored there, as is one at or above ``right``; None is no
    limit. ``params`` has β, and the result's ``scale`` is σ.
    """

    _name, _title = "Tobit", "Tobit Regression Results"
    _loss_type, _results_type = TobitLoss, TobitResults
    _takes_instruments = True
    _own_arguments = ("left", "right")
    _instead_of_effects = "Write the factor as C(name); with few rows a level the scale is biased."

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        left: Any = 0,
        right: Any = None,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
        endogenous: Any = None,
        instruments: Any = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        left: Any = 0,
        right: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        left, right : number or None, default 0 and None
            The limits at which the response is censored. If there is only one, it may be a column
            name, Series or array with a limit for every row.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.Tobit.from_formula("hours ~ educ + age", mroz, left=0).fit().scale
        """
        return cls._from_formula(locals())

    @classmethod
    def _per_row(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        by_row = [given[side] for side in SIDES if is_by_row(given[side])]
        if by_row and all(given[side] is not None for side in SIDES):
            raise ValueError(
                "A limit that differs from row to row must be the only one: pass None for the "
                "other side, as in left=None. censored_quantreg() takes two."
            )
        return super()._per_row(given) | {"limit": by_row[0] if by_row else None}

    def _check(self) -> None:
        # The response is measured from a row's own limit, which is then zero.
        given = self._arguments
        self._arguments = {
            side: 0.0 if is_by_row(given[side]) else read_limit(side, given[side]) for side in SIDES
        }
        self._arguments["by_row"] = "limit" in self.data.rows
        if "limit" in self.data.rows and self.data.instruments:
            raise FormulaError(
                "With instruments, Tobit takes limits that are the same in all rows."
            )
        left, right = limits_of(self._arguments)
        if left >= right:
            mend = " For a limit on the right alone, pass left=None." * (left == 0)
            raise ValueError(f"left ({left:g}) must be below right ({right:g}).{mend}")
        if right - left == np.inf and -left == right:
            raise ValueError("With neither limit nothing is censored: use ols().")
        if self.data.shapes:
            raise FormulaError(
                f"Tobit takes no shape terms, such as {self.data.shapes[0].label}. Use a spline, "
                "as in bs(x, df=5)."
            )
        self._check_censoring(left, right)

    def _check_censoring(self, left: float, right: float) -> None:
        data, name = self.data, self.data.response_name
        limits = " and ".join(f"{k}={v:g}" for k in SIDES if (v := self._arguments[k]) is not None)
        limits = "each row's limit" if "limit" in data.rows else limits
        below, between, above = censored_counts(data, left, right)
        if not between:
            raise DataError(
                f"No row is uncensored: with {limits}, every value of {name!r} is at or beyond a "
                "limit, so the scale is not determined. Check the limits; for a response with two "
                "values use probit()."
            )
        beyond = censored_counts(data, np.nextafter(left, -np.inf), np.nextafter(right, np.inf))
        if count := beyond[0] + beyond[2]:
            note = (
                f"{name!r} lies beyond {limits} in {count:,.0f} of the rows, which count as "
                "censored at the limit. If they are not, pass other limits, or None for none."
            )
        elif not below + above:
            note = (
                f"No row is censored: {name!r} never reaches {limits}, so the estimates are those "
                "of ols(). Pass the limits as left= and right=."
            )
        else:
            return
        self.data = replace(self.data, notes=(*self.data.notes, warn(note, DataWarning)))

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self.data, TobitLoss, prepare=partial(clipped, *limits_of(self._arguments)))

    def _estimator(self, given: Mapping[str, Any]) -> CensoredLikelihood:
        left, right = limits_of(self._arguments)
        return CensoredLikelihood(left=left, right=right)


tobit = formula_function(
    "tobit",
    Tobit.from_formula,
    """Regression of a censored normal response; see `Tobit.fit`.

    Examples
    --------
    >>> mroz = mmstats.datasets.load("mroz")
    >>> mmstats.tobit("hours ~ educ + age + kidslt6", mroz).fit().get_margeff().summary()
    """,
)
