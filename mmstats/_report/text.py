"""Renderers for fixed-width text, Markdown and CSV."""

from __future__ import annotations

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Sequence

from mmstats._report.alignment import aligned
from mmstats._report.grid import Cell, Grid, Page, Row, placed, unspanned
from mmstats._report.markup import joined, rendered

_GAP = 2
_MOST_SPREAD = 8
_WHOLE_PART = re.compile(r"\(?-?\d*")
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]|#$~^]")
_BARE_BAR = re.compile(r"(?<!\\)\|")
_MARKDOWN_BLOCK_START = re.compile(r"^(\d+(?=[.)] )|(?=[-+] ))")
_MARKDOWN_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
_MARKDOWN_RULES = {"l": ":--", "c": ":-:", "r": "--:"}
_ACCOUNTING_NEGATIVE = re.compile(r"\(-?[\d.]+(e[-+]\d+)?\)")
_FORMULA_STARTS = ("=", "+", "-", "@")


def to_text(page: Page) -> str:
    grids = [_decimals_aligned(aligned(grid) if page.typeset else grid) for grid in page.grids]
    widths = [_column_widths(grid) for grid in grids]
    for grid, each in zip(grids, widths, strict=True):
        # The blocks of several quantiles or classes keep their columns in line.
        alike = [w for other, w in zip(grids, widths, strict=True) if other.align == grid.align]
        each[:] = map(max, zip(*alike, strict=True))
    total = max([page.min_width, *(_spanned(each) for each in widths)])
    lines = [_pad(page.title, total, "c")] if page.title else []
    lines.append("=" * total)
    for grid, each in zip(grids, widths, strict=True):
        growing = [1, 3] if grid.paired else range(min(1, len(each) - 1), len(each))
        spare = total - _spanned(each)
        _widen(each, growing, spare if grid.paired else min(spare, _MOST_SPREAD * len(growing)))
        for number, row in enumerate(grid.header, start=1):
            lines.append(_text_row(row, each, grid.align))
            if number < len(grid.header) and any(cell.span > 1 and cell.text for cell in row):
                lines.append(_text_row(_underlines(row, each), each, grid.align))
        for number, group in enumerate(filter(None, grid.groups)):
            lines += ["-" * total] * bool(number or grid.header)
            lines += [_text_row(row, each, grid.align) for row in group]
        lines.append("=" * total)
    for note in page.notes:
        indent = " " * (note.find("] ") + 2) if note.startswith("[") else ""
        lines += textwrap.wrap(
            note,
            max(total, 60),
            subsequent_indent=indent,
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(line.rstrip() for line in lines)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    wide = sum(unicodedata.east_asian_width(letter) in "WF" for letter in text)
    return len(text) + wide - sum(unicodedata.combining(letter) > 0 for letter in text)


def _pad(text: str, width: int, align: str) -> str:
    spare = max(width - _width(text), 0)
    before = {"l": 0, "c": spare // 2, "r": spare}[align]
    return " " * before + text + " " * (spare - before)


def _spanned(widths: Sequence[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _widen(widths: list[int], columns: Sequence[int], extra: int) -> None:
    share, rest = divmod(max(extra, 0), len(columns))
    for rank, column in enumerate(columns):
        widths[column] += share + (rank < rest)


def _decimals_aligned(grid: Grid) -> Grid:
    """The grid with the estimates of each column padded to meet at the point."""

    def split(column: int, cell: Cell) -> tuple[str, str] | None:
        if not cell.numeric or cell.span > 1 or grid.paired or "[" in cell.text:
            return None
        rest = _WHOLE_PART.sub("", cell.text, count=1)
        return cell.text.removesuffix(rest), rest + cell.stars

    before, after = [0] * len(grid.align), [0] * len(grid.align)
    for row in grid.groups[0]:
        for column, cell in placed(row):
            if parts := split(column, cell):
                before[column] = max(before[column], len(parts[0]))
                after[column] = max(after[column], len(parts[1]))

    def padded(column: int, cell: Cell) -> Cell:
        if parts := split(column, cell):
            return Cell(parts[0].rjust(before[column]) + parts[1].ljust(after[column]))
        return Cell(cell.text + cell.stars, span=cell.span)

    def statistic(column: int, cell: Cell) -> Cell:
        whole, rest = split(column, cell) or ("", "")
        fits = len(whole) <= before[column] and len(rest) <= after[column]
        return padded(column, cell) if cell.padding and fits else cell

    estimates = [[padded(*at) for at in placed(row)] for row in grid.groups[0]]
    footers = [[[statistic(*at) for at in placed(row)] for row in rows] for rows in grid.groups[1:]]
    return Grid(grid.header, [estimates, *footers], grid.align, grid.paired)


def _column_widths(grid: Grid) -> list[int]:
    widths = [0] * len(grid.align)
    cells = [at for row in [*grid.header, *grid.body] for at in placed(row)]
    for column, cell in sorted(cells, key=lambda at: at[1].span):
        end = column + cell.span
        _widen(widths, range(column, end), _width(cell.text) - _spanned(widths[column:end]))
    return widths


def _underlines(row: Row, widths: list[int]) -> Row:
    return [
        Cell("-" * _spanned(widths[at : at + cell.span]), span=cell.span)
        if cell.span > 1 and cell.text
        else Cell(span=cell.span)
        for at, cell in placed(row)
    ]


def _text_row(row: Row, widths: list[int], align: str) -> str:
    return (" " * _GAP).join(
        _pad(cell.text, _spanned(widths[column : column + cell.span]), align[column])
        for column, cell in placed(row)
    )


def to_markdown(page: Page) -> str:
    blocks = [f"**{_markdown(page.title).strip()}**"] if page.title else []
    for grid in page.grids:
        # A pipe table has exactly one header row.
        stacked = zip(*(unspanned(row, repeat=True) for row in grid.header), strict=True)
        heads = [joined((cell.text for cell in cells if cell.text), " ") for cells in stacked]
        rows = [
            [_markdown(head) for head in heads] or [""] * len(grid.align),
            [_MARKDOWN_RULES[letter] for letter in grid.align],
            *([_markdown(joined([c.text, c.stars])) for c in unspanned(row)] for row in grid.body),
        ]
        blocks.append("\n".join(f"| {' | '.join(row)} |" for row in rows))
    blocks += [_MARKDOWN_BLOCK_START.sub(r"\1\\", _markdown(note)) for note in page.notes]
    return "\n\n".join(blocks) + "\n"


def _markdown(text: str) -> str:
    # A bar ends the cell even inside markup.
    return _BARE_BAR.sub(r"\\|", rendered(text, "html", _markdown_text))


def _markdown_text(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text).translate(_MARKDOWN_ENTITIES)


def to_csv(page: Page) -> str:
    rows: list[Row] = [[Cell(page.title)]] if page.title else []
    for grid in page.grids:
        rows += [unspanned(row, repeat=True) for row in grid.header]
        rows += [unspanned(row) for row in grid.body]
    rows += [[Cell(note)] for note in page.notes]
    columns = max(map(len, rows), default=0)
    file = io.StringIO()
    # Quoting all keeps a name whole where the spreadsheet splits on semicolons too.
    writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([*map(_inert, row), *[""] * (columns - len(row))] for row in rows)
    return file.getvalue()


def _inert(cell: Cell) -> str:
    """A cell's text, in a form that a spreadsheet neither runs nor reads as a negative number."""
    if _ACCOUNTING_NEGATIVE.fullmatch(cell.text):
        return f"[{cell.text[1:-1]}]{cell.stars}"
    runs = not cell.numeric and cell.text.lstrip().startswith(_FORMULA_STARTS)
    return "'" * runs + cell.text + cell.stars
