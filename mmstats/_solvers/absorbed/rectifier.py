"""Zero counts that columns and effects together can fit perfectly.

They are the rows on which some combination is positive that is zero at every positive count and
nowhere negative. The search is the iterative rectifier of Correia, Guimarães and Zylkin (2019).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._linalg.effects import Effects
from mmstats._linalg.effects.term import reciprocal
from mmstats._solvers.absorbed.problem import transposed, weighted_gram
from mmstats._typing import Array, Matrix

_HEAVY = 1e6  # the weight that holds a positive count's combination near zero
_MOST_STEPS = 2000


def separated_zeros(X: Matrix, is_zero: Array, effects: Effects) -> Array:
    """Some of the separated rows, if there are any."""
    project = _projection(X, np.where(is_zero, 1.0, _HEAVY), effects)
    target = 1.0 * is_zero
    # No step lowers the product with a separating combination, so the top stays at one or above.
    last, momentum = target, 0
    for _ in range(_MOST_STEPS):
        fitted = project(target)
        rectified = np.where(is_zero, np.maximum(fitted, 0.0), 0.0)
        top = rectified.max()
        if top < 0.99:
            break
        if np.abs(fitted - rectified).max() < 1e-10 * top:
            return rectified > 1e-4 * top
        momentum = 0 if (target - rectified) @ (rectified - last) > 0 else momentum + 1
        target, last = rectified + momentum / (momentum + 3) * (rectified - last), rectified
    return np.zeros(is_zero.size, dtype=bool)


def _projection(X: Matrix, weights: Array, effects: Effects) -> Callable[[Array], Array]:
    normal, within = effects.normal(weights), transposed(X)
    sizes = np.einsum("ij,ij->i", within, within)
    normal.sweep(within)
    gram = weighted_gram(within, weights)
    scale = np.sqrt(reciprocal(gram.diagonal())) * (gram.diagonal() > 1e-18 * sizes)
    shares, axes = np.linalg.eigh(scale * gram * scale[:, None])
    root = scale[:, None] * axes[:, shares > 1e-14] / np.sqrt(shares[shares > 1e-14])

    def project(values: Array) -> Array:
        weighted = values * weights
        fitted = effects.times(normal.solve_weighted(weighted))
        return fitted + (root @ ((within @ weighted) @ root)) @ within

    return project
