"""Many smooth objectives on one design, advanced in matrix-matrix products."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.objective import Objective
from mmstats._typing import Array

_MEMORY = 12


def advance_together(
    objectives: Objective,
    starts: Array,
    inverse: Array,
    *,
    unit: float | Array,
    tol: float = 0.0,
    reduction: float = 0.0,
    maxiter: int,
    longest: float = np.inf,
) -> tuple[Array, Array]:
    """Drive each objective's gradient to zero by quasi-Newton steps from a shared curvature.

    ``starts`` has a row for each objective, near its minimum, and ``inverse`` is an inverse
    Hessian there: one for all, or one each. No values are computed, so there is no descent
    safeguard: a step is capped at ``longest`` (in the metric, over √unit), and the second result
    says which gradients fell to ``tol``, or to ``reduction`` times their typical first size. The
    others are the caller's to finish with the MM driver.
    """
    thetas, settled = starts.copy(), np.zeros(len(starts), dtype=bool)
    active: Array = np.arange(len(starts))
    current = starts
    unit = np.broadcast_to(unit, len(starts))
    cap: Array = np.full(len(starts), longest)
    pairs: list[tuple[Array, Array, Array]] = []
    gradient = move = np.zeros(0)
    with np.errstate(all="ignore"):
        for iteration in range(maxiter):
            previous, gradient = gradient, objectives.gradient(current)
            if iteration:
                change = gradient - previous
                curvature = _dot(move, change)
                useful = curvature > 1e-3 * np.abs(_dot(move, previous))
                pairs = [*pairs[-_MEMORY:], (move, change, np.where(useful, 1 / curvature, 0.0))]
            size = np.sqrt(_dot(gradient, _apply(inverse, gradient))[:, 0] / unit)
            if iteration == 0:
                cap, tol = np.minimum(cap, 3 * size), max(tol, reduction * float(np.median(size)))
            move = _direction(gradient, pairs, inverse)
            length = np.sqrt(np.abs(_dot(move, gradient))[:, 0] / unit)
            move *= np.where(length > cap, cap / length, 1.0)[:, None]
            current = current + move
            thetas[active], settled[active] = current, size <= tol
            live = size > tol
            if not live.any():
                break
            # Dropping finished objectives copies the rest, so wait until enough have finished.
            if 3 * np.count_nonzero(live) <= 2 * live.size and objectives.design.rows.in_memory:
                objectives = objectives.replicates(np.flatnonzero(live))
                active, current, gradient, move, unit, cap = (
                    each[live] for each in (active, current, gradient, move, unit, cap)
                )
                pairs = [(a[live], b[live], c[live]) for a, b, c in pairs]
                inverse = inverse[live] if inverse.ndim == 3 else inverse
    lost = ~np.isfinite(thetas).all(axis=1)
    thetas[lost], settled[lost] = starts[lost], False
    return thetas, settled


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)[:, None]


def _apply(inverse: Array, vectors: Array) -> Array:
    return vectors @ inverse if inverse.ndim == 2 else (inverse @ vectors[..., None])[..., 0]


def _direction(gradient: Array, pairs: list[tuple[Array, Array, Array]], inverse: Array) -> Array:
    direction, shares = -gradient, []
    for move, change, reciprocal in reversed(pairs):
        shares.append(reciprocal * _dot(move, direction))
        direction -= shares[-1] * change
    direction = _apply(inverse, direction)
    for (move, change, reciprocal), share in zip(pairs, reversed(shares), strict=True):
        direction += (share - reciprocal * _dot(change, direction)) * move
    return direction
