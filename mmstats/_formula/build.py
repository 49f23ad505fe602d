"""From a formula and data to a model's arrays."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._formula.absorbed import formula_terms, review
from mmstats._formula.arrays import column_of_ones
from mmstats._formula.data import ModelData
from mmstats._formula.frame import ModelFrame
from mmstats._formula.instruments import doubts
from mmstats._formula.layout import Factor
from mmstats._formula.matrix import check_size, design_matrix
from mmstats._formula.other_rows import FittedRows
from mmstats._formula.outcomes import outcome_fields, outcome_spec
from mmstats._formula.parse import RESPONSE, Formula, Key
from mmstats._formula.quoting import as_typed, quote
from mmstats._formula.reader import Reader, select_rows
from mmstats._formula.spec import FormulaSpec
from mmstats._formula.survey import Survey
from mmstats._formula.table import Table
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import DataWarning, FormulaError

_ONE_NUMBER = Factor()
# The levels of an absorbed factor stay out of the spec, since there may be a million.
_ABSORBED = Factor(levels=())
_LEVELS_WORTH_ABSORBING = 200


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
) -> ModelData:
    """Build a model's arrays from a formula.

    Parameters
    ----------
    response : {"numeric", "binary", "classes", "ordered", "survival"}
    rows : mapping
        Per-row arguments such as ``weights``: None, a column's name, a Series or an array.
    absorb_intercept : bool
        Code factors as if there were an intercept, then leave that column out.
    namespace : mapping, optional
        The variables that the formula may use. By default, those of the user's calling line.
    """
    table = select_rows(Table.of(data), subset, namespace)
    reader = Reader(
        formula, table, response=response, rows=rows, missing=missing, namespace=namespace
    )
    reader.scope.fitting = True
    reader.learn(lambda: reader.study(table))
    frame = reader.read(table)
    reader.scope.fitting = False
    fitted = FittedRows.of(reader.scope, reader.formula.coded.values(), table, frame.usable)
    survey = Survey.of(frame, response)
    spec, notes = design(reader, survey, drop_cols, absorb_intercept, fitted=fitted)
    built = assemble(spec, frame, notes)
    if built.absorbed:
        built = replace(built, notes=notes + review(built.absorbed))
    if table.is_shared:
        built = replace(built, table=built.table.detached(reader.columns, _held(spec, built)))
    if reader.formula.dot:
        found = (built.warn_if_in_dot(value, name) for name, value in reader.rows.items())
        built = replace(built, notes=built.notes + sum(found, ()))
    if built.intercept is None and not spec.absorb_intercept:
        return replace(built, intercept=column_of_ones(built.X))
    return built


def _held(spec: FormulaSpec, data: ModelData) -> dict[str, Array]:
    """The data's columns of which the model's own arrays are copies, if they are floats."""
    held = {column: data.rows[name] for name, column in spec.row_columns.items()}
    held = {column: values for column, values in held.items() if values.dtype == float}
    for key, term in spec.formula.variables.items():
        if term.column and key == RESPONSE and data.classes is None:
            held[term.column] = data.y
        elif term.column and key.role == "factor" and isinstance(data.X, np.ndarray):
            for position in data.terms.get(term.label, ()):
                held[term.column] = data.X[:, position]
    return held


def design(
    reader: Reader,
    survey: Survey,
    drop_cols: Iterable[str] | None = None,
    absorb_intercept: bool = False,
    rows_held: int | None = None,
    fitted: FittedRows | None = None,
) -> tuple[FormulaSpec, tuple[str, ...]]:
    """Check the survey of all the rows, and fix the coding. Returns it with the summary's notes.

    ``rows_held`` is the most rows that will be in memory at once, if not all.
    """
    outcomes, notes = outcome_spec(survey, reader.response, reader.rows)
    notes += tuple(warn(message, DataWarning) for message in _doubtful_terms(reader.formula))
    notes += tuple(warn(message, DataWarning) for message in doubts(reader.formula, reader.scope))
    factors, absorbable = {}, _absorbable(reader, survey) if rows_held is None else {}
    for key, term in reader.formula.coded.items():
        if key.role == "absorbed":
            factors[key] = _ABSORBED
        elif key in survey.tallies:
            factor = Factor.of_labels(survey.names[key], survey.tallies[key], absorbable.get(key))
            factors[key], count = factor, len(factor.levels or ())
            many = count >= _LEVELS_WORTH_ABSORBING and (term.code,) in reader.formula.controls
            if many and key in absorbable:
                notes += (
                    f"{term.label} has {count:,} levels. The fast way is to absorb them: end the "
                    f"formula with '| {absorbable[key]}' in its place.",
                )
        else:
            factors[key] = _ONE_NUMBER if survey.widths[key] == 1 else Factor(survey.widths[key])
    spec = FormulaSpec(
        **outcomes,
        formula=reader.formula,
        scope=reader.scope,
        factors=factors,
        fitted=fitted or FittedRows(),
        shape_options=tuple(
            _checked_options(shape.label, **options)
            for shape, options in zip(reader.formula.shapes, reader.shape_options, strict=True)
        ),
        absorb_intercept=absorb_intercept or any(c.intercept for c in reader.formula.absorbed),
        drop_cols=(drop_cols,)
        if isinstance(drop_cols, str)
        else tuple(() if drop_cols is None else drop_cols),
    )
    check_size(spec.layout, survey.n_rows, rows_held, absorbable)
    return spec, notes


def _absorbable(reader: Reader, survey: Survey) -> dict[Key, str]:
    """How each factor would be written after a '|', if the model can absorb effects."""
    spellings = {}
    for key in survey.tallies if reader.response in ("numeric", "binary") else ():
        if key.role == "factor":
            term = reader.formula.variables[key]
            name = term.names[0] if term.names else ""
            bare = term.column or term.code.startswith((f"C({quote(name)})", f"C({quote(name)},"))
            spellings[key] = as_typed(name) if bare else term.label
    return spellings


def assemble(
    spec: FormulaSpec, frame: ModelFrame, notes: tuple[str, ...] = (), sparse: bool | None = None
) -> ModelData:
    """The arrays of one frame under a fixed coding; ``sparse=None`` decides by the design."""
    layout = spec.layout
    return ModelData(
        **outcome_fields(spec, frame),
        columns=layout.columns,
        X=design_matrix(layout, frame, sparse),
        terms=dict(layout.terms),
        intercept=layout.intercept,
        response_name=spec.formula.variables[RESPONSE].label,
        formula=spec.formula.text,
        shapes=spec.shapes(frame),
        notes=notes,
        absorbed=formula_terms(spec.formula.absorbed, frame),
        instruments=spec.instruments(frame),
    )


def _doubtful_terms(formula: Formula) -> Iterator[str]:
    response = formula.variables[RESPONSE]
    if (response.code,) in formula.terms:
        yield f"The response {response.label!r} is also a predictor, so it explains itself."
    for name in formula.dot:
        if name.startswith("Unnamed: ") and (quote(name),) in formula.terms:
            yield (
                f"'.' took in the column {name!r}, which is how pandas names the row numbers of a "
                "file. Read the file with index_col=0, or drop that column."
            )


def _checked_options(label: str, order: Any = 0, alpha: Any = None) -> dict[str, Any]:
    if not isinstance(order, numbers.Real) or order not in (0, 1, 2):
        raise FormulaError(f"{label}: order must be 0, 1 or 2, not {order!r:.40}.")
    if alpha is not None and not (isinstance(alpha, numbers.Real) and 0 <= float(alpha) < np.inf):
        raise FormulaError(f"{label}: alpha must be None or a number >= 0, not {alpha!r:.40}.")
    return {"order": int(float(order)), "alpha": None if alpha is None else float(alpha)}
