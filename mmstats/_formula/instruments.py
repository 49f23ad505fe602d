"""The endogenous columns of a design, and the excluded instruments on the same rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

from mmstats._formula.parse import RESPONSE, Formula, Key
from mmstats._formula.scope import Scope
from mmstats._formula.terms import Term
from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError, FormulaError


@dataclass(frozen=True, eq=False)
class Instruments:
    """``endogenous`` has positions among the design's columns, and ``terms`` among those of Z."""

    endogenous: tuple[int, ...]
    columns: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    Z: Matrix = field(repr=False)

    def take(self, rows: Array) -> Instruments:
        return replace(self, Z=self.Z[rows])

    def counted(self, design_columns: Sequence[str]) -> Instruments:
        """These instruments, if they are enough."""
        if not self.endogenous:
            raise DataError("No endogenous column is left in the design. Fit without instruments.")
        check_count([design_columns[at] for at in self.endogenous], self.columns)
        return self


def check_count(endogenous: Sequence[str], instruments: Sequence[str]) -> None:
    if len(instruments) < len(endogenous):
        raise DataError(
            f"There are fewer instruments ({listed(instruments, 8) or 'none'}) than endogenous "
            f"regressors ({listed(endogenous, 8)}), so the model is not identified. Add "
            "instruments, or move a regressor among the controls."
        )


def endogenous_positions(given: Any, columns: Sequence[str]) -> tuple[int, ...]:
    """The positions of the columns that the user gave by name or by position."""
    positions = []
    for each in [given] if isinstance(given, str) or not isinstance(given, Iterable) else given:
        if isinstance(each, str) and each in columns:
            positions.append(columns.index(each))
        elif isinstance(each, str):
            raise DataError(
                f"endogenous has {each!r}, which is not a column of exog. The endogenous "
                f"regressors stay in exog, beside the controls.{did_you_mean(each, columns)}"
            )
        elif type(each) is not bool and isinstance(each, Integral) and each in _places(columns):
            positions.append(int(each) % len(columns))
        else:
            raise DataError(
                f"endogenous takes names or positions among the {len(columns)} columns of exog, "
                f"not {each!r:.40}. The endogenous regressors stay in exog, beside the controls."
            )
    if len(set(positions)) < len(positions):
        raise DataError("endogenous repeats a column of exog. Give each once.")
    return tuple(sorted(positions))


def _places(columns: Sequence[str]) -> range:
    return range(-len(columns), len(columns))


def check_roles(formula: Formula) -> None:
    """Refuse a term that stands in two of the three lists."""
    controls, response = formula.controls, formula.variables[RESPONSE].code
    clashes = (
        (
            formula.endogenous,
            controls,
            "both endogenous and a control. Leave it out of the controls",
        ),
        (
            formula.endogenous,
            formula.instruments,
            "both endogenous and an instrument. A regressor cannot instrument itself: if it is "
            "exogenous, make it a control",
        ),
        (
            formula.instruments,
            controls,
            "both a control and an instrument. The controls instrument themselves: list as "
            "instruments only what is excluded from the equation",
        ),
        (formula.instruments, [(response,)], "both the response and an instrument. Leave it out"),
    )
    for first, second, what in clashes:
        others = set(map(frozenset, second))
        if both := [formula.label(term) for term in first if frozenset(term) in others]:
            raise FormulaError(f"{listed(both)} {'is' if len(both) == 1 else 'are'} {what}.")


def doubts(formula: Formula, scope: Scope) -> Iterator[str]:
    """Warnings of controls and instruments that are functions of an endogenous regressor."""

    def uses(term: Term) -> set[str]:
        # A lag or a group's mean of an endogenous regressor may well be exogenous.
        parts = (formula.variables[Key("factor", code)] for code in term)
        own = (part for part in parts if scope.is_elementwise(part) or scope.stateful_calls(part))
        return {name for part in own for name in scope.columns_of(part) or part.names}

    sources = {formula.label(term): used for term in formula.endogenous if (used := uses(term))}
    for term in (*formula.controls, *formula.instruments) if sources else ():
        used = uses(term)
        if source := next((label for label, own in sources.items() if own <= used), None):
            role = "instrument" if term in formula.instruments else "control"
            mend = "Move it among the endogenous regressors, with an instrument of its own."
            yield (
                f"The {role} {formula.label(term)!r} is a function of the endogenous {source!r}, "
                "so it is endogenous too and the estimates are not consistent. "
                + (mend if role == "control" else "Leave it out.")
            )
