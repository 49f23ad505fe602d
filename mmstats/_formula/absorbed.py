"""Absorbed effects on some rows: the codes, the levels and the slopes of each term."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula import text
from mmstats._formula.bar import AbsorbedCall
from mmstats._formula.frame import ModelFrame
from mmstats._formula.identifiers import combinations, positions_in, renumbered
from mmstats._formula.parse import Key
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import DataWarning

MISSING, UNSEEN = -1, -2
# More labels than this are identifiers, which nobody typed.
_MOST_SPELLINGS_COMPARED = 1000


@dataclass(frozen=True, eq=False)
class AbsorbedTerm:
    """An absorbed term such as ``firm``, ``industry:year`` or ``firm[t]``.

    Attributes
    ----------
    factor : str
        The label without its slopes. No two terms of a model have the same.
    codes : array
        Each row's position in ``levels``, all of which are used. On new rows the levels are
        those rows' own, and a row with any missing value has -1.
    levels : Index
        Sorted, or in the order of their categories; a MultiIndex for pairs.
    slopes : array or None
        A row for each of ``slope_names``.
    """

    label: str
    factor: str
    codes: Array
    levels: pd.Index
    intercept: bool = True
    slope_names: tuple[str, ...] = ()
    slopes: Array | None = None

    def codes_in(self, fitted_levels: pd.Index) -> Array:
        """The codes among other levels: -1 for a missing label, and -2 for one not among them."""
        found = positions_in(fitted_levels, self.levels)
        return np.append(np.where(found < 0, UNSEEN, found), MISSING)[self.codes]

    def take(self, rows: Array) -> AbsorbedTerm:
        """The term on the fitted rows at these positions, with its levels renumbered."""
        codes, used = renumbered(self.codes[rows], len(self.levels))
        slopes = None if self.slopes is None else self.slopes.take(rows, axis=1)
        return replace(self, codes=codes, levels=self.levels[used], slopes=slopes)


def formula_terms(calls: Sequence[AbsorbedCall], frame: ModelFrame) -> tuple[AbsorbedTerm, ...]:
    """A formula's absorbed terms on the frame's kept rows."""
    terms = []
    for call in calls:
        factors = [frame[Key("absorbed", factor.code)] for factor in call.factors]
        codes, levels = combinations(factors, [factor.label for factor in call.factors])
        columns = [frame[Key("slope", slope.code)] for slope in call.slopes]
        names = tuple(slope.label for slope in call.slopes)
        slopes = np.array(columns, float) if columns else None
        terms.append(
            AbsorbedTerm(call.label, call.factor, codes, levels, call.intercept, names, slopes)
        )
    return tuple(terms)


def named_terms(names: Sequence[str], frame: ModelFrame) -> tuple[AbsorbedTerm, ...]:
    """A term for each of the named factors, on the frame's kept rows."""
    return tuple(
        AbsorbedTerm(name, name, *combinations([frame[Key("absorbed", name)]], [name]))
        for name in names
    )


def with_gaps(terms: Sequence[AbsorbedTerm], frame: ModelFrame) -> tuple[AbsorbedTerm, ...]:
    """The terms of the kept rows among all the frame's rows."""
    return tuple(
        replace(
            term,
            codes=frame.spread(term.codes, MISSING),
            slopes=None if term.slopes is None else frame.spread(term.slopes.T, np.nan).T,
        )
        for term in terms
    )


def review(terms: Sequence[AbsorbedTerm]) -> tuple[str, ...]:
    """Warn of labels that look wrong, and return the warnings."""
    problems = (problem for term in terms for problem in _problems(term.levels) if problem)
    return tuple(warn(problem, DataWarning) for problem in dict.fromkeys(problems))


def _problems(levels: Any) -> Iterator[str | None]:
    for part in levels.levels if isinstance(levels, pd.MultiIndex) else [levels]:
        name = repr(part.name)
        if part.dtype.kind == "f":
            yield text.rounded_problem(name, [float(part.min()), float(part.max())])
        elif part.dtype.kind in "OU" and len(part) <= _MOST_SPELLINGS_COMPARED:
            yield text.blank_problem(name, part.tolist())
            yield text.near_duplicates_problem(name, part.tolist(), identifiers=True)
        elif part.dtype.kind in "OU":
            yield text.blank_problem(name, part[:1].tolist() + part[-1:].tolist())
