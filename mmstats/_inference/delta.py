"""Functions of the parameters, with their gradients, for the delta method."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array
from mmstats.errors import FormulaError

# Each function, and its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, lambda x: x / np.abs(x)),
    "expit": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "logit": (special.logit, lambda x: 1 / (x * (1 - x))),
}
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w:.])")
_CALL = re.compile(rf"(?:np\.)?({'|'.join(_FUNCTIONS)})\s*\(")
_WORD = re.compile(r"`[^`]*`?|[^\s+*/^()-]+")
_RUNS_ON = re.compile(r"[\w:\[.]")
_DEEPEST = 50


def differentiate(text: str, names: Sequence[str], params: Array) -> Array:
    """The value of an expression, then its gradient. The text is never run as Python."""
    with np.errstate(all="ignore"):
        return _Reader(text, names, params).whole()


def _chain(inner: Array, value: float, slope: float) -> Array:
    return np.append(value, np.where(inner[1:] == 0, 0.0, slope * inner[1:]))


def _power(base: Array, exponent: Array) -> Array:
    value = base[0] ** exponent[0]
    by_base = _chain(base, value, exponent[0] * base[0] ** (exponent[0] - 1))
    return by_base + _chain(exponent, 0.0, value * np.log(base[0]))


class _Reader:
    """Recursive descent. An expression is a vector: its value, then its gradient."""

    def __init__(self, text: str, names: Sequence[str], params: Array) -> None:
        self._text, self._names, self._params, self._at = text, list(names), params, 0
        self._spellings = {name: at for at, name in enumerate(names) if name}
        self._spellings |= {f"`{name}`": at for name, at in self._spellings.items()}
        self._lengths = sorted({len(name) for name in self._spellings}, reverse=True)

    def _error(self, problem: str) -> FormulaError:
        return FormulaError(f"Cannot read the expression {self._text[:200]!r}: {problem}")

    def _take(self, *symbols: str) -> str | None:
        while self._text[self._at : self._at + 1].isspace():
            self._at += 1
        found = next((each for each in symbols if self._text.startswith(each, self._at)), None)
        self._at += len(found or "")
        return found

    def whole(self) -> Array:
        found = self._sum(0)
        if rest := self._text[self._at :]:
            hint = " To test a value, subtract it." * rest.startswith("=")
            hint += " Give several expressions as a list." * rest.startswith(",")
            raise self._error(f"an operator is missing at {rest[:50]!r}.{hint}")
        return found

    def _sum(self, depth: int) -> Array:
        total = self._product(depth)
        while sign := self._take("+", "-"):
            total = total + self._product(depth) * (1 if sign == "+" else -1)
        return total

    def _product(self, depth: int) -> Array:
        left = self._signed(depth)
        while operator := self._take("*", "/"):
            right = self._signed(depth)
            if operator == "/":
                right = _chain(right, 1 / right[0], -1 / right[0] ** 2)
            left = _chain(left, left[0] * right[0], right[0]) + _chain(right, 0.0, left[0])
        return left

    def _signed(self, depth: int) -> Array:
        if depth > _DEEPEST:
            raise self._error("it is nested too deeply.")
        if sign := self._take("+", "-"):
            return self._signed(depth + 1) * (1 if sign == "+" else -1)
        base = self._atom(depth)
        return _power(base, self._signed(depth + 1)) if self._take("**", "^") else base

    def _bracketed(self, depth: int) -> Array:
        inner = self._sum(depth + 1)
        if not self._take(")"):
            raise self._error("a bracket is not closed.")
        return inner

    def _name(self) -> str:
        """Names hold brackets, operators and spaces, so the longest that fits is taken."""
        text, at = self._text, self._at
        fits = (text[at : at + length] for length in self._lengths)
        known = (name for name in fits if name in self._spellings)
        return next((name for name in known if not _RUNS_ON.match(text, at + len(name))), "")

    def _atom(self, depth: int) -> Array:
        name, found = self._name(), np.zeros(1 + len(self._names))
        number, call = (each.match(self._text, self._at) for each in (_NUMBER, _CALL))
        if call and len(call[0]) > len(name):
            self._at, (function, slope) = call.end(), _FUNCTIONS[call[1]]
            inner = self._bracketed(depth)
            return _chain(inner, function(inner[0]), slope(inner[0]))
        if number and len(number[0]) >= len(name):
            self._at, found[0] = number.end(), float(number[0])
        elif name:
            self._at, position = self._at + len(name), self._spellings[name]
            found[0], found[1 + position] = self._params[position], 1.0
        elif self._take("("):
            return self._bracketed(depth)
        else:
            raise self._unknown()
        return found

    def _unknown(self) -> FormulaError:
        if (match := _WORD.match(self._text, self._at)) is None:
            return self._error("a name or a number is missing.")
        word = match[0].strip("`")
        hint = did_you_mean(word, self._names) or f" They are {listed(self._names, 12)}."
        if self._text.startswith("(", match.end()):
            hint += f" The functions are {listed(_FUNCTIONS, 12)}."
        return self._error(f"{word!r} is not one of the parameters.{hint}")


def jacobian(function: Callable[[Array], Array], params: Array, errors: Array) -> Array:
    """Central differences, with steps that are small beside each parameter and its error."""
    errors = np.where(errors > 0, errors, np.where(params == 0, 1.0, np.abs(params)))
    steps = np.clip(1e-5 * np.abs(params), 1e-7 * errors, 1e-3 * errors)
    steps = (params + np.maximum(steps, 1e-12 * np.abs(params))) - params
    changes = [function(params + move) - function(params - move) for move in np.diag(steps)]
    return np.array(changes).T / (2 * steps)
