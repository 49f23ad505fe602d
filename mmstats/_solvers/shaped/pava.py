"""Pool-adjacent-violators: monotone and unimodal least squares in linear time."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from mmstats._solvers.shaped.program import Optimum, Quadratic
from mmstats._solvers.shaped.space import Space
from mmstats._typing import Array

_LONGEST_INTERPRETED = 200_000


def is_monotone_only(space: Space) -> bool:
    """True when the space is one curve with nothing but signs on its steps."""
    curve = space.curves[0]
    alone = len(space.curves) == 1 and not space.n_linear
    return alone and curve.order == 0 and curve.shape.tv_order is None


def pool(space: Space, cost: Quadratic) -> Optimum:
    """Minimize the quadratic over curves that rise or fall along each constrained stretch."""
    from scipy.optimize import isotonic_regression

    curve, codes = space.curves[0], space.codes[0]
    mass = np.bincount(codes, cost.curvature, curve.n_nodes)
    values = np.bincount(codes, cost.curvature * cost.anchor - cost.slope, curve.n_nodes) / mass
    signs = np.isinf(curve.levels(space.lo)[1]).view(np.int8)
    signs = signs - np.isinf(curve.levels(space.hi)[1])
    edges = np.flatnonzero(np.diff(signs, prepend=0))
    for first, last in pairwise(edges):
        if signs[first]:
            run = slice(first, last + 1)
            rising = bool(signs[first] > 0)
            values[run] = isotonic_regression(values[run], weights=mass[run], increasing=rising).x
    theta = np.concatenate([values, np.diff(values, append=0.0)])
    theta[curve.n_nodes + curve.starts[1:] - 1] = 0.0
    return Optimum(theta, cost.gradient(values[codes]), None, space.kinked & (theta == 0))


def best_split(values: Array, weights: Array) -> int:
    """The last node of the rising part of the unimodal least-squares fit.

    One pass from each end gives the error of every monotone prefix (Stout, 2008).
    """
    if values.size < 2:
        return 0
    scan = _prefix_errors
    if values.size > _LONGEST_INTERPRETED:
        from mmstats._jit import jit

        scan = jit(_prefix_errors)
    rising, falling = scan(values, weights), scan(values[::-1].copy(), weights[::-1].copy())
    return int(np.argmin(rising[:-1] + falling[::-1][1:]))


def _prefix_errors(values: Array, weights: Array) -> Array:
    errors, total = np.empty(values.size), 0.0
    means, masses = [-np.inf], [0.0]
    for j in range(values.size):
        mean, mass = float(values[j]), float(weights[j])
        while means[-1] > mean:
            gap, other = means.pop() - mean, masses.pop()
            share = other / (mass + other)
            total += gap * gap * mass * share
            mean, mass = mean + gap * share, mass + other
        means.append(mean)
        masses.append(mass)
        errors[j] = total
    return errors
