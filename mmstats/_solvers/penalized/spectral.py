"""Solves with a curvature plus any multiple of the identity, from one spectral decomposition."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.matrix import dense, scale_rows, times, transpose_times
from mmstats._solvers.penalized.problem import Problem
from mmstats._typing import Array


class HessianSystem:
    """(H + ρ·diag(metric))⁻¹, for a Hessian that is small enough to decompose."""

    def __init__(self, hessian: Array, metric: Array) -> None:
        self._root = np.sqrt(metric)
        values, self._axes = np.linalg.eigh(hessian / np.outer(self._root, self._root))
        self._values = np.maximum(values, 0.0)
        self.typical = float(self._values.mean())

    def solve(self, rho: float, vector: Array, metric: Array) -> Array:
        along = ((vector / self._root) @ self._axes) / (self._values + rho)
        return self._axes @ along / self._root


class BoundSystem:
    """(B + ρ·diag(metric))⁻¹, for B the loss's curvature bound times the Gram matrix.

    With several outputs this is the Sylvester equation G·Θ·E + ρ·Θ = R of Heng, Zhou and Lange.
    In the symmetric multinomial form Böhning's E acts as ½, so G alone needs decomposing. With
    more columns than rows, Woodbury's identity decomposes the rows' Gram matrix instead.
    """

    typical = 1.0

    def __init__(self, problem: Problem, shape: Array) -> None:
        """``shape`` is the metric of each column, over the loss's bound."""
        self._problem, self._root = problem, np.sqrt(shape)
        design = problem.objective.design
        self._X = None
        if design.n_rows >= design.n_columns or not design.rows.in_memory:
            gram = design.gram / np.outer(self._root, self._root)
        else:
            block = design.rows.whole()
            shares = block.weigh(np.ones(len(block))) / design.total_weight
            self._X = scale_rows(scale_rows(block.X, np.sqrt(shares)).T, 1 / self._root).T
            gram = dense(self._X @ self._X.T)
        values, self._axes = np.linalg.eigh(gram)
        self._values = np.maximum(values, 0.0)

    def solve(self, rho: float, vector: Array, metric: Array) -> Array:
        coefs, aux = self._problem.objective.split(vector / metric)
        coefs = coefs * self._root
        if self._X is None:
            coefs = ((coefs @ self._axes) / (self._values + rho)) @ self._axes.T
        else:
            along = (times(self._X, coefs) @ self._axes) / (self._values + rho)
            coefs = (coefs - transpose_times(self._X, along @ self._axes.T)) / rho
        return np.append(coefs / self._root, aux / (1 + rho))


def bound_system(problem: Problem, levelled: Array, metric: Array) -> BoundSystem:
    """The system for a levelled metric, given the problem's own at the same point."""
    return BoundSystem(problem, problem.per_column(levelled / metric) * problem.spread**2)
