"""Two-stage least squares, LIML, Fuller's estimator and two-step GMM."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.instruments import replicates
from mmstats._estimators.instruments.k_class import excess_kappa, k_class, two_step
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.instruments.validity import check_clusters, moment_variance
from mmstats._estimators.least_squares import LeastSquares
from mmstats._estimators.sample import Sample
from mmstats._inference.bootstrap import Plan, Replicates
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.reduced_form import Undefined, whitener
from mmstats._inference.sandwich import sandwich
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import block_diagonal, dense, side_by_side
from mmstats._linalg.rows import MemoryRows
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError

ESTIMATORS = ("2sls", "liml", "fuller", "gmm")


@dataclass(frozen=True, kw_only=True)
class LinearIV(LeastSquares):
    """``weighting`` is the covariance whose inverse weighs GMM's moments."""

    absorbs = True

    estimator: str = "2sls"
    weighting: CovarianceOptions | None = field(default=None, repr=False)

    def default_cov_type(self, weighted: bool) -> str:
        return "HC1" if self.estimator == "gmm" else "nonrobust"

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        found = sandwich(fit, options)
        if options.kind != "nonrobust" or found.hessian is None:
            return found
        spare = fit.nobs - fit.objective.size - fit.n_effects()
        return replace(found, matrix=2 * fit.solution.value * fit.nobs / spare * found.matrix)

    def minimize(self, sample: Sample) -> LinearIVFit:
        stages = Stages.of(sample)
        block, width = stages.design.rows.whole(), stages.controls.size
        on_controls, explained = np.hsplit(stages.centred_coefs, [width])
        (fitted, left), resid = stages.split_regressors, stages.two_stage_resid
        X = side_by_side(block.X[:, :width], fitted.T)
        slopes, shift, excess = np.zeros(len(left)), np.zeros(width), 0.0
        if stages.is_exact:
            pass  # Every estimator gives this fit.
        elif self.reweighs and stages.used.size > len(left):
            slopes, shift, X = self._second_step(stages, explained)
            resid = resid - block.X[:, :width] @ (stages.design.root[:width, :width] @ shift)
        elif self.estimator in ("liml", "fuller"):
            unexplained = stages.unexplained
            excess = excess_kappa(self.estimator, explained, unexplained, stages.spare)
            slopes = k_class(explained, unexplained, excess)
        if slopes.any():
            resid = resid - slopes @ (fitted + left)
        controls = stages.design.root[:width, :width] @ (on_controls[0] + shift)
        theta = np.append(controls, np.linalg.solve(stages.axes, stages.two_stage) + slopes)
        design = Design(MemoryRows(replace(block, X=X, y=X @ theta + resid)), sample.nobs)
        value = 0.5 * float(block.total(resid**2)) / sample.nobs
        objective = Objective(design, self.loss(sample))
        gradient = block.weigh(resid) @ X / sample.nobs
        if excess:
            gradient[width:] -= excess * left @ block.weigh(resid) / sample.nobs
        size = max(np.sqrt(2 * value), 1e-5 * np.sqrt(objective.loss.unit(theta[:0])))
        optimality = float(np.linalg.norm(gradient @ design.root) / size)
        converged = optimality <= (self.controls.tol or 1e-7)
        if not sample.design.rows.in_memory:
            objective = Objective(design.with_rows(design.rows.whole().as_rows()), objective.loss)
        return LinearIVFit(
            objective,
            Solution(theta, value, Convergence("cholesky", converged, 1, optimality, (value,))),
            _coordinates(stages),
            _no_solver,
            estimator=self,
            sample=sample,
            effects=stages.effects,
            excess=excess,
        )

    @property
    def reweighs(self) -> bool:
        """Under equal variances the efficient weights are those of the first step."""
        return self.weighting is not None and self.weighting.kind != "nonrobust"

    def _second_step(self, stages: Stages, explained: Array) -> tuple[Array, Array, Matrix]:
        """`two_step`, and the regressors' fit by the instruments that it combines."""
        assert self.weighting is not None
        block, root, width = stages.design.rows.whole(), stages.design.root, stages.controls.size
        columns = dense(block.X @ root)
        variance = moment_variance(block, columns.T, stages.two_stage_resid, self.weighting)
        try:
            check_clusters(stages, self.weighting)
            weights = whitener(variance[width:, width:])
        except Undefined as reason:
            raise DataError(
                f'GMM has no weights, since {reason}. Leave out estimator="gmm".'
            ) from None
        onto = weights @ weights.T @ np.hstack([-variance[width:, :width], explained[1:].T])
        onto[:, width:] /= np.linalg.norm(onto[:, width:], axis=0)
        combined = np.linalg.qr(np.vstack([np.eye(width, onto.shape[1]), onto]))[0]
        regressors = block_diagonal([np.linalg.inv(root[:width, :width]), explained[1:].T])
        return *two_step(explained, variance), columns @ (combined @ (combined.T @ regressors))


def _no_solver(objective: Objective, start: Array | None) -> NoReturn:
    raise ValueError("An instrumented fit minimizes no loss. Use wald_test() or anderson_rubin().")


def _coordinates(stages: Stages) -> Coordinates:
    """Theta is for the conditioned controls, and the regressors less those along `Stages.axes`."""
    width, axes = stages.controls.size, stages.axes
    to_controls = stages.basis.to_columns[:width, :width]
    explained = stages.design.root[:width, :width] @ stages.centred_coefs[1:, :width].T
    matrix = block_diagonal([to_controls, axes])
    matrix[:width, width:] = -to_controls @ explained
    columns = np.append(stages.controls, stages.endogenous)
    names = stages.sample.names(np.sort(columns))
    return Coordinates(names, matrix[np.argsort(columns)], np.zeros(columns.size))


@dataclass(frozen=True, kw_only=True)
class LinearIVFit(ModelFit):
    """Its objective is the second stage, with a response that leaves the equation's own residuals.

    So the scores, the leverages and every covariance are those of least squares on it.
    """

    estimator: LinearIV
    # κ − 1.
    excess: float = 0.0

    @property
    def df(self) -> float:
        return super().df + self.n_effects()

    @cached_property
    def resid(self) -> Array:
        block = self.objective.design.rows.whole()
        return block.y - block.X @ self.theta

    def hessian(self) -> Array:
        hessian = self.objective.design.gram.copy()
        if self.excess:
            stages = Stages.of(self.sample)
            own = slice(stages.controls.size, None)
            hessian[own, own] -= self.excess * stages.unexplained[1:, 1:]
        return hessian

    def absorbed_part(self) -> Array:
        block = self.sample.design.rows.whole()
        coefs = np.zeros(block.X.shape[1])
        coefs[self.kept] = self.estimates
        return block.y - block.X @ coefs - self.resid

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        weighting = self.estimator.weighting if self.estimator.reweighs else None
        recipe = replicates.Recipe(self.estimator.estimator, weighting)
        return replicates.resampled(self, self.resid, recipe, plan)
