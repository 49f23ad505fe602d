"""Minus the log-likelihood of a binary response whose latent error is normal."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr, ndtri

from mmstats._losses.families import Binary
from mmstats._losses.links import Link
from mmstats._typing import Array


def _density(eta: Array) -> Array:
    return np.exp(-0.5 * np.minimum(eta * eta, 1400.0)) / math.sqrt(2 * math.pi)


def mills(eta: Array) -> Array:
    """φ(η)/Φ(η), with all its digits in both tails."""
    return math.sqrt(2 / math.pi) / erfcx(np.minimum(eta, 37.0) * -math.sqrt(0.5))


class ProbitLoss(Binary):
    """−y·log Φ(η) − (1 − y)·log Φ(−η), for y in [0, 1]. Its curvature is under one."""

    link, predictor = Link(ndtr, _density), ndtri
    tail_rate = 8.0

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return -y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta)

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return (1 - y) * mills(-eta) - y * mills(eta)

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        up, down = mills(eta), mills(-eta)
        return (y * up * (up + eta) + (1 - y) * down * (down - eta)).clip(0, 1)

    def bound(self, aux: Array) -> float:
        return 1.0
