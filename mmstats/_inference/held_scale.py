"""Replicates of a non-convex loss on few rows a coefficient, where a free scale would collapse."""

from __future__ import annotations

from dataclasses import replace

from mmstats._inference.fit import Fit
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Totals
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_in_basin
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


class Held(Loss):
    """A loss with its auxiliary parameters fixed."""

    def __init__(self, loss: Loss, aux: Array) -> None:
        self._loss, self._aux, self.convex = loss, aux, loss.convex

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

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        return Totals(*self._loss.totals(block, eta, self._aux)[:2])


def for_replicates(fit: Fit) -> Fit:
    """The fit that replicates perturb: on few rows, at a held scale that its theta then lacks."""
    objective, width = fit.objective, fit.objective.n_coefs
    # A replicate repeats rows, and a plane can pass through as many as it has coefficients.
    if objective.loss.convex or width == objective.size or fit.nobs >= max(40 * width, 150):
        return fit
    return Fit(
        objective.with_loss(Held(objective.loss, fit.theta[width:])),
        replace(fit.solution, theta=fit.theta[:width]),
        replace(fit.coordinates, matrix=fit.coordinates.matrix[:, :width]),
        _descend,
    )


def _descend(objective: Objective, start: Array | None) -> Solution:
    assert start is not None
    return minimize_in_basin(objective, start, Controls())
