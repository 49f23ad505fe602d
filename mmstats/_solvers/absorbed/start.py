"""A high-breakdown start and scale, from the differences between the rows of a unit.

A scale estimated along with an effect for every few rows collapses; differences have no effects.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects
from mmstats._linalg.effects.term import reciprocal
from mmstats._linalg.matrix import dense
from mmstats._linalg.order import NORMAL_MAD, median
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.squared import Squared
from mmstats._solvers.absorbed.prices import Prices
from mmstats._solvers.absorbed.problem import Problem
from mmstats._solvers.absorbed.units import Units
from mmstats._solvers.high_breakdown import s_estimate
from mmstats._typing import Array

_SEARCHED_PAIRS = 20_000
_HALF_WEIGHT = 3.0  # the residual, in scales, that gets half of the weight
_REMOTE = 10.0  # how far a wild value is from its unit's median, in median gaps of a pair
_MOST_REWEIGHTINGS = 20


def robust_start(block: Block, effects: Effects, seed: int | None) -> tuple[Array, Array, float]:
    """Slopes, the predictor, and the scale of one row's error: zero only for a perfect fit.

    The units are the levels of the longest factor. Reweighting frees the other effects of wild
    rows, an S-estimate on the pairs finds the slopes, and reweighting from it mends those effects.
    """
    fit = _Fit(block, effects)
    if effects.size > fit.units.term.n_levels:
        fit.reweight(fit.centrality())
    if fit.coefs.size and fit.scale:
        fit.search(seed)
    fit.reweight()
    units = fit.units
    free = units.term.n_levels * units.term.intercept
    rows = len(block) if block.counts is None else block.counts.sum()
    # Whatever else was fitted has shrunk the differences.
    scale = fit.scale * math.sqrt(
        max(rows - free, 1) / max(rows - effects.rank - fit.coefs.size, 1)
    )
    return fit.coefs, block.y - units.centred(fit.resid, scale), scale


class _Fit:
    """The latest weighted least squares, and the scale of its residuals."""

    def __init__(self, block: Block, effects: Effects) -> None:
        self._block, self._effects = block, effects
        self._regress(block.weights)
        self.units = Units(block, effects, self.resid)
        self._rounding = 1e-13 * float(np.median(np.abs(block.y)))
        self._rescale()

    def _regress(self, weights: Array | None) -> None:
        p = self._block.X.shape[1]
        block = replace(self._block, weights=weights)
        self._problem = Problem(Squared(), block, self._effects, Prices(*np.zeros((2, p))))
        self.coefs, self.resid = self._problem.regression(np.ones(p, dtype=bool))

    def _rescale(self) -> None:
        units = self.units
        sizes, typical = np.abs(self.resid[units.first] - self.resid[units.second]), 0.0
        if sizes.size:
            typical = median(sizes, units.pair_weights) / NORMAL_MAD
        if sizes.size and typical <= 1e3 * self._rounding:  # Most pairs tie.
            typical = float(np.average(sizes, weights=units.pair_weights))
        self.scale = typical / math.sqrt(2) if typical > self._rounding else 0.0

    def _axes(self) -> Array:
        """A map from the swept columns to ones that are orthonormal under the latest weights."""
        gram = self._problem.gram / self._problem.weight
        scale = np.sqrt(reciprocal(gram.diagonal()))
        shares, axes = np.linalg.eigh(scale * gram * scale[:, None])
        return scale[:, None] * axes[:, shares > 1e-13] / np.sqrt(shares[shares > 1e-13])

    def centrality(self) -> Array:
        """Weights under one for the rows with a wild value in some column."""
        units, weights = self.units, np.ones(self.resid.size)
        for j in range(self.coefs.size if units.first.size else 0):
            column = dense(self._block.X[:, [j]])[:, 0]
            gaps = np.abs(column[units.first] - column[units.second])
            if (limit := _REMOTE * median(gaps, units.pair_weights)) and np.ptp(column) > limit:
                sizes = np.abs(units.centred(column, np.inf))
                weights *= np.square(np.square(limit / np.maximum(sizes, limit)))
        return weights

    def reweight(self, prior: Array | float = 1.0) -> None:
        """Reweight until the scale settles."""
        for _ in range(_MOST_REWEIGHTINGS):
            if not (last := self.scale):
                return
            sizes = np.square(self.units.centred(self.resid, last) / (_HALF_WEIGHT * last))
            self._regress(self._block.weigh(np.maximum(prior / (1 + sizes * sizes), 1e-30)))
            self._rescale()
            if abs(self.scale - last) < 0.02 * last:
                return

    def search(self, seed: int | None) -> None:
        units, within = self.units, self._problem.within
        pairs = units.some_pairs(max(_SEARCHED_PAIRS, 50 * self.coefs.size))
        first, second = units.first[pairs], units.second[pairs]
        weights = None if units.pair_weights is None else units.pair_weights[pairs]
        axes = self._axes()
        X = (within[:, first] - within[:, second]).T @ axes
        # A rare column may not differ in the pairs that were drawn, and then keeps its slope.
        shares, turn = np.linalg.eigh(X.T @ X)
        turn = turn[:, shares > 1e-10 * shares.max(initial=0)]
        if not 0 < 2 * turn.shape[1] < first.size:
            return
        differences = Block(X @ turn, self.resid[first] - self.resid[second], weights)
        found = s_estimate(Design(MemoryRows(differences)), seed, nobs=np.inf)
        move = axes @ (turn @ found.coefs)
        self.coefs, self.resid = self.coefs + move, self.resid - move @ within
        self._rescale()
