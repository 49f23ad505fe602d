"""From a response and a ready design matrix to a model's arrays."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.absorbed import named_terms, review, with_gaps
from mmstats._formula.data import DesignSpec, ModelData, NewRows
from mmstats._formula.frame import ModelFrame, is_plainly_finite
from mmstats._formula.instruments import Instruments, endogenous_positions
from mmstats._formula.outcomes import outcome_fields, outcome_spec
from mmstats._formula.parse import RESPONSE, Key
from mmstats._formula.reader import refuses_missing
from mmstats._formula.response import RESPONSE_KINDS, RESPONSE_MEND
from mmstats._formula.scope import convert
from mmstats._formula.survey import Survey
from mmstats._formula.table import Table, is_sequence
from mmstats._formula.variables import as_numbers
from mmstats._linalg.matrix import dense
from mmstats._messages import listed
from mmstats._parallel import is_dask
from mmstats._typing import Matrix
from mmstats.errors import DataError

_TEXT_MEND = "Code it as dummies, or use a formula."


@dataclass(frozen=True, eq=False, kw_only=True)
class ArraySpec(DesignSpec):
    """The recipe of a design that the user built; ``named`` if its columns came with names."""

    columns: tuple[str, ...]
    named: bool
    absorbed: tuple[str, ...] = ()  # The names of the absorbed factors.

    def variables(self, data: ModelData) -> pd.DataFrame:
        values = data.X if isinstance(data.X, np.ndarray) else data.X.toarray()
        frame = pd.DataFrame(values, index=data.index, columns=list(self.columns))
        for term in data.absorbed:
            if term.factor not in frame:
                frame[term.factor] = term.levels.take(term.codes)
        return frame

    def build(self, new: Any) -> NewRows:
        width = len(self.columns)
        if isinstance(new, pd.Series) and width + len(self.absorbed) > 1:
            new = new.to_frame().T
        source = _as_frame(new)
        table = None if source is None else Table.of(source)
        if absent := [name for name in self.absorbed if table is None or name not in table]:
            raise DataError(
                f"The new data lack the labels of the absorbed factor {listed(absent)}. Pass a "
                "DataFrame with the columns of exog and a column of that name."
            )
        matrix = _as_matrix(new if source is None else self._own_columns(source))
        if source is None and matrix.shape == (width, 1) and np.ndim(new) == 1:
            matrix = matrix.T
        if matrix.shape[1] != width:
            raise DataError(
                f"The new data have {matrix.shape[1]} columns, but the model has {width}: "
                f"{listed(self.columns, 8)}. No constant is added for you."
            )
        table = _table(None, None, matrix.shape[0]) if table is None else table
        frame = ModelFrame(table)
        _add_factors(frame, {name: table.column(name) for name in self.absorbed})
        _screen(matrix, self.columns, frame)
        if frame.close().usable is not None and isinstance(matrix, np.ndarray):
            matrix = np.where(frame.usable[:, None], matrix, np.nan)  # type: ignore[index]
        absorbed = with_gaps(named_terms(self.absorbed, frame), frame)
        return NewRows(matrix, table.index, (), table, self.row_levels, absorbed)

    def _own_columns(self, source: pd.DataFrame) -> pd.DataFrame:
        """The model's columns by name; by position only where either side has no names."""
        names = [str(name) for name in source.columns]
        absent = [name for name in self.columns if name not in names]
        if not absent:
            return source.set_axis(names, axis=1)[list(self.columns)]
        if self.absorbed:
            source = source.loc[:, [name not in self.absorbed for name in names]]
        if self.named and any(isinstance(name, str) for name in source.columns):
            raise DataError(f"The new data lack the model's column {listed(absent)}.")
        return source


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    response: str = "numeric",
    rows: Mapping[str, Any] | None = None,
    missing: str = "drop",
    absorb: Any = None,
    endogenous: Any = None,
    instruments: Any = None,
) -> ModelData:
    """Build a model's arrays from ``endog`` and ``exog``; see `from_formula` for the rest.

    ``exog`` is copied unless it cannot be edited, and a sparse one stays sparse. ``absorb`` has
    the labels of a factor, or a column for each of several. ``endogenous`` has names or
    positions in ``exog``, and ``instruments`` the columns that are excluded from it.
    """
    if isinstance(endog, str):
        raise TypeError("endog must be an array. For a formula, use from_formula(formula, data).")
    rows = rows or {}
    if (endogenous is None) != (instruments is None):
        raise TypeError(
            "endogenous= and instruments= go together: the first names columns of exog, and the "
            "second holds the instruments that are excluded from it."
        )
    frame, matrix = read_arrays(endog, exog, response, rows, missing, absorb, instruments)
    intercept, survey = column_of_ones(matrix), Survey.of(frame, response)
    spec, notes = array_design(exog, survey, response, rows, matrix.shape[1], intercept)
    if absorb is not None:
        spec = replace(spec, absorbed=tuple(k.name for k in frame.names if k.role == "absorbed"))
    if frame.positions is None and frame.table.is_shared and _can_be_edited(matrix, exog):
        matrix = matrix.copy(order="K") if isinstance(matrix, np.ndarray) else matrix.copy()
    data = assemble_arrays(spec, frame, matrix, intercept, response_name(endog), notes)
    if instruments is not None:
        data = replace(data, instruments=_instruments(frame, endogenous, spec.columns))
    if data.absorbed:
        data = replace(data, notes=notes + review(data.absorbed))
    shared = data.table.is_shared and data.table.names
    return replace(data, table=data.table.detached((), {})) if shared else data


def _can_be_edited(matrix: Matrix, exog: Any) -> bool:
    """Whether the matrix may be the user's own memory, and that is not read-only."""
    if not isinstance(exog, np.ndarray):
        return True
    owner = exog
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    return (exog.flags.writeable or owner.flags.writeable) and np.may_share_memory(matrix, exog)


def read_arrays(
    endog: Any,
    exog: Any,
    response: str,
    rows: Mapping[str, Any],
    missing: str,
    absorb: Any = None,
    instruments: Any = None,
) -> tuple[ModelFrame, Matrix]:
    """The closed frame of one chunk, and ``exog`` on its kept rows."""
    source = _as_frame(exog)
    matrix = _as_matrix(exog if source is None else source)
    table, name = _table(source, endog, matrix.shape[0]), repr(response_name(endog))
    frame = ModelFrame(table, refuses_missing(missing))
    y = convert(table.align(endog, "endog"), name, RESPONSE_KINDS[response], RESPONSE_MEND)
    frame.add({RESPONSE: y}, {RESPONSE: name})
    _screen(matrix, None if source is None else source.columns, frame)
    if absorb is not None:
        _add_factors(frame, _factors(absorb, len(table)))
    if instruments is not None:
        _add_instruments(frame, instruments)
    frame.add_row_arguments({name: value for name, value in rows.items() if value is not None})
    frame.close()
    return frame, matrix if frame.positions is None else matrix[frame.positions]


def _factors(absorb: Any, n_rows: int) -> dict[str, Any]:
    """The columns of ``absorb`` by name; without names, "absorb" or "absorb1", "absorb2", ..."""
    if is_dask(absorb):
        raise DataError("absorb needs labels in memory, not a Dask collection. Call .compute().")
    if not isinstance(absorb, pd.Series) and (source := _as_frame(absorb)) is not None:
        columns = [column for _, column in source.items()]
        if not isinstance(absorb, pd.DataFrame):  # Its rows have no labels to align by.
            columns = [pd.Index(column) for column in columns]
    elif isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        columns = list(absorb.T)
    elif (
        isinstance(absorb, list | tuple) and len(absorb) != n_rows and all(map(is_sequence, absorb))
    ):
        columns = list(absorb)
    else:
        columns = [absorb]
    if not columns:
        raise DataError("absorb has no columns. Pass None for a model without absorbed effects.")
    factors: dict[str, Any] = {}
    for number, column in enumerate(columns, 1):
        name = getattr(column, "name", None)
        if not name or not isinstance(name, str):
            name = f"absorb{number}" if len(columns) > 1 else "absorb"
        if name in factors:
            raise DataError(f"absorb has two columns named {name!r}. Rename or drop one.")
        factors[name] = column
    return factors


def _add_factors(frame: ModelFrame, factors: Mapping[str, Any]) -> None:
    for name, labels in factors.items():
        key, label = Key("absorbed", name), name if name == "absorb" else f"absorb[{name!r}]"
        column = frame.table.align(labels, label, frame.usable)
        frame.add({key: convert(column, label, "identifiers")}, {key: label})


def _add_instruments(frame: ModelFrame, instruments: Any) -> None:
    """Their columns by name; without names "z1", "z2", ..."""
    if is_dask(instruments):
        raise DataError("instruments must be in memory, not a Dask collection. Call .compute().")
    source = _as_frame(instruments)
    columns: list[tuple[Any, Any]]
    if source is None:
        if np.asarray(instruments).dtype.kind in "US":
            raise DataError(
                "instruments takes their values, such as data[['z1', 'z2']], not names."
            )
        columns = [(None, column) for column in dense(_as_matrix(instruments)).T]
    elif isinstance(instruments, pd.Series):
        columns = [(instruments.name, instruments)]
    else:
        labelled = isinstance(instruments, pd.DataFrame)
        columns = [(name, own if labelled else own.to_numpy()) for name, own in source.items()]
    for number, (name, column) in enumerate(columns, 1):
        key = Key("instrument", name if name and isinstance(name, str) else f"z{number}")
        if key in frame.variables:
            raise DataError(f"instruments has two columns named {key.name!r}. Rename one.")
        label = f"The instrument {key.name!r}"
        column = frame.table.align(column, label, frame.usable)
        frame.add({key: convert(column, label, "numeric", _TEXT_MEND)}, {key: label})


def _instruments(frame: ModelFrame, endogenous: Any, columns: tuple[str, ...]) -> Instruments:
    positions = endogenous_positions(endogenous, columns)
    names = tuple(key.name for key in frame.variables if key.role == "instrument")
    if both := [name for name in names if name in columns]:
        role = "endogenous" if columns.index(both[0]) in positions else "a control"
        raise DataError(
            f"{both[0]!r} is both {role} and an instrument. The controls instrument themselves: "
            "instruments holds only the columns that are excluded from exog."
        )
    Z = np.array([frame[Key("instrument", name)] for name in names], dtype=float).T
    terms: dict[str, tuple[int, ...]] = {name: (at,) for at, name in enumerate(names)}
    return Instruments(positions, names, terms, Z).counted(columns)


def array_design(
    exog: Any,
    survey: Survey,
    response: str,
    rows: Mapping[str, Any],
    width: int,
    intercept: int | None,
) -> tuple[ArraySpec, tuple[str, ...]]:
    """Check the survey of all the rows; ``exog`` gives only names, and may be empty."""
    outcomes, notes = outcome_spec(survey, response, rows)
    source = _as_frame(exog)
    columns = _column_names(source, width, intercept)
    return ArraySpec(**outcomes, columns=columns, named=source is not None), notes


def assemble_arrays(
    spec: ArraySpec,
    frame: ModelFrame,
    matrix: Matrix,
    intercept: int | None,
    response_name: str,
    notes: tuple[str, ...] = (),
) -> ModelData:
    return ModelData(
        **outcome_fields(spec, frame),
        X=matrix,
        columns=spec.columns,
        terms={name: (j,) for j, name in enumerate(spec.columns)},
        intercept=intercept,
        response_name=response_name,
        formula=None,
        shapes=(),
        notes=notes,
        absorbed=named_terms(spec.absorbed, frame),
    )


def column_of_ones(matrix: Matrix) -> int | None:
    """The first column that is 1 in every row."""
    dense = isinstance(matrix, np.ndarray)
    head = matrix[:32] if dense else matrix[:32].toarray()
    for j in np.flatnonzero((head == 1).all(axis=0)):
        if ((matrix[:, j] if dense else matrix[:, [j]].toarray()) == 1).all():
            return int(j)
    return None


def _as_frame(exog: Any) -> pd.DataFrame | None:
    """``exog`` as a DataFrame if its columns have names."""
    if isinstance(exog, pd.DataFrame):
        return exog
    if isinstance(exog, pd.Series):
        return exog.to_frame("x1" if exog.name is None else exog.name)
    if isinstance(exog, Mapping) or hasattr(exog, "schema"):
        table = Table.of(exog)
        return pd.DataFrame({name: table.column(name) for name in table.names})
    return None


def _as_matrix(exog: Any) -> Matrix:
    sparse = sys.modules.get("scipy.sparse")
    if sparse is not None and sparse.issparse(exog):
        matrix = sparse.csr_array(exog, dtype=float)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix
    if isinstance(exog, np.ma.MaskedArray):
        exog = np.ma.filled(exog.astype(float), np.nan)
    if not isinstance(exog, pd.DataFrame):
        exog = np.asarray(exog)
        if exog.ndim not in (1, 2):
            raise DataError(
                f"exog must be a matrix with a row for each observation, not {exog!r:.60}."
            )
        exog = exog[:, None] if exog.ndim == 1 else exog
    return np.asarray(as_numbers(exog, "exog", _TEXT_MEND), dtype=float)


def _table(source: pd.DataFrame | None, endog: Any, n_rows: int) -> Table:
    if source is not None:
        return Table.of(source)
    if isinstance(endog, pd.Series | pd.DataFrame) and len(endog) == n_rows:
        return Table({}, endog.index, labelled=True)
    return Table({}, pd.RangeIndex(n_rows), labelled=False)


def _screen(matrix: Matrix, names: Any, frame: ModelFrame) -> None:
    """Tell the frame of the matrix's missing and infinite values."""
    dense = isinstance(matrix, np.ndarray)
    if is_plainly_finite(matrix if dense else matrix.data):
        return
    if dense:
        suspects = np.flatnonzero(~np.isfinite(matrix).all(axis=0))
    else:
        suspects, matrix = np.unique(matrix.indices[~np.isfinite(matrix.data)]), matrix.tocsc()
    for j in suspects:
        name = f"Column {j} of exog" if names is None else repr(str(names[j]))
        frame.screen(matrix[:, j] if dense else matrix[:, [j]].toarray(), name)


def response_name(endog: Any) -> str:
    name = endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None)
    return "y" if name is None or name == "" else str(name)


def _column_names(
    source: pd.DataFrame | None, width: int, intercept: int | None
) -> tuple[str, ...]:
    if source is None:
        names = [f"x{j + 1}" for j in range(width - (intercept is not None))]
        if intercept is not None:
            names.insert(intercept, "const")
        return tuple(names)
    labels = pd.Index([str(name) for name in source.columns])
    if not labels.is_unique:
        raise DataError(
            f"exog has two columns named {labels[labels.duplicated()][0]!r}. Rename one."
        )
    return tuple(labels)
