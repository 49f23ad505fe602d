"""What a name in a formula can mean besides a column: built-ins and the caller's variables."""

from __future__ import annotations

import builtins
import math
from collections import ChainMap
from collections.abc import Mapping, Sequence
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import patsy.builtins

from mmstats._formula.expression import Expression
from mmstats._formula.quoting import as_typed
from mmstats._messages import caller_frame, did_you_mean, listed
from mmstats.errors import FormulaError


class Categorical(NamedTuple):
    """What ``C(data, contrast, levels)`` evaluates to."""

    data: Any
    contrast: Any = None
    levels: Any = None


BUILTINS: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Categorical,
    "np": np,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
}
_RESERVED = ("C", "I", "Q", "np")

_SPELLINGS = {
    "factor": "Write C({0}).",
    "ordered": "Write C({0}, Poly).",
    "c": "Write C({0}) for a factor, or [1, 2] for a list.",
    "i": "Write C({0}) for a factor, or I({0}) for arithmetic.",
    "relevel": "Write C({0}, Treatment('level')).",
    "poly": "Write {0} + I({0}**2), or bs({0}, df=4) for a spline.",
    "ns": "Write cr({0}, df=4, constraints='center').",
    "s": "Write bs({0}, df=5) or tv({0}).",
    "ln": "Write log({0}).",
    "ifelse": "Write np.where(condition, a, b).",
    "cut": "Write pd.cut({0}, bins), with pandas imported as pd.",
    "interaction": "Write C(a):C(b).",
    "offset": "Pass offset= to the model.",
    "strata": "Pass strata={0!r} to the model.",
    "cluster": "Pass cluster={0!r} to fit().",
    "Surv": "Surv(time, event) is the whole response of phreg or aft.",
    "cbind": "Give one response; for counts of successes, use a proportion and freq_weights=.",
}


def caller_namespace() -> Mapping[str, Any]:
    """The variables that the user's calling line can see."""
    frame = caller_frame()[0]
    scopes, outer = [frame.f_locals], frame
    # A comprehension or lambda does not hold the variables of the function around it.
    while outer.f_code.co_name.startswith("<") and outer.f_code.co_name != "<module>":
        enclosing = _next_in_module(outer)
        if enclosing is None:
            break
        outer = enclosing
        scopes.append(outer.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def _next_in_module(frame: FrameType) -> FrameType | None:
    outer = frame.f_back
    while outer is not None and outer.f_globals is not frame.f_globals:
        outer = outer.f_back
    return outer


def overrides(name: str, value: Any) -> bool:
    """Whether the caller's ``value`` is the function that a call of ``name`` means."""
    if name in _RESERVED or not callable(value):
        return False
    # math.log cannot take a column, so one who imported it still means NumPy's.
    return name not in BUILTINS or value not in (BUILTINS[name], getattr(math, name, None))


def is_builtin(name: str) -> bool:
    return name in BUILTINS or hasattr(builtins, name)


def builtin(name: str) -> Any:
    return BUILTINS[name] if name in BUILTINS else getattr(builtins, name)


def unknown_function(name: str, term: Expression) -> FormulaError:
    if name in _SPELLINGS:
        hint = " " + _SPELLINGS[name].format(as_typed(term.names[0]) if term.names else "x")
    elif callable(getattr(np, name, None)):
        hint = f" Write np.{name}."
    else:
        shapes = ("increasing", "decreasing", "convex", "concave", "unimodal", "Surv")
        hint = did_you_mean(name, [*BUILTINS, *shapes])
    return FormulaError(f"The term {term.label} calls {name}(), which is not defined.{hint}")


def unknown_name(name: str, term: Expression, columns: Sequence[str]) -> FormulaError:
    where = "The formula" if term.column else f"The term {term.label}"
    problem = f"{where} uses {name!r}, which is not a column of the data."
    return FormulaError(problem + _column_hint(name, term, columns))


def _column_hint(name: str, term: Expression, columns: Sequence[str]) -> str:
    shown = f" The columns are {listed(columns, 8)}."
    if len(columns) == 1 and any(mark in columns[0] for mark in ";,\t| ") and name in columns[0]:
        return f"{shown} The file seems to have been read with the wrong separator: set sep=."
    for column in columns:
        if column.strip("\ufeffï»¿\x00ÿþ \t\xa0\"'") == name:
            return (
                f" The column {column!r} has stray characters in its name: strip them, as with "
                "df.columns.str.strip(), or read the file with the right encoding=."
            )
        if column != as_typed(column) and column in term.label:
            return f" Write the column {column!r} in backticks: `{column}`."
    if name in ("i", "c") and term.label.startswith(f"{name}."):
        return f" Write C({term.label[2:]}) for a factor, or {term.label[2:]} for a number."
    if near := did_you_mean(name, map(as_typed, columns)):
        return near
    if len(columns) == 1 or any(column.startswith("Unnamed: ") for column in columns[1:]):
        return f"{shown} If the file has a title above its header, read it with skiprows=."
    return shown
