"""Newton steps on a face of the constraints: exact, and quick from a neighbouring solution."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.shaped.program import Optimum, Quadratic, jump_duals
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.shaped.systems import LeastSquares
from mmstats._typing import Array

_DUAL_TOLERANCE = 1e-11
STIFFNESS = 1e6


def worst_violators(space: Space, duals: Array, among: Array, force: float) -> Array:
    """Of each run of neighbouring slots whose duals are out of bounds, the worst."""
    excess = np.maximum(duals - space.hi, space.lo - duals)
    slots = np.flatnonzero(among & (excess > _DUAL_TOLERANCE * force))
    if not slots.size:
        return slots
    begins = np.diff(slots, prepend=-2) > 1
    worst = np.maximum.reduceat(excess[slots], np.flatnonzero(begins))
    return slots[excess[slots] == worst[np.cumsum(begins) - 1]]


def refine(space: Space, cost: Quadratic, near: Optimum, maxiter: int) -> Optimum | None:
    """Minimize the quadratic plus Σ max(lo·s, hi·s) by a primal active-set method.

    Gives None if the zero slots are not settled in ``maxiter`` changes from those of ``near``.
    """
    theta = near.theta.copy()
    signs = np.where(near.zero | ~space.kinked, 0.0, np.sign(theta))
    duals = np.zeros(space.size) if near.slot_duals is None else near.slot_duals
    for _ in range(maxiter):
        zero = space.kinked & (signs == 0)
        duals = np.where(zero, np.clip(duals, space.lo, space.hi), 0.0)
        duals = np.where(signs > 0, space.hi, np.where(signs < 0, space.lo, duals))
        step = _newton_step(space, cost, theta, zero, duals)
        crossing = np.flatnonzero(signs * (theta + step) < 0)
        if crossing.size:
            lengths = np.maximum(-theta[crossing] / step[crossing], 0.0)
            theta += lengths.min() * step
            blocked = crossing[lengths <= lengths.min() * (1 + 1e-12)]
            theta[blocked] = signs[blocked] = 0.0
            continue
        theta += step
        eta = space.predictor(theta)
        row_duals = cost.gradient(eta)
        duals = jump_duals(space, row_duals, duals)[0]
        released = worst_violators(space, duals, zero, cost.force(eta))
        if not released.size:
            return Optimum(space.integrated(theta), row_duals, duals, zero)
        signs[released] = np.where(duals[released] > space.hi[released], 1.0, -1.0)
    return None


def _newton_step(space: Space, cost: Quadratic, theta: Array, zero: Array, duals: Array) -> Array:
    """The move to the minimum on the face; it updates the duals of zero slots that are not jumps.

    Those cannot be frozen, so a few rounds of the method of multipliers hold them.
    """
    face, held = space.freezing(zero & space.is_jump), zero & ~space.is_jump
    weights = held * (STIFFNESS * cost.curvature.sum())
    system = LeastSquares(face)
    system.factor(cost.curvature, weights)
    step = np.zeros(space.size)
    for _ in range(3 if held.any() else 1):
        on_slots = space.add_ridge(np.where(face.frozen, 0.0, duals + weights * step), theta + step)
        step -= system.solve(
            space.add_transpose(on_slots, cost.gradient(space.predictor(theta + step)))
        )
        duals += weights * step
    return step
