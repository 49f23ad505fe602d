"""Newton's step in the slopes, the aux and the effects."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmstats._linalg.effects import Normal
from mmstats._linalg.effects.term import chunks
from mmstats._solvers.absorbed.problem import Problem, weighted_gram
from mmstats._typing import Array


class Point(NamedTuple):
    """A fit, with its total loss and prices, and the loss's weighted derivatives."""

    theta: Array
    eta: Array
    value: float
    slope: Array
    aux_gradient: Array


class Step(NamedTuple):
    """A move, and its squared length in the curvature that chose it."""

    theta: Array
    eta: Array
    squared: float

    def keeps_zeros(self, point: Point) -> bool:
        """Whether every coefficient that the step would set to zero is there already."""
        return not np.any((point.theta != 0) & (point.theta + self.theta == 0))


def evaluate(problem: Problem, theta: Array, eta: Array) -> Point:
    aux, slope = theta[problem.n_columns :], np.empty(eta.size)
    value, aux_gradient = problem.prices.value(theta), np.zeros(aux.size)
    block = replace(problem.block, X=np.empty((eta.size, 0)))
    # A trial step may overflow; its value then rejects it.
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in chunks(eta.size):
            totals = problem.loss.totals(block.take(rows), eta[rows], aux)
            value, slope[rows] = value + float(totals.value), totals.slope
            aux_gradient += totals.aux_gradient
    return Point(theta, eta, value, slope, aux_gradient)


def is_lower(trial: Point, point: Point) -> bool:
    """Whether the trial is no higher, but for rounding."""
    if trial.value <= point.value + 1e-14 * abs(point.value):
        return True
    if not trial.value <= point.value + 1e-9 * abs(point.value):
        return False
    # This near, the slopes at both ends measure the change better than the values do.
    rise = (trial.slope + point.slope) @ (trial.eta - point.eta)
    aux_move = (trial.theta - point.theta)[point.theta.size - point.aux_gradient.size :]
    return bool(rise + (trial.aux_gradient + point.aux_gradient) @ aux_move <= 0)


def newton_step(
    problem: Problem, point: Point, normal: Normal, within: Array, tol: float, damping: float = 0.0
) -> Step:
    """The step under the curvature of ``normal``, which must have been swept out of ``within``.

    ``damping`` is the share of the aux's curvature to replace by that of a shift of all the rows.
    """
    loss, block, effects, p = problem.loss, problem.block, problem.effects, problem.n_columns
    move = effects.times(-normal.solve_weighted(point.slope, tol))
    squared = abs(float(point.slope @ move))
    gradient, hessian = within @ point.slope, weighted_gram(within, normal.weights)
    if loss.n_aux:
        assert normal.weights is not None
        mixed, own = loss.aux_second(block, point.eta, point.theta[p:])
        mixed = (1 - damping) * block.weigh(mixed)
        own = (1 - damping) * own + damping * np.abs(normal.weights).sum() * np.eye(loss.n_aux)
        followed = np.array([effects.times(each) for each in normal.solve_weighted(mixed, tol)])
        cross = mixed @ within.T
        hessian = np.block([[hessian, cross.T], [cross, own - mixed @ followed.T]])
        gradient = np.append(gradient, point.aux_gradient + mixed @ move)
    step, more = problem.prices.step(point.theta, gradient, hessian)
    move += step[:p] @ within
    if loss.n_aux:
        move -= step[p:] @ followed
    return Step(step, move, squared + more)
