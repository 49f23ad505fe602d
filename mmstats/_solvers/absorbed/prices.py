"""Lasso and ridge prices on the slopes, and the step that minimizes a quadratic with them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mmstats._linalg.effects.term import reciprocal
from mmstats._typing import Array

_FLAT = 1e-14


class Prices(NamedTuple):
    """Σ l1·|θ| + l2·θ²/2, on the scale of the total loss. An infinite l1 holds θ at zero."""

    l1: Array
    l2: Array

    def value(self, theta: Array) -> float:
        used = theta != 0
        return float(self.l1[used] @ np.abs(theta[used]) + 0.5 * self.l2 @ theta**2)

    def step(self, theta: Array, gradient: Array, hessian: Array) -> tuple[Array, float]:
        """The step to the least of the priced quadratic model, and its squared length there.

        Negative curvature is taken as positive. A coefficient sent to zero lands on it exactly.
        """
        if not theta.size:
            return theta, 0.0
        gradient, hessian = gradient + self.l2 * theta, hessian + np.diag(self.l2)
        scale = np.sqrt(reciprocal(np.abs(hessian.diagonal())))
        shares, axes = np.linalg.eigh(scale * hessian * scale[:, None])
        shares = np.maximum(np.abs(shares), _FLAT)
        if not self.l1.any():
            along = (scale * gradient) @ axes / shares
            return -scale * (axes @ along), float(along**2 @ shares)
        scale[scale == 0] = 1.0
        matrix = (axes * np.maximum(shares, 100 * _FLAT)) @ axes.T
        found = _lasso(matrix, scale * gradient, scale * self.l1, theta / scale)
        step = found - theta / scale
        return np.where(found == 0, -theta, scale * step), float(step @ matrix @ step)


def _lasso(matrix: Array, gradient: Array, l1: Array, start: Array) -> Array:
    """An active-set descent: solve with the signs held, and stop where one would change."""
    point, signs, is_free = start.copy(), np.sign(start), l1 == 0
    for _ in range(20 * start.size + 20):
        used = np.flatnonzero(is_free | (signs != 0))
        slope = gradient + matrix @ (point - start)
        step = -np.linalg.solve(matrix[np.ix_(used, used)], slope[used] + l1[used] * signs[used])
        crosses = ~is_free[used] & ((point[used] + step) * signs[used] < 0)
        if crosses.any():
            lengths = -point[used][crosses] / step[crosses]
            point[used] += lengths.min() * step
            first = used[crosses][lengths.argmin()]
            point[first] = signs[first] = 0.0
            continue
        point[used] += step
        slope = gradient + matrix @ (point - start)
        excess = np.abs(slope) - l1 * (1 + 1e-10)
        excess[used] = 0.0
        if not excess.max() > 0:
            break
        signs[excess.argmax()] = -np.sign(slope[excess.argmax()])
    return point
