"""Models side by side."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mmstats._messages import choose, listed, strict_keywords
from mmstats._report import table_rows
from mmstats._report.extract import Equation, equations, named_results
from mmstats._report.grid import (
    Grid,
    Page,
    one_line,
    unspanned,
)
from mmstats._report.latex import to_latex
from mmstats._report.printable import Printable
from mmstats._report.terms import Selectors, chosen, matching
from mmstats._report.text import to_csv

_STARS = (0.1, 0.05, 0.01)
_FORMATS = {".txt": "text", ".html": "html", ".tex": "latex", ".md": "markdown", ".csv": "csv"}
_HTML_FILE = (
    '<!doctype html>\n<meta charset="utf-8">\n<meta name="color-scheme" content="light dark">'
)


class Table(Printable):
    """Models side by side, as `table` makes them. It prints as text and renders in Jupyter."""

    def __init__(self, page: Page, tidy: pd.DataFrame) -> None:
        self._layout, self._tidy = page, tidy

    def _page(self) -> Page:
        return self._layout

    def as_latex(self) -> str:
        """LaTeX that needs only booktabs: a ``table`` float if there is a title, else a box."""
        return to_latex(self._layout, floating=bool(self._layout.title))

    def as_csv(self) -> str:
        """Comma-separated values, inert in a spreadsheet.

        Errors are in square brackets, as a spreadsheet reads ``(0.5)`` as minus a half.
        """
        notes = [
            note.replace(table_rows.IN_PARENTHESES, "in brackets.") for note in self._layout.notes
        ]
        return to_csv(replace(self._layout, notes=notes))

    def to_frame(self) -> pd.DataFrame:
        """The table as it prints: a DataFrame of text with a column an equation."""
        grid = self._layout.grids[0]
        heads = [[cell.text for cell in unspanned(row, repeat=True)[1:]] for row in grid.header]
        return pd.DataFrame(
            [[cell.text + cell.stars for cell in unspanned(row)[1:]] for row in grid.body],
            index=[row[0].text for row in grid.body],
            columns=pd.MultiIndex.from_arrays(heads) if len(heads) > 1 else heads[0],
        )

    def tidy(self) -> pd.DataFrame:
        """The unrounded numbers: a row for each model, equation and shown term."""
        return self._tidy.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table in the format of the suffix: .tex, .html, .md, .csv or .txt."""
        file = Path(path).expanduser()
        kind = _FORMATS.get(file.suffix.lower())
        if kind is None:
            raise ValueError(
                f"The name must end in one of {listed(_FORMATS)}, not {file.suffix!r}. "
                "For Word or Typst, pass the results to maketables.ETable."
            )
        content = getattr(self, f"as_{kind}")().rstrip("\n") + "\n"
        if kind == "html":
            content = f"{_HTML_FILE}\n{content}"
        # Excel takes a CSV file for UTF-8 only if it starts with a byte-order mark.
        marked = kind == "csv" and not content.isascii()
        file.write_text(content, encoding="utf-8-sig" if marked else "utf-8")


@strict_keywords
def table(
    results: Any,
    names: Sequence[str] | None = None,
    stars: bool | Sequence[float] = True,
    keep: Selectors | None = None,
    drop: Selectors | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
    *,
    below: str | None = "se",
    alpha: float = 0.05,
    indicate: Mapping[str, Selectors] | None = None,
    stats: Sequence[str] | None = None,
    rows: Mapping[str, Sequence[object]] | None = None,
    title: str = "",
    notes: str | Sequence[str] = (),
    latex_label: str = "",
) -> Table:
    """Put fitted models side by side.

    Parameters
    ----------
    results : result, list or dict of results
        From mmstats or statsmodels. A fit of several quantiles or classes takes a column for
        each. A dict's keys are the names.
    names : list of str, optional
        A heading for each result; (1), (2), ... by default.
    stars : bool or list of float
        The p-values below which an estimate gains a star. True means 0.1, 0.05 and 0.01.
    keep, drop : str, compiled pattern or list of them, optional
        Coefficients (``"C(firm)[T.b]"``) or whole formula terms (``"C(firm)"``, ``"firm"``).
        ``keep`` also sets the order, which is otherwise that of first appearance.
    labels : dict, optional
        What to print for coefficients, variables, responses and footer rows.
    digits : int
        Decimal places. Small numbers get more, so that two significant digits always show.
    below : {"se", "ci", "t", "p", None}
        What stands under each estimate.
    alpha : float
        Intervals are at level ``1 - alpha``.
    indicate : dict, optional
        ``{"Firm effects": "C(firm)"}`` replaces those coefficients by a row of Yes and No.
    stats : list of str, optional
        The footer rows to show, in order; all by default.
    rows : dict, optional
        Footer rows of your own: a label, and a value for each result.
    title : str
        The caption.
    notes : str or list of str
        Lines to add under the table.
    latex_label : str
        The key for LaTeX's ``\\ref``. It needs a title.

    Returns
    -------
    Table
    """
    below = None if below is None else choose("below", below, table_rows.BELOW)
    _check_options(digits, title, latex_label)
    levels, labels = _star_levels(stars), dict({} if labels is None else labels)
    named = named_results(results, names)
    models = [equations(result, alpha) for _, result in named]
    columns = [equation for model in models for equation in model]

    terms = list(dict.fromkeys(term for column in columns for term in column.estimates.index))
    indicated = {key: matching(terms, each, "indicate") for key, each in (indicate or {}).items()}
    hidden = {term for group in indicated.values() for term in group}
    shown = [term for term in chosen(terms, keep, drop) if term not in hidden]
    own_rows: dict[str, Sequence[object]] = {
        key: ["Yes" if model[0].estimates.index.isin(group).any() else "No" for model in models]
        for key, group in indicated.items()
    }
    header = table_rows.header(named, models, labels)
    footer = table_rows.own_rows(own_rows | dict(rows or {}), models, digits)
    footer += table_rows.statistic_rows(models, stats, labels, digits)
    extra = [one_line(note) for note in ([notes] if isinstance(notes, str) else notes)]
    body = table_rows.estimate_rows(columns, shown, labels, levels, below, digits)
    grid = Grid(header, [body, footer], "l" + "c" * len(columns))
    tested = any(column.estimates["p_value"].notna().any() for column in columns)
    legend = table_rows.legend(below, alpha, levels) if tested else []
    page = Page([grid], one_line(title), legend + table_rows.cautions(named) + extra, latex_label)
    return Table(page, _tidy(named, models, shown))


def _check_options(digits: int, title: str, latex_label: str) -> None:
    if not isinstance(digits, numbers.Integral) or digits < 0:
        raise ValueError(f"digits must be a whole number, 0 or more, not {digits!r}.")
    if latex_label and not title:
        raise ValueError("latex_label needs a title, as LaTeX numbers only captioned tables.")
    if not re.fullmatch(r"[\w:./ -]*", latex_label):
        raise ValueError("latex_label may hold only letters, digits, spaces and : . / _ -")


def _star_levels(stars: bool | Sequence[float]) -> list[float]:
    if not isinstance(stars, Iterable) and stars in (True, False, None):
        return list(_STARS) if stars else []
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    if not all(isinstance(level, float) and 0 < level < 1 for level in levels):
        raise ValueError(f"stars must be True, False or p-values such as {_STARS}, not {stars!r}.")
    return sorted(set(levels), reverse=True)


def _tidy(
    named: list[tuple[str, Any]], models: list[list[Equation]], shown: list[str]
) -> pd.DataFrame:
    parts = [
        each.estimates.loc[[term for term in shown if term in each.estimates.index]]
        for model in models
        for each in model
    ]
    keys = [
        (name, each.label) for (name, _), fit in zip(named, models, strict=True) for each in fit
    ]
    return pd.concat(parts, keys=keys, names=["model", "equation", "term"]).reset_index()
