"""Cluster labels, in the many shapes that users give them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula import ModelData
from mmstats.errors import DataError


def _is_column(value: Any) -> bool:
    return isinstance(value, str) or np.ndim(value) == 1


def read_groups(
    data: ModelData, given: Any, argument: str
) -> tuple[tuple[Any, ...], tuple[str, ...], tuple[int, ...]]:
    """The codes of each way of clustering, the ways' names if all have one, and their counts."""
    ways = [given]
    if isinstance(given, pd.DataFrame):
        ways = [column for _, column in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        ways = list(given.T)
    elif isinstance(given, list | tuple) and len(given) <= 3 and all(map(_is_column, given)):
        ways = list(given)
    if not 1 <= len(ways) <= 2:
        raise ValueError(f"{argument} takes one or two columns of labels, not {len(ways)}.")
    groups = tuple(data.per_row(way, argument, "labels") for way in ways)
    names = [way if isinstance(way, str) else getattr(way, "name", None) for way in ways]
    counts = tuple(int(codes.max()) + 1 for codes in groups)
    for name, count in zip(names, counts, strict=True):
        if count < 2:
            raise DataError(
                f"{argument}{f' column {name!r}' if name else ''} has one value in all the rows "
                "used. Clustering needs at least two groups, and is reliable from a few dozen."
            )
    return groups, () if None in names else tuple(map(str, names)), counts
