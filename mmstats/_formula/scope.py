"""Evaluates a formula's expressions on a table."""

from __future__ import annotations

import ast
import contextlib
import pickle
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mmstats._formula import arithmetic, names
from mmstats._formula.expression import COMPARED, FUNCTION, HOOK, OPERATE, Expression
from mmstats._formula.identifiers import Identifiers, as_identifiers
from mmstats._formula.quoting import quote
from mmstats._formula.stateful import MARK, Transform
from mmstats._formula.table import Table, is_sequence, snapshot
from mmstats._formula.variables import (
    Labels,
    Variable,
    as_labels,
    as_numbers,
    as_variable,
    decoded,
    for_arithmetic,
)
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError

Kind = Literal["any", "numeric", "labels", "identifiers"]

SUMMARIES = {
    *("mean", "median", "std", "var", "min", "max", "sum", "mode", "unique", "value_counts"),
    *("quantile", "percentile", "nanquantile", "nanpercentile"),
    *("nanmean", "nanmedian", "nanstd", "nanmin", "nanmax"),
}
_ELEMENTWISE = {"where", "select", "clip", "round", "abs"}
_ROUNDING = {"floor", "ceil", "trunc", "rint", "sign", "heaviside", "mod", "floor_divide"}
_ORDERING = {ast.Lt, ast.LtE, ast.Gt, ast.GtE, "lt", "le", "gt", "ge", "between", "cat"}


@dataclass
class Scope:
    """The meaning of each name in a formula, fixed when the model is built.

    It keeps only those of the caller's variables that the formula uses.
    """

    columns: dict[str, None] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    functions: dict[str, Any] = field(default_factory=dict)
    transforms: dict[tuple[str, int], Transform] = field(default_factory=dict)
    # The caller's names that a saved formula uses and that were not given when it was loaded.
    external: tuple[str, ...] = ()
    # What calls such as x.mean() gave in the fit, kept while ``fitting`` and given again after.
    summaries: dict[tuple[str, int], Any] = field(default_factory=dict)
    # The fitted categories of the columns in expressions, and whether they are ordered.
    categories: dict[str, tuple[tuple[Any, ...], bool]] = field(default_factory=dict)
    fitting: bool = False

    @classmethod
    def bind(
        cls, terms: Iterable[Expression], table: Table, namespace: Mapping[str, Any] | None
    ) -> Scope:
        """Look up every name: in the data, then in ``namespace``, then among the built-ins."""
        scope = cls()
        for term in terms:
            others = [name for name in term.names if name not in table]
            scope.columns.update({name: None for name in term.names if name not in others})
            if not others and not term.functions:
                continue
            namespace = names.caller_namespace() if namespace is None else namespace
            for name in term.functions:
                if name in namespace and names.overrides(name, namespace[name]):
                    scope.functions[name] = namespace[name]
                elif "." not in name and not names.is_builtin(name):
                    raise names.unknown_function(name, term)
            for name in others:
                if name in namespace and (term.column is None or is_sequence(namespace[name])):
                    scope.values[name] = snapshot(namespace[name])
                elif term.column is not None or not names.is_builtin(name):
                    raise names.unknown_name(name, term, table.names)
        return scope

    def __getstate__(self) -> dict[str, Any]:
        if not self.values and not self.functions:
            return vars(self)
        import cloudpickle  # pickle itself refuses modules and local functions.

        captured = cloudpickle.dumps({"values": self.values, "functions": self.functions})
        return {**vars(self), "values": {}, "functions": {}, "captured": captured}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "captured" in state:
            vars(self).update(pickle.loads(vars(self).pop("captured")))

    def function(self, name: str) -> Any:
        return self.functions[name] if name in self.functions else names.builtin(name)

    def stateful_calls(self, term: Expression) -> int:
        count = 0
        for name in term.functions:
            root, *path = name.split(".")
            owner = self.values.get(root) if path else self.function(root)
            for attribute in path:
                owner = getattr(owner, attribute, None)
            count += hasattr(owner, MARK)
        return count

    def columns_of(self, term: Expression) -> list[str]:
        return [name for name in term.names if name in self.columns]

    def is_elementwise(self, term: Expression) -> bool:
        """Whether the term's text alone shows that each row's value comes from that row."""
        if term.column is not None:
            return True
        for name in term.functions:
            if name.startswith("np."):
                if name[3:] not in _ELEMENTWISE and not _is_ufunc(getattr(np, name[3:], None)):
                    return False
            elif name in self.functions:
                if not (hasattr(own := self.functions[name], MARK) or _is_ufunc(own)):
                    return False
            elif name not in names.BUILTINS and name != "abs":
                return False
        plain = all(f"np.{name}" in term.functions for name in term.attributes)
        return plain and term.syntax.isdisjoint((ast.Subscript, ast.MatMult, ast.comprehension))

    def _passes_missing_on(self, term: Expression) -> bool:
        own = (self.functions[name] for name in term.functions if name in self.functions)
        return not term.handles_missing and all(
            hasattr(function, MARK) or isinstance(function, np.ufunc) for function in own
        )

    def inherited_missing(self, term: Expression, table: Table) -> Array | None:
        """The rows where an input is missing, so that ``I(x > 0)`` is missing where x is.

        None if there are none, or if the term may be filling them in on purpose.
        """
        if term.column or not self._passes_missing_on(term):
            return None
        gaps = np.zeros(len(table), bool)
        for name in term.names:
            if name in self.columns and (column := table.column(name)).ndim == 1:
                gaps |= pd.isna(column.array)
        return gaps if gaps.any() else None

    def variable(
        self,
        term: Expression,
        table: Table,
        kind: Kind,
        usable: Array | None = None,
        mend: str = "",
    ) -> Variable:
        """The term's value in each row. Stateful transforms see only the ``usable`` rows."""
        name = repr(term.label)
        if term.column in self.columns:
            return convert(table.column(str(term.column)), name, kind, mend)
        value = self.evaluate(term, table, usable)
        if not isinstance(value, names.Categorical):
            return convert(table.align(value, f"The term {name}"), name, kind, mend)
        if kind == "numeric":
            raise DataError(f"{name} must be numeric, but C() makes it categorical. {mend}".strip())
        column = table.align(value.data, f"The term {name}")
        if kind == "identifiers" and value.levels is None:
            return as_identifiers(column, name)
        labels = as_labels(column, name)
        if value.levels is None:
            return replace(labels, contrast=value.contrast)
        levels = tuple(pd.Index(list(value.levels), dtype=object).unique().tolist())
        levels = tuple(level.item() if isinstance(level, np.generic) else level for level in levels)
        codes = labels.codes_in(levels, name, "its levels=")
        labels = Labels(codes, levels, declared=True, contrast=value.contrast, ordered=True)
        return Identifiers.of(labels) if kind == "identifiers" else labels

    def evaluate(self, term: Expression, table: Table, usable: Array | None = None) -> Any:
        """The term's value as Python computes it. ``usable`` may count each row's repeats."""
        if term.column is not None:
            return self._value(term.column, term, table)[0]
        values = {name: self._value(name, term, table) for name in term.names}
        value = self._run(term, table, usable, values, self.fitting)
        if all(wide is own for wide, own in values.values()) or not self._may_step(term):
            return value
        # A step that the text does not show, as in the caller's function, falls as in pandas.
        with contextlib.suppress(ValueError, TypeError):
            values = {name: self._value(name, term, table)[1:] * 2 for name in term.names}
            narrow = self._run(term, table, usable, values, False)
            if isinstance(value, names.Categorical):
                return value._replace(data=self._stepped(term, narrow.data, value.data))
            return self._stepped(term, narrow, value)
        return value

    def _may_step(self, term: Expression) -> bool:
        rounds = term.attributes & _ROUNDING or term.syntax & {ast.FloorDiv, ast.Mod}
        return bool(rounds or not self.is_elementwise(term)) and not self.stateful_calls(term)

    def _calls_own(self, term: Expression) -> bool:
        return ast.Lambda in term.syntax or not self.functions.keys().isdisjoint(term.functions)

    def _stepped(self, term: Expression, narrow: Any, wide: Any) -> Any:
        # Labels that pandas spells from the numbers keep the spelling of float64.
        numeric = getattr(getattr(wide, "dtype", None), "kind", "O") in "fiub"
        return arithmetic.with_steps_of(narrow, wide) if numeric or self._calls_own(term) else wide

    def _run(
        self,
        term: Expression,
        table: Table,
        usable: Array | None,
        values: Mapping[str, tuple[Any, ...]],
        fitting: bool,
    ) -> Any:
        def hook(number: int, function: Any) -> Any:
            if function is names.BUILTINS["Q"]:
                return lambda name: table.column(str(name))
            key = term.code, number
            if number in term.repeated_calls and not hasattr(function, MARK):
                return function
            if not hasattr(function, MARK):
                return partial(self._call, key, function, len(table) if fitting else None)
            kind = getattr(function, MARK)
            if key not in self.transforms:
                self.transforms[key] = Transform(vars(kind()), learner=kind)
            rows = np.ones(len(table), bool) if usable is None else usable
            return self.transforms[key].on_rows(key, kind, table.index, rows)

        variables = {HOOK: hook, OPERATE: arithmetic.operate}
        for name, (wide, own) in values.items():
            variables[quote(name)], variables[COMPARED + quote(name)] = wide, own
        variables |= {
            FUNCTION + name: self.function(name) for name in term.functions if "." not in name
        }
        try:
            return eval(term.compiled, variables)
        except (DataError, FormulaError, MemoryError):
            raise
        except Exception as error:
            raise self._explain(error, term, table) from error

    def _call(
        self, key: tuple[str, int], function: Any, n_fitted: int | None, /, *args: Any, **named: Any
    ) -> Any:
        """One call in a term. If it sums the fitted rows up, other rows get the same value."""
        cuts = (function is pd.cut or function is pd.qcut) and "retbins" not in named
        if n_fitted is None and key in self.summaries:
            return _cut(function, self.summaries[key], args, named) if cuts else self.summaries[key]
        if n_fitted is not None and cuts and len(args) <= 3:
            value, edges = function(*args, **named, retbins=True)
            if function is pd.qcut or np.ndim(args[1] if args[1:] else named["bins"]) == 0:
                self.summaries[key] = edges
            return value
        value = arithmetic.call(function, *args, **named)
        if n_fitted is not None and _is_summary(getattr(function, "__name__", ""), value, n_fitted):
            self.summaries[key] = value
        return value

    def _value(self, name: str, term: Expression, table: Table) -> tuple[Any, Any]:
        """What a name means in arithmetic, and in a comparison: these differ for float32."""
        if name not in self.columns:
            return (self.values[name] if name in self.values else names.builtin(name),) * 2
        # A copy, since a function in the formula may write to its argument.
        column = self._as_fitted(name, term, decoded(table.column(name)).copy())
        if term.is_categorical and term.functions[1:] in ((), ("Treatment",)):
            return column, column
        as_float = term.multiplies and not term.is_categorical
        wide = for_arithmetic(column, as_float, self._passes_missing_on(term))
        single = arithmetic.single_type(column)
        return wide, wide if single is None or column.ndim == 2 else wide.astype(single)

    def _as_fitted(self, name: str, term: Expression, column: Any) -> Any:
        """The column with the categories that it had in the fit, where their order may count."""
        dtype = getattr(column, "dtype", None)
        orders = not _ORDERING.isdisjoint({*term.syntax, *term.attributes})
        if (
            self.fitting
            and isinstance(dtype, pd.CategoricalDtype)
            and (orders or (dtype.ordered and not term.is_categorical) or self._calls_own(term))
        ):
            self.categories[name] = tuple(dtype.categories.tolist()), bool(dtype.ordered)
        if self.fitting or name not in self.categories:
            return column
        levels, ordered = self.categories[name]
        try:
            codes = as_labels(column, repr(name)).codes_in(levels, repr(name))
        except DataError:
            index = pd.Index(levels)
            by_value = index.dtype.kind in "fiu" and index.is_monotonic_increasing
            if "cat" in term.attributes or (orders and not by_value):
                raise
            return column
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(levels), ordered), column.index)

    def _explain(self, error: Exception, term: Expression, table: Table) -> ValueError:
        """Blame a column of text or dates if there is one, as Python's own words would not."""
        if "truth value of" in str(error):
            return FormulaError(
                f"Cannot compute {term.label}: and, or, not, if, in, min and max do not work on "
                "columns. Write (a > 0) & (b > 0), |, ~, np.where, .isin() or np.maximum."
            )
        if isinstance(error, TypeError) and re.fullmatch(
            r"(np\.)?log\(.*, (base=)?\d+\)", term.code
        ):
            return FormulaError(f"{term.label}: log() takes no base. Write np.log10 or np.log2.")
        if isinstance(error, TypeError | ValueError) and not term.is_categorical:
            for name in term.names:
                try:
                    if name in self.columns:
                        as_numbers(table.column(name), repr(name))
                except DataError as cause:
                    return DataError(f"Cannot compute {term.label}: {cause} (Python: {error})")
        if isinstance(error, AttributeError) and term.label in table:
            return FormulaError(f"Write the column {term.label!r} in backticks: `{term.label}`.")
        reason = getattr(error, "message", error)
        return FormulaError(f"Cannot compute {term.label}: {reason} ({type(error).__name__}).")


def _is_ufunc(function: Any) -> bool:
    return isinstance(function, np.ufunc) and not function.signature


def _is_summary(name: str, value: Any, n_rows: int) -> bool:
    if pd.api.types.is_scalar(value):
        return name not in ("len", "size")  # These shape the new rows' arrays.
    return name in SUMMARIES and n_rows not in getattr(value, "shape", (n_rows,))


def _cut(function: Any, edges: Any, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """``pd.cut`` or ``pd.qcut`` at the fitted edges."""
    by_rank = function is pd.qcut
    named = dict(zip(("x", "bins", "labels" if by_rank else "right"), args, strict=False)) | named
    named.pop("q", None)
    named |= {"bins": edges} | ({"include_lowest": True} if by_rank else {})
    return pd.cut(**named)


def convert(column: Any, name: str, kind: Kind, mend: str = "") -> Variable:
    if kind == "numeric":
        return as_numbers(column, name, mend)
    if kind == "identifiers":
        return as_identifiers(column, name)
    return as_labels(column, name) if kind == "labels" else as_variable(column, name)
