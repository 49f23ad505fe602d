"""Patsy's stateful transforms, learnt on each partition and then merged."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from patsy.state import Center, Standardize

from mmstats._dask.partitions import Partitions, Pieces
from mmstats._dask.rows import PartitionRows, Source
from mmstats._formula.expression import Expression
from mmstats._formula.reader import Reader, Studied
from mmstats._formula.stateful import Transform
from mmstats._linalg.rows import Block, needs_memory
from mmstats._linalg.selection import quantile_over

State = dict[str, Any]
Key = tuple[str, int]
# The reader for one partition, and that partition's rows. On a worker the reader is a copy.
Open = Callable[[Pieces], tuple[Reader, Any]]


class _Lesson(NamedTuple):
    """What one transform has seen, and how many rows in each partition."""

    term: Expression
    transform: Transform
    counts: list[int]


def study(reader: Reader, partitions: Partitions, opened: Open) -> Studied:
    """`Reader.study` of all the partitions."""
    lessons = partitions.reduce(partial(_lessons, opened), _merged)
    for key, (_, transform, counts) in lessons.items():
        if transform.learner is BS and sum(counts):
            _place_knots(transform.attributes["_tmp"], key, partitions, opened, counts)
    for key, lesson in lessons.items():
        reader.scope.transforms[key] = lesson.transform
    return {key: (lesson.term, sum(lesson.counts)) for key, lesson in lessons.items()}


def _lessons(opened: Open, pieces: Pieces) -> dict[Key, _Lesson]:
    reader, table = opened(pieces)
    lessons = {}
    for key, (term, count) in reader.study(table).items():
        transform = reader.scope.transforms[key]
        if transform.learner not in _MERGERS:
            raise needs_memory(
                f"The stateful transform in {term.label}", "Compute it as a column first."
            )
        if count and transform.learner in (BS, CR, CC):
            _thin(transform.learner, transform.attributes["_tmp"])
        lessons[key] = _Lesson(term, transform, [count])
    return lessons


def _thin(learner: Any, memory: State) -> None:
    """Keep only the values that a spline's knots depend on."""
    x, arguments = np.concatenate(memory["xs"]), memory["args"]
    if isinstance(arguments.get("constraints"), str):
        return  # Centring takes the mean of the basis over every row.
    ends_suffice = learner is BS or arguments["knots"] is not None
    memory["xs"] = [np.array([x.min(), x.max()]) if ends_suffice else np.unique(x)]


def _merged(parts: Sequence[dict[Key, _Lesson]]) -> dict[Key, _Lesson]:
    merged = {}
    for key, (term, first, _) in parts[0].items():
        lessons = [part[key] for part in parts]
        states = [each.transform.attributes for each in lessons if sum(each.counts)]
        state = reduce(_MERGERS[first.learner], states) if states else first.attributes
        counts = [count for each in lessons for count in each.counts]
        merged[key] = _Lesson(term, Transform(state, first.learner), counts)
    return merged


def _merge_center(a: State, b: State) -> State:
    return {name: a[name] + b[name] for name in ("_sum", "_count")}


def _merge_standardize(a: State, b: State) -> State:
    """Chan, Golub and LeVeque's (1983) pooled sum of squares."""
    count, gap = a["current_n"] + b["current_n"], b["current_mean"] - a["current_mean"]
    share = b["current_n"] / count
    return {
        "current_n": count,
        "current_mean": a["current_mean"] + share * gap,
        "current_M2": a["current_M2"] + b["current_M2"] + a["current_n"] * share * gap**2,
    }


def _merge_memories(names: tuple[str, ...], a: State, b: State) -> State:
    added = {name: a["_tmp"][name] + b["_tmp"][name] for name in names if name in a["_tmp"]}
    return a | {"_tmp": a["_tmp"] | added}


_MERGERS: dict[Any, Callable[[State, State], State]] = {
    Center: _merge_center,
    Standardize: _merge_standardize,
    TE: partial(_merge_memories, ("sum", "count")),
    **dict.fromkeys((BS, CR, CC), partial(_merge_memories, ("xs",))),
}


def _place_knots(
    memory: State, key: Key, partitions: Partitions, opened: Open, counts: list[int]
) -> None:
    """Give ``bs(x, df=...)`` the few values whose quantiles are those of all the rows."""
    arguments = memory["args"]
    if arguments["knots"] is not None or arguments["df"] is None:
        return
    inner = arguments["df"] - arguments["degree"] - arguments["include_intercept"]
    ends = np.concatenate(memory["xs"])
    if inner > 0:
        rows = PartitionRows(Source(partitions, partial(_values, opened, key), np.array(counts), 8))
        rank = np.linspace(0, rows.n_rows - 1, inner + 2)[1:-1]
        floor = np.floor(rank)
        shares = np.stack([floor + 0.5, floor + 1.5]).clip(max=rows.n_rows) / rows.n_rows
        below, above = quantile_over(rows, lambda block: block.y, shares)
        memory["xs"] = [np.r_[ends.min(), below + (rank - floor) * (above - below), ends.max()]]


def _values(opened: Open, key: Key, pieces: Pieces) -> Block:
    reader, table = opened(pieces)
    reader.study(table)
    x = np.concatenate(reader.scope.transforms[key].attributes["_tmp"]["xs"])
    return Block(np.zeros((x.size, 0)), x.astype(float))
