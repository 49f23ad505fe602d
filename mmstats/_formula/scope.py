"""Evaluates a formula's expressions on a table."""

from __future__ import annotations

import pickle
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from mmstats._formula import names
from mmstats._formula.expression import FUNCTION, HOOK, Expression
from mmstats._formula.quoting import quote
from mmstats._formula.stateful import MARK, Transform
from mmstats._formula.table import Table, is_sequence
from mmstats._formula.variables import (
    Labels,
    Variable,
    as_labels,
    as_numbers,
    as_variable,
    for_arithmetic,
)
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError

Kind = Literal["any", "numeric", "labels"]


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
                    scope.values[name] = namespace[name]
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
        labels = as_labels(table.align(value.data, f"The term {name}"), name)
        if value.levels is None:
            return Labels(labels.codes, labels.levels, labels.declared, contrast=value.contrast)
        levels = tuple(pd.Index(list(value.levels), dtype=object).unique().tolist())
        levels = tuple(level.item() if isinstance(level, np.generic) else level for level in levels)
        codes = labels.codes_in(levels, name, "its levels=")
        return Labels(codes, levels, declared=True, contrast=value.contrast)

    def evaluate(self, term: Expression, table: Table, usable: Array | None = None) -> Any:
        """The term's value as Python computes it. ``usable`` may count each row's repeats."""
        if term.column is not None:
            return self._value(term.column, term, table)

        def hook(number: int, function: Any) -> Any:
            if function is names.BUILTINS["Q"]:
                return lambda name: table.column(str(name))
            if not hasattr(function, MARK):
                return function
            key, kind = (term.code, number), getattr(function, MARK)
            if key not in self.transforms:
                self.transforms[key] = Transform(vars(kind()), learner=kind)
            rows = np.ones(len(table), bool) if usable is None else usable
            return self.transforms[key].on_rows(key, kind, table.index, rows)

        variables = {quote(name): self._value(name, term, table) for name in term.names}
        variables |= {
            FUNCTION + name: self.function(name) for name in term.functions if "." not in name
        }
        try:
            return eval(term.compiled, {**variables, HOOK: hook})
        except (DataError, FormulaError, MemoryError):
            raise
        except Exception as error:
            raise self._explain(error, term, table) from error

    def _value(self, name: str, term: Expression, table: Table) -> Any:
        if name not in self.columns:
            return self.values[name] if name in self.values else names.builtin(name)
        # A copy, since a function in the formula may write to its argument.
        column = table.column(name).copy()
        if term.is_categorical and term.functions[1:] in ((), ("Treatment",)):
            return column
        as_float = term.multiplies and not term.is_categorical
        return for_arithmetic(column, as_float, self._passes_missing_on(term))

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


def convert(column: Any, name: str, kind: Kind, mend: str = "") -> Variable:
    if kind == "numeric":
        return as_numbers(column, name, mend)
    return as_labels(column, name) if kind == "labels" else as_variable(column, name)
