"""statsmodels' own covariance of a quantile fit, for replicating results made with it."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mmstats._inference.covariance import Covariance, undefined
from mmstats._inference.density import NORMAL, hall_sheather, levels_of, residuals_of
from mmstats._inference.fit import Fit
from mmstats._inference.mass_points import mass_points
from mmstats._linalg.matrix import gram
from mmstats._typing import Array


def _parzen(u: Array) -> Array:
    u = np.abs(u)
    return np.where(u <= 0.5, 4 / 3 - 8 * u**2 * (1 - u), 8 / 3 * np.maximum(1 - u, 0) ** 3)


def _bofinger(q: float, n: float) -> float:
    # statsmodels takes the density at 2z where Bofinger has z; this repeats it on purpose.
    z = NORMAL.inv_cdf(q)
    return (4.5 * NORMAL.pdf(2 * z) ** 4 / (2 * z * z + 1) ** 2 / n) ** 0.2


KERNELS: dict[str, Callable[[Array], Array]] = {
    "epa": lambda u: 0.75 * np.maximum(1 - u**2, 0),
    "biw": lambda u: 15 / 16 * np.maximum(1 - u**2, 0) ** 2,
    "cos": lambda u: (np.abs(u) <= 0.5) * (1 + np.cos(2 * np.pi * u)),
    "gau": lambda u: np.exp(-0.5 * np.minimum(u**2, 900)) / math.sqrt(2 * math.pi),
    "par": _parzen,
}
BANDWIDTHS: dict[str, Callable[[float, float], float]] = {
    "hsheather": hall_sheather,
    "bofinger": _bofinger,
    "chamberlain": lambda q, n: NORMAL.inv_cdf(0.975) * math.sqrt(q * (1 - q) / n),
}


def statsmodels_covariance(fit: Fit, vcov: str, kernel: str, bandwidth: str) -> Covariance:
    """A sandwich with one kernel estimate of the density for all rows."""
    mask = mass_points([fit])
    if mask is not None and np.isnan(mask.matrix).all():
        return mask
    design, n, q = fit.objective.design, fit.nobs, levels_of(fit)[0]
    block = design.rows.whole()
    resid = residuals_of(fit)(block)[0]
    h = BANDWIDTHS[bandwidth](q, n)
    spread = min(float(block.y.std()), float(np.ptp(np.percentile(resid, [25, 75]))) / 1.34)
    if h >= min(q, 1 - q) or spread == 0:
        reason = "statsmodels' bandwidth fails on these data. Leave out vcov, kernel and bandwidth."
        return undefined(design.n_columns, reason).masked(mask)
    width = spread * (NORMAL.inv_cdf(q + h) - NORMAL.inv_cdf(q - h))
    density = KERNELS[kernel](resid / width).mean() / width
    signs = q * (1 - q) * design.gram
    if vcov == "robust":
        signs = gram(block.X, np.where(resid > 0, q, 1 - q) ** 2) / n
    matrix = design.inverse @ signs @ design.inverse / (n * density**2)
    return Covariance(matrix, density * design.gram).masked(mask)
