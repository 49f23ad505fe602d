"""The routes of a penalty that is joined by linear constraints, or by curves."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.choice import separable_solver
from mmstats._solvers.penalized.columns import Scaling
from mmstats._solvers.penalized.guards import separates
from mmstats._solvers.penalized.problem import Problem, Solver
from mmstats._solvers.penalized.regularizers import Shrinkage
from mmstats._solvers.penalized.routes import Route, SeparableRoute
from mmstats._solvers.penalized.working_set import worst
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped import fit as shaped
from mmstats._solvers.shaped.curve import Curve, CurveTable, Shape
from mmstats._solvers.shaped.path import fit_at_alphas
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.smooth import TOLERANCE, Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import Lasso, Penalty
from mmstats.penalties._base import Separable

_MOST_ROUNDS = 200
# The gradient of a column left out says nothing of its worth under another mode.
_MOST_COLUMNS_BY_MODE = 50


class ConstrainedRoute(SeparableRoute):
    """Where the constraints exclude zero, the strongest level has the least penalty allowed."""

    rotates = False

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        penalty: Penalty,
        controls: Controls,
        given: Polyhedron,
    ) -> None:
        self._given = given
        super().__init__(problem, scaling, penalty, controls)
        self.linear = False

    @cached_property
    def _spread(self) -> Array:
        return self.problem.per_coordinate(self.problem.spread, 1.0)

    @cached_property
    def _allowed(self) -> Polyhedron:
        """The constraints on the solver's theta."""
        coefs, aux = self.problem.objective.split(self._given.matrix)
        rows = self.scaling.pulled_back(coefs).reshape(len(aux), -1)
        return replace(self._given, matrix=np.hstack([rows, aux])).normalized(self._spread)

    def solver_for(self, penalty: Separable) -> Solver:
        smoothed = self.setting.smoothed
        return separable_solver(self.problem, penalty, self.controls, smoothed, self._allowed)

    @cached_property
    def _limit(self) -> tuple[Shrinkage, Array, float]:
        """A convex penalty, the fit under a huge alpha of it, and an alpha of ordinary size."""
        convex = self.penalty if self.penalty.convex else Lasso()
        start = self._allowed.entered(self.first, self._spread)
        usual = max(super().highest(), self._balancing(self.problem.objective.gradient(start)))
        theta = self.solver_for(convex).solve(1e3 * usual, start, TOLERANCE).theta
        return Shrinkage(self.problem, convex, 1.0), theta, usual

    @property
    def top_is_known(self) -> bool:
        return not self._selects

    def highest(self) -> float:
        if not self._selects:
            return super().highest()
        _, theta, usual = self._limit
        for level in usual / 4.0 ** np.arange(8):
            if not self.is_first(self.solver.solve(level, theta, TOLERANCE).theta):
                return float(level)
        return usual

    def grid(self, top: float, count: int) -> Array:
        # Trading one forced coefficient for another can go on far above the alphas that select.
        deeper = min(super().highest() / top, 1.0) or 1.0
        return super().grid(top, count) * deeper ** np.linspace(0, 1, count)

    def is_first(self, theta: Array) -> bool:
        if not self._selects:
            return True
        penalty, limit, _ = self._limit
        # A ridge part or a group's norm only approaches its least value.
        least = penalty.value(theta) <= 1.001 * penalty.value(limit)
        return least and super().is_first(theta * (limit == 0))

    def _binding(self, theta: Array) -> Array:
        sizes = 10 * np.abs(theta * self._spread).max() / self._spread
        return self._allowed.matrix[self._allowed.slack(theta, sizes) == 0]

    def unheld(self, theta: Array, level: float) -> Array:
        return super().unheld(theta, level) & ~self._binding(theta).any(axis=0)

    def size(self, theta: Array, level: float) -> float:
        problem, held = self.problem, self._binding(theta)
        if problem.groups is not None or self.penalty._quadratic(level):
            return self._trace(self.setting.smoothed(), theta, level, held)
        used = ((theta != 0) | ~problem.is_penalized)[: problem.objective.n_coefs]
        held = (held / self._spread)[:, np.flatnonzero(used)]
        return super().size(theta, level) - int(held.size and np.linalg.matrix_rank(held, 1e-10))


def beside(objective: Objective, curves: list[tuple[CurveTable, int]]) -> Objective:
    """The objective with these curves in its offset. An unseen group has its curve's mean."""
    rows = objective.design.rows
    block = rows.whole()
    offset = 0.0 if block.offset is None else block.offset
    for k, (table, _) in enumerate(curves):
        values = table.at(block.extra[f"curve{k}"], block.extra.get(f"curve{k} groups"))
        offset = offset + np.where(np.isnan(values), table.values.mean(), values)
    rows = rows.transformed(lambda block: replace(block, offset=np.asarray(offset)))
    return Objective(Design(rows, objective.design.total_weight), objective.loss)


class ShapedRoute(SeparableRoute):
    """Curves beside the columns, whose penalty is a price on the linear slots of a shaped space.

    The route is its own solver, on a working set of columns. After the coefficients and the aux,
    a theta holds each curve's degrees of freedom, and then each curve's values.
    """

    warm = False

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        penalty: Penalty,
        controls: Controls,
        shapes: tuple[Shape, ...],
    ) -> None:
        super().__init__(problem, scaling, penalty, controls)
        problem, block = self.problem, self.problem.rows.whole()
        self._curves = [
            Curve(
                replace(
                    shape, x=block.extra[f"curve{k}"], groups=block.extra.get(f"curve{k} groups")
                )
            )
            for k, shape in enumerate(shapes)
        ]
        weights = None if block.weights is None else block.weights / block.weights.mean()
        self._block, self.linear = replace(block, weights=weights), False
        # The curves carry the constant, and a column of zeros has nothing to solve for.
        self._usable = np.asarray(abs(block.X).sum(axis=0)).ravel() > 0
        self._intercept = scaling.intercept
        if scaling.intercept is not None:
            if scaling.basis is not None:
                self._intercept = int(np.sum(~scaling.penalized[: scaling.intercept]))
            self._usable[self._intercept] = False
        self._last: tuple[Array, shaped.ShapedFit] | None = None
        self._degenerate: set[float] = set()

    def solver_for(self, penalty: Separable) -> Solver:
        return self

    def _fit(
        self,
        chosen: Array,
        prices: Array,
        ridge: Array,
        near: tuple[Array, shaped.ShapedFit] | None,
        tol: float,
    ) -> tuple[shaped.Problem, shaped.ShapedFit]:
        """The fit of the curves and some columns, from one of some other columns."""
        spread, start = self.problem.spread[chosen], None
        X = dense(self._block.X[:, np.flatnonzero(chosen)]) / spread
        space = Space(X, self._curves, prices[chosen] / spread, ridge[chosen] / spread**2)
        controls, rows = replace(self.controls, tol=tol), replace(self._block, X=X)
        problem = shaped.Problem(space.for_many_fits(), self.problem.loss, rows, controls)
        if near is not None:
            start = replace(near[1], optimum=near[1].optimum.moved(near[0], chosen))
        return problem, fit_at_alphas(problem, tol <= TOLERANCE, start)

    @cached_property
    def _anchor(self) -> tuple[Array, shaped.ShapedFit]:
        """The fit whose basin a non-convex loss stays in: unpenalized, on the robust columns."""
        free, chosen = np.zeros(self.problem.n_columns), self.setting.robust.coefs != 0
        chosen = (chosen | ~self.problem.penalized) & self._usable
        return chosen, self._fit(chosen, free, free, None, 1e-4)[1]

    def _gradient(self, fit: shaped.ShapedFit) -> Array:
        return fit.optimum.row_duals @ self._block.X / len(self._block) * self._usable

    @cached_property
    def null_gradient(self) -> Array:
        free = np.zeros(self.problem.n_columns)
        chosen = (self.problem.l1_weights[: free.size] == 0) & self._usable
        gradient = self._gradient(self._fit(chosen, free, free, None, TOLERANCE)[1])
        # At the very level, an interior point cannot tell that the first column is zero.
        return self.problem.per_coordinate(1.001 * gradient)

    @property
    def top_is_known(self) -> bool:
        return self.problem.loss.convex and not any(curve.shape.unimodal for curve in self._curves)

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, count = self.problem, self.problem.n_columns
        penalty, coefs = Shrinkage(problem, self.penalty, level), np.zeros(problem.objective.size)
        coefs[: min(start.size, count)] = start[:count]
        near = self._last if problem.loss.convex else self._anchor
        prices, ridge = penalty.slopes(np.abs(coefs))[:count], penalty.ridge[:count]
        chosen = (
            (coefs[:count] != 0) | (prices == 0) | (not problem.loss.convex and self._anchor[0])
        )
        chosen |= count <= _MOST_COLUMNS_BY_MODE and any(c.shape.unimodal for c in self._curves)
        for _ in range(_MOST_ROUNDS):
            chosen = chosen & self._usable
            part, fit = self._fit(chosen, prices, ridge, near, tol)
            near, width = (chosen, fit), part.space.n_linear
            coefs[:] = 0.0
            coefs[np.flatnonzero(chosen)] = np.where(fit.optimum.zero, 0.0, fit.theta)[:width]
            coefs[:count] /= problem.spread
            before, prices = prices, penalty.slopes(np.abs(coefs))[:count]
            excess = (np.abs(self._gradient(fit)) - prices) * ~chosen
            force = problem.spread * (np.abs(fit.optimum.row_duals).mean() + 1e-300)
            miss = float((np.maximum(excess, np.abs(prices - before)) / force).max())
            if miss <= tol or fit.degenerate:
                break
            chosen = chosen | worst(problem, excess, width)
        self._last = near
        if fit.degenerate:
            self._degenerate.add(level)
        coefs[count:] = fit.aux
        theta = self._packed(coefs, part, fit)
        value = fit.value + penalty.value(coefs) - before @ np.abs(coefs[:count])
        converged, optimality = fit.convergence.converged, max(fit.convergence.optimality, miss)
        record = replace(
            fit.convergence, converged=converged and miss <= tol, optimality=optimality
        )
        return Solution(theta, float(value - ridge @ coefs[:count] ** 2 / 2), record)

    def _packed(self, coefs: Array, part: shaped.Problem, fit: shaped.ShapedFit) -> Array:
        """The theta, with the curves' level in the intercept, or without one in the first curve."""
        finite, theta = part.finite_rows(fit), coefs.copy()
        weights = part.weights * finite if finite.any() else part.weights
        values, level = [table.values for table in part.space.tables(fit.theta)], 0.0
        for curve, heights in zip(self._curves, values, strict=True):
            mean = np.average(heights[curve.codes], weights=weights)
            heights -= mean
            level += mean
        if self._intercept is None:
            values[0] += level
        else:
            theta[self._intercept] = level
        return np.concatenate([theta, np.array(part.space.freedom(fit.optimum.zero)) - 1, *values])

    def curves(self, theta: Array) -> list[tuple[CurveTable, int]]:
        sizes = [self.problem.objective.size, len(self._curves), *(c.n_nodes for c in self._curves)]
        _, freedoms, *values = np.split(theta, np.cumsum(sizes)[:-1])
        parts = zip(self._curves, values, freedoms, strict=True)
        return [(curve.table(heights), int(freedom)) for curve, heights, freedom in parts]

    def _linear(self, problem: Problem, theta: Array) -> tuple[Problem, Array]:
        """The problem and the theta of the columns alone, with the curves held."""
        objective = beside(problem.objective, self.curves(theta))
        return replace(problem, objective=objective), theta[: objective.size]

    def is_first(self, theta: Array) -> bool:
        return super().is_first(theta[: self.problem.objective.size])

    def runs_away(self, solution: Solution, level: float) -> bool:
        free = self.unheld(solution.theta[: self.problem.objective.size], level)
        if not (
            self.problem.loss.likelihood and (self.problem.per_column(free) & self._usable).any()
        ):
            return level in self._degenerate
        return separates(*self._linear(self.problem, solution.theta), free)

    def size(self, theta: Array, level: float) -> float:
        curved = sum(freedom for _, freedom in self.curves(theta)) + (self._intercept is None)
        if self.penalty._quadratic(level):
            return curved + self._trace(*self._linear(self.setting.smoothed(), theta), level)
        return curved + Route.size(self, theta[: self.problem.objective.size], level)
