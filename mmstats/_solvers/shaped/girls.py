"""Two majorizations that approach a shaped optimum through smooth problems."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.shaped.pava import is_monotone_only, pool
from mmstats._solvers.shaped.program import Cost, Piecewise, Quadratic, total
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.shaped.systems import LeastSquares
from mmstats._typing import Array

_STALLED = 1e-4
_MOST_STEPS_AT_ONE_WIDTH = 10


def _rounded(value: Array, lo: Array, hi: Array, width: float) -> tuple[Array, Array]:
    """Slope and curvature of the quadratic above max(lo·v, hi·v), with |v| as √(v² + δ).

    δ is such that every corner is rounded by the same cost, ``width``.
    """
    half = (hi - lo) / 2
    curvature = half**2 / np.sqrt((half * value) ** 2 + width**2)
    return (hi + lo) / 2 + curvature * value, curvature


def girls(space: Space, cost: Cost, start: Array, halvings: int = 16) -> tuple[Array, list[float]]:
    """Lower the rows' cost plus Σ max(lo·s, hi·s) by reweighted least squares.

    The method of Bissantz, Dümbgen, Munk and Stratmann (2009): steps at one smoothing until the
    objective stalls, then half the smoothing. Monotone curves take their steps by PAVA; other
    constraints become steep slopes, an exact penalty.
    """
    theta, eta = start, space.predictor(start)
    width, steep = cost.size(eta) / space.n_rows, cost.force(eta)
    lo, hi = (
        np.where(space.kinked, np.nan_to_num(side, posinf=steep, neginf=-steep), 0.0)
        for side in (space.lo, space.hi)
    )
    system = None if is_monotone_only(space) else LeastSquares(space)
    history = [total(space, cost, theta)]
    for _ in range(halvings):
        for _ in range(_MOST_STEPS_AT_ONE_WIDTH):
            if isinstance(cost, Piecewise):
                rows = Quadratic(eta, *_rounded(eta - cost.target, cost.lo, cost.hi, width))
            else:
                rows = cost
            if system is None:
                theta = pool(space, rows).theta
            else:
                slope, curvature = _rounded(theta, lo, hi, width)
                system.factor(rows.curvature, curvature)
                space.add_ridge(slope, theta)
                theta = theta - system.solve(space.add_transpose(slope, rows.gradient(eta)))
            eta = space.predictor(theta)
            history.append(cost.value(eta) + space.penalty(theta))
            if history[-2] - history[-1] < _STALLED * cost.size(eta):
                break
        width /= 2
    return theta, history


def proximal_distance(space: Space, cost: Cost, start: Array) -> tuple[Array, list[float]]:
    """Lower the rows' cost plus (ρ/2)·dist(slots, allowed)² for a rising ρ.

    The distance penalty of Liu, Chi and Lange (2023), majorized so that one factorization serves
    each ρ, with Nesterov's momentum. A corner of finite slope takes its Moreau envelope, of which
    the squared distance is the limit.
    """
    theta, eta = start, space.predictor(start)
    force, size = cost.force(eta), cost.size(eta)
    system, history = LeastSquares(space), [total(space, cost, theta)]
    lo, hi = (np.where(space.kinked, side, 0.0) for side in (space.lo, space.hi))
    for tightness in np.geomspace(1.0, 1e4, 9):
        rho = tightness * force**2 / size * 1e-2
        if isinstance(cost, Piecewise):
            curvature = (cost.hi - cost.lo) * np.sqrt(tightness) * force / size
        else:
            curvature = cost.curvature
        system.factor(curvature, rho * space.kinked)
        previous = theta
        for count in range(20):
            theta, previous = theta + count / (count + 3) * (theta - previous), theta
            eta = space.predictor(theta)
            if isinstance(cost, Piecewise):
                rows = np.clip(curvature * (eta - cost.target), cost.lo, cost.hi)
            else:
                rows = cost.gradient(eta)
            slope = space.add_ridge(np.clip(rho * theta, lo, hi), theta)
            theta = theta - system.solve(space.add_transpose(slope, rows))
        history.append(total(space, cost, theta))
    return theta, history
