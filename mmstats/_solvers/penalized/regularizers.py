"""A penalty at one level, as a function of a problem's theta."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from mmstats._solvers.penalized.problem import Problem
from mmstats._typing import Array
from mmstats.penalties._base import Penalty, Separable
from mmstats.penalties._structured import AtMost, Projecting

_RANK_TOLERANCE = 1e-11


class Regularizer(ABC):
    problem: Problem

    @abstractmethod
    def value(self, theta: Array) -> float: ...

    @abstractmethod
    def prox(self, target: Array, metric: Array, anchor: Array) -> Array:
        """The minimizer of the penalty, majorized at the anchor, plus Σ metric·(θ − target)²/2."""

    @abstractmethod
    def subgradient(self, theta: Array, gradient: Array) -> Array:
        """The shortest subgradient of the whole objective, given the loss's gradient."""

    def levelled(self, metric: Array) -> Array:
        """A diagonal metric, raised to be equal wherever the penalty ties coordinates together."""
        return metric


class Shrinkage(Regularizer):
    """A separable penalty on each coefficient, or on the norm of each group."""

    def __init__(self, problem: Problem, penalty: Separable, alpha: float) -> None:
        self.problem, self.penalty, self.alpha = problem, penalty, alpha
        self.ridge = penalty._quadratic(alpha) * problem.is_penalized

    def value(self, theta: Array) -> float:
        problem = self.problem
        terms = self.penalty.value(problem.sizes(theta), self.alpha) / problem.group_sizes
        return float(problem.l1_weights @ terms + 0.5 * (self.ridge * theta) @ theta)

    def slopes(self, sizes: Array) -> Array:
        """The weights of the lasso that touches the penalty at these sizes."""
        return self.problem.l1_weights * self.penalty.slope(sizes, self.alpha)

    def _soft(self, values: Array, thresholds: Array) -> Array:
        if self.problem.labels is None:
            return values - np.minimum(np.maximum(values, -thresholds), thresholds)
        sizes = self.problem.sizes(values)
        return values * (np.maximum(sizes - thresholds, 0) / np.maximum(sizes, 1e-300))

    def prox(self, target: Array, metric: Array, anchor: Array) -> Array:
        pulled = self._soft(target * metric, self.slopes(self.problem.sizes(anchor)))
        return pulled / (metric + self.ridge)

    def subgradient(self, theta: Array, gradient: Array) -> Array:
        sizes = self.problem.sizes(theta)
        slopes = self.slopes(sizes)
        moving = gradient + self.ridge * theta + slopes * (theta / np.maximum(sizes, 1e-300))
        return np.where(sizes > 0, moving, self._soft(gradient, slopes))

    def levelled(self, metric: Array) -> Array:
        labels = self.problem.labels
        if labels is None:
            return metric
        largest = np.zeros(labels.max() + 1)
        np.maximum.at(largest, labels, metric)
        return np.where(labels > 0, largest[labels], metric)

    def hessian(self, theta: Array, active: Array, bending: bool = True) -> Array:
        """The penalty's second derivative in coordinates at which it is smooth."""
        sizes, labels = self.problem.sizes(theta), self.problem.labels
        slopes, size = self.slopes(sizes), np.maximum(sizes, 1e-300)
        if labels is None:
            bend = (self.slopes(sizes * (1 + 1e-6)) - slopes) / (1e-6 * size) if bending else 0.0
            return np.diag((self.ridge + bend)[active])
        unit, label = (theta / size)[active], labels[active]
        across = np.eye(active.size) - np.outer(unit, unit) * (label[:, None] == label)
        return (slopes / size)[active, None] * across + np.diag(self.ridge[active])


class Counting(Regularizer):
    """A penalty or a limit on the number of non-zero coefficients."""

    def __init__(self, problem: Problem, penalty: Projecting, level: float) -> None:
        self.problem, self.penalty, self.level = problem, penalty, level
        self._on = problem.is_penalized

    def value(self, theta: Array) -> float:
        return self.penalty._total(np.abs(theta[self._on]), self.level)

    def prox(self, target: Array, metric: Array, anchor: Array) -> Array:
        sizes = np.abs(target * np.sqrt(metric))[self._on]
        kept = target.copy()
        kept[self._on] *= self.penalty._shrink(sizes, self.level, 1.0) > 0
        return kept

    def subgradient(self, theta: Array, gradient: Array) -> Array:
        return np.where(self._on & (theta == 0), 0.0, gradient)


class Spectral(Regularizer):
    """A penalty or a limit on the singular values of the outputs × penalized columns matrix."""

    def __init__(self, problem: Problem, penalty: Projecting, level: float) -> None:
        self.problem, self.penalty, self.level = problem, penalty, level
        self._on = problem.is_penalized

    def matrix(self, theta: Array) -> Array:
        return theta[self._on].reshape(self.problem.loss.n_outputs, -1)

    def _with_matrix(self, theta: Array, matrix: Array) -> Array:
        changed = theta.copy()
        changed[self._on] = matrix.ravel()
        return changed

    def factors(self, theta: Array) -> tuple[Array, Array, Array]:
        """The singular value decomposition, without the values that are zero to rounding."""
        left, values, right = np.linalg.svd(self.matrix(theta), full_matrices=False)
        kept = values > _RANK_TOLERANCE * values[0]
        return left[:, kept], values[kept], right[kept]

    def value(self, theta: Array) -> float:
        values = self.factors(theta)[1]
        if isinstance(self.penalty, AtMost) and values.size > self.level:
            return np.inf
        return self.penalty._total(values, self.level)

    def _shrunk(self, matrix: Array, level: float, step: float) -> Array:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return (left * self.penalty._shrink(values, level, step)) @ right

    def prox(self, target: Array, metric: Array, anchor: Array) -> Array:
        step = 1 / metric[self._on.argmax()]
        return self._with_matrix(target, self._shrunk(self.matrix(target), self.level, step))

    def subgradient(self, theta: Array, gradient: Array) -> Array:
        left, values, right = self.factors(theta)
        pull = self.matrix(gradient)
        normal = pull - left @ (left.T @ pull)
        normal -= (normal @ right.T) @ right
        if isinstance(self.penalty, AtMost):
            rest = self._shrunk(normal, max(self.level - values.size, 0), 1.0)
        else:
            rest = self._shrunk(normal, self.level, 1.0) + self.level * left @ right
        return self._with_matrix(gradient, pull - normal + rest)

    def levelled(self, metric: Array) -> Array:
        return np.where(self._on, metric[self._on].max(), metric)


def regularizer(problem: Problem, penalty: Penalty, level: float) -> Regularizer:
    if isinstance(penalty, Separable):
        return Shrinkage(problem, penalty, level)
    assert isinstance(penalty, Projecting)
    return (Spectral if penalty._spectral else Counting)(problem, penalty, level)
