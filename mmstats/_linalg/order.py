"""Weighted order statistics."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from mmstats._linalg.rows import Block, Rows
from mmstats._typing import Array

NORMAL_MAD = 0.6744897501960817
_MIDDLE = np.array([0.5 - 1e-12, 0.5 + 1e-12])


def quantile(values: Array, q: float | Array, weights: Array | None = None) -> Array:
    """The smallest value with at least a share q of the weight at or below it."""
    if weights is None:
        ranks = np.clip(np.ceil(np.multiply(q, values.size)).astype(int) - 1, 0, values.size - 1)
        return (np.partition(values, ranks) if ranks.size == 1 else np.sort(values))[ranks]
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    places = np.searchsorted(mass, np.multiply(q, mass[-1]) * (1 - 1e-14))
    return values[order[np.minimum(places, values.size - 1)]]


def interpolated_quantile(values: Array, q: float | Array, counts: Array | None = None) -> Array:
    """NumPy's default quantile of the values, each repeated ``counts`` times."""
    if counts is None:
        counts = np.ones(values.size)
    total = counts.sum()
    rank = np.multiply(q, total - 1)
    floor = np.floor(rank)
    below, above = quantile(values, np.stack([floor + 0.5, floor + 1.5]) / total, counts)
    return below + (rank - floor) * (above - below)


def median(values: Array, weights: Array | None = None) -> float:
    """The weighted median; halfway between the middle two where the weight splits evenly."""
    return float(quantile(values, _MIDDLE, weights).mean())


def robust_scale(resid: Array, weights: Array | None = None) -> float:
    """The normalised median absolute deviation; the mean one where ties make that zero."""
    deviations = np.abs(resid - median(resid, weights))
    return median(deviations, weights) / NORMAL_MAD or float(
        np.average(deviations, weights=weights)
    )


def row_quantiles(
    rows: Rows, values: Callable[[Block], Array], q: Array, total_weight: float
) -> Array:
    """Exact weighted quantiles of a per-row quantity, gathering only the rows near each."""
    if rows.in_memory:
        return quantile(rows.per_row(values), q, rows.whole().weights)
    sample = rows.sample(50_000)
    guide, margin = values(sample), 3 / np.sqrt(len(sample))
    while True:
        low, high = quantile(guide, np.clip([q - margin, q + margin], 0, 1), sample.weights)
        low, high = np.where(q <= margin, -np.inf, low), np.where(q + margin >= 1, np.inf, high)
        found = np.full(q.shape, np.nan)
        parts = rows.map(partial(_bracketed, values, low, high))
        for k, pieces in enumerate(zip(*parts, strict=True)):
            under, inside, weights = (np.hstack(each) for each in zip(*pieces, strict=True))
            wanted = q[k] * total_weight - under.sum()
            if inside.size and (0 < wanted <= weights.sum() or margin >= 1):
                found[k] = quantile(inside, wanted / weights.sum(), weights)
        if not np.isnan(found).any():
            return found
        margin *= 4


def _bracketed(
    values: Callable[[Block], Array], low: Array, high: Array, block: Block
) -> list[tuple[float, Array, Array]]:
    """For each bracket: the weight below it, and the distinct values in it with their weights."""
    found, weights, pieces = values(block), block.weigh(np.ones(len(block))), []
    for bottom, top in zip(low, high, strict=True):
        inside = (found >= bottom) & (found <= top)
        distinct, codes = np.unique(found[inside], return_inverse=True)
        pieces.append((weights @ (found < bottom), distinct, np.bincount(codes, weights[inside])))
    return pieces


def row_median(rows: Rows, values: Callable[[Block], Array], total_weight: float) -> float:
    return float(row_quantiles(rows, values, _MIDDLE, total_weight).mean())
