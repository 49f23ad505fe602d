"""The rows of a side-by-side table: its estimates and its footer."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mmstats._messages import listed
from mmstats._report import statistics
from mmstats._report.equation import EFFECTS, Equation
from mmstats._report.grid import (
    Cell,
    Row,
    format_fixed,
    format_number,
    format_pvalue,
    statistic_cell,
    text_cell,
)
from mmstats._report.markup import Markup, joined
from mmstats._report.table_head import Columns
from mmstats._report.terms import Labels

_R_SQUARED = Markup("R²", latex="$R^2$", html="<i>R</i>²")
_SLOPES = re.compile(r"(.+?)(\[\[?)(.+?)\]\]?")
_COUNTS = (statistics.OBSERVATIONS, statistics.CLUSTERS, "Events")
# Differences in these matter by the unit, so a journal's table gives them one decimal.
_COARSE = (
    "Log-likelihood",
    "AIC",
    "BIC",
    "F-statistic",
    "First-stage F",
    "Effective F",
    "Conditional F",
)


@dataclass(frozen=True)
class Format:
    """How numbers are written: with at least ``places`` decimals, or if ``fixed`` exactly."""

    places: int
    fixed: bool
    journal: bool

    def text(self, value: float, significant: int = 2) -> str:
        if self.fixed:
            return format_fixed(value, self.places)
        return format_number(value, self.places, significant)

    def own(self, value: object) -> Cell:
        """A value in a row of the user's, where a whole number is a count."""
        cell = Cell() if value is None else statistic_cell(value, self.places)
        return cell._replace(text=self.text(cell.value)) if isinstance(cell.value, float) else cell

    def statistic(self, name: str, value: Any) -> Cell:
        if name == statistics.CLUSTERS and str(value).isdigit():
            if not self.journal:
                return Cell(str(value), value=int(value))
            value = int(value)
        if self.journal and name in _COUNTS and isinstance(value, numbers.Integral):
            return Cell(f"{value:,}", numeric=True, value=int(value))
        if not (isinstance(value, float) and (self.fixed or self.journal)):
            return self.own(value)
        places = min(self.places, 1) if self.journal and name.startswith(_COARSE) else self.places
        text = self.text(value) if name == statistics.MEAN else format_fixed(value, places)
        return Cell(text, numeric=True, value=value)


def _by_term(column: Equation) -> dict[Any, Any]:
    index = column.estimates.index
    if index.has_duplicates:
        raise ValueError(
            f"A result has two coefficients named {listed(index[index.duplicated()])}."
        )
    return column.estimates.to_dict("index")


def estimate_rows(
    columns: list[Equation],
    terms: list[tuple[str, ...]],
    labels: Labels,
    levels: list[float],
    below: str | None,
    form: Format,
) -> list[Row]:
    """Two rows for each of ``terms``, which holds the names of one coefficient."""
    values = [_by_term(column) for column in columns]
    lines: list[Row] = []
    for names in terms:
        entries = [next((each[name] for name in names if name in each), None) for each in values]
        estimates = [_estimate(entry, levels, form) for entry in entries]
        name = next((name for name in names if labels.find(name) is not None), names[0])
        lines.append([text_cell(labels.term(name)), *estimates])
        under = [_under(entry, below, form) for entry in entries]
        if any(cell.text for cell in under):
            lines.append([Cell(), *under])
    return lines


def _estimate(entry: Mapping[str, float] | None, levels: list[float], form: Format) -> Cell:
    if entry is None:
        return Cell()
    stars = "*" * sum(entry["p_value"] < level for level in levels)
    return Cell(form.text(entry["estimate"]), numeric=True, stars=stars, value=entry["estimate"])


def _under(entry: Mapping[str, float] | None, below: str | None, form: Format) -> Cell:
    if entry is None or below is None or math.isnan(entry["std_error"]):
        return Cell()
    if below == "ci":
        low, high = (form.text(entry[end]) for end in ("conf_low", "conf_high"))
        return Cell(f"[{low}, {high}]", numeric=True)
    value = entry[{"se": "std_error", "t": "statistic", "p": "p_value"}[below]]
    if below == "p":
        text = format_pvalue(value, max(form.places, 3))
    else:
        text = form.text(value, significant=2 if below == "se" else 0)
    return Cell(f"({text})", numeric=True, value=value)


def _across(cell: Cell, span: int, columns: Columns) -> list[Cell]:
    """One value for several columns: under each if they are numbered, else once."""
    return [cell] * span if columns.numbered else [cell._replace(span=span)]


def own_rows(rows: Mapping[str, Sequence[object]], columns: Columns, form: Format) -> list[Row]:
    lines: list[Row] = []
    for label, values in rows.items():
        listed_values = isinstance(values, Collection) and not isinstance(values, str)
        if not (spans := listed_values and columns.spans(len(values))):
            raise ValueError(f"The row {label!r} needs a list of {columns.expected()}.")
        pairs = zip(map(form.own, values), spans, strict=True)
        lines.append([text_cell(label), *(c for pair in pairs for c in _across(*pair, columns))])
    return lines


def statistic_rows(
    names: list[str], computed: set[str], columns: Columns, labels: Labels, form: Format
) -> list[Row]:
    """The rows of these names. Those in ``computed`` draw on a fit's optional statistics too."""
    lines: list[Row] = []
    for name in names:
        line = [text_cell(statistic_label(name, labels))]
        for model in columns.models:
            cells = [_statistic(name, each, name in computed, labels, form) for each in model]
            same = len({cell.text for cell in cells}) == 1 and not columns.numbered
            line += [cells[0]._replace(span=len(cells))] if same else cells
        lines.append(line)
    return lines


def _statistic(name: str, column: Equation, compute: bool, labels: Labels, form: Format) -> Cell:
    value = column.statistic(name) if compute else column.footer.get(name)
    if value is None and name not in column.footer:
        return Cell("No" * name.startswith(EFFECTS))
    if name == statistics.ERRORS and labels.readable:
        kind, ways = clustering(str(value), labels)
        return text_cell(joined([kind, " (", ways, ")"]) if ways else kind)
    return statistic_cell(None) if value is None else form.statistic(name, value)


def clustering(errors: str, labels: Labels) -> tuple[str, str]:
    """The kind of errors in a footer's text, and the labels of what they are clustered by."""
    found = re.fullmatch(r"(cluster|CR\d) \((.*)\)", errors)
    if not found:
        return errors, ""
    return found[1], joined(map(labels.term, found[2].split(", ")), " and ")


def statistic_label(name: str, labels: Labels) -> str:
    for key in (name, *(key for key in labels.rows if statistics.printed_name(key) == name)):
        if (found := labels.find(key)) is not None:
            return found
    stem, _, variable = name.partition(": ")
    if name.startswith(EFFECTS) and (sloped := _SLOPES.fullmatch(variable)):
        if not labels.readable:
            return name
        slopes = joined((labels.variable(each.strip()) for each in sloped[3].split(",")), ", ")
        kind = " slopes in " if sloped[2] == "[[" else " fixed effects and slopes in "
        return joined([labels.term(sloped[1]), kind, slopes])
    if name.startswith(EFFECTS) and labels.readable:
        return joined([labels.term(variable), " fixed effects"])
    if variable:
        return joined([statistic_label(stem, labels), labels.term(variable)], ": ")
    if labels.readable and name.endswith("R-squared"):
        return joined([name.removesuffix("R-squared"), _R_SQUARED])
    return name
