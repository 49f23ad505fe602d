"""The accelerated failure time model by Gehan's rank loss."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.likelihood import separated
from mmstats._inference.bootstrap import Plan
from mmstats._inference.covariance import NEIGHBOURLY, Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.sandwich import sandwich
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import append_columns, gram
from mmstats._linalg.order import robust_scale
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.gehan import Gehan, Ranking
from mmstats._losses.poisson import PoissonLoss
from mmstats._solvers.gehan import minimize_gehan
from mmstats._solvers.likelihood import Separated, maximize_likelihood
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

# With more than this share of the events tied with other rows, the fit is held by the ties.
_TIED_SHARE = 0.02


class Ranks(Estimator):
    methods = ("auto", "mm", "newton")
    cov_types = ("HC0", "HC1", "cluster", "CR3", *NEIGHBOURLY)

    def start(self, objective: Objective) -> Array:
        level = float(objective.design.rows.whole().y.mean())
        centred = objective.design.transformed(lambda block: replace(block, y=block.y - level))
        return Objective(centred, objective.loss).least_squares()

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return minimize_gehan(objective, start, controls)

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        spread, events = _spread_and_events(fit)
        if not spread > 1e-9 * fit.objective.loss.unit(fit.aux):
            return undefined(fit.objective.size, "the events' residuals are all the same.")
        smoothed = fit.objective.with_loss(Gehan().smoothed(2 * spread * events ** (-1 / 3)))
        scored = replace(fit, given_scores=_evenly_tied(fit, spread).scores())
        return sandwich(scored, options, smoothed.hessian(fit.theta))

    def to_resample(self, fit: Fit, plan: Plan) -> Fit:
        if plan.scheme.method != "wild" or plan.scheme.groups is None:
            return fit
        return replace(fit, given_scores=_evenly_tied(fit, _spread_and_events(fit)[0]).scores())

    def diagnose(self, fit: ModelFit) -> ModelFit:
        block = fit.objective.design.rows.whole()
        if (direction := _eventless_direction(fit.objective.design)) is not None:
            return separated(fit, direction)
        fit = fit.certified()
        if not fit.solution.unique:
            fit = fit.noting(
                "The optimum is not unique: these estimates are one vertex of a flat face."
            )
        if _tied_share(block, fit.objective.predictor(block, fit.theta)[0]) <= _TIED_SHARE:
            return fit
        return fit.warning(
            "The times take few distinct values, and the fit sits where many of them tie, "
            "often at zero. Its errors are unreliable; phreg() suits such coarse times.",
            InferenceWarning,
        )


def _spread_and_events(fit: Fit) -> tuple[float, float]:
    """The scale of the events' residuals, and their number."""
    block = fit.objective.design.rows.whole()
    resid = block.y - fit.objective.predictor(block, fit.theta)[0]
    events = block.weigh(block.extra["status"])
    return robust_scale(resid, events), float(events.sum())


def _evenly_tied(fit: Fit, spread: float) -> Fit:
    """Pairs that tie at the fit share their sign evenly, whatever rounding made of them."""
    return replace(fit, objective=fit.objective.with_loss(Gehan().smoothed(1e-6 * spread)))


def _tied_share(block: Block, eta: Array) -> float:
    """The share of an event's pairs that tie, beyond what a vertex and copies of rows explain."""

    def tied(eta: Array) -> float:
        ranks = Ranking(block, eta, 1e-6 * block.y.std())
        return float(ranks.status @ (ranks.high - ranks.low))

    nudged = eta + block.X @ (np.sqrt(np.arange(2, 2 + block.X.shape[1])) / block.X.std(axis=0))
    excess = tied(eta) - tied(nudged) - 4 * block.X.shape[1]
    return excess / (block.extra["status"].sum() * len(block))


def _eventless_direction(design: Design) -> Array | None:
    """A direction that moves censored rows one way and no event, so that the loss never rises.

    That is separation in a Poisson regression of the status, which is how it is sought.
    """
    block = design.rows.whole()
    events = block.weigh(block.extra["status"]) / design.total_weight
    mean = events @ block.X / events.sum()
    spread = gram(block.X, events) - events.sum() * np.outer(mean, mean)
    if np.linalg.eigvalsh(design.root.T @ spread @ design.root)[0] > 1e-10:
        return None
    counts = Block(append_columns(block.X, np.ones((len(block), 1))), block.extra["status"])
    objective = Objective(Design(MemoryRows(counts)), PoissonLoss())
    found = maximize_likelihood(objective, np.zeros(objective.size), Controls())
    return found.direction[:-1] if isinstance(found, Separated) else None
