"""Expands Patsy's parse tree into terms, by Patsy's rules but without deep recursion."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from mmstats._formula.limits import check_term_count
from mmstats._formula.quoting import DOT, unquote
from mmstats.errors import FormulaError

Term = tuple[str, ...]


@dataclass
class TermSet:
    """Terms in order of first appearance; a:b and b:a are one term."""

    terms: dict[frozenset[str], Term] = field(default_factory=dict)
    intercept: bool | None = None  # None: neither asked for nor removed

    def add(self, terms: Iterable[Term]) -> TermSet:
        for term in terms:
            self.terms.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        check_term_count(len(self.terms))
        return self


def expand(node: Any, dot: Sequence[str]) -> TermSet:
    """The terms of a parse tree, with ``dot`` the factors that '.' stands for."""
    if node.type in ("ZERO", "ONE"):
        return TermSet(intercept=node.type == "ONE")
    if is_expression(node):
        codes = dot if node.token.extra == DOT else [node.token.extra]
        return TermSet().add((code,) for code in codes)
    if node.type == "NUMBER":
        raise FormulaError(
            f"The number {node.token.extra} is not a term. Put arithmetic inside I(), "
            "as in I(x / 100), and a name that starts with a digit in backticks."
        )
    if node.type == "~":
        raise FormulaError("A formula has one '~', between the response and the predictors.")
    if len(node.args) == 1:
        return _signed(node, dot)
    if node.type in "+-":
        return _sum(node, dot)
    left = _interactable(node.args[0], dot)
    if node.type == "**":
        return _power(left, node.args[1])
    right = _interactable(node.args[1], dot)
    if node.type == "/":
        nest = tuple(code for term in left for code in term)
        return TermSet().add(left).add(_products([nest], right))
    mains = left + right if node.type == "*" else []
    return TermSet().add(mains).add(_products(left, right))


def is_expression(node: Any) -> bool:
    # Patsy takes columns named inf or nan for numbers.
    return node.type == "PYTHON_EXPR" or (node.type == "NUMBER" and node.token.extra.isidentifier())


def _signed(node: Any, dot: Sequence[str]) -> TermSet:
    operand = node.args[0]
    if node.type == "+":
        return expand(operand, dot)
    if operand.type not in ("ZERO", "ONE"):
        raise FormulaError("A leading '-' applies only to 1 or 0. Write I(-x) to negate a column.")
    return TermSet(intercept=operand.type == "ZERO")


def _sum(node: Any, dot: Sequence[str]) -> TermSet:
    # A long sum is a tree as deep as it has terms, so walk down its left edge in a loop.
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node.type, node.args[1]))
        node = node.args[0]
    total = expand(node, dot)
    for sign, operand in reversed(steps):
        part = expand(operand, dot)
        if operand.type == "ZERO":
            total.intercept = sign == "-"
        elif part.intercept:
            total.intercept = sign == "+"
        if sign == "+":
            total.add(part.terms.values())
        else:
            for key in part.terms:
                total.terms.pop(key, None)
    return total


def _interactable(node: Any, dot: Sequence[str]) -> list[Term]:
    operand = expand(node, dot)
    if operand.intercept:
        raise FormulaError(
            "The intercept cannot interact with a term. Put arithmetic inside I(), as in I(1 / x)."
        )
    return list(operand.terms.values())


def _products(left: Sequence[Term], right: Sequence[Term]) -> Iterable[Term]:
    return (first + second for first in left for second in right)


def _power(base: list[Term], exponent: Any) -> TermSet:
    text = exponent.token.extra if exponent.type in ("ONE", "NUMBER") else ""
    power = int(text) if text.isdecimal() and len(text) < 10 else 0
    if len(base) == 1 and power != 1:
        # Patsy would quietly read x**2 as x.
        name = unquote(":".join(base[0]))
        raise FormulaError(
            f"Outside I(), '**' expands interactions and leaves {name} as it is. "
            f"Write I({name}**{text or 2}) for a power."
        )
    if power < 1:
        raise FormulaError("'**' takes a positive whole number. Put arithmetic inside I().")
    total, highest = TermSet().add(base), base
    for degree in range(2, min(power, len(base)) + 1):
        check_term_count(math.comb(len(base), degree))
        highest = list(TermSet().add(_products(base, highest)).terms.values())
        total.add(highest)
    return total
