"""Absorbed factors on Dask: the combinations of their levels, which stand in for the rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmstats._formula import AbsorbedTerm, ModelData
from mmstats._formula.identifiers import positions_in, renumbered
from mmstats._linalg.grouping import group_sums
from mmstats._linalg.rows import needs_memory
from mmstats._typing import Array


@dataclass(frozen=True)
class Cells:
    """The combinations that occur, in the order of their ``keys``.

    A key is a cell's place in the table of all ``levels``. ``totals`` has a row for each cell: its
    rows, their counts, their counts times their weights, and the rows whose response is not zero.
    """

    levels: tuple[pd.Index, ...]
    keys: Array
    totals: Array

    @classmethod
    def of(cls, terms: Sequence[AbsorbedTerm], values: Array) -> Cells:
        levels = tuple(term.levels for term in terms)
        return cls(levels, *group_sums(keys_of([term.codes for term in terms], levels), values))

    @classmethod
    def merge(cls, parts: Sequence[Cells | None]) -> Cells | None:
        filled = [part for part in parts if part is not None]
        if not filled:
            return None
        levels = tuple(map(_union, zip(*(part.levels for part in filled), strict=True)))
        keys = []
        for part in filled:
            places = map(positions_in, levels, part.levels)
            keys.append(keys_of([a[c] for a, c in zip(places, part.codes, strict=True)], levels))
        totals = np.concatenate([part.totals for part in filled])
        return cls(levels, *group_sums(np.concatenate(keys), totals))

    @property
    def codes(self) -> tuple[Array, ...]:
        return np.unravel_index(self.keys, [len(each) for each in self.levels])

    def take(self, cells: Array) -> Cells:
        """Some cells, and the levels that they use."""
        pairs = [renumbered(c[cells], len(a)) for c, a in zip(self.codes, self.levels, strict=True)]
        levels = tuple(each[used] for each, (_, used) in zip(self.levels, pairs, strict=True))
        return Cells(levels, keys_of([codes for codes, _ in pairs], levels), self.totals[cells])

    def gaps_in(self, left: Cells) -> Array:
        """The keys of the cells that are not ``left``, though all their levels are."""
        places = map(positions_in, left.levels, self.levels)
        codes = np.array([at[own] for at, own in zip(places, self.codes, strict=True)])
        return np.setdiff1d(keys_of(codes[:, codes.min(axis=0) >= 0], left.levels), left.keys)


def keys_of(codes: Sequence[Array] | Array, levels: Sequence[pd.Index]) -> Array:
    if math.prod(shape := [len(each) for each in levels]) >= 2**63:
        raise needs_memory("Absorbing so many large factors")
    return np.ravel_multi_index(tuple(codes), shape)


def _union(parts: Sequence[pd.Index]) -> pd.Index:
    levels = parts[0].append(list(parts[1:])).unique()
    try:
        return levels.sort_values()
    except TypeError:  # Labels of mixed types.
        return levels[np.argsort(levels.map(repr))]


def coded(levels: Sequence[pd.Index], gaps: Array, data: ModelData) -> ModelData:
    """A partition with the codes of all the rows' ``levels``, less the rows that lie outside."""
    pairs = list(zip(data.absorbed, levels, strict=True))
    codes = np.array([term.codes_in(own) for term, own in pairs])
    lost = codes.min(axis=0) < 0
    if gaps.size:
        lost |= np.isin(keys_of(codes.clip(0), levels), gaps)
    if lost.all():
        return replace(data, y=data.y[:0], X=data.X[:0], index=data.index[:0])
    if lost.any():
        data, codes = data.without_rows(lost, ""), codes[:, ~lost]
    terms = (
        replace(term, codes=own, levels=used)
        for (term, used), own in zip(pairs, codes, strict=True)
    )
    return replace(data, absorbed=tuple(terms))
