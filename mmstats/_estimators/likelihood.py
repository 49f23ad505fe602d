"""Maximum likelihood, with its check for separation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions
from mmstats._inference.fit import Fit
from mmstats._inference.sandwich import sandwich
from mmstats._inference.separation import separation_note
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._solvers.likelihood import Separated, maximize_likelihood
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_smooth
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Estimator):
    """``family`` is the loss, for one that the model's arguments set rather than its rows."""

    cov_types = ("nonrobust", *SANDWICHES)

    family: Loss | None = field(default=None, repr=False)

    def loss(self, sample: Sample, width: float | None = None) -> Loss:
        return self.family or super().loss(sample)

    def minimize(self, sample: Sample) -> ModelFit:
        foresee_null_loss(self, sample)
        return super().minimize(sample)

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        return maximize_likelihood(objective, start, controls)

    def default_cov_type(self, weighted: bool) -> str:
        return "HC0" if weighted else "nonrobust"

    def diagnose(self, fit: ModelFit) -> ModelFit:
        if not isinstance(fit.solution, Separated):
            edge = fit.objective.loss.at_boundary(fit.aux)
            return fit.certified().noting(*[edge] if edge else [])
        return separated(fit, fit.solution.direction)

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        """Under separation, vast errors for the estimates that diverge and the usual for others.

        Scores vanish on separated rows, so a sandwich alone would make the former look precise.
        """
        if not isinstance(fit.solution, Separated):
            found = sandwich(fit, options)
            if fit.objective.loss.at_boundary(fit.aux):
                found.matrix[-1] = found.matrix[:, -1] = np.nan
            return found
        root, unit = fit.objective.whitener(), fit.objective.loss.unit(fit.aux)
        root[:, : fit.objective.n_coefs] *= fit.objective.loss.predictor_unit(fit.aux)
        shares, axes = np.linalg.eigh(root.T @ fit.hessian() @ root)
        flat = shares * fit.objective.design.n_rows < 1e-5 * unit
        back = np.linalg.solve(root.T, axes)
        found = sandwich(fit, options, (back * np.where(flat, unit, shares)) @ back.T)
        loose = root @ axes[:, flat]
        return replace(found, matrix=found.matrix + 1e8 * loose @ loose.T / fit.nobs, hessian=None)


def separated(fit: ModelFit, direction: Array) -> ModelFit:
    """The fit, with a warning that names the estimates which diverge along ``direction``."""
    names, moves = fit.coordinates.names, fit.coordinates.matrix @ direction
    count = fit.kept.size * fit.objective.loss.n_outputs
    return fit.unconverged().noting(
        separation_note(fit.sample.design.rows, fit.kept, names, moves[:count])
    )


def null_loss(fit: ModelFit) -> float:
    """The mean loss with intercepts alone."""
    return _null_loss(fit.estimator, fit.sample, fit.objective.loss)


def foresee_null_loss(estimator: Estimator, sample: Sample) -> None:
    sample.design.rows.foresee(lambda: _null_loss(estimator, sample, estimator.loss(sample)))


def _null_loss(estimator: Estimator, sample: Sample, loss: Loss) -> float:
    design = Design(sample.design.rows.transformed(_ones), sample.nobs)
    design.gram, design.constant = np.ones((1, 1)), np.ones(1)
    objective = Objective(design, loss)
    return minimize_smooth(objective, estimator.start(objective), Controls("newton")).value


def _ones(block: Block) -> Block:
    return replace(block, X=np.ones((len(block), 1)))
