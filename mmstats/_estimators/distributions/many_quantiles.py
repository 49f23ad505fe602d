"""The sums behind regressions at many quantiles, each in one pass over the rows for all of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from mmstats._estimators.distributions.statistics import REACH, Quantile, normal_kernel
from mmstats._linalg.matrix import dense
from mmstats._typing import Array, Matrix

# So many numbers, for all the quantiles of some rows, stay in cache.
_CELLS = 1 << 17


class Quantiles:
    """Of one distribution. Its methods give what each `Quantile` would, a row for each."""

    def __init__(self, each: Sequence[Quantile]) -> None:
        self._each, self._law = each, each[0].law
        facts = [(one.value, one.level, one.tie, one.density, one.bandwidth) for one in each]
        self._values, self._levels, self._ties, self._densities, self._widths = np.array(facts).T
        self._kernel_means = np.array([one.kernel_mean for one in each])

    def spans(self) -> Iterator[slice]:
        step = max(_CELLS // len(self._each), 512)
        return (slice(at, at + step) for at in range(0, self._law.y.size, step))

    def influence(self, rows: slice) -> Array:
        y, scales = self._law.y[rows], 1 / self._densities[:, None]
        values = np.subtract(y < self._values[:, None], self._levels[:, None])
        if self._ties.any():
            tied = np.flatnonzero(y == self._values[:, None])
            values.ravel()[tied] = (self._ties - self._levels)[tied // y.size]
        values *= -scales
        return values

    def _kernels(self, rows: slice) -> tuple[Array, Array, Array]:
        """The level, the row and the height of each kernel that is not zero, by level."""
        y, reach = self._law.y[rows], REACH * self._widths[:, None]
        near = (y > self._values[:, None] - reach) & (y < self._values[:, None] + reach)
        level = (places := np.flatnonzero(near)) // y.size
        row = places - level * y.size
        return level, row, normal_kernel(y[row] - self._values[level], self._widths[level])

    def squared_influences(
        self,
        X: Matrix,
        within: Array | None,
        weights: Array | None,
        *,
        slopes: Array,
        inverse: Array,
        constant: Array,
        to_params: Array,
    ) -> Array:
        """Σ weight·influence² on each param, with no array of rows × quantiles × params.

        A row's influence is pull·residual + loadings·factors, whose square expands into products
        of matrices. ``within`` has the responses, if effects were partialled out of them.
        """
        bread, constant = inverse @ to_params.T, to_params @ constant
        parts = (self._sums(rows, X, within, weights, slopes, bread) for rows in self.spans())
        direct, mixed, indirect, by_kernel = (np.sum(s, 0) for s in zip(*parts, strict=True))
        # The factors are combinations of the influence, the kernel and one.
        centring = np.tile(np.eye(2, 3), (len(self._each), 1, 1))
        centring[:, 1, 2] = -self._kernel_means
        mixed, indirect = centring @ mixed, centring @ indirect @ centring.transpose(0, 2, 1)
        means = constant if within is None else self._law.shares @ X @ bread
        moments = by_kernel - np.outer(self._kernel_means, means)
        pairs = zip(self._each, slopes @ to_params.T, moments, strict=True)
        loadings = np.array([one.loadings(np.array(own), means) for one, *own in pairs])
        loadings[:, 0] += constant
        return (direct + ((2 * mixed + indirect @ loadings) * loadings).sum(axis=1)).clip(0)

    def _sums(
        self,
        rows: slice,
        X: Matrix,
        within: Array | None,
        weights: Array | None,
        slopes: Array,
        bread: Array,
    ) -> tuple[Array, Array, Array, Array]:
        """Weighted sums of (pull·residual)², of that product times u, and of u·uᵀ, for u the
        influence, the kernel and one; then the mean of pull·kernel.
        """
        from scipy.sparse import csr_array

        X, own, count = dense(X[rows]), self.influence(rows), len(self._each)
        resid, pulls = slopes @ X.T, X @ bread
        np.subtract(own if within is None else within[:, rows], resid, out=resid)
        level, row, heights = self._kernels(rows)
        starts = level.searchsorted(np.arange(count + 1))
        kernels = csr_array((heights * self._law.shares[rows][row], row, starts), own.shape)
        by_kernel = kernels @ pulls
        mixed, indirect = np.zeros((count, 3, len(bread.T))), np.zeros((count, 3, 3))
        indirect[:, 2, 2], roots = len(X), np.ones(len(X))
        if weights is not None:  # Else the influences and the scores sum to zero.
            roots = np.sqrt(weights[rows])
            resid, own, heights = resid * roots, own * roots, heights * roots[row]
            mixed[:, 2], indirect[:, 0, 2] = (resid * roots) @ pulls, own @ roots
            indirect[:, 2, 2] = roots @ roots
        places = level * len(X) + row
        indirect[:, 0, 0] = (own[:, None] @ own[..., None])[:, 0, 0]
        for a, b, other in ((0, 1, own.take(places)), (1, 1, heights), (1, 2, roots[row])):
            indirect[:, a, b] = np.add.reduceat(np.append(heights * other, 0.0), starts)[:-1]
            indirect[:, a, b] *= np.diff(starts) > 0
        kernels.data = heights * resid.take(places)
        mixed[:, 0], mixed[:, 1] = np.multiply(own, resid, out=own) @ pulls, kernels @ pulls
        direct = np.square(resid, out=resid) @ np.square(pulls, out=pulls)
        return direct, mixed, indirect + np.triu(indirect, 1).transpose(0, 2, 1), by_kernel
