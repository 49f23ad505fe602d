"""A piecewise-linear loss near a point: the terms close to their kinks, and the rest by sign."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from mmstats._linalg.matrix import append_columns
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._losses.check import Check
from mmstats._solvers.linear.program import Program
from mmstats._typing import Array, Matrix


@dataclass(frozen=True)
class Band:
    """Terms max(lower·r, upper·r) of the total loss, with r = e[first] − e[second] − shifts·aux.

    ``names`` identify the terms from one band to the next, in rising order. ``pull`` and
    ``aux_pull`` are minus the slope of the terms left out. Unlike a folded `Program`, a band
    remembers its rows, so that its duals price the columns outside a working set.
    """

    names: Array
    first: Array
    second: Array | None
    shifts: Array
    target: Array
    lower: Array
    upper: Array
    pull: Array
    aux_pull: Array

    def program(self, X: Matrix, total_weight: float) -> Program:
        """The mean loss as a program in the step from the band's centre."""
        rows = X[self.first] if self.second is None else X[self.first] - X[self.second]
        linear = np.append(self.pull @ X, self.aux_pull) / total_weight
        lower, upper = self.lower / total_weight, self.upper / total_weight
        return Program(append_columns(rows, self.shifts), self.target, lower, upper, linear)

    def slope(self, duals: Array, total_weight: float) -> Array:
        """The subgradient in each row's predictor that the program's duals choose."""
        pull = self.pull / total_weight + np.bincount(self.first, duals, self.pull.size)
        if self.second is not None:
            pull -= np.bincount(self.second, duals, pull.size)
        return -pull


def count_terms(loss: Loss, n_rows: int) -> int:
    return n_rows * (loss.n_aux + 1) if loss.separable else n_rows * (n_rows - 1) // 2


def band(loss: Loss, block: Block, eta: Array, aux: Array, count: int) -> Band:
    """About ``count`` terms of a check loss, or of Gehan's."""
    weights = block.weigh(np.ones(len(block)))
    if loss.separable:
        return _check_band(cast(Check, loss), block.y - eta, aux, weights, count)
    return _pair_band(block.y - eta, block.extra["status"], weights, count)


def _check_band(loss: Check, resid: Array, aux: Array, weights: Array, count: int) -> Band:
    terms = resid - (loss.contrasts @ aux)[:, None]
    distance = np.where(weights > 0, np.abs(terms), np.inf).ravel()
    rank = min(count, np.count_nonzero(weights) * loss.n_levels) - 1
    names = np.flatnonzero(distance <= np.partition(distance, rank)[rank])
    level, row = np.divmod(names, resid.size)
    duals = (loss.levels[:, None] - (terms <= 0)) * (weights / loss.n_levels)
    duals.ravel()[names] = 0.0
    share, q = weights[row] / loss.n_levels, loss.levels[level]
    kept = (loss.contrasts[level], terms.ravel()[names], share * (q - 1), share * q)
    return Band(names, row, None, *kept, duals.sum(axis=0), duals.sum(axis=1) @ loss.contrasts)


def _pair_band(resid: Array, status: Array, weights: Array, count: int) -> Band:
    """The pairs whose residuals are within some ranks of each other."""
    size, total = resid.size, weights.sum()
    reach = size - 1 if 2 * count >= size * (size - 1) else max(count // size, 2)
    order, ranks = np.argsort(resid, kind="stable"), np.arange(size)
    low, apart = np.nonzero(ranks[:, None] + np.arange(1, reach + 1) < size)
    pair = order[low], order[low + apart + 1]
    names = np.sort(np.minimum(*pair) * size + np.maximum(*pair))
    first, second = np.divmod(names, size)
    share = weights[first] * weights[second] / total
    lower, upper = -share * status[first], share * status[second]
    used = upper > lower
    first, second = first[used], second[used]

    mass, events = weights[order], (weights * status)[order]
    above = total - np.cumsum(mass)[np.minimum(ranks + reach, size - 1)]
    below = np.append(0.0, np.cumsum(events))[np.maximum(ranks - reach, 0)]
    pull = np.empty(size)
    pull[order] = (mass * below - events * above) / total
    kept = (np.zeros((first.size, 0)), resid[first] - resid[second], lower[used], upper[used])
    return Band(names[used], first, second, *kept, pull, np.zeros(0))
