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
_MOST_STEPS = 1024
_MOST_HOLDS = 12
_POSITIVE = 1e-5
_SAMPLE = 10_000


def separated_zeros(X: Matrix, is_zero: Array, effects: Effects) -> Array:
    """Some of the separated rows, if there are any."""
    if _columns_are_pinned(X, is_zero, effects):
        X = np.empty((is_zero.size, 0))
    project = _projection(X, np.where(is_zero, 1.0, _HEAVY), effects)
    target = 1.0 * is_zero
    # No step lowers the product with a separating combination, so the top stays at one or above.
    last, momentum = target, 0
    for step in range(1, _MOST_STEPS + 1):
        fitted = project(target)
        rectified = np.where(is_zero, np.maximum(fitted, 0.0), 0.0)
        if rectified.max() < 0.99:
            break
        if step >= 8 and step.bit_count() == 1 and (found := _proven(X, rectified, effects)).any():
            return found
        momentum = 0 if (target - rectified) @ (rectified - last) > 0 else momentum + 1
        target, last = rectified + momentum / (momentum + 3) * (rectified - last), rectified
    return np.zeros(is_zero.size, dtype=bool)


def _proven(X: Matrix, guess: Array, effects: Effects) -> Array:
    """The rows on which a separating combination near the guess is positive, if there is one.

    The rectifier nears one slowly. Holding at zero every row that goes negative ends at once.
    """
    for _ in range(_MOST_HOLDS):
        if not (is_free := guess > _POSITIVE).any():
            break
        project = _projection(X, np.where(is_free, 1.0, _HEAVY), effects)
        for _ in range(4):
            guess = project(guess * is_free)
        if max(-guess.min(), np.abs(guess[~is_free]).max(initial=0)) < 1e-8 * guess.max():
            return is_free & (guess > max(_POSITIVE, 1e-4 * guess.max()))
        guess *= is_free
    return np.zeros(guess.size, dtype=bool)


def _columns_are_pinned(X: Matrix, is_zero: Array, effects: Effects) -> bool:
    """Whether the positive counts of some units prove that no column takes part in a separation."""
    stride = is_zero.size // max(_SAMPLE, 20 * X.shape[1])
    if stride < 4:
        return False
    lead = effects.lead
    rows = np.flatnonzero(lead.spread(np.arange(lead.n_levels) % stride == 0) & ~is_zero)
    if not rows.size:
        return False
    columns = transposed(X[rows])
    scale = np.sqrt(reciprocal(np.einsum("ij,ij->i", columns, columns)))
    within = effects.take(rows).normal().partial_out(columns) * scale[:, None]
    return bool(np.all(np.linalg.eigvalsh(within @ within.T) > 1e-10))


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
