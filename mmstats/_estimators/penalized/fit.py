"""A penalized fit: its replicates, its debiased form, and the refit of its columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.cross_validation import read_folds
from mmstats._estimators.penalized.debias import MOST_COEFFICIENTS, debiased
from mmstats._estimators.penalized.path import follow_path
from mmstats._estimators.penalized.problem import PenalizedProblem
from mmstats._inference.bootstrap import Plan, Replicates, one_by_one, resample
from mmstats._inference.covariance import CORRECTED, Covariance, CovarianceOptions
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import block_diagonal
from mmstats._linalg.rows import MemoryRows
from mmstats._messages import listed, warn
from mmstats._record.schema import FittedCurve, Path, Record, Selection
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.path import Recipe, Tracer
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import InferenceWarning
from mmstats.penalties._base import Separable

# From this many rows a column, the unpenalized fit sets a scale, and is the debiased one.
TALL = 10
_REPLICATE_TOLERANCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class PenalizedFit(ModelFit):
    """Its theta is in the user's own columns. ``size`` counts their free coefficients."""

    problem: PenalizedProblem
    selection: Selection
    size: float
    mean_loss: float
    curves: tuple[FittedCurve, ...] = ()

    @classmethod
    def of(
        cls, estimator: Estimator, problem: PenalizedProblem, solution: Solution, **own: Any
    ) -> Self:
        sample, objective = problem.sample, Objective(problem.sample.design, problem.loss)
        given: dict[str, Any] = {"estimator": estimator, "sample": sample, "problem": problem} | own
        return cls(objective, solution, problem.coordinates, estimator.resolve, **given)

    @property
    def kept(self) -> Array:
        return self.sample.candidates

    @property
    def has_constant(self) -> bool:
        return self.sample.data.intercept is not None

    @property
    def aliases(self) -> None:
        return None

    def mask(self) -> None:
        return None

    @property
    def df(self) -> float:
        names = len(self.coordinates.names) - self.coordinates.n_logged
        if self.sample.data.absorbed and self.objective.loss.cornered:
            names += self.objective.loss.n_aux  # a composite fit's shifts, which have no names
        return self.size + names - self.kept.size * self.objective.loss.n_outputs

    def record(self, errors: CovarianceOptions, **heading: Any) -> Record:
        record = super().record(errors, **heading)
        return replace(
            record, selection=self.selection, mean_loss=self.mean_loss, curves=self.curves
        )

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return Covariance(np.zeros((0, 0)))

    def path(self) -> tuple[Path, Callable[[], Path]]:
        """The fits over the usual range of levels, and a function for them with their scores."""
        folds = read_folds(self.sample, None, CovarianceOptions("HC1", False), 10)
        return follow_path(replace(self.problem), 100, "cv", folds)[::2]

    def replicates(self, plan: Plan) -> Replicates:
        # Replicates obey the constraints themselves, and need only have a finite optimum.
        return self.resampled(plan, None)

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        if plan.scheme.method == "wild":
            raise ValueError(
                "The wild bootstrap needs the scores at an unpenalized optimum. For a penalized "
                'fit use method="pairs", "multiplier" or "block".'
            )
        problem, recipe = replace(self.problem), self.problem.full_recipe
        objective = Objective(Design(problem.rows), recipe.loss)
        solve = one_by_one(
            partial(_refitted, _repeatable(recipe), self.selection.level), objective.size
        )
        thetas = resample(objective, lambda block: block.X, plan, solve, 8)
        return Replicates.at(self, np.array([*map(problem.reported, thetas)]))

    def debiased(self, record: Record, pilots: int) -> Record:
        """This fit's record with estimates that have no shrinkage bias, and their covariance."""
        options = record.errors
        if self.curves or self.constraints is not None:
            raise ValueError(
                "debias() corrects a fit that is otherwise free, so it takes no shape terms or "
                "constraints. Use fit() or fit_constrained() for errors."
            )
        if options.kind in CORRECTED:
            raise ValueError(f"debias() has no {options.kind} errors: fit with cluster= alone.")
        if self.objective.size > MOST_COEFFICIENTS:
            raise ValueError(
                f"debias() holds a covariance of all {self.objective.size:,} coefficients, and "
                f"takes at most {MOST_COEFFICIENTS:,}. Drop columns without looking at the "
                "response."
            )
        if self.nobs >= TALL * self.kept.size:
            theta, matrix, notes = self._unpenalized(options)
        else:
            theta, matrix, size = debiased(self.problem, options, pilots)
            notes = (
                f"The estimates are debiased by one step from a pilot with {size} of the penalized "
                "columns. Their intervals allow for selection, provided that few columns matter.",
            )
            if pilots == 1 and (loss := self.objective.loss).likelihood and not loss.quadratic:
                notes += (
                    "An effect that the pilot misses can shrink the others, and a logit's "
                    "intervals then cover only about 91%. debias(pilots=3) allows for that.",
                )
        if (unknown := np.isnan(self.coordinates.params(theta))).any():
            names = np.array(self.coordinates.names, dtype=object)[unknown]
            message = f"No debiased estimate, being constant or collinear: {listed(names)}."
            notes += (warn(message, InferenceWarning),)
        return replace(
            record,
            estimates=self.coordinates.params(theta),
            jacobian=self.coordinates.linear_at(theta).matrix,
            covariance=Covariance(matrix, notes=notes),
            selection=replace(self.selection, shrunk=self.estimates),
            draws=None,
        )

    def _without_penalty(self) -> ModelFit:
        design, loss = self.sample.conditioned.design, self.objective.loss
        estimator = self.estimator if loss.convex else self.estimator.robustly(0)
        solution = estimator.resolve(Objective(design, loss), None)
        return estimator.diagnose(estimator.fit_at(self.sample, loss, solution))

    def _unpenalized(self, options: CovarianceOptions) -> tuple[Array, Array, tuple[str, ...]]:
        (_, basis, centre), loss = self.sample.conditioned, self.objective.loss
        fit = self._without_penalty()
        found = fit.covariance(options)
        to_columns = np.zeros((self.sample.design.n_columns, basis.kept.size))
        to_columns[self.kept] = np.nan
        to_columns[basis.kept] = basis.to_columns
        to_user = block_diagonal([*[to_columns] * loss.n_outputs, np.eye(loss.n_aux)])
        theta = to_user @ fit.theta
        if centre:
            theta[self.sample.data.intercept] += centre
        note = "With this many rows a column, the debiased estimates are the unpenalized ones."
        unknown, to_user = np.isnan(theta), np.nan_to_num(to_user)
        matrix = to_user @ found.matrix @ to_user.T
        matrix[unknown] = matrix[:, unknown] = np.nan
        return theta, matrix, (note, *fit.notes, *found.notes)


def _repeatable(recipe: Recipe) -> Recipe:
    """Replicates stop early, so a seed's draws rest on the solver: keep to coordinate descent."""
    loss, controls = recipe.loss, recipe.controls
    plain = loss.smooth and loss.convex and isinstance(recipe.penalty, Separable)
    if controls.method != "auto" or not plain or recipe.shapes or recipe.absorbing is not None:
        return recipe
    return replace(recipe, controls=replace(controls, method="cd"))


def _refitted(recipe: Recipe, level: float, replicate: Objective) -> Array | None:
    rows = replicate.design.rows
    if recipe.loss.lacks(rows).any():
        return None
    if rows.in_memory:
        block = rows.whole()
        drawn = np.flatnonzero(block.weigh(np.ones(len(block))))
        rows = MemoryRows(block.take(drawn), recipe.loss.separable)
    tracer = Tracer(rows, recipe)
    solution = tracer.direct(level, _REPLICATE_TOLERANCE)
    finite = solution.convergence.converged and not tracer.route.runs_away(solution, level)
    return tracer.original(solution.theta) if finite else None
