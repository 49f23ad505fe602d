"""Reads a formula into its response and its linear, shape and absorbed terms. Touches no data."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from patsy import PatsyError
from patsy.parse_formula import parse_formula

from mmstats._formula.bar import AbsorbedCall, split_at_bar
from mmstats._formula.expression import Expression, dotted_name, expression
from mmstats._formula.limits import MAX_FORMULA_CHARACTERS
from mmstats._formula.quoting import DOT, as_typed, quote, split_outside, to_python, unquote
from mmstats._formula.sides import SPELLINGS, Sides, split_instruments
from mmstats._formula.terms import Term, expand, is_expression
from mmstats._messages import did_you_mean, listed
from mmstats.errors import FormulaError

SHAPES = ("increasing", "decreasing", "convex", "concave", "unimodal", "tv")

Role = Literal["response", "factor", "shape", "by", "row", "absorbed", "slope", "instrument"]


class Key(NamedTuple):
    """Names a variable. One expression can be a number in one role and a label in another."""

    role: Role
    name: str


RESPONSE = Key("response", "")


@dataclass(frozen=True)
class ShapeCall:
    """A shape term as written, before its arguments are evaluated."""

    kind: str
    label: str
    arguments: tuple[Expression, ...]
    options: dict[str, Expression]
    by: Expression | None


@dataclass(frozen=True, eq=False)
class Formula:
    """A parsed formula. ``variables`` has every expression that gives a value for each row.

    The ``endogenous`` terms are among ``terms``, and the ``instruments`` are not.
    """

    text: str
    dot: tuple[str, ...]
    has_dot: bool
    intercept: bool
    terms: tuple[Term, ...]
    shapes: tuple[ShapeCall, ...]
    variables: dict[Key, Expression]
    absorbed: tuple[AbsorbedCall, ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    sides: Sides | None = None

    @functools.cached_property
    def coded(self) -> dict[Key, Expression]:
        """The variables of the right side, those of any instruments included."""
        outcomes = ("response", "row")
        return {key: value for key, value in self.variables.items() if key.role not in outcomes}

    @functools.cached_property
    def predictors(self) -> dict[Key, Expression]:
        """The variables that new rows must supply."""
        if not self.instruments:
            return self.coded
        used = {code for term in self.terms for code in term}
        return {k: v for k, v in self.coded.items() if k.role != "factor" or k.name in used}

    @property
    def controls(self) -> tuple[Term, ...]:
        return self.terms[: len(self.terms) - len(self.endogenous)]

    def label(self, term: Term) -> str:
        return ":".join(self.variables[Key("factor", code)].label for code in term)

    def first_stage(self, column: str) -> Formula:
        """That of an endogenous column on the controls, the instruments and the effects."""
        sides = self.sides
        assert sides is not None
        written = split_outside(sides.endogenous, "+")
        plain = column in map(str.strip, written) and len(split_outside(column, ":")) == 1
        right = f"{sides.controls} + " * (sides.controls != "1")
        right += sides.instruments if "-" not in sides.instruments else f"({sides.instruments})"
        return parse(f"{column if plain else as_typed(column)} ~ {right}{sides.effects}", self.dot)


def parse(text: str, dot: tuple[str, ...] = ()) -> Formula:
    """Parse a formula in which '.' stands for the columns ``dot``."""
    if not isinstance(text, str):
        raise TypeError(
            f"The formula must be a string such as 'y ~ x', not {type(text).__name__}. "
            "For arrays, use the model's class."
        )
    if len(text) > MAX_FORMULA_CHARACTERS:
        raise FormulaError(
            f"The formula is longer than {MAX_FORMULA_CHARACTERS:,} characters, the limit. "
            "Write 'y ~ .' for all other columns."
        )
    try:
        return _parse(text, dot)
    except RecursionError:
        raise FormulaError("The formula is nested too deeply to read.") from None


@functools.lru_cache(maxsize=128)
def _parse(text: str, dot: tuple[str, ...]) -> Formula:
    if (sides := split_instruments(text)) is not None:
        return _instrumented(text, sides, dot)
    linear, absorbed = split_at_bar(text)
    code = to_python(linear)
    left, right = _sides(text, code)
    variables = dict(_outcomes(left))
    expanded = expand(right, [quote(name) for name in dot])
    terms, shapes = [], []
    for term in expanded.terms.values():
        calls = [call for factor in term if (call := _shape_call(expression(factor)))]
        if not calls:
            terms.append(term)
            variables.update({Key("factor", factor): expression(factor) for factor in term})
            continue
        shape = calls[0]
        if len(term) > 1:
            raise FormulaError(
                f"The shape term {shape.label} cannot be part of an interaction. "
                f"For a curve in each group write {shape.kind}(x, by=group)."
            )
        shapes.append(shape)
        variables.update({Key("shape", value.code): value for value in shape.arguments})
        if shape.by is not None:
            variables[Key("by", shape.by.code)] = shape.by
    for effect in absorbed:
        variables.update({Key("absorbed", value.code): value for value in effect.factors})
        variables.update({Key("slope", value.code): value for value in effect.slopes})
        for value in effect.factors + effect.slopes:
            if not set(SHAPES).isdisjoint(value.functions):
                raise FormulaError(f"The shape term {value.label} goes before the '|'.")
    intercept = expanded.intercept is not False
    return Formula(
        text, dot, DOT in code, intercept, tuple(terms), tuple(shapes), variables, absorbed
    )


def _instrumented(text: str, sides: Sides, dot: tuple[str, ...]) -> Formula:
    base = _parse(f"{sides.response} ~ {sides.controls}{sides.effects}", dot)
    endogenous, excluded = (
        _parse(f"{sides.response} ~ {side}", ()) for side in (sides.endogenous, sides.instruments)
    )
    if shapes := base.shapes + endogenous.shapes + excluded.shapes:
        raise FormulaError(
            f"Shape terms such as {shapes[0].label} do not combine with instruments. Use a "
            "polynomial or a spline, such as bs(x, df=4)."
        )
    for side, what in ((endogenous, "endogenous regressors"), (excluded, "instruments")):
        if side.has_dot or not (side.terms and side.intercept):
            raise FormulaError(
                f"The {what} of {text!r} must be named terms: '.', '0' and '- 1' go among the "
                f"controls. Write {SPELLINGS}."
            )
    return replace(
        base,
        text=text,
        terms=base.terms + endogenous.terms,
        variables=base.variables | endogenous.variables | excluded.variables,
        endogenous=endogenous.terms,
        instruments=excluded.terms,
        sides=sides,
    )


def _sides(text: str, code: str) -> tuple[Any, Any]:
    if "~" not in code:
        guess = text.replace("=", "~", 1) if re.match(r"[^(]+=", text) else f"y ~ {text or 'x'}"
        raise FormulaError(
            f"The formula {text!r} has no '~' between response and predictors. Write {guess!r}."
        )
    try:
        tree = parse_formula(code)
    except PatsyError as error:
        raise FormulaError(
            f"Cannot read the formula {text!r}: {unquote(error.message)}. "
            "A name with spaces or signs goes in backticks."
        ) from None
    except (AssertionError, SyntaxError, ValueError):
        # Patsy's tokenizer asserts on what Python's own cannot read.
        raise FormulaError(f"Cannot read the formula {text!r}.") from None
    if len(tree.args) == 1:
        raise FormulaError(f"The formula {text!r} has no response. Write it as 'y ~ x'.")
    if tree.args[0].type == "~":
        raise FormulaError(
            "A formula has one '~', between the response and the predictors. For instruments "
            f"write {SPELLINGS}."
        )
    if not is_expression(tree.args[0]):
        response = text.partition("~")[0].strip()
        raise FormulaError(
            f"The response must be one column or expression, not {response!r}. Write "
            f"I({response}) for arithmetic, or `{response}` if that is a column's name."
        )
    return tree.args[0], tree.args[1]


def _outcomes(node: Any) -> Iterator[tuple[Key, Expression]]:
    response = expression(node.token.extra)
    call = _call_of(response, ("Surv",))
    if call is None:
        yield RESPONSE, response
        return
    given = dict(zip(("time", "time2", "event"), call.args, strict=False))
    given.update({str(keyword.arg): keyword.value for keyword in call.keywords})
    parts = [given[name] for name in ("time", "time2", "event") if name in given]
    if len(parts) != len(call.args) + len(call.keywords) or len(parts) < 2 or "time" not in given:
        raise FormulaError(
            f"Cannot read {response.label}. Write Surv(time, event) or Surv(start, stop, event)."
        )
    *entry, time, status = (_part(response, part) for part in parts)
    yield RESPONSE, time
    yield Key("row", "status"), status
    if entry:
        yield Key("row", "entry"), entry[0]


def _shape_call(factor: Expression) -> ShapeCall | None:
    call = _call_of(factor, SHAPES)
    if call is None:
        _check_linear(factor)
        return None
    kind = str(dotted_name(call.func))
    options = {str(keyword.arg): _part(factor, keyword.value) for keyword in call.keywords}
    on_grid = kind == "tv" and len(call.args) == 2
    if len(call.args) != 1 and not on_grid:
        usage = "one variable, or a row and a column" if kind == "tv" else "one variable"
        raise FormulaError(f"{factor.label}: {kind}() takes {usage}. Give options by name.")
    known = ["alpha"] if on_grid else ["by", "order", "alpha"] if kind == "tv" else ["by"]
    for name in options:
        if name not in known:
            hint = did_you_mean(name, known) or f" It takes {listed(known)}."
            raise FormulaError(f"{factor.label} has no option {name!r}.{hint}")
    by = options.pop("by", None)
    arguments = tuple(_part(factor, argument) for argument in call.args)
    return ShapeCall(
        kind, factor.label, arguments, options, by if by and by.code != "None" else None
    )


def _check_linear(factor: Expression) -> None:
    if factor.column is not None:
        return
    if nested := [name for name in factor.functions if name in SHAPES]:
        raise FormulaError(f"{factor.label}: {nested[0]}() must be a term of its own.")
    top = factor.tree().body
    if isinstance(top, ast.BinOp) and isinstance(top.op, ast.BitOr):
        raise FormulaError(
            f"{factor.label}: a '|' in parentheses has no meaning, as there are no random effects. "
            "Write 'y ~ x | group' for fixed effects, or I(a | b) for a logical or."
        )


def _call_of(whole: Expression, names: tuple[str, ...]) -> ast.Call | None:
    if not whole.functions:
        return None
    top = whole.tree().body
    return top if isinstance(top, ast.Call) and dotted_name(top.func) in names else None


def _part(whole: Expression, node: ast.expr) -> Expression:
    return expression(str(ast.get_source_segment(whole.code, node)))
