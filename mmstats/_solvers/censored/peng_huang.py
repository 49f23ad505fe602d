"""Peng and Huang's (2008) estimator of the quantiles of a randomly right-censored response.

At each level τ of a grid it solves Σ w·x·1(event, y ≤ xθ) = τ Σ w·x − D(τ), a tilted check loss
over the events. D is what censored rows have taken out of the risk set: dD/dτ = (C − D)/(1 − τ),
for C = Σ w·x·1(censored, y < xθ). That is their martingale equation, written so that a grid adds no
error where nothing is censored, and then gives the plain quantile fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.rows import MemoryRows
from mmstats._losses.squared import Squared
from mmstats._solvers.censored.programs import minimize_tilted, rounding
from mmstats._solvers.linear.exact import band_size
from mmstats._solvers.objective import Objective
from mmstats._typing import Array

# The grid avoids round levels, at which a whole number of rows makes the optimum a flat.
_GRID_SHIFT = 0.381966
_SOLVED = 1e-7


@dataclass(frozen=True)
class Path:
    """Thetas (replicates, levels, p) on the grid, and at the levels that were asked for.

    They are NaN from where the censoring leaves no solution.
    """

    grid: Array
    on_grid: Array
    thetas: Array
    gaps: Array


class PengHuang:
    """The equations on a dense design."""

    def __init__(self, design: Design, events: Array) -> None:
        block = design.rows.whole()
        self.design, self.events = design, events
        self.X, self.y = np.asarray(block.X), block.y
        self.weights, self.noise = block.weigh(np.ones(len(block))), rounding(block.y)
        self._of_events = design.with_rows(MemoryRows(block.take(np.flatnonzero(events))))
        self.step = float(np.clip(0.7 / np.sqrt(design.total_weight), 0.01, 0.025))

    def solve(self, levels: Sequence[float], weights: Array) -> Path:
        """For each row of the weights. A level's fit does not depend on the others asked for."""
        count, size = len(weights), self.design.n_columns
        grid = self.step * np.arange(_GRID_SHIFT, max(levels) / self.step)
        on_grid = np.full((count, grid.size, size), np.nan)
        thetas, gaps = np.full((count, len(levels), size), np.nan), np.zeros((count, len(levels)))
        X, y, lost = self.X[~self.events], self.y[~self.events], weights[:, ~self.events]
        own, masses = weights[:, self.events], lost @ X
        theta = np.tile(Objective(self.design, Squared()).least_squares(), (count, 1))
        deficit, passed, growth, trend = np.zeros((4, count, size))
        live, last = np.arange(count), 0.0

        def step_to(level: float) -> tuple[Array, Array, Array]:
            # C is carried on to the middle of the step, which makes the error of second order.
            rise = level - last
            later = deficit + rise / (1 - last) * (passed + 0.5 * rise * growth - deficit)
            tilts, centres = (level * masses - later)[live], (theta + rise * trend)[live]
            found = minimize_tilted(self._of_events, level, own[live], tilts, centres, self._band)
            return np.where(found.gaps[:, None] < _SOLVED, found.thetas, np.nan), found.gaps, later

        for k, level in enumerate([*grid, 1.0]):
            for at in (at for at, q in enumerate(levels) if last < q <= level):
                thetas[live, at], gaps[live, at], _ = step_to(levels[at])
            if k == grid.size:
                break
            on_grid[live, k], _, deficit = step_to(level)
            if not (live := np.flatnonzero(~np.isnan(on_grid[:, k, 0]))).size:
                break
            now = (lost * (y < on_grid[:, k] @ X.T - self.noise)) @ X
            growth, passed = (now - passed) / self.step, now
            trend = 0.7 * (on_grid[:, k] - on_grid[:, max(k - 2, 0)]) / (2 * self.step)
            theta, last = on_grid[:, k], level
        return Path(grid, on_grid, thetas, gaps)

    @property
    def _band(self) -> int:
        rows = self._of_events.n_rows
        return band_size(rows, self.design.n_columns) + int(self.step * rows)
