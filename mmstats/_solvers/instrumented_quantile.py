"""Instrumented quantiles: the θ = (b, a) with mean [C, Z]ᵀψ(y − Cb − Da) = 0.

It is found exactly for one endogenous column (Chernozhukov and Hansen, 2006), and with ψ smoothed
for any number (Kaplan and Sun, 2017).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.order import robust_scale
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import NO_AUX
from mmstats._losses.check import Check, SmoothedCheck
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import GAP_TOLERANCE, Optima, finish_exactly
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_SMOOTHED_TOLERANCE = 1e-9
# In standard errors: how near zero a root is brought, and how far out one is looked for.
_NEAR, _FAR = 1e-10, 1e4


@dataclass(frozen=True)
class Equations:
    """``X`` is [C, D], the exogenous columns and then the endogenous; ``W`` is [C, Z].

    The columns of each are orthonormal under the mean with these ``weights``, which total one.
    """

    X: Array
    W: Array
    y: Array
    weights: Array
    n_exogenous: int

    def residuals(self, theta: Array) -> Array:
        return self.y - theta @ self.X.T

    def cross(self, values: Array, other: Array) -> Array:
        """The mean of w · value · otherᵀ over the rows."""
        return (self.W.T * (self.weights * values)) @ other

    def combined(self, combinations: Array) -> Equations:
        """With these combinations of the excluded instruments in their place."""
        C, Z = np.hsplit(self.W, [self.n_exogenous])
        return replace(self, W=np.hstack([C, Z @ np.linalg.qr(combinations)[0]]))

    def projected(self) -> Equations:
        """With the endogenous columns' least-squares fits as their instruments."""
        if self.W.shape == self.X.shape:
            return self
        return self.combined(self.cross(np.ones(1), self.X)[self.n_exogenous :, self.n_exogenous :])

    def two_stage(self) -> Array:
        ones = np.ones(1)
        return np.linalg.lstsq(self.cross(ones, self.X), self.cross(ones, self.y), None)[0]

    @cached_property
    def design(self) -> Design:
        even = np.ptp(self.weights) == 0
        return Design(MemoryRows(Block(self.W, self.y, None if even else self.weights)))


def _newton(
    equations: Equations, loss: SmoothedCheck, theta: Array, controls: Controls
) -> Solution:
    """Damped Newton steps on the smoothed equations; the certificate is their length."""

    def moments(at: Array) -> Array:
        psi = loss.level_derivative(equations.residuals(at), loss.levels)
        return (equations.weights * psi) @ equations.W

    values, tol, steps = moments(theta), controls.tol or _SMOOTHED_TOLERANCE, 0
    history = [float(np.linalg.norm(values))]
    while history[-1] > tol and steps < (50 if controls.maxiter is None else controls.maxiter):
        density = loss.second(equations.y, equations.X @ theta, NO_AUX)
        step = np.linalg.lstsq(equations.cross(density, equations.X), values, rcond=1e-13)[0]
        # Beyond a few bandwidths the Jacobian says nothing of the equations.
        step *= min(1.0, 10 * loss.bandwidth / (np.linalg.norm(step) or 1.0))
        for share in 0.5 ** np.arange(12):
            trial = moments(theta + share * step)
            if (length := float(np.linalg.norm(trial))) < (1 - 1e-4 * share) * history[-1]:
                break
        else:
            break
        theta, values, steps = theta + share * step, trial, steps + 1
        history.append(length)
    record = Convergence("newton", history[-1] <= tol, steps, history[-1], tuple(history))
    return Solution(theta, np.nan, record)


def median_pilot(equations: Equations) -> tuple[Array, float]:
    """A smoothed median fit whose bandwidth is about its residuals' robust scale; and that."""
    theta, scale = equations.two_stage(), np.inf
    floor = 1e-6 * robust_scale(equations.y, equations.weights)
    while True:
        previous, scale = scale, robust_scale(equations.residuals(theta), equations.weights)
        if scale <= floor or scale > 0.9 * previous:
            return theta, max(scale, floor)
        found = _newton(equations, Check(0.5).smoothed(scale, "gaussian"), theta, Controls())
        if not found.convergence.converged:
            return theta, scale
        theta = found.theta


def solve_smoothed(
    equations: Equations, loss: SmoothedCheck, start: Array, wide: float, controls: Controls
) -> Solution:
    """The root that is reached as the bandwidth is halved from ``wide`` to the loss's own."""
    steps = 0
    while wide > 1.5 * loss.bandwidth:
        found = _newton(equations, loss.smoothed(wide, "gaussian"), start, Controls(tol=1e-5))
        start = found.theta if found.convergence.converged else start
        steps, wide = steps + found.convergence.iterations, wide / 2
    found = _newton(equations, loss, start, controls)
    if not found.convergence.converged and controls.maxiter is None:
        found = _past_a_fold(equations, loss, found, controls)
    steps += found.convergence.iterations
    return replace(found, convergence=replace(found.convergence, iterations=steps))


def _past_a_fold(
    equations: Equations, loss: SmoothedCheck, stalled: Solution, controls: Controls
) -> Solution:
    """Newton stalls where few rows make the Jacobian singular; a wider one's steps carry on."""
    theta, W, weights = stalled.theta, equations.W, equations.weights
    wide = max(loss.bandwidth, 0.5 * robust_scale(equations.residuals(theta), weights))
    density = loss.smoothed(wide, "gaussian").second(equations.y, equations.X @ theta, NO_AUX)
    inverse = np.linalg.pinv(equations.cross(density, equations.X))
    for _ in range(10):
        for _ in range(30):
            psi = loss.level_derivative(equations.residuals(theta), loss.levels)
            theta = theta + 0.5 * inverse @ ((weights * psi) @ W)
        if (found := _newton(equations, loss, theta, controls)).convergence.converged:
            return found
    return stalled


class Tangent(NamedTuple):
    """How the coefficients on W move with the trial effect, and that effect's rough error."""

    rates: Array
    error: float


def tangent(equations: Equations, density: Array, q: float, nobs: float) -> Tangent:
    inverse = np.linalg.inv(equations.cross(density, equations.W))
    rates = -inverse @ equations.cross(density, equations.X[:, -1])
    noise = np.sqrt(q * (1 - q) / nobs) * np.linalg.norm(inverse[-1])
    rates[-1] = np.copysign(max(abs(rates[-1]), 1e-3), rates[-1])
    return Tangent(rates, float(noise / abs(rates[-1])))


class _Trials:
    """Quantile regressions of y − a·d on W, under a row of weights for each problem.

    A point is a row (b, γ, a), for γ the instrument's coefficient.
    """

    def __init__(self, equations: Equations, q: float, weights: Array | None) -> None:
        self._equations, self._loss, self._weights = equations, Check(q), weights
        self.count = 0

    def optima(self, which: Array, guesses: Array, prove_unique: bool = False) -> Optima:
        design, self.count = self._equations.design, self.count + 1
        changes = {"y": self._equations.y - guesses[:, -1:] * self._equations.X[:, -1]}
        if self._weights is not None:
            changes["weights"] = self._weights[which] * design.total_weight
        objective = Objective(design.transformed(lambda b: replace(b, **changes)), self._loss)
        return finish_exactly(CheckTerms(objective), guesses[:, :-1], prove_unique=prove_unique)

    def __call__(self, which: Array, guesses: Array) -> Array:
        return np.hstack([self.optima(which, guesses).thetas, guesses[:, -1:]])


def _brackets(trials: _Trials, first: Array, slope: Tangent) -> tuple[Array, Array]:
    """Two points on either side of a root, by widening steps; else the one nearest to a root."""
    unit = abs(slope.rates[-1]) * slope.error
    steps = -1.2 * first[:, -2] / slope.rates[-1]
    steps = np.copysign(np.maximum(np.abs(steps), 1e-3 * slope.error), steps)
    low, high, reached = first.copy(), first.copy(), {1: first.copy(), -1: first.copy()}
    pending = np.abs(first[:, -2]) > _NEAR * unit
    while (pending := pending & (np.abs(steps) < _FAR * slope.error)).any():
        for side, last in reached.items():
            # The tangent may point the wrong way only if the instrument is weak.
            which = np.flatnonzero(pending & ((side > 0) | (np.abs(steps) > 3 * slope.error)))
            if not which.size:
                continue
            moves = first[which, -1] + side * steps[which] - last[which, -1]
            found = trials(which, last[which] + np.outer(moves, np.append(slope.rates, 1.0)))
            crossed = found[:, -2] * first[which, -2] <= 0
            nearer = np.abs(found[:, -2]) < np.abs(high[which, -2])
            low[which[nearer]] = high[which[nearer]] = found[nearer]
            low[which[crossed]], high[which[crossed]] = last[which[crossed]], found[crossed]
            last[which], pending[which[crossed]] = found, False
        steps = steps * np.where(np.abs(steps) < slope.error, 3.0, 2.0)
    return low, high


def _roots(trials: _Trials, starts: Array, slope: Tangent, maxiter: int) -> tuple[Array, Array]:
    """Each problem's point with γ = 0, and whether it was found.

    γ is piecewise linear in a, so a secant through two points of the root's piece lands on it.
    Where the regression has several optima γ may jump over zero, and one between them is the root.
    """
    other, last = _brackets(trials, trials(np.arange(len(starts)), starts), slope)
    before, near = other.copy(), _NEAR * abs(slope.rates[-1]) * slope.error
    found, checked = other[:, -2] * last[:, -2] < 0, np.abs(last[:, -1] - other[:, -1])
    for step in range(maxiter + 1):
        width, size = np.abs(last[:, -1] - other[:, -1]), np.abs(last[:, -2])
        pending = found & (size > near) & (width > _NEAR * slope.error)
        if step == maxiter or not (which := np.flatnonzero(pending)).size:
            break
        here, there, earlier = last[which], other[which], before[which]
        with np.errstate(divide="ignore", invalid="ignore"):
            move = here[:, -2] * (earlier[:, -1] - here[:, -1]) / (here[:, -2] - earlier[:, -2])
        shares = move / (there[:, -1] - here[:, -1])
        halve = ~((shares > 0) & (shares < 1))
        if step % 4 == 3:
            halve, checked = halve | (width > 0.25 * checked)[which], width
        new = trials(which, here + np.where(halve, 0.5, shares)[:, None] * (there - here))
        crossed = new[:, -2] * here[:, -2] < 0
        other[which[crossed]], before[which], last[which] = here[crossed], here, new
    jumps = found & (size > near)
    shares = last[jumps, -2:-1] / (last[jumps, -2:-1] - other[jumps, -2:-1])
    last[jumps] += shares * (other[jumps] - last[jumps])
    return last, (found | (size <= near)) & ~pending


def solve_exactly(
    equations: Equations, q: float, start: Array, slope: Tangent, controls: Controls
) -> Solution:
    """The effect at which the instrument leaves the quantile regression of y − a·d on W.

    The certificate is the share of that regression's loss that the instrument could still remove.
    """
    trials, maxiter = _Trials(equations, q, None), controls.maxiter
    points, found = _roots(
        trials, np.insert(start, -1, 0.0)[None], slope, 200 if maxiter is None else maxiter
    )
    theta, best = np.delete(points[0], -2), trials.optima(np.zeros(1, int), points, True)
    value = float(
        equations.weights @ Check(q).value(equations.residuals(theta), np.zeros(1), NO_AUX)
    )
    floor = 1e-4 * float(equations.weights @ np.abs(equations.y)) + 1e-300
    gap = max(float(best.gaps[0]), abs(value - float(best.values[0])) / max(value, floor))
    converged = bool(found[0]) and gap <= (controls.tol or GAP_TOLERANCE)
    record = Convergence("inverse quantile", converged, trials.count, gap, (value,))
    return Solution(theta, value, record, bool(best.unique[0]))


def exact_replicates(
    equations: Equations, q: float, theta: Array, slope: Tangent, weights: Array
) -> Array:
    """The root near theta under each row of weights; NaN where there is none."""
    starts = np.tile(np.insert(theta, -1, 0.0), (len(weights), 1))
    points, found = _roots(_Trials(equations, q, weights), starts, slope, 200)
    return np.where(found[:, None], np.delete(points, -2, axis=1), np.nan)


def smoothed_replicates(
    equations: Equations, loss: SmoothedCheck, theta: Array, weights: Array
) -> Array:
    """As `exact_replicates`, for the smoothed equations."""
    each = (replace(equations, weights=row) for row in weights)
    found = [
        solve_smoothed(one, loss, theta, 2 * float(loss.bandwidth), Controls(tol=1e-7))
        for one in each
    ]
    return np.array([s.theta if s.convergence.converged else np.nan * theta for s in found])
