"""What the formula layer hands to the models."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.absorbed import AbsorbedTerm
from mmstats._formula.arithmetic import single_type
from mmstats._formula.frame import read_per_row
from mmstats._formula.identifiers import renumbered
from mmstats._formula.instruments import Instruments
from mmstats._formula.parse import Key, parse
from mmstats._formula.patsy_design import HelperNames
from mmstats._formula.quoting import as_typed, quote
from mmstats._formula.table import Table
from mmstats._formula.text import blank_problem, rounded_problem
from mmstats._formula.variables import Labels
from mmstats._messages import warn
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError, DataWarning

# Up to here, labels are coded faster as Python objects than through an Index.
_FEW_ROWS = 5000


@dataclass(frozen=True, eq=False)
class ShapeTerm:
    """A shape term such as ``increasing(x, by=g)``, evaluated on some rows.

    On new rows, a row with a missing value has NaN in ``values`` and -1 in ``by_codes``.
    """

    kind: str
    label: str
    variables: tuple[str, ...]
    values: tuple[Array, ...]
    by: str | None = None
    by_codes: Array | None = None
    by_levels: tuple[Any, ...] | None = None
    order: int = 0
    alpha: float | None = None

    @property
    def places(self) -> tuple[Array, Array | None]:
        """Each row's place along the curve, and its group or its column of the grid."""
        return self.values[0], self.values[1] if len(self.values) == 2 else self.by_codes

    def take(self, rows: Array) -> ShapeTerm:
        by_codes = None if self.by_codes is None else self.by_codes[rows]
        return replace(self, values=tuple(each[rows] for each in self.values), by_codes=by_codes)


@dataclass(frozen=True, eq=False)
class ModelData(HelperNames):
    """A model's arrays on the rows that it keeps, with their names and labels."""

    y: Array
    X: Matrix
    columns: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    intercept: int | None
    response_name: str
    classes: tuple[Any, ...] | None
    index: pd.Index
    rows: dict[str, Array]
    row_levels: dict[str, tuple[Any, ...]]
    n_missing: int
    n_zero_weight: int
    formula: str | None
    shapes: tuple[ShapeTerm, ...]
    spec: DesignSpec
    notes: tuple[str, ...]
    table: Table = field(repr=False)
    absorbed: tuple[AbsorbedTerm, ...] = field(default=(), kw_only=True)
    instruments: Instruments | None = field(default=None, kw_only=True)

    @property
    def weighted(self) -> bool:
        return "weights" in self.rows

    def per_row(self, value: Any, name: str, kind: str = "labels") -> Array:
        """A column's name, a Series or an array, on the kept rows.

        Labels come as the codes 0 to G - 1, in the order of the sorted labels. The name of an
        absorbed factor, such as ``"a:b"``, gives that term's own codes.
        """
        if kind == "labels" and isinstance(value, str) and (term := self._absorbed_as(value)):
            return term.codes
        many = kind == "labels" and len(self.index) > _FEW_ROWS
        variable = read_per_row(self.table, value, name, "identifiers" if many else kind)
        bad = variable.codes < 0 if isinstance(variable, Labels) else ~np.isfinite(variable)
        if bad.any():
            label = f"{name}={value!r}" if isinstance(value, str) else name
            state = "missing" if kind == "labels" else "missing or infinite"
            raise DataError(
                f"{label} is {state} in {self.table.rows_named(bad)}, which the model uses. "
                "Fill the values in, or drop those rows before building the model."
            )
        if not isinstance(variable, Labels):
            return variable.astype(float)
        self.warn_if_in_dot(value, name)
        codes, used = renumbered(variable.codes, len(variable.levels))
        # Sorted labels have a blank first, and the longest number at an end.
        ends = [variable.levels[code] for code in (*used[:1], *used[-1:])]
        if variable.declared:
            ends = list(itertools.compress(variable.levels, np.bincount(used)))
        if problem := blank_problem(name, ends) or rounded_problem(name, ends):
            warn(problem, DataWarning)
        return codes

    def _absorbed_as(self, name: str) -> AbsorbedTerm | None:
        """The absorbed term whose factor is ``name``, unless another column has that name."""
        for term in self.absorbed:
            if term.factor == name:
                variables = getattr(getattr(self.spec, "formula", None), "variables", ())
                if Key("absorbed", quote(name)) in variables or name not in self.table:
                    return term
        return None

    def without_rows(self, mask: Array, note: str) -> ModelData:
        """These data less the rows that ``mask`` marks; ``note`` tells the summary why."""
        keep = ~np.asarray(mask, bool)
        if not keep.any():
            raise DataError(f"No rows are left to fit. {note}")
        rows, table = np.flatnonzero(keep), self.table.narrowed(keep)
        by_column = isinstance(self.X, np.ndarray) and self.X.flags.f_contiguous
        return replace(
            self,
            y=self.y[rows],
            X=self.X.T.take(rows, axis=1).T if by_column else self.X[rows],
            index=table.index,
            table=table,
            rows={name: values[rows] for name, values in self.rows.items()},
            shapes=tuple(shape.take(rows) for shape in self.shapes),
            absorbed=tuple(term.take(rows) for term in self.absorbed),
            instruments=self.instruments and self.instruments.take(rows),
            notes=(*self.notes, note),
        )

    def warn_if_in_dot(self, value: Any, name: str) -> tuple[str, ...]:
        """Warn if the column behind the argument ``name`` became a predictor through '.'."""
        formula = getattr(self.spec, "formula", None)
        if formula is None or not formula.dot:
            return ()
        named = value if isinstance(value, str) else getattr(value, "name", None)
        swept = set(formula.terms) - set(parse(formula.text).terms)
        among = formula.dot if named is None else tuple({str(named)} & set(formula.dot))
        columns = among if isinstance(value, str) else self._columns_like(value, name, among)
        return tuple(
            warn(
                f"'.' took in the column {column!r} as a predictor, and it also serves as {name}. "
                f"Write '. - {as_typed(column)}' to leave it out, or '. + {as_typed(column)}' to "
                "keep it.",
                DataWarning,
            )
            for column in columns
            if (quote(column),) in swept
        )

    def _columns_like(self, value: Any, name: str, among: tuple[str, ...]) -> list[str]:
        if not isinstance(self.table, Table):  # On Dask the name must do.
            return list(among)
        if np.ndim(value) != 1 or len(value) < len(self.table):
            return []
        given = np.asarray(self.table.align(value, name))
        # The design's first row rules out nearly all of a wide table at once.
        row = self.X[:1] if isinstance(self.X, np.ndarray) else self.X[:1].toarray()
        first = dict(zip(self.columns, row[0].tolist(), strict=True))
        near = (column for column in among if column not in first or first[column] in given[:1])
        return [
            c for c in near if pd.Series(given).equals(pd.Series(np.asarray(self.table.column(c))))
        ]

    def single_columns(self) -> list[int]:
        """The design's columns that each measure a float32 variable of their own."""
        formula = getattr(self.spec, "formula", None)
        if formula is None or not isinstance(self.table, Table):
            return []
        single = {
            position
            for term in formula.predictors.values()
            if any(n in self.table and single_type(self.table.column(n)) for n in term.names)
            for position in self.terms.get(term.label, ())
        }
        return sorted(single.intersection(self.spec.primary_columns(len(self.columns))))

    def variables(self) -> pd.DataFrame:
        """The data's columns that the formula uses, on the kept rows."""
        return self.spec.variables(self)


@dataclass(frozen=True, eq=False)
class NewRows:
    """The design of rows to predict. A row with a missing value is NaN in ``X``."""

    X: Matrix
    index: pd.Index
    shapes: tuple[ShapeTerm, ...]
    table: Table = field(repr=False)
    row_levels: Mapping[str, tuple[Any, ...]] = field(repr=False)
    absorbed: tuple[AbsorbedTerm, ...] = ()

    def per_row(self, value: Any, name: str, kind: str = "labels") -> Array:
        """As `ModelData.per_row`, but a missing value is NaN or the code -1.

        The labels of an argument that the model had, such as strata, get the model's codes.
        """
        variable = read_per_row(self.table, value, name, kind)
        if not isinstance(variable, Labels):
            return variable.astype(float)
        return variable.codes_in(self.row_levels.get(name, variable.levels), name)


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignSpec(abc.ABC):
    """How a model's design was built.

    Attributes
    ----------
    response : str
        The kind of response, and ``classes`` its labels if it is coded.
    row_columns : dict
        The column behind each per-row argument that was given by name, such as ``offset``.
    row_levels : dict
        The labels of each coded per-row argument, such as ``strata``.
    """

    response: str
    classes: tuple[Any, ...] | None
    row_columns: dict[str, str]
    row_levels: dict[str, tuple[Any, ...]]

    @abc.abstractmethod
    def build(self, new: Any) -> NewRows:
        """The design of new rows."""

    @abc.abstractmethod
    def variables(self, data: ModelData) -> pd.DataFrame:
        """The variables behind the design of ``data``, which `build` accepts."""

    def primary_columns(self, n_columns: int) -> list[int]:
        """The design's columns that each measure a numeric variable of their own."""
        return list(range(n_columns))
