"""The columns of a side-by-side table, and the header that names them."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any

from mmstats._report.equation import Equation
from mmstats._report.grid import Cell, Row, text_cell
from mmstats._report.terms import Labels


@dataclass(frozen=True)
class Columns:
    """The equations of each result. ``named`` says whether the user chose the ``names``."""

    names: list[str]
    models: list[list[Equation]]
    named: bool
    numbered: bool

    @property
    def flat(self) -> list[Equation]:
        return [column for model in self.models for column in model]

    @property
    def sizes(self) -> list[int]:
        return [len(model) for model in self.models]

    @property
    def numbers(self) -> list[str]:
        return [f"({number})" for number in range(1, len(self.flat) + 1)]

    @property
    def owners(self) -> list[str]:
        """The name of each column's result."""
        return [name for name, model in zip(self.names, self.models, strict=True) for _ in model]

    def spans(self, count: int) -> list[int] | None:
        """How many columns each of ``count`` values covers: one a result, or else one a column."""
        if count == len(self.models):
            return self.sizes
        return [1] * count if count == len(self.flat) else None

    def expected(self) -> str:
        results, columns = len(self.models), len(self.flat)
        return f"{results}: a value a result" + f"; or of {columns}, one a column" * (
            columns > results
        )


def header(columns: Columns, headers: Any, labels: Labels) -> list[Row]:
    flat, sizes = columns.flat, columns.sizes
    responses = groupby(column.response for column in flat)
    names = list(map(text_cell, columns.names, sizes))
    outcomes = [text_cell(labels.variable(name), len(list(run))) for name, run in responses]
    own = [_spanning(each, columns) for each in _header_rows(headers)]
    rows = [
        *([outcomes, *own] if len(outcomes) == 1 else [*own, outcomes]),
        names if columns.named or not columns.numbered else [],
        [text_cell(labels.name(column.label)) for column in flat],
        list(map(text_cell, columns.numbers)) if columns.numbered else [],
    ]
    return [[Cell(), *row] for row in rows if row is names or any(cell.text for cell in row)]


def _header_rows(headers: Any) -> list[Any]:
    if headers is None:
        return []
    if isinstance(headers, str) or not isinstance(headers, Iterable):
        raise ValueError(
            'headers takes a list such as ["Men", "Men", "Women"], or {"Men": 2, ...}.'
        )
    if isinstance(headers, Mapping):
        return [headers]
    rows = list(headers)
    return rows if all(isinstance(row, Mapping | list | tuple) for row in rows) else [rows]


def _spanning(given: Any, columns: Columns) -> list[Cell]:
    if isinstance(given, Mapping):
        runs = list(given.items())
        if not all(isinstance(count, numbers.Integral) and int(count) > 0 for _, count in runs):
            raise ValueError('headers gives each heading the count that it spans, as {"Men": 2}.')
    else:
        runs = [(heading, len(list(run))) for heading, run in groupby(given)]
    total = sum(count for _, count in runs)
    if (spans := columns.spans(total)) is None:
        raise ValueError(f"headers covers {total}, but needs a list of {columns.expected()}.")
    widths = iter(spans)
    return [
        text_cell("" if heading is None else heading, sum(islice(widths, count)))
        for heading, count in runs
    ]
