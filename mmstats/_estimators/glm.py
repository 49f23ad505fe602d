"""Quasi-likelihood: a fit by its deviance, with errors that carry a dispersion."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.fit import Fit
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.base import NO_AUX, Loss
from mmstats._losses.glm import GLMLoss
from mmstats._solvers.likelihood import Separated, maximize_likelihood
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, joined, minimize_smooth
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import ConvergenceWarning, DataError, DegenerateFitWarning

# A predictor this share of a stride from one that has no mean is on the edge of its range.
_EDGE = 1e-5


def pearson_squares(loss: GLMLoss, y: Array, eta: Array) -> Array:
    return (y - loss.link.mean(eta)) ** 2 / np.maximum(loss.variance(eta, NO_AUX), 1e-300)


@dataclass(frozen=True, kw_only=True)
class QuasiLikelihood(MaximumLikelihood):
    """``scale`` is a dispersion, "X2" or "dev" to estimate one, or None for the family's way.

    With ``precisions`` the weights say how precise the rows are, and ``weight_unit`` is their mean.
    """

    scale: str | float | None = None
    precisions: bool = field(default=False, repr=False)
    weight_unit: float = field(default=1.0, repr=False)

    def default_cov_type(self, weighted: bool) -> str:
        return super().default_cov_type(weighted and not self.precisions)

    def minimize(self, sample: Sample) -> ModelFit:
        sample.design.rows.foresee(lambda: null_level(self, sample, self.loss(sample)))
        return Estimator.minimize(self, sample)

    def start(self, objective: Objective) -> Array:
        """A constant; or where that leaves some row no mean, one step from means near y."""
        start = super().start(objective)
        if _has_means(objective, start):
            return start
        loss, design = cast(GLMLoss, objective.loss), objective.design
        centre = design.rows.sum(lambda block: block.total(block.y)) / design.total_weight

        def as_predictors(block: Block) -> Block:
            return replace(block, y=loss.form.predictor((block.y + centre) / 2))

        with np.errstate(all="ignore"):
            near = Objective(design.transformed(as_predictors), loss).least_squares()
        # A link's range has one end, or two; a constant may move all the rows inside it.
        moves = loss.stride * np.append(0.0, np.outer(2.0 ** np.arange(-6, 12), [1, -1]))
        tries = (each + move * design.constant for move in moves for each in (near, start))
        return next((each for each in tries if _has_means(objective, each)), start)

    def first_theta(self, objective: Objective, sample: Sample) -> Array:
        theta = super().first_theta(objective, sample)
        if _has_means(objective, theta):
            return theta
        if self.start_params is not None:
            raise ValueError("start_params give some rows a mean outside the family's range.")
        raise DataError(
            "No start was found at which this link gives every row a mean in the family's range. "
            "Add an intercept, use the log or logit link, or pass start_params."
        )

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        if not (
            _has_means(objective, start) or _has_means(objective, start := self.start(objective))
        ):
            return Solution(start, np.inf, Convergence(controls.method, False, 0, np.inf))
        own = objective.with_loss(cast(GLMLoss, objective.loss).observed())
        if controls.method == "newton":
            first = minimize_smooth(own, start, controls)
            if first.convergence.iterations == controls.maxiter:
                return first
            return _after(first, maximize_likelihood(objective, first.theta, controls))
        found = maximize_likelihood(objective, start, controls)
        if (
            found.convergence.converged
            or isinstance(found, Separated)
            or controls.maxiter is not None
        ):
            return found
        # Scoring crawls where the family is far from the data's own.
        later = minimize_smooth(own, found.theta, Controls("newton", tol=controls.tol, maxiter=100))
        found = _after(found, later)
        if not later.convergence.converged:
            return found
        return _after(found, maximize_likelihood(objective, later.theta, controls))

    def dispersion(self, fit: Fit) -> float:
        """The factor of the variance function, for weights that total the rows."""
        loss, predictor, theta = (
            cast(GLMLoss, fit.objective.loss),
            fit.objective.predictor,
            fit.theta,
        )
        if self.scale is None and loss.dispersion is not None:
            return loss.dispersion
        if not isinstance(self.scale, str | None):
            return self.scale / self.weight_unit
        if self.scale == "dev":
            total = 2 * fit.nobs * float(fit.objective.value(theta))
        else:
            total = fit.objective.design.rows.sum(
                lambda block: block.total(
                    pearson_squares(loss, block.y, predictor(block, theta)[0])
                )
            )
        spare = fit.nobs - fit.objective.size - fit.n_effects() - fit.curve_df
        return float(total / spare) if spare > 0 else np.nan

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        """The expected information, or a sandwich of the observed one, as in statsmodels.

        Absorbed effects are partialled out under the expected, which then serves both.
        """
        loss = cast(GLMLoss, fit.objective.loss)
        if options.kind != "nonrobust":
            plain = fit.effects is None and not isinstance(fit.solution, Separated)
            own = replace(fit, objective=fit.objective.with_loss(loss.observed())) if plain else fit
            return super().covariance(own, options)
        found, factor = super().covariance(fit, options), self.dispersion(fit)
        if fit.effects is not None and (self.scale or loss.dispersion is None):
            # An estimated dispersion has already counted the effects.
            factor *= (fit.nobs - fit.objective.size - fit.n_effects()) / (fit.nobs - 1)
        return replace(found, matrix=factor * found.matrix)

    def diagnose(self, fit: ModelFit) -> ModelFit:
        loss = fit.objective.loss
        if not fit.solution.convergence.converged and (count := _rows_on_edge(fit)):
            return fit.unconverged().warning(
                f"The fit pushes the mean of {count:,} {'row' if count == 1 else 'rows'} to the "
                "edge of the family's range, which this link does not keep it from. The estimates "
                "are not the optimum, and their errors are not valid. Use the log or logit link.",
                ConvergenceWarning,
            )
        fit = super().diagnose(fit)
        if loss.dispersion is None and fit.solution.value < 1e-22 * loss.unit(NO_AUX):
            message = (
                "The fit is exact: every residual is zero, so the errors reflect rounding alone."
            )
            return fit.warning(message, DegenerateFitWarning)
        return fit


def null_level(estimator: Estimator, sample: Sample, loss: Loss) -> float:
    """The linear predictor of the model without predictors."""
    rows = sample.design.rows.transformed(lambda block: replace(block, X=np.ones((len(block), 1))))
    ones = Design(rows, sample.nobs)
    ones.gram, ones.constant = np.ones((1, 1)), np.ones(1)
    objective = Objective(ones, loss)
    return float(estimator.solve(objective, estimator.start(objective), Controls()).theta[0])


def _has_means(objective: Objective, theta: Array) -> bool:
    """Whether every row's predictor is in the range of the link."""
    return cast(GLMLoss, objective.loss).is_unbounded or bool(np.isfinite(objective.value(theta)))


def _after(first: Solution, later: Solution) -> Solution:
    return joined(first, later, first.convergence.method)


def _rows_on_edge(fit: ModelFit) -> int:
    loss, predictor, theta = fit.objective.loss, fit.objective.predictor, fit.theta

    def count(block: Block) -> int:
        eta = predictor(block, theta)[0] + _EDGE * loss.predictor_unit(NO_AUX) * np.array(
            [[-1.0], [1.0]]
        )
        with np.errstate(all="ignore"):
            return int(np.isnan(loss.slope(block.y, eta, NO_AUX)).any(axis=0).sum())

    return int(fit.objective.design.rows.sum(count))
