"""Codes labels that may have a million levels, with no Python object for each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.variables import Labels, as_labels, decoded
from mmstats._typing import Array

# A hash table that grows with the levels stays in the cache; one sized for the rows does not.
_FIRST_SLOTS = 1024


@dataclass(frozen=True)
class Identifiers(Labels):
    """`Labels` whose levels are an Index, and which get no columns of the design."""

    levels: Any

    @classmethod
    def of(cls, labels: Labels) -> Identifiers:
        return cls(labels.codes, _index(list(labels.levels)), labels.declared)

    def in_use(self) -> Identifiers:
        """Without the levels that no row has. No label may be missing."""
        codes, used = renumbered(self.codes, len(self.levels))
        return Identifiers(codes, self.levels[used], self.declared)


def as_identifiers(column: Any, name: str) -> Identifiers:
    """The codes and the order of `as_labels`."""
    if column.ndim == 2:
        return Identifiers.of(as_labels(column, name))
    column = decoded(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = dtype.categories.to_flat_index()
        return Identifiers(column.array.codes.astype(np.intp), levels, declared=True)
    values = column.to_numpy() if isinstance(dtype, np.dtype) else column.array
    if isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype != np.uint64:
        codes, distinct = _coded_integers(values.astype(np.int64, copy=False))
        return Identifiers(codes, pd.Index(distinct))
    if dtype == np.float64 and (coded := _coded_whole_floats(values)):
        return coded
    try:
        codes, distinct = pd.factorize(values, size_hint=_FIRST_SLOTS)
        levels = _index(distinct)
        if levels.hasnans:  # Nullable and Arrow floats can hold NaN beside their own mark.
            return Identifiers.of(as_labels(column, name))
        order = _order(levels)
    except (TypeError, NotImplementedError):  # Mixed types, or objects that cannot be labels.
        return Identifiers.of(as_labels(column, name))
    ranks = np.full(len(order) + 1, -1)
    ranks[order] = np.arange(len(order))
    return Identifiers(ranks[codes], levels.take(order))


def _index(values: Any) -> pd.Index:
    if isinstance(values, list):
        values = np.fromiter(values, object, len(values))
    elif values.dtype.kind in "fiub":
        values = np.asarray(values, getattr(values.dtype, "numpy_dtype", None))
        values = values.astype(np.float32) if values.dtype == np.float16 else values
    index = pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    # Integers beside floats stay objects, since a float may not hold them.
    plain = index.dtype == object and index.inferred_type in ("integer", "floating", "boolean")
    return index.infer_objects() if plain else index


def _order(levels: pd.Index) -> Array:
    if levels.dtype != object and getattr(levels.dtype, "storage", None) != "python":
        return levels.argsort()
    items = levels.tolist()  # Python sorts its own objects several times faster than NumPy.
    return np.array(sorted(range(len(items)), key=items.__getitem__), np.intp)


def _coded_integers(values: Array) -> tuple[Array, Array]:
    """The rank of each value among the distinct ones, and those."""
    low, high = (int(values.min()), int(values.max())) if values.size else (0, 0)
    if high - low > 4 * values.size + 1000:
        return pd.factorize(values, sort=True, size_hint=_FIRST_SLOTS)
    codes, used = renumbered(values - low, high - low + 1)
    return codes, used + low


def _coded_whole_floats(values: Array) -> Identifiers | None:
    """Integers that a missing value has made floats; None for other numbers."""
    present = ~np.isnan(values)
    known = values if present.all() else values[present]
    with np.errstate(invalid="ignore"):
        whole = known.astype(np.int64)
    if not np.array_equal(whole, known):
        return None
    codes = np.full(len(values), -1)
    codes[present], distinct = _coded_integers(whole)
    return Identifiers(codes, pd.Index(distinct.astype(float)))


def renumbered(codes: Array, size: int) -> tuple[Array, Array]:
    """Codes below ``size`` as consecutive ones, and the old code of each."""
    present = np.zeros(size, bool)
    present[codes] = True
    used = np.flatnonzero(present)
    if len(used) == size:
        return codes, used
    ranks = np.empty(size, np.intp)
    ranks[used] = np.arange(len(used))
    return ranks[codes], used


def combinations(factors: Sequence[Identifiers], names: Sequence[str]) -> tuple[Array, pd.Index]:
    """The codes and the levels of one factor, or of the combinations of several that occur."""
    factors = [factor.in_use() for factor in factors]
    codes = factors[0].codes
    if len(factors) == 1:
        return codes, factors[0].levels.rename(names[0])
    parts: Any = [np.arange(len(factors[0].levels))]
    for factor in factors[1:]:
        size = max(len(factor.levels), 1)
        codes, pairs = _coded_integers(codes.astype(np.int64, copy=False) * size + factor.codes)
        parts = [*(part[pairs // size] for part in parts), pairs % size]
    levels: Any = [factor.levels for factor in factors]
    return codes, pd.MultiIndex(levels, parts, names=list(names), verify_integrity=False)


def positions_in(known: pd.Index, levels: pd.Index) -> Array:
    """Where each level is among the known ones, whatever type holds it; -1 if it is not."""
    if isinstance(known, pd.MultiIndex) and isinstance(levels, pd.MultiIndex):
        # Shifted by one, so that an unknown part is a code like any other.
        ranges: Any = [range(len(part) + 1) for part in known.levels]
        parts = zip(known.levels, levels.levels, levels.codes, strict=True)
        ours: Any = [positions_in(part, own)[codes] + 1 for part, own, codes in parts]
        theirs: Any = [codes.astype(np.intp) + 1 for codes in known.codes]
        return pd.MultiIndex(ranges, theirs).get_indexer(pd.MultiIndex(ranges, ours))
    known, levels = _comparable(known), _comparable(levels)
    found = known.get_indexer(levels)
    if {str(known.dtype), str(levels.dtype)} == {"float32", "float64"} and (found < 0).any():
        with np.errstate(over="ignore"):
            single, own = known.astype(np.float32), levels.astype(np.float32)
        if single.is_unique:  # 0.1 is not the same number in both; a whole number must be.
            found = np.where((found < 0) & (levels % 1 != 0), single.get_indexer(own), found)
    return found


def _comparable(levels: pd.Index) -> pd.Index:
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    if levels.dtype.kind == "b":
        return levels.astype(np.int64)
    is_dates = levels.dtype == object and levels.inferred_type == "date"
    return pd.DatetimeIndex(levels) if is_dates or "date32" in str(levels.dtype) else levels
