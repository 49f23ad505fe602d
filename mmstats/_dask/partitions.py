"""Passes over the partitions of a Dask collection: what is sent, and what may come back."""

from __future__ import annotations

import io
import logging
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.dataframe as dd
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed
from dask.utils import format_bytes, parse_bytes

from mmstats._dask.shuffles import split_together, warn_if_cut_by_position
from mmstats._dask.workers import finished, on_worker, release_memory
from mmstats._progress import Progress, progress_bar
from mmstats.errors import DataError

Pieces = dict[str, Any]
Combine = Callable[[Sequence[Any]], Any]
Arrived = Callable[[int, "_Sized"], "_Sized"]
Which = Mapping[int, tuple[Any, ...]] | None

_LOG = logging.getLogger("mmstats.dask")
_FAN_IN = 8
_HELD_BYTES = 1 << 26
# Passes that follow each other this closely are one piece of work to the progress bar.
_PAUSE_SECONDS = 1.0


def gather_limit() -> int:
    """The most bytes that one pass may bring back to the client."""
    return parse_bytes(dask.config.get("mmstats.gather-limit", "1 GiB"))


@dataclass
class _Pace:
    """The run of passes under way, shared by everything made from the same collection."""

    shown: bool = True
    passes: int = 0
    began: float = 0.0
    ended: float = -float("inf")


class _Sized(NamedTuple):
    value: Any
    n_bytes: int


@dataclass(frozen=True)
class OnClient:
    """A way to combine values that together may be too large for a worker."""

    merge: Combine

    def __call__(self, values: Sequence[Any]) -> Any:
        return self.merge(values)


class _Merger:
    """Merges values as they arrive. Until they are large it keeps them, and so their order."""

    def __init__(self, merge: Combine, limit: int) -> None:
        self._merge, self._limit, self._due = merge, limit, min(_HELD_BYTES, limit)
        self._held: dict[int, Any] = {}
        self._n_bytes = 0

    def add(self, place: int, value: Any) -> None:
        self._held[place] = value
        self._n_bytes += size_in_bytes(value)
        if self._n_bytes > self._due:
            self._held = {-1: self.total()}
            self._n_bytes = _within(self._limit, size_in_bytes(self._held[-1]))
            self._due = max(self._due, 2 * self._n_bytes)

    def total(self) -> Any:
        return self._merge([self._held[place] for place in sorted(self._held)])


class ClientSide:
    """What a function may hold, through its design or model, but a worker has no use for."""


class Partitions(ClientSide):
    """Dask collections, by name, that are cut into the same rows.

    A function of a partition is given a dict of its piece of each. Nothing is kept between
    passes: Dask reads the pieces again, or finds them where the user persisted them.
    """

    def __init__(self, collections: Mapping[str, Any], pace: _Pace | None = None) -> None:
        self._collections, self.pace = dict(collections), pace or _Pace()
        (_, first), *others = self._collections.items()
        self.count: int = first.npartitions
        for name, other in others:
            if other.npartitions != self.count:
                raise DataError(
                    f"{name} has {other.npartitions} partitions, but the data have {self.count}. "
                    "Make it a column of the data, or cut both into the same rows."
                )

    def with_collection(self, name: str, collection: Any) -> Partitions:
        return Partitions({**self._collections, name: collection}, self.pace)

    def __len__(self) -> int:
        return len(self._collections)

    def covering(self, other: Partitions) -> Partitions | None:
        """Whichever of the two has all the collections of both."""
        ours, theirs = self._collections.keys(), other._collections.keys()
        return self if theirs <= ours else other if ours <= theirs else None

    def empty(self) -> Pieces:
        """A partition with no rows."""
        return {name: collection._meta for name, collection in self._collections.items()}

    @cached_property
    def _pieces(self) -> list[Any]:
        if not self.pace.passes:
            warn_if_cut_by_position(next(iter(self._collections.values())))
        return split_together(self._collections)

    def lazily(self, function: Callable[[Pieces], Any], meta: Any) -> Any:
        """A Dask series or frame of the function's values, aligned with the collections."""
        call = partial(_call_on_pieces, portable(function), tuple(self._collections))
        first, *others = self._collections.values()
        return first.map_partitions(
            call, *others, meta=meta, enforce_metadata=False, transform_divisions=False
        )

    def gather(self, function: Callable[..., Any], which: Which = None) -> list[Any]:
        """One pass that brings back the function's value for each partition, in order."""
        return self.several(lambda *given: [function(*given)], [None], which)[0]

    def reduce(self, function: Callable[..., Any], combine: Combine, which: Which = None) -> Any:
        """One pass. The values are combined on the workers in a fixed tree, and so reproducibly."""
        return self.several(lambda *given: [function(*given)], [combine], which)[0]

    def several(
        self, function: Callable[..., list[Any]], combines: Sequence[Combine | None], which: Which
    ) -> list[Any]:
        """One pass, in which each of the function's values is reduced, or for None gathered."""
        limit, remote = gather_limit(), _client() is not None
        kinds = [each is None or (remote and isinstance(each, OnClient)) for each in combines]
        reducing = [each for each, kind in zip(combines, kinds, strict=True) if each and not kind]
        mergers = [each and _Merger(each, limit) for each in compress(combines, kinds)]

        def arrived(place: int, part: _Sized) -> _Sized:
            """The part, less what is merged at once."""
            if place < len(level) or not any(mergers):
                return part
            for merger, value in zip(mergers, part.value, strict=True):
                if merger:
                    merger.add(place, value)
            return _sized(
                [None if m else v for m, v in zip(mergers, part.value, strict=True)], limit
            )

        def in_two(*given: Any) -> Any:
            pairs = list(zip(function(*given), kinds, strict=True))
            parts = [_sized([v for v, own in pairs if own == k], limit) for k in sorted({*kinds})]
            return parts if len(parts) > 1 else parts[0]

        leaves, sent = self._leaves(in_two, which)
        level, gathered = leaves if reducing else [], leaves if any(kinds) else []
        if level and gathered:
            picks = (delayed(itemgetter(k), name="mmstats-part", pure=False) for k in (0, 1))
            level, gathered = (list(map(pick, leaves)) for pick in picks)
        join = delayed(partial(_join, reducing, limit), name="mmstats-combine", pure=False)
        while len(level) > 1:
            level = [join(*level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
        found = [part.value for part in self._run([*level, *gathered], leaves, sent, arrived)]
        totals = iter(found.pop(0) if level else ())
        lists = (m.total() if m else [own[at] for own in found] for at, m in enumerate(mergers))
        return [next(lists) if kind else next(totals) for kind in kinds]

    def _leaves(self, function: Callable[..., Any], which: Which) -> tuple[list[Delayed], int]:
        """A task for each partition, and the bytes that they are sent.

        ``which`` maps the numbers of the partitions to read to the function's further arguments.
        """
        sent = packed(function)
        # One key holds the function, so that it travels once to each worker.
        shared, call = delayed(sent, pure=False), delayed(_leaf, name="mmstats-pass", pure=False)
        chosen = dict.fromkeys(range(self.count), ()) if which is None else which
        return [call(shared, self._pieces[k], *more) for k, more in chosen.items()], len(sent)

    def _run(
        self, wanted: list[Delayed], leaves: list[Delayed], sent: int, arrived: Arrived
    ) -> Sequence[_Sized]:
        """Compute a pass, with progress."""
        pace = self.pace
        if time.monotonic() > pace.ended + _PAUSE_SECONDS:
            pace.began = time.monotonic()
        pace.passes += 1
        with progress_bar(f"Pass {pace.passes}", len(leaves), pace.shown, pace.began) as progress:
            found = _compute(wanted, leaves, progress, arrived)
        pace.ended = time.monotonic()
        _LOG.info(
            "pass %d over %d partitions: %d bytes sent, %d gathered",
            *(pace.passes, len(leaves), sent, sum(part.n_bytes for part in found)),
        )
        return found


def as_frame(collection: Any) -> Any:
    """A Dask array as a series or frame, labelled by row number; any other collection as it is."""
    if not hasattr(collection, "chunks"):
        return collection
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return dd.from_dask_array(collection)


def concatenate(lists: Sequence[list[Any]]) -> list[Any]:
    return [item for items in lists for item in items]


def _client() -> Any:
    """The client of the cluster that computes, if one does."""
    client = getattr(get_scheduler(cls=Delayed), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def _compute(
    wanted: list[Delayed], leaves: list[Delayed], progress: Progress, arrived: Arrived
) -> Sequence[_Sized]:
    keys, limit = {leaf.key for leaf in leaves}, gather_limit()
    if (client := _client()) is not None:
        found, n_bytes, places = {}, 0, {task.key: at for at, task in enumerate(wanted)}
        with closing(finished(client, wanted, leaves)) as ended:
            for key, part in ended:
                progress.advance(key in keys)
                if part is not None:
                    found[key] = arrived(places[key], part)
                    n_bytes = _within(limit, n_bytes + found[key].n_bytes)
        return [found[task.key] for task in wanted]

    def advance(key: Any, *_: Any) -> None:
        progress.advance(key in keys)

    size_of = delayed(attrgetter("n_bytes"), name="mmstats-size", pure=False)
    total = delayed(partial(_total_size, limit), name="mmstats-total", pure=False)
    shown = {"callbacks": [(None, None, None, advance, None)]} if progress.enabled else {}
    return dask.compute(total(*map(size_of, wanted)), *wanted, optimize_graph=False, **shown)[1:]


class _WithoutData(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ClientSide) or hasattr(type(value), "__dask_graph__"):
            return type(None), ()
        return super().reducer_override(value)


def packed(function: Callable[..., Any]) -> bytes:
    file = io.BytesIO()
    _WithoutData(file).dump(function)
    return file.getvalue()


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function in a form that plain pickle takes, even if it is a closure."""
    return partial(_call, packed(function))


def _call(function: bytes, *arguments: Any) -> Any:
    return pickle.loads(function)(*arguments)


def _leaf(function: bytes, *arguments: Any) -> Any:
    try:
        return _call(function, *arguments)
    finally:
        if on_worker():
            release_memory()


def _call_on_pieces(function: Callable[[Pieces], Any], names: tuple[str, ...], *pieces: Any) -> Any:
    return function(dict(zip(names, pieces, strict=True)))


def size_in_bytes(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    small = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    return small + sum(memoryview(buffer).nbytes for buffer in buffers)


def _sized(value: Any, limit: int) -> _Sized:
    return _Sized(value, _within(limit, size_in_bytes(value)))


def _total_size(limit: int, *sizes: int) -> _Sized:
    return _Sized(None, _within(limit, sum(sizes)))


def _within(limit: int, n_bytes: int) -> int:
    if n_bytes > limit:
        raise DataError(
            f"This step would gather more than {format_bytes(limit)} from the Dask workers. Many "
            "rows tied on the fitted plane, or many outliers, clusters or absorbed levels, can "
            "cause that. Smooth a quantile fit, or, if the client has the memory, raise the limit: "
            "dask.config.set({'mmstats.gather-limit': '4 GiB'})."
        )
    return n_bytes


def _join(combines: Sequence[Combine], limit: int, *parts: _Sized) -> _Sized:
    members = zip(*(part.value for part in parts), strict=True)
    return _sized([combine(own) for combine, own in zip(combines, members, strict=True)], limit)


def map_frame(function: Callable[[Any], Any], data: Any) -> Any:
    """Lazily, a function of each partition of a Dask frame or array that keeps its rows."""
    frame, bare = as_frame(data), hasattr(data, "chunks")

    def on_piece(pieces: Pieces) -> Any:
        piece = pieces["data"]
        return function(piece.to_numpy() if bare else piece).set_axis(piece.index)

    # No rows are enough to check the columns at once, and to learn the form of the values.
    return Partitions({"data": frame}).lazily(on_piece, on_piece({"data": frame._meta}))
