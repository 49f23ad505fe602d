"""Times that are equal but for rounding."""

from __future__ import annotations

import numpy as np

from mmstats._typing import Array

_HASHES = 1_000_003


def without_rounding(times: Array) -> Array:
    """The times, with each run that differs by rounding alone set to its earliest.

    The tolerance is that of R's ``coxph``. Beyond its rule, whole numbers are taken as exact, and
    so are times that differ in their first six digits, however small beside the others.
    """
    distinct = np.unique(times)
    gaps, sizes = np.diff(distinct), np.abs(distinct)
    near = np.flatnonzero(gaps <= 2.0**-26 * max(sizes.mean(), 1.0))
    low, high = distinct[near], distinct[near + 1]
    rounded = (gaps[near] <= 1e-6 * sizes[near]) | (
        (low * high <= 0) & (gaps[near] < 1e-9 * sizes.max())
    )
    near = near[rounded & ((low % 1 != 0) | (high % 1 != 0))]
    if not near.size:
        return times
    moved = distinct[near + 1]
    earliest = distinct[np.maximum.accumulate(np.where(np.diff(near, prepend=-2) > 1, near, 0))]
    # A table of hashes spares most rows of continuous data the search.
    hashes = np.zeros(_HASHES, dtype=bool)
    hashes[(moved + 0.0).view(np.uint64) % _HASHES] = True
    mended = times + 0.0
    rows = np.flatnonzero(hashes[mended.view(np.uint64) % _HASHES])
    at = np.searchsorted(moved, mended[rows]).clip(max=moved.size - 1)
    mended[rows] = np.where(moved[at] == mended[rows], earliest[at], mended[rows])
    return mended
