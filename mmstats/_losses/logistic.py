"""Minus the log-likelihood of a binary response."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._typing import Array

# Beyond these the probability is 0 or 1 to rounding, and exp would overflow or crawl.
_LOWEST, _HIGHEST = -700.0, 40.0


def probability(eta: Array) -> Array:
    odds = np.exp(np.clip(eta, _LOWEST, _HIGHEST))
    return odds / (1 + odds)


class Logistic(Loss):
    """log(1 + exp(η)) − yη, for y in [0, 1]. The bound of ¼ is Böhning and Lindsay's."""

    likelihood = True

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.logaddexp(0.0, eta) - y * eta

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return probability(eta) - y

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        rarer = probability(-np.abs(eta))
        return rarer * (1 - rarer)

    def bound(self, aux: Array) -> float:
        return 0.25

    def saturated(self, block: Block) -> float:
        """The lowest total loss that any eta approaches."""
        from scipy.special import entr

        return float(block.total(entr(block.y) + entr(1 - block.y)))

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        odds = np.exp(np.clip(eta, _LOWEST, _HIGHEST))
        value = odds + 1
        odds /= value
        np.log(value, out=value)
        np.maximum(value, eta, out=value)
        return Totals(block.total(value - block.y * eta), block.weigh(odds - block.y))
