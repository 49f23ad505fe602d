"""The linear instrumented estimators, as functions of the reduced form.

``explained`` (1 + p, m) has the coefficients of y and of the regressors on orthonormal instruments,
and ``unexplained`` the mean cross-products of what they leave; the controls are out of both.
"""

from __future__ import annotations

import numpy as np

from mmstats._inference.reduced_form import whitener
from mmstats._linalg.matrix import inverse_root
from mmstats._typing import Array


def excess_kappa(estimator: str, explained: Array, unexplained: Array, spare: float) -> float:
    """κ − 1. LIML's is the least ratio of the explained to the unexplained variance."""
    if estimator not in ("liml", "fuller"):
        return 0.0
    share = 0.0
    if explained.shape[1] >= len(explained):
        # Against the total, as the instruments may explain some regressor exactly.
        root = inverse_root(explained @ explained.T + unexplained)
        share = float(np.linalg.svd(root.T @ explained, compute_uv=False)[-1] ** 2)
    if share > 1 - 1e-12:  # Nothing is unexplained, so κ changes nothing.
        return 0.0
    return share / (1 - share) - (estimator == "fuller") / spare


def k_class(explained: Array, unexplained: Array, excess: float) -> Array:
    """The slopes at κ = 1 + ``excess``."""
    moments = explained @ explained.T - excess * unexplained
    return np.linalg.solve(moments[1:, 1:], moments[1:, 0])


def two_step(explained: Array, variance: Array) -> tuple[Array, Array]:
    """GMM's slopes, and how it moves the coefficients of the orthonormal controls.

    ``variance`` is that of the moments of the controls and then of the instruments. Only the
    instruments' block is inverted, so the controls may outnumber the clusters.
    """
    count = explained.shape[1]
    root = whitener(variance[-count:, -count:])
    weighted = explained @ root
    slopes = np.linalg.lstsq(weighted[1:].T, weighted[0])[0]
    return slopes, -variance[:-count, -count:] @ root @ (weighted[0] - slopes @ weighted[1:])
