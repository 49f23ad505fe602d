"""From the user's columns to the ones that a penalty acts on, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense, is_sparse
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.base import Loss
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.problem import Problem
from mmstats._typing import Array, Matrix


@dataclass(frozen=True)
class Layout:
    """The role of each of the user's columns. An infinite weight leaves a column out."""

    penalized: Array
    weights: Array
    groups: Array | None
    intercept: int | None
    standardize: bool

    def plain(self) -> Layout:
        """The same columns, standardized and penalized one by one with equal weights."""
        return replace(self, weights=np.ones(self.weights.size), groups=None, standardize=True)

    def take(self, columns: Array) -> Layout:
        groups = None if self.groups is None else self.groups[columns]
        at = None if self.intercept is None else int(np.searchsorted(columns, self.intercept))
        return Layout(self.penalized[columns], self.weights[columns], groups, at, self.standardize)


@dataclass(frozen=True)
class Scaling:
    """Prepared columns are (x − centre)·factor, and then the penalized ones times ``basis``."""

    centre: Array
    factor: Array
    penalized: Array
    intercept: int | None
    basis: Array | None = None

    def scaled(self, coefs: Array) -> Array:
        """The coefficients on which the penalty is defined, from the solver's."""
        if self.basis is None:
            return coefs
        free = np.count_nonzero(~self.penalized)
        scaled = np.empty((*coefs.shape[:-1], self.penalized.size))
        scaled[..., ~self.penalized] = coefs[..., :free]
        scaled[..., self.penalized] = coefs[..., free:] @ self.basis.T
        return scaled

    def original(self, scaled: Array) -> Array:
        """The coefficients of the user's columns."""
        coefs = scaled * self.factor + 0.0
        if self.intercept is not None:
            coefs[..., self.intercept] -= coefs @ self.centre
        return coefs

    def pulled_back(self, rows: Array) -> Array:
        """Linear functions of the user's coefficients, as functions of the solver's."""
        if self.intercept is not None:
            rows = rows - rows[..., self.intercept, None] * self.centre
        rows, on = rows * self.factor, self.penalized
        if self.basis is None:
            return rows
        return np.concatenate([rows[..., ~on], rows[..., on] @ self.basis], axis=-1)


def _first_moments(block: Block) -> tuple[Array, Array | float]:
    weights = block.weigh(np.ones(len(block)))
    return weights @ block.X, (weights @ (block.X != 0) if is_sparse(block.X) else np.inf)


def _centred(X: Matrix, centre: Array) -> Matrix:
    """A new matrix. A sparse one fills only the columns that have a centre."""
    if not is_sparse(X):
        return X - centre
    from scipy import sparse

    return (X - sparse.csr_array(np.ones((X.shape[0], 1))) @ sparse.csr_array(centre[None])).tocsr()


def _squares(block: Block) -> Array:
    X = block.X
    if is_sparse(X):
        return block.weigh(np.ones(len(block))) @ X.multiply(X)
    if block.weights is None:
        return np.einsum("ij,ij->j", X, X)
    return np.einsum("i,ij,ij->j", block.weights, X, X)


def root_mean_squares(design: Design) -> Array:
    """Of each column; 1 for a column of zeros."""
    squares = design.rows.sum(_squares) / design.total_weight
    return np.sqrt(np.where(squares > 0, squares, 1.0))


def _rescaled(factor: Array, owned: bool, block: Block) -> Block:
    X = block.X if owned else block.X.copy()
    if is_sparse(X):
        X.data *= factor[X.indices]
    else:
        X *= factor
    return replace(block, X=X)


def prepare(
    rows: Rows, loss: Loss, layout: Layout, tied: Array | bool = False
) -> tuple[Problem, Scaling]:
    """Centre and scale the columns. A constant or excluded column becomes a column of zeros.

    Of a sparse matrix only the columns that are mostly filled are centred, so it stays sparse.
    A constant column that is ``tied`` by a constraint keeps its coefficient.
    """
    total = rows.sum(Block.total_weight)
    sums, filled = rows.sum(_first_moments)
    mean = sums / total
    absorbs = layout.intercept is not None or not loss.separable
    is_intercept = np.arange(mean.size) == layout.intercept
    shift = np.where((filled > 0.5 * total) & ~is_intercept, mean, 0.0)
    centred = rows.transformed(lambda block: replace(block, X=_centred(block.X, shift)))
    square = centred.sum(_squares) / total
    variance = np.maximum(square - (mean - shift) ** 2, 0.0)
    constant = (variance <= (1e-13 * mean) ** 2) & ~is_intercept
    if not absorbs:
        centred, square, shift = rows, variance + mean**2, np.zeros(mean.size)
    absent = (constant & (absorbs | (square == 0))) | np.isinf(layout.weights)
    deviation = np.sqrt(np.where(constant | is_intercept, square, variance))
    deviation[absent] = 1.0
    factor = np.where(layout.standardize | ~layout.penalized, 1 / deviation, 1.0)
    factor *= ~absent | (tied & np.isfinite(layout.weights))
    factor[is_intercept] = 1.0
    scaled = centred.transformed(partial(_rescaled, factor, absorbs and rows.in_memory))
    spread = np.where(absent, 1.0, np.sqrt(square) * factor)
    weights = np.where(absent, 1.0, layout.weights)
    objective = Objective(Design(scaled, total), loss)
    problem = Problem(objective, spread, layout.penalized, weights, layout.groups)
    return problem, Scaling(shift, factor, layout.penalized, layout.intercept)


def change_basis(
    problem: Problem, scaling: Scaling, basis: Array, n_penalized: int | None = None
) -> tuple[Problem, Scaling]:
    """Replace the penalized columns by combinations, of which the first so many stay penalized."""
    on = problem.penalized

    def combined(block: Block) -> Block:
        return replace(block, X=np.hstack([dense(block.X[:, ~on]), block.X[:, on] @ basis]))

    design = Design(problem.rows.transformed(combined), problem.objective.design.total_weight)
    spread = root_mean_squares(design)
    place = np.arange(spread.size) - np.count_nonzero(~on)
    penalized = (place >= 0) & (place < (spread.size if n_penalized is None else n_penalized))
    changed = Problem(Objective(design, problem.loss), spread, penalized, np.ones(spread.size))
    return changed, replace(scaling, basis=basis)


def principal_axes(problem: Problem) -> tuple[Array, Array]:
    """Orthonormal directions that span the penalized columns' rows, and the spread along each."""
    design, on = problem.objective.design, problem.penalized
    wide = design.rows.in_memory and design.n_rows < np.count_nonzero(on)
    if wide:
        block = design.rows.whole()
        X = (
            block.X[:, on]
            * np.sqrt(block.weigh(np.ones(len(block))) / design.total_weight)[:, None]
        )
    values, axes = np.linalg.eigh(X @ X.T if wide else design.gram[np.ix_(on, on)])
    kept = values > 1e-13 * values[-1]
    spread = np.sqrt(values[kept])
    return (X.T @ axes[:, kept] / spread if wide else axes[:, kept]), spread
