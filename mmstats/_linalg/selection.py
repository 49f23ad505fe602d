"""Exact order statistics of a value for each row, without holding every row's value."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mmstats._linalg import order
from mmstats._linalg.rows import Block, Rows
from mmstats._typing import Array

_SAMPLE_ROWS = 50_000


def quantile_over(rows: Rows, values: Callable[[Block], Array], q: float | Array) -> Array:
    """`order.quantile` of a function's values over all rows, under the rows' weights.

    Where the rows are not in memory, a sample brackets each quantile and one pass gathers the
    values inside the brackets (Floyd and Rivest, 1975). A bracket that misses is widened.
    """
    if rows.in_memory:
        return order.quantile(rows.per_row(values), q, rows.whole().weights)
    sample = rows.sample(_SAMPLE_ROWS)
    sampled, levels = values(sample), np.ravel(q)
    found, margin = np.full(levels.size, np.nan), 3 / np.sqrt(len(sample))
    while (pending := np.flatnonzero(np.isnan(found))).size:
        if margin > 8:
            raise ValueError("A quantile is not defined, as some of the values are NaN.")
        shares = levels[pending, None] + [-margin, margin]
        brackets = order.quantile(sampled, shares.clip(0, 1), sample.weights)
        brackets = np.where(shares <= 0, -np.inf, np.where(shares >= 1, np.inf, brackets))
        parts = rows.map(partial(_inside, values, brackets))
        total = sum(weight for weight, _ in parts)
        for place, which in enumerate(pending):
            below, inside, mass = zip(*(each[place] for _, each in parts), strict=True)
            wanted = levels[which] * total * (1 - 1e-14) - sum(below)
            weights = np.concatenate(mass)
            if (wanted > 0 or not sum(below)) and wanted <= weights.sum() > 0:
                share = wanted / weights.sum()
                found[which] = order.quantile(np.concatenate(inside), share, weights)
        margin *= 4
    return found.reshape(np.shape(q))


def median_over(rows: Rows, values: Callable[[Block], Array]) -> float:
    """`order.median` of a function's values over all rows."""
    return float(quantile_over(rows, values, np.array([0.5 - 1e-12, 0.5 + 1e-12])).mean())


def _inside(
    values: Callable[[Block], Array], brackets: Array, block: Block
) -> tuple[float, list[tuple[float, Array, Array]]]:
    """The block's weight; for each bracket, the weight below it and its distinct values' own."""
    every, weights = values(block), block.weigh(np.ones(len(block)))
    pieces = []
    for low, high in brackets:
        within = (every >= low) & (every <= high)
        distinct, codes = np.unique(every[within], return_inverse=True)
        mass = np.bincount(codes, weights[within], distinct.size)
        pieces.append((float(weights @ (every < low)), distinct, mass))
    return float(weights.sum()), pieces
