"""What a penalty adds to a result, and to the unpenalized refit of the columns that it chose."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mmstats._estimators.pipeline import saved_penalty
from mmstats._messages import strict_keywords, whole_number
from mmstats._progress import showing
from mmstats._record.schema import Record, Selection
from mmstats._results.estimates import NO_ERRORS
from mmstats._results.parts.base import Part, Statistics, Tables
from mmstats._results.penalty_path import PenaltyPath
from mmstats.penalties import Penalty


class Selected(Part):
    """What a penalized fit and its refit share."""

    _needs = "a penalty"

    @staticmethod
    def _applies(record: Record) -> bool:
        return (record.origin or record).selection is not None

    @property
    def _penalized(self) -> Any:
        return self._result._origin or self._result

    @property
    def _own(self) -> Selection:
        return self._penalized._record.selection

    @property
    def penalty(self) -> Penalty:
        """The penalty, as an object from `mmstats.penalties`."""
        fit = vars(self._penalized).get("_fit")
        return saved_penalty(self._own) if fit is None else fit.problem.recipe.penalty

    @property
    def alpha(self) -> float:
        """The strength of the penalty; for `Sparse` and `Rank`, their k."""
        return int(self._own.level) if self._own.level_name == "k" else self._own.level

    @property
    def selected(self) -> list[str]:
        """The names of the penalized columns that have a non-zero coefficient."""
        kept = np.flatnonzero(self._own.nonzero & self._own.layout.penalized)
        return [self._record.data.columns[at] for at in kept]

    @property
    def penalty_weights(self) -> pd.Series:
        """Each penalized column's weight in the ℓ1 part: infinite where it was left out."""
        on = np.flatnonzero(self._own.layout.penalized)
        return pd.Series(self._own.l1_weights[on], [self._record.data.columns[at] for at in on])

    @property
    def path(self) -> PenaltyPath:
        """The fits over a range of strengths. If alpha was given, they are made on first use."""
        result = self._penalized
        if "_path" not in vars(result):
            path, scored = result._fit.path() if self._own.path is None else (self._own.path, None)
            vars(result)["_path"] = PenaltyPath(path, result._flat_index, scored)
        return result._path

    @strict_keywords
    def debias(self, pilots: int = 1) -> Any:
        """A result whose estimates have no shrinkage bias, with valid errors, intervals and tests.

        With ten or more rows a column it is the unpenalized fit. Otherwise each coefficient takes
        a one-step correction from a sparse pilot, which assumes that few columns matter. Errors
        follow the ``cov_type`` or ``cluster`` given to `fit_regularized`. Predictions and
        residuals stay those of the penalized fit.

        Parameters
        ----------
        pilots : int
            With more than one, the errors also count how far the estimates move under the next
            larger pilots. Use 3 for a logit.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.ols("wage ~ education + age + region", wages)
        >>> model.fit_regularized("lasso", alpha=0.1).debias().tidy()
        """
        result, pilots = self._penalized, whole_number("pilots", pilots, 1)
        with showing(True):
            return result._replace(result._fit.debiased(result._record, pilots))

    def _rows(self) -> dict[str, object]:
        own = self._own
        rows: dict[str, object] = {"Penalty": own.penalty, own.level_name: f"{own.level:.4g}"}
        if own.rank is None:
            return rows | {"Selected": f"{len(self.selected)} of {own.layout.penalized.sum()}"}
        return rows | {"Rank": own.rank}

    def _note(self) -> str:
        own = self._own
        units = "scaled to unit variance" if own.layout.standardize else "in their own units"
        how = f"; {own.level_name} was chosen by {own.chosen_by}" if own.chosen_by else ""
        return f"The penalty is {own.description}, on columns {units}{how}."


class Refitted(Selected):
    """An unpenalized fit of the columns that a penalty selected."""

    @staticmethod
    def _applies(record: Record) -> bool:
        return record.origin is not None

    def _statistics(self, rows: Statistics, footer: dict[str, object]) -> Statistics:
        return [*self._rows().items(), *rows]

    def _footer(self, rows: dict[str, object]) -> dict[str, object]:
        return self._rows() | {"Penalty": f"{self._own.penalty}, refitted"} | rows

    def _notes(self, notes: list[str]) -> list[str]:
        caution = (
            "These are unpenalized estimates on the selected columns. Their errors, intervals and "
            "p-values ignore selection, and so overstate the evidence; debias() allows for it."
        )
        return [self._note(), caution, *notes]


class Penalized(Selected):
    """A penalized fit. It has errors only after `debias` or `bootstrap`."""

    @staticmethod
    def _applies(record: Record) -> bool:
        return record.selection is not None

    @property
    def rank(self) -> int:
        """The rank of the matrix of slopes, under the nuclear or the rank penalty."""
        if self._own.rank is None:
            raise AttributeError("Only a fit with the nuclear or the rank penalty has a rank.")
        return self._own.rank

    @property
    def class_params(self) -> pd.DataFrame:
        """A multinomial fit's coefficients as they were penalized: a column for every class.

        ``params`` are their differences from the base class's.
        """
        by_class, data = self._own.by_class, self._record.data
        if by_class is None:
            raise AttributeError("Only a multinomial fit has class_params.")
        return pd.DataFrame(by_class.T.copy(), list(data.columns), list(data.classes or ()))

    @property
    def selection_frequency(self) -> pd.Series:
        """After `bootstrap`: the share of the replicates that select each penalized column."""
        if self._record.draws is None:
            raise AttributeError("There is no selection_frequency until bootstrap() is called.")
        draws = self._record.draws.params[~np.isnan(self._record.draws.params[:, 0])]
        penalized = self._own.layout.penalized[self._record.kept]
        chosen = draws[:, self._result._layout[:, penalized]] != 0
        shares = chosen.any(axis=1).sum(axis=0) / max(len(draws), 1)
        return pd.Series(shares, self.penalty_weights.index, name="selection_frequency")

    def _statistics(self, rows: Statistics, footer: dict[str, object]) -> Statistics:
        level = [row for row in rows if row[0] == "Quantile"]
        shown = [row for row in footer.items() if row[0] not in ("Shapes", "Constraints")]
        return [*level, *shown, ("Objective", f"{self._record.objective:.6g}")]

    def _footer(self, rows: dict[str, object]) -> dict[str, object]:
        return self._rows() | rows

    def _tables(self, tables: Tables) -> Tables:
        if self._own.shrunk is not None:
            return tables
        hidden, shown = np.array(self._record.data.columns, dtype=object)[~self._own.kept], []
        for corner, frame in tables:
            frame = frame.drop(columns=["t", "z", "P>|t|", "P>|z|"], errors="ignore")
            if self._record.draws is None:
                frame = frame[[header for header in frame.columns if "coef" in header]]
            else:
                frame["selected"] = self.selection_frequency.reindex(frame.index, fill_value=1.0)
            shown.append((corner, frame.drop(index=list(hidden))))
        return shown

    def _notes(self, notes: list[str]) -> list[str]:
        notes = [self._note(), *notes]
        if self._own.shrunk is not None:
            return notes
        if zeros := np.count_nonzero(~self._own.kept):
            notes.append(f"Columns with a coefficient of exactly zero are not shown: {zeros:,}.")
        caution = (
            "The replicates repeat the penalized fit at the same strength. They show its "
            "stability, but its shrinkage biases their intervals towards zero; debias() does not."
        )
        return [*notes, NO_ERRORS if self._record.draws is None else caution]
