"""Finishing a smoothed quantile fit on the few rows that curve its loss."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import cast

import numpy as np

from mmstats._linalg.order import quantile
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import NO_AUX
from mmstats._losses.check import SmoothedCheck
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import (
    FrozenCurvature,
    damped_inverse_hessian,
    joined,
    pilot_size,
    starts_from_sample,
)
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

# With fewer cells than this, a pass over all the rows costs less than choosing among them.
_FEWEST_CELLS = 2_000_000
# The share of the rows kept beyond the corner, and a certificate at which few others will reach it.
_MARGIN = 0.12
_ROUGH = 0.03
_MOST_KEPT = 0.35
# The margin around a sample's fit, both sides together, in its standard errors at a typical row.
_MARGIN_IN_ERRORS = 11
_MAXITER = 60
# The steps after which the near rows' Hessian is taken afresh.
_STAGE = 12


def has_few_curved_rows(objective: Objective) -> bool:
    """Whether the loss is linear away from one corner, on data large enough for that to pay."""
    loss, design = _loss(objective), objective.design
    large = design.rows.in_memory and design.n_rows * design.n_columns >= _FEWEST_CELLS
    return large and loss.n_levels == 1 and loss.kernel in ("uniform", "moreau")


def minimize_at_corner(objective: Objective, start: Array, tol: float) -> Solution:
    """A rough fit, then a close one in which the rows far from the plane are one linear term.

    Where a sample can give the rough fit, two passes over all the rows are usually enough. The
    result is judged on all of them, so a row that was wrongly left out only costs steps. One
    that has not converged is a start for the caller.
    """
    tall = starts_from_sample(objective)
    first, rough_tol, margin = objective, _ROUGH, _MARGIN
    if tall:
        first, (q,) = objective.sample(pilot_size(objective)), _loss(objective).levels
        error = float(np.sqrt(q * (1 - q) * objective.size / first.design.n_rows))
        rough_tol, margin = 0.3 * error, _MARGIN_IN_ERRORS * error
    rough = _descend(first, start, _even_inverse(first, start), rough_tol)
    if tall:
        if not rough.convergence.converged:
            return _unfinished(_without_history(replace(rough, theta=start)))
        rough = _without_history(rough)
    near = _near_rows(objective, rough.theta, margin)
    if near is None:
        return _unfinished(rough)
    if tall:
        inverse = damped_inverse_hessian(near, first.evaluate(rough.theta))
    else:
        inverse = _even_inverse(objective, rough.theta)
    close = _descend(near, rough.theta, inverse, tol, _STAGE if tall else _MAXITER)
    while not close.convergence.converged and close.convergence.iterations < 2 * _MAXITER:
        inverse = damped_inverse_hessian(near, near.evaluate(close.theta), bold=True)
        later = _descend(near, close.theta, inverse, tol, _STAGE)
        close = joined(close, later)
        if later.convergence.iterations < _STAGE:
            break
    if not close.convergence.converged:
        return _unfinished(rough)
    last = _descend(objective, close.theta, inverse, tol)
    return reduce(joined, [rough, _without_history(close), last])


def _loss(objective: Objective) -> SmoothedCheck:
    return cast(SmoothedCheck, objective.loss)


def _descend(
    objective: Objective, start: Array, inverse: Array, tol: float, maxiter: int = _MAXITER
) -> Solution:
    return descend(FrozenCurvature(objective, inverse), start, tol=tol, maxiter=maxiter)


def _unfinished(solution: Solution) -> Solution:
    return replace(solution, convergence=replace(solution.convergence, converged=False))


def _without_history(solution: Solution) -> Solution:
    """Values on some of the rows do not belong in the fit's record."""
    return replace(solution, convergence=replace(solution.convergence, history=()))


def _even_inverse(objective: Objective, theta: Array) -> Array:
    """The inverse Hessian if the residuals had the same density at the plane in every row."""
    probe = objective.design.rows.sample(pilot_size(objective))
    width = float(quantile(np.abs(probe.y - objective.predictor(probe, theta)[0]), 0.1))
    return objective.design.inverse * max(20 * width, 1 / _loss(objective).bound(NO_AUX))


def _near_rows(objective: Objective, theta: Array, margin: float) -> Objective | None:
    """The objective as long as no far row comes near the corner, up to a constant."""
    loss, design = _loss(objective), objective.design

    def clearances(block: Block) -> tuple[Array, Array]:
        """The residuals, and how far θ must move for each row to reach the corner."""
        resid = block.y - objective.predictor(block, theta)[0]
        clearance = np.abs(resid) - loss.bandwidth
        if by_leverage:
            clearance /= np.sqrt(design.leverage(block) + 1e-12)
        return resid, clearance

    # On a wide design the leverages would cost more than the steps that they spare.
    by_leverage = starts_from_sample(objective) and design.is_uneven
    probed = clearances(design.rows.sample(pilot_size(objective)))[1]
    share = np.mean(probed < 0) + margin
    if share > _MOST_KEPT:
        return None
    width = max(float(quantile(probed, share)), 0.0)

    def split(block: Block) -> tuple[Array, Array]:
        resid, clearance = clearances(block)
        kept = np.flatnonzero(clearance <= width)
        pulls = loss.levels - (resid < 0)
        pulls[kept] = 0.0
        return block.start + kept, block.weigh(pulls) @ block.X

    kept, pulls = zip(*design.rows.map(split), strict=True)
    tilt = np.sum(pulls, axis=0) / design.total_weight
    if objective.tilt is not None:
        tilt += objective.tilt
    whole = design.rows.whole()
    near = whole.take(np.concatenate(kept) - whole.start)
    return Objective(design.with_rows(MemoryRows(near)), loss, tilt)
