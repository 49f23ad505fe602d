"""The Typst renderer. Text is written as string literals, in which nothing is markup."""

from __future__ import annotations

from mmstats._report.alignment import aligned
from mmstats._report.grid import MINUS, Cell, Page, Row
from mmstats._report.markup import runs

_FUNCTIONS = {"bold": "strong", "italic": "emph", "sup": "super", "sub": "sub"}
_THICK, _THIN = "table.hline(stroke: 0.08em),", "table.hline(stroke: 0.05em),"
# The table is measured, so that its notes wrap at its width. It shrinks by the size of its type, as
# a scaled box could not break across pages.
_FITTED = """\
  layout(size => {
    let width = measure(body).width
    let long = measure(body).height > 0.8 * size.height
    show figure: set block(breakable: long)
    let shrunk = text(size: 0.99em * (size.width / width), body)
    let room = calc.min(calc.max(width, 0.6 * size.width), size.width)
    let fitted = block(width: room, breakable: long, {
      align(center, if width > size.width { shrunk } else { body })
      block(above: 0.6em, width: 100%, align(left, text(size: 0.85em, notes)))
    })"""


def to_typst(page: Page) -> str:
    """The page's one grid as a block, or as a captioned figure if it has a title."""
    grid = aligned(page.grids[0])
    lines = [f"columns: {len(grid.align)},", "stroke: none,", "inset: (x: 0.9em, y: 0.35em),"]
    lines += ["align: (x, _) => if x == 0 { left } else { center },", "table.header(", _THICK]
    for number, row in enumerate(grid.header, start=1):
        lines.append(_row(row, underline=number < len(grid.header)))
    lines.append("),")
    for group in filter(None, grid.groups):
        lines += [_THIN, *map(_row, group)]
    notes = " + linebreak() + ".join(map(_content, page.notes)) or "[]"
    shown = "fitted"
    if page.title:
        caption = f"figure.caption(position: top, {_content(page.title)})"
        shown = f"figure(fitted, kind: table, caption: {caption})"
        shown = f"[#{shown}#label({_string(page.label)})]" if page.label else shown
    return "\n".join(
        [
            "#{",
            "  set par(justify: false)",
            "  let stars(marks) = box(width: 0pt, align(left, box(width: 2em, marks)))",
            "  let rule = place(bottom, dy: 0.35em, line(length: 100%, stroke: 0.03em))",
            "  let body = table(",
            *(f"    {line}" for line in [*lines, _THICK]),
            "  )",
            f"  let notes = {notes}",
            _FITTED,
            f"    {shown}",
            "  })",
            "}\n",
        ]
    )


def _string(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _content(text: str) -> str:
    parts = []
    for run in runs(text):
        part = _string(run.text)
        for style in sorted(run.styles):
            part = f"{_FUNCTIONS[style]}({part})"
        parts.append(part)
    return " + ".join(parts) or '""'


def _row(row: Row, underline: bool = False) -> str:
    cells = []
    for cell in row:
        content = _cell(cell)
        if cell.span > 1:
            rule = "rule + " if underline and cell.text else ""
            content = f"table.cell(colspan: {cell.span}, {rule}{content})"
        cells.append(f"{content},")
    return " ".join(cells)


def _cell(cell: Cell) -> str:
    parts = [_content(cell.text.replace("-", MINUS) if cell.numeric else cell.text)]
    if cell.stars:
        parts.append(f"stars({_string(cell.stars)})")
    if cell.padding:
        left, right = cell.padding.left, MINUS * cell.negative + cell.padding.right
        parts = [left and f"hide({_string(left)})", *parts, right and f"hide({_string(right)})"]
    return " + ".join(filter(None, parts))
