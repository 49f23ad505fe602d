"""Smooth, unpenalized objectives: the surrogates, and the choice among them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mmstats._linalg.matrix import positive_inverse
from mmstats._solvers.mm import descend
from mmstats._solvers.objective import Objective, Point
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

SMOOTH_METHODS = ("auto", "mm", "irls", "newton")
TOLERANCE = 1e-9
IN_BASIN = 1e-4  # the optimality from which every solver ends at the same minimum
_MAXITER = 2000
_PATIENCE = 150
# Up to this many parameters, a Hessian costs about as much as reading the rows from files.
_MOST_FOR_NEWTON = 200


@dataclass(frozen=True)
class Controls:
    """The user's choice of solver, and its limits. None leaves a choice to the solver."""

    method: str = "auto"
    acceleration: str | None = None
    tol: float | None = None
    maxiter: int | None = None


class FixedCurvature:
    """The deweighted surrogate, whose curvature is the loss's bound times the Gram matrix."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def evaluate(self, theta: Array) -> Point:
        return self.objective.evaluate(theta)

    def optimality(self, point: Point) -> float:
        return self.objective.optimality(point)

    def precondition(self, point: Point, vector: Array) -> Array:
        return self.objective.precondition(point, vector)

    def step(self, point: Point) -> Array:
        return -self.precondition(point, point.gradient)

    def limit(self, point: Point, step: Array) -> Array:
        if self.objective.loss.convex:
            return step
        return step / max(2 * float(self.objective.reach(point, step)), 1.0)


class FrozenCurvature(FixedCurvature):
    """A Hessian taken once, near the optimum or from a sample of the rows."""

    def __init__(self, objective: Objective, inverse: Array) -> None:
        super().__init__(objective)
        self._inverse = inverse

    def precondition(self, point: Point, vector: Array) -> Array:
        return vector @ self._inverse


class Reweighted(FixedCurvature):
    """Curvature rebuilt at every point: from the IRLS weights, or Newton's own."""

    def __init__(self, objective: Objective, working: bool) -> None:
        super().__init__(objective)
        self._working = working
        self._point: Point | None = None
        self._inverse = np.zeros((0, 0))

    def evaluate(self, theta: Array) -> Point:
        self.objective.design.rows.foresee(lambda: self.objective.hessian(theta, self._working))
        return self.objective.evaluate(theta)

    def precondition(self, point: Point, vector: Array) -> Array:
        if point is not self._point:
            self._point, self._inverse = point, self._rebuilt(point)
        return vector @ self._inverse

    def _rebuilt(self, point: Point) -> Array:
        inverse = self.objective.precondition(point, np.eye(self.objective.size))
        for working in (True,) if self._working else (False, True):
            try:
                leading = positive_inverse(self.objective.hessian(point.theta, working))
            except np.linalg.LinAlgError:
                continue
            inverse[: len(leading), : len(leading)] = leading
            break
        return inverse


def damped_inverse_hessian(objective: Objective, point: Point, bold: bool = False) -> Array:
    """An inverse Hessian that is safe to step by, even from few rows or off a minimum.

    A ``bold`` one follows flat directions far, and so needs the driver's descent safeguard.
    """
    bound_inverse = objective.precondition(point, np.eye(objective.size))
    root = np.linalg.cholesky(bound_inverse)
    shares, axes = np.linalg.eigh(root.T @ objective.hessian(point.theta) @ root)
    typical = float(np.median(shares))
    if bold:
        shares = np.maximum(np.abs(shares), max(min(objective.optimality(point), 1e-3), 1e-10))
    elif not typical > 0:
        return bound_inverse
    else:
        # A direction that the rows do not curve, such as a rare level, is given the typical share.
        shares = np.where(shares < 1e-3 * typical, typical, np.maximum(shares, 0.05 * typical))
    axes = root @ axes
    return (axes / shares) @ axes.T


def pilot_size(objective: Objective) -> int:
    """Rows enough for a fit, and a Hessian, that are close to those of all the rows."""
    return max(int(objective.design.n_rows ** (2 / 3) * objective.size ** (1 / 3)), 2000)


def starts_from_sample(objective: Objective) -> bool:
    """Whether the rows so outnumber the columns that a sample gives a start and a metric."""
    enough = objective.design.n_rows >= max(8 * pilot_size(objective), 30_000)
    return enough and objective.loss.separable


def minimize_smooth(
    objective: Objective,
    start: Array,
    controls: Controls,
    stop: Callable[[Point], bool] | None = None,
) -> Solution:
    """Minimize the mean loss, by MM with one factorization (Heng, Zhou and Lange) or by IRLS.

    ``"auto"`` is MM with quasi-Newton acceleration. When the rows far outnumber the columns, it
    first fits a sample of them and takes its metric from there. Should that crawl, as it does when
    few rows curve the loss, the metric becomes the Hessian, taken afresh from time to time.
    """
    tol = controls.tol or TOLERANCE
    maxiter = _MAXITER if controls.maxiter is None else controls.maxiter
    surrogate = FixedCurvature(objective)
    method, acceleration = "mm", controls.acceleration or "quasi-newton"
    if controls.method in ("irls", "newton"):
        surrogate = Reweighted(objective, working=controls.method == "irls")
        method, acceleration = controls.method, controls.acceleration or "none"
    elif controls.method == "auto" and controls.acceleration is None:
        return _minimize_automatically(objective, start, tol, maxiter, stop)
    return descend(
        surrogate,
        start,
        tol=tol,
        maxiter=maxiter,
        acceleration=acceleration,
        method=method,
        stop=stop,
    )


def minimize_in_basin(objective: Objective, start: Array, controls: Controls) -> Solution:
    """Of several minima, the one that plain reweighting reaches, whatever the solver.

    Longer steps can cross into another basin, so the chosen solver takes over only near the end.
    """
    plain = controls.method == "irls" and controls.acceleration in (None, "none")
    if objective.loss.convex or plain or objective.tilt is not None:
        return minimize_smooth(objective, start, controls)
    near = Controls("irls", tol=max(IN_BASIN, controls.tol or 0), maxiter=controls.maxiter)
    first = minimize_smooth(objective, start, near)
    if controls.maxiter is not None:
        controls = replace(controls, maxiter=controls.maxiter - first.convergence.iterations)
    return joined(first, minimize_smooth(objective, first.theta, controls))


def _minimize_automatically(
    objective: Objective,
    start: Array,
    tol: float,
    maxiter: int,
    stop: Callable[[Point], bool] | None,
) -> Solution:
    if spares_passes(objective) and (found := _in_few_passes(objective, start, tol, maxiter, stop)):
        return found
    surrogate, start = _from_sample(objective, start, stop)
    stage = min(_PATIENCE + objective.size, maxiter)
    solution = descend(surrogate, start, tol=tol, maxiter=stage, stop=stop)
    ran_out = solution.convergence.iterations == stage
    while ran_out and not solution.convergence.converged:
        stage = min(20, maxiter - solution.convergence.iterations)
        if stage == 0:
            break
        inverse = damped_inverse_hessian(objective, objective.evaluate(solution.theta), True)
        surrogate = FrozenCurvature(objective, inverse)
        later = descend(surrogate, solution.theta, tol=tol, maxiter=stage, stop=stop)
        solution, ran_out = joined(solution, later), later.convergence.iterations == stage
    return solution


def spares_passes(objective: Objective) -> bool:
    """Whether to spend arithmetic on fewer passes, as each reads the rows again."""
    return not objective.design.rows.in_memory and objective.size <= _MOST_FOR_NEWTON


def _in_few_passes(
    objective: Objective,
    start: Array,
    tol: float,
    maxiter: int,
    stop: Callable[[Point], bool] | None,
) -> Solution | None:
    """Newton's steps from the optimum of a sample, if they converge as they should."""
    sample = objective.sample(max(3 * pilot_size(objective), 100_000))
    # On a sample the loss may fall for ever along a rare level, which a loose fit does not follow.
    whole = sample.design.n_rows == objective.design.n_rows
    rough = tol if whole else max(tol, 1e-4)
    pilot = _minimize_automatically(sample, start, rough, min(maxiter, _PATIENCE), stop)
    if not pilot.convergence.converged:
        return None
    newton = Controls("newton", tol=tol, maxiter=min(maxiter - pilot.convergence.iterations, 15))
    found = minimize_smooth(objective, pilot.theta, newton, stop)
    if not found.convergence.converged:
        return None
    return joined(pilot, found, pilot.convergence.method) if whole else found


def _from_sample(
    objective: Objective, start: Array, stop: Callable[[Point], bool] | None
) -> tuple[FixedCurvature, Array]:
    if not starts_from_sample(objective):
        return FixedCurvature(objective), start
    count = pilot_size(objective)
    sample = objective.sample(count)
    if objective.loss.convex:
        pilot = minimize_smooth(sample, start, Controls("mm", tol=1e-3, maxiter=40), stop)
        if not pilot.convergence.converged:
            return FixedCurvature(objective), start
        start = pilot.theta
    sample = objective.sample(3 * count)
    return FrozenCurvature(objective, damped_inverse_hessian(sample, sample.evaluate(start))), start


def joined(earlier: Solution, later: Solution, method: str | None = None) -> Solution:
    """The later solution, with the steps of the stage that led to it in its record."""
    before, after = earlier.convergence, later.convergence
    record = replace(
        after,
        method=method or after.method,
        iterations=before.iterations + after.iterations,
        history=before.history + after.history,
    )
    return replace(later, convergence=record)
