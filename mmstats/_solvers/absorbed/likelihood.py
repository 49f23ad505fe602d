"""Likelihoods, by Newton's method with the effects eliminated at each step."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from mmstats._linalg.effects import Normal
from mmstats._linalg.effects.normal import EXACT
from mmstats._losses.glm import GLMLoss
from mmstats._losses.links import LOG
from mmstats._solvers.absorbed.newton import Point, Step, evaluate, is_lower, newton_step
from mmstats._solvers.absorbed.prices import Prices
from mmstats._solvers.absorbed.problem import AbsorbedSolution, Problem, by_chunks, transposed
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

_PATIENCE = 5
_NO_GAIN = 1e-8  # in the total log-likelihood
_LONGEST = 3.0  # the furthest that a level's own step moves its predictors
_FURTHEST = 20.0  # and that any step moves a row against its response
_FAR = 0.03
_MOVING = 0.1
_PILOT_ROWS = 20_000


def maximize_likelihood(
    problem: Problem, start: tuple[Array, Array] | None, tol: float, maxiter: int
) -> AbsorbedSolution:
    """The certificate is the length of Newton's step, in slopes and effects together."""
    loss, block, p = problem.loss, problem.block, problem.n_columns
    within = transposed(block.X)
    point = evaluate(problem, *(start or _first_guess(problem)))
    history, idle, optimality, is_stale = [point.value], 0, 1.0, False
    while True:
        aux = point.theta[p:]
        # What a loose sweep leaves, the next takes out; the last is exact.
        accuracy = 1e-3 if optimality > 1e-4 else 1e-6
        # After a short step, the same curvature serves for one more.
        is_stale = not is_stale and tol**0.5 / 3 < optimality < 5e-4 and len(history) < maxiter
        if not is_stale:
            curvature = block.weigh(by_chunks(loss.second, block.y, point.eta, aux))
            if is_stale := optimality > _FAR and len(history) > 1:
                # Far from its response, a row's loss is almost straight, and bounds no step.
                np.maximum(
                    curvature,
                    np.abs(point.slope) / (_FURTHEST * loss.predictor_unit(aux)),
                    out=curvature,
                )
            normal = problem.effects.normal(curvature)
            normal.sweep(within, accuracy)
        step = newton_step(problem, point, normal, within, accuracy)
        unit = loss.unit(aux)
        optimality = float(np.sqrt(step.squared / (problem.weight * unit)))
        is_spent = optimality <= tol or step.squared < _NO_GAIN * unit * problem.weight / len(block)
        idle = idle + 1 if is_spent and _runs_on(problem, point, step, normal) else 0
        converged = optimality <= tol and not (idle or is_stale) and step.keeps_zeros(point)
        if converged or idle > _PATIENCE or len(history) > maxiter:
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


def _pilot(problem: Problem) -> tuple[Array, Array]:
    """Theta, and the predictor less the largest term, from some of its levels if they are many."""
    effects, lead = problem.effects, problem.effects.lead
    theta = np.zeros(problem.n_columns + problem.loss.n_aux)
    stride = effects.n_rows // max(_PILOT_ROWS, 200 * (effects.size - lead.size + theta.size))
    # Only a count's levels have a closed form, without which the pilot saves no step.
    is_worth = problem.loss.link == LOG and lead.slopes is None
    if is_worth and stride >= 8 and lead.n_levels >= 100 * stride:
        rows = np.flatnonzero(lead.spread(np.arange(lead.n_levels) % stride == 0))
        few = effects.take(rows)
        if few.size - few.lead.size == effects.size - lead.size and (
            few.lead_part.start == effects.lead_part.start
        ):
            some = replace(problem, block=problem.block.take(rows), effects=few)
            prices = Prices(*(each * (some.weight / problem.weight) for each in problem.prices))
            found = some.weight and maximize_likelihood(
                replace(some, prices=prices), None, 1e-7, 10
            )
            if found and found.convergence.converged:
                before, after = (
                    found.alpha[: few.lead_part.start],
                    found.alpha[few.lead_part.stop :],
                )
                alpha = np.concatenate([before, np.zeros(lead.size), after])
                return found.theta, problem.known(found.theta) + effects.times(alpha)
    return theta, problem.known(theta)


def _first_guess(problem: Problem) -> tuple[Array, Array]:
    """The pilot, with the largest term fitted roughly to the means of its levels."""
    loss, block, lead = problem.loss, problem.block, problem.effects.lead
    theta, offset = _pilot(problem)
    levelled = [term for term in problem.effects.terms if term.intercept]
    if not levelled:
        return theta, offset
    term = lead if lead.intercept else levelled[0]
    mass, total = term.totals(block.weights), term.totals(block.weigh(block.y))
    prior = 0.5 * problem.weight / len(block)
    if loss.link == LOG:
        top = offset.max()
        exposure = term.totals(block.weigh(np.exp(offset - top)))
        total = np.where(total > 0, total, prior * total.sum() / problem.weight) + 1e-300
        level = np.log(total / np.where(exposure > 0, exposure, exposure.mean())) - top
    elif not loss.starts_at_zero:
        mean = total.sum() / problem.weight
        level = cast(GLMLoss, loss).form.predictor((total + prior * mean) / (mass + prior))
        level -= term.totals(block.weigh(offset)) / np.where(mass > 0, mass, 1.0)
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
    # In a heavy tail the predictors can be vast, and their steps must keep up.
    stride = max(
        problem.loss.predictor_unit(point.theta[problem.n_columns :]),
        point.eta.max() / 40,
        -point.eta.min() / 40,
    )
    own = -normal.lead.solve(lead.sums(point.slope))
    if lead.slopes is None:
        size = np.abs(own)
    else:
        size, moves = np.zeros(lead.n_levels), lead.times(own)
        np.maximum.at(size, lead.codes, np.abs(moves) * _loses(problem, moves))
    if lead.slopes is None and problem.loss.link == LOG:
        # Poisson's exact step for one level.
        reined = np.log1p(np.maximum(own, -0.9))
    else:
        reined = own * (_LONGEST / np.maximum(size / stride, _LONGEST)).repeat(lead.width)
    if size.max() > 1e-8 * stride:
        move = move + lead.times(reined - own)
    length = 1 / max(np.abs(step.theta[problem.n_columns :]).max(initial=0) / 2, 1.0)
    if max(move.max(), -move.min()) > _FURTHEST * stride:
        length /= max(np.abs(move * _loses(problem, move)).max() / (_FURTHEST * stride), 1.0)
    for _ in range(60):
        trial = evaluate(problem, point.theta + length * step.theta, point.eta + length * move)
        if is_lower(trial, point):
            return trial
        length /= 2
    return None


def _loses(problem: Problem, move: Array) -> Array:
    """The rows that would lose by their move if it went far enough."""
    y, weights = problem.block.y, problem.block.weights
    low, high = (*problem.loss.limits, np.nan, np.nan)[:2]
    loses = y != np.where(move < 0, low, high)
    return loses if weights is None else loses & (weights > 0)


def _runs_on(problem: Problem, point: Point, step: Step, normal: Normal) -> bool:
    """Whether a step that gains nothing still moves rows, as it does for ever under separation."""
    lead, move = normal.lead.term, step.eta
    least = min(
        _MOVING * problem.loss.predictor_unit(point.theta[problem.n_columns :]),
        0.8 / problem.loss.tail_rate,
    )
    is_used = problem.block.weigh(np.ones(move.size)) > 0
    if np.abs(move * is_used).max() < least:
        return False
    # A level whose rows are all fitted almost perfectly is flat, but finite if any would lose.
    own = lead.times(-normal.lead.solve(lead.sums(point.slope)))
    is_finite = lead.totals(1.0 * (_loses(problem, own) & (np.abs(own) > 1e-6))) > 0
    return bool(np.abs((move - own * lead.spread(is_finite)) * is_used).max() >= least)


def _direction(step: Step, within: Array) -> Array:
    """The step, in the slopes that move some row."""
    direction = np.zeros(step.theta.size)
    for j, column in enumerate(within):
        direction[j] = step.theta[j] * (abs(step.theta[j]) * np.abs(column).max() > 1e-4)
    return direction
