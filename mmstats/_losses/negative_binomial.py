"""Minus the log-likelihood of a count whose variance is μ + αμ² (NB2)."""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, gammaln, xlogy, zeta

from mmstats._linalg.rows import Block
from mmstats._losses.base import Totals
from mmstats._losses.families import Count
from mmstats._typing import Array

# From this size 1/α on, differences of gamma functions lose digits, and Stirling's series has all.
_LARGE = 100.0
# This much of 1/α is added to the loss, which ends the fall of log α where no dispersion is left.
_BARRIER = 1e-18


def _rising(y: Array, size: Array) -> Array:
    """log Γ(y + size) − log Γ(size) − y·log(size), and its two derivatives in −log(size)."""
    if y.max(initial=0) < y.size and np.array_equal(y, counts := y.astype(np.intp)):
        return _rising_at(np.arange(y.max(initial=0) + 1.0), size)[..., counts]
    return _rising_at(y, size)


def _rising_at(y: Array, size: Array) -> Array:
    end, small = y + size, np.minimum(size, _LARGE)
    log, low, high = np.log1p(y / size), 1 / size, 1 / end
    series = (
        (end - 0.5) * log - y + (high - low) / 12 - (high**3 - low**3) / 360,
        size * (log + (low - high) / 2 + (low**2 - high**2) / 12 - (low**4 - high**4) / 120),
        size**2 * (-y * low * high + (high**2 - low**2) / 2 + (high**3 - low**3) / 6),
    )
    exact = (
        gammaln(y + small) - gammaln(small) - y * np.log(small),
        small * (digamma(y + small) - digamma(small)),
        small**2 * (zeta(2, y + small) - zeta(2, small)),
    )
    value, first, second = np.where(size < _LARGE, exact, series)
    return np.array([value, y - first, first + second])


class NegativeBinomialLoss(Count):
    """aux = [log α]. It is convex in the coefficients, and tends to Poisson's as α vanishes."""

    n_aux, aux_names = 1, ("alpha",)

    def _terms(self, eta: Array, aux: Array) -> tuple[Array, Array, Array]:
        """1/α, the mean, and 1 + αμ."""
        size, mean = np.exp(-aux.clip(-40, 40)), np.exp(eta)
        return size, mean, 1 + mean / size

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        size, mean, _ = self._terms(eta, aux)
        constant = gammaln(y + 1) - _rising(y, size)[0] + _BARRIER * size
        return (y + size) * np.log1p(mean / size) - y * eta + constant

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        _, mean, spread = self._terms(eta, aux)
        return (mean - y) / spread

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        size, mean, spread = self._terms(eta, aux)
        return mean / spread * (1 + y / size) / spread

    def _in_aux(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array, Array]:
        """The first, the mixed and the second derivative in log α."""
        size, mean, spread = self._terms(eta, aux)
        (_, first, second), share = _rising(y, size), mean / size / spread
        gap = size * (share - np.log1p(mean / size) - _BARRIER)
        mixed = (y - mean) * share / spread
        return gap + y * share - first, mixed, (y / spread - size * share) * share - gap - second

    def aux_slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._in_aux(y, eta, aux)[0][None]

    def aux_second(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        _, mixed, second = self._in_aux(block.y, eta, aux)
        return mixed[None], block.total(second)[None, None]

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        first, _, second = self._in_aux(block.y, eta, aux)
        totals = super().totals(block, eta, aux)[:2]
        return Totals(*totals, block.total(first)[..., None], block.total(second)[..., None])

    def safe_aux_curvature(self, aux: Array, curvature: Array) -> Array:
        # Toward α = 0 the slope and the curvature vanish together, and the floor with them.
        return np.maximum(np.abs(curvature), 0.01 * np.exp(aux.clip(-40, 0)))

    def bound(self, aux: Array) -> float:
        return self.mean / (1 + self.mean * float(np.exp(min(aux[0], 40))))

    unit = bound

    def short_panel_bias(self) -> str:
        return "alpha toward zero, which makes nonrobust errors too small"

    def at_boundary(self, aux: Array) -> str | None:
        if np.exp(aux[0]) * max(self.mean, 1.0) ** 0.5 > 1e-6:
            return None
        return (
            "The counts vary no more than Poisson's do, so alpha is at its bound of zero, where it "
            "has no error, and the other estimates are those of poisson()."
        )

    def variance(self, eta: Array, aux: Array) -> Array:
        _, mean, spread = self._terms(eta, aux)
        return mean * spread

    def half_deviance(self, y: Array, eta: Array, aux: Array) -> Array:
        size, mean, _ = self._terms(eta, aux)
        return xlogy(y, y) - y * eta - (y + size) * (np.log1p(y / size) - np.log1p(mean / size))
