"""The Word writer: a real table with a journal's three rules, sized to the page."""

from __future__ import annotations

import unicodedata
from pathlib import Path
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.table import WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor

from mmstats._report.alignment import aligned
from mmstats._report.grid import MINUS, Cell, Grid, Page, Row, placed
from mmstats._report.markup import Run, runs

_FONT = "Times New Roman"
_SIZES = (11, 10, 9, 8, 7, 6, 5)
_LEAST_UPRIGHT = 8  # A table that needs smaller type goes on a landscape page.
_MARGIN, _CELL_MARGIN = 72, 5.4  # points
_WIDEST_LABEL = 18  # em; a longer one wraps
_THICK, _THIN = 8, 4  # eighths of a point
# The font's advances, in em. Word lays the text out itself, so those of letters need only be ample.
_ADVANCES = dict.fromkeys("0123456789*", 0.5) | dict.fromkeys("-()[]", 0.333)
_ADVANCES |= dict.fromkeys(" .,", 0.25) | dict.fromkeys("ijlft:;r", 0.34) | {MINUS: 0.564}
_ADVANCES |= dict.fromkeys("mwMW%&@", 0.9)


def write_word(page: Page, file: Path) -> None:
    grid, document = aligned(page.grids[0]), docx.Document()
    properties = document.core_properties
    properties.author, properties.comments, properties.title = "", "", str(page.title)[:255]
    size, widths, spare = _fit(document.sections[0], _column_widths(grid, page.minus))
    _set_styles(document.styles, size)
    if page.title:
        caption = document.add_paragraph(style="Caption")
        _write(caption, runs(page.title))
    table = document.add_table(0, len(widths))
    table.alignment, table.autofit = WD_TABLE_ALIGNMENT.CENTER, False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    groups = [grid.header, *filter(None, grid.groups)]
    for group in groups:
        for number, row in enumerate(group, start=1):
            rules = {"top": _THICK if group is groups[0] else _THIN} if number == 1 else {}
            if number == len(group):
                rules["bottom"] = _THICK if group is groups[-1] else _THIN
            _add_row(table, row, rules, group is grid.header, size, page.minus)
    for number, note in enumerate(page.notes):
        paragraph = document.add_paragraph(style="Table Note")
        layout = paragraph.paragraph_format
        layout.left_indent = layout.right_indent = Pt(spare / 2)
        layout.space_before = Pt(0 if number else 4)
        _write(paragraph, runs(note))
    document.save(str(file))


def _advance(text: str) -> float:
    def guessed(letter: str) -> float:
        wide = unicodedata.east_asian_width(letter) in "WF"
        return 1.0 if wide else 0.73 if letter.isupper() else 0.52

    return sum(_ADVANCES.get(letter) or guessed(letter) for letter in text)


def _shown(cell: Cell, minus: str) -> str:
    return cell.text.replace("-", minus) if cell.numeric else cell.text


def _indents(cell: Cell, minus: str) -> tuple[float, float]:
    """The indents, in em, that centre a number's point where its column's others have theirs.

    A decimal tab would look for the comma wherever that is the reader's decimal mark.
    """
    left, right = _advance(cell.stars), 0.0
    if cell.padding:
        left += _advance(cell.padding.left)
        right += _advance(minus * cell.negative + cell.padding.right)
    return max(left - right, 0), max(right - left, 0)


def _column_widths(grid: Grid, minus: str) -> list[float]:
    """In em, without the cells' margins."""
    widths = [0.0] * len(grid.align)
    cells = [at for row in [*grid.header, *grid.body] for at in placed(row)]
    for column, cell in sorted(cells, key=lambda at: at[1].span):
        text = _shown(cell, minus)
        need = _advance(text + cell.stars) + sum(_indents(cell, minus)) + 0.2
        if not cell.numeric:  # Long text wraps between its words.
            longest = max(map(_advance, text.split()), default=0) + 0.2
            need = min(need, max(longest, 7 * cell.span if column else _WIDEST_LABEL))
        lack = max(need - sum(widths[column : column + cell.span]), 0)
        for at in range(column, column + cell.span):
            widths[at] += lack / cell.span
    return widths


def _fit(section: Any, ems: list[float]) -> tuple[float, list[float], float]:
    """Set the page up; the size of type, the columns' widths and the room left, in points."""

    def widths(size: float) -> list[float]:
        return [em * size + 2 * _CELL_MARGIN for em in ems]

    section.left_margin = section.right_margin = Pt(_MARGIN)
    if sum(widths(_LEAST_UPRIGHT)) > section.page_width.pt - 2 * _MARGIN:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width
    room = section.page_width.pt - 2 * _MARGIN
    size = next((each for each in _SIZES if sum(widths(each)) <= room), _SIZES[-1])
    natural = sum(widths(size))
    total = min(max(natural, 0.6 * room), room)
    return size, [width * total / natural for width in widths(size)], room - total


def _set_styles(styles: Any, size: float) -> None:
    """Named styles, so that a journal's font is one change."""
    styles["Normal"].font.name = _FONT
    for name, points in (("Table Text", size), ("Table Note", max(size - 2, min(size, 8)))):
        style = styles.add_style(name, styles["Normal"].type)
        style.base_style, style.font.name, style.font.size = styles["Normal"], _FONT, Pt(points)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
        style.paragraph_format.line_spacing = 1
    caption = styles["Caption"]
    caption.font.size, caption.font.color.rgb = Pt(11), RGBColor(0, 0, 0)
    layout = caption.paragraph_format
    layout.alignment, layout.keep_with_next, layout.space_after = (
        WD_ALIGN_PARAGRAPH.CENTER,
        True,
        Pt(6),
    )


def _borders(tag: str, rules: dict[str, int]) -> Any:
    borders = OxmlElement(tag)
    for side, weight in rules.items():
        values = {"w:val": "single", "w:sz": str(weight), "w:space": "1", "w:color": "auto"}
        borders.append(OxmlElement(f"w:{side}", {qn(key): v for key, v in values.items()}))
    return borders


def _add_row(
    table: Any, row: Row, rules: dict[str, int], heading: bool, size: float, minus: str
) -> None:
    made = table.add_row()
    made._tr.get_or_add_trPr().extend(map(OxmlElement, ["w:cantSplit", *["w:tblHeader"] * heading]))
    slots = made.cells
    for column, cell in placed(row):
        slot = slots[column]
        if cell.span > 1:
            slot = slot.merge(slots[column + cell.span - 1])
        if rules:
            slot._tc.get_or_add_tcPr().append(_borders("w:tcBorders", rules))
        paragraph = slot.paragraphs[0]
        # By its id, as python-docx searches all the styles for each name.
        paragraph._p.style = "TableText"
        layout = paragraph.paragraph_format
        # An estimate stays on the page of its error.
        layout.keep_with_next = heading or bool(row[0].text) or None
        if heading and cell.span > 1 and cell.text and "bottom" not in rules:
            # A paragraph's rule stops at the cell's margins, which parts it from its neighbour's.
            paragraph._p.get_or_add_pPr().append(_borders("w:pBdr", {"bottom": _THIN}))
        if column:
            layout.alignment = WD_ALIGN_PARAGRAPH.CENTER
        left, right = _indents(cell, minus)
        if left or right:
            layout.left_indent, layout.right_indent = Pt(left * size), Pt(right * size)
        _write(
            paragraph, [Run(_shown(cell, minus) + cell.stars)] if cell.numeric else runs(cell.text)
        )


def _write(paragraph: Any, parts: list[Run]) -> None:
    for text, styles in parts:
        font = paragraph.add_run(text).font
        for style in styles:
            setattr(font, {"sup": "superscript", "sub": "subscript"}.get(style, style), True)
