"""The loss of an M-estimator at a given scale."""

from __future__ import annotations

from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._losses.norms import Norm
from mmstats._typing import Array


class MLoss(Loss):
    """ρ(r/s). Weights ψ(z)/z of at most one give the deweighted curvature 1/s².

    The weights of the L^q norm have no bound, and there 1/s² is a typical value.
    """

    location = True

    def __init__(self, norm: Norm, scale: float) -> None:
        self.norm, self.scale, self.width, self.convex = norm, scale, scale, norm.convex

    def with_width(self, width: float) -> MLoss:
        return MLoss(self.norm, width)

    def is_like(self, other: MLoss) -> bool:
        return self.norm == other.norm

    def _standardized(self, y: Array, eta: Array) -> Array:
        return (y - eta) * (1 / self.scale)

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.norm.rho(self._standardized(y, eta))

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.norm.psi(self._standardized(y, eta)) * (-1 / self.scale)

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.norm.psi_deriv(self._standardized(y, eta)) / self.scale**2

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.norm.weights(self._standardized(y, eta)) / self.scale**2

    def bound(self, aux: Array) -> float:
        return self.scale**-2

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        rho, psi = self.norm.rho_and_psi(self._standardized(block.y, eta))
        return Totals(block.total(rho), block.weigh(psi * (-1 / self.scale)))
