"""Compiled coordinate descent on a quadratic model, held as its Gram matrix.

Dense, sparse and partitioned data all reach it through that matrix, so there is one kernel.
"""

from __future__ import annotations

import numpy as np

from mmstats._jit import jit
from mmstats._typing import Array

MOST_SWEEPS = 150
_MEMORY = 5  # sweeps between extrapolations


@jit
def _add_row(slope: Array, row: Array, change: float) -> None:
    for k in range(slope.size):
        slope[k] += change * row[k]


@jit
def _tapered_size(
    pull: float, curvature: float, size: float, cap: float, top: float, decay: float
) -> float:
    """The t ≥ 0 that lowers curvature·t²/2 − pull·t + p(t), where p' = clip(top − decay·t, 0, cap).

    It is the minimizer if that is convex, else one local linear step from ``size``.
    """
    if decay == 0.0 or cap == 0.0:
        return max(pull - cap, 0.0) / curvature
    if curvature <= 1.01 * decay:
        return max(pull - min(max(top - decay * size, 0.0), cap), 0.0) / curvature
    if pull <= cap:
        return 0.0
    if (pull - cap) * decay <= (top - cap) * curvature:
        return (pull - cap) / curvature
    if pull * decay <= top * curvature:
        return (pull - top) / (curvature - decay)
    return pull / curvature


@jit
def _model_value(
    x: Array,
    slope: Array,
    start: Array,
    gradient: Array,
    bounds: Array,
    caps: Array,
    ridge: Array,
    top: float,
    decay: float,
) -> float:
    total = 0.0
    for group in range(bounds.size - 1):
        squared = 0.0
        for j in range(bounds[group], bounds[group + 1]):
            total += 0.5 * ((x[j] - start[j]) * (gradient[j] + slope[j]) + ridge[j] * x[j] ** 2)
            squared += x[j] ** 2
        size, cap = np.sqrt(squared), caps[bounds[group]]
        if decay > 0.0 and cap > 0.0:
            size = min(size, top / decay)
            total -= 0.5 * decay * max(size - (top - cap) / decay, 0.0) ** 2
        total += cap * size
    return total


@jit
def _anderson_weights(points: Array, metric: Array) -> Array:
    """The affine weights of the last points that make their steps cancel best."""
    system = np.zeros((_MEMORY, _MEMORY + 1))
    for a in range(_MEMORY):
        for b in range(a + 1):
            total = 0.0
            for j in range(metric.size):
                step = points[a + 1, j] - points[a, j]
                total += metric[j] * step * (points[b + 1, j] - points[b, j])
            system[a, b] = system[b, a] = total
        system[a, a] = system[a, a] * (1 + 1e-11) + 1e-300
        system[a, _MEMORY] = 1.0
    # Gauss-Jordan by hand: Numba's own solver would load a second BLAS.
    for a in range(_MEMORY):
        for b in range(_MEMORY):
            if b != a:
                share = system[b, a] / system[a, a]
                for c in range(_MEMORY + 1):
                    system[b, c] -= share * system[a, c]
    weights, total = np.empty(_MEMORY), 0.0
    for a in range(_MEMORY):
        weights[a] = system[a, _MEMORY] / system[a, a]
        total += weights[a]
    for a in range(_MEMORY):
        weights[a] /= total
    return weights


@jit
def descend_coordinates(
    hessian: Array,
    start: Array,
    gradient: Array,
    damping: Array,
    curvature: Array,
    bounds: Array,
    caps: Array,
    ridge: Array,
    top: float,
    decay: float,
    tolerances: Array,
    most_sweeps: int,
) -> tuple[Array, int]:
    """Minimize g·d + d'(H + diag(damping))d/2 + penalty(start + d), one group at a time.

    Every few sweeps it tries Anderson's extrapolation (Bertrand and Massias, 2021). The leading
    block of ``hessian`` is H. Group k spans ``bounds[k]:bounds[k + 1]``, and ``curvature`` bounds
    its diagonal block of the damped H. It returns the new point and the number of sweeps.
    """
    count = start.size
    x, slope = start.copy(), gradient.copy()
    points, slopes = np.empty((_MEMORY + 1, count)), np.empty((_MEMORY + 1, count))
    pulls, held = np.empty(count), 0
    for sweep in range(1, most_sweeps + 1):
        settled = True
        for group in range(bounds.size - 1):
            first, end = bounds[group], bounds[group + 1]
            bend, pull = curvature[first], 0.0
            for j in range(first, end):
                pulls[j] = bend * x[j] - slope[j]
                pull += pulls[j] ** 2
            pull = np.sqrt(pull)
            size = _tapered_size(pull, bend + ridge[first], abs(x[first]), caps[first], top, decay)
            for j in range(first, end):
                new = size * (pulls[j] / pull) if size > 0.0 else 0.0
                change = new - x[j]
                if change != 0.0:
                    x[j] = new
                    _add_row(slope, hessian[j], change)
                    slope[j] += damping[j] * change
                    settled &= abs(change) * (bend + ridge[j]) <= tolerances[j]
        if settled or sweep == most_sweeps:
            return x, sweep
        for j in range(count):
            points[held, j], slopes[held, j] = x[j], slope[j]
        held += 1
        if held > _MEMORY:
            weights = _anderson_weights(points, curvature)
            # The slope is affine in the point, so it extrapolates with it at no further cost.
            far, far_slope = np.zeros(count), np.zeros(count)
            for a in range(_MEMORY):
                _add_row(far, points[a + 1], weights[a])
                _add_row(far_slope, slopes[a + 1], weights[a])
            here = _model_value(x, slope, start, gradient, bounds, caps, ridge, top, decay)
            there = _model_value(far, far_slope, start, gradient, bounds, caps, ridge, top, decay)
            if there < here:
                x, slope = far, far_slope
            held = 0
    return x, 0
