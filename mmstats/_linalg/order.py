"""Weighted order statistics."""

from __future__ import annotations

import numpy as np

from mmstats._typing import Array

NORMAL_MAD = 0.6744897501960817
_MIDDLE = np.array([0.5 - 1e-12, 0.5 + 1e-12])


def quantile(values: Array, q: float | Array, weights: Array | None = None) -> Array:
    """The smallest value with at least a share q of the weight at or below it."""
    if weights is None:
        ranks = np.ceil(np.multiply(q, values.size)).astype(int) - 1
        ranks = np.minimum(np.maximum(ranks, 0), values.size - 1)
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


def middle(values: Array) -> Array:
    """``np.median`` along the last axis, of values with no NaN, without its fixed cost."""
    ordered, size = np.sort(values), values.shape[-1]
    return (ordered[..., (size - 1) // 2] + ordered[..., size // 2]) / 2


def robust_scale(resid: Array, weights: Array | None = None) -> float:
    """The normalised median absolute deviation; the mean one where ties make that zero."""
    deviations = np.abs(resid - median(resid, weights))
    return median(deviations, weights) / NORMAL_MAD or float(
        np.average(deviations, weights=weights)
    )
