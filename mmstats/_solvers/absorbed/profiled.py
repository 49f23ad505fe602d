"""Smooth losses of a residual: damped Newton steps, with the largest term profiled out.

Such a loss is flat, or curves downward, on many rows. Every level of a few rows then needs a
damping and a number of steps of its own, and gets them in `_settle`, where levels are independent.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._linalg.effects import Term
from mmstats._linalg.effects.term import Basis, chunks, product, reciprocal
from mmstats._losses.base import Loss
from mmstats._solvers.absorbed.newton import Point, Step, evaluate, is_lower, newton_step
from mmstats._solvers.absorbed.problem import AbsorbedSolution, Problem, by_chunks
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

# Damping is the share of the reweighting curvature in a blend with Newton's.
_LEAST_DAMPING = 1e-7
_NEAR = 1e-2  # the optimality down to which a loss with several minima is only reweighted
_STRIDE = 0.25  # the longest step beyond reweighting under such a loss, in residual scales
_MOST_SETTLING = 60
_PATIENCE = 20


def minimize_profiled(
    problem: Problem, start: tuple[Array, Array], tol: float, maxiter: int
) -> AbsorbedSolution:
    """The certificate is the gradient's length in the MM metric, over slopes, aux and effects."""
    # The columns are swept again in place; ``taken`` is what that has cost them since the Gram's.
    loss, within, gram = problem.loss, problem.within, problem.gram
    taken = np.zeros((len(within), problem.effects.size))
    # Responses and predictors are kept as differences from the latest fit, so that a large
    # effect does not round away the last steps.
    given, (theta, eta) = problem, start
    problem = given.with_response(given.block.y - eta)
    point = _settled(problem, theta, np.broadcast_to(0.0, eta.size), 1e-2)
    history, damping, last = [point.value], 1.0, np.inf
    least, stalled = np.inf, 0
    while True:
        problem, eta = problem.with_response(problem.block.y - point.eta), eta + point.eta
        point = point._replace(eta=np.broadcast_to(0.0, eta.size))
        optimality, keeps_zeros = _certificate(given, point, gram, taken)
        converged = optimality <= tol and keeps_zeros
        is_level = history[-2:][0] - point.value <= 1e-14 * abs(point.value)
        stalled = stalled + 1 if is_level and optimality > 0.9 * least else 0
        least = min(least, optimality)
        if converged or len(history) > maxiter or stalled > _PATIENCE:
            break
        if not loss.convex and optimality > _NEAR:
            damping = 1.0
        elif not loss.convex and 0.9 * last < optimality < 1.1 * last and damping < 1e-3:
            damping = 0.3  # Newton's curvature hides a direction that curves downward.
        normal = problem.effects.normal(_curvature(problem, point, damping))
        taken += normal.sweep(within, 1e-4)
        step = newton_step(problem, point, normal, within, 1e-4, damping)
        del normal
        moved, length = _search(problem, point, step, damping, optimality / 100)
        if moved is None and damping == 1:
            break
        del step
        point, last = moved or point, optimality
        history.append(point.value)
        damping = float(np.clip(damping * (0.1 if length == 1 else 2 / length), _LEAST_DAMPING, 1))
    values = tuple(value / problem.weight for value in history)
    return AbsorbedSolution(
        point.theta,
        values[-1],
        Convergence("newton", converged, len(values) - 1, optimality, values),
        alpha=problem.effects_in(point.theta, eta),
        eta=eta,
    )


def _scale(loss: Loss, aux: Array) -> float:
    """The size of residual at which the loss bends."""
    return float(np.sqrt(loss.unit(aux) / loss.bound(aux)))


def _certificate(problem: Problem, point: Point, gram: Array, taken: Array) -> tuple[float, bool]:
    aux, p = point.theta[problem.n_columns :], problem.n_columns
    bound = float(problem.loss.bound(aux))
    metric = problem.weight * np.eye(point.theta.size)
    metric[:p, :p] = gram
    slopes = problem.within @ point.slope + taken @ problem.effects.sums(point.slope)
    gradient = np.append(slopes, point.aux_gradient)
    step, squared = problem.prices.step(point.theta, gradient, bound * metric)
    move = problem.effects.times(problem.normal.solve_weighted(point.slope, 1e-2))
    squared += float(problem.block.total(move * move)) / bound
    optimality = float(np.sqrt(squared / (problem.weight * problem.loss.unit(aux))))
    return optimality, Step(step, move, squared).keeps_zeros(point)


def _curvature(problem: Problem, point: Point, damping: float) -> Array:
    """The blend; reweighting alone on the levels where that would not curve upward."""
    loss, block, aux = problem.loss, problem.block, point.theta[problem.n_columns :]
    working = block.weigh(by_chunks(loss.working_weights, block.y, point.eta, aux))
    if damping == 1:
        return working
    blend = (1 - damping) * block.weigh(by_chunks(loss.second, block.y, point.eta, aux))
    blend += damping * working
    for term in () if loss.convex else problem.effects.terms[::-1]:
        if (is_bent := _is_bent(Basis(term, blend), Basis(term, working))).any():
            blend = np.where(term.spread(is_bent), working, blend)
    return blend


def _is_bent(basis: Basis, working: Basis) -> Array:
    lost = (basis.mass <= 1e-6 * working.mass) & (working.mass > 0)
    return lost.reshape(basis.term.width, -1).any(axis=0)


def _search(
    problem: Problem, point: Point, step: Step, damping: float, tol: float
) -> tuple[Point | None, float]:
    loss, length = problem.loss, 1.0
    if not loss.convex and damping < 1:
        reach = float(np.sqrt(problem.block.total(step.eta**2) / problem.weight))
        length = min(_STRIDE * _scale(loss, point.theta[problem.n_columns :]) / (reach or 1.0), 1.0)
    for _ in range(30 if damping == 1 else 4):
        theta, eta = point.theta + length * step.theta, point.eta + length * step.eta
        trial = _settled(problem, theta, eta, min(tol, 1e-3))
        if is_lower(trial, point):
            return trial, length
        length /= 3
    return None, length


def _settled(problem: Problem, theta: Array, eta: Array, tol: float) -> Point:
    block, aux = problem.block, theta[problem.n_columns :]
    eta = _settle(problem.loss, problem.effects.lead, block.y, block.weights, eta, aux, tol)
    return evaluate(problem, theta, eta)


def _settle(
    loss: Loss, term: Term, y: Array, weights: Array | None, eta: Array, aux: Array, tol: float
) -> Array:
    """The predictor with each level of a term at its own minimum. Those that reach it drop out."""

    def weighted(function: Callable[[Array, Array, Array], Array], at: Array) -> Array:
        return product(by_chunks(function, y, at, aux), weights)

    scale, settled, rows = _scale(loss, aux), eta.copy(), np.arange(y.size)
    least, mass = tol * scale * float(loss.bound(aux)), term.totals(weights)
    damping, values = np.full(term.n_levels, 0.01), None
    for _ in range(_MOST_SETTLING):
        sums = term.sums(weighted(loss.slope, eta))
        if term.slopes is None:
            is_open = np.abs(sums) > least * mass
        else:
            squares = (sums * Basis(term, weights).solve(sums)).reshape(-1, term.width)
            is_open = squares.sum(axis=1) > least**2 * mass
        if not is_open.any():
            break
        if not is_open.all():
            kept = np.flatnonzero(term.spread(is_open))
            term, y, eta, rows = term.take(kept), y[kept], eta[kept], rows[kept]
            weights = None if weights is None else weights[kept]
            mass, damping, sums = mass[is_open], damping[is_open], sums[is_open.repeat(term.width)]
            values = None if values is None else values[is_open]
        if values is None:
            values = term.totals(weighted(loss.value, eta))
        working, second = weighted(loss.working_weights, eta), weighted(loss.second, eta)
        for part in chunks(y.size):
            second[part] += damping[term.codes[part]] * (working[part] - second[part])
        blend = Basis(term, second)
        step = -blend.solve(sums)
        if not loss.convex:
            step = _within_basin(step, blend, Basis(term, working), sums, _STRIDE * scale, damping)
        del working, second
        trial = eta + term.times(step)
        trial_values = term.totals(weighted(loss.value, trial))
        is_better = trial_values <= values + 1e-13 * (np.abs(values) + loss.unit(aux) * mass)
        settled[rows] = eta = (
            trial if is_better.all() else np.where(term.spread(is_better), trial, eta)
        )
        values = np.where(is_better, trial_values, values)
        mass[~is_better & (damping == 1)] = np.inf
        damping = np.clip(damping * np.where(is_better, 0.2, 10.0), _LEAST_DAMPING, 1.0)
    return settled


def _within_basin(
    step: Array, blend: Basis, working: Basis, sums: Array, stride: float, damping: Array
) -> Array:
    """Newton's step if it is short, and else the longer of a stride and the reweighted step."""
    term = blend.term
    safe = -working.solve(sums)

    def size(effects: Array) -> Array:
        if term.slopes is None:
            return np.abs(effects)
        sizes = np.zeros(term.n_levels)
        np.maximum.at(sizes, term.codes, np.abs(term.times(effects)))
        return sizes

    is_long = _is_bent(blend, working) | (size(step) > stride)
    stretch = np.maximum(stride * (1 - damping) * reciprocal(size(safe)), 1.0)
    return np.where(is_long.repeat(term.width), safe * stretch.repeat(term.width), step)
