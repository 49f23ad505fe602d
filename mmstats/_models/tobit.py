"""Regression of a censored normal response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, Self

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._estimators.tobit import CensoredLikelihood, censored_counts, clipped
from mmstats._losses.tobit import TobitLoss
from mmstats._messages import strict_keywords, warn
from mmstats._models.base import formula_function
from mmstats._models.discrete import DiscreteModel
from mmstats._results.tobit import TobitResults, limits_of
from mmstats.errors import DataError, DataWarning, FormulaError


def _read_limit(name: str, value: Any, absent: float) -> float | None:
    if value is None or (isinstance(value, Real) and value == absent):
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        shown = repr(value) if np.ndim(value) == 0 else "an array"
        raise ValueError(
            f"{name} must be a number, or None for no limit, not {shown}. For a limit that differs "
            "from row to row, use censored_quantreg()."
        )
    return float(value)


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
        left: float | None = 0,
        right: float | None = None,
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
        left: float | None = 0,
        right: float | None = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        left, right : float or None, default 0 and None
            The limits at which the response is censored.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> mmstats.Tobit.from_formula("hours ~ educ + age", mroz, left=0).fit().scale
        """
        return cls._from_formula(locals())

    def _check(self) -> None:
        given = zip(self._arguments.items(), (-np.inf, np.inf), strict=True)
        self._arguments = {name: _read_limit(name, value, far) for (name, value), far in given}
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
        limits = " and ".join(f"{k}={v:g}" for k, v in self._arguments.items() if v is not None)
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
