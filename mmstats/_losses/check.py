"""The check loss of quantile and composite quantile regression, exact and smoothed."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from mmstats._linalg.order import quantile
from mmstats._linalg.rows import Block
from mmstats._losses.base import NO_AUX, Loss, Sampler, Totals
from mmstats._losses.kernels import KERNELS
from mmstats._typing import Array


@cache
def _contrasts(count: int) -> Array:
    """count x (count − 1), with orthogonal columns of mean zero and mean square one."""
    ranks, columns = np.arange(count)[:, None], np.arange(1, count)
    helmert = 1.0 * (ranks < columns) - columns * (ranks == columns)
    return helmert * np.sqrt(count / (columns * (columns + 1.0)))


def rule_of_thumb_bandwidth(n: float, p: int) -> float:
    """The bandwidth of Heng, Zhou and Lange for residuals of scale one."""
    return max(((math.log(n) + p) / n) ** 0.4, 0.05)


class Check(Loss):
    """The mean over levels q_k of ρ_{q_k}(r − b_k).

    ``levels`` has shape (K,), or (replicates, K). One level is plain quantile regression. With
    several, the design's own intercept is the mean of the K intercepts and b = contrasts @ aux
    are their deviations from it, which keeps the MM curvature block diagonal.
    """

    smooth = False
    location = cornered = True
    kernel: str | None = None

    def __init__(self, levels: float | Array) -> None:
        self.levels = np.atleast_1d(np.asarray(levels, dtype=float))
        self.n_levels = self.levels.shape[-1]
        self.n_aux = self.n_levels - 1
        self.contrasts = _contrasts(self.n_levels)

    def replicates(self, which: int | Array) -> Check:
        return Check(self.levels[which]) if self.levels.ndim > 1 else self

    def smoothed(self, bandwidth: float | Array, kernel: str = "uniform") -> SmoothedCheck:
        return SmoothedCheck(self.levels, bandwidth, kernel)

    def is_like(self, other: Check) -> bool:
        return self.kernel == other.kernel and np.array_equal(self.levels, other.levels)

    def short_panel_bias(self) -> str | None:
        if self.n_levels > 1 or self.levels[0] == 0.5:
            return None
        return "slopes away from the median toward the median's, where mmqreg() is an alternative"

    def start_aux(self, resid: Array, weights: Array | None) -> Array:
        return quantile(resid, self.levels, weights) @ self.contrasts / self.n_levels

    def sampler(self, y: Array, eta: Array, aux: Array, uniforms: Sampler) -> Sampler:
        resid, q = y - eta, float(self.levels[0])
        if self.n_levels > 1:
            return lambda rng: eta + rng.choice(resid, resid.size)
        # Feng, He and Hu's (2011) two-point law keeps both the quantile and the density at it.
        return lambda rng: eta + np.abs(resid) * np.where(uniforms(rng) < q, -2 * q, 2 * (1 - q))

    def residuals(self, y: Array, eta: Array, aux: Array) -> Iterator[tuple[Array, Array]]:
        """Each level, with its residuals in a new array: never all K at once."""
        resid = y - eta
        if self.n_levels == 1:
            yield self.levels, resid
            return
        shifts = aux @ self.contrasts.T
        for k in range(self.n_levels):
            yield self.levels[..., k : k + 1], resid - shifts[..., k : k + 1]

    def level_derivative(self, resid: Array, q: Array) -> Array:
        """ψ(r) at one level: minus the slope in eta. A smoothed loss overwrites ``resid``."""
        return q - (resid < 0)

    def _level_terms(self, resid: Array, q: Array) -> tuple[Array, Array]:
        """ρ(r) and ψ(r) at one level. It may overwrite ``resid``."""
        derivative = self.level_derivative(resid, q)
        resid *= derivative
        return resid, derivative

    def _derivatives(self, y: Array, eta: Array, aux: Array) -> Array:
        levels = self.residuals(y, eta, aux)
        return np.stack([self.level_derivative(resid, q) for q, resid in levels], axis=-2)

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        values = (self._level_terms(resid, q)[0] for q, resid in self.residuals(y, eta, aux))
        return sum(values, start=np.zeros(1)) / self.n_levels

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return -self._derivatives(y, eta, aux).mean(axis=-2)

    def aux_slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return -self.contrasts.T @ self._derivatives(y, eta, aux) / self.n_levels

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        values = []

        def derivatives() -> Iterator[Array]:
            for q, resid in self.residuals(block.y, eta, aux):
                value, derivative = self._level_terms(resid, q)
                values.append(block.total(value))
                yield derivative

        slope, aux_gradient = self._pooled(block, derivatives())
        return Totals(sum(values[1:], values[0]) / self.n_levels, slope, aux_gradient)

    def gradients(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        levels = self.residuals(block.y, eta, aux)
        return self._pooled(block, (self.level_derivative(resid, q) for q, resid in levels))

    def _pooled(self, block: Block, derivatives: Iterator[Array]) -> tuple[Array, Array]:
        slope, aux_gradient = next(derivatives), NO_AUX
        if self.n_levels > 1:
            sums = [block.total(slope)]
            for derivative in derivatives:
                sums.append(block.total(derivative))
                slope += derivative
            aux_gradient = np.stack(sums, axis=-1) @ self.contrasts / -self.n_levels
        slope *= -1 / self.n_levels
        if block.weights is not None:
            slope *= block.weights
        return slope, aux_gradient


class SmoothedCheck(Check):
    """The check loss with its corner rounded over ``bandwidth``, in the units of y."""

    smooth = True
    kernel: str

    def __init__(self, levels: float | Array, bandwidth: float | Array, kernel: str) -> None:
        super().__init__(levels)
        self.bandwidth, self.kernel = bandwidth, kernel
        self._kernel = KERNELS[kernel]
        self.width = None if isinstance(bandwidth, np.ndarray) else bandwidth

    def sparse_width(self, rate: float) -> float:
        return max(math.sqrt(np.mean(self.levels * (1 - self.levels))) * rate, 0.05)

    def with_width(self, width: float) -> SmoothedCheck:
        return self.smoothed(width, self.kernel)

    def replicates(self, which: int | Array) -> SmoothedCheck:
        levels = super().replicates(which).levels
        width = self.bandwidth
        if isinstance(width, np.ndarray):
            width = float(width[which, 0]) if np.ndim(which) == 0 else width[which]
        return SmoothedCheck(levels, width, self.kernel)

    def level_derivative(self, resid: Array, q: Array) -> Array:
        return self._kernel.derivative_in_place(resid, q, self.bandwidth)

    def _level_terms(self, resid: Array, q: Array) -> tuple[Array, Array]:
        resid *= 1 / self.bandwidth
        derivative = self._kernel.derivative(resid, q)
        value = self._kernel.remainder(resid, derivative, q)
        resid *= derivative
        value += resid
        value *= self.bandwidth
        return value, derivative

    def densities(self, y: Array, eta: Array, aux: Array) -> Array:
        """The second derivative at each level: (K, n)."""
        levels = self.residuals(y, eta, aux)
        scaled = [self._kernel.density(resid / self.bandwidth, q) for q, resid in levels]
        return np.stack(scaled) / self.bandwidth

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        if self.n_levels == 1:
            return self._kernel.density((y - eta) / self.bandwidth, self.levels) / self.bandwidth
        return self.densities(y, eta, aux).mean(axis=0)

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        # The chord slope of ψ from its centre, which majorizes a symmetric rounded corner.
        total = np.zeros(y.shape[-1])
        for q, resid in self.residuals(y, eta, aux):
            centre = q - 0.5 if self.kernel == "moreau" else np.zeros(1)
            u = np.maximum(np.abs(resid / self.bandwidth - centre), 1e-4)
            total += (self._kernel.derivative(centre + u, q) - (q - 0.5)) / u
        return total / (self.bandwidth * self.n_levels)

    def aux_second(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        shares = self.densities(block.y, eta, aux) / self.n_levels
        return self.contrasts.T @ shares, (self.contrasts.T * block.total(shares)) @ self.contrasts

    def bound(self, aux: Array) -> float | Array:
        return self._kernel.peak / self.bandwidth

    def unit(self, aux: Array) -> float:
        return float(self.bandwidth)

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        totals = super().totals(block, eta, aux)
        if self.n_aux == 0:
            return totals
        curvature = np.ones(aux.shape) * self.bound(aux) * block.total_weight()
        return totals._replace(aux_curvature=curvature)
