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

    def _kernels(self, rows: slice) -> Array:
        y, reach = self._law.y[rows], REACH * self._widths[:, None]
        near = (y > self._values[:, None] - reach) & (y < self._values[:, None] + reach)
        level = (places := np.flatnonzero(near)) // y.size
        row = places - level * y.size
        values = np.empty(near.shape)
        values[:] = -self._kernel_means[:, None]
        values.ravel()[places] += normal_kernel(y[row] - self._values[level], self._widths[level])
        return values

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
        bread, constant, count = inverse @ to_params.T, to_params @ constant, len(self._each)
        both, shares = np.vstack([slopes, bread.T]), self._law.shares
        direct, mixed = np.zeros((count, constant.size)), np.zeros((2, count, constant.size))
        indirect, moments = np.zeros((count, 2, 2)), np.zeros((count, constant.size))
        for rows in self.spans():
            resid, pulls = np.split(both @ dense(X[rows]).T, [count])
            factors = self.influence(rows), self._kernels(rows)
            np.subtract(factors[0] if within is None else within[:, rows], resid, out=resid)
            if self._law.is_even:
                moments += factors[1] @ pulls.T * shares[0]
            else:
                moments += factors[1] @ (pulls * shares[rows]).T
            if weights is not None:
                for each in (resid, *factors):
                    each *= np.sqrt(weights[rows])
            for a, b in ((0, 0), (0, 1), (1, 1)):
                indirect[:, a, b] += (factors[a][:, None] @ factors[b][..., None])[:, 0, 0]
            for at, each in enumerate(factors):
                mixed[at] += np.multiply(each, resid, out=each) @ pulls.T
            direct += np.square(resid, out=resid) @ np.square(pulls, out=pulls).T
        indirect[:, 1, 0] = indirect[:, 0, 1]
        means = constant if within is None else shares @ X @ bread
        pairs = zip(self._each, slopes @ to_params.T, moments, strict=True)
        loadings = np.array([one.loadings(np.array(own), means) for one, *own in pairs])
        loadings[:, 0] += constant
        crossed = 2 * mixed.transpose(1, 0, 2) + indirect @ loadings
        return (direct + (crossed * loadings).sum(axis=1)).clip(0)
