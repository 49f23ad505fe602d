"""Bootstrap replicates of a linear instrumented fit, each of which fits both stages again.

The response is taken as the fit's residuals, so a replicate's estimates are its move from the fit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.instruments.k_class import excess_kappa, k_class, two_step
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.instruments.validity import moment_variance
from mmstats._inference.bootstrap import Plan, Replicates, one_by_one, resample
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.effect_counts import is_nested
from mmstats._inference.reduced_form import Undefined
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import block_diagonal, dense, gram, side_by_side
from mmstats._linalg.rows import Block
from mmstats._solvers.objective import Objective
from mmstats._typing import Array

_LOST = 1e-10


class Recipe(NamedTuple):
    estimator: str
    weighting: CovarianceOptions | None


@dataclass(frozen=True)
class _Refit:
    """``block`` has the exogenous columns, the residuals and the regressors, side by side.

    ``root`` makes the first orthonormal. ``effects`` are those that a replicate must fit again.
    """

    recipe: Recipe
    block: Block
    root: Array
    width: int
    spare: float
    effects: Effects | None
    to_params: Array

    def weighted(self, replicate: Objective) -> Array | None:
        """The move of the params, and which of them are lost."""
        block, width, size = self.block, self.width, len(self.root)
        weights = cast(Array, replicate.design.rows.whole().weights)
        X, total = block.X, weights.sum()
        if self.effects is not None:
            drawn, X = np.flatnonzero(weights), np.zeros(X.shape)
            normal = self.effects.take(drawn).normal(weights[drawn])
            X[drawn] = normal.partial_out(dense(block.X[drawn]).T).T
        scaled = block_diagonal([self.root, np.eye(X.shape[1] - size)])
        crosses = scaled.T @ gram(X, weights) @ scaled / total
        controls, flat = _orthonormal(crosses, np.eye(len(crosses), width))
        excluded = (
            np.eye(len(crosses))[:, width:size] - controls @ controls.T @ crosses[:, width:size]
        )
        axes = np.hstack([controls, _orthonormal(crosses, excluded)[0]])
        coefs = crosses[size:] @ axes

        def variance(on_outcomes: Array, on_controls: Array) -> Array:
            assert self.recipe.weighting is not None
            resid = X @ (scaled @ np.append(controls[:size] @ -on_controls, on_outcomes))
            # A row that is drawn twice adds its own variance twice.
            once = np.sqrt(block.weigh(weights))
            columns = dense(X @ (scaled @ axes)).T
            return moment_variance(
                replace(block, weights=once), columns, resid, self.recipe.weighting
            )

        moved = self._moved(coefs, crosses[size:, size:], controls.shape[1], variance)
        if moved is None:
            return None
        own = self.to_params[:, :width] @ self.root[:width, :width]
        move = own @ controls[:width] @ moved[0] + self.to_params[:, width:] @ moved[1]
        lost = np.linalg.norm(own @ flat[:width], axis=1) > 1e-6 * np.linalg.norm(own, axis=1)
        return np.append(move, lost)

    def _moved(
        self, coefs: Array, total: Array, width: int, variance: Callable[[Array, Array], Any]
    ) -> tuple[Array, Array] | None:
        """The coefficients of the orthonormal controls, and the slopes; None if not identified."""
        on_controls, explained = np.hsplit(coefs, [width])
        count, unexplained = len(coefs) - 1, total - coefs @ coefs.T
        if explained.shape[1] < count or np.linalg.svd(explained[1:], False, False)[-1] < 1e-8:
            return None
        try:
            excess = excess_kappa(self.recipe.estimator, explained, unexplained, self.spare)
            slopes, shift = k_class(explained, unexplained, excess), np.zeros(width)
            if self.recipe.weighting is not None and explained.shape[1] > count:
                first = np.append(1.0, -slopes)
                slopes, shift = two_step(explained, variance(first, first @ on_controls))
        except (Undefined, np.linalg.LinAlgError):
            return None
        return on_controls[0] - slopes @ on_controls[1:] + shift, slopes

    def signed(
        self, coefs: Array, unexplained: Array, variance: Array | None, tilt: Array
    ) -> Array:
        """The move of the params when the errors of both stages change sign together."""
        width, shift = self.width, tilt.reshape(coefs.shape)
        total = (coefs + shift) @ (coefs + shift).T + unexplained - shift @ shift.T
        moved = self._moved(coefs + shift, total, width, lambda *_: variance)
        if moved is None:
            return np.full(len(self.to_params), np.nan)
        return self.to_params @ np.append(self.root[:width, :width] @ moved[0], moved[1])


def _orthonormal(crosses: Array, span: Array) -> tuple[Array, Array]:
    """A basis of the span under these cross-products, and the directions in which they vanish."""
    values, axes = np.linalg.eigh(span.T @ crosses @ span)
    kept = values > _LOST
    return span @ axes[:, kept] / np.sqrt(values[kept]), span @ axes[:, ~kept]


def _error_moments(root: Array, block: Block) -> Array:
    columns = block.X @ root
    return np.hstack([columns * errors[:, None] for errors in block.extra["errors"]])


def resampled(fit: ModelFit, resid: Array, recipe: Recipe, plan: Plan) -> Replicates:
    stages, groups = Stages.of(fit.sample), plan.scheme.groups
    block, root, effects = stages.design.rows.whole(), stages.design.root, stages.effects
    fitted, left = stages.split_regressors
    # Effects that lie within the resampled clusters are the same in every replicate.
    if effects and groups is not None and all(is_nested(term, groups) for term in effects.terms):
        effects = None
    whole = replace(block, X=side_by_side(block.X, np.vstack([resid, fitted + left]).T))
    to_params, count = fit.coordinates.matrix, len(fit.coordinates.names)
    refit = _Refit(recipe, whole, root, stages.controls.size, stages.spare, effects, to_params)
    if plan.scheme.method != "wild":
        solve = one_by_one(refit.weighted, 2 * count)
        moves, lost = np.hsplit(resample(fit.objective, fit.scores(), plan, solve), 2)
        return Replicates(fit.estimates + moves, lost > 0)
    errors = np.vstack([resid, left])
    if effects is not None:  # They have shrunk the errors.
        ways = () if groups is None else (groups,)
        errors *= np.sqrt(fit.nobs / (fit.nobs - fit.n_effects(ways)))
    coefs = np.zeros_like(stages.centred_coefs)
    coefs[1:, refit.width :] = stages.centred_coefs[1:, refit.width :]
    variance = None  # A change of signs leaves GMM's weights nearly as they are.
    if recipe.weighting is not None:
        variance = moment_variance(block, dense(block.X @ root).T, resid, recipe.weighting)
    signed = partial(refit.signed, coefs, block.weigh(errors) @ errors.T / fit.nobs, variance)
    rows = stages.design.rows.with_extra("errors", errors)
    objective = Objective(Design(rows, fit.nobs), fit.objective.loss)
    moves = resample(
        objective,
        partial(_error_moments, root),
        plan,
        lambda batch, _: np.array([signed(tilt) for tilt in cast(Array, batch.tilt)]),
    )
    return Replicates.of(fit.estimates + moves)
