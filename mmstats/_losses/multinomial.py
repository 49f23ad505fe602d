"""Minus the log-likelihood of a class."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._typing import Array

_SAFE_EXPONENT = 300.0


class MultinomialLoss(Loss):
    """log Σ_k exp(η_k) − η_y, for y a class code from 0 to ``n_classes`` − 1.

    The class ``base`` has η = 0 and no predictor. With ``base=None`` every class has one: the
    symmetric form, which only a penalty identifies. The curvature bound is Böhning's (1992).
    """

    likelihood = True
    saturation = 0.99

    def __init__(self, n_classes: int, base: int | None = 0) -> None:
        self.n_classes, self.base = n_classes, base
        self.outputs = np.array([code for code in range(n_classes) if code != base])
        self.n_outputs = self.outputs.size

    def symmetric(self) -> MultinomialLoss:
        return MultinomialLoss(self.n_classes, None)

    def from_symmetric(self, theta: Array) -> Array:
        classes = theta.reshape(self.n_classes, -1)
        return (classes[self.outputs] - classes[self.base]).ravel()

    def intercepts(self, design: Design) -> Array:
        count = self.n_classes
        totals = design.rows.sum(lambda block: np.bincount(block.y, block.weights, count))
        logs = np.log(np.maximum(totals, 1e-10))
        return logs[self.outputs] - logs[self.base or 0]

    def strata(self, block: Block) -> Array:
        return block.y

    def _stacked(self, eta: Array) -> Array:
        # Two classes have one predictor, which arrives without an axis of its own.
        return eta if self.n_outputs > 1 else eta[..., None, :]

    def _unstacked(self, values: Array) -> Array:
        return values if self.n_outputs > 1 else values[..., 0, :]

    def _softmax(self, eta: Array) -> tuple[Array, Array]:
        """The probabilities of the classes that have a predictor, and log Σ exp(η)."""
        top: Array | float = 0.0
        if eta.size and not (eta.max() < _SAFE_EXPONENT and eta.min() > -_SAFE_EXPONENT):
            top = eta.max(axis=-2, initial=-np.inf if self.base is None else 0.0)
            eta = np.maximum(eta - np.expand_dims(top, -2), -2 * _SAFE_EXPONENT)
        shares = np.exp(eta)
        total = shares.sum(axis=-2)
        if self.base is not None:
            total += np.exp(-top)
        shares *= (1 / total)[..., None, :]
        return shares, np.log(total) + top

    def _terms(self, y: Array, eta: Array) -> tuple[Array, Array]:
        eta = self._stacked(eta)
        shares, log_total = self._softmax(eta)
        chosen = (y[..., None, :] == self.outputs[:, None]).astype(float)
        return log_total - np.einsum("...ki,...ki->...i", chosen, eta), shares - chosen

    def probabilities(self, eta: Array) -> Array:
        """Of every class, the base too: (..., n_classes, n)."""
        shares, log_total = self._softmax(self._stacked(eta))
        if self.base is None:
            return shares
        return np.insert(shares, self.base, np.exp(-log_total), axis=-2)

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._terms(y, eta)[0]

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._unstacked(self._terms(y, eta)[1])

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        shares = self._softmax(self._stacked(eta))[0]
        second = shares[:, None] * (np.eye(self.n_outputs)[:, :, None] - shares)
        return second if self.n_outputs > 1 else second[0, 0]

    def bound(self, aux: Array) -> float | Array:
        if self.base is None:
            return 0.5
        if self.n_outputs == 1:
            return 0.25
        return 0.5 * (np.eye(self.n_outputs) - 1 / self.n_classes)

    def saturated(self, block: Block) -> float:
        return 0.0

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        value, slope = self._terms(block.y, eta)
        if block.weights is not None:
            slope = slope * block.weights[..., None, :]
        return Totals(block.total(value), self._unstacked(slope))
