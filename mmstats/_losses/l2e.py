"""The L2E loss of normal regression."""

from __future__ import annotations

import math

import numpy as np

from mmstats._linalg.order import robust_scale
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._typing import Array

_SQUARE = 1 / (2 * math.sqrt(math.pi))  # the integral of the squared standard normal density
_CROSS = math.sqrt(2 / math.pi)
# With more than this share of the residuals at zero, the loss has no lower bound.
DEGENERATE_SHARE = _SQUARE / _CROSS


def _terms(y: Array, eta: Array, aux: Array) -> tuple[Array, Array, Array, Array]:
    """τ, z = τr, z² and the weight exp(−z²/2)."""
    tau = np.exp(aux)
    z = y - eta
    z *= tau
    # Far rows have weight zero to rounding; clipping keeps exp off its slow underflow path.
    np.clip(z, -26.0, 26.0, out=z)
    squared = z * z
    weight = -0.5 * squared
    return tau, z, squared, np.exp(weight, out=weight)


class L2ELoss(Loss):
    """τ/(2√π) − τ√(2/π)·exp(−τ²r²/2), with aux = [log τ].

    The weights exp(−τ²r²/2) give the sharp majorization of Liu, Chi and Lange (2023); bounding
    them by one gives the deweighted one of Heng, Zhou and Lange.
    """

    n_aux = 1
    convex = False
    location = True
    degenerate_share = DEGENERATE_SHARE

    def start_aux(self, resid: Array, weights: Array | None) -> Array:
        return -np.log([max(robust_scale(resid, weights), 1e-150)])

    def misfit(self, values: Array, nobs: float) -> Array:
        # On normal errors a needless column lowers 2n·log(1/|loss|) by 8/(3√3) on average.
        return -2 * nobs * np.log(np.maximum(-values, 1e-300)) * (3 * math.sqrt(3) / 8)

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        tau, _, _, weight = _terms(y, eta, aux)
        return tau * (_SQUARE - _CROSS * weight)

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        tau, z, _, weight = _terms(y, eta, aux)
        return -_CROSS * tau**2 * z * weight

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        tau, _, squared, weight = _terms(y, eta, aux)
        return _CROSS * tau**3 * (1 - squared) * weight

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.bound(aux) * _terms(y, eta, aux)[3]

    def bound(self, aux: Array) -> float:
        return _CROSS * math.exp(3 * aux[0])

    def unit(self, aux: Array) -> float:
        return math.exp(aux[0])

    def aux_slope(self, y: Array, eta: Array, aux: Array) -> Array:
        tau, _, squared, weight = _terms(y, eta, aux)
        return (tau * (_SQUARE - _CROSS * weight * (1 - squared)))[None]

    def aux_second(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        tau, z, squared, weight = _terms(block.y, eta, aux)
        mixed = -_CROSS * tau**2 * z * weight * (3 - squared)
        return mixed[None], self.totals(block, eta, aux).aux_curvature[None]

    def safe_aux_curvature(self, aux: Array, curvature: Array) -> Array:
        # Newton's own curvature at a normal fit is 0.42 τ; the floor acts only far from one.
        return np.maximum(curvature, 0.25 * np.exp(aux))

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        tau, z, squared, weight = _terms(block.y, eta, aux)
        weight = block.weigh(weight)
        mass = len(block) if block.weights is None else block.weights.sum(-1, keepdims=True)
        zeroth = weight.sum(-1, keepdims=True)
        z *= weight
        weight *= squared
        first = weight.sum(-1, keepdims=True)
        second = np.einsum("...i,...i->...", weight, squared)[..., None]
        value = tau * (_SQUARE * mass - _CROSS * zeroth)
        z *= -_CROSS * tau**2
        return Totals(
            value[..., 0],
            z,
            value + tau * _CROSS * first,
            value + tau * _CROSS * (4 * first - second),
        )
