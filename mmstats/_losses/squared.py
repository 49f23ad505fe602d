"""The least-squares loss."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmstats._losses.base import Loss
from mmstats._typing import Array


@dataclass(frozen=True)
class Squared(Loss):
    """r²/2. ``variance`` is that of y, and only sets the unit of the certificate."""

    variance: float = 1.0
    location = quadratic = True

    def misfit(self, values: Array, nobs: float) -> Array:
        return nobs * np.log(np.maximum(values, 1e-300))

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return 0.5 * (y - eta) ** 2

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return eta - y

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.ones_like(eta)

    def bound(self, aux: Array) -> float:
        return 1.0

    def unit(self, aux: Array) -> float:
        return self.variance
