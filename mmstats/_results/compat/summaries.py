"""statsmodels' two other summaries: the slim one, and the one whose tables are DataFrames."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from mmstats._report import Summary
from mmstats._report.grid import Page
from mmstats._report.printable import Printable

_HEADERS = {"coef": "Coef.", "std err": "Std.Err."}
_NOT_SLIM = {
    *("Date", "Df Residuals", "Df Model", "Log-Likelihood", "LL-Null", "AIC", "BIC"),
    *("Solver", "Iterations", "Optimality"),
}


def slimmed(rows: Sequence[tuple[str, object]]) -> list[tuple[str, object]]:
    """The rows of a summary's header that a slim one keeps. A failure to converge stays."""
    return [row for row in rows if row[0] not in _NOT_SLIM and row != ("Converged", "yes")]


class FrameSummary(Printable):
    """A summary whose ``tables`` are DataFrames: statistics, estimates, and any diagnostics."""

    def __init__(
        self,
        summary: Summary,
        estimates: Sequence[tuple[str, pd.DataFrame]],
        diagnostics: Mapping[str, float],
        float_format: str,
    ) -> None:
        named = [(corner, frame.rename(columns=_HEADERS)) for corner, frame in estimates]
        self.title, self.notes = summary.title, summary.notes
        self.tables = [pd.DataFrame(summary.tables[0].data), *(frame for _, frame in named)]

        def text(value: object) -> object:
            return float_format % value if isinstance(value, float) and value == value else value

        shown = [(corner, frame.map(text)) for corner, frame in named]
        self._blocks = [summary.tables[0], *Summary("", tables=shown).tables]
        if diagnostics:
            rows, half = list(diagnostics.items()), len(diagnostics) // 2
            self._blocks += Summary("", rows[:half], rows[half:]).tables
            self.tables.append(pd.DataFrame(self._blocks[-1].data))

    def _page(self) -> Page:
        summary = Summary(self.title, notes=self.notes)
        summary.tables = self._blocks
        return summary._page()
