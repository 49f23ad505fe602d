"""The model frame: every variable of a model on one table, and the rows that stay."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mmstats._formula.parse import Key
from mmstats._formula.scope import convert
from mmstats._formula.table import Table
from mmstats._formula.variables import Labels, Variable, missing_rows, rows_with
from mmstats._typing import Array
from mmstats.errors import DataError

STATUS_MEND = "Code an event as 1 or True and a censored row as 0 or False."
_CACHED_ROWS = 4096


class ModelFrame:
    """Collects variables, and marks the rows in which one is missing or the weight is zero.

    Variables stay untrimmed views of the data, so the design matrix is their only copy.
    """

    def __init__(self, table: Table, refuse_missing: bool = False) -> None:
        self.table = table
        self.variables: dict[Key, Variable] = {}
        self.names: dict[Key, str] = {}
        self.usable: Array | None = None  # None: every row
        self.positions: Array | None = None
        self.n_missing = self.n_zero_weight = 0
        self.missing_counts: dict[str, int] = {}
        self.undefined_counts: dict[str, int] = {}
        self.blank_columns: set[str] = set()  # Those in expressions that hold "".
        self._refuse_missing = refuse_missing
        self._infinite: list[tuple[str, Array]] = []

    def __getitem__(self, key: Key) -> Any:
        """A variable on the rows that stay."""
        variable = self.variables[key]
        return variable if self.positions is None else variable[self.positions]

    @property
    def n_rows(self) -> int:
        return len(self.table if self.positions is None else self.positions)

    def spread(self, values: Array, filler: float) -> Array:
        """Values of the rows that stay among all the rows, with ``filler`` in the others."""
        if self.positions is None:
            return values
        spread = np.full((len(self.table), *values.shape[1:]), filler, values.dtype, order="F")
        spread[self.positions] = values
        return spread

    def add(self, variables: Mapping[Key, Variable], names: Mapping[Key, str]) -> None:
        self.variables.update(variables)
        self.names.update(names)
        for key in _not_plainly_complete(variables, len(self.table)):
            self.screen(variables[key], names[key])

    def screen(self, variable: Variable, name: str) -> None:
        """Drop the variable's missing rows, and remember its infinite ones for `close`."""
        self.drop_missing(missing_rows(variable), name)
        if not isinstance(variable, Labels) and (rows := rows_with(np.isinf(variable))).any():
            self._infinite.append((name, rows))

    def add_row_arguments(self, rows: Mapping[str, Any]) -> None:
        """Add weights, offsets and the like, and drop the rows whose weight is zero."""
        for name, value in rows.items():
            key = Key("row", name)
            if key in self.variables:
                raise DataError(f"{name} is given twice: by Surv() and by {name}=. Give one.")
            label = f"{name}={value!r}" if isinstance(value, str) else name
            self.add({key: row_variable(self.table, value, name, self.usable)}, {key: label})
        for name in ("weights", "freq_weights"):
            if name in rows:
                self._apply_weights(Key("row", name))

    def _apply_weights(self, key: Key) -> None:
        weights: Any = self.variables[key]
        if (negative := self._among_usable(weights < 0)).any():
            raise DataError(
                f"{self.names[key]} is negative in {self.table.rows_named(negative)}. "
                "Weights must be zero or positive."
            )
        self.n_zero_weight += self._drop(weights == 0)

    def drop_missing(self, gaps: Array, name: str) -> None:
        if self._refuse_missing and (counted := self._among_usable(gaps)).any():
            raise DataError(
                f"{name} is missing in {self.table.rows_named(counted)}. "
                "Fill the values in, or pass missing='drop'."
            )
        if dropped := self._drop(gaps):
            self.n_missing += dropped
            self.missing_counts[name] = self.missing_counts.get(name, 0) + dropped

    def _among_usable(self, rows: Array) -> Array:
        return rows if self.usable is None else rows & self.usable

    def _drop(self, rows: Array) -> int:
        count = int(np.count_nonzero(self._among_usable(rows)))
        if count:
            self.usable = self._among_usable(~rows)
        return count

    def close(self) -> ModelFrame:
        """Settle the rows that stay; an infinite value in one of them is an error."""
        for name, rows in self._infinite:
            if (infinite := self._among_usable(rows)).any():
                raise DataError(
                    f"{name} is infinite in {self.table.rows_named(infinite)}. Drop those rows, "
                    "or mend the values (the log of 0 and a division by 0 are infinite)."
                )
        if self.usable is not None:
            self.positions = np.flatnonzero(self.usable)
        return self


def row_variable(table: Table, value: Any, name: str, needed: Array | None = None) -> Variable:
    """A per-row argument of a model: labels for strata and groups, and otherwise numbers."""
    kind = "labels" if name in ("strata", "groups", "treatment", "by") else "numeric"
    return read_per_row(table, value, name, kind, needed)


def read_per_row(
    table: Table, value: Any, name: str, kind: str, needed: Array | None = None
) -> Variable:
    column = table.per_row(value, name, needed)
    label = f"{name}={value!r}" if isinstance(value, str) else name
    if column.ndim == 2:
        raise DataError(f"{label} must be one column, not {column.shape[1]}.")
    if kind in ("labels", "identifiers"):
        return convert(column, label, "labels" if kind == "labels" else "identifiers")
    return convert(column, label, "numeric", STATUS_MEND if name == "status" else "")


def row_spans(arrays: Sequence[Array], n_rows: int) -> Iterator[slice]:
    """Runs of rows in which to visit columns, so that a row-major table is read only once."""
    strided = n_rows > _CACHED_ROWS and any(a.strides[0] != a.itemsize for a in arrays)
    step = _CACHED_ROWS if strided else max(n_rows, 1)
    return (slice(start, start + step) for start in range(0, n_rows, step))


def is_plainly_finite(values: Array) -> bool:
    """One BLAS pass that proves all values finite. It also fails on values past 1e150."""
    if values.ndim == 2 and not values.flags.forc:
        return bool(np.isfinite(values).all())
    flat = values if values.ndim == 1 else values.ravel(order="K")
    # Unlike dot, vdot neither warns of overflow nor copies a strided vector.
    return math.isfinite(np.vdot(flat, flat))


def _not_plainly_complete(variables: Mapping[Key, Variable], n_rows: int) -> list[Key]:
    floats, suspects = {}, set()
    for key, variable in variables.items():
        if isinstance(variable, Labels):
            suspects.add(key)
        elif variable.dtype.kind == "f":
            if variable.ndim == 1:
                floats[key] = variable
            elif not is_plainly_finite(variable):
                suspects.add(key)
    for span in row_spans(list(floats.values()), n_rows):
        suspects.update(
            key for key, values in floats.items() if not is_plainly_finite(values[span])
        )
    return [key for key in variables if key in suspects] if suspects else []
