"""The base of losses in which a row's term depends on other rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._typing import Array


class CoupledLoss(Loss):
    """No constant in eta changes it, and ``extra["status"]`` marks its events.

    A subclass computes one replicate, in `coupled_totals` and `curvature`.
    """

    separable = sees_constant = False

    @classmethod
    def prepare(cls, block: Block) -> Block:
        extra = {"status": np.ones(len(block)), **block.extra}
        return replace(block, offset=extra.get("offset"), extra=extra)

    def strata(self, block: Block) -> Array:
        return block.extra["status"]

    def coupled_totals(self, block: Block, eta: Array) -> tuple[float, Array]:
        raise NotImplementedError

    def curvature(self, block: Block, eta: Array) -> Callable[[Array], Array]:
        """Multiplication by the block's total Hessian in eta, which is never formed."""
        raise NotImplementedError

    def hessian_times(self, block: Block, eta: Array, vectors: Array) -> Array:
        """The total Hessian in eta times each row of ``vectors``."""
        multiply = self.curvature(block, eta)
        return np.array([multiply(vector) for vector in vectors]).reshape(vectors.shape)

    def hessian(self, block: Block, eta: Array, aux: Array, working: bool = False) -> Array:
        X = dense(block.X)
        total = np.empty((X.shape[1], X.shape[1]))
        multiply, step = self.curvature(block, eta), max(X.shape[1] // 10, 1)
        for at in range(0, X.shape[1], step):
            columns = X[:, at : at + step].T.copy()
            for column in columns:
                column[:] = multiply(column)
            total[at : at + step] = columns @ X
        return (total + total.T) / 2

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        if eta.ndim == 1:
            value, slope = self.coupled_totals(block, eta)
            return Totals(np.asarray(value), slope)
        parts = [self.coupled_totals(block.replicates(k), row) for k, row in enumerate(eta)]
        return Totals(np.array([part[0] for part in parts]), np.array([part[1] for part in parts]))


def centred(block: Block, used: Array | None = None) -> Array:
    """The columns less their mean in each stratum, which no such loss sees; zero if not ``used``.

    A row of the stratum is taken off first, so that a column constant within it is exactly zero.
    """
    X, weights = dense(block.X), block.weigh(np.ones(len(block)) if used is None else 1.0 * used)
    strata, counted = block.extra.get("strata"), np.flatnonzero(weights)
    if strata is None:
        X = X - X[counted[0]]
        X -= weights @ X / weights.sum()
    else:
        examples = np.zeros(strata.max() + 1, dtype=np.intp)
        examples[strata[counted]] = counted
        X, mass = np.array(X), np.maximum(np.bincount(strata, weights), 1e-300)
        for column in X.T:
            column -= column[examples][strata]
            column -= (np.bincount(strata, weights * column) / mass)[strata]
    X[weights == 0] = 0.0
    return X
