"""Control functions: any smooth loss, with the first stages' residuals among its columns.

See Rivers and Vuong (1988) and Wooldridge (2015). The errors stack both stages' scores.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.instruments.control_replicates import both_stages_again
from mmstats._estimators.instruments.control_stages import COV_TYPES, TwoStages
from mmstats._estimators.instruments.control_tests import ControlIdentification
from mmstats._estimators.instruments.resampling import refuse_wild
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.sample import Sample
from mmstats._inference.bootstrap import Plan, Replicates
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.fit import Scores
from mmstats._inference.two_step import mean_covariance
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._messages import listed
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_FEW_VALUES = 3


@dataclass(frozen=True, kw_only=True)
class ControlFunction(Estimator):
    """The estimator of the ``second`` stage decides all else. ``heading`` names its model."""

    cov_types = COV_TYPES

    second: Estimator = field(repr=False)
    heading: dict[str, Any] = field(repr=False)

    def default_cov_type(self, weighted: bool) -> str:
        return "HC1" if self.second.at_scale(1.0) is None else "HC3"

    def default_use_t(self, cov_type: str) -> bool:
        return self.second.default_use_t(cov_type)

    def minimize(self, sample: Sample) -> ControlFit:
        """The fit, diagnosed: each stage is, as the ordinary fit that it is."""
        if self.second.start_params is not None:
            raise ValueError("A control function takes no start_params: leave them out.")
        stages = Stages.of(sample)
        notes = sample.notes() + stages.notes()
        both = TwoStages.of(self.second, sample)
        second, maps = both.second, both.second.coordinates
        own = np.r_[: sample.conditioned.basis.kept.size, second.kept.size : len(maps.names)]
        names = tuple(maps.names[at] for at in own)
        fit = ControlFit(
            second.objective,
            second.solution,
            replace(maps, names=names, matrix=maps.matrix[own], shift=maps.shift[own]),
            second.solve,
            effects=second.effects,
            estimator=self.second,
            sample=sample,
            notes=tuple(dict.fromkeys(notes + second.notes)),
            both=both,
            heading=self.heading,
        )
        counts = (np.unique(first.sample.data.y).size for first in both.firsts)
        if few := [
            n for n, count in zip(stages.names, counts, strict=True) if count <= _FEW_VALUES
        ]:
            fit = fit.warning(
                f"The endogenous {listed(few)} takes few values, and a control function is "
                "consistent only for a continuous regressor. Compare with ols() or quantreg() on "
                "the same formula, which allow any.",
                InferenceWarning,
            )
        counted = sample.data.rows.get("freq_weights", 1.0)
        if rejected := np.sum(counted * (both.trust < 0.5)):
            fit = fit.noting(
                f"A first stage rejects {rejected:,.0f} of the rows, which have little or no "
                "weight in the second."
            )
        return fit


@dataclass(frozen=True, kw_only=True)
class ControlFit(ModelFit):
    """The second stage's fit, whose params leave out the controls' coefficients."""

    both: TwoStages
    heading: dict[str, Any]

    def with_controls(self, block: Block) -> Block:
        """All the rows, with what the controls add to their linear predictors as an offset."""
        shifts = self.both.loadings @ self.theta @ self.both.controls
        extra = {**block.extra, "controls": shifts, "trust": self.both.trust}
        extra["offset"] = block.extra.get("offset", 0.0) + shifts
        offset = shifts if block.offset is None else block.offset + shifts
        return replace(block, offset=offset, extra=extra)

    def offset_errors(self, options: CovarianceOptions, aux: bool) -> tuple[Array, Array]:
        """How that offset, with any absorbed effects, errs along with the estimates.

        First its move for a unit error in each coefficient, and with ``aux`` in that too; then
        its moves by one standard error in directions that are independent of those.
        """
        both, width = self.both, self.objective.n_coefs
        last = both.last
        theta = last._replace(fit=replace(last.fit, given_scores=both.scores_of)).influence()
        to_params = dense(self.coordinates.matrix)[: self.kept.size]
        if aux:
            to_params = np.vstack([to_params, np.eye(self.theta.size)[width:]])
        columns = dense(self.sample.data.X[:, self.kept])
        moves = [dense(last.block.X) - columns @ to_params[: self.kept.size, :width]]
        values = [theta @ to_params.T, theta[:, :width]]
        for step, coef in zip(both.steps, both.loadings @ self.theta, strict=True):
            moves.append(-coef * dense(step.block.X))
            values.append(step.influence()[:, : step.block.X.shape[1]])
        joint, count = mean_covariance(np.hstack(values), both.steps[0], options), len(to_params)
        sizes = np.sqrt(np.abs(np.diagonal(joint))) + 1e-150
        joint, shifts = joint / np.outer(sizes, sizes), (np.hstack(moves) * sizes[count:]).T
        slopes = np.linalg.pinv(joint[:count, :count], 1e-13) @ joint[:count, count:]
        left, axes = np.linalg.eigh(joint[count:, count:] - joint[count:, :count] @ slopes)
        apart = axes[:, left > 1e-12] * np.sqrt(left[left > 1e-12])
        return slopes @ shifts / sizes[:count, None], apart.T @ shifts

    @property
    def df(self) -> float:
        return self.both.second.df

    def absorbed_part(self) -> Array:
        return self.both.second.absorbed_part()

    def hessian(self) -> Array:
        return self.both.second.hessian()

    def scores(self) -> Scores:
        return self.both.scores_of

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return self.both.covariance(options)

    def identification(self, options: CovarianceOptions) -> ControlIdentification:
        return ControlIdentification(self.both, options, self.heading)

    def mask(self) -> Covariance | None:
        found = self.both.second.joint_mask([self.both.second])
        return found and found.mapped(self.coordinates.matrix)

    def feasible(self, plan: Plan) -> Plan:
        return refuse_wild(plan)

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        return Replicates.at(self, *both_stages_again(self.both, self.coordinates.matrix, plan))
