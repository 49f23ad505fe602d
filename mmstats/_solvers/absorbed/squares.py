"""Least squares, by partialling the effects out."""

from __future__ import annotations

import numpy as np

from mmstats._losses.base import NO_AUX
from mmstats._solvers.absorbed.problem import AbsorbedSolution, Problem
from mmstats._solvers.solution import Convergence

_MOST_REFINEMENTS = 4


def least_squares(problem: Problem, tol: float) -> AbsorbedSolution:
    """Solve, and solve again for the residuals: that step is the certificate, or a refinement."""
    block, effects, normal, prices = problem.block, problem.effects, problem.normal, problem.prices
    within, gram = problem.within, problem.gram
    theta, alpha = np.zeros(problem.n_columns), np.zeros(effects.size)
    resid = block.y - (0.0 if block.offset is None else block.offset)
    unit = problem.weight * (problem.loss.unit(NO_AUX) or 1.0)
    for count in range(_MOST_REFINEMENTS + 1):
        weighted = block.weigh(resid)
        shift = normal.solve_weighted(weighted, 1e-2 if count else 1e-12)
        fitted = effects.times(shift)
        resid -= fitted
        alpha += shift
        step, squared = prices.step(theta, -(within @ block.weigh(resid)), gram)
        optimality = float(np.sqrt((squared + block.total(fitted * fitted)) / unit))
        theta += step
        resid -= step @ within
        if count and optimality <= tol:
            break
    eta = block.y - resid
    value = float(0.5 * block.total(resid * resid) + prices.value(theta)) / problem.weight
    return AbsorbedSolution(
        theta,
        value,
        Convergence("direct", optimality <= tol, count, optimality, (value,)),
        alpha=alpha - theta @ problem.between,
        eta=eta,
        partialled=within.T,
    )
