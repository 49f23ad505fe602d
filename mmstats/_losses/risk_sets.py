"""Who is at risk at each event time, and sums over those sets in linear time."""

from __future__ import annotations

import numpy as np

from mmstats._typing import Array


class RiskSets:
    """The distinct event times of each stratum in turn, numbered from 0 to ``size`` − 1.

    A row is at risk over (entry, time], which holds the event times from ``first`` up to but not
    including ``end``. ``events`` are the rows that end in an event, at the times ``event_slots``.
    """

    def __init__(
        self, time: Array, status: Array, entry: Array | None = None, strata: Array | None = None
    ) -> None:
        self.events = np.flatnonzero(status)
        distinct = np.unique(time[self.events])
        stride = distinct.size + 1
        origin = np.zeros(time.size, np.int64) if strata is None else strata * np.int64(stride)
        key = origin + _count_up_to(distinct, time)
        # Asked for counts, np.unique sorts. Its hash table of integers is slow past the cache.
        keys = np.unique(key[self.events], return_counts=True)[0]
        self.size = keys.size
        self.times, self.strata = distinct[keys % stride - 1], keys // stride
        self.end = key if strata is None else _count_up_to(keys, key)
        opening = origin if strata is None else _count_up_to(keys, origin)
        self.first = opening
        if entry is not None:
            self.first = _count_up_to(keys, origin + _count_up_to(distinct, entry))
        self.event_slots = self.end[self.events] - 1

        # Slot ``size`` is a spare, for rows that are never at risk or that enter at the opening.
        ever = self.end > self.first
        self._last = np.where(ever, self.end - 1, self.size)
        late = ever & (self.first > opening)
        self._before = np.where(late, self.first - 1, self.size) if late.any() else None
        self._tables = _stratum_tables(self.strata)

    def running(self, values: Array, backward: bool = False) -> Array:
        """Cumulative sums over the event times, begun afresh in each stratum."""
        order = slice(None, None, -1 if backward else 1)
        if self._tables is None:
            return np.cumsum(values[order])[order]
        # Differences of one long sum would lose a small stratum beside a large one.
        padded, sums = np.append(values, 0), np.empty(self.size + 1, values.dtype)
        for table in self._tables:
            sums[table[:, order]] = np.cumsum(padded[table[:, order]], axis=1)
        return sums[:-1]

    def at_risk(self, values: Array) -> Array:
        """For each event time, the sum of the rows' values over its risk set."""
        leaving = np.bincount(self._last, values, self.size + 1)[:-1]
        if self._before is None:
            return self.running(leaving, backward=True)
        waiting = np.bincount(self._before, values, self.size + 1)[:-1]
        return self.running(leaving.astype(np.longdouble) - waiting, backward=True).astype(float)

    def failing(self, values: Array) -> Array:
        """For each event time, the sum of the rows' values over its events."""
        return np.bincount(self.event_slots, values[self.events], self.size)

    def accumulated(self, values: Array) -> Array:
        """For each row, the sum of the event times' values while it is at risk."""
        if self._before is None:
            return np.append(self.running(values), 0.0)[self._last]
        sums = np.append(self.running(values.astype(np.longdouble)), 0.0)
        return (sums[self._last] - sums[self._before]).astype(float)


def _count_up_to(ordered: Array, values: Array) -> Array:
    # A search for sorted values walks memory in order, which repays the sort.
    order = np.argsort(values)
    counts = np.empty(values.size, np.int64)
    counts[order] = np.searchsorted(ordered, values[order], side="right")
    return counts


def _stratum_tables(strata: Array) -> list[Array] | None:
    """The slots of each stratum as a padded row, in one table for each power of two in length."""
    _, starts, lengths = np.unique(strata, return_index=True, return_counts=True)
    if starts.size <= 1:
        return None
    classes, tables = np.ceil(np.log2(lengths)), []
    for size in np.unique(classes):
        start, length = starts[classes == size, None], lengths[classes == size, None]
        steps = np.arange(length.max())
        tables.append(np.where(steps < length, start + steps, strata.size))
    return tables
