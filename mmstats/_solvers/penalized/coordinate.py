"""Proximal Newton steps by coordinate descent, on a working set of columns."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._linalg.matrix import inverse_root
from mmstats._solvers.objective import Point
from mmstats._solvers.penalized.kernels import MOST_SWEEPS, descend_coordinates
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.regularizers import Shrinkage
from mmstats._solvers.penalized.surrogate import PenalizedPoint, PenalizedSurrogate
from mmstats._solvers.penalized.thresholding import ThresholdingSolver
from mmstats._solvers.penalized.working_set import Curvature, WorkingSet, worst
from mmstats._solvers.smooth import Controls, joined
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties._base import Separable

_MAXITER = 1000
_MOST_STOPS = 60
_LEAST_DAMPING = 1e-12
# A larger working set would need too large a Hessian, and goes to the matrix-free solver.
_MOST_COORDINATES = 4000
FEW_COORDINATES = 40
# From so many sweeps over so many coordinates, updating a factor is the cheaper way.
_CRAWLING_SWEEPS, _CRAWLING_SIZE = 15, 200


class _ProximalNewton(PenalizedSurrogate):
    """The loss's quadratic model plus the penalty, damped until its minimizer descends."""

    regularizer: Shrinkage

    def __init__(self, shrinkage: Shrinkage, solver: CoordinateSolver, tol: float) -> None:
        super().__init__(shrinkage)
        self._solver, self._curvature, self._tol = solver, solver.curvature, tol
        self._anchor: Point | None = None
        self._steps, self._before, self._stalled = 0, np.inf, False
        self._patience = 0

    def smooth(self, theta: Array) -> Point:
        anchor = self._anchor
        if anchor is not None and self._curvature.exact and self._curvature.size:
            move = theta - anchor.theta
            gradient = anchor.gradient + self._curvature.times(move)
            value = anchor.value + 0.5 * move @ (anchor.gradient + gradient)
            # Far below the anchor, the difference would have lost the digits that are compared.
            if value > 0.01 * anchor.value:
                return Point(theta, float(value), gradient, anchor.aux_curvature)
        self._anchor = super().smooth(theta)
        return self._anchor

    def move(self, point: PenalizedPoint) -> Array:
        slow = point.violation > 0.3 * self._before
        self._steps, self._before = self._steps + 1, point.violation
        if self._steps > self._patience and (self._stalled or (slow and self._steps > 3)):
            self._stalled, self._before = False, np.inf
            step = self._newton_on_support(point)
            if step is not None:
                return step
            self._patience = self._steps + 3
        return self._damped_step(point)

    def _damped_step(self, point: PenalizedPoint) -> Array:
        solver, curvature = self._solver, self._curvature
        fresh = curvature.exact and curvature.size > 0
        if not curvature.size or curvature.due:
            curvature.refresh(point.smooth, rough=curvature.size > 0)
            fresh = not curvature.is_rough
        taper = self.regularizer.penalty._taper(self.regularizer.alpha)
        if not self.problem.loss.convex:
            taper = None
        for _ in range(40):
            step = self._sweep(point, taper)
            if np.isfinite(step).all() and self.descends(point, self.limit(point, step)):
                solver.damping = solver.damping / 5 if solver.damping > 1e-7 else _LEAST_DAMPING
                return step
            if not fresh:
                curvature.refresh(point.smooth)
                fresh = True
            elif taper is not None:
                taper = None
            else:
                solver.damping = max(8 * solver.damping, 1e-4)
        solver.damping = _LEAST_DAMPING
        return np.zeros(step.size)

    def _sweep(self, point: PenalizedPoint, taper: tuple[float, float] | None) -> Array:
        curvature, shrinkage, order = self._curvature, self.regularizer, self._curvature.order
        sizes = np.zeros(order.size) if taper else self.problem.sizes(point.theta)
        damping = (
            self._solver.damping * shrinkage.levelled(self.problem.metric(point.smooth))[order]
        )
        share = 1e-6 if curvature.exact and (taper or shrinkage.penalty.convex) else 1e-2
        model = curvature.matrix, point.theta[order], point.smooth.gradient[order]
        caps = shrinkage.slopes(sizes)[order]
        tolerances = point.units[order] * max(0.3 * self._tol, share * point.violation)
        # Least squares has one Hessian for the whole path, so that one factor serves it all.
        plain = curvature.exact and shrinkage.penalty.convex and self.problem.groups is None
        if plain and self._solver.crawls and not shrinkage.ridge.any():
            found = curvature.factor.minimize(*model, caps, tolerances)
            if found is not None:
                return found - point.theta
        found, sweeps = descend_coordinates(
            *model,
            damping,
            np.maximum(curvature.diagonal, 0) + damping,
            curvature.bounds,
            caps,
            shrinkage.ridge[order],
            *(taper or (0.0, 0.0)),
            tolerances,
            self._solver.most_sweeps,
        )
        curvature.record_step(sweeps)
        self._stalled = sweeps == MOST_SWEEPS
        self._solver.crawls |= sweeps >= _CRAWLING_SWEEPS and order.size >= _CRAWLING_SIZE
        step = np.empty(order.size)
        step[order] = found - point.theta[order]
        return step

    def _newton_on_support(self, point: PenalizedPoint) -> Array | None:
        """Newton's step where the objective is smooth, cut at each coefficient that reaches zero.

        Sweeps crawl along the valleys of correlated columns; this crosses them at once.
        """
        problem, shrinkage, theta = self.problem, self.regularizer, point.theta
        sizes = problem.sizes(theta)
        kinked = shrinkage.slopes(np.zeros(theta.size)) > 0
        active = np.flatnonzero((sizes > 0) | ~kinked)
        size = self._curvature.size
        whole = self._curvature.matrix[:size, :size]
        if not self._curvature.exact:
            whole = problem.objective.hessian(theta)
        loss = whole[np.ix_(active, active)] + np.diag(1e-11 * problem.metric(point.smooth)[active])
        for bending in (False,) if shrinkage.penalty.convex else (True, False):
            try:
                root = inverse_root(loss + shrinkage.hessian(theta, active, bending))
            except np.linalg.LinAlgError:
                continue
            stops = (kinked & (problem.group_sizes == 1))[active]
            step = np.zeros(theta.size)
            step[active] = _walk(root, point.gradient[active], theta[active], stops)
            for share in (1.0, 0.3, 0.05):
                if step.any() and self.descends(point, self.limit(point, share * step)):
                    return share * step
        return None


def _walk(root: Array, gradient: Array, start: Array, stops: Array) -> Array:
    """Towards a quadratic's minimum, holding at zero each of the ``stops`` that gets there.

    The inverse Hessian is ``root @ root.T``. Each stop takes a term of rank one from it.
    """
    x, direction = start.copy(), -root @ (gradient @ root)
    taken, free = np.zeros((_MOST_STOPS, x.size)), np.ones(x.size)
    for count in range(_MOST_STOPS):
        crossing = np.flatnonzero(stops & (x * (x + direction) < 0))
        if not crossing.size:
            return x + direction - start
        shares = -x[crossing] / direction[crossing]
        first = crossing[shares.argmin()]
        x += shares.min() * direction
        x[first] = free[first] = 0.0
        column = root @ root[first] - taken[:count, first] @ taken[:count]
        if column[first] <= 0:
            break
        taken[count] = column / np.sqrt(column[first])
        direction -= direction[first] / column[first] * column
        direction *= (1 - shares.min()) * free
    return x - start


class CoordinateSolver:
    """Minimize mean loss + Σ p(|β_j|) by coordinate descent (Friedman et al., 2010).

    It works on the columns that are active or about to be, by their gradients extrapolated along
    the path, and ends only when no other column violates its optimality condition. Rows that are
    not in memory are read through the objective alone, with every column in the working set.
    """

    def __init__(self, problem: Problem, penalty: Separable, controls: Controls) -> None:
        self._problem, self._penalty, self._controls = problem, penalty, controls
        self._maxiter = _MAXITER if controls.maxiter is None else controls.maxiter
        self.most_sweeps = max(min(MOST_SWEEPS, self._maxiter), 1)
        self.damping, self.crawls = _LEAST_DAMPING, False
        self._working = WorkingSet(problem, penalty.convex and problem.loss.convex)
        self.curvature = Curvature(self._working)
        self._screens: list[tuple[float, Array]] = []
        self._anchor: Point | None = None
        self._anchor_slope: Array | None = None
        size, rows = problem.objective.size, problem.rows
        tall = self.curvature.exact and size <= min(rows.n_rows / 10, 500)
        self._takes_all = size <= FEW_COORDINATES or tall or not rows.in_memory

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, working = self._problem, self._working
        thresholds = Shrinkage(problem, self._penalty, level).slopes(np.zeros(start.size))
        needed = problem.per_column((start != 0) | (thresholds == 0)) | self._takes_all
        active = np.count_nonzero(needed)
        if working.columns.size > 2 * active + 60:
            working.clear()
            self.curvature.clear()
        wanted = needed | self._expected(level, thresholds, int(active))
        solution: Solution | None = None
        while True:
            count = np.count_nonzero(wanted | ~working.outside) * problem.loss.n_outputs
            if count > _MOST_COORDINATES:
                return ThresholdingSolver(problem, self._penalty, self._controls).solve(
                    level, start, tol
                )
            if (wanted & working.outside).any() or not working.columns.size:
                self._widen(wanted)
            used = 0 if solution is None else solution.convergence.iterations
            surrogate = _ProximalNewton(Shrinkage(working.part, self._penalty, level), self, tol)
            surrogate._anchor = self._anchor
            part = surrogate.minimize(start[working.positions], tol, self._maxiter - used, "cd")
            if surrogate._anchor is not self._anchor:
                self._anchor, self._anchor_slope = surrogate._anchor, None
            solution = part if solution is None else joined(solution, part)
            start = problem.embed(working.columns, part.theta)
            if not (part.convergence.converged and working.outside.any()):
                break
            gradient, margin = working.screen(working.slope(part.theta))
            self._screens = [
                *[s for s in self._screens[-2:] if s[0] != level][-1:],
                (level, gradient),
            ]
            excess = problem.per_column(problem.sizes(gradient) + margin - thresholds)
            wanted = worst(problem, excess * working.outside, int(np.count_nonzero(part.theta)))
            if not wanted.any():
                break
        return replace(solution, theta=start)

    def _widen(self, wanted: Array) -> None:
        """Take in columns. A quadratic loss's anchor then needs only their own gradients."""
        working, anchor, before = self._working, self._anchor, self._working.columns.size
        if not (self.curvature.exact and self.curvature.size and working.compiled):
            anchor = self._anchor = self._anchor_slope = None
        if anchor is not None and self._anchor_slope is None:
            self._anchor_slope = working.slope(anchor.theta)
        working.add(wanted)
        self.curvature.extend()
        if anchor is not None:
            gradient = self._anchor_slope @ working.part.rows.whole().X[:, before:]
            self._anchor = anchor._replace(
                theta=np.append(anchor.theta, np.zeros(gradient.size)),
                gradient=np.append(anchor.gradient, gradient),
            )

    def _expected(self, level: float, thresholds: Array, active: int) -> Array:
        """The columns whose gradients, continued in a line from the last levels, near the limit."""
        problem = self._problem
        if not self._screens:
            return np.zeros(problem.n_columns, dtype=bool)
        (older, before), (last, gradient) = self._screens[0], self._screens[-1]
        if older > last > level:
            gradient = gradient + (gradient - before) * min((last - level) / (older - last), 1.0)
        excess = problem.per_column(problem.sizes(gradient) - 0.975 * thresholds)
        return worst(problem, excess * self._working.outside, active)
