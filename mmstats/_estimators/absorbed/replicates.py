"""Replicates with absorbed effects. A unit drawn twice counts twice, just as two units would."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._inference.bootstrap import Plan, Replicates, one_by_one, resample
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.equalities import free_directions, substitution
from mmstats._inference.likelihood_ratio import Null
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import gram
from mmstats._linalg.rows import Block
from mmstats._solvers.absorbed import minimize_absorbed, separated_rows
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array


class _Solved(NamedTuple):
    """A replicate's theta and total loss, and the moves of the slopes that it cannot identify.

    ``eta`` is the linear predictor, which stays the fit's on the rows that were not drawn.
    """

    theta: Array
    total: float
    flat: Array
    eta: Array


def solved(effects: Effects, theta: Array, span: Array, replicate: Objective) -> _Solved | None:
    """The minimum over the slopes that lie along ``span`` from the fit's."""
    block, loss = replicate.design.rows.whole(), replicate.loss
    (eta, aux), drawn = replicate.predictor(block, theta), block.weigh(np.ones(len(block))) > 0
    block = Block(block.X @ span, block.y, block.weights, eta)
    if loss.likelihood:
        drawn &= ~separated_rows(loss, block, effects)
    if not drawn.any():
        return None
    if not drawn.all():
        block, effects = block.take(rows := np.flatnonzero(drawn)), effects.take(rows)
    within = effects.normal(block.weights).partial_out(block.X.T).T
    shares, axes = np.linalg.eigh(gram(within, block.weights) / block.total_weight())
    free = axes[:, shares > 1e-10]
    start = np.append(np.zeros(free.shape[1]), aux), cast(Array, block.offset)
    found = minimize_absorbed(
        loss, replace(block, X=within @ free), effects, Controls(tol=1e-7), start
    )
    if not found.convergence.converged:
        return None
    move, aux = np.split(found.theta, [free.shape[1]])
    theta = np.append(theta[: len(span)] + span @ free @ move, aux)
    eta[drawn] = found.eta
    return _Solved(theta, found.value * block.total_weight(), span @ axes[:, shares <= 1e-10], eta)


def _theta_and_lost(
    effects: Effects, theta: Array, span: Array, to_params: Array, replicate: Objective
) -> Array | None:
    if (found := solved(effects, theta, span, replicate)) is None:
        return None
    on_flat, whole = (np.linalg.norm(to_params @ each, axis=1) for each in (found.flat, span))
    return np.append(found.theta, on_flat > 1e-6 * whole)


def resampled(fit: ModelFit, plan: Plan, plane: Polyhedron | None) -> Replicates:
    objective, coordinates = fit.objective, fit.coordinates
    if plan.scheme.method == "wild":
        step = _newton_step(fit, plan, plane)
        thetas = resample(objective, fit.scores(), plan, lambda batch, _: batch.tilt @ step)
        return Replicates.of(coordinates.params(fit.theta + thetas))
    null = plane and substitution(objective, plane, fit.theta)
    span, to_params = null.free if null else objective.design.root, coordinates.matrix
    given = cast(Effects, fit.effects), fit.theta, span, to_params[:, : len(span)]
    solve = one_by_one(partial(_theta_and_lost, *given), objective.size + len(to_params))
    thetas, lost = np.hsplit(resample(objective, fit.scores(), plan, solve, 8), [objective.size])
    return Replicates(coordinates.params(thetas), lost > 0)


def _newton_step(fit: ModelFit, plan: Plan, plane: Polyhedron | None) -> Array:
    """The map from a change in the mean score to one in theta (Kline and Santos, 2012)."""
    ways = () if plan.scheme.groups is None else (plan.scheme.groups,)
    options = CovarianceOptions("cluster" if ways else "HC1", True, ways)
    hessian = replace(fit, constraints=None).covariance(options).hessian
    if hessian is None:
        raise ValueError('This fit has no errors for a wild bootstrap to follow: use "pairs".')
    free = np.eye(len(hessian)) if plane is None else free_directions(fit.objective, plane)
    # Effects that cut across the clusters have shrunk their scores.
    inflation = np.sqrt(fit.nobs / (fit.nobs - fit.n_effects(ways)))
    return inflation * free @ np.linalg.solve(free.T @ hessian @ free, free.T)


def _rise(effects: Effects, theta: Array, free: Array, replicate: Objective) -> float | None:
    full, narrow = (solved(effects, theta, s, replicate) for s in (replicate.design.root, free))
    if full is None or narrow is None:
        return None
    return (narrow.total - full.total) / replicate.design.total_weight


def rises(fit: ModelFit, null: Null, plan: Plan) -> Array:
    """The rise in mean loss in each replicate, under the null moved to pass through the fit."""
    solve = one_by_one(partial(_rise, cast(Effects, fit.effects), fit.theta, null.free), 1)
    return resample(fit.objective, fit.scores(), plan, solve, 8)[:, 0]
