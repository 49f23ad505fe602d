"""One view of every data container: named columns, row labels and a choice of rows."""

from __future__ import annotations

import collections
import copy
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array
from mmstats.errors import DataError

_PANDAS_2 = pd.__version__.startswith("2.")
# Up to this many cells, copying all the data costs next to nothing beside a fit.
_SMALL_CELLS = 100_000


class Table:
    """Some rows of the user's data. A column is converted only when it is asked for."""

    _own: Mapping[str, Any] = {}  # Columns on these rows, out of the user's reach.
    _wider: tuple[Table, Array] | None = None  # The table before `narrowed`, and the rows kept.

    def __init__(
        self, source: Any, labels: pd.Index, labelled: bool, positions: Array | None = None
    ) -> None:
        self._source, self._labels, self._labelled = source, labels, labelled
        self._positions = positions
        self.index = labels if positions is None else labels.take(positions)

    @classmethod
    def of(cls, data: Any) -> Table:
        """Wrap a pandas, Polars or Arrow table, a dict of arrays or a structured array."""
        if isinstance(data, Table):
            return data
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        if isinstance(data, pd.DataFrame):
            if data.columns.inferred_type != "string":
                data = data.set_axis([str(name) for name in data.columns], axis=1)
            # Shallow, so that sorting the frame in place later cannot misalign clusters.
            return cls(data.copy(deep=False), data.index, labelled=True)
        if isinstance(data, Mapping):
            return cls._of_mapping({str(name): value for name, value in data.items()})
        columns = _ForeignColumns(data)
        return cls(columns, pd.RangeIndex(columns.n_rows), labelled=False)

    @classmethod
    def _of_mapping(cls, columns: dict[str, Any]) -> Table:
        for value in columns.values():
            if isinstance(value, pd.Series):
                return cls(columns, value.index, labelled=True)
        lengths = collections.Counter(len(v) for v in columns.values() if is_sequence(v))
        n_rows = lengths.most_common(1)[0][0] if lengths else 1
        return cls(columns, pd.RangeIndex(n_rows), labelled=False)

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._source or name in self._labels.names

    @property
    def names(self) -> list[str]:
        return list(self._source)

    @property
    def is_shared(self) -> bool:
        """Whether an edit of the user's data would show here."""
        if isinstance(self._source, pd.DataFrame):
            return _PANDAS_2 and pd.options.mode.copy_on_write is not True
        return isinstance(self._source, dict)

    def detached(self, names: Sequence[str], held: Mapping[str, Array]) -> Table:
        """This table with its own copy of the named columns, or of all if they are small.

        ``held`` has arrays on these rows that the model owns, which serve in place of copies.
        """
        table, source = copy.copy(self), self._source
        if isinstance(source, pd.DataFrame) and source.size <= _SMALL_CELLS:
            table._source = source.copy()
        elif len(self.names) * len(self._labels) <= _SMALL_CELLS:
            table._source = {name: snapshot(value) for name, value in source.items()}
        else:
            whole = Table(source, self._labels, self._labelled)
            floats = {name for name in names if name in held and whole.column(name).dtype == float}
            table._own = {n: held[n] if n in floats else self.column(n).copy() for n in names}
        return table

    def take(self, positions: Array | None) -> Table:
        if positions is None:
            return self
        among_all = positions if self._positions is None else self._positions[positions]
        table = Table(self._source, self._labels, self._labelled, among_all)
        table._own = {name: own.take(positions, axis=0) for name, own in self._own.items()}
        return table

    def narrowed(self, keep: Array) -> Table:
        """The marked rows, with which values given for this table's rows still align."""
        table = self.take(np.flatnonzero(keep))
        table._wider = self, keep
        return table

    def column(self, name: str) -> Any:
        """A column, or else a level of the index, on this table's rows."""
        if name in self._own:
            return _narrowed(self._own[name], self.index)
        if name not in self._source:
            if name in self._labels.names:
                return pd.Series(self.index.get_level_values(name), index=self.index)
            raise DataError(f"The data have no column {name!r}.{did_you_mean(name, self.names)}")
        value = self._source[name]
        if not isinstance(self._source, pd.DataFrame):
            if not is_sequence(value):
                value = [value] * len(self._labels)
            return self.align(value, f"The column {name!r}")
        if value.ndim == 2:
            raise DataError(f"The data have {value.shape[1]} columns named {name!r}. Rename them.")
        return value if self._positions is None else value.iloc[self._positions]

    def per_row(self, value: Any, name: str, needed: Array | None = None) -> Any:
        """The argument ``name``, a column's name or a value for each row, on this table's rows."""
        if not isinstance(value, str):
            return self.align(value, name, needed)
        if value not in self:
            raise DataError(
                f"{name}={value!r} is not a column of the data.{did_you_mean(value, self.names)}"
            )
        return self.column(value)

    def align(self, value: Any, name: str, needed: Array | None = None) -> Any:
        """A Series, or a 2-D array, on this table's rows.

        A Series is matched by its labels, and must have those of the ``needed`` rows (default:
        all). Anything else is matched by position, to all the data's rows or to the chosen ones.
        """
        if not is_sequence(value):
            raise DataError(f"{name} must have a value for each row, not be {value!r:.60}.")
        if self._wider is not None and len(value) >= len(self._wider[0]):
            wider, keep = self._wider
            aligned = wider.align(value, name, keep)
            return _narrowed(aligned.take(np.flatnonzero(keep), axis=0), self.index)
        if isinstance(value, pd.Series | pd.DataFrame) and self._labelled:
            if value.index is self.index or value.index.equals(self.index):
                return _narrowed(value, self.index)
            if not value.index.equals(self._labels):
                return _narrowed(self._by_label(value, name, needed), self.index)
        value = _indexable(value, name)
        if self._positions is not None and len(value) == len(self._labels):
            value = value.take(self._positions, axis=0)
        elif len(value) != len(self.index):
            raise DataError(
                f"{name} has {len(value):,} values, but the data have {len(self._labels):,} rows."
            )
        return _narrowed(value, self.index)

    def _by_label(self, value: Any, name: str, needed: Array | None) -> Any:
        mend = "Give it the data's index, or pass an array to match rows by position."
        if not value.index.is_unique or value.index.nlevels != self.index.nlevels:
            raise DataError(f"{name} cannot be aligned with the data by its index. {mend}")
        absent = value.index.get_indexer(self.index) < 0
        if needed is not None:
            absent &= needed
        if absent.any():
            raise DataError(f"The index of {name} lacks the {self.rows_named(absent)}. {mend}")
        return value.reindex(self.index)

    def rows_named(self, mask: Array) -> str:
        """The first few marked rows by their labels, for a message."""
        where = np.flatnonzero(mask)
        rest = f" and {len(where) - 5:,} more" if len(where) > 5 else ""
        return f"row{'s' * (len(where) > 1)} {listed(self.index[where[:5]].tolist())}{rest}"

    def subset(self, chosen: Any) -> Table:
        """The rows that a boolean mask marks, or that have the given index labels."""
        if not isinstance(chosen, slice):
            if not is_sequence(chosen):
                raise DataError(f"subset must be a boolean mask or row labels, not {chosen!r:.60}.")
            values = _indexable(chosen, "subset")
            if pd.api.types.infer_dtype(values, skipna=True) == "boolean":
                mask = self.align(chosen, "subset").astype("boolean")
                return self.take(np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False)))
            chosen = list(values)
            if len(chosen) == len(self) > 2 and all(label in (0, 1) for label in chosen):
                raise DataError(
                    "subset holds only 0 and 1, which would be read as row labels. "
                    "Pass a boolean mask, such as flag == 1."
                )
        try:
            return self.take(pd.Series(np.arange(len(self)), self.index).loc[chosen].to_numpy())
        except (KeyError, TypeError) as error:
            raise DataError(
                f"subset has labels that the data's index lacks: {error!s:.200}"
            ) from None


def snapshot(value: Any, shared: bool = True) -> Any:
    """The value as it stands, whatever the user does to a container later."""
    if shared and isinstance(value, pd.Series | pd.DataFrame):
        return value.copy()
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | set) else value


def is_sequence(value: Any) -> bool:
    scalar = isinstance(value, str | bytes | Mapping | set | type) or getattr(value, "ndim", 1) == 0
    return not scalar and hasattr(value, "__len__")


def _indexable(value: Any, name: str) -> Any:
    """``value`` as a pandas object or an ndarray, with its missing values and categories kept."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value
    if isinstance(value, pd.MultiIndex):
        value = value.to_flat_index()
    if isinstance(value, np.ma.MaskedArray):
        frame = pd.DataFrame(value)
        return _unrounded(frame[0], value.tolist) if value.ndim == 1 else frame
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(value)
    if isinstance(value, list | tuple) and not (value and isinstance(value[0], list | np.ndarray)):
        # NumPy would turn the NaN in a list of text into "nan".
        return _unrounded(pd.Series(value), lambda: value)
    if type(value).__module__.startswith(("polars", "pyarrow")) and np.ndim(value) == 1:
        import narwhals as nw

        if type(value).__module__.startswith("pyarrow"):
            return _unrounded(value.to_pandas(), value.to_pylist)
        return _from_narwhals(nw.from_native(value, series_only=True))
    array = np.asarray(value)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must have one or two dimensions, not {array.ndim}.")
    return array


def _narrowed(value: Any, index: pd.Index) -> Any:
    """A Series on ``index`` if there is one column, else the two-dimensional value."""
    if value.ndim == 2:
        if value.shape[1] != 1:
            return value
        value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else value[:, 0]
    if isinstance(value, np.ndarray):
        if not value.dtype.isnative:
            value = value.astype(value.dtype.newbyteorder("="))
        return pd.Series(value, index=index, copy=False)
    return value if value.index is index else pd.Series(value.array, index=index, copy=False)


class _ForeignColumns:
    """The columns of a Polars or Arrow table, through Narwhals."""

    def __init__(self, data: Any) -> None:
        import narwhals as nw

        if type(data).__module__.startswith("polars") and hasattr(data, "collect"):
            data = data.collect()
        elif type(data).__module__.startswith("pyarrow") and type(data).__name__ == "RecordBatch":
            data = sys.modules["pyarrow"].Table.from_batches([data])
        if not isinstance(nw.from_native(data, pass_through=True), nw.DataFrame):
            raise TypeError(
                "data must be a pandas DataFrame, a dict of arrays, or a Polars or Arrow table, "
                f"not {type(data).__name__}."
            )
        frame = nw.from_native(data, eager_only=True)
        self._data, self._names = frame.clone().to_native(), dict.fromkeys(frame.columns)
        self.n_rows = len(frame)

    def __iter__(self) -> Any:
        return iter(self._names)

    def __contains__(self, name: str) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> pd.Series:
        import narwhals as nw

        return _from_narwhals(nw.from_native(self._data, eager_only=True).get_column(name))


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals as nw

    if column.implementation.is_pyarrow():
        return _unrounded(column.to_native().to_pandas(), column.to_list)
    # Polars' own to_pandas needs PyArrow, which its users may not have.
    values = column.to_numpy()
    if column.dtype == nw.Enum:
        return pd.Series(pd.Categorical(values, list(column.dtype.categories), ordered=True))
    if column.dtype == nw.Categorical:
        return pd.Series(pd.Categorical(values))
    return _unrounded(pd.Series(values, copy=False), column.to_list)


def _unrounded(column: pd.Series, items: Callable[[], Any]) -> pd.Series:
    """The column, from its ``items`` if a null has made floats of integers too long for them."""
    if column.dtype != float or not column.hasnans or not (np.abs(column.values) >= 2**53).any():
        return column
    exact = pd.Series(items(), dtype=object)
    return exact if pd.api.types.infer_dtype(exact.dropna()) == "integer" else column
