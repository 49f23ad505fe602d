"""Where rows lie in time and on the globe."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula import ModelData
from mmstats._typing import Array
from mmstats.errors import DataError


def read_periods(data: ModelData, given: Any) -> Array:
    """Whole periods since the first. A period is the longest step that divides every gap."""
    codes = data.per_row(given, "time", "labels")
    column = pd.Series(data.table.per_row(given, "time"))
    levels: Any = pd.Index(column.iloc[np.unique(codes, return_index=True)[1]])
    if isinstance(levels, pd.CategoricalIndex):
        named = levels.ordered and levels.categories.dtype.kind == "O"
        levels = pd.Index(levels.codes if named else levels.categories[levels.codes])
    if levels.inferred_type in ("date", "datetime"):
        levels = pd.DatetimeIndex(levels)
    if isinstance(levels, pd.DatetimeIndex):
        # Months and years differ in length, and so do the days on which clocks change.
        steps = levels.tz_localize(None).to_numpy()
        gap = np.append(np.diff(np.sort(steps)), np.timedelta64(366, "D")).min()
        months, days = steps.astype("M8[M]"), steps.astype("M8[D]")
        if gap >= np.timedelta64(26, "D") and np.unique(months).size == steps.size:
            steps = months
        else:
            steps = days if gap >= np.timedelta64(1, "D") else levels.values
    elif isinstance(levels, pd.PeriodIndex):
        steps = np.array([period.ordinal for period in levels])
    elif levels.dtype.kind in "iuf" and not np.any(levels.to_numpy(float) % 1 != 0):
        steps = levels.to_numpy(np.int64)
    else:
        raise DataError(
            f"time must hold whole numbers, dates or periods, so that its gaps can be counted; "
            f"it has values such as {levels[-1:].tolist()[0]!r}. Number the periods."
        )
    steps = steps.astype(np.int64)
    steps -= steps.min()
    return (steps // max(np.gcd.reduce(steps), 1))[codes]


def check_one_row_a_period(data: ModelData, units: Array, times: Array) -> None:
    repeated = pd.DataFrame({"unit": units, "time": times}).duplicated(keep=False).to_numpy()
    if (repeated := repeated | (data.rows.get("freq_weights", 1) > 1)).any():
        raise DataError(
            f"A time is repeated within a unit, in {data.table.rows_named(repeated)}. Panel "
            'Newey-West errors need one row for each; cluster= and "hac-groupsum" do not.'
        )


def read_degrees(data: ModelData, given: Any, name: str) -> Array:
    """A latitude, for the name "lat", or a longitude."""
    values = data.per_row(given, name, "numeric")
    what, low, high = ("latitude", -90, 90) if name == "lat" else ("longitude", -180, 360)
    if (outside := (values < low) | (values > high)).any():
        raise DataError(
            f"{name} is out of range in {data.table.rows_named(outside)}: a {what} is in degrees, "
            f"from {low} to {high}, not {values[outside][0]:g}. Are lat and lon swapped?"
        )
    return values
