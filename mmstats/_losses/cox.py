"""Minus Cox's log partial likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.coupled import CoupledLoss
from mmstats._losses.risk_sets import RiskSets
from mmstats._typing import Array

_LOWEST = -650.0


class Hazards:
    """The terms of the partial likelihood at one linear predictor.

    Breslow's rule has one term for each event time. Efron's has one for each of its d events, and
    the j-th of them takes the ``fraction`` j/d of the failing rows out of the risk set.
    """

    def __init__(self, sets: RiskSets, block: Block, eta: Array, efron: bool) -> None:
        # Risks are held relative to the highest in their stratum, so that none overflows.
        self.sets, self.peaks, strata = sets, eta.max(keepdims=True), block.extra.get("strata", 0)
        if np.ndim(strata):
            self.peaks = np.full(np.max(strata) + 1, -np.inf)
            np.maximum.at(self.peaks, strata, eta)
        self.log_relative = eta - self.peaks[strata]
        self.relative = np.exp(np.maximum(self.log_relative, _LOWEST))
        self.risk = block.weigh(self.relative)
        self.event_weights = block.weigh(block.extra["status"])
        mass, failing = sets.failing(self.event_weights), sets.failing(self.risk)
        # Rounding among late entrants must not leave a risk set smaller than its own events.
        at_risk = np.maximum(sets.at_risk(self.risk), failing)

        counts = (mass > 0).astype(np.intp)
        if efron:
            repeats = block.extra.get("freq_weights", 1.0) * (self.event_weights > 0)
            counts = np.rint(sets.failing(repeats)).astype(np.intp)
        self.tied = bool(counts.max(initial=0) > 1)
        self.slots = np.repeat(np.arange(sets.size), counts)
        self.mass, self.totals = mass[self.slots], at_risk[self.slots]
        if self.tied:
            ranks = np.arange(self.slots.size) - (np.cumsum(counts) - counts)[self.slots]
            self.fraction = ranks / counts[self.slots]
            self.mass /= counts[self.slots]
            self.totals -= self.fraction * failing[self.slots]
        self.jumps = self.mass / self.totals

    def by_time(self, terms: Array) -> Array:
        return np.bincount(self.slots, terms, self.sets.size)

    def borne(self, terms: Array) -> Array:
        """For each row, the sum of the terms, each times the row's part in its risk set."""
        sums = self.sets.accumulated(self.by_time(terms))
        if self.tied:
            sums[self.sets.events] -= self.by_time(terms * self.fraction)[self.sets.event_slots]
        return sums

    def expected(self) -> Array:
        """Each row's cumulative hazard: its status less this is the martingale residual."""
        return self.relative * self.borne(self.jumps)

    def mean(self, column: Array) -> Array:
        """For each term, the column's mean over the risk set, weighted by risk."""
        weighted = column * self.risk
        sums = self.sets.at_risk(weighted)[self.slots]
        if self.tied:
            sums -= self.fraction * self.sets.failing(weighted)[self.slots]
        return sums / self.totals

    def schoenfeld(self, column: Array, mean: Array) -> Array:
        """For each event, the column less its `mean` at that time."""
        terms = np.maximum(np.bincount(self.slots, minlength=self.sets.size), 1)
        return column[self.sets.events] - (self.by_time(mean) / terms)[self.sets.event_slots]


class CoxLoss(CoupledLoss):
    """Σ over events of log(total risk of the risk set) − η, by Breslow's or Efron's tie rule.

    ``y`` is the time. ``extra`` holds ``status``, and perhaps ``entry``, ``strata`` (codes) and
    ``freq_weights`` (which are in the weights too, and count as ties in Efron's rule). The
    curvature has no useful bound; ``event_share`` is a typical value.
    """

    likelihood = True
    saturation = 0.8  # a partial likelihood nears its limit far later than others

    def __init__(self, ties: str = "breslow", event_share: float = 1.0) -> None:
        self.ties, self.event_share = ties, event_share
        self._known: list[tuple[tuple[Any, ...], RiskSets]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return CoxLoss, (self.ties, self.event_share)

    def is_like(self, other: CoxLoss) -> bool:
        return self.ties == other.ties

    def risk_sets(self, block: Block) -> RiskSets:
        """Sorted once for all blocks that share these very arrays."""
        extra = block.extra
        arrays = block.y, extra["status"], extra.get("entry"), extra.get("strata")
        for known, sets in self._known:
            if all(a is b for a, b in zip(known, arrays, strict=True)):
                return sets
        sets = RiskSets(*arrays)
        self._known = [(arrays, sets), *self._known[:2]]
        return sets

    def hazards(self, block: Block, eta: Array) -> Hazards:
        return Hazards(self.risk_sets(block), block, eta, self.ties == "efron")

    def bound(self, aux: Array) -> float:
        return self.event_share

    def coupled_totals(self, block: Block, eta: Array) -> tuple[float, Array]:
        hazards = self.hazards(block, eta)
        events, logs = hazards.event_weights, np.log(hazards.totals)
        if not logs.min(initial=0.0) > _LOWEST + 50:
            # A whole risk set has underflowed, so a trial step this long is refused.
            return np.inf, np.zeros(eta.size)
        value = hazards.mass @ logs - events @ hazards.log_relative
        return value, hazards.risk * hazards.borne(hazards.jumps) - events

    def curvature(self, block: Block, eta: Array) -> Callable[[Array], Array]:
        hazards = self.hazards(block, eta)
        expected = hazards.borne(hazards.jumps)
        return lambda v: (
            hazards.risk * (expected * v - hazards.borne(hazards.jumps * hazards.mean(v)))
        )

    def saturated(self, block: Block) -> float:
        """The total loss when the rows that fail at each time bear all of its risk."""
        hazards = self.hazards(block, np.zeros(len(block)))
        left = hazards.sets.failing(hazards.event_weights)[hazards.slots]
        return float(hazards.mass @ np.log(left * (1 - hazards.fraction) if hazards.tied else left))

    def scores(self, block: Block, eta: Array, aux: Array) -> Array:
        """Minus the score residuals of Lin and Wei (1989)."""
        X, hazards = dense(block.X), self.hazards(block, eta)
        expected, scores = hazards.expected(), np.empty(X.shape)
        for j, column in enumerate(X.T):
            mean = hazards.mean(column)
            score = column * expected - hazards.relative * hazards.borne(hazards.jumps * mean)
            score[hazards.sets.events] -= hazards.schoenfeld(column, mean)
            scores[:, j] = score
        return scores
