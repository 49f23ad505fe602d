"""The Frisch–Newton interior-point method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmstats._linalg.matrix import inverse_root
from mmstats._solvers.linear.program import Operator, Products, Program
from mmstats._typing import Array

Solve = Callable[[Array], Array]


@dataclass(frozen=True)
class Interior:
    """A point near the centre of the optimal face, its duals, and the gap at each iteration."""

    theta: Array
    duals: Array
    solved: bool
    gaps: tuple[float, ...]


def interior_point(
    operator: Operator, program: Program, *, tol: float, maxiter: int = 100
) -> Interior:
    """`central_path`, for rows whose normal matrix can be written out."""
    return central_path(
        operator, lambda weights: dense_solver(operator.gram(weights)), program, tol, maxiter
    )


def central_path(
    operator: Products,
    factor: Callable[[Array], Solve | None],
    program: Program,
    tol: float,
    maxiter: int,
) -> Interior:
    """Minimize a program from θ = 0 by Mehrotra's predictor and corrector.

    This is Portnoy and Koenker's (1997) method, with duals that start infeasible so that they can
    start from the signs of the residuals. It reads the rows through ``operator`` alone, and stops
    when the mean gap of a row is ``tol`` times the typical residual. ``factor`` gives the solver
    of the normal equations under some weights, or None if they have none.
    """
    span = program.upper - program.lower
    resid = program.target.copy()
    size = np.abs(resid)
    scale = program.typical_residual()
    # Start on the central path: (dual - lower) * below = (upper - dual) * above = scale * span.
    hyp = np.hypot(resid, 2 * scale)
    small = 2 * scale**2 / (hyp + size) + scale
    above, below = small + np.maximum(resid, 0), small + np.maximum(-resid, 0)
    del size, hyp, small
    low, high = span * (scale / below), span * (scale / above)
    floor = program.linear + operator.transpose_times(program.lower)
    theta, gaps = np.zeros(floor.size), []
    target_gap, mean_span = tol * scale * span.sum(), span.mean()
    infeasible, solved = 1.0, False
    centring = span / mean_span

    for _ in range(maxiter + 1):
        gap = float(low @ below + high @ above)
        gaps.append(gap)
        solved = gap <= target_gap and infeasible <= max(tol, 1e-9)
        if solved or len(gaps) > maxiter or not gap < 1e6 * gaps[0]:
            break
        weights = 1 / (below / low + above / high)
        solve = factor(weights)
        if solve is None:
            solved = gap <= 1e3 * target_gap and infeasible <= 1e-7
            break

        def direction(
            rhs: Array, low: Array = low, weights: Array = weights, solve: Solve = solve
        ) -> tuple[Array, Array, Array]:
            move = solve(operator.transpose_times(low + weights * rhs) + floor)
            change = operator.times(move)
            return move, change, weights * (rhs - change)

        dual = direction(resid)[2]
        low_ratio, high_ratio = dual / low, dual / high
        dual_step = _step(-low_ratio.min(), high_ratio.max())
        primal_step = _step(1 + low_ratio.max(), 1 - high_ratio.min())
        to_below, to_above = below * (1 + low_ratio), above * (high_ratio - 1)
        del low_ratio, high_ratio
        predicted = (low + dual_step * dual) @ (below - primal_step * to_below)
        predicted += (high - dual_step * dual) @ (above + primal_step * to_above)
        centre = (gap / (2 * span.size) * (predicted / gap) ** 3) * centring

        to_below = (centre + dual * to_below) / low
        to_above = (centre + dual * to_above) / high
        del centre, dual
        move, change, dual = direction(resid + to_below - to_above)
        to_below -= below + below / low * dual
        to_above += above / high * dual - above
        dual_step = _step(-(dual / low).min(), (dual / high).max())
        primal_step = _step(-(to_below / below).min(), -(to_above / above).min())
        dual *= dual_step
        low += dual
        high -= dual
        below += primal_step * to_below
        above += primal_step * to_above
        theta += primal_step * move
        resid -= primal_step * change
        infeasible *= 1 - dual_step
        # Each is as long as the data, and would outlive the next factorization.
        del solve, direction, change, dual, to_below, to_above
    duals = np.where(low < high, program.lower + low, program.upper - high)
    return Interior(theta, duals, solved, tuple(gaps))


def _step(*shrink_rates: float) -> float:
    """The longest step, at most one, that keeps every shrinking variable positive."""
    return 0.9995 / max(*shrink_rates, 0.9995)


def dense_solver(normal: Array) -> Solve | None:
    # Near a face of optima the normal matrix is singular to rounding; a small ridge passes it.
    for ridge in (0.0, 1e-14, 1e-11):
        try:
            root = inverse_root(normal + np.diag(ridge * np.diagonal(normal)) if ridge else normal)
        except np.linalg.LinAlgError:
            continue
        return lambda rhs, root=root: root @ (rhs @ root)  # type: ignore[misc]
    return None
