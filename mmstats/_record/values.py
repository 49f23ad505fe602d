"""Arrays, sparse matrices and pandas objects as JSON that points into an archive's arrays."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.absent import Absent
from mmstats._formula.plain import PlainCodec
from mmstats._typing import Array

_LARGEST_INLINE = 16
_NULLABLE = {
    "f": pd.arrays.FloatingArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "b": pd.arrays.BooleanArray,
}


class Fields(dict[str, Any]):
    """The fields of a record, which a file holds as a JSON object."""


def statsmodels_norm(name: str, constants: Mapping[str, Any]) -> Any:
    """One of statsmodels' norms, rebuilt from its constants without calling anything."""
    from statsmodels.robust import norms

    kind = getattr(norms, name)
    if not (issubclass(kind, norms.RobustNorm) and not any(key[0] == "_" for key in constants)):
        raise ValueError(f"it names {name!r:.80}, which is not a norm")
    norm = object.__new__(kind)
    vars(norm).update(constants)
    return norm


class ValueCodec(PlainCodec):
    """Encoding fills ``arrays``; decoding asks ``fetch`` for them by number."""

    def __init__(self, fetch: Callable[[int], Array] | None = None) -> None:
        self.arrays: list[Array] = []
        self._numbers: dict[int, int] = {}
        self._fetch = fetch or self.arrays.__getitem__

    def encode(self, value: Any) -> Any:
        if isinstance(value, Fields):
            return {name: self.encode(each) for name, each in value.items()}
        return super().encode(value)

    def decode(self, saved: Any) -> Any:
        if isinstance(saved, dict):
            return {name: self.decode(each) for name, each in saved.items()}
        return super().decode(saved)

    def encode_array(self, value: Array) -> Any:
        small = value.size <= _LARGEST_INLINE and value.dtype.kind not in "mM"
        # Inline arrays come back in C order, and the order decides how products are rounded.
        if (small and (value.ndim < 2 or value.flags.c_contiguous)) or value.dtype.kind in "OSU":
            return super().encode_array(value)
        if value.dtype.kind not in "fiubmM":
            raise TypeError(f"an array of {value.dtype} cannot be saved")
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self.arrays)
            self.arrays.append(value)
        return ["stored", self._numbers[id(value)]]

    def encode_other(self, value: Any) -> Any:
        if isinstance(value, Absent):
            return ["unsaved", value._reason]
        if type(value).__module__ == "statsmodels.robust.norms":
            return ["norm", type(value).__name__, self.encode(vars(value))]
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            return ["frame", self.encode(value.index), self.encode(value.columns), *columns]
        if isinstance(value, pd.Series):
            return [
                "series",
                self.encode(value.index),
                self.encode(value.name),
                self._column(value),
            ]
        if isinstance(value, pd.MultiIndex):
            used = value.remove_unused_levels()
            return [
                "levels",
                *map(self.encode, (list(used.levels), list(used.codes), list(used.names))),
            ]
        if isinstance(value, pd.RangeIndex):
            return ["counter", value.start, value.stop, value.step, self.encode(value.name)]
        if isinstance(value, pd.Index):
            return ["index", self.encode(value.name), self._column(value)]
        sparse = sys.modules.get("scipy.sparse")
        if sparse is not None and sparse.issparse(value):
            matrix = sparse.csr_array(value)
            parts = matrix.data, matrix.indices, matrix.indptr, matrix.shape
            return ["sparse", *map(self.encode, parts)]
        return super().encode_other(value)

    def _column(self, column: Any) -> Any:
        dtype, values = column.dtype, column.array
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self.encode(column.to_numpy())
        if isinstance(dtype, pd.CategoricalDtype):
            return [
                "categories",
                self.encode(values.codes),
                self.encode(dtype.categories),
                bool(dtype.ordered),
            ]
        if dtype.kind in _NULLABLE:
            kind = bool if dtype.kind == "b" else f"{dtype.kind}8"
            filled = column.to_numpy(dtype=kind, na_value=np.dtype(kind).type(0))
            return ["nullable", self.encode(filled), self.encode(np.asarray(column.isna()))]
        codes, distinct = pd.factorize(column)
        return [
            "coded",
            self.encode(codes),
            self.encode(distinct.tolist()),
            dtype.kind == "O" and isinstance(dtype, np.dtype),
        ]

    def decode_unsaved(self, reason: str) -> Absent:
        return Absent(str(reason))

    def decode_norm(self, name: str, constants: Any) -> Any:
        return statsmodels_norm(name, self.decode(constants))

    def decode_stored(self, number: int) -> Array:
        return self._fetch(number)

    def decode_frame(self, index: Any, names: Any, *columns: Any) -> pd.DataFrame:
        labels = self.decode(index)
        series = {at: self._series(column, labels) for at, column in enumerate(columns)}
        return pd.DataFrame(series, index=labels).set_axis(self.decode(names), axis=1)

    def decode_series(self, index: Any, name: Any, column: Any) -> pd.Series:
        series = self._series(column, self.decode(index))
        series.name = self.decode(name)
        return series

    def _series(self, column: Any, index: pd.Index) -> pd.Series:
        values = self.decode(column)
        return pd.Series(values, index=index, dtype=values.dtype)

    def decode_levels(self, levels: Any, codes: Any, names: Any) -> pd.MultiIndex:
        return pd.MultiIndex(self.decode(levels), self.decode(codes), names=self.decode(names))

    def decode_counter(self, start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
        return pd.RangeIndex(start, stop, step, name=self.decode(name))

    def decode_index(self, name: Any, column: Any) -> pd.Index:
        values = self.decode(column)
        return pd.Index(values, name=self.decode(name), dtype=values.dtype, tupleize_cols=False)

    def decode_categories(self, codes: Any, categories: Any, ordered: bool) -> pd.Categorical:
        return pd.Categorical.from_codes(self.decode(codes), self.decode(categories), ordered)

    def decode_nullable(self, values: Any, mask: Any) -> Any:
        values = self.decode(values)
        return _NULLABLE[values.dtype.kind](values, self.decode(mask))

    def decode_coded(self, codes: Any, distinct: Any, objects: bool) -> Any:
        values = pd.Series([*self.decode(distinct), None], dtype=object if objects else None)
        return (values.to_numpy() if objects else values.array)[self.decode(codes)]

    def decode_sparse(self, *parts: Any) -> Any:
        from scipy.sparse import csr_array

        data, indices, starts, shape = map(self.decode, parts)
        # SciPy's compiled loops trust the indices, and its own check skips an empty matrix's.
        if starts[0] != 0 or starts[-1] != len(data) or (starts[1:] < starts[:-1]).any():
            raise ValueError("a sparse matrix is inconsistent")
        matrix = csr_array((data, indices, starts), shape=shape)
        matrix.check_format(full_check=True)
        return matrix
