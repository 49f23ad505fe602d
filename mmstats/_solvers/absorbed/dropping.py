"""Rows that the effects fit perfectly, and columns that they explain."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from mmstats._linalg.effects import Effects, Term
from mmstats._linalg.effects.term import product
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed.problem import transposed
from mmstats._solvers.absorbed.rectifier import separated_zeros
from mmstats._typing import Array, Matrix

_LARGE_LEVEL = 1000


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


def separated_rows(loss: Loss | type[Loss], block: Block, effects: Effects) -> Array:
    """The rows whose predictor is infinite at the maximum of a binary or count likelihood.

    For a binary response these are the levels with one outcome alone, and the rows that one
    varying slope or a pair of factors parts; any other separation shows in the fit. For counts,
    the columns and all the effects are searched together.
    """
    if not loss.limits:
        return np.zeros(len(block), dtype=bool)
    is_count = len(loss.limits) == 1
    above = block.weigh(1.0 * (block.y > 0))
    below = None if is_count else block.weigh(1.0 * (block.y < 1))
    if is_count and above.all():
        return np.zeros(len(block), dtype=bool)

    def is_constant(term: Term, rows: Array | slice) -> Array:
        lost = term.totals(above[rows]) == 0
        return lost if below is None else lost | (term.totals(below[rows]) == 0)

    dropped = effects.peel(is_constant)
    while is_count or _pairs(effects) or any(term.slopes is not None for term in effects.terms):
        kept = ~dropped if block.weights is None else ~dropped & (block.weights > 0)
        X, y, left = block.X, block.y, effects
        if not kept.all():
            rows = np.flatnonzero(kept)
            X, y, left = X[rows], y[rows], effects.take(rows)
        if not y.size or (is_count and y.all()):
            break
        found = separated_zeros(X, y == 0, left) if is_count else _split_outcomes(y, left)
        if not found.any():
            break
        dropped[np.flatnonzero(kept)[found]] = True
    return dropped


def _pairs(effects: Effects) -> list[tuple[Term, Term]]:
    """The pairs of factors whose levels are small enough to separate a binary response together."""
    terms = [t for t in effects.terms if t.intercept and effects.n_rows < _LARGE_LEVEL * t.n_levels]
    return list(combinations(terms, 2))


def _split_outcomes(y: Array, effects: Effects) -> Array:
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    has_slopes = any(term.slopes is not None for term in effects.terms)
    found = _split_by_a_column(y, effects) if has_slopes else np.zeros(y.size, dtype=bool)
    for first, second in _pairs(effects):
        # A success links its levels one way, and a failure the other. A row on no cycle is free.
        a, b, size = first.codes, second.codes + first.n_levels, first.n_levels + second.n_levels
        ends = np.append(a[y > 0], b[y < 1]), np.append(b[y > 0], a[y < 1])
        links = sparse.csr_array((np.ones(ends[0].size), ends), shape=(size, size))
        sets = connected_components(links, connection="strong")[1]
        found |= sets[a] != sets[b]
    for term in effects.terms:  # Those rows may leave others' levels with one outcome.
        if term.intercept:
            found |= term.spread((term.totals(y) == 0) | (term.totals(1 - y) == 0))
    return found


def _split_by_a_column(y: Array, effects: Effects) -> Array:
    """The rows off a threshold at which one of a level's own columns parts its outcomes."""
    found = np.zeros(y.size, dtype=bool)
    for term in effects.terms:
        for column in term.columns:
            z = np.ones(y.size) if column is None else column
            for signed in (z, -z):
                top, bottom = np.full((2, term.n_levels), [[-np.inf], [np.inf]])
                if not term.intercept:
                    top, bottom = np.zeros((2, term.n_levels))
                np.maximum.at(top, term.codes[y < 1], signed[y < 1])
                np.minimum.at(bottom, term.codes[y > 0], signed[y > 0])
                top, bottom = term.spread(top), term.spread(bottom)
                found |= (top < bottom) | ((top == bottom) & (signed != top))
    return found
