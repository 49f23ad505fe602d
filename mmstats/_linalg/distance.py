"""A robust distance of each row from the bulk of the predictors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmstats._linalg.matrix import dense
from mmstats._linalg.order import NORMAL_MAD
from mmstats._typing import Array, Matrix


@dataclass(frozen=True)
class RobustDistance:
    """Mahalanobis distance over the continuous columns, from their most central rows."""

    columns: Array
    centre: Array
    root: Array

    def __call__(self, X: Matrix) -> Array:
        return np.linalg.norm((dense(X[:, self.columns]) - self.centre) @ self.root, axis=1)

    @property
    def cutoff(self) -> float:
        """The distance that 2.5% of normal rows exceed."""
        from scipy.special import chdtri

        return float(np.sqrt(chdtri(self.root.shape[1], 0.025))) if self.root.size else np.inf


def standardized_columns(X: Matrix) -> tuple[Array, Array, Array, Array]:
    """The continuous columns: positions, medians, robust spreads, and their standardized values.

    A column counts as continuous unless half of it is one value or it takes only two.
    """
    ordered = np.sort(dense(X).T, axis=1)
    middle = [(ordered.shape[1] - 1) // 2, ordered.shape[1] // 2]
    centre = ordered[:, middle].mean(axis=1)
    spread = np.sort(np.abs(ordered - centre[:, None]), axis=1)[:, middle].mean(axis=1) / NORMAL_MAD
    columns = np.flatnonzero((spread > 0) & (np.count_nonzero(np.diff(ordered), axis=1) > 1))
    centre, spread = centre[columns], spread[columns]
    return columns, centre, spread, (dense(X[:, columns]) - centre) / spread


def robust_distance(X: Matrix) -> RobustDistance:
    """Concentration steps from the medians (Rousseeuw and Van Driessen), then one reweighting."""
    from scipy.special import chdtri

    columns, centre, spread, Z = standardized_columns(X)
    if columns.size == 0:
        return RobustDistance(columns, centre, np.zeros((0, 0)))
    squared = np.einsum("ij,ij->i", Z, Z)
    half = min((len(Z) + columns.size + 1) // 2, len(Z) - 1)
    core = np.zeros(len(Z), dtype=bool)
    for _ in range(20):
        previous, core = core, squared <= np.partition(squared, half)[half]
        _, root, squared = _ellipsoid(Z, core)
        if np.array_equal(previous, core):
            break
    if root.size:
        core = squared <= chdtri(root.shape[1], 0.025) * _excess(squared, root.shape[1])
    mean, root, squared = _ellipsoid(Z, core)
    if root.size:
        root = root / np.sqrt(_excess(squared[core], root.shape[1]))
    return RobustDistance(columns, centre + mean * spread, root / spread[:, None])


def _excess(squared: Array, dimension: int) -> float:
    """The factor by which the median squared distance exceeds that of normal rows."""
    from scipy.special import chdtri

    return float(np.median(squared) / chdtri(dimension, 0.5)) or 1.0


def _ellipsoid(Z: Array, core: Array) -> tuple[Array, Array, Array]:
    mean = Z[core].mean(axis=0)
    centred = Z[core] - mean
    variances, axes = np.linalg.eigh(centred.T @ centred / len(centred))
    spanned = variances > 1e-12 * max(variances[-1], 1e-12)
    root = axes[:, spanned] / np.sqrt(variances[spanned])
    whitened = (Z - mean) @ root
    return mean, root, np.einsum("ij,ij->i", whitened, whitened)
