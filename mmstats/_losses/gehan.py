"""Gehan's rank loss of the accelerated failure time model, by sorting instead of over pairs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.coupled import CoupledLoss
from mmstats._typing import Array


class Ranking:
    """A block's rows in order of residual, each with the run of rows within ``width`` of it."""

    def __init__(self, block: Block, eta: Array, width: float) -> None:
        resid = block.y - eta
        self.order, self.width = np.argsort(resid), width
        self.resid = resid[self.order]
        self.resid -= self.resid[resid.size // 2]
        self.weights = block.weigh(np.ones(resid.size))[self.order]
        self.status = block.extra["status"][self.order]
        self.events = self.weights * self.status
        self.low = np.searchsorted(self.resid, self.resid - width, side="left")
        self.high = np.searchsorted(self.resid, self.resid + width, side="right")
        # Residuals counted from the last gap that no run crosses lose no digits at a tiny width.
        positions = np.arange(resid.size)
        self.local = (
            self.resid - self.resid[np.maximum.accumulate(positions * (self.low == positions))]
        )

    def sums(self, values: Array) -> tuple[Array, Array, Array]:
        """For each row, the sums of the sorted values below its run, in it and above it."""
        running = np.concatenate([[0.0], np.cumsum(values)])
        below, through = running[self.low], running[self.high]
        return below, through - below, running[-1] - through

    def beyond(self, values: Array) -> Array:
        """Σ_j values_j·Φ(e_j − e_i), for Φ a step at zero spread evenly over ±width."""
        _, near, above = self.sums(values)
        if self.width == 0:
            return above + 0.5 * near
        ramp = self.sums(values * self.local)[1] - self.local * near
        return above + 0.5 * near + ramp / (2 * self.width)

    def pulls(self, values: Array | float = 1.0) -> Array:
        """For each row, the pairs' pulls on it, each times the other row's value."""
        events = self.events * values
        lower_events = events.sum() - self.beyond(events)
        return self.status * self.beyond(self.weights * values) - lower_events

    def unsorted(self, values: Array) -> Array:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


class Gehan(CoupledLoss):
    """The mean over all pairs of δ_i·max(e_j − e_i, 0), for residuals e of log time ``y``.

    A positive ``bandwidth`` rounds each corner by the uniform kernel. ``spread``, that of the
    residuals, sets the typical curvature and the unit of the certificate.
    """

    def __init__(self, spread: float = 1.0, bandwidth: float = 0.0) -> None:
        self.spread, self.bandwidth, self.smooth = spread, bandwidth, bandwidth > 0

    def smoothed(self, bandwidth: float) -> Gehan:
        return Gehan(self.spread, bandwidth)

    def bound(self, aux: Array) -> float:
        return 0.5 / max(self.spread, self.bandwidth)

    def unit(self, aux: Array) -> float:
        return self.spread

    def coupled_totals(self, block: Block, eta: Array) -> tuple[float, Array]:
        ranks, width = Ranking(block, eta, self.bandwidth), self.bandwidth
        local, total = ranks.local, ranks.weights.sum()
        slope = ranks.weights * ranks.pulls() / total
        value = -slope @ ranks.resid
        if width:
            # What the rounded corner adds to its tangent through the origin: (h² − d²)/4h.
            mass, first, second = (ranks.sums(ranks.weights * local**k)[1] for k in range(3))
            squares = second - 2 * local * first + local**2 * mass
            value += ranks.events @ (width**2 * mass - squares) / (4 * width * total)
        return value, ranks.unsorted(slope)

    def curvature(self, block: Block, eta: Array) -> Callable[[Array], Array]:
        ranks = Ranking(block, eta, self.bandwidth)
        density = 1 / (2 * self.bandwidth * ranks.weights.sum())

        def links(values: Array | float) -> Array:
            as_event = ranks.events * ranks.sums(ranks.weights * values)[1]
            return density * (as_event + ranks.weights * ranks.sums(ranks.events * values)[1])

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
