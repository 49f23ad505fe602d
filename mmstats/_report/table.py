"""Models side by side."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import EllipsisType
from typing import Any

import pandas as pd

from mmstats._messages import choose, listed, strict_keywords
from mmstats._report import statistics, table_notes, table_rows
from mmstats._report.equation import Equation
from mmstats._report.extract import equations, first_stages, named_results, which_ratios
from mmstats._report.grid import MINUS, Grid, Page, unspanned
from mmstats._report.latex import to_latex
from mmstats._report.markup import one_line
from mmstats._report.printable import Printable
from mmstats._report.table_head import Columns, header
from mmstats._report.terms import Labels, Selectors, chosen, is_intercept, matching, spellings
from mmstats._report.text import to_csv
from mmstats._report.typst import to_typst

_STARS = (0.1, 0.05, 0.01)
_FORMATS = {".txt": "text", ".html": "html", ".tex": "latex", ".md": "markdown", ".csv": "csv"}
_FORMATS |= {".typ": "typst", ".docx": "word", ".xlsx": "excel"}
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
        """LaTeX that needs only booktabs: a ``table`` float if there is a title, else a box.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(mmstats.table(res, style="journal", title="Engel curve").as_latex())
        """
        return to_latex(self._layout, floating=bool(self._layout.title))

    def as_typst(self) -> str:
        """Typst that needs no package: a figure if there is a title, else a block.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(mmstats.table(res, title="Engel curve").as_typst())
        """
        return to_typst(self._layout)

    def as_csv(self) -> str:
        """Comma-separated values, inert in a spreadsheet.

        Errors are in square brackets, as a spreadsheet reads ``(0.5)`` as minus a half.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> print(mmstats.table(res).as_csv())
        """
        notes = [
            note.replace(table_notes.IN_PARENTHESES, "in brackets.") for note in self._layout.notes
        ]
        return to_csv(replace(self._layout, notes=notes))

    def to_frame(self) -> pd.DataFrame:
        """The table as it prints: a DataFrame of text with a column an equation.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> mmstats.table(res).to_frame()
        """
        grid = self._layout.grids[0]
        heads = [[str(c.text) for c in unspanned(row, repeat=True)[1:]] for row in grid.header]
        return pd.DataFrame(
            [[cell.text + cell.stars for cell in unspanned(row)[1:]] for row in grid.body],
            index=[str(row[0].text) for row in grid.body],
            columns=pd.MultiIndex.from_arrays(heads) if len(heads) > 1 else heads[0],
        )

    def tidy(self) -> pd.DataFrame:
        """The unrounded numbers: a row for each model, equation and shown term.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> mmstats.table(res).tidy()
        """
        return self._tidy.copy()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as the suffix says: .tex, .docx, .xlsx, .typ, .html, .md, .csv or .txt.

        A workbook has the table, whose numbers keep all their digits, and a sheet with `tidy`.

        Examples
        --------
        >>> res = mmstats.ols("foodexp ~ income", mmstats.datasets.load("engel")).fit()
        >>> mmstats.table(res, style="journal").save("engel.docx")
        """
        file = Path(path).expanduser()
        kind = _FORMATS.get(file.suffix.lower())
        if kind is None:
            suffixes = listed(_FORMATS, len(_FORMATS))
            raise ValueError(f"The name must end in one of {suffixes}, not {file.suffix!r}.")
        if kind == "word":
            from mmstats._report.word import write_word

            return write_word(self._layout, file)
        if kind == "excel":
            from mmstats._report.excel import write_excel

            return write_excel(self._layout, self._tidy, file)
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
    stats: Sequence[str | EllipsisType] | None = None,
    rows: Mapping[str, Sequence[object]] | None = None,
    title: str = "",
    notes: str | Sequence[str] = (),
    latex_label: str = "",
    style: str = "plain",
    decimals: int | None = None,
    eform: bool | Sequence[bool] = False,
    headers: Mapping[str, int] | Sequence[Any] | None = None,
    first_stage: bool = False,
    readable: bool | None = None,
    numbered: bool | None = None,
    auto_notes: bool | None = None,
) -> Table:
    """Put fitted models side by side.

    Parameters
    ----------
    results : result, list or dict of results
        From mmstats, statsmodels, linearmodels or pyfixest. A fit of several quantiles or classes
        takes a column for each. A dict's keys are the names.
    names : list of str, optional
        A heading for each result; (1), (2), ... by default.
    stars : bool or list of float
        The p-values below which an estimate gains a star. True means 0.1, 0.05 and 0.01.
    keep, drop : str, compiled pattern or list of them, optional
        Coefficients (``"C(firm)[T.b]"``) or whole formula terms (``"C(firm)"``, ``"firm"``).
        ``keep`` also sets the order, which is otherwise that of first appearance. Spaces do
        not count. A name that matches nothing warns; keeping nothing is an error.
    labels : dict, optional
        What to print for coefficients, variables, responses, classes and footer rows: text, or
        `Markup`. Spaces in a key do not count, and a key that matches nothing warns.
    digits : int
        Decimal places. Small numbers get more, so that two significant digits always show.
    below : {"se", "ci", "t", "p", None}
        What stands under each estimate.
    alpha : float
        Intervals are at level ``1 - alpha``.
    indicate : dict, optional
        ``{"Firm effects": "C(firm)"}`` replaces those coefficients by a row of Yes and No.
    stats : list of str, optional
        The footer rows to show, in order, with ``...`` for the usual ones. Besides their printed
        names and most of fixest's, Stata's and statsmodels', it takes "n", "r2", "adj_r2",
        "within_r2", "pseudo_r2", "mean" (the outcome's, under any weights), "ll", "aic", "bic",
        "f", "fe", "se", "clusters", "model", "first_stage_f", "effective_f", and for their
        p-values "wu_hausman", "sargan" and "hansen_j".
    rows : dict, optional
        Footer rows of your own: a label, and a value for each result or for each column.
    title : str
        The caption.
    notes : str or list of str
        Lines to add under the table.
    latex_label : str
        The key for LaTeX's ``\\ref`` and Typst's ``@``. It needs a title.
    style : {"plain", "journal"}
        "journal" turns on ``readable``, ``numbered`` and ``auto_notes``, aligns numbers on the
        point and shrinks LaTeX to the text's width. The constant comes last, counts have
        thousands separators, and the kind of errors moves from the footer to a note.
    decimals : int, optional
        Exactly this many decimal places, in place of ``digits``. It aligns and shrinks as
        "journal" does, and turns on ``auto_notes``.
    eform : bool or list of bool
        Odds, rate, hazard or time ratios for the fits that have them, with delta-method errors.
        A list says for each result whether to exponentiate it.
    headers : dict, list or list of them, optional
        Headings that span results: ``{"Men": 2, "Women": 1}`` or ``["Men", "Men", "Women"]``.
        They may count columns instead. None leaves a gap.
    first_stage : bool
        Put its first stages before each fit with instruments.
    readable : bool, optional
        Print ``Region: South`` for ``C(region)[T.South]``, and ``Age²`` for ``I(age ** 2)``.
        A coefficient that two libraries spell differently takes one row.
    numbered : bool, optional
        Give each column its own number, and not each result.
    auto_notes : bool, optional
        True adds the base class, optima that are not unique, dropped columns and the like to the
        notes. False leaves out even the legend. A failure to converge is always noted.

    Returns
    -------
    Table

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> formula = "log(wage) ~ education + region"
    >>> mean = mmstats.ols(formula, wages).fit(cov_type="HC1")
    >>> tails = mmstats.quantreg(formula, wages).fit(q=[0.1, 0.9])
    >>> mmstats.table([mean, tails], style="journal", decimals=3, stats=["n", "adj_r2"])
    """
    below = None if below is None else choose("below", below, table_notes.BELOW)
    journal = choose("style", style, ("plain", "journal")) == "journal"
    _check_options(digits, decimals, title, latex_label)
    typeset, levels = journal or decimals is not None, _star_levels(stars)
    form = table_rows.Format(
        digits if decimals is None else decimals, decimals is not None, journal
    )
    naming = Labels(labels, journal if readable is None else readable)

    named = named_results(results, names)
    models, exponentiated = _read([fit for _, fit in named], alpha, eform, first_stage)
    columns = Columns(
        [name for name, _ in named],
        models,
        named=names is not None or isinstance(results, Mapping),
        numbered=journal if numbered is None else numbered,
    )
    flat = columns.flat
    terms = list(dict.fromkeys(term for column in flat for term in column.estimates.index))
    naming.knows([*terms, *(column.response for column in flat)])
    if journal:
        terms = _in_reading_order(terms, flat)
    shown, indicators = _shown(terms, keep, drop, indicate or {}, columns, naming.readable)
    shown_terms = [name for names in shown for name in names]
    body = table_rows.estimate_rows(flat, shown, naming, levels, below, form)

    footer = table_rows.own_rows(indicators | dict(rows or {}), columns, form)
    stats = None if stats is None else [stats] if isinstance(stats, str) else list(stats)
    naming.rows = [name for name in stats or () if isinstance(name, str) and name not in terms]
    wanted, computed = _footer_names(flat, stats, naming, journal, typeset)
    footer += table_rows.statistic_rows(wanted, computed, columns, naming, form)
    grid = Grid(header(columns, headers, naming), [body, footer], "l" + "c" * len(flat))

    lines: list[str] = []
    bases = table_notes.bases(columns, naming)
    errors = table_notes.kinds_of_errors(columns, naming)
    if auto_notes is not False:
        tested = any(column.estimates["p_value"].notna().any() for column in flat)
        if tested and journal:
            errors = ([], False) if statistics.ERRORS in wanted else errors
            lines += table_notes.journal_legend(below, alpha, levels, *errors)
        elif tested:
            lines += table_notes.legend(below, alpha, levels)
        lines += table_notes.ratios(columns, exponentiated, below, shown_terms)
        lines += bases if auto_notes or typeset or any(exponentiated) else []
        lines += table_notes.cautions(columns) if auto_notes or typeset else []
    lines += table_notes.failures(columns)
    lines += map(one_line, [notes] if isinstance(notes, str) else notes)
    naming.warn_of_unused()
    minus = MINUS if journal else "-"
    page = Page([grid], one_line(title), lines, latex_label, typeset=typeset, minus=minus)
    return Table(page, _tidy(columns, shown_terms))


def _read(
    fits: list[Any], alpha: float, eform: bool | Sequence[bool], first_stage: bool
) -> tuple[list[list[Equation]], list[bool]]:
    """Each fit's columns, and for every column whether it holds ratios."""
    own = [equations(fit, alpha) for fit in fits]
    models, exponentiated = [], []
    for fit, model, ratios in zip(fits, own, which_ratios(eform, own), strict=True):
        stages = first_stages(fit, alpha) if first_stage else []
        if stages:
            model = [replace(each, label=each.label or "Second stage") for each in model]
        models.append(stages + [each.exponentiated() if ratios else each for each in model])
        exponentiated += [False] * len(stages) + [ratios] * len(model)
    if first_stage and len(exponentiated) == sum(map(len, own)):
        raise ValueError(
            "first_stage=True needs a fit with instruments, and none of these has any."
        )
    return models, exponentiated


def _in_reading_order(terms: list[str], columns: list[Equation]) -> list[str]:
    """The slopes, then the constant, then such parameters as a dispersion."""
    auxiliary = {term for column in columns for term in column.auxiliary}
    return sorted(terms, key=lambda term: (term in auxiliary, is_intercept(term)))


def _shown(
    terms: list[str],
    keep: Selectors | None,
    drop: Selectors | None,
    indicate: Mapping[str, Selectors],
    columns: Columns,
    merge: bool,
) -> tuple[list[tuple[str, ...]], dict[str, Sequence[object]]]:
    """The names of each coefficient that is shown, and the rows that stand for hidden ones."""
    indexes = [column.estimates.index for column in columns.flat]
    same = spellings(terms, indexes) if merge else {term: [term] for term in terms}
    groups = {
        label: [name for term in matching(terms, each, "indicate") for name in same[term]]
        for label, each in indicate.items()
    }
    hidden = {name for group in groups.values() for name in group}
    hidden |= set(terms) - set(chosen(terms, None, drop))
    shown = dict.fromkeys(tuple(same[term]) for term in chosen(terms, keep, None))
    held = [model[-1].estimates.index for model in columns.models]
    return [names for names in shown if hidden.isdisjoint(names)], {
        label: ["Yes" if index.isin(group).any() else "No" for index in held]
        for label, group in groups.items()
    }


def _footer_names(
    columns: list[Equation], stats: list[Any] | None, labels: Labels, journal: bool, typeset: bool
) -> tuple[list[str], set[str]]:
    """The footer's rows, and those of them to compute even for a fit that does not show them."""
    defaults = usual = statistics.by_default(columns)
    for name in usual:  # A label is no mistake if its row is only hidden.
        table_rows.statistic_label(name, labels)
    if journal:  # The errors go in a note, and a model that all columns share is in the paper.
        alike = len({column.footer.get(statistics.MODEL) for column in columns}) == 1
        defaults = [
            row for row in usual if row not in (statistics.ERRORS, alike and statistics.MODEL)
        ]
    # In a plain table, the printed name of a usual row only picks it.
    asked = [name for name in stats or () if typeset or name not in usual]
    computed = set(statistics.chosen_rows(columns, asked, []))
    return statistics.chosen_rows(columns, stats, defaults), computed


def _check_options(digits: int, decimals: int | None, title: str, latex_label: str) -> None:
    for name, value in {"digits": digits, "decimals": 0 if decimals is None else decimals}.items():
        if not isinstance(value, numbers.Integral) or value < 0:
            raise ValueError(f"{name} must be a whole number, 0 or more, not {value!r}.")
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


def _tidy(columns: Columns, shown: list[str]) -> pd.DataFrame:
    parts = [
        each.estimates.loc[[term for term in shown if term in each.estimates.index]]
        for each in columns.flat
    ]
    names = columns.numbers if columns.numbered and not columns.named else columns.owners
    keys = [(str(name), each.label) for name, each in zip(names, columns.flat, strict=True)]
    return pd.concat(parts, keys=keys, names=["model", "equation", "term"]).reset_index()
