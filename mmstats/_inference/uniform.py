"""Bands that hold for several estimates at once."""

from __future__ import annotations

import numpy as np

from mmstats._inference.distributions import critical_value
from mmstats._typing import Array

_DRAWS = 20_000


def uniform_critical_value(covariance: Array, alpha: float, df: Array | float | None) -> float:
    """The 1 − alpha quantile of the largest |t|, among the estimates that have an error.

    The draws are always the same, so a band is a function of its fit.
    """
    df = None if df is None else float(np.min(df))
    pointwise, known = critical_value(alpha, df), np.diagonal(covariance) > 0
    if np.count_nonzero(known) < 2:
        return float(pointwise)
    errors = np.sqrt(np.diagonal(covariance)[known])
    shares, axes = np.linalg.eigh(covariance[np.ix_(known, known)] / np.outer(errors, errors))
    rng, root = np.random.default_rng(0), (axes * np.sqrt(shares.clip(0))) @ axes.T
    largest = np.abs(rng.standard_normal((_DRAWS, len(root))) @ root).max(axis=1)
    if df is not None:
        largest /= np.sqrt(rng.chisquare(df, _DRAWS) / df)
    bonferroni = critical_value(alpha / len(root), df)
    return float(np.clip(np.quantile(largest, 1 - alpha), pointwise, bonferroni))
