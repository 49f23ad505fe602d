"""Gehan's rank loss of the accelerated failure time model, by sorting instead of over pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.coupled import CoupledLoss
from mmstats._typing import Array


def _running(values: Array) -> Array:
    running = np.zeros(values.size + 1)
    np.cumsum(values, out=running[1:])
    return running


class Ranking:
    """A block's rows in order of residual, each with the run of rows within ``width`` of it."""

    def __init__(self, block: Block, eta: Array, width: float) -> None:
        self.order, self.width = np.argsort(block.y - eta), width
        self.resid = resid = (block.y - eta)[self.order]
        resid -= resid[resid.size // 2]
        self.events = self.status = block.extra["status"][self.order]
        self.weights: Array = np.broadcast_to(1.0, resid.size)
        if block.weights is not None:
            self.weights = block.weights[self.order]
            self.events = self.weights * self.status
        self.low = np.searchsorted(resid, resid - width, side="left")
        self.high = np.searchsorted(resid, resid + width, side="right")

    @cached_property
    def local(self) -> Array:
        """Residuals from the last gap that no run crosses: a tiny width costs them no digits."""
        positions = np.arange(self.resid.size)
        positions *= self.low == positions
        return self.resid - self.resid[np.maximum.accumulate(positions)]

    def near(self, values: Array) -> Array:
        """For each row, the sum of the sorted values over its run."""
        running = _running(values)
        sums = running[self.high]
        sums -= running[self.low]
        return sums

    def beyond(self, values: Array) -> Array:
        """Σ_j values_j·Φ(e_j − e_i), for Φ a step at zero spread evenly over ±width."""
        ramp = self.near(values * self.local) if self.width else np.zeros(values.size)
        near = self.near(values)
        if self.width:
            ramp -= self.local * near
            ramp /= 2 * self.width
        near *= 0.5
        ramp += near
        del near
        running = _running(values)
        ramp += running[-1]
        ramp -= running[self.high]
        return ramp

    def pulls(self, values: Array | float = 1.0) -> Array:
        """For each row, the pairs' pulls on it, each times the other row's value."""
        pulls = self.beyond(self.events * values)
        pulls -= np.sum(self.events * values)
        pulls += self.status * self.beyond(self.weights * values)
        return pulls

    def unsorted(self, values: Array) -> Array:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


class Gehan(CoupledLoss):
    """The mean over all pairs of δ_i·max(e_j − e_i, 0), for residuals e of log time ``y``.

    A positive ``bandwidth`` rounds each corner by the uniform kernel. ``spread``, that of the
    residuals, sets the typical curvature and the unit of the certificate.
    """

    cornered = True
    degree = 2

    @classmethod
    def of(cls, design: Design) -> Gehan:
        block = design.rows.whole()
        return cls(float(np.sqrt(np.cov(block.y, aweights=block.weights, bias=True))))

    @classmethod
    def prepare(cls, block: Block) -> Block:
        return replace(super().prepare(block), y=np.log(block.y))

    def __init__(self, spread: float = 1.0, bandwidth: float = 0.0) -> None:
        self.spread, self.bandwidth, self.smooth = spread, bandwidth, bandwidth > 0

    def smoothed(self, bandwidth: float, kernel: str = "uniform") -> Gehan:
        return Gehan(self.spread, bandwidth)

    def bound(self, aux: Array) -> float:
        return 0.5 / max(self.spread, self.bandwidth)

    def unit(self, aux: Array) -> float:
        return self.spread

    def coupled_totals(self, block: Block, eta: Array) -> tuple[float, Array]:
        ranks, width = Ranking(block, eta, self.bandwidth), self.bandwidth
        total = ranks.weights.sum()
        slope = ranks.pulls() * ranks.weights / total
        value = -slope @ ranks.resid
        if width:
            # What the rounded corner adds to its tangent through the origin: (h² − d²)/4h.
            added = ranks.near(ranks.weights) * (width**2 - ranks.local**2)
            added += 2 * ranks.local * ranks.near(ranks.weights * ranks.local)
            added -= ranks.near(ranks.weights * ranks.local**2)
            value += ranks.events @ added / (4 * width * total)
        return value, ranks.unsorted(slope)

    def curvature(self, block: Block, eta: Array) -> Callable[[Array], Array]:
        ranks = Ranking(block, eta, self.bandwidth)
        density = 1 / (2 * self.bandwidth * ranks.weights.sum())

        def links(values: Array | float) -> Array:
            as_event = ranks.events * ranks.near(ranks.weights * values)
            return density * (as_event + ranks.weights * ranks.near(ranks.events * values))

        diagonal = links(1.0)
        return lambda v: ranks.unsorted(diagonal * v[ranks.order] - links(v[ranks.order]))

    def scores(self, block: Block, eta: Array, aux: Array) -> Array:
        """Each row's part in the gradient, as Hoeffding's projection of a U-statistic."""
        X, ranks = dense(block.X), Ranking(block, eta, self.bandwidth)
        pulls, scores = ranks.pulls(), np.empty(X.shape)
        for j in range(X.shape[1]):
            column = X[ranks.order, j]
            scores[ranks.order, j] = column * pulls - ranks.pulls(column)
        scores /= ranks.weights.sum()
        return scores
