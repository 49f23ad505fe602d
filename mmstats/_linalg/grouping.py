"""Sums by code, which merge across blocks without a place for every possible code."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mmstats._typing import Array

Sums = tuple[Array, Array]


def group_sums(codes: Array, values: Array) -> Sums:
    """The distinct codes, and the sum of the rows of ``values`` for each."""
    order = np.argsort(codes, kind="stable")
    codes = codes[order]
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return codes[starts], np.add.reduceat(values[order], starts, axis=0)


def merged_sums(parts: Sequence[Sequence[Sums]]) -> list[Sums]:
    """Each part has the sums of some rows under the same several codings."""
    codings = zip(*parts, strict=True)
    return [group_sums(*map(np.concatenate, zip(*each, strict=True))) for each in codings]
