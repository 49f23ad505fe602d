"""Tail probabilities and critical values, without the cost of importing scipy.stats."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from mmstats._typing import Array


def check_alpha(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1 (0.05 gives 95% intervals), not {alpha}.")


def two_sided(statistic: Array, df: Array | float | None) -> Array:
    """The p-value of a t statistic, or of a z statistic for ``df=None``."""
    tail = -np.abs(statistic)
    return 2 * (special.ndtr(tail) if df is None else special.stdtr(df, tail))


def critical_value(alpha: float, df: Array | float | None) -> Any:
    """A number, or one for each of several degrees of freedom."""
    check_alpha(alpha)
    return -(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def chi2_tail(statistic: float, df: float, df_denom: float | None = None) -> float:
    """The chi-squared tail; with ``df_denom``, that of F at statistic / df."""
    if df_denom is None:
        return float(special.chdtrc(df, statistic))
    return float(special.fdtrc(df, df_denom, statistic / df))


def mixture_tail(statistic: float, weights: Array, df_denom: float | None = None) -> float:
    """P(Σ λ_j χ²₁ > statistic), widened as F widens chi-squared if ``df_denom`` is given."""
    if np.ptp(weights) <= 1e-9 * weights.max() or statistic <= 0:
        return chi2_tail(statistic / weights.mean(), weights.size, df_denom)
    tail = _invert_mixture(statistic / weights.max(), weights / weights.max())
    if df_denom is None:
        return tail
    equivalent = special.chdtri(weights.size, tail) if tail > 0 else statistic / weights.mean()
    return chi2_tail(equivalent, weights.size, df_denom)


def _invert_mixture(t: float, weights: Array) -> float:
    """Invert the moment-generating function along a path through its saddle point.

    Integrating there keeps the relative accuracy of a far tail, and bending the path to the right
    damps the oscillation that makes Imhof's integral slow for few terms.
    """
    upper = t > weights.sum()
    low, high = (0.0, 0.5) if upper else (-(weights.size + 2) / t, 0.0)
    for _ in range(60):
        centre = 0.5 * (low + high)
        slope = np.sum(weights / (1 - 2 * weights * centre)) - t - 1 / centre
        low, high = (centre, high) if slope < 0 else (low, centre)
    width = (2 * np.sum((weights / (1 - 2 * weights * centre)) ** 2) + centre**-2) ** -0.5
    grid = np.arange(0, 12, 0.01)
    height = width * np.sinh(grid)
    bent = np.hypot(height, width)
    path = centre + 0.5 * (bent - width) + 1j * height
    speed = (0.5 * height / bent + 1j) * width * np.cosh(grid)
    exponent = -0.5 * np.log(1 - 2 * np.outer(path, weights)).sum(axis=1) - t * path
    terms = (np.exp(np.maximum(exponent.real, -745) + 1j * exponent.imag) / path * speed).imag
    integral = 0.01 * (terms.sum() - 0.5 * terms[0]) / np.pi
    return float(np.clip(integral if upper else 1 + integral, 0.0, 1.0))
