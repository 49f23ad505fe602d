"""The estimator that every model's own extends, and the fit that it gives."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mmstats._estimators.sample import Sample
from mmstats._inference import equalities
from mmstats._inference.bootstrap import Plan, Replicates
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions
from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.likelihood_ratio import Null, bootstrap_rises
from mmstats._inference.sandwich import sandwich
from mmstats._linalg.aliases import Aliases
from mmstats._linalg.matrix import append_columns, block_diagonal, is_sparse, stack_rows
from mmstats._losses.base import Loss
from mmstats._messages import listed, warn
from mmstats._record.schema import Constraints, Record
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import SMOOTH_METHODS, Controls, minimize_smooth
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array, Matrix
from mmstats.errors import ConvergenceWarning, MMStatsWarning


def without_parameters(objective: Objective, theta: Array, controls: Controls) -> Solution:
    """The solution where nothing is left to estimate."""
    value = float(objective.value(theta))
    return Solution(theta, value, Convergence(controls.method, True, 0, 0.0, (value,)))


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """A loss with its start, solver and errors. As it stands, it serves any smooth convex loss.

    Fields that are shown are its `settings`: keywords of ``fit`` that give it back.
    """

    methods: ClassVar[tuple[str, ...]] = SMOOTH_METHODS
    cov_types: ClassVar[tuple[str, ...]] = SANDWICHES
    estimates_scale: ClassVar[bool] = False
    # Whether `minimize` fits any absorbed effects itself.
    absorbs: ClassVar[bool] = False

    controls: Controls = field(default_factory=Controls, repr=False)
    start_params: Any = field(default=None, repr=False)
    progress: bool = field(default=True, repr=False)

    @property
    def settings(self) -> dict[str, Any]:
        shown = (each.name for each in fields(self) if each.repr)
        return {name.replace("first", "start"): getattr(self, name) for name in shown}

    @property
    def given_width(self) -> float | None:
        """The scale or bandwidth that the user set, if any."""
        return None

    def loss(self, sample: Sample, width: float | None = None) -> Loss:
        """The loss on these rows; one that has a scale or bandwidth takes ``width`` if given."""
        if "loss" not in sample.known:
            sample.known["loss"] = sample.loss_type.of(sample.design)
        return sample.known["loss"]

    def at_scale(self, scale: float) -> Loss | None:
        """For a robust estimator, its loss with the residual scale held."""
        return None

    def start(self, objective: Objective) -> Array:
        """Where to start on any objective of this loss: it may have other columns, or an offset."""
        coefs = np.outer(objective.loss.intercepts(objective.design), objective.design.constant)
        return np.append(coefs, np.zeros(objective.loss.n_aux))

    def completed(self, objective: Objective, theta: Array) -> Array:
        """A start made from ``start_params``, with the parameters that are not reported."""
        return theta

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        """Minimize, in silence: this also serves replicates and restricted fits."""
        return minimize_smooth(objective, start, controls)

    def coordinates(self, loss: Loss, sample: Sample, kept: Array, basis: Matrix) -> Coordinates:
        """The params, given that each output's are ``basis @ coefs`` for the ``kept`` columns."""
        names, extra = sample.names(kept), len(loss.aux_names)
        if sample.equations:
            names = tuple(f"{label}:{name}" for label in sample.equations for name in names)
        matrix = block_diagonal([basis] * loss.n_outputs)
        matrix = append_columns(matrix, np.zeros((len(names), loss.n_aux)))
        if extra:
            last = np.eye(extra, matrix.shape[1], matrix.shape[1] - extra)
            matrix = stack_rows([matrix, type(matrix)(last) if is_sparse(matrix) else last])
        return Coordinates(
            (*names, *loss.aux_names), matrix, np.zeros(matrix.shape[0]), n_logged=extra
        )

    def default_cov_type(self, weighted: bool) -> str:
        return "HC1"

    def default_use_t(self, cov_type: str) -> bool:
        return False

    def corrects_clusters(self, sample: Sample) -> bool:
        """Whether clustered errors take Stata's small-sample factor, as all but Cox's do."""
        return sample.loss_type.separable or not sample.loss_type.likelihood

    def mask(self, fits: Sequence[Fit]) -> Covariance | None:
        """Marks the parts of the fits' thetas that have no error, whatever replicates say."""
        return None

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        return sandwich(fit, options)

    def joint_covariance(self, fits: Sequence[Fit], options: CovarianceOptions) -> Covariance:
        """For an estimator that is fitted at several levels."""
        raise NotImplementedError

    def to_resample(self, fit: Fit, plan: Plan) -> Fit:
        return fit

    def diagnose(self, fit: ModelFit) -> ModelFit:
        """Warn of what is wrong with a fit, and return it with those notes."""
        return fit.certified()

    def beside(self, others: str) -> Self:
        """This recipe as it serves beside "a penalty", "shape terms" or "absorbed effects"."""
        return self

    def robustly(self, seed: int | None) -> Self:
        """This recipe from its high-breakdown start, if it has one."""
        return self

    # What follows from those.

    def resolve(self, objective: Objective, start: Array | None) -> Solution:
        return self.solve(objective, self.start(objective) if start is None else start, Controls())

    def conditioned_coordinates(self, loss: Loss, sample: Sample) -> Coordinates:
        _, basis, centre = sample.conditioned
        found = self.coordinates(loss, sample, basis.kept, basis.to_columns)
        if not centre:
            return found
        moved = centre * (basis.kept == sample.data.intercept)[:, None]
        return replace(found, shift=self.coordinates(loss, sample, basis.kept, moved).matrix[:, 0])

    def first_theta(self, objective: Objective, sample: Sample) -> Array:
        if (given := self.start_params) is None:
            return self.start(objective)
        coordinates = self.conditioned_coordinates(objective.loss, sample)
        if isinstance(given, pd.Series) and set(coordinates.names) <= set(given.index):
            given = given[list(coordinates.names)]
        params = np.asarray(given, dtype=float).ravel(order="F")
        if params.size != len(coordinates.names) or not np.isfinite(params).all():
            raise ValueError(
                f"start_params must be {len(coordinates.names)} finite numbers, for "
                f"{listed(coordinates.names)}; it has {params.size} entries."
            )
        return self.completed(objective, coordinates.theta(params))

    def minimize(self, sample: Sample) -> ModelFit:
        """The fit of the sample, not yet diagnosed."""
        objective = Objective(sample.conditioned.design, self.loss(sample))
        start = self.first_theta(objective, sample)
        solve = self.solve if objective.size else without_parameters
        return self.fit_at(sample, objective.loss, solve(objective, start, self.controls))

    def fit_at(self, sample: Sample, loss: Loss, solution: Solution) -> ModelFit:
        objective = Objective(sample.conditioned.design, loss)
        coordinates = self.conditioned_coordinates(loss, sample)
        return ModelFit(
            objective, solution, coordinates, self.resolve, estimator=self, sample=sample
        )


@dataclass(frozen=True, kw_only=True)
class ModelFit(Fit):
    """A fit with the estimator and the sample that made it: what a result asks of its rows.

    Under inequalities, errors are those of the ``relaxed`` fit under the equalities alone.
    ``origin`` is the penalized fit that chose a refit's columns.
    """

    estimator: Estimator
    sample: Sample
    notes: tuple[str, ...] = ()
    constraints: Constraints | None = None
    relaxed: ModelFit | None = None
    origin: ModelFit | None = None

    @property
    def kept(self) -> Array:
        """The user's columns that have a coefficient."""
        return self.sample.conditioned.basis.kept

    @property
    def estimates(self) -> Array:
        """The params, with rounding taken out of each that is at its bound."""
        params = self.coordinates.params(self.theta)
        if self.constraints is not None:
            face = self.constraints.allowed.face(self.constraints.slack == 0)
            for row, value in zip(face.matrix, face.values, strict=True):
                if (used := np.flatnonzero(row)).size == 1:
                    params[used] = value / row[used] + 0.0
        return params

    @property
    def df(self) -> float:
        """The effective number of coefficients."""
        count = len(self.coordinates.names)
        free = count if self.constraints is None else self.constraints.plane.plane()[1].shape[1]
        return float(free - self.coordinates.n_logged)

    @property
    def plane(self) -> Polyhedron | None:
        """The equalities, in theta."""
        if self.constraints is None or not self.constraints.allowed.equal.any():
            return None
        return self.coordinates.in_theta(self.constraints.plane)

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=self.notes + notes)

    def warning(self, message: str | None, category: type[MMStatsWarning]) -> Self:
        return self if message is None else self.noting(warn(message, category))

    def unconverged(self) -> Self:
        record = replace(self.solution.convergence, converged=False)
        return replace(self, solution=replace(self.solution, convergence=record))

    def certified(self) -> Self:
        """This fit, with a warning unless its certificate holds."""
        record = self.solution.convergence
        if record.converged:
            return self
        return self.warning(
            f"The solver did not converge: after {record.iterations} iterations its optimality "
            f"is {record.optimality:.2g}. The estimates are not the optimum. Raise maxiter or "
            "try another method.",
            ConvergenceWarning,
        )

    def covariance(self, options: CovarianceOptions) -> Covariance:
        estimator = partial(equalities.covariance_on, self.plane, self.estimator.covariance)
        return (self.relaxed or self).errors_by(estimator, options)

    def errors_by(self, estimator: equalities.Errors, options: CovarianceOptions) -> Covariance:
        return estimator(self, options)

    def mask(self) -> Covariance | None:
        """The estimator's mask, in params."""
        found = self.joint_mask([self])
        return found and found.mapped(self.coordinates.matrix)

    def joint_mask(self, levels: Sequence[Any]) -> Covariance | None:
        """The mask of fits like this one at several quantiles, in their thetas."""
        return self.estimator.mask([fit.relaxed or fit for fit in levels])

    def joint_covariance(self, levels: Sequence[Any], options: CovarianceOptions) -> Covariance:
        return self.estimator.joint_covariance(levels, options)

    def absorbed_part(self) -> Array:
        """What absorbed effects add to each row's linear predictors."""
        raise NotImplementedError

    def bootstrap_rises(self, null: Null, plan: Plan) -> Array:
        return bootstrap_rises(self, null, plan)

    def feasible(self, plan: Plan) -> Plan:
        """The plan, or the nearest that this kind of fit can follow."""
        return plan

    def replicates(self, plan: Plan) -> Replicates:
        """The bootstrap of any fit. Each kind says in `resampled` how it is solved again."""
        relaxed = self.relaxed or self
        if not (self.solution.convergence.converged and relaxed.solution.convergence.converged):
            which = "The fit" + ", or the one without its inequalities," * (relaxed is not self)
            raise ValueError(f"{which} did not reach a finite optimum, so it cannot be resampled.")
        if not self.theta.size:
            raise ValueError("The model has no coefficients, so there is nothing to resample.")
        found = relaxed.resampled(plan, self.plane)
        if self.constraints is None:
            return found
        free = ~self.constraints.fixes(np.eye(len(self.coordinates.names)))
        moves = found.params - relaxed.coordinates.params(relaxed.theta)
        return found._replace(params=self.estimates + moves * free, lost=found.lost & free)

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        fit = self if self.constraints else self.estimator.to_resample(self, plan)
        return equalities.replicates_on(plane, fit, plan)

    def record(self, errors: CovarianceOptions, **heading: Any) -> Record:
        """``heading`` is the model's part: its name, title and arguments."""
        sample = self.sample
        return Record(
            **heading,
            fitted_at=time.time(),
            data=sample.data,
            settings=self.estimator.settings,
            controls=self.estimator.controls,
            nobs=sample.nobs,
            kept=self.kept,
            has_constant=self.has_constant,
            equations=sample.equations,
            names=self.coordinates.names,
            estimates=self.estimates,
            df=self.df,
            theta=self.theta,
            jacobian=self.coordinates.linear_at(self.theta).matrix,
            width=self.objective.loss.width,
            objective=self.solution.value,
            mean_loss=self.solution.value,
            convergence=self.solution.convergence,
            notes=self.notes,
            errors=errors,
            aliases=self.aliases,
            constraints=self.constraints,
        )

    @property
    def aliases(self) -> Aliases | None:
        return self.sample.aliases

    @property
    def has_constant(self) -> bool:
        return self.sample.has_constant
