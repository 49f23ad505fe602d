"""The response and the per-row arguments, which formulas and arrays treat alike."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmstats._formula.data import DesignSpec
from mmstats._formula.frame import ModelFrame
from mmstats._formula.parse import RESPONSE
from mmstats._formula.response import coded_response
from mmstats._formula.survey import Survey


def outcome_spec(
    survey: Survey, response: str, rows: Mapping[str, Any]
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Review the survey; return the fields that every `DesignSpec` has, and notes."""
    notes = survey.review()
    fields = {
        "response": response,
        "classes": survey.classes(response),
        "row_columns": {name: value for name, value in rows.items() if isinstance(value, str)},
        "row_levels": {key.name: t.used for key, t in survey.tallies.items() if key.role == "row"},
    }
    return fields, tuple(notes)


def outcome_fields(spec: DesignSpec, frame: ModelFrame) -> dict[str, Any]:
    """The fields of `ModelData` that do not depend on the predictors."""
    rows = {}
    for key in frame.variables:
        if key.role != "row":
            continue
        if key.name in spec.row_levels:
            rows[key.name] = np.array(frame[key].codes_in(spec.row_levels[key.name], key.name))
        else:
            rows[key.name] = frame[key].astype(float)
    table = frame.table.take(frame.positions)
    return {
        "y": coded_response(frame[RESPONSE], frame.names[RESPONSE], spec.response, spec.classes),
        "classes": spec.classes,
        "index": table.index,
        "rows": rows,
        "row_levels": spec.row_levels,
        "n_missing": frame.n_missing,
        "n_zero_weight": frame.n_zero_weight,
        "spec": spec,
        "table": table,
    }
