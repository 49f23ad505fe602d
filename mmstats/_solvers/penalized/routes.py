"""For each kind of penalty: its basis, its solver, its range of levels and its size."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mmstats._linalg.matrix import is_sparse
from mmstats._solvers.penalized.choice import separable_solver, spectral_solver
from mmstats._solvers.penalized.columns import Scaling, change_basis, principal_axes
from mmstats._solvers.penalized.differences import (
    Differences,
    DifferenceSolver,
    fusing_level,
    null_space,
)
from mmstats._solvers.penalized.guards import separates
from mmstats._solvers.penalized.problem import Problem, Solver
from mmstats._solvers.penalized.regularizers import Shrinkage, Spectral
from mmstats._solvers.penalized.setting import Setting
from mmstats._solvers.penalized.subsets import SubsetSolver
from mmstats._solvers.shaped.curve import CurveTable
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import L0, Fused, Lasso, Nuclear, Penalty, Rank, Sparse
from mmstats.penalties._base import Separable

_ZERO = np.zeros(1)


class Route:
    """One penalty on one problem. A level is an alpha, or the k of a constraint."""

    setting: Setting
    scaling: Scaling
    solver: Solver
    # Whether a fit depends on where it starts, and whether a path is worth extrapolating.
    warm = True
    linear = False
    fuses = False
    # The free coefficients of any absorbed effects.
    n_effects = 0

    @property
    def problem(self) -> Problem:
        return self.setting.problem

    @property
    def first(self) -> Array:
        """The solution at the strongest level."""
        return self.setting.null.theta

    @property
    def anchor(self) -> Array:
        """The theta whose basin a non-convex loss is followed in."""
        return self.setting.anchor

    @cached_property
    def anchor_value(self) -> float:
        return float(self.problem.objective.value(self.anchor))

    @property
    def null_gradient(self) -> Array:
        return self.setting.null_gradient

    @property
    def top_is_known(self) -> bool:
        """False if `highest` is only where a search for the strongest level begins."""
        return self.problem.loss.convex or not self.warm

    def highest(self) -> float:
        """The smallest alpha at which `first` is stationary."""
        raise NotImplementedError

    def grid(self, top: float, count: int) -> Array:
        # A check loss bounds the top, so that its useful alphas span less, and the rest are slow.
        rows_needed = 10 if self.problem.loss.cornered and self.problem.loss.separable else 1
        wide = self.problem.rows.n_rows - self.n_effects < rows_needed * self.scaling.penalized.size
        depth = np.linspace(0, 1, count)
        if self.problem.loss.degenerate_share:
            # The loss's curvature grows as τ³ when columns enter, so most enter just under the top.
            depth **= 2
        return top * (1e-2 if wide else 1e-4) ** depth

    def is_first(self, theta: Array) -> bool:
        return not theta[self.problem.l1_weights > 0].any()

    def unheld(self, theta: Array, level: float) -> Array:
        """The coordinates that could grow without raising the penalty."""
        return ~self.problem.is_penalized

    def runs_away(self, solution: Solution, level: float) -> bool:
        problem, theta = self.problem, solution.theta
        if not (problem.loss.likelihood or problem.loss.n_aux):
            return False
        free = self.unheld(theta, level)
        plain = np.count_nonzero(problem.per_column(free)) <= (self.scaling.intercept is not None)
        if plain and solution.convergence.converged:
            return False
        value = float(problem.objective.value(theta))
        return problem.runs_away(theta, value) or (not plain and separates(problem, theta, free))

    def size(self, theta: Array, level: float) -> float:
        """The degrees of freedom, unpenalized columns included."""
        problem = self.problem
        used = problem.objective.split((theta != 0) | ~problem.is_penalized)[0]
        # Adding a constant to every class changes nothing, so a full column has one less.
        return float(used.sum() - (used.all(axis=0).sum() if used.ndim > 1 else 0))

    def scaled(self, theta: Array) -> Array:
        """The coefficients on which the penalty is defined."""
        scaled = self.scaling.scaled(self.problem.objective.split(theta)[0])
        return _merged(scaled, self.scaling.penalized) if self.fuses else scaled

    def curves(self, theta: Array) -> list[tuple[CurveTable, int]]:
        """Each centred curve, and its degrees of freedom beyond its level."""
        return []


class SeparableRoute(Route):
    """Also for a fused penalty with independent rows, which is a lasso on Dβ."""

    rotates = True

    def __init__(
        self, problem: Problem, scaling: Scaling, penalty: Penalty, controls: Controls
    ) -> None:
        if isinstance(penalty, Fused):
            D, self.fuses = difference_matrix(penalty, int(problem.penalized.sum())), True
            basis, penalty = np.hstack([np.linalg.pinv(D), null_space(D)]), Lasso()
            problem, scaling = change_basis(problem, scaling, basis, len(D))
        assert isinstance(penalty, Separable)
        self.penalty, self.controls = penalty, controls
        wide = problem.rows.n_rows < problem.penalized.sum()
        if self.rotates and not self._selects and _is_dense(problem) and wide:
            # A ridge fit lies in the span of the rows, and is blind to rotation.
            problem, scaling = change_basis(problem, scaling, principal_axes(problem)[0])
        self.setting = Setting(problem, not penalty.convex and penalty._quadratic(1.0) == 0)
        self.scaling = scaling
        self.solver = self.solver_for(penalty)
        self.linear = problem.loss.smooth and problem.loss.convex

    @cached_property
    def _selects(self) -> bool:
        return bool(self.penalty.slope(_ZERO, 1.0)[0] > 0)

    def solver_for(self, penalty: Separable) -> Solver:
        return separable_solver(self.problem, penalty, self.controls, self.setting.smoothed)

    def highest(self) -> float:
        problem = self.problem
        if not self._selects:
            smooth = self.setting.smoothed()
            at = self.first if problem.loss.convex else self.setting.anchor
            metric = smooth.metric(smooth.objective.evaluate(at))
            return 1e3 * float(metric[problem.is_penalized].max())
        return self._balancing(self.null_gradient)

    def _balancing(self, gradient: Array) -> float:
        """The least alpha that holds every coefficient at zero against this gradient."""
        held = self.problem.l1_weights > 0
        pulls = self.problem.sizes(gradient)[held] / self.problem.l1_weights[held]
        return float(pulls.max(initial=0.0) / self.penalty.slope(_ZERO, 1.0)[0])

    def grid(self, top: float, count: int) -> Array:
        if self._selects:
            return super().grid(top, count)
        wide = self.problem.rows.n_rows - self.n_effects < self.scaling.penalized.size
        spread = self.problem.spread[self.problem.penalized]
        return np.geomspace(
            top,
            top * (1e-6 if wide else 1e-7) * (spread.min() / spread.max()) ** (2 * (not wide)),
            count,
        )

    def is_first(self, theta: Array) -> bool:
        return not self._selects or super().is_first(theta)

    def unheld(self, theta: Array, level: float) -> Array:
        shrinkage = Shrinkage(self.problem, self.penalty, level)
        return (shrinkage.slopes(self.problem.sizes(theta)) == 0) & (shrinkage.ridge == 0)

    def size(self, theta: Array, level: float) -> float:
        if self.problem.groups is None and self.penalty._quadratic(level) == 0:
            return super().size(theta, level)
        return self._trace(self.setting.smoothed(), theta, level)

    def _trace(
        self, smooth: Problem, theta: Array, level: float, held: Array | None = None
    ) -> float:
        """The trace of the map from the data to the fit, which keeps ``held @ theta`` fixed."""
        columns = np.flatnonzero(smooth.per_column((theta != 0) | ~smooth.is_penalized))
        part, theta = smooth.restrict(columns), theta[smooth.positions(columns)]
        hessian = part.objective.hessian(theta, not part.loss.convex)
        active = np.flatnonzero(((theta != 0) | ~part.is_penalized)[: part.objective.n_coefs])
        hessian = hessian[np.ix_(active, active)]
        whole = hessian + Shrinkage(part, self.penalty, level).hessian(theta, active, False)
        whole += np.diag(1e-9 * part.metric(part.objective.evaluate(theta))[active])
        if held is not None and held.size and active.size:
            free = null_space(held[:, smooth.positions(columns)[active]])
            whole, hessian = free.T @ whole @ free, free.T @ hessian @ free
        return float(np.trace(np.linalg.solve(whole, hessian)))


class DifferenceRoute(Route):
    fuses = True

    def __init__(self, problem: Problem, scaling: Scaling, D: Array, controls: Controls) -> None:
        self.setting, self.scaling, self._D = Setting(problem, False), scaling, D
        self.solver = DifferenceSolver(self.problem, D, controls)
        self._penalty = Differences(self.problem, D, 1.0)

    def highest(self) -> float:
        problem, free = self.setting.smoothed(), null_space(self._D)
        fused, scaling = change_basis(problem, self.scaling, free, 0)
        coefs, aux = fused.objective.split(Setting(fused, False).null.theta)
        gradient = problem.objective.gradient(np.append(scaling.scaled(coefs), aux))
        level = fusing_level(self._D, problem.objective.split(gradient)[0][..., problem.penalized])
        # A smoothed twin's level is only near the exact loss's.
        while level and self.problem.loss.convex and not self.problem.loss.smooth:
            if self.is_first(self.solver.solve(level, self.first, 1e-6).theta):
                break
            level *= 1.2
        # At the level itself the duals lie on their bounds, too close to certify the fit by.
        return 1.001 * level

    def is_first(self, theta: Array) -> bool:
        return bool(self._penalty.fused(theta).all())

    def size(self, theta: Array, level: float) -> float:
        free = self._penalty.face(theta, 0.0)[1].shape[1] - self.problem.loss.n_aux
        return float(free * (1 - (self.problem.loss.n_outputs > 1) / self.problem.loss.n_outputs))


class SubsetRoute(Route):
    warm = False
    solver: SubsetSolver

    def __init__(
        self, problem: Problem, scaling: Scaling, penalty: L0 | Sparse, controls: Controls
    ) -> None:
        self.setting, self.scaling, self._penalty = Setting(problem, True), scaling, penalty
        finish = partial(self.setting.refit, maxiter=controls.maxiter)
        self.solver = SubsetSolver(self.setting.search(), penalty, controls, finish)

    def limit_path(self) -> int:
        """Keep a path to the sizes that its rows can support, and return the largest."""
        rows, columns = self.problem.rows.n_rows, self.solver.most
        if 4 * columns > rows:
            sparse = rows / (math.log(max(columns, 3)) * math.log(math.log(max(rows, 16))))
            self.solver.most = min(columns, max(int(sparse), min(10, rows // 2)))
        self.solver.most = min(self.solver.most, 200)
        return self.solver.most

    def highest(self) -> float:
        return 1.0

    def grid(self, top: float, count: int) -> Array:
        if isinstance(self._penalty, Sparse):
            return np.arange(self.solver.reach(min(self.limit_path(), count - 1)) + 1.0)
        sizes = np.arange(self.solver.reach(self.limit_path()) + 1)
        fits = [self.solver.at_size(int(size), 1e-6) for size in sizes]
        values = np.array([fit.value for fit in fits if fit.convergence.converged])
        if values.size < 2 or values[1:].min() >= values[0]:
            return np.geomspace(1.0, 1e-4, count)
        top = float(((values[0] - values[1:]) / sizes[1 : values.size]).max()) * (1 + 1e-6)
        bottom = float(((values[:-1] - values[-1]) / sizes[values.size - 1 : 0 : -1]).min())
        return np.geomspace(top, np.clip(0.9 * bottom, 1e-8 * top, 0.1 * top), count)

    def unheld(self, theta: Array, level: float) -> Array:
        return (theta != 0) | ~self.problem.is_penalized


class SpectralRoute(Route):
    def __init__(
        self, problem: Problem, scaling: Scaling, penalty: Nuclear | Rank, controls: Controls
    ) -> None:
        if isinstance(penalty, Rank) and _is_dense(problem):
            # No change of basis alters a rank, and on orthonormal columns the bound is diagonal.
            axes, spread = principal_axes(problem)
            problem, scaling = change_basis(problem, scaling, axes / spread)
        self.setting, self._penalty = Setting(problem, isinstance(penalty, Rank)), penalty
        self.scaling, self.solver = scaling, spectral_solver(self.problem, penalty, controls)
        self._spectral = Spectral(self.problem, penalty, 1.0)

    def highest(self) -> float:
        return float(np.linalg.norm(self._spectral.matrix(self.setting.null_gradient), 2))

    def grid(self, top: float, count: int) -> Array:
        if isinstance(self._penalty, Nuclear):
            return super().grid(top, count)
        classes, columns = self._spectral.matrix(self.first).shape
        return np.arange(min(classes - 1, columns, count - 1) + 1.0)

    def unheld(self, theta: Array, level: float) -> Array:
        classes, columns = self._spectral.matrix(theta).shape
        ranked = isinstance(self._penalty, Rank)
        inactive = level >= min(classes - 1, columns) if ranked else level == 0
        return ~self.problem.is_penalized | inactive

    def size(self, theta: Array, level: float) -> float:
        (classes, columns), rank = self._spectral.matrix(theta).shape, self.rank(theta)
        free = np.count_nonzero(~self.problem.penalized) * (classes - 1)
        return float(free + rank * (classes - 1 + columns - rank))

    def rank(self, theta: Array) -> int:
        return self._spectral.factors(theta)[1].size


def _is_dense(problem: Problem) -> bool:
    return not (problem.rows.in_memory and is_sparse(problem.rows.whole().X))


def _merged(scaled: Array, penalized: Array) -> Array:
    """The coefficients, with those that differ by rounding alone made equal, or zero."""
    values = np.append(scaled[..., penalized], 0.0)
    order = np.argsort(values)
    runs = np.cumsum(np.diff(values[order], prepend=-np.inf) > 1e-12 * np.abs(values).max()) - 1
    levels = np.bincount(runs, values[order]) / np.bincount(runs)
    levels[runs[order == values.size - 1]] = 0.0
    values[order] = levels[runs]
    merged = scaled.copy()
    merged[..., penalized] = values[:-1].reshape(merged[..., penalized].shape)
    return merged


def difference_matrix(penalty: Fused, n_penalized: int) -> Array:
    return np.diff(np.eye(n_penalized), axis=0) if penalty.D is None else penalty.D


def has_dependent_rows(D: Array) -> bool:
    return bool(len(D) > D.shape[1] or np.linalg.matrix_rank(D) < len(D))


def route(problem: Problem, scaling: Scaling, penalty: Penalty, controls: Controls) -> Route:
    if isinstance(penalty, Separable):
        return SeparableRoute(problem, scaling, penalty, controls)
    if isinstance(penalty, L0 | Sparse):
        return SubsetRoute(problem, scaling, penalty, controls)
    if isinstance(penalty, Nuclear | Rank):
        return SpectralRoute(problem, scaling, penalty, controls)
    assert isinstance(penalty, Fused)
    D = difference_matrix(penalty, int(problem.penalized.sum()))
    interior = controls.method == "ip" and problem.loss.smooth
    if interior or not _is_dense(problem) or has_dependent_rows(D):
        return DifferenceRoute(problem, scaling, D[D.any(axis=1)], replace(controls, method="ip"))
    return SeparableRoute(problem, scaling, penalty, controls)
