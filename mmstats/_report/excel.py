"""The Excel writer. Numbers keep all their digits, and text is never read as a formula."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

import pandas as pd
from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from mmstats._report.alignment import aligned
from mmstats._report.grid import Cell, Page, placed
from mmstats._report.markup import one_line

_NUMBER = re.compile(r"(\(?)(-?)([\d,]+)(?:\.(\d+))?(e[-+]\d+)?(\)?)")
_THICK, _THIN = Side("medium"), Side("thin")
_LINE_HEIGHT = 15


def write_excel(page: Page, tidy: pd.DataFrame, file: Path) -> None:
    """A sheet with the table as it prints, and one with a row for each estimate."""
    book = Workbook()
    book.properties.creator = ""
    _fill_table(book.worksheets[0], page)
    _fill_estimates(book.create_sheet("Estimates"), tidy)
    book.save(file)


def _put_text(target: Any, text: str) -> None:
    if text:
        target.value = str(one_line(text))
        # The type stops it running when opened, and the prefix when its cell is edited.
        target.data_type, target.quotePrefix = "s", True


def _number_format(cell: Cell) -> str | None:
    """The format under which the cell's value shows as its text, with stars and parentheses."""
    found = _NUMBER.fullmatch(cell.text)
    if cell.value is None or not found:
        return None
    opening, sign, whole, fraction, exponent, closing = found.groups()
    digits = ("#,##0" if "," in whole else "0") + (f".{'0' * len(fraction)}" if fraction else "")
    digits += "E+00" if exponent else ""

    def section(minus: str) -> str:
        # "_x" is a gap as wide as x. Gaps mirror what hangs outside the digits, to centre those.
        left, right = cell.stars, minus
        if cell.padding:
            left, right = left + cell.padding.left, right + cell.padding.right
        parts = [("_", left), ("\\", opening + minus), ("\\", closing + cell.stars), ("_", right)]
        marked = ["".join(mark + letter for letter in text) for mark, text in parts]
        return "".join([*marked[:2], digits, *marked[2:]])

    rounded_to_zero = cell.value < 0 and not sign
    return f"{section('')};{section('' if rounded_to_zero else '-')}"


def _fill_table(sheet: Any, page: Page) -> None:
    grid, sheet.title = aligned(page.grids[0]), "Table"
    count, line = len(grid.align), 1 + bool(page.title)
    widths, groups = [10.0] * count, [grid.header, *filter(None, grid.groups)]
    for group in groups:
        for number, row in enumerate(group, start=1):
            for column, cell in placed(row):
                target = sheet.cell(line, column + 1)
                if (code := _number_format(cell)) is None:
                    _put_text(target, cell.text + cell.stars)
                else:
                    target.value, target.number_format = cell.value, code
                target.alignment = Alignment(horizontal="center" if column else "left")
                spanning = group is grid.header and cell.span > 1 and cell.text
                below = _THIN if number == len(group) or spanning else Side()
                target.border = Border(
                    top=_THICK if group is grid.header and number == 1 else Side(),
                    bottom=_THICK if group is groups[-1] and number == len(group) else below,
                )
                _merge(sheet, line, column, cell.span)
                gaps = 2 * len(cell.stars) + cell.negative + sum(cell.padding or ())
                for at in range(column, column + cell.span):
                    widths[at] = max(widths[at], (len(cell.text) + gaps + 3) / cell.span)
            line += 1
    for column, width in enumerate(widths, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    for at, text in [(1, page.title)] * bool(page.title) + list(enumerate(page.notes, line)):
        target = sheet.cell(at, 1)
        _put_text(target, text)
        target.font = Font("Calibri", 11 if at == 1 else 9, bold=at == 1)
        target.alignment = Alignment("center" if at == 1 else "left", "top", wrap_text=True)
        _merge(sheet, at, 0, count)
        # A merged row does not grow with its text.
        sheet.row_dimensions[at].height = _LINE_HEIGHT * max(
            math.ceil(0.85 * len(text) / sum(widths)), 1
        )
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0


def _merge(sheet: Any, line: int, column: int, span: int) -> None:
    if span > 1:
        sheet.merge_cells(None, line, column + 1, line, column + span)


def _fill_estimates(sheet: Any, tidy: pd.DataFrame) -> None:
    lines: list[list[Any]] = [list(tidy), *tidy.to_numpy().tolist()]
    for line, values in enumerate(lines, start=1):
        for column, value in enumerate(values, start=1):
            if isinstance(value, str) or math.isinf(value):
                _put_text(sheet.cell(line, column), str(value))
            elif not math.isnan(value):
                sheet.cell(line, column, value)
    for column, name in enumerate(tidy.columns, start=1):
        sheet.column_dimensions[get_column_letter(column)].width = 28 if name == "term" else 13
    sheet.freeze_panes = "A2"
