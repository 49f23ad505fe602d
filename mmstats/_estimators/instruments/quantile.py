"""Instrumented quantile regression: the estimator, and its fit as inference sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.instruments.quantile_problem import Problem
from mmstats._estimators.instruments.quantile_tests import QuantileIdentification
from mmstats._estimators.instruments.resampling import refuse_wild, unidentified
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.quantile import JointFit, Quantile
from mmstats._estimators.sample import Sample
from mmstats._inference import instrumented_quantile as inference
from mmstats._inference.bootstrap import Plan, Replicates, resample
from mmstats._inference.covariance import (
    NEIGHBOURLY,
    Covariance,
    CovarianceOptions,
    repaired,
    undefined,
)
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.instrumented_quantile import Moments
from mmstats._inference.mass_points import mass_points
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._losses.base import NO_AUX, Loss
from mmstats._losses.check import Check, SmoothedCheck
from mmstats._progress import progress_bar
from mmstats._solvers import instrumented_quantile as solver
from mmstats._solvers.instrumented_quantile import Equations
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import ConvergenceWarning


@dataclass(frozen=True, kw_only=True)
class InstrumentedQuantile(Quantile):
    """The plane below which a share ``q`` of the rows lies, whatever the instruments are."""

    methods = ("auto",)
    cov_types = ("kernel", "cluster", "HAC", *NEIGHBOURLY)

    def default_cov_type(self, weighted: bool) -> str:
        return "kernel"

    def loss(self, sample: Sample, width: float | None = None) -> Check:
        if self.smooth is not None and width is None:
            sample.known["scale"] = Problem.of(sample).median[1]
        return super().loss(sample, width)

    def minimize(self, sample: Sample) -> ModelFit:
        if self.start_params is not None or self.controls.acceleration is not None:
            raise ValueError("An instrumented quantile takes no start_params or acceleration.")
        problem, loss = Problem.of(sample), self.loss(sample)
        equations, start, width = problem.at(self.q)
        if loss.smooth:
            smoothed = cast(SmoothedCheck, loss)
            found = solver.solve_smoothed(equations, smoothed, start, width, self.controls)
        else:
            slope = problem.tangent(self.q)
            found = solver.solve_exactly(equations, self.q, start, slope, self.controls)
        theta = problem.to_theta @ found.theta
        value = float(Objective(problem.design, loss).value(theta))
        return self.fit_at(sample, loss, replace(found, theta=theta, value=value))

    def fit_at(self, sample: Sample, loss: Loss, solution: Solution) -> ModelFit:
        return InstrumentedQuantileFit(**vars(super().fit_at(sample, loss, solution)))

    def fit_levels(self, sample: Sample) -> list[ModelFit]:
        fits = []
        with progress_bar("Quantiles", len(self.q), self.progress) as progress:
            for one in (replace(self, q=q) for q in self.q):
                fits.append(one.diagnose(one.minimize(sample)))
                progress.advance()
        return fits

    def mask(self, fits: Sequence[Fit]) -> Covariance | None:
        # Whatever part of the plane ties hold, the instruments pass it on to every estimate.
        found = [mass_points([fit]) for fit in fits]
        if not any(found):
            return None
        lost = np.repeat([np.nan if each else 0.0 for each in found], fits[0].theta.size)
        notes = tuple(note for each in found if each for note in each.notes)
        if any(each and each.axes and each.axes[1].size for each in found):
            notes += ("With instruments, no estimate at such a quantile has an error.",)
        return Covariance(np.add.outer(lost, lost), notes=notes)


@dataclass(frozen=True, kw_only=True)
class InstrumentedQuantileFit(ModelFit):
    """Its scores are its influences with their signs changed, so its Hessian is the identity."""

    estimator: InstrumentedQuantile

    @property
    def _problem(self) -> Problem:
        return Problem.of(self.sample)

    @property
    def _root(self) -> Array:
        return np.linalg.solve(self._problem.to_theta, self.theta)

    def certified(self) -> Any:
        record = self.solution.convergence
        if record.converged:
            return self
        remedy = "a wider smooth_bandwidth" if self.objective.loss.smooth else 'smooth="gaussian"'
        return self.warning(
            f"At q = {self.estimator.q:g} the solver found no effect that makes the instruments "
            f"irrelevant (optimality {record.optimality:.2g}), as happens when they are weak at "
            "this quantile. The estimates are the nearest it came, and have no errors. See "
            f"weak_iv_interval(), or try {remedy}.",
            ConvergenceWarning,
        )

    @cached_property
    def _influence(self) -> Moments | None:
        """Each row's influence on theta is its columns times its ψ; None without a density."""
        q, loss, problem = self.estimator.q, cast(Check, self.objective.loss), self._problem
        equations = problem.at(q)[0]
        resid, weights = equations.residuals(self._root), equations.weights
        width = inference.bandwidth(resid, weights, q, self.nobs)
        density = inference.densities(resid, width)
        if loss.smooth:
            psi = loss.level_derivative(resid.copy(), loss.levels)
            if (own := loss.second(resid, np.zeros(1), NO_AUX)).max() < density.max():
                density = own
        else:
            psi = inference.balanced_signs(resid, equations.W, weights, q)
        jacobian = equations.cross(density, equations.X)
        if not (width > 1e-9 * np.abs(equations.y).mean() and np.linalg.cond(jacobian) < 1e10):
            return None
        columns = equations.W @ np.linalg.solve(jacobian.T, problem.to_theta.T)
        return Moments(columns, psi, q, loss.smooth)

    def hessian(self) -> Array:
        return np.eye(self.theta.size)

    def scores(self) -> Scores:
        assert self._influence is not None
        values = self._influence.columns * -self._influence.psi[:, None]
        return lambda block: values[block.start : block.start + len(block)]

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return self.joint_covariance([self], options)

    def joint_covariance(self, levels: Sequence[Any], options: CovarianceOptions) -> Covariance:
        size, mask = self.theta.size, self.joint_mask(levels)
        notes, parts = list[str](), {}
        for at, fit in enumerate(levels):
            if mask and np.isnan(mask.matrix[at * size, at * size]):
                continue
            if not fit.solution.convergence.converged:
                reason = "the equations were not solved."
            elif fit._influence is None:
                reason = "the residuals near the fit are all zero, or too few."
            else:
                parts[at] = fit._influence
                continue
            notes += undefined(0, f"at q = {fit.estimator.q:g} {reason}").notes
        matrix = np.full((size * len(levels),) * 2, np.nan)
        places = np.repeat([at in parts for at in range(len(levels))], size)
        if parts:
            own = inference.variance([*parts.values()], self.objective.design, size, options)
            to_params = dense(block_diagonal([self.coordinates.matrix] * len(parts)))
            found = repaired(Covariance(own), to_params, options.kind)
            matrix[np.ix_(places, places)], notes = found.matrix, [*notes, *found.notes]
        hessian = np.eye(len(matrix)) if places.all() else None
        return Covariance(matrix, hessian, tuple(notes)).masked(mask)

    def identification(self, options: CovarianceOptions) -> QuantileIdentification:
        return _identification([self], options)

    def feasible(self, plan: Plan) -> Plan:
        return refuse_wild(plan)

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        q, problem, loss = self.estimator.q, self._problem, cast(SmoothedCheck, self.objective.loss)
        equations = problem.at(q)[0]
        if loss.smooth:
            solve = partial(solver.smoothed_replicates, equations, loss, self._root)
        else:
            solve = partial(solver.exact_replicates, equations, q, self._root, problem.tangent(q))
        to_params = self.coordinates.matrix @ problem.to_theta
        batch = partial(_roots_and_lost, solve, equations, to_params)
        roots, lost = np.hsplit(resample(self.objective, np.zeros_like, plan, batch), 2)
        return Replicates(self.coordinates.params(roots @ problem.to_theta.T), lost > 0)


class JointInstrumentedFit(JointFit):
    def identification(self, options: CovarianceOptions) -> QuantileIdentification:
        return _identification(self.levels, options)


def _identification(fits: Sequence[Any], options: CovarianceOptions) -> QuantileIdentification:
    sample = fits[0].sample
    at = np.searchsorted(fits[0].kept, Stages.of(sample).endogenous)
    levels, effects = [fit.estimator.q for fit in fits], [fit.estimates[at] for fit in fits]
    return QuantileIdentification(Problem.of(sample), options, levels, effects)


def _roots_and_lost(
    solve: Any, equations: Equations, to_params: Array, replicates: Objective, count: int
) -> Array:
    weights = cast(Array, replicates.design.rows.whole().weights) / replicates.design.total_weight
    crosses = (replace(equations, weights=row).cross(np.ones(1), equations.X) for row in weights)
    return np.hstack([solve(weights), [unidentified(each, to_params) for each in crosses]])
