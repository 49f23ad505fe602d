"""The rows of each unit, in pairs and by their medians, whatever the order of the data."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.effects import Effects
from mmstats._linalg.rows import Block
from mmstats._typing import Array

_MOST_PAIRS = 400_000
_APART = 2.0  # scales between two middle values, beyond which no location lies between them


class Units:
    """The levels of the longest factor. ``first`` and ``second`` are the rows of their pairs."""

    def __init__(self, block: Block, effects: Effects, resid: Array) -> None:
        self.term = term = max(effects.terms, key=lambda each: (each.intercept, each.n_levels))
        self._weights, identity = block.weights, _identity(block, effects)
        shuffled = _shuffled(resid, identity, block.weights)
        bits = shuffled.size.bit_length()
        self._turn = np.sort(
            term.codes[shuffled].astype(np.int64) << bits | np.arange(shuffled.size)
        )
        codes = self._turn >> bits
        self._turn &= (1 << bits) - 1
        rows, sizes = shuffled[self._turn], np.bincount(codes, minlength=term.n_levels)
        self._tables = _tables(rows, sizes, len(block))

        # Each row is paired with the next few of its unit: with all, if there is room.
        lags = np.arange(1, min(sizes.max(), _MOST_PAIRS // rows.size + 2))
        starts = [np.flatnonzero(codes[lag:] == codes[:-lag]) for lag in lags]
        places = np.concatenate([np.zeros(0, dtype=np.intp), *starts])
        first, second = rows[places], rows[places + lags.repeat([len(each) for each in starts])]
        # Each unit counts as its rows do, less one.
        owner, mass = codes[places], term.totals(block.weights)
        drawn = np.bincount(owner, minlength=term.n_levels)
        weights = (sizes * (sizes - 1.0) / np.maximum(drawn * mass, 1e-300))[owner]
        if block.weights is not None:
            weights *= block.weights[first] * block.weights[second]
        # A row and its copy say nothing of the scale.
        distinct = identity[first] != identity[second]
        self.first, self.second, weights = first[distinct], second[distinct], weights[distinct]
        self._turn = self._turn[places[distinct]]
        self.pair_weights = weights / weights.mean() if weights.size and np.ptp(weights) else None

    def some_pairs(self, count: int) -> Array:
        """About so many of the pairs."""
        if self.first.size <= count:
            return np.arange(self.first.size)
        return np.flatnonzero(self._turn <= np.partition(self._turn, count)[count])

    def centred(self, resid: Array, scale: float) -> Array:
        """The residuals less their unit's median.

        Where a unit splits evenly into two groups, it takes the side that is nearer to zero.
        """
        if not self.term.intercept:
            return resid.copy()
        padded, centres = np.append(resid, np.inf), np.zeros(self.term.n_levels)
        weights = None if self._weights is None else np.append(self._weights, 0.0)
        for levels, sizes, rows in self._tables:
            values, each = padded[rows], np.arange(levels.size)
            if weights is None:
                values.sort(axis=1)
                low, high = values[each, (sizes - 1) // 2], values[each, sizes // 2]
            else:
                order = values.argsort(axis=1)
                mass = weights[np.take_along_axis(rows, order, 1)].cumsum(axis=1)
                low, high = (
                    values[each, order[each, (mass < half * mass[:, -1:]).sum(axis=1)]]
                    for half in (0.5 - 1e-12, 0.5 + 1e-12)
                )
            side = np.where(low + high < -1e-6 * scale, high, low)
            centres[levels] = np.where(high - low > _APART * scale, side, (low + high) / 2)
        return resid - self.term.spread(centres)


def _identity(block: Block, effects: Effects) -> Array:
    """A hash of each row."""
    columns = [block.y, *(term.codes for term in effects.terms)]
    columns += [] if block.offset is None else [block.offset]
    columns += [z for term in effects.terms if term.slopes is not None for z in term.slopes]
    # A product's last digits may depend on the row's position.
    mixed = block.X @ np.random.default_rng(0).random(block.X.shape[1])
    hashes = (mixed + 0.0).view(np.uint64) >> np.uint64(20)
    for column in columns:
        hashes ^= (column.astype(float) + 0.0).view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= np.uint64(0x9E3779B97F4A7C15)
    return hashes


def _shuffled(resid: Array, identity: Array, weights: Array | None) -> Array:
    """The rows with weight, in a random order that no shuffle or change of units alters."""
    rows = np.arange(resid.size) if weights is None else np.flatnonzero(weights)
    sizes = np.abs(resid[rows])
    # Sizes that agree to nine digits tie, and the rows' own values order them.
    keys = (sizes / (sizes.mean() or 1.0) + 0.01).view(np.uint64) >> np.uint64(22) << np.uint64(22)
    keys |= identity[rows] >> np.uint64(42)
    return np.random.default_rng(0).permutation(rows[np.argsort(keys)])


def _tables(rows: Array, sizes: Array, pad: int) -> list[tuple[Array, Array, Array]]:
    """For units of about one size: their levels, their sizes, and their rows side by side."""
    starts, tables = np.cumsum(sizes) - sizes, []
    kinds = np.frexp(sizes)[1]
    for kind in np.unique(kinds[sizes > 0]):
        levels = np.flatnonzero(kinds == kind)
        slots = np.arange(sizes[levels].max())
        table = rows.take(starts[levels, None] + slots, mode="clip")
        table[slots >= sizes[levels, None]] = pad
        tables.append((levels, sizes[levels], table))
    return tables
