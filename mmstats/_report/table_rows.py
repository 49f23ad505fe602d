"""The rows of a side-by-side table: its header, estimates, footer and notes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

from mmstats._messages import did_you_mean, listed
from mmstats._report.extract import Equation, converged, response_name
from mmstats._report.grid import (
    Cell,
    Row,
    format_number,
    format_pvalue,
    one_line,
    statistic_cell,
    text_cell,
)
from mmstats._report.terms import labelled

BELOW = {"se": "Standard errors", "t": "Test statistics", "p": "p-values", "ci": "intervals"}
_FOOTER_RANK = {
    "Model": -4,
    "Observations": -3,
    "R-squared": -2,
    "Within R-squared": -2,
    "Pseudo R-squared": -1,
    "Std. errors": 1,
    "Clusters": 2,
}
EFFECTS = "Fixed effects: "
IN_PARENTHESES = "in parentheses."


def _by_term(column: Equation) -> dict[Any, Any]:
    index = column.estimates.index
    if index.has_duplicates:
        raise ValueError(
            f"A result has two coefficients named {listed(index[index.duplicated()])}."
        )
    return column.estimates.to_dict("index")


def header(
    named: list[tuple[str, Any]], models: list[list[Equation]], labels: Mapping[str, str]
) -> list[Row]:
    responses = [response_name(result) for _, result in named]
    by_column = [name for name, model in zip(responses, models, strict=True) for _ in model]
    rows = [
        [text_cell(labels.get(name, name), len(list(run))) for name, run in groupby(by_column)],
        [text_cell(name, len(model)) for (name, _), model in zip(named, models, strict=True)],
        [text_cell(labels.get(each.label, each.label)) for model in models for each in model],
    ]
    return [[Cell(), *row] for row in rows if row is rows[1] or any(cell.text for cell in row)]


def estimate_rows(
    columns: list[Equation],
    terms: list[str],
    labels: Mapping[str, str],
    levels: list[float],
    below: str | None,
    digits: int,
) -> list[Row]:
    values = [_by_term(column) for column in columns]
    lines: list[Row] = []
    for term in terms:
        entries = [column.get(term) for column in values]
        estimates = [_estimate(entry, levels, digits) for entry in entries]
        lines.append([text_cell(labelled(term, labels)), *estimates])
        under = [_under(entry, below, digits) for entry in entries]
        if any(cell.text for cell in under):
            lines.append([Cell(), *under])
    return lines


def _estimate(entry: Mapping[str, float] | None, levels: list[float], digits: int) -> Cell:
    if entry is None:
        return Cell()
    stars = "*" * sum(entry["p_value"] < level for level in levels)
    return Cell(format_number(entry["estimate"], digits), numeric=True, stars=stars)


def _under(entry: Mapping[str, float] | None, below: str | None, digits: int) -> Cell:
    if entry is None or below is None or math.isnan(entry["std_error"]):
        return Cell()
    if below == "ci":
        low, high = (format_number(entry[end], digits) for end in ("conf_low", "conf_high"))
        return Cell(f"[{low}, {high}]", numeric=True)
    text = {
        "se": format_number(entry["std_error"], digits),
        "t": format_number(entry["statistic"], digits, significant=0),
        "p": format_pvalue(entry["p_value"], max(digits, 3)),
    }[below]
    return Cell(f"({text})", numeric=True)


def own_rows(
    rows: Mapping[str, Sequence[object]], models: list[list[Equation]], digits: int
) -> list[Row]:
    lines: list[Row] = []
    for label, values in rows.items():
        if (
            isinstance(values, str)
            or not isinstance(values, Iterable)
            or len(values) != len(models)
        ):
            raise ValueError(f"The row {label!r} needs a list of {len(models)}: a value a result.")
        cells = [Cell() if value is None else statistic_cell(value, digits) for value in values]
        spans = [cell._replace(span=len(model)) for cell, model in zip(cells, models, strict=True)]
        lines.append([text_cell(label), *spans])
    return lines


def statistic_rows(
    models: list[list[Equation]],
    stats: Sequence[str] | None,
    labels: Mapping[str, str],
    digits: int,
) -> list[Row]:
    known = list(dict.fromkeys(key for model in models for each in model for key in each.footer))
    if stats is None:
        stats = sorted(known, key=lambda key: _FOOTER_RANK.get(key, -5 * key.startswith(EFFECTS)))
    lines: list[Row] = []
    for key in [stats] if isinstance(stats, str) else stats:
        if key not in known:
            hint = did_you_mean(key, known) or f" They have {listed(known, 20)}."
            raise ValueError(f"stats names {key!r}, which none of the results has.{hint}")
        line = [text_cell(labels.get(key, key))]
        for model in models:
            absent = statistic_cell("No", digits) if key.startswith(EFFECTS) else Cell()
            cells = [
                statistic_cell(each.footer[key], digits) if key in each.footer else absent
                for each in model
            ]
            line += [cells[0]._replace(span=len(cells))] if len(set(cells)) == 1 else cells
        lines.append(line)
    return lines


def legend(below: str | None, alpha: float, levels: list[float]) -> list[str]:
    sentences = []
    if below == "ci":
        sentences.append(f"{100 * (1 - alpha):g}% confidence intervals in brackets.")
    elif below:
        sentences.append(f"{BELOW[below]} {IN_PARENTHESES}")
    if levels:
        marks = (f"{'*' * count} p<{level:g}" for count, level in enumerate(levels, start=1))
        sentences.append(", ".join(marks) + ".")
    return [" ".join(sentences)] if sentences else []


def cautions(named: list[tuple[str, Any]]) -> list[str]:
    failed = [one_line(name) for name, result in named if not converged(result)]
    return [f"Not converged, so not the optimum: {', '.join(failed)}."] if failed else []
