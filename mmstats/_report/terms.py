"""Choosing and labelling the terms that a table or plot shows."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

from mmstats._messages import did_you_mean, listed, warn
from mmstats._report.markup import joined, one_line
from mmstats.errors import MMStatsWarning

Selector: TypeAlias = "str | re.Pattern[str]"
Selectors: TypeAlias = "Selector | Iterable[Selector]"

_LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")
_INTERCEPT = re.compile(r"(.*:)?(Intercept|const)(\[.*\])?")
_FACTOR_CALL = re.compile(r"\bC\(([^,()]+)(?:,.*?)?\)(?=:|$)")
# A colon joins the parts of an interaction, unless it is inside a level's brackets.
_INTERACTION = re.compile(r":(?![^\[]*\])")
_ARITHMETIC = re.compile(r"I\(([^\W\d]\w*)(?: ?\*\* ?([2-9]))?(?: ?([-+*/]) ?([\d.e]+))?\)")
_CALL = re.compile(r"(?:np\.|numpy\.)?(\w+)\(([^\W\d]\w*)\)")
_QUOTED = re.compile(r"""Q\((['"])(.*?)\1\)""")
_SUPERSCRIPTS = str.maketrans("23456789", "²³⁴⁵⁶⁷⁸⁹")


def _names(term: str) -> tuple[str, str, str]:
    """A column's name, its formula term's, and that without ``C()``."""
    formula_term = _LEVEL.sub("", term)
    return term, formula_term, _FACTOR_CALL.sub(r"\1", formula_term)


def _squeezed(name: object) -> str:
    """A name without the spaces and the kind of quotes, which a formula's parser changes."""
    return re.sub(r"\s+", "", str(name)).replace('"', "'")


def _meaning(term: str) -> str:
    """What is the same in the names that different libraries give one coefficient."""
    return "Intercept" if term == "const" else re.sub(r"\bC\((\w+)\)", r"\1", _squeezed(term))


def spellings(terms: Sequence[str], columns: Sequence[Collection[str]]) -> dict[str, list[str]]:
    """For each term, all the names that it has in the columns: ``const`` and ``Intercept``."""
    alike: dict[str, list[str]] = {}
    for term in terms:
        alike.setdefault(_meaning(term), []).append(term)

    def apart(names: list[str]) -> bool:
        return len(names) > 1 and any(sum(n in each for n in names) > 1 for each in columns)

    return {term: [term] if apart(names) else names for names in alike.values() for term in names}


def _matches(terms: Sequence[str], selector: Selector) -> list[str]:
    if isinstance(selector, re.Pattern):
        return [term for term in terms if selector.search(term)]
    exact = [term for term in terms if selector in _names(term)]
    return exact or [term for term in terms if _squeezed(selector) in map(_squeezed, _names(term))]


def matching(
    terms: Sequence[str], selectors: Selectors, argument: str, lenient: bool = False
) -> list[str]:
    """The terms that the selectors name, in the selectors' order.

    One that names none is an error, or if ``lenient`` a warning.
    """
    found: list[str] = []
    for selector in _each(selectors):
        if not (matches := _matches(terms, selector)):
            known = [name for term in terms for name in _names(term)]
            message = f"{argument} names {selector!r}, which matches no term."
            if not lenient:
                raise ValueError(message + did_you_mean(selector, known))
            warn(message + did_you_mean(selector, known), MMStatsWarning)
        found += matches
    return list(dict.fromkeys(found))


def _each(selectors: Selectors) -> list[Selector]:
    return [selectors] if isinstance(selectors, str | re.Pattern) else list(selectors)


def chosen(terms: Sequence[str], keep: Selectors | None, drop: Selectors | None) -> list[str]:
    """The terms to show. A name that matches none warns, unless then nothing would be kept."""
    kept = terms
    if keep is not None:
        keep = _each(keep)
        some = any(_matches(terms, selector) for selector in keep)
        kept = matching(terms, keep, "The choice of terms", lenient=some)
    dropped = set() if drop is None else set(matching(terms, drop, "drop", lenient=True))
    return [term for term in kept if term not in dropped]


def is_intercept(term: str) -> bool:
    return bool(_INTERCEPT.fullmatch(term))


def chosen_slopes(
    terms: Sequence[str], keep: Selectors | None, drop: Selectors | None
) -> list[str]:
    """As `chosen`, but without the intercepts unless they are asked for or stand alone."""
    shown = chosen(terms, keep, drop)
    slopes = [term for term in shown if not is_intercept(term)]
    return slopes if slopes and keep is None else shown


class Labels:
    """The user's labels, which know which of them were looked up.

    With ``readable``, a name that has none is printed without the formula's syntax.
    """

    def __init__(self, given: Mapping[str, str] | None, readable: bool = False) -> None:
        self.given, self.readable = dict({} if given is None else given), readable
        self._loose = {_squeezed(key): key for key in self.given}
        self.rows: list[str] = []  # The names under which footer rows were asked for.
        self._used: set[str] = set()
        self._asked: dict[str, None] = {}

    def find(self, name: str) -> str | None:
        self._asked[name] = None
        key = name if name in self.given else self._loose.get(_squeezed(name))
        if key is None:
            return None
        self._used.add(key)
        return one_line(self.given[key])

    def name(self, name: str) -> str:
        """The label of a class, a heading or a row, which is as it stands if it has none."""
        found = self.find(name)
        return name if found is None else found

    def variable(self, name: str) -> str:
        """The label of a variable or an expression."""
        if (found := self.find(name)) is not None or not self.readable:
            return name if found is None else found
        if (plain := _QUOTED.sub(r"\2", name)) != name:
            return self.variable(plain)
        if simple := _ARITHMETIC.fullmatch(name):
            base, power, sign, number = simple.groups("")
            rest = sign and f" {sign.replace('*', '×')} {number}"
            return joined([self.variable(base), power.translate(_SUPERSCRIPTS), rest])
        if (call := _CALL.fullmatch(name)) and (found := self.find(call[2])) is not None:
            return joined([call[1], "(", found, ")"])
        if name in ("Intercept", "const"):
            found = self.find("Intercept")
            return "Constant" if found is None else found
        if re.fullmatch(r"[^\W\d_]{2}[\w ]*", name) and name.islower():
            return name[0].upper() + name[1:]
        return re.sub(r"\b(?:np|numpy)\.(?=\w+\()", "", name)

    def term(self, term: str) -> str:
        """A term's label. Labels of variables carry over to their levels and interactions."""
        if (found := self.find(term)) is not None:
            return found
        parts = _INTERACTION.split(term)
        if len(parts) > 1:
            shown = [self.term(part) for part in parts]
            # Names with a space after the colon were written by hand, and are no interaction.
            plain = not self.readable or any(part != part.strip() or not part for part in parts)
            return term if plain and shown == parts else joined(shown, " × ")
        if not (level := _LEVEL.search(term)):
            return self.variable(term)
        _, formula_term, bare = _names(term)
        for name in (formula_term, bare):
            if (found := self.find(name)) is not None:
                return joined([found, level[1]], ": ")
        is_level = bare != formula_term or "[T." in term or bare.isidentifier()
        if not (self.readable and is_level and bare):
            return term
        name = self.variable(bare)
        return name if level[0] == "[T.True]" else joined([name, level[1]], ": ")

    def knows(self, names: Iterable[str]) -> None:
        """Count as used the labels of terms that the results have, though they are not shown."""
        for name in names if self.given else ():
            self.term(name)
            for each in (each for part in _INTERACTION.split(name) for each in _names(part)):
                self.find(each)

    def warn_of_unused(self) -> None:
        if unused := [key for key in self.given if key not in self._used]:
            warn(
                f"labels names {listed(unused)}, which {'match' if unused[1:] else 'matches'} "
                f"nothing in the results.{did_you_mean(unused[0], self._asked)}",
                MMStatsWarning,
            )


def labelled(term: str, labels: Mapping[str, str]) -> str:
    return Labels(labels).term(term)
