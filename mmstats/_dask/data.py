"""A model's data where the rows stay on the workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
from dask import is_dask_collection

from mmstats._dask.agenda import Question
from mmstats._dask.partitions import Partitions, Pieces, as_frame, packed, portable
from mmstats._dask.rows import LazyColumn, PartitionRows, PerRow, Source
from mmstats._formula import ModelData, Survey
from mmstats._formula.absent import Absent
from mmstats._formula.frame import ModelFrame, read_per_row
from mmstats._formula.parse import Key
from mmstats._formula.table import Table
from mmstats._formula.variables import Labels, sorted_levels
from mmstats._linalg.rows import Block, needs_memory
from mmstats._typing import Array
from mmstats.errors import DataError

Read = Callable[[Pieces], ModelData]


class Size(NamedTuple):
    """A partition's rows, their counts, and their counts times their weights."""

    n_rows: int = 0
    nobs: float = 0.0
    mass: float = 0.0

    @classmethod
    def of(cls, frame: ModelFrame) -> Size:
        counts, weights = (
            frame[key].astype(float) if key in frame.variables else np.ones(frame.n_rows)
            for key in (Key("row", "freq_weights"), Key("row", "weights"))
        )
        return cls(frame.n_rows, float(counts.sum()), float(counts @ weights))


@dataclass(frozen=True)
class _Labels:
    """The rows' labels: indexing by sorted positions gathers those alone."""

    source: Source
    read: Read
    none: pd.Index

    def __getitem__(self, positions: Array) -> pd.Index:
        if positions.size == 0:
            return self.none
        read, located = self.read, self.source.locate(positions)
        first, *rest = self.source.partitions.gather(lambda p, rows: read(p).index[rows], located)
        return first.append(rest)


class PerRowArguments:
    """Per-row arguments on Dask: the columns that they name, or collections of their own."""

    def __init__(self, given: Mapping[str, Any] | None, data: Any) -> None:
        self.names: dict[str, str] = {}
        self.collections: dict[str, Any] = {}
        self._bare = set()
        for name, value in (given or {}).items():
            if isinstance(value, str):
                Table.of(data._meta).per_row(value, name)
                self.names[name] = value
            elif is_dask_collection(value):
                if hasattr(value, "chunks"):
                    self._bare.add(name)
                self.collections[name] = as_frame(value)
            elif value is not None:
                raise DataError(
                    f"With Dask data, {name} must be the name of a column or a Dask series with "
                    f"the same partitions, not {type(value).__name__}."
                )

    def of(self, pieces: Pieces) -> dict[str, Any]:
        """The arguments as one partition has them. An array is matched by position."""
        own = {n: pieces[n].to_numpy() if n in self._bare else pieces[n] for n in self.collections}
        return self.names | own


def project(data: Any, names: Sequence[str]) -> Any:
    """The named columns alone, so that no others are read. A name may also be the index's."""
    return data[[column for column in data.columns if str(column) in names]]


@dataclass(frozen=True, eq=False)
class PartitionedData(ModelData):
    """`ModelData` whose arrays are reached through ``source``, a block at a time."""

    source: PartitionRows = field(repr=False)
    read: Read = field(repr=False)
    frame: Any = field(repr=False)
    # The totals of the counts, and of the counts times the weights.
    masses: tuple[float, float]

    @classmethod
    def of(
        cls,
        head: ModelData,
        survey: Survey,
        frame: Any,
        partitions: Partitions,
        read: Read,
        sizes: Sequence[Size],
    ) -> PartitionedData:
        """``head`` gives the names and ``survey`` the counts. ``frame`` is the user's data."""
        away: Any = Absent(str(needs_memory("This")), NotImplementedError)
        names = [key.name for key in survey.names if key.role == "row"]
        row_bytes = 8 * (len(head.columns) + len(names) + 1)
        lengths, counts, masses = zip(*sizes, strict=True)
        blank = Block(head.X[:0], head.y[:0], extra=dict.fromkeys(names, np.zeros(0)))
        source = Source(
            partitions, partial(_block, read), np.array(lengths), row_bytes, blank=blank
        )
        source.agenda.foresee(source.head)
        values = {each.name: getattr(head, each.name) for each in fields(ModelData)}
        values |= {"y": away, "X": away, "table": away, "rows": dict.fromkeys(names, away)}
        values |= {"n_missing": survey.n_missing, "n_zero_weight": survey.n_zero_weight}
        values["masses"] = sum(counts), sum(masses)
        values["index"] = _Labels(source, read, head.index[:0])
        return cls(**values, source=PartitionRows(source), read=read, frame=frame)

    def variables(self) -> pd.DataFrame:
        raise needs_memory("Going back to the variables of every row")

    def per_row(self, value: Any, name: str, kind: str = "labels") -> Any:
        """A lazy column of cluster codes. One pass finds the labels in use."""
        if kind != "labels":
            raise needs_memory(name)
        argument = PerRowArguments({name: value}, self.frame)
        self.warn_if_in_dot(value, name)
        # Each way of a two-way clustering comes under the same name.
        key, read = f"{name} {uuid4()}", self.read
        collection = project(self.frame, [value]) if argument.names else argument.collections[name]

        def labels(pieces: Pieces) -> Labels:
            data, own = read(pieces), pieces[key]
            own = Table.of(own).column(value) if argument.names else argument.of({name: own})[name]
            found = read_per_row(data.table, own, name, kind)
            assert isinstance(found, Labels)
            if found.codes.min(initial=0) < 0:
                data.per_row(own, f"{name}={value!r}" if argument.names else name)  # says where
            return found

        def in_use(pieces: Pieces) -> set[Any]:
            found = labels(pieces)
            return {found.levels[code] for code in np.flatnonzero(found.counts())}

        source = self.source.source
        partitions = source.partitions.with_collection(key, collection)
        question = Question(key, partitions, _as_they_are, packed(in_use), _union)
        levels = sorted_levels(source.agenda.answer(question, keep=False))
        return LazyColumn(
            key, collection, portable(lambda p: labels(p).codes_in(levels, name)), len(levels) - 1
        )

    def label(self, values: PerRow, columns: Any = None) -> Any:
        """A lazy series, or a frame for values of shape (k, n), under the data's row labels."""
        read = self.read

        def labelled(found: Array, index: pd.Index) -> Any:
            if found.ndim == 1:
                return pd.Series(found, index=index, name=columns)
            return pd.DataFrame(found.T, index=index, columns=list(columns))

        sampled = values.of(self.source.source.head())
        meta = labelled(sampled[..., :0], self.index[np.zeros(0, dtype=int)])

        def on_partition(pieces: Pieces) -> Any:
            if not len(next(iter(pieces.values()))):
                return meta
            data = read(pieces)
            return labelled(values.of(_as_block(data)), data.index) if len(data.index) else meta

        return self.source.source.partitions.lazily(on_partition, meta)


def _as_block(data: ModelData) -> Block:
    return Block(data.X, data.y, extra=data.rows)


def _block(read: Read, pieces: Pieces) -> Block:
    return _as_block(read(pieces))


def _as_they_are(pieces: Pieces, *_: int) -> Pieces:
    return pieces


def _union(sets: Sequence[set[Any]]) -> set[Any]:
    return set().union(*sets)
