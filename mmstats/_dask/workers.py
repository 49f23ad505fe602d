"""A pass on a cluster: keeping the workers' memory low, and never waiting for ever."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import inspect
import sys
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from functools import cache
from typing import Any

import dask
from dask.utils import format_bytes, parse_timedelta

from mmstats.errors import DataError

_LOOK_SECONDS = 1.0
# A cluster that scales on demand may take this many times the patience to bring a first worker.
_SLOW_START = 15
_MEND = (
    "A worker needs about 250 MB for its libraries, and for each thread about five times a "
    "partition. Make the partitions smaller where they are read, as with read_parquet(..., "
    'split_row_groups=True) or read_csv(..., blocksize="16MB"), or give the workers fewer threads '
    "or a higher memory_limit."
)


class ClusterError(DataError):
    """The workers cannot finish a pass, whatever it computes."""


@cache
def _malloc_trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_memory() -> None:
    """Hand freed memory back to the system.

    Arrow and glibc keep it, Dask counts it as in use, and so pauses a worker that holds nothing.
    """
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if trim := _malloc_trim():
        trim(0)


def _relieve(dask_worker: Any) -> None:
    """For a paused worker. Dask's profiler keeps an hour of stacks, which it can spare."""
    for history in ("profile_history", "profile_keys_history"):
        getattr(dask_worker, history, []).clear()
    gc.collect()
    release_memory()


def on_worker() -> bool:
    worker = sys.modules.get("distributed.worker")
    return worker is not None and hasattr(worker.thread_state, "execution_state")


class _Watch(threading.Thread):
    """Cancels a pass that has stalled, and leaves the reason in ``verdict``."""

    def __init__(self, client: Any, futures: Sequence[Any]) -> None:
        super().__init__(name="mmstats-watch", daemon=True)
        self._client, self._futures, self.over = client, futures, threading.Event()
        self._patience = parse_timedelta(dask.config.get("mmstats.patience", "20s"))
        self.moved = time.monotonic()
        self.verdict: str | None = None

    def run(self) -> None:
        while not (self.verdict or self.over.wait(_LOOK_SECONDS)):
            if time.monotonic() > self.moved + _LOOK_SECONDS:
                # A worker may die while it is asked; the next look shows what is left.
                with contextlib.suppress(OSError):
                    self.verdict = self._look()
        if self.verdict:
            self._client.cancel([future for future in self._futures if not future.done()])

    def _look(self) -> str | None:
        workers = _workers(self._client)
        if not workers:
            if (waited := time.monotonic() - self.moved) < _SLOW_START * self._patience:
                return None
            return (
                f"The Dask cluster has had no workers for {waited:.0f} seconds. Start some, or "
                "wait longer: dask.config.set({'mmstats.patience': '2 minutes'})."
            )
        paused = {name: each for name, each in workers.items() if each.get("status") == "paused"}
        if not paused or any(map(_is_busy, workers.values())):
            self.moved = time.monotonic()
        elif time.monotonic() < self.moved + self._patience:
            self._client.run(_relieve, workers=list(paused), on_error="ignore")
        else:
            full = next(iter(paused.values()))
            return (
                f"Dask has paused {len(paused)} of {len(workers)} workers for lack of memory, and "
                f"the fit cannot go on: one holds {format_bytes(full['metrics']['memory'])} of "
                f"its {format_bytes(full['memory_limit'])}. {_MEND}"
            )
        return None


def _workers(client: Any) -> Mapping[str, Any]:
    lists_few = "n_workers" in inspect.signature(client.scheduler_info).parameters
    return client.scheduler_info(**({"n_workers": -1} if lists_few else {})).get("workers", {})


def _is_busy(worker: Mapping[str, Any]) -> bool:
    counts = worker["metrics"].get("task_counts", {})
    return bool(counts.get("executing") or counts.get("long-running"))


def finished(
    client: Any, wanted: Sequence[Any], marks: Sequence[Any]
) -> Generator[tuple[Any, Any], None, None]:
    """The key of each task as it ends, with its value if it is ``wanted`` and not a mere mark.

    A value leaves its worker at once, so gathered rows never pile up there.
    """
    from distributed import KilledWorker, as_completed

    kept = {task.key for task in wanted}
    tasks = {task.key: task for task in (*marks, *wanted)}
    futures = client.compute(list(tasks.values()), optimize_graph=False)
    watch = _Watch(client, futures)
    watch.start()
    try:
        for future in as_completed(futures, loop=client.loop):
            watch.moved = time.monotonic()
            needed = future.key in kept or future.status in ("error", "cancelled")
            value = future.result() if needed else None
            future.release()
            yield future.key, value
    except (KilledWorker, MemoryError) as error:
        raise ClusterError(
            f"A partition cannot be worked on: its workers died or ran out of memory. {_MEND}"
        ) from error
    except Exception:
        if watch.verdict:
            raise ClusterError(watch.verdict) from None
        raise
    finally:
        watch.over.set()
        for future in futures:
            future.release()
