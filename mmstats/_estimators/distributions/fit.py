"""What the recipes share: from their steps and influences to fits, errors and replicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed import replicates
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.distributions.outcome import Distribution
from mmstats._estimators.distributions.statistics import Quantile, Statistic, statistics_of
from mmstats._estimators.quantile import JointFit
from mmstats._estimators.sample import Sample
from mmstats._inference.bootstrap import Plan, Replicates, one_by_one, resample
from mmstats._inference.covariance import (
    SANDWICHES,
    Covariance,
    CovarianceOptions,
    repaired,
    undefined,
)
from mmstats._inference.fit import Coordinates, Scores
from mmstats._inference.influence import Influence
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._linalg.rows import Block
from mmstats._losses.squared import Squared
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import DataError, InferenceWarning

_FEW_DECIDING = 12


class Steps(ABC):
    """Every step of a recipe under one set of weights, for each of its statistics.

    ``thetas`` has a row for each. ``laws`` has the statistics of each distribution, under words
    that say which it is. ``losses`` are those of the regression that the recipe rests on.
    """

    thetas: Array
    laws: dict[str, list[Statistic]]
    losses: Array
    convergence = Convergence("cholesky", True, 1, 0.0)

    @abstractmethod
    def influence(self, at: int, rows: slice) -> Array:
        """(n, k): the derivative of one theta in each row's share of the weight."""

    def graininess(self, at: int) -> Array:
        """Variance that comes of a sample quantile's moving in steps, which no influence shows."""
        return np.zeros(self.thetas.shape[1])

    def error_notes(self, options: CovarianceOptions) -> tuple[str, ...]:
        """Warn of what these rows lack for such errors."""
        return ()

    def lost(self, to_params: Array) -> Array:
        """Which params these weights do not identify."""
        return np.zeros((len(self.thetas), len(to_params)), dtype=bool)


# From a replicate's weights, or None for the fit's own.
Repeat = Callable[[Array | None], Steps]


@dataclass(frozen=True, kw_only=True)
class Recipe(Estimator):
    """An estimator built on distributions. ``q`` is None unless they are quantiles."""

    methods = ("auto",)
    # Corrections by leverage are for a single regression.
    cov_types = tuple(kind for kind in SANDWICHES if kind not in ("HC2", "HC3", "CR2", "CR3"))

    q: Any = None
    statistic: str = "quantile"
    bandwidth: float | str | None = None

    def default_use_t(self, cov_type: str) -> bool:
        return True

    def statistics(self, law: Distribution) -> list[Statistic]:
        return statistics_of(law, self.statistic, np.atleast_1d(self.q).tolist(), self.bandwidth)

    @property
    def fit_type(self) -> type[RecipeFit]:
        return RecipeFit

    def prepared(self, sample: Sample) -> Repeat:
        raise NotImplementedError

    def named(self, sample: Sample, steps: Steps) -> Coordinates:
        raise NotImplementedError

    def cautions(self, fits: Sequence[RecipeFit]) -> tuple[str, ...]:
        """Warn of what is wrong at every level alike."""
        return ()

    def fits(self, sample: Sample) -> list[RecipeFit]:
        """One for each level, not yet diagnosed."""
        repeat = self.prepared(sample)
        steps = repeat(None)
        objective = Objective(sample.conditioned.design, Squared())
        coordinates, effects = self.named(sample, steps), getattr(sample, "effects", None)
        return [
            self.fit_type(
                objective,
                Solution(steps.thetas[at], float(steps.losses[at]), steps.convergence),
                coordinates,
                _not_a_minimum,
                estimator=replace(self, q=q),
                sample=sample,
                effects=effects,
                repeat=repeat,
                steps=steps,
                position=at,
            )
            for at, q in enumerate(np.atleast_1d(self.q).tolist())
        ]

    def joined(self, fits: Sequence[RecipeFit]) -> ModelFit:
        return JointRecipeFit.of(fits) if np.ndim(self.q) else fits[0]


def _not_a_minimum(objective: Objective, start: Array | None) -> Solution:
    raise ValueError(
        "This needs estimates that minimize one loss, and these come of several steps."
    )


@dataclass(frozen=True, kw_only=True)
class RecipeFit(ModelFit):
    """One of the statistics of its ``steps``. Its scores are minus its influences."""

    estimator: Recipe
    repeat: Repeat
    steps: Steps
    position: int

    @property
    def statistics(self) -> dict[str, Statistic]:
        return {where: each[self.position] for where, each in self.steps.laws.items()}

    def _quantiles(self) -> Iterator[tuple[str, Quantile]]:
        return ((where, one) for where, each in self.statistics.items() for one in each.quantiles)

    def diagnosed(self) -> RecipeFit:
        fit = self.certified()
        if tied := [each for each in self._quantiles() if each[1].mass_point is not None]:
            where, quantile = tied[0]
            return fit.warning(
                f"At q = {quantile.level:g} the quantile{where} lies in or beside a mass point of "
                f"the response, at {quantile.mass_point:.10g}, where it has no density. The "
                "estimates have no standard errors or tests, by formula or by bootstrap. Fit a "
                "quantile outside the mass point, or model its probability with logit().",
                InferenceWarning,
            )
        for where, quantile in self._quantiles():
            if quantile.beyond is not None:
                return fit.warning(
                    f"At q = {quantile.level:g} only about {quantile.beyond:.2g} rows{where} lie "
                    "beyond the quantile, too few for errors and intervals to be reliable.",
                    InferenceWarning,
                )
        if self.estimator.statistic not in ("variance", "gini"):
            return fit
        count, where = min((each.deciding_rows, where) for where, each in self.statistics.items())
        if count >= _FEW_DECIDING:
            return fit
        return fit.warning(
            f"A few extreme rows{where} decide the errors (about {count:.2g} in effect), which "
            "then tend to be too small, by formula or by bootstrap. A quantile or "
            'statistic="iqr" resists them.',
            InferenceWarning,
        )

    @property
    def is_tied(self) -> bool:
        return any(quantile.mass_point is not None for _, quantile in self._quantiles())

    @property
    def df(self) -> float:
        return float(self.kept.size + self.n_effects())

    def hessian(self) -> Array:
        return np.eye(self.theta.size)

    def scores(self) -> Scores:
        return partial(_scores, self.steps, [self.position])

    def joint_mask(self, levels: Sequence[Any]) -> Covariance | None:
        if not any(tied := [fit.is_tied for fit in levels]):
            return None
        lost = np.repeat(np.where(tied, np.nan, 0.0), self.theta.size)
        return Covariance(np.add.outer(lost, lost))

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return self.joint_covariance([self], options)

    def joint_covariance(self, levels: Sequence[Any], options: CovarianceOptions) -> Covariance:
        size = len(levels) * self.theta.size
        if self.nobs <= self.df:
            return undefined(size, "there are no more rows than coefficients.")
        influence = replace(
            Influence.of(self, options),
            scores=partial(_scores, self.steps, [fit.position for fit in levels]),
            n_params=self.kept.size + self.n_effects(() if options.places else options.groups),
        )
        notes = self.steps.error_notes(options)
        grain = np.diag(np.concatenate([self.steps.graininess(fit.position) for fit in levels]))
        found = Covariance(influence.meat(options) / self.nobs**2 + grain, np.eye(size), notes)
        to_params = dense(block_diagonal([self.coordinates.matrix] * len(levels)))
        return repaired(found, to_params, options.kind).masked(self.joint_mask(levels))

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        if plan.scheme.method == "wild":
            return replicates.resampled(self, plan, None)
        return _repeated([self], plan)


class JointRecipeFit(JointFit):
    """Its quantiles share the steps of each replicate."""

    def replicates(self, plan: Plan) -> Replicates:
        if plan.scheme.method == "wild" or not self.solution.convergence.converged:
            return super().replicates(plan)
        return _repeated(cast(Sequence[RecipeFit], self.levels), plan)


def _scores(steps: Steps, positions: list[int], block: Block) -> Array:
    rows = slice(block.start, block.start + len(block))
    return -np.hstack([steps.influence(at, rows) for at in positions])


def _repeated(fits: Sequence[RecipeFit], plan: Plan) -> Replicates:
    """Every step again on each replicate. A unit drawn twice counts twice, as two units would."""
    first, to_params = fits[0], fits[0].coordinates.matrix
    again = partial(_params_and_lost, first.repeat, [fit.position for fit in fits], to_params)
    solve = one_by_one(again, 2 * len(fits) * len(to_params))
    # Only the wild scheme reads the scores.
    params, lost = np.hsplit(resample(first.objective, np.zeros_like, plan, solve, 8), 2)
    return Replicates(params, lost > 0)


def _params_and_lost(
    repeat: Repeat, positions: list[int], to_params: Array, replicate: Objective
) -> Array | None:
    try:
        steps = repeat(replicate.design.rows.whole().weights)
    except DataError:  # It has lost a group, or the overlap of the two.
        return None
    return np.append(steps.thetas[positions] @ to_params.T, steps.lost(to_params)[positions])
