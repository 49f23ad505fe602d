"""A formula over partitions: one pass learns the levels and counts of all the rows."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mmstats._dask import stateful
from mmstats._dask.cells import Cells
from mmstats._dask.data import PartitionedData, PerRowArguments, Size, project, row_masses
from mmstats._dask.partitions import OnClient, Partitions, Pieces, concatenate
from mmstats._formula import FormulaSpec, ModelData, Reader, Survey, assemble, design
from mmstats._formula.absorbed import formula_terms, review
from mmstats._formula.expression import expression
from mmstats._formula.frame import ModelFrame
from mmstats._formula.matrix import is_mostly_zero
from mmstats._formula.other_rows import depends_on_other_rows
from mmstats._formula.parse import RESPONSE, Key
from mmstats._formula.quoting import to_python
from mmstats._formula.reader import select_rows
from mmstats._formula.scope import Scope
from mmstats._formula.table import Table
from mmstats._formula.variables import Labels, Variable
from mmstats._linalg.rows import needs_memory
from mmstats._typing import Array
from mmstats.errors import FormulaError

_MOST_PROBES = 64


@dataclass(frozen=True)
class _Recipe:
    """How a worker turns its pieces into a table and a reader."""

    reader: Reader
    arguments: PerRowArguments
    namespace: Mapping[str, Any]

    def open(self, pieces: Pieces) -> tuple[Reader, Table]:
        reader, rows = copy.copy(self.reader), self.arguments.of(pieces)
        table = select_rows(Table.of(pieces["data"]), rows.pop("subset", None), self.namespace)
        reader.rows = rows
        return reader, table

    def read(self, spec: FormulaSpec, sparse: bool, pieces: Pieces) -> ModelData:
        reader, table = self.open(pieces)
        return assemble(spec, reader.read(table), sparse=sparse)


class _Probe(NamedTuple):
    """A few of a partition's rows, and the values that the terms took in them."""

    rows: pd.DataFrame
    values: dict[Key, Array]


def from_formula(
    formula: str,
    data: Any,
    *,
    response: str = "numeric",
    rows: Mapping[str, Any] | None = None,
    subset: Any = None,
    missing: str = "drop",
    drop_cols: Iterable[str] | None = None,
    absorb_intercept: bool = False,
    namespace: Mapping[str, Any] | None = None,
) -> PartitionedData:
    """`mmstats._formula.from_formula` for a Dask DataFrame."""
    if response == "survival":
        raise needs_memory("A survival model")
    if not isinstance(getattr(data, "_meta", None), pd.DataFrame):
        raise TypeError(f"data must be a Dask DataFrame, not a {type(data).__name__}.")
    meta, condition = Table.of(data._meta), Scope()
    reader = Reader(
        formula, meta, response=response, rows=rows, missing=missing, namespace=namespace
    )
    if reader.formula.shapes:
        raise needs_memory(f"The shape term {reader.formula.shapes[0].label}")
    if sloped := [call.label for call in reader.formula.absorbed if call.slopes]:
        raise needs_memory(f"Absorbing the varying slopes of {sloped[0]}")
    if isinstance(subset, str) and subset not in meta:
        condition = Scope.bind([expression(to_python(subset))], meta, namespace)
        arguments = PerRowArguments(rows, data)
        arguments.names["subset"] = subset
    else:
        arguments = PerRowArguments({**(rows or {}), "subset": subset}, data)
    reader.rows = dict(arguments.names)
    reader.rows.pop("subset", None)
    recipe = _Recipe(reader, arguments, condition.values | condition.functions)
    used = project(data, [*reader.scope.columns, *condition.columns, *arguments.names.values()])
    partitions = Partitions({"data": used, **arguments.collections})

    reader.learn(lambda: stateful.study(reader, partitions, recipe.open))
    merges: list[Any] = [_merged, OnClient(Cells.merge)] if reader.formula.absorbed else [_merged]
    (survey, sizes, probes), *cells = partitions.several(
        lambda pieces: _survey(recipe, pieces)[: len(merges)], merges, None
    )
    spec, notes = design(reader, survey, drop_cols, absorb_intercept, rows_held=max(sizes).n_rows)
    head = assemble(spec, _read_row_by_row(recipe, probes), notes)
    read = partial(recipe.read, spec, is_mostly_zero(spec.layout, survey.n_rows))
    built = PartitionedData.of(head, survey, data, partitions, read, sizes, *cells)
    if built.absorbed:
        notes += review(built.absorbed)
        return replace(built, notes=notes, head=replace(built.head, notes=notes))
    return built if built.intercept is not None else replace(built, intercept=_ones(built))


def _ones(data: PartitionedData) -> int | None:
    """The first column that is 1 in every row."""
    rows = data.source
    candidates = np.flatnonzero(_count_ones(rows.source.head().X))
    if candidates.size:
        counts = rows.sum(lambda block: _count_ones(block.X[:, candidates]))
        candidates = candidates[counts == rows.n_rows]
    return int(candidates[0]) if candidates.size else None


def _count_ones(X: Any) -> Array:
    return np.ravel((X == 1).sum(axis=0))


def _survey(recipe: _Recipe, pieces: Pieces) -> list[Any]:
    """What `_merged` takes, and the cells of any absorbed factors."""
    if len(pieces["data"]) == 0:
        return [(Survey(), [Size()], []), None]
    reader, table = recipe.open(pieces)
    frame = reader.read(table)
    _check_row_by_row(recipe, Table.of(pieces["data"]), table, frame.usable)
    probes = [_probe(frame, list(pieces["data"].columns))] if frame.n_rows else []
    survey, cells = Survey.of(frame, reader.response), None
    if reader.formula.absorbed and frame.n_rows:
        y = frame[RESPONSE]  # One that is not a column of numbers is refused later.
        nonzero = y != 0 if np.ndim(y) == 1 else np.ones(frame.n_rows)
        totals = np.column_stack([np.ones(frame.n_rows), *row_masses(frame), nonzero])
        cells = Cells.of(formula_terms(reader.formula.absorbed, frame), totals)
    return [(survey, [Size.of(frame)], probes), cells]


def _check_row_by_row(recipe: _Recipe, every: Table, chosen: Table, usable: Array | None) -> None:
    """Refuse a subset or a term that gives some of these rows other values apart from the rest."""
    scope, subset = recipe.reader.scope, recipe.arguments.names.get("subset")
    checks = [
        (f"The term {t.label}", scope, t, chosen, usable)
        for t in recipe.reader.formula.variables.values()
    ]
    if subset is not None and subset not in every:
        condition = expression(to_python(subset))
        own = Scope.bind([condition], every, recipe.namespace)
        checks.append((f"subset={subset!r}", own, condition, every, None))
    for what, scope, term, table, rows in checks:
        if not scope.is_elementwise(term) and depends_on_other_rows(scope, term, table, rows):
            raise _looks_at_other_rows(what)


def _merged(parts: Sequence[tuple[Survey, list[Size], list[_Probe]]]) -> tuple[Any, ...]:
    surveys, sizes, probed = zip(*parts, strict=True)
    probes = concatenate(probed)
    return Survey.merge(surveys), concatenate(sizes), probes[:: 1 + len(probes) // _MOST_PROBES]


def _probe(frame: ModelFrame, columns: list[Any]) -> _Probe:
    kept = frame.table.take(frame.positions)
    chosen = np.linspace(0, len(kept) - 1, 3).astype(int)
    # A kept row with a missing value shows what a term fills it in with.
    gaps = [pd.isna(kept.column(str(name)).array).argmax() for name in columns]
    chosen = np.union1d(chosen, gaps)[:8]
    few = kept.take(chosen)
    rows = pd.DataFrame({name: few.column(str(name)).array for name in columns}, few.index)
    keys = [key for key in frame.variables if key.role != "row"]
    return _Probe(rows, {key: _plain(frame[key][chosen]) for key in keys})


def _plain(variable: Variable) -> Array:
    if isinstance(variable, Labels):
        return np.fromiter((variable.levels[code] for code in variable.codes), dtype=object)
    return variable


def _read_row_by_row(recipe: _Recipe, probes: list[_Probe]) -> ModelFrame:
    """The probes as one frame, in which each term must have the values that it had among others.

    Else it looks at other rows, as ``x - x.mean()`` does, and would differ in each partition.
    """
    rows, reader = pd.concat([probe.rows for probe in probes]), copy.copy(recipe.reader)
    reader.rows, reader.refuse_missing = {}, False
    table, subset = Table.of(rows), recipe.arguments.names.get("subset")
    if len(select_rows(table, subset, recipe.namespace)) < len(table):
        raise _looks_at_other_rows(f"subset={subset!r}")
    for key, term in reader.formula.variables.items():
        if term.column is not None and term.column in reader.scope.columns:
            continue
        try:
            here = _plain(reader.scope.variable(term, table, reader.kinds[key]))
        except (ValueError, IndexError) as error:
            raise _looks_at_other_rows(f"The term {term.label}") from error
        there = np.concatenate([probe.values[key] for probe in probes])
        if here.shape != there.shape or not (
            np.array_equal(here, there)
            if object in (here.dtype, there.dtype)
            else np.allclose(here, there, rtol=1e-6, atol=1e-12 * np.abs(1.0 * there).max())
        ):
            raise _looks_at_other_rows(f"The term {term.label}")
    _check_row_by_row(recipe, table, table, None)
    return reader.read(table)


def _looks_at_other_rows(what: str) -> FormulaError:
    return FormulaError(
        f"{what} depends on other rows than its own, and on Dask data it would see only those of "
        "its partition. Use center() or standardize(), or compute it as a column with Dask first."
    )
