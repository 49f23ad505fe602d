"""Likelihoods, by Newton's method with the effects eliminated at each step."""

from __future__ import annotations

import numpy as np

from mmstats._linalg.effects import Normal
from mmstats._linalg.effects.normal import EXACT
from mmstats._solvers.absorbed.newton import Point, Step, evaluate, is_lower, newton_step
from mmstats._solvers.absorbed.problem import AbsorbedSolution, Problem, by_chunks, transposed
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

_NO_GAIN = 1e-9  # in the total log-likelihood
_LONGEST = 3.0  # the furthest that a level's own step moves its predictors
_MOVING = 0.1


def maximize_likelihood(
    problem: Problem, start: tuple[Array, Array] | None, tol: float, maxiter: int
) -> AbsorbedSolution:
    """The certificate is the length of Newton's step, in slopes and effects together."""
    loss, block, p = problem.loss, problem.block, problem.n_columns
    within = transposed(block.X)
    point = evaluate(problem, *(start or _first_guess(problem)))
    history, idle, optimality = [point.value], 0, 1.0
    while True:
        aux = point.theta[p:]
        curvature = block.weigh(by_chunks(loss.second, block.y, point.eta, aux))
        normal = problem.effects.normal(curvature)
        # What a loose sweep leaves, the next takes out; the last is exact.
        accuracy = 1e-3 if optimality > 1e-4 else 1e-6
        normal.sweep(within, accuracy)
        step = newton_step(problem, point, normal, within, accuracy)
        unit = loss.unit(aux)
        optimality = float(np.sqrt(step.squared / (problem.weight * unit)))
        is_spent = optimality <= tol or step.squared < _NO_GAIN * unit * problem.weight / len(block)
        idle = idle + 1 if is_spent and _runs_on(problem, step, within) else 0
        converged = optimality <= tol and not idle and step.keeps_zeros(point)
        if converged or idle > 3 or len(history) > maxiter:
            break
        moved = _search(problem, point, step, normal)
        if moved is None:
            break
        point = moved
        history.append(point.value)
    if not normal.is_direct:
        normal.sweep(within, EXACT)
    values = tuple(value / problem.weight for value in history)
    return AbsorbedSolution(
        point.theta,
        values[-1],
        Convergence("newton", converged, len(values) - 1, optimality, values),
        alpha=problem.effects_in(point.theta, point.eta),
        eta=point.eta,
        partialled=within.T,
        direction=_direction(step, within) if idle else None,
    )


def _first_guess(problem: Problem) -> tuple[Array, Array]:
    """No slopes, and the largest term fitted roughly to the means of its levels."""
    loss, block, lead = problem.loss, problem.block, problem.effects.lead
    theta = np.zeros(problem.n_columns + loss.n_aux)
    offset = problem.known(theta)
    levelled = [term for term in problem.effects.terms if term.intercept]
    if not levelled:
        return theta, offset
    term = lead if lead.intercept else levelled[0]
    mass, total = term.totals(block.weights), term.totals(block.weigh(block.y))
    prior = 0.5 * problem.weight / len(block)
    if loss.saturation is None:
        top = offset.max()
        exposure = term.totals(block.weigh(np.exp(offset - top)))
        total = np.where(total > 0, total, prior * total.sum() / problem.weight) + 1e-300
        level = np.log(total / np.where(exposure > 0, exposure, exposure.mean())) - top
    else:
        # The slope at zero tells the logit's scale from the probit's.
        level = np.log((total + prior) / (mass - total + prior)) / (4 * loss.link.rate(np.zeros(1)))
        level -= term.totals(block.weigh(offset)) / np.where(mass > 0, mass, 1.0)
    return theta, offset + term.spread(level)


def _search(problem: Problem, point: Point, step: Step, normal: Normal) -> Point | None:
    """Take the step, with each level's own part of it reined in, or a fraction of that.

    That part is orthogonal to the rest, so shortening it leaves a direction of descent, and one
    flat level does not hold all the others back.
    """
    lead, move = normal.lead.term, step.eta
    own = -normal.lead.solve_weighted(point.slope)
    if lead.slopes is None:
        size = np.abs(own)
    else:
        size = np.zeros(lead.n_levels)
        np.maximum.at(size, lead.codes, np.abs(lead.times(own)))
    if lead.slopes is None and problem.loss.saturation is None:
        # Poisson's exact step for one level.
        reined = np.log1p(np.maximum(own, -0.9))
    else:
        reined = own * (_LONGEST / np.maximum(size, _LONGEST)).repeat(lead.width)
    if size.max() > 1e-8:
        move = move + lead.times(reined - own)
    length = 1 / max(np.abs(step.theta[problem.n_columns :]).max(initial=0) / 2, 1.0)
    for _ in range(60):
        trial = evaluate(problem, point.theta + length * step.theta, point.eta + length * move)
        if is_lower(trial, point):
            return trial
        length /= 2
    return None


def _runs_on(problem: Problem, step: Step, within: Array) -> bool:
    """Whether a step that gains nothing still moves rows, as it does for ever under separation."""
    weights = problem.block.weights
    rows = slice(None) if weights is None else weights > 0
    move = step.eta[rows]
    longest = np.abs(move).max()
    if longest < _MOVING:
        return False
    if np.abs(step.theta[: len(within)] @ within)[rows].max() > _MOVING:
        return True
    # A level whose rows are all fitted almost perfectly is flat, but some of them lose by its move.
    y = problem.block.y[rows]
    gains = np.where(move < 0, y == 0, (y == 1) & (problem.loss.saturation is not None))
    return bool(np.abs(move[~gains]).max(initial=0) < 1e-3 * longest)


def _direction(step: Step, within: Array) -> Array:
    """The step, in the slopes that move some row."""
    direction = np.zeros(step.theta.size)
    for j, column in enumerate(within):
        direction[j] = step.theta[j] * (abs(step.theta[j]) * np.abs(column).max() > 1e-4)
    return direction
