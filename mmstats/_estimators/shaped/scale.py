"""The residual scale of a shaped M-estimate."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._linalg.design import Design
from mmstats._linalg.order import NORMAL_MAD, median
from mmstats._linalg.rows import MemoryRows
from mmstats._losses.check import Check
from mmstats._solvers.m_estimator import _secant, neighbour_scale
from mmstats._solvers.objective import Objective
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.path import fit_at_alphas, flattest
from mmstats._solvers.smooth import Controls

_MOST_UPDATES = 100
_COLLAPSED = 1e-6
_MOST_REPEATED_ROWS = 100_000


def _at_scale(problem: Problem, scale: float) -> Problem:
    return replace(problem, loss=problem.loss.with_width(scale))


def _repeated(problem: Problem) -> Problem:
    """Counted rows written out. A median fit has many optima, and weights would lead to another."""
    counts = problem.rows.counts
    if counts is None or counts.sum() > _MOST_REPEATED_ROWS or (counts % 1).any():
        return problem
    rows = np.arange(counts.size).repeat(counts.astype(np.intp))
    return problem.take(rows, 1 / counts[rows])


def with_first_scale(estimator: Any, problem: Problem) -> Problem:
    """The problem at a scale that needs no alpha: that of a shaped median fit's residuals.

    Where a curve is penalized that fit is flat, and differences of neighbours take the curve out.
    """
    if estimator.start_scale is not None:
        return _at_scale(problem, estimator.start_scale)
    penalized = np.array([curve.shape.tv_order is not None for curve in problem.space.curves])
    check = replace(_repeated(problem), loss=Check(0.5), controls=Controls())
    fit = flattest(check, penalized)[0]
    resid = problem.rows.y - problem.predictor(fit.theta)
    if penalized.any():
        places = problem.space.codes[int(np.argmax(penalized))]
        scale = neighbour_scale(resid, places, problem.rows.counts)
    else:
        off = np.abs(resid) > 1e-9 * np.abs(resid).mean()
        scale = median(np.abs(resid[off]), problem.weights[off]) / NORMAL_MAD if off.any() else 0.0
    return _at_scale(problem, scale) if scale > 0 else problem


def fit_with_scale(estimator: Any, sample: Sample, problem: Problem) -> tuple[Problem, ShapedFit]:
    """Alternate the shaped fit and the scale of its residuals, unless the scale is held."""
    fit = fit_at_alphas(problem)
    if not estimator.update_scale:
        return problem, fit
    scale = first = problem.loss.width or 0.0
    change, last = np.inf, None
    for _ in range(_MOST_UPDATES):
        rows = replace(problem.rows, offset=problem.predictor(fit.theta))
        objective = Objective(Design(MemoryRows(rows), sample.nobs), problem.loss)
        new = estimator.scale_of(objective, sample, np.zeros(objective.size))
        change = abs(new / scale - 1)
        if change <= problem.tol or new < _COLLAPSED * first:
            break
        scale, last = _secant(scale, new, last), (scale, new)
        problem = _at_scale(problem, scale)
        fit = fit_at_alphas(problem, exhaustive=change < 1e-4, near=fit)
    gap = max(fit.convergence.optimality, change)
    record = replace(fit.convergence, converged=gap <= problem.tol, optimality=gap)
    return problem, replace(fit, convergence=record, degenerate=new < _COLLAPSED * first)
