"""ℓ0 and k-sparse fits, from one sequence of supports that grow by additions and swaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Point
from mmstats._solvers.penalized.distance import ProximalDistance
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.smooth import Controls, FrozenCurvature
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import L0, Sparse

_MAXITER = 1000
_POOL = 80  # candidate columns, those of the steepest gradients
_SEARCH_TOLERANCE = 1e-4
_LOOKAHEAD = 3


class _OnSupport(FrozenCurvature):
    """Quasi-Newton steps in some of the coordinates, from their IRLS curvature at the start."""

    def __init__(self, problem: Problem, free: Array, start: Array) -> None:
        hessian = _curvature(problem, problem.objective.evaluate(start))
        inverse = np.zeros_like(hessian)
        inverse[np.ix_(free, free)] = np.linalg.inv(hessian[np.ix_(free, free)])
        super().__init__(problem.objective, inverse)
        self._problem, self._free = problem, free

    def optimality(self, point: Point) -> float:
        scaled = point.gradient / self._problem.gradient_units(point)
        return float(np.abs(scaled[self._free]).max(initial=0.0))


def _curvature(problem: Problem, point: Point) -> Array:
    """A positive definite stand-in for the Hessian."""
    metric, coefs = problem.metric(point), problem.objective.hessian(point.theta, True)
    hessian = np.diag(metric)
    hessian[: len(coefs), : len(coefs)] = coefs + np.diag(1e-8 * metric[: len(coefs)])
    return hessian


def fit_support(
    problem: Problem, support: Array, start: Array, tol: float, maxiter: int | None = None
) -> Solution:
    """Minimize a smooth loss with every penalized coordinate outside the support held at zero."""
    free = support | ~problem.is_penalized
    columns = np.flatnonzero(problem.per_column(free))
    part, positions = problem.restrict(columns), problem.positions(columns)
    start = np.where(free, start, 0.0)[positions]
    solution = descend(
        _OnSupport(part, free[positions], start),
        start,
        tol=tol,
        maxiter=_MAXITER if maxiter is None else maxiter,
        stop=lambda point: problem.runs_away(point.theta, point.value),
    )
    return replace(solution, theta=problem.embed(columns, solution.theta))


class _Moves:
    """What a quadratic model at a fit expects from adding, dropping or swapping a coordinate."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        point = problem.objective.evaluate(theta)
        free = (theta != 0) | ~problem.is_penalized
        steepness = problem.per_column(np.where(free, np.inf, np.abs(point.gradient)))
        count = np.count_nonzero(steepness == np.inf) + _POOL // problem.loss.n_outputs + 1
        columns = np.sort(np.argsort(-steepness, kind="stable")[:count])
        positions = problem.positions(columns)
        part = problem.restrict(columns)
        point = point._replace(theta=theta[positions], gradient=point.gradient[positions])
        hessian, inside = _curvature(part, point), free[positions]
        inverse = np.linalg.inv(hessian[np.ix_(inside, inside)])
        cross = hessian[np.ix_(inside, ~inside)]
        shares = inverse @ cross
        rest = hessian.diagonal()[~inside] - np.einsum("ij,ij->j", cross, shares)
        # A column that the support already spans, such as a duplicate, has nothing to add.
        new = rest > 1e-6 * part.metric(point)[~inside]
        pull = (point.gradient[~inside] - point.gradient[inside] @ shares)[new]
        rest, shares = rest[new], shares[:, new]
        members = part.is_penalized[inside]
        coefs, spreads = point.theta[inside][members], inverse.diagonal()[members]
        self.members, self.others = positions[inside][members], positions[~inside][new]
        self.gains, self.costs = pull**2 / (2 * rest), coefs**2 / (2 * spreads)
        shares = shares[members]
        pulls = pull - shares * (coefs / spreads)[:, None]
        self.swaps = pulls**2 / (2 * (rest + shares**2 / spreads[:, None])) - self.costs[:, None]


class SubsetSolver:
    """Minimize the mean loss with k non-zeros, or plus α for each non-zero.

    Each size starts from the one below plus the best addition, or under ``"pd"`` from the
    proximal distance method. It then swaps coordinates while the loss falls, and its cheapest
    deletion challenges the size below (Pudil, Novovičová and Kittler, 1994). The search runs on
    ``search``, a smooth and convex stand-in; ``finish`` fits the model's own loss on a support.
    ``most`` is the largest size that a path considers.
    """

    def __init__(
        self,
        search: Problem,
        penalty: L0 | Sparse,
        controls: Controls,
        finish: Callable[[Array, float], Solution],
    ) -> None:
        self._search, self._penalty, self._finish = search, penalty, finish
        self._method = "pd" if controls.method == "pd" else "swap"
        self._distance = ProximalDistance(search, Sparse())
        zero = np.zeros(search.objective.size)
        self._best = {0: self._fit(zero != 0, zero)}
        self._finished: dict[tuple[bytes, float], Solution] = {}
        self._exhausted = False
        self.most = int(search.is_penalized.sum())

    def _fit(self, support: Array, start: Array) -> Solution:
        return fit_support(self._search, support, start, _SEARCH_TOLERANCE)

    def _moved(self, fit: Solution, drop: int | None, add: int | None) -> Solution:
        support = fit.theta != 0
        support[[each for each in (drop, add) if each is not None]] ^= True
        return self._fit(support, fit.theta)

    def _swapped(self, fit: Solution) -> tuple[Solution, _Moves]:
        while True:
            moves = _Moves(self._search, fit.theta)
            if not moves.swaps.size or self._search.runs_away(fit.theta, fit.value):
                return fit, moves
            drop, add = np.unravel_index(moves.swaps.argmax(), moves.swaps.shape)
            if moves.swaps[drop, add] < -0.3 * moves.costs[drop]:
                return fit, moves
            trial = self._moved(fit, moves.members[drop], moves.others[add])
            if not _lower(trial, fit):
                return fit, moves
            fit = trial

    def _grow(self) -> None:
        size = len(self._best)
        below = self._best[size - 1]
        if size == 1:
            self._moves = _Moves(self._search, below.theta)
        moves, search = self._moves, self._search
        exact = below.value <= 1e-14 * self._best[0].value and below.value >= 0
        if exact or not moves.others.size or search.runs_away(below.theta, below.value):
            self._exhausted = True
            return
        fit = self._moved(below, None, moves.others[moves.gains.argmax()])
        self._best[size], self._moves = self._swapped(fit)
        moves = self._moves
        while size > 1 and moves.members.size:
            drop = moves.members[moves.costs.argmin()]
            support = self._best[size].theta != 0
            support[drop] = False
            if np.array_equal(support, self._best[size - 1].theta != 0):
                break
            fit = self._moved(self._best[size], drop, None)
            if not _lower(fit, self._best[size - 1]):
                break
            size -= 1
            self._best[size], moves = self._swapped(fit)

    def reach(self, size: int) -> int:
        """Extend the sequence to this size, if it goes so far; returns the size reached."""
        size = min(size, self.most)
        while len(self._best) <= size and not self._exhausted:
            self._grow()
        return min(size, len(self._best) - 1)

    def at_size(self, size: int, tol: float) -> Solution:
        """The model's own fit on the best support of a size that has been reached."""
        theta = self._best[size].theta
        key = (np.flatnonzero(theta).tobytes(), tol)
        if key not in self._finished:
            if self._method == "pd" and size:
                near = self._distance.anneal(size, self._best[0].theta)
                rival = self._swapped(self._fit(near != 0, near))[0]
                theta = rival.theta if rival.value <= self._best[size].value else theta
            fit = self._finish(theta, tol)
            record = replace(fit.convergence, method=self._method)
            self._finished[key] = replace(fit, convergence=record)
        return self._finished[key]

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        if isinstance(self._penalty, Sparse):
            return self.at_size(min(int(level), self.reach(int(level) + _LOOKAHEAD)), tol)
        on, known = np.flatnonzero(self._search.is_penalized), 0
        while True:
            reached = self.reach(max(known + _LOOKAHEAD, len(self._best) - 1))
            fits = [self.at_size(size, tol) for size in range(reached + 1)]
            values = [fit.value + level * np.count_nonzero(fit.theta[on]) for fit in fits]
            finite = np.array([fit.convergence.converged for fit in fits])
            best = int(np.argmin(np.where(finite | ~finite.any(), values, np.inf)))
            if best + _LOOKAHEAD <= reached or best <= known:
                return replace(fits[best], value=values[best])
            known = best


def _lower(trial: Solution, fit: Solution) -> bool:
    return trial.value < fit.value - 1e-7 * abs(fit.value)
