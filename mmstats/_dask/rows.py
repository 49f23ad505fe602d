"""Rows whose blocks are made on the workers, from the partitions of Dask data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

import numpy as np

from mmstats._dask.agenda import Agenda, Question
from mmstats._dask.partitions import (
    ClientSide,
    Combine,
    OnClient,
    Partitions,
    Pieces,
    concatenate,
    gather_limit,
    packed,
    portable,
)
from mmstats._linalg.matrix import stack_rows
from mmstats._linalg.rows import Block, MemoryRows, Rows, needs_memory, sample_positions
from mmstats._typing import Array
from mmstats.errors import DataError

T = TypeVar("T")
Step = Callable[[Block], Block]

# The share of the gather limit that a sample may take: several are held at once.
_SAMPLE_SHARE = 8
# Bandwidths and robust starts come from samples of these sizes, which must be those of memory.
_EXACT_SAMPLES = (20_000, 100_000)


@dataclass(frozen=True)
class Source(ClientSide):
    """Partitions, how each becomes a block, and how many rows each block has.

    ``row_bytes`` is about what a block takes for each row.
    """

    partitions: Partitions
    build: Callable[[Pieces], Block]
    lengths: Array
    row_bytes: int
    samples: dict[int, Block] = field(default_factory=dict)
    name: str = field(default_factory=lambda: str(uuid4()))
    # One with more per-row arrays shares the passes of the source that it was made from.
    parent: Source | None = None
    # For a model's own rows: a block of none, which shows their shape without a pass.
    blank: Block | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, (self.partitions, self.build, self.lengths, self.row_bytes)

    @cached_property
    def agenda(self) -> Agenda:
        return self.parent.agenda if self.parent else Agenda(self.extents())

    def question(self, work: Callable[..., Any], combine: Combine | None = None) -> Question:
        """That of a function of each partition's block."""
        build = partial(_block, self.build)
        return Question(self.name, self.partitions, build, packed(work), combine)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    def extents(self) -> dict[int, tuple[int, int]]:
        """The first row and the length of each block that has rows."""
        filled = np.flatnonzero(self.lengths).tolist()
        return {k: (int(self.starts[k]), int(self.lengths[k])) for k in filled}

    def locate(self, positions: Array) -> dict[int, tuple[Array]]:
        """Sorted positions among all rows, as positions within the blocks that hold any."""
        parts = np.split(positions, np.searchsorted(positions, self.starts[1:]))
        return {k: (part - self.starts[k],) for k, part in enumerate(parts) if part.size}

    def head(self) -> Block:
        """One row, to show the shape of what is made from it."""
        return self.sample(_EXACT_SAMPLES[0]).take(slice(0, 1))

    def sample(self, count: int) -> Block:
        """Rows spread over the data. One pass draws enough, and most samples are thinned from them.

        Those of the `_EXACT_SAMPLES`, and all of few rows, are what `MemoryRows` would choose.
        """
        if not self.samples:
            n_rows = int(self.lengths.sum())
            pilot = int(2 * n_rows ** (2 / 3) * (self.row_bytes / 8) ** (1 / 3))
            usual = [*_EXACT_SAMPLES, *[pilot] * (pilot > 1.5 * _EXACT_SAMPLES[-1])]
            self._draw([count] if self.blank is None else usual)
        count, largest = self._feasible(count), max(self.samples)
        if count > 2 * largest:
            self._draw([count])
        elif count > largest:
            count = largest
        elif count not in self.samples:
            self.samples[count] = self.samples[largest].take(sample_positions(largest, count))
        return self.samples[count]

    def _feasible(self, count: int) -> int:
        n_rows = int(self.lengths.sum())
        most = max(gather_limit() // (_SAMPLE_SHARE * self.row_bytes), 1)
        return min(n_rows if 2 * count > n_rows else count, most)

    def _draw(self, counts: Sequence[int]) -> None:
        n_rows, counts = int(self.lengths.sum()), sorted({*map(self._feasible, counts)})
        counts = counts[-1:] if counts[-1] == n_rows else counts
        located = [self.locate(sample_positions(n_rows, count)) for count in counts]
        none = (np.zeros(0, np.intp),)
        own = {k: sum((each.get(k, none) for each in located), ()) for k in self.extents()}
        question = replace(self.question(partial(_taken, counts)), own=own)
        parts = self.agenda.answer(question, keep=False)
        self.samples.update(zip(counts, map(_stacked, zip(*parts, strict=True)), strict=True))


class PerRow(NamedTuple):
    """A value for each row, not yet computed: ``of`` makes it from a partition's block."""

    of: Callable[[Block], Array]


@dataclass(frozen=True)
class LazyColumn:
    """One more per-row array: ``of`` makes it from a partition that has ``collection`` too."""

    name: str
    collection: Any = field(repr=False)
    of: Callable[[Pieces], Array] = field(repr=False)
    largest: float
    # For cluster codes: whether each absorbed factor's levels lie within clusters.
    nests: Callable[[], Array] | None = field(default=None, repr=False)

    def max(self) -> float:
        return self.largest

    def holds(self, term: Any) -> bool:
        assert self.nests is not None
        return bool(self.nests()[term.position])


class PartitionRows(Rows, ClientSide):
    """Rows on Dask. Transformations are lazy, and run on the small blocks that a pass cuts."""

    in_memory = False

    def __init__(self, source: Source, steps: tuple[Step, ...] = ()) -> None:
        self.source, self._steps = source, steps
        self.n_rows = int(source.lengths.sum())

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": tuple(map(portable, self._steps))}

    @cached_property
    def n_columns(self) -> int:  # type: ignore[override]
        if self.source.blank is not None:
            with suppress(ValueError, LookupError):  # Some steps need a row.
                return _after(self._steps, self.source.blank).X.shape[1]
        return _after(self._steps, self.source.head()).X.shape[1]

    def _each(self, method: str, function: Callable[[Block], Any], width: int) -> Any:
        work = partial(_on_blocks, method, self._steps, function, width)
        return self.source.agenda.answer(
            self.source.question(work, _total if method == "sum" else None)
        )

    def map(self, function: Callable[[Block], T], width: int = 1) -> list[T]:
        return concatenate(self._each("map", function, width))

    def sum(self, function: Callable[[Block], Any], width: int = 1) -> Any:
        return self._each("sum", function, width)

    def reduce(
        self, function: Callable[[Block], T], merge: Callable[[Sequence[T]], T], width: int = 1
    ) -> T:
        work = partial(_merged_blocks, merge, self._steps, function, width)
        return self.source.agenda.answer(self.source.question(work, OnClient(merge)))

    def foresee(self, *works: Callable[[], Any]) -> None:
        for work in works:
            self.source.agenda.foresee(work)

    def per_row(self, function: Callable[[Block], Array]) -> PerRow:
        steps = self._steps
        return PerRow(lambda block: function(_after(steps, block)))

    def sample(self, count: int) -> Block:
        return _after(self._steps, self.source.sample(count))

    def whole(self) -> Block:
        raise needs_memory("This")

    def transformed(self, function: Step) -> PartitionRows:
        return PartitionRows(self.source, (*self._steps, function))

    def show_progress(self, enabled: bool) -> None:
        self.source.partitions.pace.shown = enabled

    def with_extra(self, name: str, values: LazyColumn) -> PartitionRows:
        source = self.source
        wider = replace(
            source,
            partitions=source.partitions.with_collection(values.name, values.collection),
            build=partial(_with_extra, source.build, name, values.of),
            samples={},
            name=f"{source.name} {name} {values.name}",
            parent=source,
            blank=None,
        )
        rows = PartitionRows(wider, self._steps)
        rows.n_columns = self.n_columns
        return rows


def _on_blocks(
    method: str, steps: tuple[Step, ...], function: Callable[[Block], Any], width: int, whole: Block
) -> Any:
    return getattr(MemoryRows(whole), method)(lambda block: function(_after(steps, block)), width)


def _merged_blocks(merge: Combine, *given: Any) -> Any:
    return merge(_on_blocks("map", *given))


def _taken(counts: Sequence[int], block: Block, *positions: Array) -> list[Block]:
    """The rows of a sample of each of the ``counts``, which tell this question from others."""
    return [block.take(rows) for _, rows in zip(counts, positions, strict=True)]


def _block(build: Callable[[Pieces], Block], pieces: Pieces, start: int, length: int) -> Block:
    block = build(pieces)
    if len(block) != length:
        raise DataError(
            f"A partition had {length:,} usable rows when the model was built, and now has "
            f"{len(block):,}. The data must be the same each time that Dask computes them: leave "
            "the files unchanged, and persist() a collection that is random."
        )
    return replace(block, start=start)


def _after(steps: tuple[Step, ...], block: Block) -> Block:
    return reduce(lambda done, step: step(done), steps, block)


def _with_extra(
    build: Callable[[Pieces], Block], name: str, values: Callable[[Pieces], Array], pieces: Pieces
) -> Block:
    block = build(pieces)
    return replace(block, extra={**block.extra, name: values(pieces)})


def _total(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(_total(members) for members in zip(*parts, strict=True))
    return sum(parts[1:], parts[0])


def _stacked(blocks: Sequence[Block]) -> Block:
    extra = {name: np.concatenate([b.extra[name] for b in blocks], -1) for name in blocks[0].extra}
    X = stack_rows([block.X for block in blocks])
    return Block(X, np.concatenate([block.y for block in blocks]), extra=extra)
