"""What a penalty adds to any model's result, and what it takes away."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from mmstats._inference.bootstrap import Plan
from mmstats._inference.covariance import Covariance
from mmstats._inference.fit import Fit
from mmstats._inference.penalized.debias import MOST_COEFFICIENTS, debiased
from mmstats._inference.penalized.selection import Folds
from mmstats._inference.penalized.study import Study
from mmstats._linalg.matrix import block_diagonal
from mmstats._losses.base import Loss
from mmstats._messages import Unavailable, listed, strict_keywords, warn
from mmstats._progress import showing
from mmstats._results.penalty_path import PenaltyPath, follow_path, score_path
from mmstats._results.prediction import Prediction
from mmstats._results.selected import SelectedResults
from mmstats._solvers.objective import Objective
from mmstats._solvers.solution import Solution
from mmstats._typing import Array, Matrix
from mmstats.errors import InferenceWarning

_TALL = 10  # rows a column from which the unpenalized fit is the debiased one
_NO_ERRORS = (
    "A penalized fit has no standard errors or p-values, as shrinkage and selection make the usual "
    "ones wrong. Use debias() for valid intervals, or bootstrap() for the fit's stability."
)


def _guarded(name: str, plain: bool = False, debiased: bool = True) -> Any:
    """The model's own attribute, refused where a plain or a debiased fit cannot give it."""

    def get(result: PenalizedResults) -> Any:
        attribute = (
            getattr(super(PenalizedResults, result), name) if result._has_errors or plain else None
        )
        if attribute is None:
            raise Unavailable(_NO_ERRORS)
        if result._debiased is not None and not debiased:
            raise Unavailable(
                f"{name}() is for the penalized fit, or its bootstrap(), not debias()."
            )
        return attribute

    return property(get, doc="As in any result, after `debias` or `bootstrap`.")


class PenalizedResults(SelectedResults):
    """A penalized fit. It has errors only after `debias` or `bootstrap`."""

    _debiased: Array | None

    bse, tvalues, pvalues = _guarded("bse"), _guarded("tvalues"), _guarded("pvalues")
    conf_int, cov_params = _guarded("conf_int"), _guarded("cov_params")
    t_test, f_test = _guarded("t_test"), _guarded("f_test")
    wald_test, wald_test_terms = _guarded("wald_test"), _guarded("wald_test_terms")
    get_prediction = _guarded("get_prediction", debiased=False)
    get_margeff = _guarded("get_margeff", plain=True, debiased=False)

    def _restore_fit(self, model: Any, loss: Loss) -> Fit:
        solution = Solution(self._theta, self.objective, self.convergence)
        solve = partial(model._resolve, self._own)
        return Fit(Objective(model._design, loss), solution, self._coordinates, solve)

    @property
    def _study(self) -> Study:
        return Study(self._rows, self._fit.objective.loss, self._choice.settings)

    @cached_property
    def path(self) -> PenaltyPath:
        """The fits over a range of strengths. If alpha was given, they are made on first use."""
        if self._choice.path is not None:
            return PenaltyPath(self._choice.path, self._flat_index)
        study = self._study
        record, trace = follow_path(study, self._coordinates, 100, "cv", True)
        folds = Folds(min(10, study.rows.n_rows))
        return PenaltyPath(
            record, self._flat_index, partial(score_path, record, study, trace, folds)
        )

    @property
    def rank(self) -> int:
        """The rank of the matrix of slopes, under the nuclear or the rank penalty."""
        if self._choice.rank is None:
            raise AttributeError("Only a fit with the nuclear or the rank penalty has a rank.")
        return self._choice.rank

    @property
    def class_params(self) -> pd.DataFrame:
        """A multinomial fit's coefficients as they were penalized: a column for every class.

        ``params`` are their differences from the base class's.
        """
        by_class, about = self._choice.by_class, self._about
        if by_class is None:
            raise AttributeError("Only a multinomial fit has class_params.")
        return pd.DataFrame(by_class.T.copy(), list(about.columns), list(about.spec.classes or ()))

    @property
    def _mean_loss(self) -> float:
        return self._choice.mean_loss

    @property
    def df_model(self) -> float:
        """The effective number of coefficients other than constants."""
        constants = self._about.has_constant * max(len(self._about.equations), 1)
        return self._choice.size - constants

    @property
    def df_resid(self) -> float:
        """The number of observations less the effective number of coefficients."""
        return self.nobs - self._choice.size - (len(self._coordinates.names) - self._layout_size)

    @property
    def _layout_size(self) -> int:
        return len(self._about.columns) * max(len(self._about.equations), 1)

    # Inference.

    @strict_keywords
    def debias(self) -> Self:
        """A result whose estimates have no shrinkage bias, with valid errors, intervals and tests.

        With ten or more rows a column it is the unpenalized fit. Otherwise each coefficient takes
        a one-step correction from a sparse pilot, which assumes that few columns matter. Errors
        follow the ``cov_type`` or ``cluster`` given to `fit_regularized`. Predictions and
        residuals stay those of the penalized fit.
        """
        fit, options = self._fit, self._cov_options
        if fit.objective.size > MOST_COEFFICIENTS:
            raise ValueError(
                f"debias() holds a covariance of all {fit.objective.size:,} coefficients, and "
                f"takes at most {MOST_COEFFICIENTS:,}. Drop columns without looking at the "
                "response."
            )
        if self.nobs >= _TALL * len(self._about.columns):
            theta, matrix, notes = self._unpenalized()
        else:
            with showing(True):
                theta, matrix, size = debiased(self._study, options)
            notes = (
                f"The estimates are debiased by one step from a pilot with {size} of the penalized "
                "columns. Their intervals allow for selection, provided that few columns matter.",
            )
        unknown = np.isnan(self._coordinates.params(theta))
        if unknown.any():
            names = np.array(self._coordinates.names, dtype=object)[unknown]
            message = f"No debiased estimate, being constant or collinear: {listed(names)}."
            notes += (warn(message, InferenceWarning),)
        covariance = Covariance(matrix, notes=notes)
        return self._replace(_debiased=theta, _model_covariance=covariance, _draws=None)

    def _unpenalized(self) -> tuple[Array, Array, tuple[str, ...]]:
        model, loss = self.model, self._fit.objective.loss
        design, basis, centre = model._conditioned
        objective = Objective(design, loss)
        solution = model._resolve(
            dict(self._own) | ({} if loss.convex else {"start": "robust"}), objective, None
        )
        fit, notes = model._diagnose(model._as_fit(objective, solution, self._own))
        found = model._covariance(fit, self._cov_options)
        to_columns = np.full((len(self._about.columns), basis.kept.size), np.nan)
        to_columns[basis.kept] = basis.to_columns
        to_user = block_diagonal([*[to_columns] * loss.n_outputs, np.eye(loss.n_aux)])
        theta = to_user @ fit.theta
        if centre:
            theta[self._about.intercept] += centre
        note = "With this many rows a column, the debiased estimates are the unpenalized ones."
        unknown, to_user = np.isnan(theta), np.nan_to_num(to_user)
        matrix = to_user @ found.matrix @ to_user.T
        matrix[unknown] = matrix[:, unknown] = np.nan
        return theta, matrix, (note, *notes, *found.notes)

    @cached_property
    def _model_covariance(self) -> Covariance:
        return Covariance(np.zeros((0, 0)))

    @property
    def _has_errors(self) -> bool:
        return self._debiased is not None or self._draws is not None

    @property
    def _has_band(self) -> bool:
        return self._draws is not None

    @property
    def _estimates(self) -> Array:
        return self._coordinates.params(self._theta if self._debiased is None else self._debiased)

    @property
    def _coefs(self) -> Array:
        return super()._coefs if self._debiased is None else self._replace(_debiased=None)._coefs

    @property
    def _errors(self) -> Array:
        if self._debiased is not None:
            return super()._errors
        if self._draws is None:
            return np.full(len(self._coordinates.names), np.nan)
        draws = self._draws.params[~np.isnan(self._draws.params[:, 0])]
        return draws.std(axis=0, ddof=1) if len(draws) > 1 else np.full(draws.shape[1], np.nan)

    @property
    def _df_inference(self) -> float | None:
        return super()._df_inference if self.df_resid >= 1 else None

    def _covariance_of(self, combinations: Array, diagonal: bool = False) -> Array:
        if self._has_errors:
            return super()._covariance_of(combinations, diagonal)
        return np.full((len(combinations),) * (1 if diagonal else 2), np.nan)

    def _prediction(self, X: Matrix, eta: Array, index: pd.Index, noise: Any = None) -> Prediction:
        if self._draws is not None:
            return super()._prediction(X, eta, index, noise)
        unknown = np.full(eta.size, np.nan)
        return Prediction(index, eta.ravel(), unknown, None, self._mean, self._mean_rate)

    def _replicate(self, plan: Plan) -> tuple[Array, Array]:
        if self._debiased is not None:
            raise ValueError("A debiased result has its own errors: bootstrap the penalized fit.")
        params = self._coordinates.params(self._study.replicate(self._choice.level, plan))
        return params, np.zeros(params.shape, dtype=bool)

    @property
    def selection_frequency(self) -> pd.Series:
        """After `bootstrap`: the share of the replicates that select each penalized column."""
        if self._draws is None:
            raise AttributeError("There is no selection_frequency until bootstrap() is called.")
        draws = self._draws.params[~np.isnan(self._draws.params[:, 0])]
        on = self._choice.settings.layout.penalized
        shares = (draws[:, self._layout[:, on]] != 0).any(axis=1).sum(axis=0) / max(len(draws), 1)
        return pd.Series(shares, self.penalty_weights.index, name="selection_frequency")

    # Output.

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate. Tests appear only after `debias`."""
        frame = super().tidy(alpha)
        return (
            frame if self._debiased is not None else frame.assign(statistic=np.nan, p_value=np.nan)
        )

    @property
    def _title(self) -> str:
        return f"{'Penalized' if self._debiased is None else 'Debiased'} {super()._title}"

    @property
    def _errors_label(self) -> str:
        if self._debiased is not None:
            kind = self._cov_options.kind
            return (
                f"debiased, {self._cov_options.label}" if kind in ("cluster", "HAC") else "debiased"
            )
        return "none" if self._draws is None else super()._errors_label

    def _table_statistics(self) -> dict[str, object]:
        fit = super()._table_statistics()
        return self._penalty_rows() | {
            name: fit[name] for name in fit if not name.startswith("Adj")
        }

    def _statistics(self) -> list[tuple[str, object]]:
        level = (
            [("Quantile", f"{self._own['q']:g}")] if isinstance(self._own.get("q"), float) else []
        )
        return [*level, *self._table_statistics().items(), ("Objective", f"{self.objective:.6g}")]

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        tables = super()._tables(alpha)
        if self._debiased is not None:
            return tables
        kept = self._choice.nonzero | ~self._choice.settings.layout.penalized
        hidden = np.array(self._about.columns, dtype=object)[~kept]
        shown = []
        for corner, frame in tables:
            frame = frame.drop(columns=["t", "z", "P>|t|", "P>|z|"], errors="ignore")
            if self._draws is None:
                frame = frame[[header for header in frame.columns if "coef" in header]]
            else:
                frame["selected"] = self.selection_frequency.reindex(frame.index, fill_value=1.0)
            shown.append((corner, frame.drop(index=list(hidden))))
        return shown

    def _notes(self) -> list[str]:
        # The model's own notes are about its usual errors, which this result does not have.
        plain = self._replace(_draws=None, _cov_options=replace(self._cov_options, kind="none"))
        notes = [self._penalty_note(), *super(PenalizedResults, plain)._notes()]
        if self._debiased is not None:
            return notes
        zeros = np.count_nonzero(self._choice.settings.layout.penalized) - len(self.selected)
        if zeros:
            notes.append(f"Columns with a coefficient of exactly zero are not shown: {zeros:,}.")
        if self._draws is None:
            return [*notes, _NO_ERRORS]
        caution = (
            "The replicates repeat the penalized fit at the same strength. They show its "
            "stability, but its shrinkage biases their intervals towards zero; debias() does not."
        )
        return [*notes, *self._draws.notes, caution]
