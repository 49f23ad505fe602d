"""Degrees of freedom of a clustered covariance, for any combination of the estimates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mmstats._typing import Array

_CELLS = 1 << 21


@dataclass(frozen=True)
class Freedom:
    """How the clusters' corrected scores covary if the rows are independent.

    Those of clusters g and h have the covariance ``own[g]`` (if g = h) less
    ``shared[g] @ metric @ shared[h].T``. ``loadings`` (parameters, fits, columns) takes a
    combination of the parameters to the scores of each of several fits with the same design.
    """

    loadings: Array
    own: Array
    shared: Array
    metric: Array

    def mapped(self, rows: Array) -> Freedom:
        return replace(self, loadings=np.tensordot(rows, self.loadings, 1))

    def side_by_side(self, count: int) -> Freedom:
        """For so many fits like this one, their parameters one after another."""
        size, _, width = self.loadings.shape
        loadings = np.kron(np.eye(count), self.loadings[:, 0])
        return replace(self, loadings=loadings.reshape(count * size, count, width))

    def _moments(self, loads: Array) -> tuple[Array, Array]:
        """The mean of each combination's estimated variance, and half the variance of that."""
        own = np.einsum("gjk,jk->kg", self.own @ loads.T, loads.T)
        shared = np.tensordot(loads, self.shared, (1, 1))
        turned = shared @ self.metric
        lost = np.einsum("kgu,kgu->kg", turned, shared)
        if shared.shape[1] < shared.shape[2]:
            products = turned @ shared.transpose(0, 2, 1)
        else:
            products = turned.transpose(0, 2, 1) @ shared
        spread = np.einsum("kuv,kvu->k", products, products) + (own * (own - 2 * lost)).sum(axis=1)
        return (own - lost).sum(axis=1), spread

    def _each(self, rows: Array) -> tuple[Array, Array, Array]:
        """`_moments` for each row's part in each fit, at unit length; and which parts exist."""
        loads = np.tensordot(rows, self.loadings, 1)
        sizes = np.linalg.norm(loads, axis=2)
        used = sizes > 1e-9 * sizes.max(axis=1, keepdims=True)
        loads = loads[used] / sizes[used, None]
        step = max(_CELLS // self.shared[:, 0].size, 1)
        parts = [self._moments(loads[at : at + step]) for at in range(0, len(loads) or 1, step)]
        mean, spread = map(np.concatenate, zip(*parts, strict=True))
        return mean, spread, used

    def each(self, rows: Array) -> Array:
        """Satterthwaite's degrees of freedom for each row, the least over the fits."""
        mean, spread, used = self._each(rows)
        found, most = np.full(used.shape, np.inf), len(self.own) - 1.0
        found[used] = np.where(mean > 1e-9, mean**2 / np.maximum(spread, 1e-300), 1.0)
        least = found.min(axis=1)
        return np.where(np.isinf(least), most, least.clip(1, most + 1))

    def unseen(self, rows: Array) -> Array:
        """Which rows owe much of their variance to one cluster that the fit passes through."""
        mean, _, used = self._each(rows)
        found = np.zeros(used.shape, bool)
        found[used] = mean < 0.6
        return np.asarray(found.any(axis=1))

    def joint(self, rows: Array) -> float:
        """Those of the Wishart law that has the total variance of the rows' covariance."""
        loads = np.tensordot(rows, self.loadings, 1).reshape(-1, self.loadings.shape[2])
        sizes = np.linalg.norm(loads, axis=1)
        if not sizes.any():
            return len(self.own) - 1.0
        _, values, axes = np.linalg.svd(loads[sizes > 0] / sizes[sizes > 0, None], False)
        axes = axes[values > 1e-11 * values[0]]
        own, shared = axes @ self.own @ axes.T, axes @ self.shared
        lost = shared @ self.metric @ shared.transpose(0, 2, 1)
        values, axes = np.linalg.eigh((own - lost).sum(axis=0))
        if values[0] < 1e-9:
            return 0.0
        root = axes / np.sqrt(values)
        lost, shared = root.T @ lost @ root, root.T @ shared
        within, turned = root.T @ own @ root - lost, shared @ self.metric
        total = sum(
            sign * (np.sum(each**2) + np.sum(np.einsum("gss->g", each) ** 2))
            for sign, each in ((1, within), (-1, lost))
        )
        for s in range(len(root)):
            ahead = np.tensordot(turned[:, s], shared, (0, 0))
            back = np.tensordot(shared[:, s], turned, (0, 0))
            total += np.einsum("utv,vtu->", ahead, ahead) + np.sum(ahead * back)
        return float(len(root) * (len(root) + 1) / total)
