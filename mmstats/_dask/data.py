"""A model's data where the rows stay on the workers."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial, reduce
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
import pandas as pd
from dask import is_dask_collection

from mmstats._dask.agenda import Question
from mmstats._dask.cells import Cells, coded
from mmstats._dask.partitions import Partitions, Pieces, as_frame, packed, portable
from mmstats._dask.rows import LazyColumn, PartitionRows, PerRow, Source
from mmstats._formula import ModelData, Survey
from mmstats._formula.absent import Absent
from mmstats._formula.frame import ModelFrame, read_per_row
from mmstats._formula.parse import Key
from mmstats._formula.table import Table
from mmstats._formula.variables import Labels, sorted_levels
from mmstats._linalg.matrix import dense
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
        counts, masses = row_masses(frame)
        return cls(frame.n_rows, float(counts.sum()), float(masses.sum()))


def row_masses(frame: ModelFrame) -> tuple[Array, Array]:
    """Each row's count, and that times its weight."""
    counts, weights = (
        frame[key].astype(float) if key in frame.variables else np.ones(frame.n_rows)
        for key in (Key("row", "freq_weights"), Key("row", "weights"))
    )
    return counts, counts * weights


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
    # A few rows, which show how the others are coded.
    head: ModelData = field(repr=False)
    cells: Cells | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        head: ModelData,
        survey: Survey,
        frame: Any,
        partitions: Partitions,
        read: Read,
        sizes: Sequence[Size],
        cells: Cells | None = None,
    ) -> PartitionedData:
        """``head`` gives the names and ``survey`` the counts. ``frame`` is the user's data."""
        names = [key.name for key in survey.names if key.role == "row"]
        head = replace(
            head,
            rows=dict.fromkeys(names, np.ones(len(head.y))),
            n_missing=survey.n_missing,
            n_zero_weight=survey.n_zero_weight,
        )
        if cells is not None:
            read = partial(_then, read, partial(coded, cells.levels, np.zeros(0)))
        lengths, counts, masses = zip(*sizes, strict=True)
        own = {"frame": frame, "masses": (sum(counts), sum(masses)), "cells": cells}
        return cls._made(head, partitions, read, np.array(lengths), own)

    @classmethod
    def _made(
        cls,
        head: ModelData,
        partitions: Partitions,
        read: Read,
        lengths: Array,
        own: dict[str, Any],
    ) -> PartitionedData:
        away: Any = Absent(str(needs_memory("This")), NotImplementedError)
        blank = _as_block(head).take(slice(0, 0))
        width = blank.X.shape[1] + 1 + sum(len(np.atleast_2d(v)) for v in blank.extra.values())
        source = Source(partitions, partial(_block, read), lengths, 8 * width, blank=blank)
        source.agenda.foresee(source.head)
        values = {each.name: getattr(head, each.name) for each in fields(ModelData)}
        values |= {"y": away, "X": away, "table": away, "rows": dict.fromkeys(head.rows, away)}
        values["index"] = _Labels(source, read, head.index[:0])
        values["instruments"] = head.instruments and replace(head.instruments, Z=away)
        pairs = zip(head.absorbed, own["cells"].levels if head.absorbed else (), strict=True)
        values["absorbed"] = tuple(replace(term, codes=away, levels=used) for term, used in pairs)
        return cls(**values, **own, source=PartitionRows(source), read=read, head=head)

    @property
    def first_row(self) -> Block:
        return _as_block(self.head).take(slice(0, 1))

    def mapped(self, function: Callable[[ModelData], ModelData]) -> PartitionedData:
        """These data, with each partition's replaced by others on the same rows."""
        source, read = self.source.source, partial(_then, self.read, function)
        own = {"frame": self.frame, "masses": self.masses, "cells": self.cells}
        return self._made(function(self.head), source.partitions, read, source.lengths, own)

    def on_cells(self, kept: Array, note: str) -> PartitionedData:
        """The rows of some cells. One pass counts those of each partition."""
        assert self.cells is not None
        source, cells = self.source.source, self.cells.take(kept)
        read = partial(_then, self.read, partial(coded, cells.levels, self.cells.gaps_in(cells)))
        lengths, extents = source.lengths.copy(), source.extents()
        lengths[list(extents)] = source.partitions.gather(lambda p, *_: len(read(p).y), extents)
        own = {"frame": self.frame, "masses": tuple(cells.totals[:, 1:3].sum(axis=0).tolist())}
        head = replace(self.head, notes=(*self.notes, note))
        return self._made(head, source.partitions, read, lengths, own | {"cells": cells})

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
        column = LazyColumn(
            key, collection, portable(lambda p: labels(p).codes_in(levels, name)), len(levels) - 1
        )

        if not self.absorbed:
            return column
        nests = partial(_nests, self.source, column, [len(term.levels) for term in self.absorbed])
        self.source.foresee(nests)
        return replace(column, nests=nests)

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
    extra = dict(data.rows)
    if data.absorbed:
        extra["levels"] = np.array([term.codes for term in data.absorbed])
    if data.instruments:
        extra["instruments"] = dense(data.instruments.Z).T
    return Block(data.X, data.y, extra=extra)


def _then(read: Read, function: Callable[[ModelData], ModelData], pieces: Pieces) -> ModelData:
    data = read(pieces)
    return function(data) if len(data.y) else data


def _nests(rows: PartitionRows, column: LazyColumn, sizes: Sequence[int]) -> Array:
    """Whether each factor's levels have one cluster each: their highest code is their lowest."""

    def extremes(block: Block) -> Array:
        found, codes = np.full((2, sum(sizes)), -np.inf), 1.0 * block.extra["cluster"]
        for places in block.extra["levels"] + starts[:, None]:
            np.maximum.at(found[0], places, codes)
            np.maximum.at(found[1], places, -codes)
        return found

    starts, source = np.cumsum([0, *sizes[:-1]]), rows.with_extra("cluster", column).source
    found = source.agenda.answer(source.question(extremes, partial(reduce, np.maximum)))
    return np.logical_and.reduceat(found.sum(axis=0) == 0, starts)


def _block(read: Read, pieces: Pieces) -> Block:
    return _as_block(read(pieces))


def _as_they_are(pieces: Pieces, *_: int) -> Pieces:
    return pieces


def _union(sets: Sequence[set[Any]]) -> set[Any]:
    return set().union(*sets)
