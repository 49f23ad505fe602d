"""The routes of a penalty on the slopes beside absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects, Term
from mmstats._linalg.matrix import gram
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed import (
    AbsorbedSolution,
    explained_columns,
    minimize_absorbed,
    separated_rows,
)
from mmstats._solvers.absorbed.problem import transposed
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.columns import Scaling, root_mean_squares
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Shrinkage
from mmstats._solvers.penalized.routes import Route, SeparableRoute
from mmstats._solvers.penalized.setting import Setting
from mmstats._solvers.penalized.working_set import worst
from mmstats._solvers.smooth import TOLERANCE, Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import Penalty
from mmstats.penalties._base import Separable

_MOST_ROUNDS = 200
_FEW_COLUMNS = 12  # up to which a working set costs more rounds than it saves work
_SCORE_TOLERANCE = 1e-6
_SATURATED = 40.0  # a predictor at which a binary or count loss is zero but for rounding


@dataclass(frozen=True)
class Absorbing:
    """How to read effects from the extras of any rows, so that folds and replicates have theirs.

    ``start`` holds the slopes of a robust start, whose predictor is the extra "start".
    """

    intercepts: tuple[bool, ...]
    start: Array | None = None

    @staticmethod
    def carried(rows: Rows, effects: Effects) -> Rows:
        for k, term in enumerate(effects.terms):
            rows = rows.with_extra(f"levels{k}", term.codes)
            if term.slopes is not None:
                rows = rows.with_extra(f"levels{k} slopes", term.slopes)
        return rows

    def effects(self, block: Block) -> Effects:
        def term(k: int, intercept: bool) -> Term:
            codes, slopes = block.extra[f"levels{k}"], block.extra.get(f"levels{k} slopes")
            return Term(codes, int(codes.max()) + 1, intercept, slopes).take(slice(None))

        return Effects(term(*each) for each in enumerate(self.intercepts))

    def informative(self, loss: Loss, block: Block) -> tuple[Array, Block, Effects]:
        """Which rows have finite effects, those rows, and their effects. The rest have no loss."""
        effects, finite = self.effects(block), np.ones(len(block), dtype=bool)
        if loss.likelihood:
            finite = ~separated_rows(loss, _without_columns(block), effects)
        if finite.all() or not finite.any():
            return finite, block, effects
        rows = np.flatnonzero(finite)
        return finite, block.take(rows), effects.take(rows)

    def mean_losses(self, loss: Loss, given: Block, thetas: Array) -> Array:
        """The mean loss at each theta's slopes, with effects and aux fitted to these rows."""
        finite, block, effects = self.informative(loss, given)
        totals, last = np.zeros(len(thetas)), None
        if loss.quadratic:
            normal = effects.normal(block.weights)
            y, columns = normal.partial_out(block.y), normal.partial_out(transposed(block.X))
            totals[:] = [block.total(loss.value(y, at @ columns, at[:0])) for at in thetas]
            return totals / given.total_weight()
        for k, theta in enumerate(thetas if finite.any() else ()):
            coefs, aux = np.split(theta, [block.X.shape[1]])
            if last is None or not np.array_equal(theta, thetas[k - 1]):
                offset = block.X @ coefs + (0.0 if block.offset is None else block.offset)
                warm = last.eta if last is not None and last.convergence.converged else None
                eta = warm if loss.convex else block.extra["start"]
                held = replace(_without_columns(block), offset=offset)
                start = None if eta is None else (aux, eta)
                last = minimize_absorbed(loss, held, effects, Controls(tol=_SCORE_TOLERANCE), start)
            totals[k] = last.value * block.total_weight()
        return totals / given.total_weight()


def _without_columns(block: Block) -> Block:
    return replace(block, X=np.empty((len(block), 0)))


class WithinRoute(SeparableRoute):
    """The columns, scaled as they would be beside dummies, less their fit by the effects.

    For least squares the response is swept too, and the ordinary solvers do the rest.
    """

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        penalty: Penalty,
        controls: Controls,
        absorbing: Absorbing,
    ) -> None:
        super().__init__(self._swept(problem, absorbing), scaling, penalty, controls)

    def _swept(self, problem: Problem, absorbing: Absorbing) -> Problem:
        loss, given = problem.loss, problem.rows.whole()
        self._finite, block, effects = absorbing.informative(loss, given)
        self._y, self._effects, self.n_effects = given.y, effects, effects.rank
        normal, columns = effects.normal(block.weights), transposed(block.X)
        normal.sweep(columns)
        self._usable = ~explained_columns(block.X, effects, block.weights, columns.T)
        columns[~self._usable] = 0.0
        self._n_idle = np.count_nonzero(~self._usable & ~problem.penalized)
        y = normal.partial_out(block.y) if loss.quadratic else block.y
        rows = MemoryRows(replace(block, X=columns.T, y=y))
        design = Design(rows, problem.objective.design.total_weight)
        objective = Objective(design, loss.of(design) if loss.quadratic else loss)
        return replace(problem, objective=objective, spread=root_mean_squares(design))

    def predictor(self, theta: Array) -> Array:
        """Each row's linear predictor, effects included."""
        block = self.problem.rows.whole()
        return self._y - block.y + block.X @ theta

    def size(self, theta: Array, level: float) -> float:
        idle = 0 if self.penalty._quadratic(level) else self._n_idle
        return self.n_effects + super().size(theta, level) - idle


class AbsorbedRoute(WithinRoute):
    """Any other loss. The route is its own solver, which prices a working set of columns.

    After the coefficients and the aux, a theta holds the effects.
    """

    warm = False

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        penalty: Penalty,
        controls: Controls,
        absorbing: Absorbing,
    ) -> None:
        assert isinstance(penalty, Separable)
        self.setting = Setting(self._swept(problem, absorbing), False)
        self.scaling, self.penalty, self.controls, self.solver = scaling, penalty, controls, self
        self._block, self._start = self.problem.rows.whole(), absorbing.start
        self._weight = self.problem.objective.design.total_weight
        self._separated: set[float] = set()

    def _fit(
        self, chosen: Array, prices: Array, ridge: Array, start: Array | None, tol: float
    ) -> tuple[Array, Array, AbsorbedSolution]:
        """The theta of the effects and some columns, and each row's share of its gradient."""
        problem, block, columns = self.problem, self._block, np.flatnonzero(chosen)
        loss, factor = problem.loss, self._weight / block.total_weight()
        found = minimize_absorbed(
            loss,
            replace(block, X=block.X[:, columns]),
            self._effects,
            replace(self.controls, tol=tol),
            None if start is None else (start[problem.positions(columns)], self._eta(start)),
            prices=(prices[columns] * factor, ridge[columns] * factor),
        )
        aux = found.theta[columns.size :]
        slope = loss.weighted_slope(block, found.eta, aux) if found.slope is None else found.slope
        theta = np.append(problem.embed(columns, found.theta), found.alpha)
        return theta, slope / self._weight, found

    def _eta(self, theta: Array) -> Array:
        block, problem = self._block, self.problem
        eta = block.X @ theta[: problem.n_columns]
        eta += self._effects.times(theta[problem.objective.size :])
        return eta if block.offset is None else eta + block.offset

    def predictor(self, theta: Array) -> Array:
        eta = np.where(self._y > 0, _SATURATED, -_SATURATED)
        eta[self._finite] = self._eta(theta)
        return eta

    def mean_loss(self, theta: Array) -> float:
        aux = theta[self.problem.n_columns : self.problem.objective.size]
        totals = self.problem.loss.totals(self._block, self._eta(theta), aux)
        return float(totals.value) / self._weight

    @cached_property
    def anchor(self) -> Array:
        assert self._start is not None
        factor, block = self.scaling.factor, self._block
        coefs = self._start / np.where(factor > 0, factor, np.inf)
        if self.scaling.intercept is not None:
            coefs[self.scaling.intercept] += self._start @ self.scaling.centre
        coefs *= self._usable
        rest = block.extra["start"] - block.X @ coefs
        return np.append(coefs, self._effects.normal().solve(rest))

    @cached_property
    def _null(self) -> tuple[Array, Array]:
        problem, free = self.problem, np.zeros(self.problem.n_columns)
        chosen = (problem.l1_weights[: free.size] == 0) & self._usable
        start = None if problem.loss.convex else self.anchor
        return self._fit(chosen, free, free, start, TOLERANCE)[:2]

    @property
    def first(self) -> Array:
        return self._null[0]

    @property
    def null_gradient(self) -> Array:
        # At the very level, an interior point cannot tell that the first column is zero.
        margin = 1 + (1e-6 if self.problem.loss.smooth else 1e-3)
        return self.problem.per_coordinate(margin * self._null[1] @ self._block.X)

    @property
    def top_is_known(self) -> bool:
        return self.problem.loss.convex

    def highest(self) -> float:
        if self._selects:
            return self._balancing(self.null_gradient)
        problem = self.problem
        bound = problem.loss.bound(self.first[problem.n_columns : problem.objective.size])
        return 1e3 * float(bound * problem.spread[problem.penalized].max() ** 2)

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        """A concave penalty is a series of lassos, each of which touches it at the last fit."""
        problem, count, size = self.problem, self.problem.n_columns, self.problem.objective.size
        penalty = Shrinkage(problem, self.penalty, level)
        sizes = np.abs(start[:size]) if start.size else np.zeros(size)
        theta = start if start.size else None
        # A heavily shrunk fit may have left the basin of the majority, so it is not continued.
        if not problem.loss.convex and (
            theta is None or self.mean_loss(theta) > self.mean_loss(self.anchor)
        ):
            theta = self.anchor
        chosen = (penalty.slopes(sizes)[:count] == 0) | (count <= _FEW_COLUMNS)
        chosen |= theta is not None and theta[:count] != 0
        iterations, move = 0, np.zeros(size)
        for _ in range(_MOST_ROUNDS):
            chosen, prices = chosen & self._usable, penalty.slopes(sizes)[:count]
            theta, slope, found = self._fit(chosen, prices, penalty.ridge, theta, tol)
            iterations += found.convergence.iterations
            new = np.abs(theta[:size])
            due = penalty.slopes(new)[:count]
            excess = (np.abs(slope @ self._block.X) - due) * ~chosen
            force = problem.spread * (np.abs(slope).sum() + 1e-300)
            miss = float((np.maximum(excess, np.abs(due - prices)) / force).max())
            if miss <= tol or not found.convergence.converged:
                break
            chosen = chosen | worst(problem, excess, int(chosen.sum()))
            sizes, move = _ahead(new, new - sizes, move)
        assert theta is not None
        if found.direction is not None and found.direction.any():
            self._separated.add(level)
        record = replace(
            found.convergence,
            converged=found.convergence.converged and miss <= tol,
            iterations=iterations,
            optimality=max(found.convergence.optimality, miss),
        )
        return Solution(theta, self.mean_loss(theta) + penalty.value(theta[:size]), record)

    def is_first(self, theta: Array) -> bool:
        return super().is_first(theta[: self.problem.objective.size])

    def runs_away(self, solution: Solution, level: float) -> bool:
        return level in self._separated and not solution.convergence.converged

    def size(self, theta: Array, level: float) -> float:
        problem, block, count = self.problem, self._block, self.problem.n_columns
        if not (ridge := self.penalty._quadratic(level)):
            used = Route.size(self, theta[: problem.objective.size], level)
            return self.n_effects + used - self._n_idle
        active = ((theta[:count] != 0) | ~problem.penalized) & self._usable
        curvature = problem.loss.second if problem.loss.convex else problem.loss.working_weights
        aux = theta[count : problem.objective.size]
        weights = block.weigh(curvature(block.y, self._eta(theta), aux))
        within = self._effects.normal(weights).partial_out(block.X.T[active])
        hessian = gram(within.T, weights) / self._weight
        whole = hessian + np.diag(ridge * problem.penalized[active])
        return self.n_effects + float(np.trace(np.linalg.pinv(whole, hermitian=True) @ hessian))


def _ahead(sizes: Array, move: Array, before: Array) -> tuple[Array, Array]:
    """Aitken's limit of the sizes, once two small moves in a row shrink along one line."""
    along, square = float(move @ before), float(before @ before)
    is_straight = along > 0.999 * np.sqrt(square * float(move @ move))
    if not (is_straight and along < 0.99 * square and square < 1e-4 * float(sizes @ sizes)):
        return sizes, move
    return np.maximum(sizes + move * along / (square - along), 0.0) * (sizes > 0), 0 * move
