"""What all models share: from data to a design, and from a loss to a result."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from mmstats._formula import ModelData
from mmstats._inference.covariance import (
    SANDWICHES,
    Covariance,
    CovarianceOptions,
    few_clusters_note,
    sandwich,
)
from mmstats._inference.fit import Coordinates, Fit
from mmstats._linalg.aliases import Aliases
from mmstats._linalg.design import Basis, Design, condition
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._messages import listed, reject_unknown, strict_keywords, warn
from mmstats._models import inputs
from mmstats._models.options import COMMON_DOC, FitOptions, read_options
from mmstats._progress import showing
from mmstats._results.about import About, describe
from mmstats._results.base import Results
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import SMOOTH_METHODS, Controls, minimize_smooth
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import CollinearityWarning, ConvergenceWarning, DataError


def without_parameters(objective: Objective, theta: Array, controls: Controls) -> Solution:
    """The solution where nothing is left to estimate."""
    value = float(objective.value(theta))
    return Solution(theta, value, Convergence(controls.method, True, 0, 0.0, (value,)))


class Model:
    """A regression model on given data. It changes nothing when fitted, and can be fitted again.

    Parameters
    ----------
    endog : array or Series
        The response.
    exog : array, DataFrame or sparse matrix
        The design. No constant is added; a column of ones is taken as the intercept.
    missing : {"drop", "raise"}
        What to do with rows that hold a missing value.
    weights : array, optional
        Multiply each row's loss. Rescaling them changes no estimate or error.
    freq_weights : array, optional
        How many times each row is repeated.
    """

    # A model is these settings, a `fit` that hands its own arguments to `_fit`, and `_loss`.
    _name: ClassVar[str]
    _title: ClassVar[str]
    _results_type: ClassVar[type[Results]] = Results
    _response: ClassVar[str] = "numeric"
    _row_arguments: ClassVar[tuple[str, ...]] = ("weights", "freq_weights")
    _own_arguments: ClassVar[tuple[str, ...]] = ()  # these reach `_configure`
    _absorb_intercept: ClassVar[bool] = False
    _separable: ClassVar[bool] = True
    _location: ClassVar[bool] = False  # the loss depends on y and eta only through y - eta
    _methods: ClassVar[tuple[str, ...]] = SMOOTH_METHODS
    _cov_types: ClassVar[tuple[str, ...]] = ("nonrobust", *SANDWICHES)
    _cluster_correction: ClassVar[bool] = True

    data: ModelData
    fit: Callable[..., Any]
    _coefficient_names: tuple[str, ...] = ()

    def __init_subclass__(cls) -> None:
        if "fit" in vars(cls) and (doc := vars(cls)["fit"].__doc__):
            # Python 3.13 strips the indent of docstrings, and earlier versions do not.
            common = COMMON_DOC if "\n        " in doc else COMMON_DOC.replace("\n        ", "\n")
            vars(cls)["fit"].__doc__ = doc.rstrip() + "\n" + common

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(endog, exog, missing, weights=weights, freq_weights=freq_weights)

    def _from_arrays(self, endog: Any, exog: Any, missing: str, **arguments: Any) -> None:
        rows = {name: arguments.pop(name, None) for name in self._row_arguments}
        data = inputs.reader(endog, exog).from_arrays(
            endog, exog, response=self._response, rows=rows, missing=missing
        )
        self._attach(data, arguments)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        missing: str = "drop",
        **arguments: Any,
    ) -> Self:
        """The model of a formula on a data frame; the arguments are the formula function's."""
        known = (*cls._row_arguments, *cls._own_arguments, "subset", "drop_cols", "missing")
        reject_unknown(f"{cls.__name__}.from_formula()", arguments, known)
        read = inputs.reader(data).from_formula(
            formula,
            data,
            response=cls._response,
            rows={name: arguments.pop(name, None) for name in cls._row_arguments},
            subset=subset,
            missing=missing,
            drop_cols=drop_cols,
            absorb_intercept=cls._absorb_intercept,
        )
        return cls._on(read, arguments)

    @classmethod
    def _on(cls, data: ModelData, arguments: Mapping[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._attach(data, arguments)
        return model

    def _attach(self, data: ModelData, arguments: Mapping[str, Any]) -> None:
        self.data, self._arguments = data, dict(arguments)
        self._configure(**arguments)

    def _configure(self, **arguments: Any) -> None:
        """Take the model's own constructor arguments, and check the data that it needs."""

    def __repr__(self) -> str:
        what = repr(self.formula) if self.formula else f"{len(self.data.columns)} columns"
        return f"<{type(self).__name__} model: {what}; call .fit()>"

    @property
    def endog(self) -> Array:
        return inputs.read_only(self.data.y)

    @property
    def exog(self) -> Array:
        """The design; on a result's model, without the columns that the fit dropped."""
        data, names = self.data, set(self.exog_names)
        kept = [name in names or at == data.intercept for at, name in enumerate(data.columns)]
        return inputs.read_only(dense(data.X if all(kept) else data.X[:, np.flatnonzero(kept)]))

    @property
    def endog_names(self) -> str:
        return self.data.response_name

    @property
    def exog_names(self) -> list[str]:
        """The design's columns; on a result's model, the names of that result's coefficients."""
        return list(self._coefficient_names or self.data.columns)

    def _naming(self, names: list[str]) -> Self:
        """This model as a result holds it: statsmodels' tables label params by ``exog_names``."""
        if names == self.exog_names:
            return self
        other = copy.copy(self)
        other._coefficient_names = tuple(names)
        return other

    @property
    def formula(self) -> str | None:
        return self.data.formula

    def fit_regularized(self, penalty: Any = "lasso", **options: Any) -> Results:
        """Fit with a penalty: mean loss + Σ p(|β_j|; alpha).

        Parameters
        ----------
        penalty : str or object from `mmstats.penalties`
        **options
            ``alpha``, ``select``, ``folds``, ``standardize``, ``unpenalized``, ``refit``,
            ``screen``, ``seed``, ``n_jobs``, and the model's own fit arguments.
        """
        from mmstats._models.regularized import fit_regularized

        with showing(options.get("progress", True)):
            return fit_regularized(self, penalty, **options)

    def fit_path(self, penalty: Any = "lasso", **options: Any) -> Any:
        """Fit a penalty at many strengths, each warm-starting the next.

        Parameters
        ----------
        penalty : str or object from `mmstats.penalties`
        **options
            ``alphas``, ``n_alphas``, and the model's own fit arguments.
        """
        from mmstats._models.regularized import fit_path

        with showing(options.get("progress", True)):
            return fit_path(self, penalty, **options)

    def fit_constrained(self, constraints: Any, **options: Any) -> Results:
        """Fit under linear equalities and inequalities, such as ``"x1 >= 0, x2 + x3 = 1"``."""
        from mmstats._models.constrained import fit_constrained

        return fit_constrained(self, constraints, **options)

    # The data, in the forms that solvers take.

    @cached_property
    def _design(self) -> Design:
        """The user's own columns and response, not yet factorized."""
        design = inputs.design_of(self.data, self._prepare, self._separable)
        inputs.check_response_varies(design, self.data)
        return design

    def _prepare(self, block: Block) -> Block:
        """Give a block what the loss needs, from the per-row arguments in its ``extra``."""
        return replace(block, offset=block.extra.get("offset"))

    @cached_property
    def _conditioned(self) -> tuple[Design, Basis, float]:
        """A full-rank design, how it stands to the user's, and what was taken from y."""
        raw, data = self._design, self.data
        if not raw.n_columns and self._absorb_intercept:
            return raw, Basis(np.arange(0), np.eye(0), np.eye(0)), 0.0
        inputs.check_estimable(raw)
        centre = inputs.far_centre(raw) if self._location and data.intercept is not None else 0.0
        rows = raw.rows
        if centre:
            rows = rows.transformed(lambda block: replace(block, y=block.y - centre))
        design, basis = self._condition(Design(rows, raw.total_weight))
        if basis.kept.size == 0:
            raise DataError("Nothing is left to estimate: every column is zero or redundant.")
        return design, basis, centre

    def _condition(self, design: Design) -> tuple[Design, Basis]:
        return condition(design, self.data.intercept, self.data.single_columns)

    @cached_property
    def _aliases(self) -> Aliases | None:
        design, basis, _ = self._conditioned
        if basis.kept.size == len(self.data.columns):
            return None
        return Aliases.of(self._design.rows, design, basis, self._visible)

    # What the loss sees of a block's columns.
    _visible: Any = attrgetter("X")

    # The hooks.

    def _loss(self, **own: Any) -> Loss:
        """The loss, for the model's own fit arguments (all optional; others are ignored)."""
        raise NotImplementedError

    def _start(self, objective: Objective, **own: Any) -> Array:
        """Where to start on any objective of this loss: it may have other columns, or an offset."""
        return np.zeros(objective.size)

    def _solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        """Minimize, in silence: this also serves replicates and restricted fits."""
        return minimize_smooth(objective, start, controls)

    def _coordinates(
        self, loss: Loss, names: tuple[str, ...], basis: Array, shift: Array
    ) -> Coordinates:
        """The reported parameters, given that each output's are ``basis @ coefs + shift``."""
        matrix = block_diagonal([*[basis] * loss.n_outputs, np.zeros((0, loss.n_aux))])
        labels = self._equations()
        if labels:
            names = tuple(f"{label}:{name}" for label in labels for name in names)
        return Coordinates(names, matrix, np.tile(shift, loss.n_outputs))

    def _equations(self) -> tuple[Any, ...]:
        """A label for each output, if there are several."""
        return ()

    def _given_start(self, objective: Objective, theta: Array) -> Array:
        """Complete a start made from ``start_params`` with the parameters that are not reported."""
        return theta

    def _default_cov_type(self) -> str:
        return "HC0" if "weights" in self.data.rows else "nonrobust"

    def _default_use_t(self, cov_type: str) -> bool:
        return False

    def _covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        return sandwich(fit, options)

    def _diagnose(self, fit: Fit) -> tuple[Fit, tuple[str, ...]]:
        """Warn of what is wrong with a fit; returns it, perhaps marked unconverged, and notes."""
        record = fit.solution.convergence
        if record.converged:
            return fit, ()
        message = (
            f"The solver did not converge: after {record.iterations} iterations its optimality "
            f"is {record.optimality:.2g}. The estimates are not the optimum. Raise maxiter or "
            "try another method."
        )
        return fit, (warn(message, ConvergenceWarning),)

    def _same_loss(self, ours: Loss, theirs: Loss) -> bool:
        """Whether two fits minimize the same loss, but for tuning that is taken from the data."""
        return type(ours) is type(theirs)

    # The way from the hooks to a result.

    def _fit(self, own: Mapping[str, Any], given: Mapping[str, Any]) -> Any:
        if self.data.shapes:
            from mmstats._models.shaped import fit_shaped

            return fit_shaped(self, **own, **given)
        options = read_options(self, given)
        objective = Objective(self._conditioned[0], self._loss(**own))
        notes = self._design_notes()
        start = self._first_theta(objective, options, own)
        solve = self._solve if objective.size else without_parameters
        solution = solve(objective, start, options.controls)
        return self._result(self._as_fit(objective, solution, own), options, own, notes)

    def _first_theta(
        self, objective: Objective, options: FitOptions, own: Mapping[str, Any]
    ) -> Array:
        if options.start_params is None:
            return self._start(objective, **own)
        coordinates, given = self._own_coordinates(objective.loss), options.start_params
        if isinstance(given, pd.Series) and set(coordinates.names) <= set(given.index):
            given = given[list(coordinates.names)]
        params = np.asarray(given, dtype=float).ravel(order="F")
        if params.size != len(coordinates.names) or not np.isfinite(params).all():
            raise ValueError(
                f"start_params must be {len(coordinates.names)} finite numbers, for "
                f"{listed(coordinates.names)}; it has {params.size} entries."
            )
        return self._given_start(objective, coordinates.theta(params))

    def _own_coordinates(self, loss: Loss) -> Coordinates:
        _, basis, centre = self._conditioned
        names = tuple(self.data.columns[position] for position in basis.kept)
        shift = centre * (basis.kept == self.data.intercept)
        return self._coordinates(loss, names, basis.to_columns, shift)

    def _as_fit(self, objective: Objective, solution: Solution, own: Mapping[str, Any]) -> Fit:
        coordinates = self._own_coordinates(objective.loss)
        return Fit(objective, solution, coordinates, partial(self._resolve, own))

    def _resolve(
        self, own: Mapping[str, Any], objective: Objective, start: Array | None
    ) -> Solution:
        start = self._start(objective, **own) if start is None else start
        return self._solve(objective, start, Controls())

    def _design_notes(self) -> tuple[str, ...]:
        basis, notes = self._conditioned[1], []
        if basis.kept.size < len(self.data.columns):
            dropped = np.delete(np.array(self.data.columns, dtype=object), basis.kept)
            message = f"Dropped as collinear with earlier columns: {listed(dropped, 10)}."
            notes.append(warn(message, CollinearityWarning))
        if basis.condition is not None and basis.condition > 1e4:
            notes.append(
                f"The columns are nearly collinear (condition number {basis.condition:.2g} after "
                "centring and scaling), so single coefficients are poorly determined."
            )
        return tuple(notes)

    def _about(self, kept: Array | None = None, has_constant: bool | None = None) -> About:
        """What a result keeps of the model; by default, for the conditioned design."""
        aliases = self._aliases if kept is None else None
        if kept is None:
            design, basis, _ = self._conditioned
            kept = basis.kept
            has_constant = abs(design.constant @ design.gram @ design.constant - 1) < 1e-9
        if has_constant is None:
            has_constant = self.data.intercept is not None
        nobs, labels = self._design.total_weight, self._equations()
        return describe(
            self._name, self._title, self.data, kept, bool(has_constant), nobs, labels, aliases
        )

    def _result(
        self, fit: Fit, options: FitOptions, own: Mapping[str, Any], notes: tuple[str, ...]
    ) -> Any:
        fit, found = self._diagnose(fit) if fit.theta.size else (fit, ())
        found += few_clusters_note(*options.covariance.n_groups)
        return self._results_type(self, self._about(), fit, options.covariance, notes + found, own)
