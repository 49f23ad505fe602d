"""The one form in which every linear program is posed."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from mmstats._linalg.matrix import gram
from mmstats._linalg.order import middle
from mmstats._typing import Array, Matrix


class Products(Protocol):
    """A program's rows as products, for rows too many to write out."""

    def times(self, theta: Array) -> Array: ...

    def transpose_times(self, duals: Array) -> Array: ...


class Operator(Products, Protocol):
    def gram(self, weights: Array) -> Array: ...


@dataclass(frozen=True)
class MatrixOperator:
    matrix: Matrix

    def times(self, theta: Array) -> Array:
        return self.matrix @ theta

    def transpose_times(self, duals: Array) -> Array:
        return duals @ self.matrix

    def gram(self, weights: Array) -> Array:
        return gram(self.matrix, weights)


@dataclass(frozen=True)
class Program:
    """Minimize Σ max(lower·r, upper·r) − linear·θ, with r = target − rows @ θ.

    A check loss has lower = w(q − 1) and upper = wq. An ℓ1 penalty is a row with bounds ∓α, and
    an inequality a row with one bound zero. ``linear`` stands for rows whose signs are taken as
    known. The dual is to maximize target·a over lower ≤ a ≤ upper with rowsᵀa = −linear.

    For the simplex method, every field may have a leading axis of programs.
    """

    rows: Matrix
    target: Array
    lower: Array
    upper: Array
    linear: Array

    def single(self, which: int) -> Program:
        """One of many programs."""
        fields = (self.rows, self.target, self.lower, self.upper, self.linear)
        return Program(*(values[which] for values in fields))

    def stacked(self) -> Program:
        """This program as the only one along a leading axis."""
        fields = (self.rows, self.target, self.lower, self.upper, self.linear)
        return Program(*(values[None] for values in fields))

    def typical_residual(self) -> float:
        """The size of a residual at θ = 0, though most of them be zero or a few be huge."""
        size = np.abs(self.target)
        return float(max(middle(size), 1e-3 * size.mean()) or 1.0)

    def residuals(self, theta: Array) -> Array:
        if theta.ndim == 1:
            return self.target - self.rows @ theta
        return self.target - (self.rows @ theta[..., None])[..., 0]

    def gap(self, theta: Array, duals: Array) -> Array:
        """The duality gap between theta and feasible duals, summed from its non-negative terms."""
        resid = self.residuals(theta)
        return ((np.where(resid > 0, self.upper, self.lower) - duals) * resid).sum(axis=-1)


@dataclass(frozen=True)
class Vertex:
    """A program's minimizer, with the duals that prove it. Arrays follow the program's axes.

    ``solved`` is false if the program has no minimum or the solver gave up. ``unique`` is true
    where the duals prove that there is no other minimizer.
    """

    theta: Array
    duals: Array
    solved: Array
    unique: Array
    iterations: Array
    basis: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
