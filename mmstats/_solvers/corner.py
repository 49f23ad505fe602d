"""Finishing a smoothed quantile fit on the few rows that curve its loss."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from mmstats._linalg.rows import MemoryRows
from mmstats._losses.check import SmoothedCheck
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, FixedCurvature, joined, minimize_smooth
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

# With fewer cells than this, a pass over all the rows costs less than choosing among them.
_FEWEST_CELLS = 2_000_000
# The share of the rows kept beyond the corner, and a certificate at which few others will reach it.
_MARGIN = 0.12
_ROUGH = 0.03
_MOST_KEPT = 0.35
_MAXITER = 60


def has_few_curved_rows(objective: Objective) -> bool:
    """Whether the loss is linear away from one corner, on data large enough for that to pay."""
    loss, design = cast(SmoothedCheck, objective.loss), objective.design
    large = design.rows.in_memory and design.n_rows * design.n_columns >= _FEWEST_CELLS
    return large and loss.n_levels == 1 and loss.kernel in ("uniform", "moreau")


def minimize_at_corner(objective: Objective, start: Array, tol: float) -> Solution:
    """A rough fit, then a close one in which the rows far from the plane are one linear term.

    The result is judged on all the rows, so a row that was wrongly left out only costs steps.
    """
    rough = minimize_smooth(objective, start, Controls("mm", tol=_ROUGH, maxiter=_MAXITER))
    near = _near_rows(objective, rough.theta)
    if near is not None:
        surrogate = FixedCurvature(near)
        close = descend(surrogate, rough.theta, tol=tol, maxiter=_MAXITER)
        if close.convergence.converged:
            rough = joined(
                rough, replace(close, convergence=replace(close.convergence, history=()))
            )
    last = minimize_smooth(objective, rough.theta, Controls("mm", tol=tol, maxiter=_MAXITER))
    return joined(rough, last)


def _near_rows(objective: Objective, theta: Array) -> Objective | None:
    """The objective as long as no far row comes near the corner, up to a constant."""
    loss, design = cast(SmoothedCheck, objective.loss), objective.design
    block = design.rows.whole()
    eta, aux = objective.predictor(block, theta)
    distances = np.abs(block.y - eta)
    share = np.mean(distances < loss.bandwidth) + _MARGIN
    if share > _MOST_KEPT:
        return None
    kept = np.argpartition(distances, int(share * len(block)))[: int(share * len(block))]
    kept.sort()
    slope = loss.gradients(block, eta, aux)[0]
    slope[kept] = 0.0
    tilt = -(slope @ block.X) / design.total_weight
    if objective.tilt is not None:
        tilt += objective.tilt
    return Objective(design.with_rows(MemoryRows(block.take(kept))), loss, tilt)
