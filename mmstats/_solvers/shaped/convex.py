"""The choice of a solver for one shaped program."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._solvers.shaped.active_set import refine, worst_violators
from mmstats._solvers.shaped.folding import solve_folded
from mmstats._solvers.shaped.girls import girls, proximal_distance
from mmstats._solvers.shaped.interior import interior_point
from mmstats._solvers.shaped.pava import is_monotone_only, pool
from mmstats._solvers.shaped.program import (
    Cost,
    Optimum,
    Piecewise,
    Quadratic,
    certificate,
    jump_duals,
    total,
)
from mmstats._solvers.shaped.space import Space
from mmstats._typing import Array

APPROACHES = {"mm": girls, "distance": proximal_distance}
_FIRST_KNOTS = 24
_FEWEST_NODES_TO_THIN = 300
_EXACT = 1e-9


def solve(
    space: Space, cost: Cost, near: Optimum | None = None, method: str = "auto", maxiter: int = 200
) -> Optimum:
    """Minimize the rows' cost plus Σ max(lo·s, hi·s) over the slots, exactly."""
    prices, enough = space.unit_prices(), np.inf
    if prices.any() and not (isinstance(cost, Piecewise) and cost.tilt is not None):
        # Past the rows' whole pull a price changes nothing, and would only swamp their digits.
        enough = 10 * cost.greatest_force(space.predictor(flat_start(space, cost)))
    if prices.max() <= enough:
        optimum = _solve(space, cost, near, method, maxiter)
    else:
        cheaper = space.discounted(enough / np.maximum(prices, enough))
        optimum = _solve(cheaper, cost, near, method, maxiter)
        for (curve, slots), price in zip(space.parts(optimum.theta), prices, strict=True):
            if price > enough:
                curve.flatten(slots)
        optimum = replace(optimum, theta=space.integrated(optimum.theta))
    for curve, block in zip(space.curves, space.blocks, strict=True):
        if curve.shape.grid:
            curve.even_out(optimum.theta[block], optimum.zero[block])
    return optimum


def _solve(space: Space, cost: Cost, near: Optimum | None, method: str, maxiter: int) -> Optimum:
    if isinstance(cost, Quadratic):
        if method != "ip" and method != "distance" and is_monotone_only(space):
            return pool(space, cost)
        if near is not None and (optimum := _refined(space, cost, near)) is not None:
            return optimum
    elif method == "auto" and (optimum := solve_folded(space, cost, solve)) is not None:
        return optimum
    start = flat_start(space, cost)
    history: list[float] = []
    if _is_tangled(space):
        optimum = _by_working_knots(space, cost, start, near, maxiter)
    else:
        if method in APPROACHES and near is None:
            start, history = APPROACHES[method](space, cost, start)
        optimum = interior_point(space, cost, start, maxiter, near_optimal=bool(history))
    history += optimum.history
    if isinstance(cost, Quadratic):
        optimum = _refined(space, cost, optimum) or optimum
    return replace(optimum, history=history)


def flat_start(space: Space, cost: Cost) -> Array:
    if isinstance(cost, Piecewise):
        return space.constant(float(np.median(cost.target)))
    return space.constant((cost.curvature @ cost.anchor - cost.slope.sum()) / cost.curvature.sum())


def _refined(space: Space, cost: Quadratic, near: Optimum) -> Optimum | None:
    # Slots other than jumps have many valid duals, so that exchanging them one by one can cycle.
    patience = 3 if np.sum(near.zero & ~space.is_jump) > 10 else 40
    try:
        optimum = refine(space, cost, near, patience)
    except np.linalg.LinAlgError:
        return None
    return optimum if optimum is not None and certificate(space, cost, optimum) < _EXACT else None


def _is_tangled(space: Space) -> bool:
    """True when rows tie two long chains together, so that a sparse factor would fill in."""
    lengths = sorted(curve.n_nodes for curve in space.curves)
    return len(lengths) > 1 and lengths[-2] > _FEWEST_NODES_TO_THIN


def _by_working_knots(
    space: Space, cost: Cost, start: Array, near: Optimum | None, maxiter: int
) -> Optimum:
    """Solve with few jumps allowed, add those that the duals ask for, and repeat."""
    optional = space.is_jump & space.kinked
    if near is None:
        allowed = np.zeros(space.size, dtype=bool)
        for curve, marks in space.parts(allowed):
            marks[:: max(curve.n_nodes // _FIRST_KNOTS, 1)] = True
    else:
        allowed = ~near.zero
    history: list[float] = []
    for _ in range(maxiter):
        held = optional & ~allowed
        optimum = interior_point(space.freezing(held), cost, start, maxiter)
        assert optimum.slot_duals is not None
        implied = jump_duals(space, optimum.row_duals, optimum.slot_duals)[0]
        duals = np.where(held, implied, optimum.slot_duals)
        optimum = replace(optimum, slot_duals=duals, zero=optimum.zero | held)
        eta = space.predictor(optimum.theta)
        wanted = worst_violators(space, duals, held, 10 * cost.force(eta))
        history.append(total(space, cost, optimum.theta))
        if not wanted.size:
            break
        # Idle knots go only after clear progress, which rules out a cycle.
        if len(history) == 1 or history[-2] - history[-1] > 1e-4 * cost.size(eta):
            allowed &= ~optimum.zero
        for shift in (-1, 0, 1):
            allowed[np.clip(wanted + shift, 0, space.size - 1)] = True
    return replace(optimum, history=history)
