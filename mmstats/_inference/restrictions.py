"""Linear restrictions, written as text such as ``"x1 = x2, x3 >= 0"`` or given as arrays."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array
from mmstats.errors import FormulaError

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_OPERATOR = re.compile(r"==|<=|>=|[-+*/(),=<>]")
_WORD = re.compile(r"`[^`]*`?|[^\s,=<>+*/-]+")
_SENSES = {"=": "=", "==": "=", "<=": "<=", "<": "<=", ">=": ">=", ">": ">="}
_DEEPEST = 50
Token = int | float | str  # a parameter's position, a number, or an operator


@dataclass(frozen=True)
class Restrictions:
    """``matrix @ params`` stands in ``senses`` ("=", "<=" or ">=") to ``values``."""

    matrix: Array
    values: Array
    senses: tuple[str, ...]
    labels: tuple[str, ...]


def restrictions(given: Any, names: Sequence[str]) -> Restrictions:
    """Read text, a list of texts, a dict of values, a matrix R, or a pair (R, values)."""
    if isinstance(given, Mapping):
        given = [f"`{name}` = {float(value)!r}" for name, value in given.items()]
    if isinstance(given, list | tuple) and given and all(isinstance(each, str) for each in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return _Parser(given, names).parse()
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(
            f"A restriction needs one entry for each of the {len(names)} parameters "
            f"({listed(names)}), not {matrix.shape[-1]}."
        )
    values = np.broadcast_to(np.ravel(values).astype(float), len(matrix))
    labels = tuple(f"c{row}" for row in range(len(matrix)))
    return Restrictions(matrix, values, ("=",) * len(matrix), labels)


class _Parser:
    """Recursive descent. An expression is a vector of coefficients with the constant last."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self._text, self._names = text, list(names)
        self._tokens: list[Token] = []
        self._starts: list[int] = []
        self._at = 0
        self._scan()

    def _error(self, problem: str) -> FormulaError:
        return FormulaError(f"Cannot read the restriction {self._text[:200]!r}: {problem}")

    def _scan(self) -> None:
        spellings = {name: position for position, name in enumerate(self._names) if name}
        spellings |= {f"`{name}`": position for name, position in spellings.items()}
        lengths = sorted({len(name) for name in spellings}, reverse=True)
        text, at = self._text, 0
        while at < len(text):
            if text[at].isspace():
                at += 1
                continue
            self._starts.append(at)
            # Names hold brackets, commas and spaces, so the longest that fits is tried first.
            fits = (text[at : at + length] for length in lengths)
            name = next((n for n in fits if n in spellings and _ends(text, at + len(n))), "")
            number = _NUMBER.match(text, at)
            if name and not (number and len(number[0]) >= len(name)):
                self._tokens.append(spellings[name])
                at += len(name)
            elif (match := _OPERATOR.match(text, at)) is not None:
                self._tokens.append(match[0])
                at = match.end()
            elif number and not text.startswith((":", "_"), number.end()):
                self._tokens.append(float(number[0]))
                at = number.end()
            else:
                match = _WORD.match(text, at)
                word = match[0].strip("`") if match else text[at]
                hint = did_you_mean(word, self._names) or f" They are {listed(self._names, 12)}."
                raise self._error(f"{word!r} is not one of the parameters.{hint}")
        self._starts.append(len(text))

    def _take(self, *operators: str) -> str | None:
        token = self._tokens[self._at] if self._at < len(self._tokens) else None
        if not isinstance(token, str) or token not in operators:
            return None
        self._at += 1
        return token

    def parse(self) -> Restrictions:
        rows, senses, labels, unclosed = [], [], [], 0
        with np.errstate(all="ignore"):
            while True:
                unclosed += self._open_brackets()
                first = self._at
                sides, between = [self._sum(0)], []
                while operator := self._take(*_SENSES):
                    between.append(_SENSES[operator])
                    sides.append(self._sum(0))
                if not between:
                    sides, between = [sides[0], 0 * sides[0]], ["="]
                rows += [left - right for left, right in pairwise(sides)]
                senses += between
                label = self._text[self._starts[first] : self._starts[self._at]].strip()
                labels += [label] * len(between)
                while unclosed and self._take(")"):
                    unclosed -= 1
                if not self._take(","):
                    break
        if unclosed:
            raise self._error("a bracket is not closed.")
        if self._at < len(self._tokens):
            raise self._error(
                f"an operator is missing at {self._text[self._starts[self._at] :]!r}."
            )
        stacked = np.array(rows)
        if not np.isfinite(stacked).all():
            raise self._error("it divides by zero or holds a number that is too large.")
        for row, label in zip(stacked, labels, strict=True):
            if not row[:-1].any():
                raise self._error(f"{label!r} does not involve any parameter.")
        return Restrictions(stacked[:, :-1], 0.0 - stacked[:, -1], tuple(senses), tuple(labels))

    def _open_brackets(self) -> int:
        """Pass the brackets that enclose whole restrictions, as in ``(a = 0), (b = 0)``."""
        depth = leading = 0
        while self._tokens[self._at + leading : self._at + leading + 1] == ["("]:
            leading += 1
        for token in self._tokens[self._at + leading :]:
            if token == "," or token in _SENSES:
                self._at += leading
                return leading
            depth += (token == "(") - (token == ")")
            if depth < 0:
                depth, leading = 0, max(leading - 1, 0)
        return 0

    def _sum(self, depth: int) -> Array:
        total = self._product(depth)
        while operator := self._take("+", "-"):
            term = self._product(depth)
            total = total + term if operator == "+" else total - term
        return total

    def _product(self, depth: int) -> Array:
        product = self._factor(depth)
        while operator := self._take("*", "/"):
            factor = self._factor(depth)
            if operator == "*" and factor[:-1].any():
                product, factor = factor, product
            if factor[:-1].any():
                raise self._error("it is not linear in the parameters.")
            product = product * factor[-1] if operator == "*" else product / factor[-1]
        return product

    def _factor(self, depth: int) -> Array:
        if depth > _DEEPEST:
            raise self._error("it is nested too deeply.")
        if sign := self._take("+", "-"):
            return self._factor(depth + 1) * (-1 if sign == "-" else 1)
        if self._take("("):
            inner = self._sum(depth + 1)
            if not self._take(")"):
                raise self._error("a bracket is not closed.")
            return inner
        token = self._tokens[self._at] if self._at < len(self._tokens) else ""
        if isinstance(token, str):
            raise self._error("a name or a number is missing.")
        self._at += 1
        vector = np.zeros(len(self._names) + 1)
        vector[token if isinstance(token, int) else -1] = 1.0 if isinstance(token, int) else token
        return vector


def _ends(text: str, at: int) -> bool:
    """Whether a name may end here, rather than run on into a longer word."""
    return at == len(text) or not (text[at].isalnum() or text[at] in "_:[")
