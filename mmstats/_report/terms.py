"""Choosing and labelling the terms that a table or plot shows."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from mmstats._messages import did_you_mean

Selector: TypeAlias = "str | re.Pattern[str]"
Selectors: TypeAlias = "Selector | Iterable[Selector]"

_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")
_INTERCEPT = re.compile(r"(.*:)?(Intercept|const)(\[.*\])?")
_FACTOR_CALL = re.compile(r"\bC\(([^,()]+)(?:,.*?)?\)(?=:|$)")
# A colon joins the parts of an interaction, unless it is inside a level's brackets.
_INTERACTION = re.compile(r":(?![^\[]*\])")


def _names(term: str) -> tuple[str, str, str]:
    """A column's name, its formula term's, and that without ``C()``."""
    formula_term = _LEVEL.sub("", term)
    return term, formula_term, _FACTOR_CALL.sub(r"\1", formula_term)


def matching(terms: Sequence[str], selectors: Selectors, argument: str) -> list[str]:
    """The terms that the selectors name, in the selectors' order."""
    found: list[str] = []
    for selector in [selectors] if isinstance(selectors, str | re.Pattern) else selectors:
        if isinstance(selector, re.Pattern):
            matches = [term for term in terms if selector.search(term)]
        else:
            matches = [term for term in terms if selector in _names(term)]
        if not matches:
            known = [name for term in terms for name in _names(term)]
            raise ValueError(
                f"{argument} names {selector!r}, which matches no term."
                + did_you_mean(selector, known)
            )
        found += matches
    return list(dict.fromkeys(found))


def chosen(terms: Sequence[str], keep: Selectors | None, drop: Selectors | None) -> list[str]:
    kept = terms if keep is None else matching(terms, keep, "The choice of terms")
    dropped = set() if drop is None else set(matching(terms, drop, "drop"))
    return [term for term in kept if term not in dropped]


def chosen_slopes(
    terms: Sequence[str], keep: Selectors | None, drop: Selectors | None
) -> list[str]:
    """As `chosen`, but without the intercepts unless they are asked for or stand alone."""
    shown = chosen(terms, keep, drop)
    slopes = [term for term in shown if not _INTERCEPT.fullmatch(term)]
    return slopes if slopes and keep is None else shown


def labelled(term: str, labels: Mapping[str, str]) -> str:
    """A term's label. Labels of variables carry over to their levels and interactions."""
    if term in labels:
        return str(labels[term])
    parts = _INTERACTION.split(term)
    if len(parts) > 1:
        shown = [labelled(part, labels) for part in parts]
        return term if shown == parts else " × ".join(shown)
    level = _LEVEL.search(term)
    for name in _names(term)[1:]:
        if level and name in labels:
            return f"{labels[name]}: {level[1]}"
    return term
