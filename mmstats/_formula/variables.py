"""Turns a column of any type into numbers or into coded labels."""

from __future__ import annotations

import datetime
import decimal
import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mmstats._formula.text import is_partly_labelled, numerals_problem
from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array
from mmstats.errors import DataError

_TIMES = (datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64)
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)


@dataclass(frozen=True)
class Labels:
    """A categorical variable: ``codes`` index ``levels``, and -1 is a missing value."""

    codes: Array
    levels: tuple[Any, ...]
    declared: bool = False  # The user set the order of the levels.
    intended: bool = True  # False for bare text, which may be numbers or dates read badly.
    contrast: Any = None
    ordered: bool = False  # The user said that the order is one of rank.

    def __getitem__(self, rows: Array) -> Labels:
        return replace(self, codes=self.codes[rows])

    def counts(self) -> Array:
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def codes_in(self, levels: tuple[Any, ...], name: str, owner: str = "the fitted data") -> Array:
        """The codes of these rows among other ``levels``, which must include all in use."""
        if levels == self.levels:
            return self.codes
        code_of = {level: code for code, level in enumerate(levels)}
        known = (lvl if lvl in code_of else same_in_float32(lvl, code_of) for lvl in self.levels)
        recoded = np.array([*(code_of.get(level, -2) for level in known), -1])
        codes = recoded[self.codes]
        if codes.size and codes.min() == -2:
            unseen = [self.levels[code] for code in np.unique(self.codes[codes == -2])]
            raise DataError(
                f"{name} has the level {listed(unseen)}, which is not in {owner}. "
                f"The known levels are {listed(levels, 10)}.{did_you_mean(unseen[0], levels, 0.8)}"
            )
        return codes


Variable: TypeAlias = Array | Labels


def same_in_float32(level: Any, known: Collection[Any]) -> Any:
    """The known level that is this one stored as a float32, or the reverse; else itself."""
    if not isinstance(level, float) or not abs(level) < 1e38 or level.is_integer():
        return level
    single = np.float32(level)
    twin = float(str(single)) if float(single) == level else float(single)
    return twin if twin in known else level


def decoded(column: Any) -> Any:
    """An Arrow dictionary as a categorical, and any other column as it is."""
    dtype = getattr(column, "dtype", None)
    if isinstance(dtype, pd.ArrowDtype) and "dictionary" in str(dtype):
        return column.array.__arrow_array__().to_pandas().set_axis(column.index)
    return column


def as_variable(column: Any, name: str) -> Variable:
    """Numbers if the column holds numbers, and labels if it holds text, booleans or categories."""
    values = _numbers_in(column, booleans=False)
    if values is not None:
        return values
    if column.ndim == 2:
        return as_numbers(column, name)
    _refuse_times(column, name)
    labels = as_labels(column, name)
    meant = labels.declared and not is_partly_labelled(labels.levels)
    return labels if meant else replace(labels, intended=False)


def as_numbers(column: Any, name: str, mend: str = "") -> Array:
    """The column's numbers, with NaN where they are missing; booleans count as 0 and 1."""
    values = _numbers_in(column, booleans=True)
    if values is not None:
        return values
    if column.ndim == 2:
        parts = pd.DataFrame(column).items()
        return np.array([as_numbers(part, f"{name}[{j!r}]", mend) for j, part in parts], float).T
    _refuse_times(column, name)
    labels = as_labels(column, name)
    if not labels.declared and (problem := numerals_problem(name, labels.levels, labels.counts())):
        raise DataError(problem)
    held = "is categorical" if labels.declared else "holds text"
    raise DataError(f"{name} must be numeric, but {held}: {listed(labels.levels)}. {mend}".strip())


def as_labels(column: Any, name: str) -> Labels:
    """The column coded by its categories, or else by its sorted distinct values."""
    if column.ndim == 2:
        raise DataError(f"{name} must be one column of labels, not {column.shape[1]} columns.")
    column = decoded(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        coded = column.array
        levels = tuple(coded.categories.tolist())
        return Labels(coded.codes.astype(np.intp), levels, True, ordered=bool(coded.ordered))
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"{name} holds lists or other objects that cannot be labels.") from None
    found = [item.item() if isinstance(item, np.generic) else item for item in distinct.tolist()]
    # Nullable and Arrow floats can hold NaN beside their own mark for a missing value.
    levels = sorted_levels(level for level in found if level == level)
    code_of = {level: code for code, level in enumerate(levels)}
    return Labels(np.array([*(code_of.get(level, -1) for level in found), -1])[codes], levels)


def sorted_levels(levels: Iterable[Any]) -> tuple[Any, ...]:
    levels = list(levels)
    try:
        return tuple(sorted(levels))
    except TypeError:
        return tuple(sorted(levels, key=lambda level: (type(level).__name__, str(level))))


def missing_rows(variable: Variable) -> Array:
    if isinstance(variable, Labels):
        return variable.codes < 0
    return rows_with(np.isnan(variable))


def rows_with(marks: Array) -> Array:
    return np.asarray(marks.any(axis=1)) if marks.ndim == 2 else marks


def for_arithmetic(column: Any, as_float: bool, drops_missing: bool) -> Any:
    """The column in a type on which NumPy's arithmetic neither fails nor overflows early.

    With ``drops_missing`` the rows in which the column is missing will not be used.
    """
    if column.ndim == 2:
        return column
    values = _numbers_in(column, booleans=False)
    if values is None:
        if column.dtype == object and pd.api.types.infer_dtype(column) == "boolean":
            column = column.astype("boolean")
        if isinstance(column.dtype, np.dtype | pd.CategoricalDtype):
            return column
        if column.dtype.kind == "b":
            return (
                column.fillna(False).astype(bool) if drops_missing or not column.hasnans else column
            )
        has_na = column.dtype.kind in "OU" and column.dtype.na_value is pd.NA and column.hasnans
        return column.astype(object).where(column.notna(), np.nan) if has_na else column
    whole = values.dtype.kind in "iu" and not as_float and values.dtype != np.uint64
    dtype = np.dtype(np.int64 if whole else np.float64)
    return column if column.dtype == dtype else pd.Series(values.astype(dtype), column.index)


def _numbers_in(column: Any, booleans: bool) -> Array | None:
    """The values as a real NumPy array, a view if possible; None if they are not numbers."""
    if column.ndim == 2:
        values = np.asarray(column)
        return values if values.dtype.kind in "fiub" else None
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        return column.values
    if isinstance(dtype, pd.CategoricalDtype) or (dtype.kind == "b" and not booleans):
        return None
    if dtype.kind in "iu" and not column.hasnans:
        return column.to_numpy(dtype=f"{dtype.kind}8")
    if dtype.kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if dtype.kind not in "OU":
        return None
    present = column.notna().to_numpy()
    values = np.full(len(column), np.nan)
    if not present.any():
        return values
    if not isinstance(column.iloc[present.argmax()], _NUMBERS):
        return None
    objects = column.to_numpy(dtype=object)[present]
    types = set(map(type, objects))
    if not all(issubclass(kind, _NUMBERS) for kind in types):
        return None
    if types <= {bool, np.bool_} and not booleans:
        return None
    values[present] = objects.astype(float)
    return values


def _refuse_times(column: pd.Series, name: str) -> None:
    if isinstance(column.dtype, pd.CategoricalDtype) or not column.notna().any():
        return
    first = column.iloc[column.notna().argmax()]
    if isinstance(first, complex | np.complexfloating):
        raise DataError(f"{name} holds complex numbers. Use their real part or their modulus.")
    if isinstance(first, datetime.timedelta):
        raise DataError(f"{name} holds durations. Convert them to numbers, as with .dt.days.")
    if isinstance(first, _TIMES):
        raise DataError(
            f"{name} holds dates or times, which are not numbers. For a trend convert them, as "
            "with .dt.year or (date - date.min()).dt.days; for a dummy a date wrap it in C()."
        )
