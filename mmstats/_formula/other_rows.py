"""Terms whose value in a row depends on other rows, such as ``x.rank()``, on rows to predict."""

from __future__ import annotations

import hashlib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.expression import Expression
from mmstats._formula.scope import SUMMARIES, Kind, Scope
from mmstats._formula.table import Table, snapshot
from mmstats._formula.variables import Labels, Variable
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import DataWarning, FormulaError

_LAGS = {"shift", "diff", "pct_change", "rolling", "ffill", "bfill", "interpolate"}
_ORDERS = {"rank", "cumsum", "cumprod", "cummax", "cummin", "transform", "expanding"}
_PROBED_ROWS = 2000


@dataclass(eq=False)
class FittedRows:
    """The fitted columns of the terms that may depend on other rows; judged at first need.

    ``verdicts`` has, by a term's code, the fingerprint of its columns if it does and else None.
    A saved file holds only those. Where it holds none, ``verdicts`` is None.
    """

    columns: dict[str, Any] = field(default_factory=dict)
    usable: Array | None = None
    verdicts: dict[str, str | None] | None = field(default_factory=dict)

    @classmethod
    def of(
        cls, scope: Scope, terms: Iterable[Expression], table: Table, usable: Array | None
    ) -> FittedRows:
        names = {n for t in terms if not scope.is_elementwise(t) for n in scope.columns_of(t)}
        columns = {name: snapshot(table.column(name), table.is_shared) for name in names}
        return cls({n: c for n, c in columns.items() if c.ndim == 1}, usable if names else None)

    def _table(self, scope: Scope, term: Expression) -> Table | None:
        names = scope.columns_of(term)
        if not names or not self.columns.keys() >= set(names):
            return None
        return Table.of({name: self.columns[name] for name in names})

    def fingerprint(self, scope: Scope, term: Expression) -> str | None:
        table = self._table(scope, term)
        return None if table is None else _fingerprint(table, table.names)

    def depends(self, scope: Scope, term: Expression) -> bool:
        if scope.is_elementwise(term):
            return False
        if self.verdicts is None:
            return not term.attributes.isdisjoint(_LAGS | _ORDERS | SUMMARIES)
        if term.code not in self.verdicts:
            table = self._table(scope, term)
            found = table is not None and depends_on_other_rows(scope, term, table, self.usable)
            self.verdicts[term.code] = self.fingerprint(scope, term) if found else None
        return self.verdicts[term.code] is not None

    def variable(
        self, scope: Scope, term: Expression, new: Table, kind: Kind, usable: Array | None
    ) -> Variable:
        """A term that `depends` on other rows, where the fit settles its value; else an error."""
        if self.verdicts and self.verdicts[term.code] == _fingerprint(new, scope.columns_of(term)):
            return scope.variable(term, new, kind, usable)
        table = self._table(scope, term)
        if table is not None and (positions := _positions_in(table, new)) is not None:
            return scope.variable(term, table, kind, self.usable)[positions]
        if self.verdicts is None or is_lag(term):
            warn(
                f"{term.label} depends on other rows than its own, and was computed from the rows "
                "given, in their order. If that is not meant, make it a column before fitting.",
                DataWarning,
            )
            return scope.variable(term, new, kind, usable)
        if table is not None and (beside := self._beside(scope, term, table, new, kind)):
            return beside[0]
        raise refusal(term)

    def _beside(
        self, scope: Scope, term: Expression, table: Table, new: Table, kind: Kind
    ) -> list[Variable]:
        """The new rows' values after and before the fitted rows, if that changes neither's."""
        both = {n: pd.concat([table.column(n), new.column(n)]) for n in table.names}
        joined, size = Table.of({n: c.reset_index(drop=True) for n, c in both.items()}), len(table)
        usable, rows = np.ones(len(joined), bool), np.arange(len(joined))
        usable[:size] = True if self.usable is None else self.usable
        fitted, found = scope.variable(term, table, kind, self.usable), []
        for order in (rows, np.roll(rows, len(new))):
            value = _tried(scope, term, joined.take(order), usable[order], kind)
            if value is None or _differ(fitted, (value := value[np.argsort(order)])[rows[:size]]):
                return []
            found.append(value[rows[size:]])
        return [] if _differ(*found) else found


def is_lag(term: Expression) -> bool:
    """Whether the term looks only at neighbouring rows, which a new series brings with it."""
    return bool(term.attributes & _LAGS) and not term.attributes & _ORDERS


def refusal(term: Expression) -> FormulaError:
    return FormulaError(
        f"{term.label} depends on other rows than its own, so it has no value for rows other than "
        "the fitted ones. Use center(x) or standardize(x), which remember the fitted data, or "
        "compute the term as a column before fitting."
    )


def depends_on_other_rows(
    scope: Scope, term: Expression, table: Table, usable: Array | None = None
) -> bool:
    """Whether some rows, taken apart from the rest, get other values than they have among all."""
    whole = _tried(scope, term, table, usable) if len(table) > 1 else None
    if whole is None:
        return False
    for rows in _probes(table, scope.columns_of(term)):
        part = _tried(scope, term, table.take(rows), None if usable is None else usable[rows])
        if part is not None and _differ(whole[rows], part):
            return True
    return False


def _probes(table: Table, names: list[str]) -> Iterator[Array]:
    """For each column: its high and its low values, out of order, and a few rows alone."""
    sample = np.arange(0, len(table), 1 + len(table) // _PROBED_ROWS)
    for name in names:
        column = table.column(name)
        if column.ndim == 1:
            values = column.iloc[sample]
            values = values.astype(str) if values.dtype == object else values
            order = sample[np.argsort(pd.factorize(values, sort=True)[0], kind="stable")[::-1]]
            yield from np.array_split(order, 2)
            yield from np.unique([order[0], order[-1], column.isna().argmax()])[:, None]


def _tried(
    scope: Scope, term: Expression, table: Table, usable: Array | None, kind: Kind = "any"
) -> Variable | None:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            return scope.variable(term, table, kind, usable)
        except ValueError:
            return None


def _plain(variable: Variable) -> Array:
    if isinstance(variable, Labels):
        return np.fromiter((*variable.levels, None), object)[variable.codes]
    return variable


def _differ(first: Variable, second: Variable) -> bool:
    """Whether values differ. Other widths do not count: the design refuses those itself."""
    a, b = _plain(first), _plain(second)
    if a.shape != b.shape:
        return False
    if object in (a.dtype, b.dtype):
        return bool(((a != b) & ~(pd.isna(a) & pd.isna(b))).any())
    share = 1e-5 if np.float32 in (a.dtype, b.dtype) else 1e-10
    scale = np.abs(a[np.isfinite(a)], dtype=float).max(initial=0.0)
    return not np.allclose(a, b, rtol=0, atol=share * scale, equal_nan=True)


def _positions_in(table: Table, new: Table) -> Array | None:
    """Where the new rows are in the table, if each is there with its label and its values."""
    if not table.index.is_unique or table.index.nlevels != new.index.nlevels:
        return None
    positions = table.index.get_indexer(new.index)
    for name in table.names if positions.min() >= 0 else ():
        ours, theirs = table.column(name).iloc[positions], new.column(name)
        if not np.array_equal(*(c.to_numpy(object, na_value=None) for c in (ours, theirs))):
            return None
    return positions if positions.min() >= 0 else None


def _fingerprint(table: Table, names: list[str]) -> str:
    digest = hashlib.sha256()
    for name in names:
        column = table.column(name)
        column = column.astype(str) if column.dtype == object else column
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()
