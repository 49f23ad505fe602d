"""The HTML renderer. It sets no colour, so the page's light or dark theme shows through."""

from __future__ import annotations

from html import escape

from mmstats._report.alignment import aligned
from mmstats._report.grid import Cell, Grid, Page, Row, placed
from mmstats._report.markup import rendered

# Styles are inline because notebook viewers strip style sheets.
_TABLE = (
    "border-collapse:collapse;border:none;width:100%;margin:0;table-layout:auto;color:inherit;"
    "font-variant-numeric:tabular-nums"
)
_CELL = "padding:0.15em {}em;border:none;white-space:pre;text-align:{}"
_HANGING = "display:inline-block;width:2ch;margin-left:-2ch;text-align:right"
_THICK, _THIN = "2px solid", "1px solid"
_ALIGN = {"l": "left", "c": "center", "r": "right"}


def to_html(page: Page) -> str:
    parts = [
        '<div class="mmstats tex2jax_ignore mathjax_ignore" '
        'style="width:fit-content;max-width:100%;overflow-x:auto">'
    ]
    if page.title:
        style = "text-align:center;font-weight:bold;padding:0.4em"
        parts.append(f'<div style="{style}">{_escape(page.title)}</div>')
    grids = map(aligned, page.grids) if page.typeset else page.grids
    parts += [_table(grid, number == 0, page.minus) for number, grid in enumerate(grids)]
    if page.notes:
        # A zero width with a full minimum wraps the notes at the table's own width.
        style = "width:0;min-width:100%;font-size:0.85em;padding-top:0.4em;text-align:left"
        parts.append(f'<div style="{style}">{"<br>".join(map(_escape, page.notes))}</div>')
    return "\n".join([*parts, "</div>"])


def _escape(text: str) -> str:
    # MathJax does not pair dollar signs across elements.
    return rendered(text, "html", lambda plain: escape(plain).replace("$", "<span>$</span>"))


def _table(grid: Grid, first: bool, minus: str) -> str:
    rules = f"border-bottom:{_THICK}" + f";border-top:{_THICK}" * first
    lines = [f'<table style="{_TABLE};{rules}">']
    if grid.header:
        last = len(grid.header) - 1
        rows = [
            _row(row, grid, "th", minus, underline=n < last) for n, row in enumerate(grid.header)
        ]
        lines += ["<thead>", *rows, "</thead>"]
    for number, group in enumerate(filter(None, grid.groups)):
        rule = f' style="border-top:{_THIN}"' if number or grid.header else ""
        lines += [f"<tbody{rule}>", *(_row(row, grid, "td", minus) for row in group), "</tbody>"]
    return "\n".join([*lines, "</table>"])


def _row(row: Row, grid: Grid, tag: str, minus: str, underline: bool = False) -> str:
    cells = "".join(_cell(cell, grid.align[at], tag, minus, underline) for at, cell in placed(row))
    return f'<tr style="background:none;border:none">{cells}</tr>'


def _cell(cell: Cell, align: str, tag: str, minus: str, underline: bool) -> str:
    style = _CELL.format(1.6 if align == "c" else 0.7, _ALIGN[align])
    span = f' colspan="{cell.span}"' if cell.span > 1 else ""
    text = _number(cell, minus) if cell.numeric else _escape(cell.text)
    if underline and span and text:
        text = f'<div style="border-bottom:{_THIN}">{text}</div>'
    if cell.stars:
        # Stars take no width, so an estimate stays centred over its error.
        text += f'<span style="display:inline-block;width:0">{cell.stars}</span>'
    if cell.padding and any(cell.padding):
        before, after, point = cell.padding
        text = f'<span style="padding:0 {after + point / 2:g}ch 0 {before}ch">{text}</span>'
    return f'<{tag}{span} style="{style}">{text}</{tag}>'


def _number(cell: Cell, minus: str) -> str:
    text = cell.text.replace("-", minus)
    if not cell.negative:
        return _escape(text)
    opening, sign, rest = text.partition(minus)
    digits = rest.removesuffix(")")
    closing = '<span style="display:inline-block;width:0">)</span>' * (digits != rest)
    return f'<span style="{_HANGING}">{opening}{sign}</span>{digits}{closing}'
