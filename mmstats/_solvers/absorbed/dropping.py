"""Rows that the effects fit perfectly, and columns that they explain."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.effects import Effects, Term
from mmstats._linalg.effects.term import product
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed.problem import transposed
from mmstats._solvers.absorbed.rectifier import separated_zeros
from mmstats._typing import Array, Matrix


def explained_columns(
    X: Matrix, effects: Effects, weights: Array | None, partialled: Array | None = None
) -> Array:
    """Which columns lie in the span of the effects. ``partialled`` is what those leave of X."""
    if partialled is None:
        within = transposed(X)
        effects.normal(weights).sweep(within)
    else:
        within = partialled.T

    def square(column: Array) -> float:
        return float(product(column, weights) @ column)

    explained = np.zeros(len(within), dtype=bool)
    largest = float(max(X.max(), -X.min())) if explained.size else 0.0
    total = X.shape[0] if weights is None else weights.sum()
    for j, left in enumerate(within):
        if square(left) > 1e-12 * largest**2 * total:
            continue
        column = dense(X[:, [j]])[:, 0]
        # A second pass takes out the solver's own error, and leaves the rounding of the data.
        if square(left) <= 1e-12 * square(column):
            spread = square(column - np.average(column, weights=weights))
            rest = square(effects.normal(weights).partial_out(left))
            explained[j] = rest <= 1e-20 * spread + 1e-28 * square(column)
    return explained


def separated_rows(loss: Loss, block: Block, effects: Effects) -> Array:
    """The rows whose predictor is infinite at the maximum of a binary or count likelihood.

    For a binary response these are the levels with one outcome alone; separation by the columns
    shows in the fit. For counts, all separated rows are found.
    """
    is_count = loss.saturation is None
    above = block.weigh(1.0 * (block.y > 0))
    below = None if is_count else block.weigh(1.0 * (block.y < 1))
    if is_count and above.all():
        return np.zeros(len(block), dtype=bool)

    def is_constant(term: Term, rows: Array | slice) -> Array:
        lost = term.totals(above[rows]) == 0
        return lost if below is None else lost | (term.totals(below[rows]) == 0)

    dropped = effects.peel(is_constant)
    while is_count:
        kept = ~dropped if block.weights is None else ~dropped & (block.weights > 0)
        rows = slice(None) if kept.all() else np.flatnonzero(kept)
        is_zero = block.y[rows] == 0
        if not is_zero.any():
            break
        found = separated_zeros(
            block.X[rows], is_zero, effects if kept.all() else effects.take(rows)
        )
        if not found.any():
            break
        dropped[np.flatnonzero(kept)[found]] = True
    return dropped
