"""Passes over the partitions of a Dask collection: what is sent, and what may come back."""

from __future__ import annotations

import io
import logging
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, NamedTuple

import cloudpickle
import dask
import dask.dataframe as dd
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed
from dask.utils import format_bytes, parse_bytes

from mmstats._dask.shuffles import split_together, warn_if_cut_by_position
from mmstats._progress import Progress, progress_bar
from mmstats.errors import DataError

Pieces = dict[str, Any]
Which = Mapping[int, tuple[Any, ...]] | None

_LOG = logging.getLogger("mmstats.dask")
_FAN_IN = 8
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
        """One pass that brings back the function's value for each partition, in order.

        Such values grow with the rows, and together may not fit on one worker. So only their
        sizes meet there, to stop the pass before too much is gathered.
        """
        leaves, sent = self._leaves(function, which)
        size_of = delayed(attrgetter("n_bytes"), name="mmstats-size", pure=False)
        total = delayed(partial(_total_size, gather_limit()), name="mmstats-total", pure=False)
        _, *parts = self._run([total(*map(size_of, leaves)), *leaves], leaves, sent)
        return [part.value for part in parts]

    def reduce(
        self,
        function: Callable[..., Any],
        combine: Callable[[Sequence[Any]], Any],
        which: Which = None,
    ) -> Any:
        """One pass. The values are combined on the workers in a fixed tree, and so reproducibly."""
        leaves, sent = self._leaves(function, which)
        join = delayed(partial(_join, combine, gather_limit()), name="mmstats-combine", pure=False)
        level = leaves
        while len(level) > 1:
            level = [join(*level[at : at + _FAN_IN]) for at in range(0, len(level), _FAN_IN)]
        return self._run(level, leaves, sent)[0].value

    def _leaves(self, function: Callable[..., Any], which: Which) -> tuple[list[Delayed], int]:
        """A task for each partition, and the bytes that they are sent.

        ``which`` maps the numbers of the partitions to read to the function's further arguments.
        """
        limit = gather_limit()
        sent = _packed(lambda *arguments: _sized(function(*arguments), limit))
        # One key holds the function, so that it travels once to each worker.
        shared, call = delayed(sent, pure=False), delayed(_call, name="mmstats-pass", pure=False)
        chosen = dict.fromkeys(range(self.count), ()) if which is None else which
        return [call(shared, self._pieces[k], *more) for k, more in chosen.items()], len(sent)

    def _run(self, wanted: list[Delayed], leaves: list[Delayed], sent: int) -> Sequence[_Sized]:
        """Compute a pass, with progress. The first of ``wanted`` has the size of all the rest."""
        pace = self.pace
        if time.monotonic() > pace.ended + _PAUSE_SECONDS:
            pace.began = time.monotonic()
        pace.passes += 1
        with progress_bar(f"Pass {pace.passes}", len(leaves), pace.shown, pace.began) as progress:
            found = _compute(wanted, leaves, progress)
        pace.ended = time.monotonic()
        _LOG.info(
            "pass %d over %d partitions: %d bytes sent, %d gathered",
            *(pace.passes, len(leaves), sent, found[0].n_bytes),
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


def _compute(wanted: list[Delayed], leaves: list[Delayed], progress: Progress) -> Sequence[_Sized]:
    client: Any = getattr(get_scheduler(collections=wanted), "__self__", None)
    if not progress.enabled:
        return dask.compute(*wanted, optimize_graph=False)
    if not hasattr(client, "submit"):
        keys = {leaf.key for leaf in leaves}

        def finished(key: Any, *_: Any) -> None:
            progress.advance(key in keys)

        callbacks = [(None, None, None, finished, None)]
        return dask.compute(*wanted, optimize_graph=False, callbacks=callbacks)

    from distributed import as_completed

    futures = client.compute([*wanted, *leaves], optimize_graph=False)
    results, watched = futures[: len(wanted)], futures[len(wanted) :]
    kept = {future.key for future in results}
    for future in as_completed(watched, loop=client.loop):
        if future.status == "error":
            break
        if future.key not in kept:
            future.release()
        progress.advance()
    return client.gather(results)


class _WithoutData(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ClientSide) or hasattr(type(value), "__dask_graph__"):
            return type(None), ()
        return super().reducer_override(value)


def _packed(function: Callable[..., Any]) -> bytes:
    file = io.BytesIO()
    _WithoutData(file).dump(function)
    return file.getvalue()


def portable(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function in a form that plain pickle takes, even if it is a closure."""
    return partial(_call, _packed(function))


def _call(function: bytes, *arguments: Any) -> Any:
    return pickle.loads(function)(*arguments)


def _call_on_pieces(function: Callable[[Pieces], Any], names: tuple[str, ...], *pieces: Any) -> Any:
    return function(dict(zip(names, pieces, strict=True)))


def _sized(value: Any, limit: int) -> _Sized:
    buffers: list[pickle.PickleBuffer] = []
    n_bytes = len(cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append))
    n_bytes += sum(memoryview(buffer).nbytes for buffer in buffers)
    return _Sized(value, _within(limit, n_bytes))


def _total_size(limit: int, *sizes: int) -> _Sized:
    return _Sized(None, _within(limit, sum(sizes)))


def _within(limit: int, n_bytes: int) -> int:
    if n_bytes > limit:
        raise DataError(
            f"This step would gather more than {format_bytes(limit)} from the Dask workers. Many "
            "rows tied on the fitted plane, many outliers or many clusters can cause that. Smooth "
            "a quantile fit, or, if the client has the memory, raise the limit: "
            "dask.config.set({'mmstats.gather-limit': '4 GiB'})."
        )
    return n_bytes


def _join(combine: Callable[[Sequence[Any]], Any], limit: int, *parts: _Sized) -> _Sized:
    return _sized(combine([part.value for part in parts]), limit)


def map_frame(function: Callable[[Any], Any], data: Any) -> Any:
    """Lazily, a function of each partition of a Dask frame or array that keeps its rows."""
    frame, bare = as_frame(data), hasattr(data, "chunks")

    def on_piece(pieces: Pieces) -> Any:
        piece = pieces["data"]
        return function(piece.to_numpy() if bare else piece).set_axis(piece.index)

    # No rows are enough to check the columns at once, and to learn the form of the values.
    return Partitions({"data": frame}).lazily(on_piece, on_piece({"data": frame._meta}))
