"""Any loss over a shaped space: one linear program, or a sequence of quadratic ones."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.distance import robust_distance
from mmstats._linalg.order import median
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import NO_AUX, Loss
from mmstats._losses.check import Check
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Point
from mmstats._solvers.shaped.convex import flat_start, solve
from mmstats._solvers.shaped.girls import girls
from mmstats._solvers.shaped.pava import is_monotone_only
from mmstats._solvers.shaped.program import Optimum, Piecewise, Quadratic, certificate
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

_RUNAWAY_LOG_TAU = np.log(1e3)
# A fitted probability or mean with less curvature than this share of the usual is 0 or 1.
_SATURATED = 1e-5


@dataclass(frozen=True)
class Problem:
    """Mean loss plus total variation, under the shapes. The rows' weights have mean one."""

    space: Space
    loss: Loss
    rows: Block
    controls: Controls = field(default_factory=Controls)

    @property
    def method(self) -> str:
        return self.controls.method

    @property
    def tol(self) -> float:
        return self.controls.tol or 1e-7

    @property
    def maxiter(self) -> int:
        return 500 if self.controls.maxiter is None else self.controls.maxiter

    def rough(self) -> Problem:
        """The problem for one of many fits, whose own error need only be far below the noise."""
        controls = Controls(tol=1e-2 / np.sqrt(len(self.rows)), maxiter=300)
        return replace(self, space=self.space.for_many_fits(), controls=controls)

    @property
    def weights(self) -> Array:
        return np.ones(len(self.rows)) if self.rows.weights is None else self.rows.weights

    def take(self, rows: Array, weights: Array | None = None) -> Problem:
        block = self.rows.take(rows)
        if weights is not None:
            block = replace(block, weights=block.weigh(weights))
        if block.weights is not None:
            block = replace(block, weights=block.weights / block.weights.mean())
        return replace(self, space=self.space.take(rows), rows=block)

    def with_alphas(self, alphas: Array | tuple[float, ...]) -> Problem:
        return replace(self, space=self.space.with_alphas(tuple(alphas)))

    def offset(self, eta: Array) -> Array:
        return eta if self.rows.offset is None else eta + self.rows.offset

    def predictor(self, theta: Array) -> Array:
        return self.offset(self.space.predictor(theta))

    def value(self, theta: Array, aux: Array) -> float:
        loss = self.loss.totals(self.rows, self.predictor(theta), aux).value
        return (float(loss) + self.space.penalty(theta)) / len(self.rows)

    def finite_rows(self, fit: ShapedFit) -> Array:
        """The rows whose predictor is not on its way to infinity."""
        if not self.loss.likelihood:
            return np.ones(len(self.rows), dtype=bool)
        at, loss = (self.rows.y, self.predictor(fit.theta), fit.aux), self.loss
        size = np.maximum(loss.second(*at), np.abs(loss.slope(*at)))
        return size > _SATURATED * min(float(loss.bound(fit.aux)), 1.0)


@dataclass(frozen=True)
class ShapedFit:
    """A solution.

    ``degenerate`` says that the residual scale was collapsing when the fit was stopped, and
    ``modes_proven`` that no other modes of the unimodal curves do better.
    """

    optimum: Optimum
    aux: Array
    value: float
    convergence: Convergence
    degenerate: bool = False
    modes_proven: bool = True

    @property
    def theta(self) -> Array:
        return self.optimum.theta


def minimize(problem: Problem, near: ShapedFit | None = None) -> ShapedFit:
    """Minimize the mean loss plus the slots' costs, from a neighbouring fit if there is one.

    A non-convex loss gives the local minimum reached from ``near``, else from a median fit.
    """
    if not problem.loss.smooth:
        return _minimize_check(problem, near)
    if problem.loss.quadratic:
        return _minimize_squares(problem, near)
    return _minimize_smooth(problem, near)


def _method_name(problem: Problem, quadratic: bool) -> str:
    if problem.method != "auto":
        return problem.method
    return "pava" if quadratic and is_monotone_only(problem.space) else "ip"


def _finished(
    problem: Problem, optimum: Optimum, aux: Array, gap: float, shift: float
) -> ShapedFit:
    value = problem.value(optimum.theta, aux)
    history = (*(shift + each / len(problem.rows) for each in optimum.history[:-1]), value)
    name = _method_name(problem, problem.loss.smooth)
    record = Convergence(name, gap <= problem.tol, max(len(history) - 1, 1), gap, history)
    return ShapedFit(optimum, aux, value, record)


def _minimize_squares(problem: Problem, near: ShapedFit | None) -> ShapedFit:
    y = problem.rows.y
    cost = Quadratic(y, np.zeros(y.size), problem.weights)
    optimum = solve(
        problem.space, cost, near.optimum if near else None, problem.method, problem.maxiter
    )
    return _finished(problem, optimum, NO_AUX, certificate(problem.space, cost, optimum), 0.0)


def _minimize_check(problem: Problem, near: ShapedFit | None) -> ShapedFit:
    loss, space, extra = cast(Check, problem.loss), problem.space, problem.loss.n_aux
    shares = problem.weights / loss.n_levels
    cost = Piecewise(
        np.tile(problem.rows.y, loss.n_levels),
        np.outer(-loss.levels, shares).ravel(),
        np.outer(1 - loss.levels, shares).ravel(),
    )
    if extra:
        space, near = space.stacked(loss.contrasts), None
    optimum = solve(space, cost, near.optimum if near else None, problem.method, problem.maxiter)
    gap, aux = certificate(space, cost, optimum), optimum.theta[:extra]
    assert optimum.slot_duals is not None
    row_duals = optimum.row_duals.reshape(loss.n_levels, -1).sum(axis=0)
    slots = optimum.theta[extra:], row_duals, optimum.slot_duals[extra:], optimum.zero[extra:]
    return _finished(problem, Optimum(*slots, optimum.history), aux, gap, 0.0)


def median_start(problem: Problem) -> Array:
    """A shaped median fit, in which rows far out in the linear terms count for little."""
    space, weights = problem.space, problem.weights
    half = weights / 2
    if space.n_linear:
        distance = robust_distance(space.X[:: space.n_rows // 5000 + 1])
        half = half / np.maximum(distance(space.X) / distance.cutoff, 1.0) ** 3
    cost = Piecewise(problem.rows.y, -half, half)
    if is_monotone_only(space):
        return girls(space, cost, flat_start(space, cost), halvings=6)[0]
    return solve(space, cost).theta


def _first_point(problem: Problem) -> Array:
    loss, rows, space = problem.loss, problem.rows, problem.space
    if not loss.starts_at_zero:
        return space.constant(float(loss.intercepts(Design(MemoryRows(rows)))[0]))
    if loss.likelihood:
        mean = np.average(rows.y, weights=rows.weights)
        # One Newton step from zero is far off for large counts; log(mean) suits both links.
        exposure = np.average(np.exp(problem.offset(np.zeros(len(rows)))), weights=rows.weights)
        return np.r_[space.constant(np.log(max(mean, 1e-9) / exposure)), np.zeros(loss.n_aux)]
    theta = space.constant(median(rows.y, rows.weights)) if loss.convex else median_start(problem)
    weights = None if loss.cornered else rows.weights
    return np.r_[theta, loss.start_aux(rows.y - space.predictor(theta), weights)]


def _minimize_smooth(problem: Problem, near: ShapedFit | None) -> ShapedFit:
    space = problem.space
    start = np.r_[space.integrated(near.theta), near.aux] if near else _first_point(problem)
    surrogate = _Reweighting(problem, start, near.optimum if near else None)
    solution = descend(
        surrogate,
        start,
        tol=problem.tol,
        maxiter=problem.maxiter,
        acceleration="none" if problem.loss.likelihood else "squarem",
        stop=surrogate.collapsed,
    )
    # The last surrogate's minimizer is as good as the iterate, and its zeros are exact.
    point = surrogate.evaluate(solution.theta)
    surrogate.step(point)
    optimum, aux = surrogate.optimum, solution.theta[space.size :]
    assert optimum is not None
    gap = max(solution.convergence.optimality, certificate(space, surrogate.cost, optimum))
    degenerate = surrogate.collapsed(point)
    record = replace(
        solution.convergence,
        method=_method_name(problem, quadratic=True),
        converged=gap <= problem.tol and not degenerate,
        optimality=gap,
    )
    return ShapedFit(optimum, aux, problem.value(optimum.theta, aux), record, degenerate)


class _Reweighting:
    """The MM map whose surrogate is weighted least squares under the same shapes.

    The weights move from the loss's majorization towards its own curvature as the steps shrink,
    so that the end is Newton's method.
    """

    def __init__(self, problem: Problem, start: Array, near: Optimum | None) -> None:
        self.problem, self.optimum = problem, near
        self._size, self._first_aux = problem.space.size, start[problem.space.size :]
        self._damping = 1.0
        self._reach = 2 * _RUNAWAY_LOG_TAU if problem.loss.degenerate_share else np.inf
        self._anchor: Array | None = None
        self._rows_at: tuple[Array, Array, Array] = start, start, start

    def evaluate(self, theta: Array) -> Point:
        problem, space, count = self.problem, self.problem.space, len(self.problem.rows)
        slots, aux = theta[: self._size], theta[self._size :]
        eta = space.predictor(slots)
        with np.errstate(over="ignore", invalid="ignore"):
            totals = problem.loss.totals(problem.rows, problem.offset(eta), aux)
            gradient = space.add_transpose(space.penalty_slope(slots), totals.slope)
        self._rows_at = theta, eta, totals.slope
        gradient = np.concatenate([gradient, totals.aux_gradient])
        gradient /= count
        value = (float(totals.value) + space.penalty(slots)) / count
        return Point(theta, value, gradient, totals.aux_curvature / count)

    def step(self, point: Point) -> Array:
        if self._anchor is not point.theta:
            self._anchor = point.theta
            self._step, self._length = self._solve(point)
        return self._step

    def optimality(self, point: Point) -> float:
        self.step(point)
        self._damping = min(max(10 * self._length, 1e-3), 1.0)
        return self._length

    def _solve(self, point: Point) -> tuple[Array, float]:
        problem, loss, rows = self.problem, self.problem.loss, self.problem.rows
        if self._rows_at[0] is not point.theta:
            self.evaluate(point.theta)
        (_, eta, slope), aux = self._rows_at, point.theta[self._size :]
        if (
            not np.isfinite(point.value)
            or np.abs(aux - self._first_aux).max(initial=0) > self._reach
        ):
            return np.zeros(point.theta.size), np.inf
        full, bound = problem.offset(eta), float(loss.bound(aux))
        weights = loss.working_weights(rows.y, full, aux)
        if self._damping < 1 and loss.convex and not loss.likelihood:
            weights += (1 - self._damping) * (loss.second(rows.y, full, aux) - weights)
        weights = rows.weigh(np.maximum(weights, 1e-10 * bound))
        self.cost = Quadratic(eta, slope, weights)
        self.optimum = solve(problem.space, self.cost, self.optimum, problem.method)
        aux_gradient = point.gradient[self._size :]
        aux_step = -aux_gradient / loss.safe_aux_curvature(aux, point.aux_curvature)
        change = self.optimum.row_duals - slope
        unit = loss.unit(aux)
        squared = change @ change / (len(rows) * bound) - aux_step @ aux_gradient
        step = np.concatenate([self.optimum.theta, aux + aux_step])
        step -= point.theta
        return step, float(np.sqrt(squared / unit))

    def precondition(self, point: Point, vector: Array) -> Array:
        raise NotImplementedError("A constrained surrogate has no fixed metric.")

    def limit(self, point: Point, step: Array) -> Array:
        if self.problem.loss.degenerate_share or self.problem.loss.aux_names:  # its aux is a log
            return step / max(abs(step[-1]) / 0.5, 1.0)
        return step

    def collapsed(self, point: Point) -> bool:
        """True once L2E's τ is running away, because the curve passes through too many rows."""
        if (share := self.problem.loss.degenerate_share) is None:
            return False
        if point.theta[-1] - self._first_aux[0] > _RUNAWAY_LOG_TAU:
            return True
        resid = self.problem.rows.y - self.problem.space.predictor(point.theta)
        exact = np.abs(resid) < 1e-3 * np.exp(-point.theta[-1])
        return bool(self.problem.rows.total(exact) > share * exact.size)
