"""The data of an endogenous regressor's first stage, as those of an ordinary model."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._formula.arrays import ArraySpec
from mmstats._formula.data import DesignSpec, ModelData
from mmstats._formula.spec import FormulaSpec
from mmstats._linalg.matrix import dense, side_by_side


def first_stage_fields(data: ModelData, position: int) -> dict[str, Any]:
    """The fields in which that of the column at ``position`` differs, but for the rows."""
    given = data.instruments
    assert given is not None
    name = data.columns[position]
    names = [c for at, c in enumerate(data.columns) if at not in given.endogenous]
    names += given.columns
    spec: DesignSpec | None = None
    formula: str | None
    if isinstance(data.spec, FormulaSpec):
        spec = data.spec.first_stage(name)
        formula, columns, terms = spec.formula.text, spec.layout.columns, spec.layout.terms
    # Beside an endogenous main effect a control may be coded otherwise than without it.
    if spec is None or sorted(columns) != sorted(names):
        formula, columns, terms = None, tuple(names), {c: (at,) for at, c in enumerate(names)}
        spec = ArraySpec(
            response="numeric",
            classes=None,
            row_columns={},
            row_levels={},
            columns=columns,
            named=getattr(data.spec, "named", True),
            absorbed=tuple(term.factor for term in data.absorbed),
        )
    constant = None if data.intercept is None else data.columns[data.intercept]
    return {
        "columns": columns,
        "terms": dict(terms),
        "intercept": columns.index(constant) if constant in columns else None,
        "response_name": name,
        "classes": None,
        "rows": {k: v for k, v in data.rows.items() if k in ("weights", "freq_weights")},
        "row_levels": {},
        "formula": formula,
        "spec": spec,
        "instruments": None,
    }


def first_stage_data(data: ModelData, position: int) -> ModelData:
    """The column at ``position`` on the controls, instruments and effects, on the same rows."""
    given, fields = data.instruments, first_stage_fields(data, position)
    assert given is not None
    place = {name: at for at, name in enumerate((*data.columns, *given.columns))}
    X = side_by_side(data.X, given.Z)[:, [place[name] for name in fields["columns"]]]
    return replace(data, y=np.array(dense(data.X[:, [position]])[:, 0]), X=X, **fields)
