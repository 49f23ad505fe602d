"""A loss with its auxiliary parameters fixed."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._typing import Array


class Held(Loss):
    def __init__(self, loss: Loss, aux: Array) -> None:
        self._loss, self._aux, self.convex = loss, aux, loss.convex
        self.width = float(np.exp(-aux[0])) if loss.degenerate_share else loss.width
        self.tail_rate = loss.tail_rate / loss.predictor_unit(aux)

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._loss.value(y, eta, self._aux)

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._loss.slope(y, eta, self._aux)

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._loss.second(y, eta, self._aux)

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._loss.working_weights(y, eta, self._aux)

    def bound(self, aux: Array) -> float | Array:
        return self._loss.bound(self._aux)

    def unit(self, aux: Array) -> float:
        return self._loss.unit(self._aux)

    def misfit(self, values: Array, nobs: float) -> Array:
        return self._loss.misfit(values, nobs)

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        return Totals(*self._loss.totals(block, eta, self._aux)[:2])
