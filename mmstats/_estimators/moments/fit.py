"""The estimator, and its fits as inference sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed import replicates
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.moments.steps import Steps, reweighted
from mmstats._estimators.quantile import JointFit
from mmstats._estimators.sample import Sample
from mmstats._inference.bootstrap import Plan, Replicates, one_by_one, resample
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions, repaired
from mmstats._inference.fit import Scores
from mmstats._inference.influence import Influence
from mmstats._inference.sandwich import sandwich
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import NO_AUX, Loss
from mmstats._losses.check import Check
from mmstats._losses.squared import Squared
from mmstats._messages import warn
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import DataError, InferenceWarning

COMPONENTS = ("location", "scale")
_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class ByMoments(Estimator):
    """The quantile ``q``, or with ``component`` one of the two regressions behind every one."""

    methods = ("auto",)
    # Corrections by leverage are for a single regression.
    cov_types = tuple(kind for kind in SANDWICHES if kind not in ("HC2", "HC3", "CR2", "CR3"))
    absorbs = True

    q: Any = 0.5
    component: str | None = None

    def default_use_t(self, cov_type: str) -> bool:
        return True

    def multiples(self, steps: Steps) -> tuple[float, float]:
        """How much of the location and of the scale this estimates."""
        if self.component is None:
            return 1.0, float(steps.points([self.q])[0])
        return (1.0, 0.0) if self.component == "location" else (0.0, 1.0)

    def minimize(self, sample: Sample) -> MomentFit:
        steps, design = steps_of(sample), sample.conditioned.design
        block, (of_location, point) = design.rows.whole(), self.multiples(steps)
        theta = of_location * steps.location + point * steps.scale
        loss: Loss = Squared(steps.size**2) if self.component else Check(self.q)
        coordinates = self.conditioned_coordinates(loss, sample)
        y, resid = block.y, steps.resid - point * steps.scales
        if not of_location:
            y, resid = np.abs(steps.resid), steps.scale_resid
            coordinates = replace(coordinates, shift=0 * coordinates.shift)
        effects = sample.effects if isinstance(sample, AbsorbedSample) else None
        offset = None if effects is None else y - resid - block.X @ theta
        value = steps.mean(loss.value(resid, np.zeros(resid.size), NO_AUX))
        optimality = steps.optimality
        convergence = Convergence("moments", optimality <= _TOLERANCE, 1, optimality, (value,))
        return MomentFit(
            Objective(design.with_rows(MemoryRows(replace(block, y=y, offset=offset))), loss),
            Solution(theta, value, convergence),
            coordinates,
            _not_a_minimum,
            estimator=self,
            sample=sample,
            effects=effects,
            steps=steps,
            point=point,
        )


def _not_a_minimum(objective: Objective, start: Array | None) -> Solution:
    raise ValueError("This needs a fit that minimizes a loss, as quantreg() does and mmqreg() not.")


def steps_of(sample: Sample) -> Steps:
    if "steps" not in sample.known:
        design = sample.conditioned.design
        block, normal = design.rows.whole(), None
        if isinstance(sample, AbsorbedSample):
            block, normal = replace(block, y=sample.within_response), sample.normal
        if (steps := Steps(block, design.inverse, normal)).is_exact:
            raise DataError("Every row is fitted exactly, so there is no scale to model.")
        sample.known["steps"] = steps
    return cast(Steps, sample.known["steps"])


@dataclass(frozen=True, kw_only=True)
class MomentFit(ModelFit):
    """Its scores are its influences, scaled as those of least squares are: by the Gram matrix."""

    estimator: ByMoments
    steps: Steps
    point: float

    def component(self, name: str) -> MomentFit:
        return replace(self.estimator, q=0.5, component=name).minimize(self.sample)

    @property
    def df(self) -> float:
        return super().df + self.n_effects()

    def absorbed_part(self) -> Array:
        given, block = self.sample.design.rows.whole(), self.objective.design.rows.whole()
        coefs = np.zeros(given.X.shape[1])
        coefs[self.kept] = self.estimates
        return self.objective.predictor(block, self.theta)[0] - given.X @ coefs

    def hessian(self) -> Array:
        return self.objective.design.gram

    def scores(self) -> Scores:
        return partial(_rows_of, -self._influence)

    @cached_property
    def _influence(self) -> Array:
        steps, name = self.steps, self.estimator.component
        if name is None:
            return steps.influence(self.estimator.q, self.point)
        return steps.location_influence if name == "location" else steps.scale_influence

    @cached_property
    def _mass_note(self) -> str | None:
        q, y = self.estimator.q, self.sample.design.rows.whole().y
        if self.estimator.component or (value := self.steps.mass_point(q, y)) is None:
            return None
        return (
            f"At q = {q:g} the quantile lies in a mass point of the response, at {value:.10g}, "
            "which no model of location and scale describes. The estimates have no standard errors "
            "or tests, by formula or by bootstrap. Fit a quantile outside the mass point, or model "
            "its probability with logit()."
        )

    def joint_mask(self, levels: Sequence[Any]) -> Covariance | None:
        notes = [fit._mass_note for fit in levels]
        if not any(notes):
            return None
        lost = np.repeat([np.nan if note else 0.0 for note in notes], self.theta.size)
        said = tuple(warn(note, InferenceWarning) for note in notes if note)
        return Covariance(np.add.outer(lost, lost), notes=said)

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return self.joint_mask([self]) or sandwich(self, options)

    def joint_covariance(self, levels: Sequence[Any], options: CovarianceOptions) -> Covariance:
        scores = partial(_rows_of, -np.hstack([fit._influence for fit in levels]))
        hessian = dense(block_diagonal([self.hessian()] * len(levels)))
        matrix = replace(Influence.of(self, options), scores=scores).covariance(hessian, options)
        to_params = dense(block_diagonal([self.coordinates.matrix] * len(levels)))
        lone = sandwich(self, CovarianceOptions("HC0", True)).notes  # on rows fitted exactly
        found = repaired(Covariance(matrix, hessian, lone), to_params, options.kind)
        return found.masked(self.joint_mask(levels))

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        if plan.scheme.method == "wild":
            return replicates.resampled(self, plan, None)
        return _repeated([self], plan)


class JointMomentFit(JointFit):
    """Its quantiles share the regressions of each replicate."""

    def replicates(self, plan: Plan) -> Replicates:
        if plan.scheme.method == "wild":
            return super().replicates(plan)
        return _repeated(cast(Sequence[MomentFit], self.levels), plan)


def _rows_of(values: Array, block: Block) -> Array:
    return values[block.start : block.start + len(block)]


def _repeated(fits: Sequence[MomentFit], plan: Plan) -> Replicates:
    """Every step again on each replicate. A unit drawn twice counts twice, as two units would."""
    first, count = fits[0], len(fits)
    design, to_params = first.objective.design, first.coordinates.matrix
    objective = Objective(design.with_rows(MemoryRows(first.steps.block)), first.objective.loss)
    given = [fit.estimator for fit in fits], first.effects, design.root, to_params
    solve = one_by_one(partial(_thetas_and_lost, *given), (count + 1) * design.n_columns)
    # Only the wild scheme reads the scores.
    *thetas, lost = np.hsplit(resample(objective, np.zeros_like, plan, solve, 8), count + 1)
    params = [fit.coordinates.params(each) for fit, each in zip(fits, thetas, strict=True)]
    return Replicates(np.hstack(params), np.tile(lost > 0, count))


def _thetas_and_lost(
    estimators: Sequence[ByMoments],
    effects: Effects | None,
    root: Array,
    to_params: Array,
    replicate: Objective,
) -> Array | None:
    block = replicate.design.rows.whole()
    normal = None if effects is None else effects.normal(block.weights)
    steps, free, flat = reweighted(block, normal, root)
    if steps.is_exact:
        return None
    multiples = np.array([each.multiples(steps) for each in estimators])
    thetas = multiples @ np.array([steps.location, steps.scale]) @ free.T
    on_flat, whole = (np.linalg.norm(to_params @ each, axis=1) for each in (flat, root))
    return np.append(thetas, on_flat > 1e-6 * whole)
