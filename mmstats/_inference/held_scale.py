"""Replicates of a non-convex loss on few rows a coefficient, where a free scale would collapse."""

from __future__ import annotations

from dataclasses import replace

from mmstats._inference.fit import Fit
from mmstats._losses.held import Held
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_in_basin
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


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
