"""How the levels of two factors meet: the table of their cells, and their connected sets."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.effects.term import Basis, Term, product
from mmstats._typing import Array, Matrix


class Cells:
    """The pattern of two terms' cross-product: dense, if it is not much longer than the data."""

    def __init__(self, first: Term, second: Term) -> None:
        self._shape = (first.n_levels, second.n_levels)
        keys = first.codes * np.int64(second.n_levels)
        keys += second.codes
        self._count = first.n_levels * second.n_levels
        self._cell, self._pattern = keys, None
        if self._count > 2 * keys.size + 50_000:
            distinct, self._cell = _distinct(keys, self._count)
            self._count = distinct.size
            starts = np.searchsorted(distinct, np.arange(first.n_levels + 1) * second.n_levels)
            index = np.int32 if keys.size < 2**31 else np.int64
            self._pattern = ((distinct % second.n_levels).astype(index), starts.astype(index))

    def _table(self, values: Array | None) -> Matrix:
        sums = np.bincount(self._cell, values, self._count).astype(float, copy=False)
        if self._pattern is None:
            return sums.reshape(self._shape)
        from scipy import sparse

        return sparse.csr_array((sums, *self._pattern), shape=self._shape)

    def cross(self, first: Basis, second: Basis, weights: Array | None) -> Matrix:
        """The weighted products of the one's columns with the other's."""
        tables = [
            [self._table(product(weights, product(left, right))) for right in second.columns]
            for left in first.columns
        ]
        if len(tables) == len(tables[0]) == 1:
            return tables[0][0]
        if self._pattern is None:
            return np.block(tables)
        from scipy import sparse

        return sparse.block_array(tables, format="csr")


def _distinct(keys: Array, limit: int) -> tuple[Array, Array]:
    """The sorted distinct keys, and the place of each key among them."""
    bits = keys.size.bit_length()
    if int(limit).bit_length() + bits > 63:
        return np.unique(keys, return_inverse=True)
    # Sorting keys with their positions in the low bits is several times as fast as argsort.
    packed = keys << bits
    packed |= np.arange(keys.size)
    packed.sort()
    order = packed & ((1 << bits) - 1)
    packed >>= bits
    is_new = np.append(True, packed[1:] != packed[:-1])
    places = np.empty(keys.size, dtype=np.intp)
    places[order] = np.cumsum(is_new) - 1
    return packed[is_new], places


def connected_sets(first: Term, second: Term) -> tuple[int, Array, Array]:
    """How many sets of levels the rows join, and the set of each level of each term."""
    if first.n_levels < second.n_levels:
        count, of_second, of_first = connected_sets(second, first)
        return count, of_first, of_second
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    # A level of the longer factor joins all its partners to any one of them.
    partner = np.zeros(first.n_levels, dtype=np.intp)
    partner[first.codes] = second.codes
    ends = first.spread(partner), second.codes
    count, sets = second.n_levels, np.arange(second.n_levels)
    # A sample of the rows joins most levels, and leaves few rows that join any more.
    for stride in (max(second.codes.size // (10 * count + 1000), 1) | 1, 1):
        left, right = (sets.take(end[::stride]) for end in ends)
        apart = np.flatnonzero(left != right)
        links = sparse.csr_array((np.ones(apart.size), (left[apart], right[apart])), (count, count))
        count, merged = connected_components(links, directed=False)
        sets = merged[sets]
        if count == 1 or stride == 1:
            break
    return int(count), sets[partner], sets
