"""Minus the log-likelihood of a count."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import gammaln, xlogy

from mmstats._linalg.rows import Block
from mmstats._losses.base import Totals
from mmstats._losses.families import Count
from mmstats._typing import Array


def saturated_loss(y: Array) -> Array:
    """The loss of a mean equal to y. Kept in ``extra["saturated"]``, it is not computed again."""
    return y - xlogy(y, y) + gammaln(y + 1)


class PoissonLoss(Count):
    """exp(η) − yη + log y!."""

    @classmethod
    def prepare(cls, block: Block) -> Block:
        block = super().prepare(block)
        return replace(block, extra={**block.extra, "saturated": saturated_loss(block.y)})

    def _half_deviance(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The loss above the saturated one, and the slope, with no cancellation at large counts."""
        near = np.where(y > 0, y, self.mean)
        log_ratio = eta - np.log(near)
        slope = near * np.expm1(log_ratio) + (near - y)
        return slope - y * log_ratio, slope

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._half_deviance(y, eta)[0] + saturated_loss(y)

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.exp(eta) - y

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        return np.exp(eta)

    def variance(self, eta: Array, aux: Array) -> Array:
        return np.exp(eta)

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        value, slope = self._half_deviance(block.y, eta)
        value += block.extra["saturated"] if "saturated" in block.extra else saturated_loss(block.y)
        return Totals(block.total(value), block.weigh(slope))
