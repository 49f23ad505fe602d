"""What linear constraints add to a result."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mmstats._record.schema import Constraints, Record
from mmstats._results.parts.base import Part, Tables


class Constrained(Part):
    """A fit under linear constraints.

    Errors allow for the equalities. They make no use of the inequalities: an estimate that stops
    at a bound is no more certain for that.
    """

    _needs = "constraints"

    @staticmethod
    def _applies(record: Record) -> bool:
        return record.constraints is not None

    @property
    def _own(self) -> Constraints:
        assert self._record.constraints is not None
        return self._record.constraints

    @property
    def constraints(self) -> pd.DataFrame:
        """A row for each constraint: its ``slack``, and whether it is ``binding``."""
        slack = self._own.slack
        return pd.DataFrame({"slack": slack, "binding": slack == 0}, index=list(self._own.labels))

    def _footer(self, rows: dict[str, object]) -> dict[str, object]:
        return rows | {"Constraints": ", ".join(self._own.labels)}

    def _tables(self, tables: Tables) -> Tables:
        frame = self.constraints
        return [*tables, ("Constraint", frame.assign(binding=np.where(frame.binding, "yes", "no")))]

    def _notes(self, notes: list[str]) -> list[str]:
        if self._record.selection is not None:
            return notes
        if self._result._fixed.any():
            notes.append("A coefficient that the equalities fix has an error of 0 and no test.")
        if np.any(~self._own.allowed.equal & (self._own.slack == 0)):
            notes.append(
                "Errors are those of the fit without the inequalities, which keeps the intervals "
                "from being too short near a bound."
            )
        return notes
