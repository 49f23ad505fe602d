"""The summary of one fit, laid out as statsmodels lays out its own."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

import pandas as pd

from mmstats._report.grid import (
    Cell,
    Grid,
    Page,
    format_pvalue,
    statistic_cell,
    text_cell,
    unspanned,
    value_cell,
)
from mmstats._report.markup import one_line
from mmstats._report.printable import Printable

_WIDTH = 78
_ESTIMATES = ("coef", "dy/dx", "d(lny)/dx", "dy/d(lnx)", "d(lny)/d(lnx)")


class SummaryTable(Printable):
    """One block of a summary."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    @property
    def data(self) -> list[list[str]]:
        """The printed cells, a list a row, with the header first."""
        rows = [*self._grid.header, *self._grid.body]
        return [[cell.text for cell in unspanned(row)] for row in rows]

    def as_latex_tabular(self) -> str:
        """statsmodels' name for ``as_latex``.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(res.summary().tables[1].as_latex_tabular())
        """
        return self.as_latex()

    def _page(self) -> Page:
        return Page([self._grid], min_width=_WIDTH)


class Summary(Printable):
    """A fit's statistics, estimates and notes. It prints as text and renders in Jupyter.

    Attributes
    ----------
    title : str
    tables : list
        The block of statistics, then the tables of estimates. Each has ``data`` and the
        summary's own output methods.
    notes : list of str
        What a reader must know of the fit, such as dropped rows or a failure to converge.
    """

    def __init__(
        self,
        title: str,
        left: Sequence[tuple[str, object]] = (),
        right: Sequence[tuple[str, object]] = (),
        tables: Sequence[tuple[str, pd.DataFrame]] = (),
        notes: Sequence[str] = (),
    ) -> None:
        grids = [_statistics(left, right)] if left or right else []
        grids += [_estimates(corner, frame) for corner, frame in tables]
        self.title = title
        self.tables = [SummaryTable(grid) for grid in grids]
        self.notes = list(notes)

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes, as statsmodels' method of this name does.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> res.summary().add_extra_txt(["Belgian households, 1857."])
        """
        self.notes += [etext] if isinstance(etext, str) else etext

    def _page(self) -> Page:
        notes = [f"[{number}] {one_line(note)}" for number, note in enumerate(self.notes, 1)]
        grids = [table._grid for table in self.tables]
        return Page(grids, one_line(self.title), ["Notes:"] * bool(notes) + notes, min_width=_WIDTH)


def _statistics(left: Sequence[tuple[str, object]], right: Sequence[tuple[str, object]]) -> Grid:
    def pair(entry: tuple[str, object] | None) -> list[Cell]:
        if entry is None:
            return [Cell(), Cell()]
        return [text_cell(entry[0].removesuffix(":") + ":"), statistic_cell(entry[1])]

    rows = [pair(first) + pair(second) for first, second in zip_longest(left, right)]
    return Grid([], [rows], "lrlr", paired=True)


def _estimates(corner: str, frame: pd.DataFrame) -> Grid:
    headers = [str(header) for header in frame.columns]
    columns = [
        [_estimate_cell(header, value) for value in values.tolist()]
        for header, (_, values) in zip(headers, frame.items(), strict=True)
    ]
    rows = list(zip(map(text_cell, frame.index), *columns, strict=True))
    return Grid([[text_cell(corner), *map(text_cell, headers)]], [rows], "l" + "r" * len(headers))


def _estimate_cell(header: str, value: object) -> Cell:
    if header.startswith("P>") and isinstance(value, float):
        return Cell(format_pvalue(value), numeric=True)
    if header in ("t", "z"):
        return value_cell(value, 3, significant=0)
    return value_cell(value, 4, significant=3) if header in _ESTIMATES else value_cell(value)
