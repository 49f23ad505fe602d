"""Absorbed effects: their values by level, and their lines in a summary or a table."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mmstats._record.schema import Record
from mmstats._report.table_rows import EFFECTS
from mmstats._results.parts.base import Part


class Absorbed(Part):
    _needs = "absorbed effects"

    @staticmethod
    def _applies(record: Record) -> bool:
        return bool(record.data.absorbed)

    @property
    def effects(self) -> dict[str, Any]:
        """Each absorbed term's effects: a Series by level, or a DataFrame with varying slopes.

        Several quantiles give a column each. The first factor carries the level, and a later one is
        zero at its first level in each connected set; only sums and contrasts are identified.

        Notes
        -----
        A new row at a level that the fit did not use, or at levels that no rows connect, is
        predicted as NaN, with a warning. ``df_model``, ``rsquared``, AIC and BIC count the effects;
        the F test is of the slopes alone. Singletons are dropped repeatedly: they change no slope,
        but would count as rows and clusters.
        """
        found, labels = {}, self._record.equations
        for term, table in zip(
            self._record.data.absorbed, self._result._effects.tables, strict=True
        ):
            names = ["Intercept"] * term.intercept + list(term.slope_names)
            frames: list[Any] = [
                pd.DataFrame(each, term.levels, names, copy=True)
                for each in (table if labels else [table.mean(axis=0)])
            ]
            if not term.slope_names:
                frames = [frame["Intercept"].rename(term.label) for frame in frames]
            found[term.label] = pd.concat(frames, axis=1, keys=labels) if labels else frames[0]
        return found

    def _footer(self, rows: dict[str, object]) -> dict[str, object]:
        return rows | {f"{EFFECTS}{term.label}": "Yes" for term in self._record.data.absorbed}

    def _notes(self, notes: list[str]) -> list[str]:
        terms = (f"{t.label} ({len(t.levels):,} levels)" for t in self._record.data.absorbed)
        return [f"Absorbed effects: {', '.join(terms)}.", *notes]
