"""Data after a merge or another shuffle, whose rows arrive in a new order at each pass."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dask_expr import new_collection
from dask.delayed import Delayed, delayed
from dask.utils import key_split

from mmstats._messages import listed, warn
from mmstats._typing import Array
from mmstats.errors import DataError, DataWarning

# The tasks of the shuffles that keep no order: on disk, and between workers.
_UNORDERED = ("diskshuffle", "p2pshuffle", "hashjoinp2p")
_BY_POSITION = ("repartitiontomore", "repartitionsize", "sample")


def split_together(collections: Mapping[str, Any]) -> list[Any]:
    """For each partition, its pieces by name: with the same rows, in one order at every pass."""
    # Simplifying prunes the columns that are read. Optimizing would also merge partitions,
    # differently for each choice of columns.
    split = _split([each.simplify() for each in collections.values()])
    shuffled = any(map(_shuffles, split))
    if shuffled and len(split) > 1:
        split = _from_one_shuffle(collections)
    pieces = [dict(zip(collections, each, strict=True)) for each in zip(*split, strict=True)]
    if not shuffled:
        return pieces
    return list(map(delayed(_in_fixed_order, name="mmstats-order", pure=False), pieces))


def warn_if_cut_by_position(collection: Any) -> None:
    """No sorting helps where a later step chooses rows by their place in a shuffled partition."""
    for step in collection.expr.lower_completely().walk():
        if type(step).__name__.lower() in _BY_POSITION and any(
            type(earlier).__name__.lower() in _UNORDERED for earlier in step.walk()
        ):
            message = (
                "The data are split or sampled after a shuffle, so Dask gives a partition other "
                "rows at each pass. Fits, replicates and folds need the same rows: persist() the "
                "data first, or repartition before the shuffle."
            )
            warn(message, DataWarning)
            return


def _split(collections: Sequence[Any]) -> list[list[Delayed]]:
    return [each.to_delayed(optimize_graph=False) for each in collections]


def _shuffles(pieces: list[Delayed]) -> frozenset[Any]:
    names = {key[0] for key in pieces[0].dask if isinstance(key, tuple)}
    return frozenset(name for name in names if key_split(name) in _UNORDERED)


def _from_one_shuffle(collections: Mapping[str, Any]) -> list[list[Delayed]]:
    """Pruned apart, each collection would have a shuffle of its own, and so its own order."""
    given = list(collections.values())
    joint = given[0].map_partitions(_first, *given[1:], meta=given[0]._meta).simplify()
    for each in ([new_collection(part) for part in joint.expr.dependencies()], given):
        if len(split := _split(each)) == len(given) and len(set(map(_shuffles, split))) == 1:
            return split
    if all(each.known_divisions and each.index.name is not None for each in given):
        return split  # They are matched by their labels.
    raise DataError(
        f"{listed(name.split()[0] for name in collections)} do not come from one shuffle, so their "
        "rows would be matched in different orders. Take them all from one Dask frame, and "
        "persist() it before making arrays of it."
    )


def _first(*pieces: Any) -> Any:
    return pieces[0]


def _in_fixed_order(pieces: dict[str, Any]) -> dict[str, Any]:
    """Sorted by content. Later pieces, which only some passes read, merely break ties."""
    first = next(iter(pieces.values()))
    same = {name: piece for name, piece in pieces.items() if len(piece) == len(first)}
    # A merge numbers the rows as they arrive, so only a named index tells them apart.
    parts = [*same.values()] if first.index.name is None else [first.index, *same.values()]
    order = np.lexsort([_hashes(part) for part in reversed(parts)])
    return pieces | {name: piece.take(order) for name, piece in same.items()}


def _hashes(values: Any) -> Array:
    if not values.size:
        return np.zeros(len(values))
    try:
        return pd.util.hash_pandas_object(values, index=False).to_numpy()
    except TypeError:  # Cells such as lists.
        return _hashes(values.astype(str))
