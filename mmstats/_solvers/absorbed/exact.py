"""The exact check loss: Frisch–Newton, with the effects eliminated at each step."""

from __future__ import annotations

from typing import cast

import numpy as np

from mmstats._linalg.effects.term import chunks
from mmstats._losses.check import Check
from mmstats._solvers.absorbed.problem import AbsorbedSolution, Problem
from mmstats._solvers.linear.interior import Solve, central_path, dense_solver
from mmstats._solvers.linear.program import Program
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

_MOST_RESTARTS = 4


class _Rows:
    """The program's rows: those with weight, once for each level, and then one for each price.

    Its unknowns are the slopes of the swept columns, the aux, and the effects.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.loss = problem, cast(Check, problem.loss)
        weights, l1 = problem.block.weights, problem.prices.l1[: problem.n_columns]
        self.used = slice(None) if weights is None or weights.all() else np.flatnonzero(weights)
        self.free = np.flatnonzero(np.isfinite(l1))
        self.within = problem.within if self.free.size == l1.size else problem.within[self.free]
        self.priced = np.flatnonzero(l1[self.free])
        self.n_own = self.free.size + self.loss.n_aux
        self.lengths = np.sqrt(problem.gram.diagonal()[self.free][self.priced] / problem.weight)

    def program(self, theta: Array, eta: Array) -> Program:
        """The program in the move from a fit. A price's row is scaled as its column is."""
        block, loss, p = self.problem.block, self.loss, self.problem.n_columns
        weights = block.weigh(np.full(len(block), 1 / loss.n_levels))[self.used]
        resid = (block.y - eta)[self.used] - (loss.contrasts @ theta[p:])[:, None]
        columns = self.free[self.priced]
        l1 = self.problem.prices.l1[columns] / self.lengths
        return Program(
            None,
            np.append(resid, -theta[columns] * self.lengths),
            np.append(np.outer(loss.levels - 1, weights), -l1),
            np.append(np.outer(loss.levels, weights), l1),
            np.zeros(self.n_own + self.problem.effects.size),
        )

    def move(self, unknowns: Array) -> Array:
        """The change in the predictor."""
        move = self.problem.effects.times(unknowns[self.n_own :])
        move += unknowns[: self.free.size] @ self.within
        return move

    def times(self, theta: Array) -> Array:
        move = self.move(theta)[self.used]
        if self.loss.n_aux:
            move = move + (self.loss.contrasts @ theta[self.free.size : self.n_own])[:, None]
        return (
            np.append(move, theta[self.priced] * self.lengths) if self.priced.size else move.ravel()
        )

    def _split(self, values: Array) -> tuple[Array, Array, Array]:
        """The (levels, n) values of the data's rows, their sums over levels, and the prices'."""
        count = values.size - self.priced.size
        by_level = values[:count].reshape(self.loss.n_levels, -1)
        if not isinstance(self.used, slice):
            by_level, some = np.zeros((len(by_level), len(self.problem.block))), by_level
            by_level[:, self.used] = some
        return by_level, by_level.sum(axis=0) if self.loss.n_aux else by_level[0], values[count:]

    def transpose_times(self, duals: Array) -> Array:
        by_level, pooled, of_prices = self._split(duals)
        slopes = self.within @ pooled
        slopes[self.priced] += of_prices * self.lengths
        aux = by_level.sum(axis=1) @ self.loss.contrasts
        return np.concatenate([slopes, aux, self.problem.effects.sums(pooled)])

    def factor(self, weights: Array) -> Solve | None:
        effects, contrasts, p = self.problem.effects, self.loss.contrasts, self.free.size
        by_level, pooled, of_prices = self._split(weights)
        normal = effects.normal(pooled)
        between = normal.solve(self.within, 1e-10)
        if self.loss.n_aux:
            between = np.vstack([between, normal.solve_weighted(contrasts.T @ by_level, 1e-10)])
        # The weights span twenty orders, so a difference of Gram matrices would lose every digit.
        gram = np.zeros((self.n_own, self.n_own))
        for rows in chunks(effects.n_rows):
            swept = np.zeros((self.n_own, pooled[rows].size))
            swept[:p] = self.within[:, rows]
            followed = effects.subtract(swept, between, rows)[p:].copy()
            for contrast, each in zip(contrasts, by_level, strict=True):
                swept[p:] = followed + contrast[:, None]
                gram += (swept * each[rows]) @ swept.T
        gram[:p, :p][self.priced, self.priced] += of_prices * self.lengths**2
        inner = dense_solver(gram) if self.n_own else np.positive
        if inner is None:
            return None
        typical = self.problem.weight / effects.n_rows

        def solve(rhs: Array) -> Array:
            own, sums = np.split(rhs, [self.n_own])
            step = inner(own - between @ sums)
            return np.append(step, normal.inverse(sums[None], typical, 1e-10)[0] - step @ between)

        return solve


def minimize_exactly(
    problem: Problem, start: tuple[Array, Array], tol: float, maxiter: int
) -> AbsorbedSolution:
    """A point near the centre of the optimal face.

    The certificate is the relative duality gap, or the duals' infeasibility if that is larger.
    """
    if problem.prices.l2.any():
        raise NotImplementedError(
            "With absorbed effects a ridge penalty needs a smooth loss: pass smooth=, or a lasso."
        )
    rows, p, (theta, eta) = _Rows(problem), problem.n_columns, start
    theta, steps, history = theta.copy(), 0, []
    program = rows.program(theta, eta)
    for _ in range(_MOST_RESTARTS):
        history.append(_value(program) / problem.weight)
        found = central_path(rows, rows.factor, program, tol / 100, min(maxiter - steps, 100))
        steps += len(found.gaps) - 1
        move, size = _with_zeros(rows, program, found.theta, found.duals), _size(program)
        theta[rows.free] += move[: rows.free.size]
        theta[p:] += move[rows.free.size : rows.n_own]
        columns = rows.free[rows.priced]
        theta[columns] *= np.abs(theta[columns]) > 1e-15 * np.abs(move[rows.priced])
        eta = eta + rows.move(move)
        program = rows.program(theta, eta)
        value = _value(program)
        # A fit that is perfect but for rounding has no gap to speak of.
        rounding = 1e-5 * float(problem.block.total(np.abs(problem.block.y))) + 1e-300
        gap = abs(value - found.duals @ program.target) / max(value, rounding)
        optimality = max(gap, _infeasibility(rows, program, found.duals))
        # Wild responses inflate the start's residuals, and with them the solver's tolerance.
        is_rough = _size(program) < size / 100 and value > 1e-9 * rounding
        if (optimality <= tol and not is_rough) or steps >= maxiter:
            break
    history.append(value / problem.weight)
    return AbsorbedSolution(
        theta,
        history[-1],
        Convergence("ip", bool(optimality <= tol), steps, float(optimality), tuple(history)),
        alpha=problem.effects_in(theta, eta),
        eta=eta,
        slope=-rows._split(found.duals)[1],
    )


def _infeasibility(rows: _Rows, program: Program, duals: Array) -> float:
    """The root mean square, in spans, of the least change that would make the duals feasible."""
    span, excess = program.upper - program.lower, rows.transpose_times(duals)
    solve = rows.factor(span)
    return np.inf if solve is None else float(np.sqrt(abs(excess @ solve(excess)) / span.sum()))


def _value(program: Program) -> float:
    return float(np.where(program.target > 0, program.upper, program.lower) @ program.target)


def _size(program: Program) -> float:
    return float(np.quantile(np.abs(program.target), 0.75))


def _with_zeros(rows: _Rows, program: Program, move: Array, duals: Array) -> Array:
    """The move, with each slope sent to zero that is nearer to it than its dual is to a bound."""
    own = slice(duals.size - rows.priced.size, None)
    to_zero = program.target[own] / rows.lengths
    slack = 1 - np.abs(duals[own]) / program.upper[own]
    distance = np.abs(to_zero - move[rows.priced]) * rows.lengths / program.typical_residual()
    move[rows.priced] = np.where(distance < np.minimum(slack, 1e-6), to_zero, move[rows.priced])
    return move
