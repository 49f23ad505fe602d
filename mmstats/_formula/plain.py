"""Labels, constants and small arrays as JSON, and back. Decoding runs no code of the data's."""

from __future__ import annotations

import datetime
import decimal
import math
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd


class PlainCodec:
    """Writes what JSON has no type for as a list whose first item is a tag.

    A subclass adds types by extending `encode_other` and defining ``decode_<tag>``.
    """

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Series([value]).iloc[0]
        elif isinstance(value, np.generic):
            value = float(value) if isinstance(value, np.floating) else value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if math.isfinite(value) else ["float", str(value)]
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(self.encode, value)]
        if isinstance(value, Mapping):
            return ["dict", *([self.encode(k), self.encode(v)] for k, v in value.items())]
        return self.encode_other(value)

    def encode_other(self, value: Any) -> Any:
        """Encode a value that is no JSON scalar or plain container, or raise a TypeError."""
        if isinstance(value, np.ndarray):
            return self.encode_array(value)
        if value is pd.NaT or value is pd.NA:
            return ["absent", value is pd.NaT]
        if isinstance(value, datetime.datetime):
            zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
            return ["timestamp", value.isoformat(), zone, isinstance(value, pd.Timestamp)]
        if isinstance(value, datetime.date | datetime.time):
            return [type(value).__name__, value.isoformat()]
        if isinstance(value, datetime.timedelta):
            return ["timedelta", pd.Timedelta(value).value, isinstance(value, pd.Timedelta)]
        if isinstance(value, pd.Period):
            return ["period", value.ordinal, value.freqstr]
        if isinstance(value, pd.Interval):
            return ["interval", self.encode(value.left), self.encode(value.right), value.closed]
        if isinstance(value, decimal.Decimal):
            return ["decimal", str(value)]
        if isinstance(value, bytes):
            return ["bytes", value.hex()]
        if isinstance(value, range):
            return ["range", value.start, value.stop, value.step]
        raise TypeError(f"a value of type {type(value).__name__} cannot be saved")

    def encode_array(self, value: Any) -> Any:
        dtype = "<f8" if value.dtype.kind == "f" else value.dtype.str
        dtype = dtype if value.dtype.kind in "fiub" else "O"
        return ["array", dtype, list(value.shape), [self.encode(item) for item in value.flat]]

    def decode(self, saved: Any) -> Any:
        if isinstance(saved, dict):
            raise ValueError("an object stands where a value should")
        if not isinstance(saved, list):
            return saved
        tag, *parts = saved
        if tag in _SCALARS:
            return _SCALARS[tag](*parts)
        return getattr(self, f"decode_{tag}")(*parts)

    def decode_list(self, *items: Any) -> list[Any]:
        return [self.decode(item) for item in items]

    def decode_tuple(self, *items: Any) -> tuple[Any, ...]:
        return tuple(map(self.decode, items))

    def decode_dict(self, *pairs: Any) -> dict[Any, Any]:
        return {self.decode(key): self.decode(value) for key, value in pairs}

    def decode_interval(self, left: Any, right: Any, closed: Any) -> Any:
        return pd.Interval(self.decode(left), self.decode(right), closed)

    def decode_array(self, dtype: str, shape: list[int], items: list[Any]) -> Any:
        if not re.fullmatch(r"O|[<>|][fiub]\d", dtype):
            raise ValueError(f"an array has the type {dtype!r:.20}")
        return np.fromiter(map(self.decode, items), dtype, len(items)).reshape(shape)


def _timestamp(text: str, zone: str | None, is_pandas: bool) -> Any:
    # pandas reads a zone that starts with "dateutil/" from any path.
    if zone is not None and (zone.startswith("dateutil") or not re.fullmatch(r"\w[\w/+-]*", zone)):
        raise ValueError(f"{zone!r:.40} is not a time zone")
    stamp = pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)
    return stamp if is_pandas else stamp.to_pydatetime()


def _timedelta(nanoseconds: int, is_pandas: bool) -> Any:
    span = pd.Timedelta(nanoseconds)
    return span if is_pandas else span.to_pytimedelta()


def _range(start: int, stop: int, step: int) -> range:
    if len(range(start, stop, step)) > 10**7:
        raise ValueError("a range is too long")
    return range(start, stop, step)


_SCALARS: dict[str, Callable[..., Any]] = {
    "float": float,
    "absent": lambda is_time: pd.NaT if is_time else pd.NA,
    "timestamp": _timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": _timedelta,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "decimal": decimal.Decimal,
    "bytes": bytes.fromhex,
    "range": _range,
}
