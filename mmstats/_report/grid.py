"""The layout that every renderer reads: cells in rows, and numbers as text."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import pandas as pd

from mmstats._report.markup import one_line

UNDEFINED = "n/a"
MINUS = "−"


class Padding(NamedTuple):
    """The digits that a number lacks on each side of the point, beside the others in its column."""

    before: int
    after: int
    point: bool

    @property
    def left(self) -> str:
        return "0" * self.before

    @property
    def right(self) -> str:
        return "." * self.point + "0" * self.after


class Cell(NamedTuple):
    """One entry. A ``numeric`` one was formatted here; any other is the user's, to be escaped.

    ``value`` is the unrounded number, for a spreadsheet.
    """

    text: str = ""
    numeric: bool = False
    stars: str = ""
    span: int = 1
    value: float | None = None
    padding: Padding | None = None

    @property
    def negative(self) -> bool:
        """Whether it is an aligned number whose sign must hang outside the digits."""
        return self.padding is not None and "-" in self.text


Row: TypeAlias = Sequence[Cell]


@dataclass(frozen=True)
class Grid:
    """Header rows, then groups of rows with a rule between them.

    ``align`` has a letter a column: l, c or r. A ``paired`` grid is two lists of labels and
    values side by side.
    """

    header: Sequence[Row]
    groups: Sequence[Sequence[Row]]
    align: str
    paired: bool = False

    @property
    def body(self) -> list[Row]:
        return [row for group in self.groups for row in group]


@dataclass(frozen=True)
class Page:
    """A title, grids and notes. ``label`` is LaTeX's key for cross-references.

    A ``typeset`` page has its numbers aligned on the point and is shrunk to the width of the text.
    ``minus`` is the sign of negative numbers in the formats that have a choice.
    """

    grids: Sequence[Grid]
    title: str = ""
    notes: Sequence[str] = ()
    label: str = ""
    min_width: int = 0
    typeset: bool = False
    minus: str = "-"


def text_cell(value: object, span: int = 1) -> Cell:
    return Cell(one_line(value), span=span)


def placed(row: Row) -> list[tuple[int, Cell]]:
    """Each cell with the column at which it starts."""
    cells, column = [], 0
    for cell in row:
        cells.append((column, cell))
        column += cell.span
    return cells


def unspanned(row: Row, repeat: bool = False) -> list[Cell]:
    """One cell a column, for formats that cannot merge cells."""
    cells: list[Cell] = []
    for cell in row:
        single = cell._replace(span=1)
        cells += [single] + [single if repeat else Cell()] * (cell.span - 1)
    return cells


def format_number(value: float, decimals: int = 3, significant: int = 2) -> str:
    """``decimals`` places, or as many more as it takes to show ``significant`` digits."""
    if math.isnan(value):
        return UNDEFINED
    if math.isinf(value):
        return str(value)
    if value == 0:
        return "0"
    exponent = int(f"{value:.{max(significant - 1, 0)}e}".partition("e")[2])
    if exponent >= 7 or (significant and exponent < -max(5, decimals)):
        return f"{value:.{max(decimals, significant - 1)}e}"
    places = max(decimals, significant - 1 - exponent) if significant else decimals
    return f"{value:z.{places}f}"


def format_fixed(value: float, decimals: int) -> str:
    return f"{value:z.{decimals}f}" if abs(value) < 1e15 else format_number(value, decimals)


def format_pvalue(value: float, decimals: int = 3) -> str:
    return UNDEFINED if math.isnan(value) else f"{value:.{decimals}f}"


def value_cell(value: object, decimals: int = 3, significant: int = 2) -> Cell:
    """A cell for a value of any type."""
    if value is None or value is pd.NA:
        return Cell(UNDEFINED)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return text_cell(value)
    if isinstance(value, numbers.Integral):
        return Cell(str(value), numeric=True, value=int(value))
    number = float(value)
    return Cell(format_number(number, decimals, significant), numeric=True, value=number)


def statistic_cell(value: object, decimals: int = 3) -> Cell:
    """A cell for a fit statistic, where a whole float such as ``nobs`` is a count."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return value_cell(value, decimals)
