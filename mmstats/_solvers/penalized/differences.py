"""The penalty α‖Dθ‖₁ for a D with dependent rows, which no change of basis makes a lasso."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from mmstats._solvers.linear.program import Program
from mmstats._solvers.penalized.cone import minimize_norms
from mmstats._solvers.penalized.kinked import Banding, Step, cone_step
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Regularizer
from mmstats._solvers.penalized.surrogate import PenalizedPoint, PenalizedSurrogate
from mmstats._solvers.penalized.terms import Band
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_MAXITER = 200


def null_space(matrix: Array) -> Array:
    """Orthonormal columns that the matrix sends to zero."""
    _, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    return right[np.count_nonzero(values > 1e-11 * values.max(initial=0.0)) :].T


class Modelled(Regularizer):
    @abstractmethod
    def minimize_model(self, hessian: Array, gradient: Array, theta: Array, floor: float) -> Array:
        """The minimizer of a quadratic model at theta plus the penalty, with exact zeros."""

    def prox(self, target: Array, metric: Array, anchor: Array) -> Array:
        return self.minimize_model(np.diag(metric), metric * (anchor - target), anchor, 0.0)


class Differences(Modelled):
    """``duals`` hold the last model's subgradient of each |Dθ|, from which the next is found."""

    def __init__(self, problem: Problem, D: Array, alpha: float) -> None:
        self.problem, self.alpha = problem, alpha
        self.D = np.zeros((problem.loss.n_outputs * len(D), problem.objective.size))
        self.D[:, problem.is_penalized] = np.kron(np.eye(problem.loss.n_outputs), D)
        self.duals = np.zeros(len(self.D))

    def value(self, theta: Array) -> float:
        return self.alpha * float(np.abs(self.D @ theta).sum())

    def fused(self, theta: Array, share: float = 1e-12, floor: float = 0.0) -> Array:
        """Which rows of Dθ are zero, to this share of the largest coefficient or of ``floor``."""
        largest = max(np.abs(theta[self.problem.is_penalized]).max(), floor)
        return np.abs(self.D @ theta) <= share * largest * np.abs(self.D).max(axis=1)

    def face(self, theta: Array, floor: float) -> tuple[Array, Array]:
        """The rows that an interior point leaves at zero, and the directions that keep them so."""
        fused = self.fused(theta, 1e-8, floor)
        return fused, self._keeping(fused)

    def _keeping(self, fused: Array) -> Array:
        free = null_space(self.D[fused]) if fused.any() else np.eye(self.D.shape[1])
        free[np.abs(free).max(axis=1, initial=0.0) < 1e-13] = 0.0
        return free

    def minimize_model(self, hessian: Array, gradient: Array, theta: Array, floor: float) -> Array:
        rows = self.alpha * self.D
        found = minimize_norms(hessian, gradient, rows, -rows @ theta, np.arange(len(rows)))
        self.duals, near = -found.dual, theta + found.x
        fused, free = self.face(near, floor)
        signs = np.where(fused, 0.0, np.sign(self.D @ near))
        while True:
            near = free @ (near @ free)
            pull = (gradient + hessian @ (near - theta) + signs @ rows) @ free
            exact = near - free @ np.linalg.solve(free.T @ hessian @ free, pull)
            # Where alpha is just enough to fuse a row, an interior point leaves it slightly open.
            crossed = signs * (self.D @ exact) < 0
            if not crossed.any():
                return exact
            signs[crossed] = 0.0
            free = self._keeping(signs == 0)

    def subgradient(self, theta: Array, gradient: Array) -> Array:
        fused = self.fused(theta)
        duals = np.where(fused, self.duals, np.sign(self.D @ theta))
        if self.alpha > 0:
            for _ in range(2):
                free = fused & (np.abs(duals) < 1)
                rest = gradient / self.alpha + duals @ self.D
                duals[free] -= np.linalg.lstsq(self.D[free].T, rest, rcond=None)[0]
                duals = duals.clip(-1, 1)
        return gradient + self.alpha * duals @ self.D


class ConeNewton(PenalizedSurrogate):
    """Proximal Newton steps, for a penalty that minimizes its own quadratic models."""

    regularizer: Modelled

    def move(self, point: PenalizedPoint) -> Array:
        problem, metric = self.problem, self.problem.metric(point.smooth)
        hessian = problem.objective.hessian(point.theta)
        bent = not problem.loss.convex or (problem.loss.likelihood and problem.loss.n_aux)
        if bent and np.linalg.eigvalsh(hessian)[0] <= 0:
            coefs, hessian = problem.objective.hessian(point.theta, True), np.diag(metric)
            hessian[: len(coefs), : len(coefs)] = coefs
        floor = float((point.units / metric)[problem.is_penalized].min(initial=np.inf))
        for damping in (1e-10, *np.geomspace(1e-3, 1e4, 8)):
            model = hessian + np.diag(damping * metric), point.smooth.gradient, point.theta
            step = self.regularizer.minimize_model(*model, floor) - point.theta
            self._last = None  # its certificate was made with older duals
            if self.descends(point, self.limit(point, step)):
                break
        return step


class DifferenceSolver:
    """Minimize mean loss + α‖Dθ‖₁: by proximal Newton steps that are cone programs, or as one."""

    def __init__(self, problem: Problem, D: Array, controls: Controls) -> None:
        self._problem, self._D, self._controls = problem, D, controls
        self._banding = Banding()

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, maxiter = self._problem, self._controls.maxiter
        penalty = Differences(problem, self._D, level)
        if problem.loss.smooth:
            surrogate = ConeNewton(penalty)
            return surrogate.minimize(start, tol, _MAXITER if maxiter is None else maxiter, "ip")

        def solve(near: Band, program: Program, centre: Array) -> Step | None:
            rows = level * penalty.D
            step = cone_step(program, centre, np.diag(0 * centre), rows, np.arange(len(rows)))
            if step is None:
                return None
            floor = program.typical_residual() / problem.spread.max()
            free = penalty.face(centre + step.move, floor)[1]
            return Step(free @ ((centre + step.move) @ free) - centre, step.duals, step.gap)

        theta, _, gap = self._banding.minimize(problem, start, penalty.value, solve)
        value = float(problem.objective.value(theta)) + penalty.value(theta)
        return Solution(theta, value, Convergence("ip", gap <= tol, 1, gap, (value,)))


def fusing_level(D: Array, gradient: Array) -> float:
    """The least α at which Dθ = 0 is optimal: the least ‖u‖∞ with Dᵀu = −gradient, over outputs."""
    from scipy import sparse
    from scipy.optimize import linprog

    levels = [0.0]
    for each in np.atleast_2d(gradient):
        each = D.T @ np.linalg.lstsq(D.T, each, rcond=None)[0]
        if size := np.abs(each).max():
            # The largest t with Dᵀv = t·gradient for some v in the unit box is one over the level.
            balance = sparse.csr_array(np.column_stack([D.T, each / size]))
            cost, bounds = np.append(np.zeros(len(D)), -1.0), [(-1, 1)] * len(D) + [(0, None)]
            found = linprog(cost, A_eq=balance, b_eq=np.zeros(each.size), bounds=bounds)
            levels.append(size / -found.fun)
    return max(levels)
