"""Cluster labels, in the many shapes that users give them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula import ModelData
from mmstats._formula.table import Table
from mmstats._linalg.rows import needs_memory
from mmstats._parallel import is_dask
from mmstats._typing import Array
from mmstats.errors import DataError


def _is_column(value: Any) -> bool:
    return isinstance(value, str) or np.ndim(value) == 1


def crossed(strata: Any, data: Any, argument: str = "strata") -> Any:
    """One column of labels such as "a=1, b=2" for several columns or their names; else as given."""
    if isinstance(strata, pd.DataFrame) and strata.shape[1] > 1:
        strata = [column for _, column in strata.items()]
    elif isinstance(strata, np.ndarray) and strata.ndim == 2 and strata.shape[1] > 1:
        strata = list(strata.T)
    if not isinstance(strata, list | tuple) or not strata or is_dask(data):
        return strata
    if all(isinstance(each, str) for each in strata):
        table = Table.of({} if data is None else data)
        if data is None or (len(strata) == len(table) and not all(n in table for n in strata)):
            return strata  # A label for each row.
        strata = [table.per_row(name, argument).rename(name) for name in strata]
    elif not all(np.ndim(each) == 1 and not isinstance(each, tuple) for each in strata):
        return strata
    frame = pd.concat([pd.Series(each) for each in strata], axis=1)
    codes, labels = np.zeros(len(frame), dtype=np.int64), [""]
    for name, column in frame.items():
        own, levels = pd.factorize(column, sort=True)
        # One missing value turns a column of codes into floats.
        texts = [f", {name}={v}".removesuffix(".0" * isinstance(v, float)) for v in levels]
        pairs = np.where((codes < 0) | (own < 0), np.nan, codes * len(texts) + own)
        codes, used = pd.factorize(pairs, sort=True)
        labels = [labels[int(k) // len(texts)] + texts[int(k) % len(texts)] for k in used]
    values = pd.Categorical.from_codes(codes, pd.Index([label[2:] for label in labels]))
    labelled = any(isinstance(each, pd.Series) for each in strata)
    return pd.Series(values, frame.index) if labelled else values


def _codes(data: ModelData, way: Any, argument: str) -> Any:
    """The codes of one way of clustering, which ``"a:b"`` makes of the pairs of two columns."""
    if not (isinstance(way, str) and ":" in way):
        return data.per_row(way, argument, "labels")
    frame = getattr(data, "frame", None)
    if way in (data.table if frame is None else frame.columns):
        return data.per_row(way, argument, "labels")
    if frame is not None:
        raise needs_memory(f"{argument}={way!r}", "Make one column of the pairs.")
    if any(term.factor == way for term in data.absorbed):
        return data.per_row(way, argument, "labels")
    codes = np.zeros(len(data.y), np.int64)
    for name in way.split(":"):
        own = data.per_row(name.strip(), argument, "labels")
        codes = pd.factorize(codes * (int(own.max()) + 1) + own, sort=True)[0]
    return codes


def varies_in_groups(groups: Array, values: Array) -> Array:
    """The rows whose value is not that of the last row of their group."""
    last = np.zeros(groups.max() + 1, values.dtype)
    last[groups] = values
    return values != last[groups]


def check_groups_whole(data: ModelData, codes: Any, argument: str) -> None:
    """Where a model has groups, those are independent and their rows are not."""
    if "groups" in data.rows and (split := varies_in_groups(data.rows["groups"], codes)).any():
        raise DataError(
            f"{argument} must keep each of the model's groups whole, but it splits those of "
            f"{data.table.rows_named(split)}. Use labels that are the same on a group's rows."
        )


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
    groups = tuple(_codes(data, way, argument) for way in ways)
    names = [way if isinstance(way, str) else getattr(way, "name", None) for way in ways]
    counts = tuple(int(codes.max()) + 1 for codes in groups)
    for name, count in zip(names, counts, strict=True):
        if count < 2:
            raise DataError(
                f"{argument}{f' column {name!r}' if name else ''} has one value in all the rows "
                "used. Clustering needs at least two groups, and is reliable from a few dozen."
            )
    for codes in groups:
        check_groups_whole(data, codes, argument)
    return groups, () if None in names else tuple(map(str, names)), counts
