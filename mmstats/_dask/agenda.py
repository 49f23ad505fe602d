"""Fewer passes: questions that are foreseen share a pass with the one that is asked.

Foreseen work is rehearsed before each pass, up to its first question that has no answer yet. That
question rides along, and its answer is kept under a digest of the very code that computed it. So
a wrong forecast costs time, and cannot change a number.
"""

from __future__ import annotations

import copy
import hashlib
import pickle
import threading
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from mmstats._dask.partitions import ClientSide, Combine, Partitions, Pieces, size_in_bytes
from mmstats._dask.workers import ClusterError
from mmstats._messages import quietly

_KEPT_BYTES = 1 << 27
_KEPT_ANSWERS = 64
# Work that needs more passes than this is not worth carrying along.
_MOST_RIDES = 12
_REHEARSING = ContextVar("rehearsing", default=False)


@dataclass(frozen=True)
class Question:
    """``work``, which is packed, applied to what ``build`` makes of each partition.

    ``source`` names the partitions and the build. ``own`` has further arguments by partition.
    Without ``combine`` the answer is the list of the partitions' values.
    """

    source: str
    partitions: Partitions
    build: Callable[..., Any]
    work: bytes
    combine: Combine | None = None
    own: Mapping[int, tuple[Any, ...]] = field(default_factory=dict)

    @cached_property
    def key(self) -> tuple[str, bytes]:
        return self.source, hashlib.sha256(self.work).digest()


class _Unanswered(BaseException):
    """Ends a rehearsal. No handler of ordinary errors may take it for one."""


class Agenda(ClientSide):
    """The passes over one set of rows. ``extents`` has each partition's first row and length."""

    def __init__(self, extents: Mapping[int, tuple[int, int]]) -> None:
        self._extents, self._lock = extents, threading.Lock()
        self._foreseen: list[tuple[Callable[[], Any], int]] = []
        self._answers: dict[tuple[str, bytes], tuple[Any, int]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Agenda, (self._extents,)

    def foresee(self, work: Callable[[], Any]) -> None:
        self._foreseen.append((work, 0))

    def answer(self, question: Question, keep: bool = True) -> Any:
        if (known := self._answers.get(question.key)) is not None:
            if not keep:
                self._answers.pop(question.key, None)
            return copy.deepcopy(known[0]) if keep else known[0]
        if _REHEARSING.get():
            raise _Unanswered(question)
        asked = self._with_riders(question)
        try:
            values = self._pass(asked)
        except ClusterError:
            raise
        except Exception:
            if len(asked) == 1:
                raise
            # The fault may be a rider's, which nobody has asked for yet.
            asked, self._foreseen = [question], []
            values = self._pass(asked)
        self._keep(list(zip(asked, values, strict=True))[not keep :])
        return copy.deepcopy(values[0]) if keep else values[0]

    def _with_riders(self, question: Question) -> list[Question]:
        asked, partitions, later = {question.key: question}, question.partitions, []
        while self._foreseen:
            with self._lock:
                works, self._foreseen = self._foreseen, []
            for work, rides in works:
                if (rider := _rehearse(work)) is None:
                    continue
                if (both := partitions.covering(rider.partitions)) is not None:
                    asked.setdefault(rider.key, rider)
                    partitions = both
                if rides < _MOST_RIDES:
                    later.append((work, rides + 1))
        self._foreseen += later[-_KEPT_ANSWERS:]
        return list(asked.values())

    def _pass(self, asked: Sequence[Question]) -> list[Any]:
        partitions = max((question.partitions for question in asked), key=len)
        builds = {question.source: question.build for question in asked}
        works = [(question.source, question.work) for question in asked]
        which = {
            k: (extent, [question.own.get(k, ()) for question in asked])
            for k, extent in self._extents.items()
        }
        combines = [question.combine for question in asked]
        return partitions.several(partial(_answer_all, builds, works), combines, which)

    def _keep(self, answered: Sequence[tuple[Question, Any]]) -> None:
        """The newest answers always stay, and older ones while there is room."""
        with self._lock:
            room, older = _KEPT_BYTES, list(self._answers.items())[-_KEPT_ANSWERS:]
            kept = [(key, known) for key, known in older[::-1] if (room := room - known[1]) > 0]
            new = {question.key: (value, size_in_bytes(value)) for question, value in answered}
            self._answers = dict(kept[::-1]) | new


def _rehearse(work: Callable[[], Any]) -> Question | None:
    token = _REHEARSING.set(True)
    try:
        with quietly():
            work()
    except _Unanswered as stop:
        return stop.args[0]
    except Exception:  # It will be raised again if the work is ever asked for.
        return None
    finally:
        _REHEARSING.reset(token)
    return None


def _answer_all(
    builds: Mapping[str, Callable[..., Any]],
    works: Sequence[tuple[str, bytes]],
    pieces: Pieces,
    extent: tuple[int, int],
    own: Sequence[tuple[Any, ...]],
) -> list[Any]:
    values: list[Any] = [None] * len(works)
    for name, build in builds.items():
        built = build(pieces, *extent)
        for at, (source, work) in enumerate(works):
            if source == name:
                values[at] = pickle.loads(work)(built, *own[at])
        del built
    return values
