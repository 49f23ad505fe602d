"""Arithmetic in a term, whatever its types: booleans count, and integers do not wrap around."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

_SUMS = ("add", "sub", "subtract")
_GROWING = (*_SUMS, "mul", "multiply", "pow", "power", "square", "lshift", "cumprod", "prod")


def _kind(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        kinds = {dtype.kind for dtype in value.dtypes}
        return kinds.pop() if len(kinds) == 1 else "O"
    return value.dtype.kind if isinstance(value, pd.Series | np.ndarray | np.generic) else "O"


def _widened(value: Any, kinds: str) -> Any:
    if _kind(value) not in kinds or getattr(getattr(value, "dtype", None), "itemsize", 0) == 8:
        return value
    nullable = isinstance(value, pd.Series) and not isinstance(value.dtype, np.dtype)
    return value.astype("Int64" if nullable else np.int64)


def operate(name: str, left: Any, right: Any) -> Any:
    return call(getattr(operator, name), left, right)


def call(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """The function's value on 64-bit integers, or in floating point if those overflow."""
    name, owner = getattr(function, "__name__", ""), getattr(function, "__self__", None)
    if name in _GROWING and isinstance(owner, pd.Series):
        function, args = getattr(type(owner), name), (owner, *args)
    args = tuple(_widened(each, "iub" if name in _SUMS else "iu") for each in args)
    if name in ("pow", "power") and args[1:] and _kind(args[0]) == "i" and _negative(args[1]):
        args = args[0].astype(float), *args[1:]
    value = function(*args, **kwargs)
    if _kind(value) not in "iu" or not any(_kind(each) in "iu" for each in args):
        return value
    # A function that is not known is run again only if its values look wrapped: most are huge.
    if name in _GROWING or _largest(value) >= 2.0**53:
        with contextlib.suppress(Exception):
            floats = function(*(a.astype(float) if _kind(a) in "iu" else a for a in args), **kwargs)
            if _largest(floats) >= 2.0**63 or (_kind(value) == "u" and np.min(floats) < 0):
                return floats
    return value


def _negative(exponent: Any) -> bool:
    return bool(np.any(np.asarray(exponent, float) < 0))


def _largest(values: Any) -> float:
    values = values.astype(float)
    return float(np.fmax.reduce(np.abs(np.asarray(values)), axis=None, initial=0.0))


def single_type(column: Any) -> Any:
    """The NumPy type of a column of floats that are narrower than 64 bits; else None."""
    dtype = getattr(column, "dtype", None)
    if dtype is None or dtype.kind != "f" or not 0 < getattr(dtype, "itemsize", 8) < 8:
        return None
    return np.dtype(f"f{dtype.itemsize}")


def with_steps_of(narrow: Any, wide: Any) -> Any:
    """``wide``, a term in float64, but on the side of each step where float32 puts the row.

    As a float64, the float32 0.2 exceeds 0.2, and ten times 0.7 falls short of 7.
    """
    if _kind(wide) not in "fiu" or _kind(narrow) not in "fiu":
        return narrow
    ours, theirs = np.asarray(wide.astype(float)), np.asarray(narrow.astype(float))
    gap = np.where(np.isfinite(ours - theirs), np.abs(ours - theirs), 0.0)
    whole = not (np.nan_to_num(ours) % 1).any() and _largest(ours) < 2**24
    stepped = gap > (0.5 if whole else 0.01 * _largest(ours))
    stepped |= ((ours == 0) != (theirs == 0)) & (gap > 1e-6 * _largest(ours))
    stepped |= np.isnan(ours) != np.isnan(theirs)
    if not stepped.any():
        return wide
    return wide.mask(stepped, theirs) if hasattr(wide, "mask") else np.where(stepped, theirs, ours)
