"""The LaTeX renderer. Its output needs the booktabs package and no other."""

from __future__ import annotations

import re
import unicodedata

from mmstats._report.alignment import aligned
from mmstats._report.grid import UNDEFINED, Cell, Grid, Page, Row, placed
from mmstats._report.markup import rendered

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "varsigma sigma tau upsilon phi chi psi omega"
)
# Letters that look Latin have no command of their own.
_GREEK = {
    **{chr(0x3B1 + n): rf"$\{name}$" for n, name in enumerate(_GREEK_NAMES.split())},
    **{chr(0x391 + n): rf"$\{name.title()}$" for n, name in enumerate(_GREEK_NAMES.split())},
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_SYMBOLS = {
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "√": "surd"},
    **{"ℓ": "ell", "∑": "Sigma", "∆": "Delta", "∂": "partial", "∈": "in", "′": "prime"},
}
_ESCAPES = str.maketrans(
    {
        **{letter: "\\" + letter for letter in "&%$#_{}"},
        # Braces stop a bracket or star from being read as an argument of the \\ before it.
        **{letter: "{" + letter + "}" for letter in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "'": r"\textquotesingle{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",
        "−": "$-$",
        **_GREEK,
        **{letter: rf"$\{name}$" for letter, name in _SYMBOLS.items()},
        **{chr(0x2080 + digit): f"$_{digit}$" for digit in range(10)},
        **{letter: f"$^{digit}$" for digit, letter in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    }
)
_LIGATURE = re.compile(r"([-,])(?=\1)")
_EXPONENT = re.compile(r"e\+?(-?)0*(\d+)")
_GAP = r"@{\hspace{\mmstatsgap}}"
_THOUSANDS = re.compile(r",(?=\d)")
# Smaller type and narrower gaps are tried in turn. Scaling comes last, and needs graphicx.
_FITTED = r"""\begingroup
\def\mmstatsgap{2em}%
\def\mmstatsbody{%
BODY}%
\def\mmstatsfit#1{\ifdim\wd0>\linewidth\setbox0=\hbox{#1\mmstatsbody}\fi}%
\setbox0=\hbox{\mmstatsbody}%
\def\mmstatsgap{1.3em}%
\mmstatsfit\small\mmstatsfit\footnotesize\mmstatsfit\scriptsize
\ifdefined\resizebox
\ifdim\wd0>\linewidth\setbox0=\hbox{\resizebox{\linewidth}{!}{\box0}}\fi
\else\mmstatsfit\tiny\fi
\noindent\begin{minipage}{\ifdim\wd0<.6\linewidth.6\linewidth\else\wd0\fi}%
\hbox to\hsize{\hss\box0\hss}NOTES
\end{minipage}\endgroup"""


def escape(text: str) -> str:
    return rendered(text, "latex", _escape_text)


def _escape_text(text: str) -> str:
    return _LIGATURE.sub(r"\1{}", unicodedata.normalize("NFC", text).translate(_ESCAPES))


def to_latex(page: Page, floating: bool = False) -> str:
    """The page as one box, or as a ``table`` float with a caption if ``floating``."""
    boxes = [_tabular(grid, page.typeset) for grid in page.grids]
    if page.title and not floating:
        boxes.insert(0, rf"\textbf{{{escape(page.title)}}}")
    body = boxes[0]
    if len(boxes) > 1:
        stacked = " \\\\ \\addlinespace\n".join(boxes)
        body = f"\\begin{{tabular}}{{@{{}}c@{{}}}}\n{stacked}\n\\end{{tabular}}"
    notes = "\\par\n".join(map(escape, page.notes))
    if page.typeset:
        start, middle, end = re.split("BODY|NOTES", _FITTED)
        notes = notes and f"\\smallskip\\footnotesize\\raggedright\n{notes}\\par"
        body = start + body + middle + notes + end
    elif page.notes:
        # The box is measured so that the notes wrap at its width.
        body = (
            f"\\begingroup\\setbox0=\\hbox{{%\n{body}}}%\n"
            f"\\begin{{minipage}}{{\\wd0}}\\leavevmode\\box0\\par\\smallskip"
            f"\\footnotesize\\raggedright\n{notes}\n\\end{{minipage}}\\endgroup"
        )
    if floating:
        label = rf"\label{{{page.label}}}" if page.label else ""
        caption = rf"\caption{{{escape(page.title)}}}{label}\smallskip"
        body = f"\\begin{{table}}[htbp]\n\\centering\n{caption}\n{body}\n\\end{{table}}"
    return body + "\n"


def _tabular(grid: Grid, typeset: bool) -> str:
    grid = aligned(grid) if typeset else grid
    lines = [rf"\begin{{tabular}}{{{_columns(grid, typeset)}}}", r"\toprule"]
    for number, row in enumerate(grid.header, start=1):
        lines.append(_row(row, typeset))
        spans = [(at, cell) for at, cell in placed(row) if cell.span > 1 and cell.text]
        if spans and number < len(grid.header):
            trim = r"r{\mmstatsgap}" if typeset else "lr"
            rules = (rf"\cmidrule({trim}){{{at + 1}-{at + c.span}}}" for at, c in spans)
            lines.append("".join(rules))
    for number, group in enumerate(filter(None, grid.groups)):
        lines += [r"\midrule"] * bool(number or grid.header)
        lines += (_row(row, typeset) for row in group)
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}"])


def _columns(grid: Grid, typeset: bool) -> str:
    """The column specification, with room for stars, which take no width of their own."""
    if typeset:
        return "@{}" + "".join(letter + _GAP for letter in grid.align)
    starred = any(cell.stars for row in grid.body for cell in row)
    room = r"@{\hspace{2em}}" if starred else ""
    return grid.align[0] + "".join(letter + room for letter in grid.align[1:])


def _row(row: Row, typeset: bool) -> str:
    line = " & ".join(_cell(cell, "c" + _GAP * typeset) for cell in row)
    # Markup that starts so would be read as an argument of the \\ before it.
    return "{}" * line.lstrip().startswith(("[", "*")) + line + r" \\"


def _cell(cell: Cell, spanning: str) -> str:
    if cell.numeric and UNDEFINED not in cell.text:
        number = _EXPONENT.sub(r"{\\times}10^{\1\2}", cell.text).replace("inf", r"\infty")
        text = "$" + _THOUSANDS.sub("{,}", number) + "$"
    else:
        text = escape(cell.text)
    if cell.stars:
        text += rf"\rlap{{$^{{{cell.stars}}}$}}"
    if cell.padding:
        left, right = cell.padding.left, "-" * cell.negative + cell.padding.right
        text = _phantom(left) + text + _phantom(right)
    return rf"\multicolumn{{{cell.span}}}{{{spanning}}}{{{text}}}" if cell.span > 1 else text


def _phantom(text: str) -> str:
    return text and rf"\phantom{{${text}$}}"
