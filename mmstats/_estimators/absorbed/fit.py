"""A fit with absorbed effects, as inference sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed import replicates
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._inference import equalities
from mmstats._inference.bootstrap import Plan, Replicates
from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._inference.likelihood_ratio import Null
from mmstats._inference.profile import has_ties, profile_covariance
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import Loss
from mmstats._losses.check import Check
from mmstats._solvers.absorbed import AbsorbedSolution, minimize_absorbed, robust_start
from mmstats._solvers.likelihood import Separated
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


@dataclass(frozen=True, kw_only=True)
class AbsorbedFit(ModelFit):
    """Its objective is the profile's local form: the columns have the effects partialled out under
    the loss's curvature, and the offset holds the effects. ``solve`` fits those again.
    """

    sample: AbsorbedSample
    # Why it has no errors, where its diagnosis found that it has none.
    degenerate: str | None = None

    @classmethod
    def of(
        cls, estimator: Estimator, sample: AbsorbedSample, loss: Loss, found: Solution
    ) -> AbsorbedFit:
        """``found`` is an `AbsorbedSolution` on the conditioned design, but for least squares."""
        design, scores = sample.conditioned.design, None
        solution = Solution(found.theta, found.value, found.convergence)
        if isinstance(found, AbsorbedSolution) and not loss.quadratic:
            design, scores = _local_design(sample, loss, found), partial(_scores, loss.n_aux)
            if found.direction is not None:
                solution = Separated(**vars(solution), direction=found.direction)
        return cls(
            Objective(design, loss),
            solution,
            estimator.conditioned_coordinates(loss, sample),
            partial(_solve, sample.effects),
            estimator=estimator,
            sample=sample,
            effects=sample.effects,
            given_scores=scores,
        )

    @property
    def df(self) -> float:
        shifts = self.objective.loss.n_aux * self.objective.loss.cornered
        return super().df + self.n_effects() + shifts

    def absorbed_part(self) -> Array:
        sample, loss = self.sample, self.objective.loss
        given, block = sample.design.rows.whole(), self.objective.design.rows.whole()
        coefs = np.zeros(given.X.shape[1])
        coefs[self.kept] = self.estimates[: self.kept.size]
        part = (
            self.objective.predictor(block, self.theta)[0] + (given.y - block.y) - given.X @ coefs
        )
        part -= 0.0 if given.offset is None else given.offset
        if loss.cornered and loss.n_aux:
            return part + (cast(Check, loss).contrasts @ self.aux)[:, None]
        return part

    def hessian(self) -> Array:
        hessian, block = super().hessian(), self.objective.design.rows.whole()
        if (followed := block.extra.get("followed")) is not None:
            at = self.objective.predictor(block, self.theta)
            mixed = block.weigh(self.objective.loss.aux_second(block, *at)[0])
            hessian[-len(mixed) :, -len(mixed) :] -= mixed @ followed.T / self.nobs
        return hessian

    def covariance(self, options: CovarianceOptions) -> Covariance:
        if self.degenerate:
            return undefined(self.objective.size, self.degenerate)
        loss = self.objective.loss
        errors = self.estimator.covariance if loss.quadratic or loss.likelihood else _profiled
        return equalities.covariance_on(self.plane, errors, self.relaxed or self, options)

    def joint_covariance(self, levels: Sequence[Any], options: CovarianceOptions) -> Covariance:
        return profile_covariance(levels, options)

    def joint_mask(self, levels: Sequence[Any]) -> Covariance | None:
        fits = [level.relaxed or level for level in levels]
        if self.degenerate:
            return undefined(self.objective.size, self.degenerate)
        if not any(map(has_ties, fits)):
            return None
        found = profile_covariance(fits, CovarianceOptions("HC1", True))
        return None if found.hessian is not None else replace(found, matrix=0 * found.matrix)

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        return replicates.resampled(self, plan, plane)

    def bootstrap_rises(self, null: Null, plan: Plan) -> Array:
        return replicates.rises(self, null, plan)


def _profiled(fit: Fit, options: CovarianceOptions) -> Covariance:
    return profile_covariance([fit], options)


def _solve(effects: Effects, objective: Objective, start: Array | None) -> Solution:
    block, loss, first = objective.design.rows.whole(), objective.loss, None
    if start is not None:
        first = start, objective.predictor(block, start)[0]
    elif not loss.convex:
        offset = 0.0 if block.offset is None else block.offset
        coefs, eta, _ = robust_start(replace(block, y=block.y - offset, offset=None), effects, 0)
        first = coefs, eta + offset
    return minimize_absorbed(loss, block, effects, Controls(), first)


def _local_design(sample: AbsorbedSample, loss: Loss, found: AbsorbedSolution) -> Design:
    design, effects, eta = sample.conditioned.design, sample.effects, found.eta
    block, (coefs, aux) = design.rows.whole(), np.split(found.theta, [design.n_columns])
    X, extra = block.X, dict(block.extra)
    if loss.smooth:
        extra["slope"] = loss.slope(block.y, eta, aux)
    else:
        extra["slope"] = cast(Array, found.slope) / block.weigh(np.ones(len(block)))
    if found.partialled is not None and not loss.n_aux:
        X = found.partialled
    elif not loss.cornered:
        weights = loss.working_weights(block.y, eta, aux)
        if loss.convex and not loss.likelihood:
            weights = np.clip(loss.second(block.y, eta, aux), 1e-8 * weights, 1e8 * weights)
        normal = effects.normal(block.weigh(weights))
        X = normal.partial_out(dense(X).T).T
        if loss.n_aux:
            mixed = block.weigh(loss.aux_second(block, eta, aux)[0])
            extra["followed"] = np.array([*map(effects.times, normal.solve_weighted(mixed))])
            extra["aux_slope"] = (
                loss.aux_slope(block.y, eta, aux) - extra["followed"] * extra["slope"]
            )
    local = Block(X, block.y, block.weights, eta - X @ coefs, extra)
    return design.with_rows(MemoryRows(local))


def _scores(n_aux: int, block: Block) -> Array:
    scores = block.X * block.extra["slope"][:, None]
    if not n_aux:
        return scores
    return np.hstack([scores, block.extra.get("aux_slope", np.zeros((n_aux, len(block)))).T])
