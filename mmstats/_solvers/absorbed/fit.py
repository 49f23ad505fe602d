"""The choice of solver for a loss with absorbed effects."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.effects import Effects
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed.exact import minimize_exactly
from mmstats._solvers.absorbed.likelihood import maximize_likelihood
from mmstats._solvers.absorbed.prices import Prices
from mmstats._solvers.absorbed.problem import AbsorbedSolution, Problem
from mmstats._solvers.absorbed.profiled import minimize_profiled
from mmstats._solvers.absorbed.squares import least_squares
from mmstats._solvers.smooth import TOLERANCE, Controls
from mmstats._typing import Array

_MAXITER = 500


def minimize_absorbed(
    loss: Loss,
    block: Block,
    effects: Effects,
    controls: Controls,
    start: tuple[Array, Array] | None = None,
    *,
    prices: tuple[Array, Array] | None = None,
) -> AbsorbedSolution:
    """Minimize the mean loss, plus Σ l1·|b| + l2·b²/2 for ``prices`` (l1, l2) of the columns.

    ``start`` is the theta and eta of a fit to the same rows. A loss that is not convex needs one,
    and stays in its basin. Of the controls, only the limits apply.
    """
    p = block.X.shape[1]
    scaled = np.zeros((2, p + loss.n_aux))
    if prices is not None:
        scaled[:, :p] = np.array(prices) * block.total_weight()
    problem = Problem(loss, block, effects, Prices(*scaled))
    tol = controls.tol or TOLERANCE
    maxiter = _MAXITER if controls.maxiter is None else controls.maxiter
    if loss.quadratic:
        return least_squares(problem, tol)
    if start is not None:
        theta = np.where(np.isinf(scaled[0]), 0.0, start[0])
        start = theta, problem.nearest(theta, start[1])
    if loss.likelihood:
        return maximize_likelihood(problem, start, tol, maxiter)
    if start is None:
        start = _from_least_squares(problem)
    solve = minimize_profiled if loss.smooth else minimize_exactly
    return solve(problem, start, tol, maxiter)


def _from_least_squares(problem: Problem) -> tuple[Array, Array]:
    coefs, resid = problem.regression(np.isfinite(problem.prices.l1[: problem.n_columns]))
    aux = problem.loss.start_aux(resid, problem.block.weights)
    return np.append(coefs, aux), problem.block.y - resid
