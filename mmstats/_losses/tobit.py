"""Minus the log-likelihood of a normal response that is censored at known limits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._losses.probit import mills
from mmstats._typing import Array

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_FURTHEST = 40.0  # in log σ, so that no trial step overflows


def _density(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(z * z, 1400.0) - _HALF_LOG_TWO_PI)


def _overshoot(z: Array) -> Array:
    """E max(z + e, 0) for a standard normal e."""
    return _density(z) + z * ndtr(z)


@dataclass(frozen=True)
class CensoredNormal:
    """The law of η + σe, clipped to the limits. A limit that is absent is infinite."""

    left: float
    right: float
    scale: float

    def mean(self, eta: Array) -> Array:
        # From the nearer limit, so that a mean close to it keeps its digits.
        if self.left == -np.inf:
            return self.right - self.scale * _overshoot((self.right - eta) / self.scale)
        mean = self.left + self.scale * _overshoot((eta - self.left) / self.scale)
        if self.right == np.inf:
            return mean
        return mean - self.scale * _overshoot((eta - self.right) / self.scale)

    def _folded(self, eta: Array) -> tuple[Array, Array, Array]:
        """The standardized limits, mirrored where needed to lie in the lower tail, and the sign."""
        low, high = (self.left - eta) / self.scale, (self.right - eta) / self.scale
        mirror = low > -high
        return np.where(mirror, -high, low), np.where(mirror, -low, high), 1 - 2 * mirror

    def uncensored(self, eta: Array) -> Array:
        """The chance of lying between the limits, which is also the derivative of `mean`."""
        low, high, _ = self._folded(eta)
        return ndtr(high) - ndtr(low)

    def conditional_mean(self, eta: Array) -> Array:
        """The mean of the responses that lie between the limits."""
        low, high, sign = self._folded(eta)
        densities = -np.expm1(0.5 * (high - low) * (high + low))
        chances = -np.expm1(log_ndtr(low) - log_ndtr(high))
        return eta - sign * self.scale * mills(high) * densities / chances


class TobitLoss(Loss):
    """With z = (y − η)/σ: z²/2 + log σ between the limits, and −log Φ(±z) at them.

    aux = [log(σ/width)], for a ``width`` near σ, so that zero is a fair start in any units.
    It is convex in the coefficients, and has one minimum, being convex in (β/σ, 1/σ) (Olsen, 1978).
    """

    n_aux = 1
    likelihood = True
    tail_rate = 8.0
    width: float

    def __init__(self, left: float, right: float, width: float) -> None:
        self.left, self.right, self.width = left, right, width

    def scale(self, aux: Array) -> Array:
        return self.width * np.exp(aux.clip(-_FURTHEST, _FURTHEST))

    def _terms(self, y: Array, eta: Array, aux: Array) -> tuple[Array, Array, Array, Array, Array]:
        """σ, z, the first and second derivative in z, and which rows are between the limits."""
        scale, between = self.scale(aux), (self.left < y) & (y < self.right)
        z, at = (y - eta) / scale, np.flatnonzero(~between)
        side = np.where(y[at] <= self.left, 1.0, -1.0)
        inward = side * z[..., at]
        ratio, first, second = mills(inward), z.copy(), np.ones(z.shape)
        first[..., at], second[..., at] = -side * ratio, (ratio * (ratio + inward)).clip(0, 1)
        return scale, z, first, second, between

    def _value(self, y: Array, z: Array, scale: Array, between: Array) -> Array:
        value, at = 0.5 * z * z + (np.log(scale) + _HALF_LOG_TWO_PI), np.flatnonzero(~between)
        value[..., at] = -log_ndtr(np.where(y[at] <= self.left, 1.0, -1.0) * z[..., at])
        return value

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        scale = self.scale(aux)
        return self._value(y, (y - eta) / scale, scale, (self.left < y) & (y < self.right))

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        scale, _, first, _, _ = self._terms(y, eta, aux)
        return -first / scale

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        scale, _, _, second, _ = self._terms(y, eta, aux)
        return second / scale**2

    def aux_slope(self, y: Array, eta: Array, aux: Array) -> Array:
        _, z, first, _, between = self._terms(y, eta, aux)
        return (between - z * first)[None]

    def aux_second(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        scale, z, first, second, _ = self._terms(block.y, eta, aux)
        mixed = first + z * second
        return (mixed / scale)[None], block.total(z * mixed)[None, None]

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        scale, z, first, second, between = self._terms(block.y, eta, aux)
        return Totals(
            block.total(self._value(block.y, z, scale, between)),
            block.weigh(first / -scale),
            block.total(between - z * first)[..., None],
            block.total(z * (first + z * second))[..., None],
        )

    def safe_aux_curvature(self, aux: Array, curvature: Array) -> Array:
        # At the fit it is about twice the share of rows between the limits.
        return np.maximum(curvature, 0.2)

    def bound(self, aux: Array) -> float:
        return float(self.scale(aux)[0] ** -2)

    def predictor_unit(self, aux: Array) -> float:
        return float(self.scale(aux)[0])

    def symmetric(self) -> Loss:
        return HeldTobit(self.left, self.right, self.width)

    def from_symmetric(self, theta: Array) -> Array:
        return np.concatenate([theta, np.zeros((*theta.shape[:-1], 1))], axis=-1)

    def intercepts(self, design: Design) -> Array:
        return np.array([design.rows.sum(lambda block: block.total(block.y)) / design.total_weight])

    def is_like(self, other: Self) -> bool:
        return (self.left, self.right) == (other.left, other.right)

    def strata(self, block: Block) -> Array:
        return 1.0 * (block.y >= self.right) - (block.y <= self.left)


class HeldTobit(TobitLoss):
    """With σ at ``width``. Beside a penalty on β, a free σ makes the problem non-convex."""

    n_aux = 0

    def scale(self, aux: Array) -> Array:
        return np.array([self.width])

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        scale, z, first, _, between = self._terms(block.y, eta, aux)
        value = block.total(self._value(block.y, z, scale, between))
        return Totals(value, block.weigh(first / -scale))
