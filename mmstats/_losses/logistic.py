"""Minus the log-likelihood of a binary response."""

from __future__ import annotations

import numpy as np
from scipy.special import logit

from mmstats._linalg.rows import Block
from mmstats._losses.base import Totals
from mmstats._losses.families import Binary
from mmstats._losses.links import LOGIT
from mmstats._typing import Array

# Beyond these the probability is 0 or 1 to rounding, and exp would overflow or crawl.
_LOWEST, _HIGHEST = -700.0, 40.0


def probability(eta: Array) -> Array:
    odds = np.exp(np.clip(eta, _LOWEST, _HIGHEST))
    return odds / (1 + odds)


class Logistic(Binary):
    """log(1 + exp(η)) − yη, for y in [0, 1]. The bound of ¼ is Böhning and Lindsay's."""

    link, predictor = LOGIT, logit

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.logaddexp(0.0, eta) - y * eta

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return probability(eta) - y

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        rarer = probability(-np.abs(eta))
        return rarer * (1 - rarer)

    def variance(self, eta: Array, aux: Array) -> Array:
        return LOGIT.rate(eta)

    def bound(self, aux: Array) -> float:
        return 0.25

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        odds = np.exp(np.clip(eta, _LOWEST, _HIGHEST))
        value = odds + 1
        odds /= value
        np.log(value, out=value)
        np.maximum(value, eta, out=value)
        return Totals(block.total(value - block.y * eta), block.weigh(odds - block.y))
