"""Reads the part of a formula after '|': the effects to absorb. Touches no data."""

from __future__ import annotations

import ast
from dataclasses import dataclass

from mmstats._formula.expression import Expression, expression
from mmstats._formula.quoting import split_outside, to_python
from mmstats.errors import FormulaError

_EXAMPLE = "'y ~ x | firm + year'"


@dataclass(frozen=True)
class AbsorbedCall:
    """An absorbed term as written: the factors that it crosses, and what varies by level."""

    factors: tuple[Expression, ...]
    intercept: bool = True
    slopes: tuple[Expression, ...] = ()

    @property
    def factor(self) -> str:
        return ":".join(factor.label for factor in self.factors)

    @property
    def label(self) -> str:
        slopes = ", ".join(slope.label for slope in self.slopes)
        if not slopes:
            return self.factor
        return f"{self.factor}[{slopes}]" if self.intercept else f"{self.factor}[[{slopes}]]"


def split_at_bar(text: str) -> tuple[str, tuple[AbsorbedCall, ...]]:
    """The formula without its absorbed effects, and those."""
    if "|" not in text:
        return text, ()
    response, *sides = split_outside(text, "~")
    predictors, *parts = split_outside("~".join(sides), "|")
    if not parts:
        return text, ()
    if not all(part.strip() for part in parts):
        raise FormulaError(
            f"The formula {text!r} has a stray '|', with nothing after it. One '|' goes before "
            f"the factors to absorb, as in {_EXAMPLE}."
        )
    if not predictors.strip():
        raise FormulaError(
            f"The formula {text!r} has nothing between '~' and '|'. For the effects alone write "
            f"'{response.strip()} ~ 1 | {parts[0].strip()}'."
        )
    if len(parts) > 1 or len(split_outside(parts[0], "~")) > 1:
        raise FormulaError(
            f"The formula {text!r} has a third part that names no instruments. Join the factors "
            f"to absorb with '+', as in {_EXAMPLE}; instruments follow as '| d ~ z'."
        )
    return f"{response}~{predictors}", _merged([_term(t) for t in split_outside(parts[0], "+")])


def _term(text: str) -> AbsorbedCall:
    pieces = [to_python(piece) for piece in split_outside(text, ":^")]
    if not all(pieces):
        raise FormulaError(
            f"The absorbed effects have an empty term: a '+', ':' or '^' lacks a factor on one "
            f"side. Write them as in {_EXAMPLE}."
        )
    nodes, text = [expression(piece).tree().body for piece in pieces], text.strip()
    if any(map(_has_slopes, nodes[:-1])):
        raise FormulaError(f"{text}: the slopes go after the last factor, as in a:b[t].")
    last, intercept, slopes = nodes[-1], True, []
    if isinstance(last, ast.Subscript) and _has_slopes(last):
        nodes[-1], inner = last.value, last.slice
        intercept = not isinstance(inner, ast.List)
        slopes = inner.elts if isinstance(inner, ast.List | ast.Tuple) else [inner]
        if not slopes or _has_slopes(last.value) or not all(map(_is_variable, slopes)):
            raise FormulaError(
                f"Cannot read the slopes of {text}. Write f[t], f[t, u], or f[[t]] for a slope "
                "without an intercept, and put arithmetic inside I()."
            )
    if any(isinstance(node, ast.Constant) for node in nodes):
        raise FormulaError(
            f"{text}: a constant is not a factor to absorb. Name a column, in backticks if it "
            "starts with a digit; for no effects leave out the '|'."
        )
    if not all(map(_is_variable, nodes)):
        raise FormulaError(
            f"Cannot absorb {text}. After '|' join factors with '+', and write a:b for pairs. "
            "Put arithmetic or a condition inside I(), and write I(a | b) for a logical or."
        )
    factors = tuple(expression(ast.unparse(node)) for node in nodes)
    if len({factor.code for factor in factors}) < len(factors):
        raise FormulaError(f"The absorbed term {text} repeats a factor. Name each once.")
    return AbsorbedCall(factors, intercept, tuple(expression(ast.unparse(s)) for s in slopes))


def _has_slopes(node: ast.expr) -> bool:
    # code.str[:2] cuts text.
    return isinstance(node, ast.Subscript) and getattr(node.value, "attr", None) != "str"


def _is_variable(node: ast.expr) -> bool:
    """Operators are refused: in ``f[t + u]`` or ``(a + b)`` they could mean terms or sums."""
    return isinstance(node, ast.Name | ast.Attribute | ast.Call | ast.Subscript)


def _merged(calls: list[AbsorbedCall]) -> tuple[AbsorbedCall, ...]:
    """One term for each factor, so that ``f + f[t]`` is ``f[t]``."""
    by_factor: dict[frozenset[str], list[AbsorbedCall]] = {}
    for call in calls:
        by_factor.setdefault(frozenset(factor.code for factor in call.factors), []).append(call)
    merged = []
    for same in by_factor.values():
        slopes = tuple(slope for call in same for slope in call.slopes)
        term = AbsorbedCall(same[0].factors, any(call.intercept for call in same), slopes)
        if sum(not call.slopes for call in same) > 1:
            raise FormulaError(f"The absorbed term {term.factor} is repeated. Write it once.")
        if len({slope.code for slope in slopes}) < len(slopes):
            raise FormulaError(f"A slope of {term.label} is repeated. Write it once.")
        merged.append(term)
    return tuple(merged)
