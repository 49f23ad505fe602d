"""Results whose columns a penalty chose: what they all share, and the unpenalized refit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.fit import Fit
from mmstats._inference.penalized.study import Settings
from mmstats._linalg.design import Design
from mmstats._losses.base import Loss
from mmstats._results.base import Results
from mmstats._results.penalty_path import PathRecord, PenaltyPath
from mmstats._solvers.objective import Objective
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import Penalty


@dataclass(frozen=True)
class Choice:
    """The level of a penalized fit, how it was chosen, and what it kept.

    ``nonzero`` and ``l1_weights`` have an entry for each of the user's columns. ``by_class`` holds
    a multinomial fit's coefficients as they were penalized, with a row for every class.
    """

    settings: Settings
    level: float
    level_name: str
    chosen_by: str | None
    nonzero: Array
    l1_weights: Array
    size: float
    rank: int | None
    mean_loss: float
    path: PathRecord | None
    by_class: Array | None


class SelectedResults(Results):
    """What a penalized fit and its refit share."""

    _choice: Choice

    @property
    def penalty(self) -> Penalty:
        """The penalty, as an object from `mmstats.penalties`."""
        return self._choice.settings.penalty

    @property
    def alpha(self) -> float:
        """The strength of the penalty; for `Sparse` and `Rank`, their k."""
        choice = self._choice
        return int(choice.level) if choice.level_name == "k" else choice.level

    @property
    def selected(self) -> list[str]:
        """The names of the penalized columns that have a non-zero coefficient."""
        kept = self._choice.nonzero & self._choice.settings.layout.penalized
        return [self._about.columns[at] for at in np.flatnonzero(kept)]

    @property
    def penalty_weights(self) -> pd.Series:
        """Each penalized column's weight in the ℓ1 part: infinite where it was left out."""
        on = np.flatnonzero(self._choice.settings.layout.penalized)
        return pd.Series(self._choice.l1_weights[on], [self._about.columns[at] for at in on])

    @property
    def _lr_refusal(self) -> str:
        return "a fit is penalized, or its columns were chosen from the same data."

    def _penalty_rows(self) -> dict[str, object]:
        choice, candidates = self._choice, self._choice.settings.layout.penalized.sum()
        rows: dict[str, object] = {"Penalty": choice.settings.penalty.name}
        rows[choice.level_name] = f"{choice.level:.4g}"
        if choice.rank is None:
            return rows | {"Selected": f"{len(self.selected)} of {candidates}"}
        return rows | {"Rank": choice.rank}

    def _penalty_note(self) -> str:
        choice, layout = self._choice, self._choice.settings.layout
        units = "scaled to unit variance" if layout.standardize else "in their own units"
        how = f"; {choice.level_name} was chosen by {choice.chosen_by}" if choice.chosen_by else ""
        return f"The penalty is {self.penalty!r}, on columns {units}{how}."


class RefitResults(SelectedResults):
    """An unpenalized fit of the columns that a penalty selected."""

    _origin: Any  # the penalized result

    @property
    def path(self) -> PenaltyPath:
        """The penalized fits over a range of strengths."""
        return self._origin.path

    def _restore_fit(self, model: Any, loss: Loss) -> Fit:
        chosen = on_columns(model, self._about.kept)
        solution = Solution(self._theta, self.objective, self.convergence)
        return chosen._as_fit(Objective(chosen._conditioned[0], loss), solution, self._own)

    def debias(self) -> Results:
        """`debias` of the penalized fit that chose the columns."""
        return self._origin.debias()

    @property
    def dropped_columns(self) -> list[str]:
        """The selected columns that were left out because earlier ones determine them."""
        chosen = self._choice.nonzero | ~self._choice.settings.layout.penalized
        return [
            self._about.columns[at] for at in np.setdiff1d(np.flatnonzero(chosen), self._about.kept)
        ]

    def _statistics(self) -> list[tuple[str, object]]:
        return [*self._penalty_rows().items(), *super()._statistics()]

    def _table_statistics(self) -> dict[str, object]:
        rows = self._penalty_rows()
        return rows | {"Penalty": f"{rows['Penalty']}, refitted"} | super()._table_statistics()

    def _notes(self) -> list[str]:
        caution = (
            "These are unpenalized estimates on the selected columns. Their errors, intervals and "
            "p-values ignore selection, and so overstate the evidence; debias() allows for it."
        )
        return [self._penalty_note(), caution, *super()._notes()]


def on_columns(model: Any, kept: Array) -> Any:
    """The same model of the same rows, with only some of its columns."""
    data, design = model.data, model._design
    at = None if data.intercept is None else int(np.searchsorted(kept, data.intercept))
    names = tuple(data.columns[position] for position in kept)
    terms = {name: (position,) for position, name in enumerate(names)}
    chosen = model._on(replace(data, columns=names, terms=terms, intercept=at), model._arguments)
    rows = design.rows.transformed(lambda block: replace(block, X=block.X[:, kept]))
    vars(chosen)["_design"] = Design(rows, design.total_weight)
    return chosen
