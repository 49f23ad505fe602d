"""Results of fits under linear constraints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mmstats._inference.bootstrap import Plan
from mmstats._inference.covariance import Covariance
from mmstats._inference.equalities import covariance_on, free_directions, moves_on, substitution
from mmstats._inference.fit import Fit
from mmstats._results.base import Results
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


@dataclass(frozen=True)
class Constraints:
    """The constraints on ``params``, with their labels and their slack at the fit."""

    allowed: Polyhedron
    labels: tuple[str, ...]
    slack: Array
    params: Array

    @property
    def plane(self) -> Polyhedron:
        return self.allowed.face(self.allowed.equal)

    def fixes(self, combinations: Array) -> Array:
        """Which combinations of the params the equalities determine."""
        lengths = np.linalg.norm(combinations, axis=1)
        return np.linalg.norm(combinations @ self.plane.plane()[1], axis=1) <= 1e-13 * lengths


class ConstrainedResults(Results):
    """A fit under linear constraints.

    Errors allow for the equalities. They make no use of the inequalities: an estimate that stops
    at a bound is no more certain for that.
    """

    _constraints: Constraints
    # The solution under the equalities alone, at which errors are computed.
    _relaxed: Solution
    _has_overall_test = False

    @property
    def constraints(self) -> pd.DataFrame:
        """A row for each constraint: its ``slack``, and whether it is ``binding``."""
        slack, labels = self._constraints.slack, list(self._constraints.labels)
        return pd.DataFrame({"slack": slack, "binding": slack == 0}, index=labels)

    @property
    def _estimates(self) -> Array:
        return self._constraints.params.copy()

    @property
    def _plane(self) -> Polyhedron:
        """The equalities, in theta."""
        return self._constraints.plane.mapped(self._coordinates.matrix, self._coordinates.shift)

    @property
    def _relaxed_fit(self) -> Fit:
        return replace(self._fit, solution=self._relaxed)

    @cached_property
    def _model_covariance(self) -> Covariance:
        fit = self._relaxed_fit
        return covariance_on(self._plane, self.model._covariance, fit, self._cov_options)

    def _covariance_of(self, combinations: Array, diagonal: bool = False) -> Array:
        fixed = self._constraints.fixes(combinations)
        return super()._covariance_of(np.where(fixed[:, None], 0.0, combinations), diagonal)

    def _inference(self, alpha: float) -> Array:
        table, fixed = super()._inference(alpha), self._fixed
        table[fixed, 2:4], table[fixed, 4:] = np.nan, table[fixed, :1]
        return table

    @property
    def _fixed(self) -> Array:
        return self._constraints.fixes(np.eye(self._constraints.params.size))

    @cached_property
    def _accelerations(self) -> Array:
        raise ValueError('A constrained fit has no BCa intervals: use "percentile" or "basic".')

    def _replicate(self, plan: Plan) -> tuple[Array, Array]:
        if not (self.convergence.converged and self._relaxed.convergence.converged):
            raise ValueError(
                "The fit, or the one without its inequalities, did not reach a finite optimum, "
                "so it cannot be resampled."
            )
        moves, lost = moves_on(self._plane, self._relaxed_fit, plan)
        return self._estimates + moves * ~self._fixed, lost & ~self._fixed

    @property
    def _n_equalities(self) -> int:
        basis = self._constraints.plane.plane()[1]
        return int(basis.shape[0] - basis.shape[1])

    @property
    def df_model(self) -> float:
        """The number of free coefficients other than constants."""
        return max(super().df_model - self._n_equalities, 0.0)

    @property
    def df_resid(self) -> float:
        """The number of observations less the number of free coefficients."""
        return super().df_resid + self._n_equalities

    @property
    def _lr_refusal(self) -> str | None:
        if not self._constraints.allowed.equal.all():
            return "a fit is under inequality constraints, so the rise is not chi-squared."
        return super()._lr_refusal

    @property
    def _null_refusal(self) -> str:
        return "the model without predictors need not obey the constraints."

    @property
    def _free_directions(self) -> Array:
        objective = self._fit.objective
        null = substitution(objective, self._plane, self._theta)
        return free_directions(objective, self._plane) if null is None else null.free

    def compare_lr_test(self, restricted: Results, **options: Any) -> NoReturn:
        """Not for a constrained fit, which can only be the restricted one of the two."""
        raise ValueError(
            "The likelihood-ratio test is not valid: "
            + (self._lr_refusal or "the larger fit is constrained. Call it on the free one.")
        )

    def lr_test_terms(self, **options: Any) -> NoReturn:
        """Not for a constrained fit: use `wald_test_terms`."""
        self.compare_lr_test(self)

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        frame = self.constraints
        frame["binding"] = np.where(frame["binding"], "yes", "no")
        return [*super()._tables(alpha), ("Constraint", frame)]

    def _table_statistics(self) -> dict[str, object]:
        labels = ", ".join(self._constraints.labels)
        return super()._table_statistics() | {"Constraints": labels}

    def _notes(self) -> list[str]:
        notes, constraints = super()._notes(), self._constraints
        if self._fixed.any():
            notes.append("A coefficient that the equalities fix has an error of 0 and no test.")
        if np.any(~constraints.allowed.equal & (constraints.slack == 0)):
            notes.append(
                "Errors are those of the fit without the inequalities, which keeps the intervals "
                "from being too short near a bound."
            )
        return notes


class ConstrainedShapedResults(ConstrainedResults):
    """A fit with shape terms whose linear terms are constrained."""

    _solved: Any

    @cached_property
    def _model_covariance(self) -> Covariance:
        return self._solved.covariance(self._cov_options, self._plane)
