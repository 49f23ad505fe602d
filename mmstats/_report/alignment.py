"""What it takes for numbers in a centred column to meet at the point."""

from __future__ import annotations

import re
from collections.abc import Sequence

from mmstats._report.grid import Cell, Grid, Padding, Row, placed

_NUMBER = re.compile(r"\(?-?(\d+)(?:\.(\d+))?\)?")


def _digits(cell: Cell) -> tuple[int, int] | None:
    """The count of digits before and after the point, if the cell is one plain number."""
    found = _NUMBER.fullmatch(cell.text) if cell.numeric and cell.span == 1 else None
    return (len(found[1]), len(found[2] or "")) if found else None


def _lines_up(digits: tuple[int, int], before: int, after: int) -> bool:
    """Whether a statistic joins the estimates: counts, and coarse or wide numbers, do not."""
    return digits[0] <= before and max(min(after, 2), 1) <= digits[1] <= after


def aligned(grid: Grid) -> Grid:
    """The grid with the padding of each estimate set, and of each statistic that is no wider.

    Signs and stars hang outside the digits, and parentheses balance, so only digits are counted.
    """
    most = [(0, 0)] * len(grid.align)
    for column, cell in (at for row in grid.groups[0] for at in placed(row)):
        if digits := _digits(cell):
            most[column] = max(most[column][0], digits[0]), max(most[column][1], digits[1])

    def padded(column: int, cell: Cell, statistic: bool) -> Cell:
        digits, (before, after) = _digits(cell), most[column]
        if not digits or (statistic and not _lines_up(digits, before, after)):
            return cell
        point = after > 0 and digits[1] == 0
        return cell._replace(padding=Padding(before - digits[0], after - digits[1], point))

    def rows(group: Sequence[Row], statistic: bool) -> list[Row]:
        return [[padded(column, cell, statistic) for column, cell in placed(row)] for row in group]

    groups = [rows(group, number > 0) for number, group in enumerate(grid.groups)]
    return Grid(grid.header, groups, grid.align, grid.paired)
