"""Intervals for every coefficient of a sparse model with many columns."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from mmstats._estimators.penalized.path import information
from mmstats._estimators.penalized.problem import PenalizedProblem
from mmstats._inference.covariance import (
    DEPENDENT,
    NEIGHBOURLY,
    Covariance,
    CovarianceOptions,
    repaired,
)
from mmstats._inference.influence import Influence
from mmstats._linalg.order import robust_scale
from mmstats._losses.base import Loss
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.columns import prepare
from mmstats._solvers.penalized.kernels import descend_coordinates
from mmstats._solvers.penalized.subsets import fit_support
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.penalties import Sparse

MOST_COEFFICIENTS = 6000
_MOST_PILOT_COLUMNS = 60


def _pilots(whole: PenalizedProblem, count: int) -> list[Array]:
    """Unshrunk sparse fits: the subset with the best EBIC, and the next larger ones.

    A laxer rule for the first lets a logit separate.
    """
    layout = whole.recipe.layout.plain()
    tracer = whole.changed(penalty=Sparse(), layout=layout, controls=Controls(), screen=None).tracer
    trace = tracer.follow(tracer.grid(_MOST_PILOT_COLUMNS), 1e-7)
    scores = information(tracer, trace)
    best = int(np.argmin(scores["ebic"]))
    return [tracer.original(each.theta) for each in trace.solutions[best : best + count]]


def _rounded(objective: Objective, theta: Array, size: int) -> Loss:
    """The loss with its corners rounded just enough for its curvature to be estimated."""
    loss, block = objective.loss, objective.design.rows.whole()
    if loss.smooth:
        return loss
    resid, nobs = block.y - objective.predictor(block, theta)[0], objective.design.total_weight
    if not loss.separable:
        events = block.weigh(block.extra["status"])
        return loss.smoothed(2 * robust_scale(resid, events) * events.sum() ** (-1 / 3))
    width = robust_scale(resid, block.weights) * ((math.log(nobs) + size) / nobs) ** 0.4
    return loss.smoothed(width, "gaussian")


def _steadied(objective: Objective, theta: Array, hessian: Array) -> Array:
    """The Hessian's shape from a wider window: the few rows in its own would be overfitted."""
    loss = objective.loss
    wide = objective.with_loss(loss.with_width(3 * (loss.width or 0.0))).hessian(theta)
    return wide * (np.trace(hessian) / np.trace(wide))


def _companions(curvature: Array, inside: Array, nobs: float) -> list[Array]:
    """For each coordinate, those outside the pilot that a scaled nodewise lasso ties it to."""
    size = len(curvature)
    spread = np.sqrt(np.maximum(curvature.diagonal(), 1e-300))
    matrix = curvature / spread / spread[:, None]
    threshold = math.sqrt(2 * math.log(max(size, 2)) / nobs)
    zeros, bounds, found = np.zeros(size), np.arange(size + 1), []
    for j in range(size):
        shares, rest = zeros, 1.0
        for _ in range(3):
            caps = np.where(inside, 0.0, threshold * max(rest, 0.01) ** 0.5)
            caps[j] = 1e300
            used = np.flatnonzero(shares)
            slope = shares[used] @ matrix[used] - matrix[j]
            model = (matrix, shares, slope, zeros, zeros + 1.0, bounds, caps, zeros)
            shares = descend_coordinates(*model, 0.0, 0.0, zeros + 1e-4, 100)[0]
            used = np.flatnonzero(shares)
            rest = (
                1
                - 2 * shares @ matrix[j]
                + shares[used] @ matrix[np.ix_(used, used)] @ shares[used]
            )
        strongest = used[np.argsort(-np.abs(shares[used]))]
        found.append(strongest[~inside[strongest]][: int(nobs / 4)])
    return found


def _inverse_rows(hessian: Array, curvature: Array, inside: Array, nobs: float) -> Array:
    """Row j of the inverse Hessian of the pilot's coordinates, j and its companions.

    It is NaN where those others span coordinate j.
    """
    rows, pilot = np.zeros(hessian.shape), np.flatnonzero(inside)
    for j, others in enumerate(_companions(curvature, inside, nobs)):
        given = np.setdiff1d(np.append(pilot, others), [j])
        shares = np.linalg.lstsq(hessian[np.ix_(given, given)], hessian[given, j], rcond=1e-12)[0]
        rest = hessian[j, j] - shares @ hessian[given, j]
        if rest > 1e-8 * curvature[j, j] > 0:
            rows[j, j], rows[j, given] = 1 / rest, -shares / rest
        else:
            rows[j] = np.nan
    return rows


def debiased(
    whole: PenalizedProblem, options: CovarianceOptions, pilots: int
) -> tuple[Array, Array, int]:
    """A theta of the model's own loss, its covariance, and the number of columns in the pilot.

    In a logit, a column that the pilot narrowly misses shrinks all the other slopes, however
    unrelated. The mean squared move of the estimates under larger pilots counts that doubt.
    """
    (theta, covariance, size), *larger = (
        _one_step(whole, options, pilot) for pilot in _pilots(whole, pilots)
    )
    if larger:
        moves = np.nan_to_num([other - theta for other, _, _ in larger])
        covariance = covariance + moves.T @ moves / len(moves)
    return theta, covariance, size


def _one_step(
    whole: PenalizedProblem, options: CovarianceOptions, pilot: Array
) -> tuple[Array, Array, int]:
    """The estimates from one pilot, their covariance, and the pilot's size.

    Each coefficient takes one Newton step from the pilot, along a direction that is
    orthogonal to the pilot's columns and to those that predict its own (van de Geer et al., 2014;
    Belloni, Chernozhukov and Hansen, 2014). A coefficient that is not identified is NaN.
    """
    layout, loss = whole.recipe.layout, whole.loss
    problem, scaling = prepare(whole.rows, loss, layout.plain())
    columns = problem.n_columns
    to_user = scaling.original(np.eye(columns))
    coefs, aux = problem.objective.split(loss.from_symmetric(pilot))
    chosen = problem.per_column(np.append(coefs != 0, aux == aux)) | ~layout.penalized
    scaled = coefs / np.where(scaling.factor > 0, scaling.factor, 1.0)
    if layout.intercept is not None:
        scaled[..., layout.intercept] += coefs @ scaling.centre
    theta, inside = np.append(scaled, aux), problem.per_coordinate(chosen, True)
    problem = problem.with_loss(_rounded(problem.objective, theta, int(chosen.sum())))
    theta = fit_support(problem, inside, theta, 1e-9).theta

    objective, nobs = problem.objective, problem.objective.design.total_weight
    point, hessian = objective.evaluate(theta), objective.hessian(theta)
    if loss.separable and not loss.smooth:
        hessian = _steadied(objective, theta, hessian)
    curvature = hessian
    if not loss.convex:
        curvature = np.diag(problem.metric(point))
        curvature[: objective.n_coefs, : objective.n_coefs] = objective.hessian(theta, True)
    inverse = _inverse_rows(hessian, curvature, inside, nobs)
    unknown = np.isnan(inverse[:, 0])
    inverse[unknown] = 0.0
    room = nobs / max(nobs - chosen.sum(), 1.0)
    if options.kind == "nonrobust" and ((loss.likelihood and loss.dispersion) or loss.quadratic):
        middle = hessian * (2 * point.value * room if loss.quadratic else loss.dispersion or 1.0)
    else:
        predictor, kind = objective.predictor, options.kind
        robust = options if kind in DEPENDENT else replace(options, kind="HC0")
        influence = Influence(
            problem.rows,
            lambda block: predictor.loss.scores(block, *predictor(block, theta)),
            nobs,
            1,
        )
        middle = influence.meat(robust)
        if kind in NEIGHBOURLY:
            middle = repaired(Covariance(middle), np.eye(len(middle)), kind).matrix
        middle *= room**2 / nobs

    def mapped(values: Array) -> Array:
        coefs, aux = objective.split(values)
        return np.concatenate([(coefs @ to_user).reshape(*values.shape[:-1], -1), aux], axis=-1)

    estimates, loadings = mapped(theta - inverse @ point.gradient), mapped(inverse.T)
    covariance = loadings.T @ middle @ loadings / nobs
    estimates[unknown] = covariance[unknown] = covariance[:, unknown] = np.nan
    if layout.intercept is not None:
        estimates[layout.intercept] += whole.centre
    return estimates, covariance, int(np.count_nonzero(chosen & layout.penalized))
