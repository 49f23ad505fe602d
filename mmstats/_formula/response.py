"""Codes the response as each kind of model needs it."""

from __future__ import annotations

from numbers import Number
from typing import Any

import numpy as np

from mmstats._formula.scope import Kind
from mmstats._formula.variables import Labels, Variable
from mmstats._messages import listed
from mmstats._typing import Array
from mmstats.errors import DataError

RESPONSE_KINDS: dict[str, Kind] = {
    "numeric": "numeric",
    "survival": "numeric",
    "binary": "any",
    "classes": "labels",
    "ordered": "labels",
}
RESPONSE_MEND = "This model needs a numeric response; for classes use logit or mnlogit."


def landmarks(values: Array) -> tuple[float, ...]:
    """The least and the greatest value and one between them, as far as they exist."""
    if values.size == 0:
        return ()
    low, high = values.min(), values.max()
    between = values[(values > low) & (values < high)][:1]
    return tuple(sorted({float(low), *map(float, between), float(high)}))


def binary_classes(name: str, seen: tuple[Any, ...], numeric: bool) -> tuple[Any, Any]:
    """The non-event and the event, from the labels or the `landmarks` of the response."""
    if numeric and seen[0] >= 0 and seen[-1] <= 1:
        return 0, 1
    seen = _as_whole(seen)
    if len(seen) == 1:
        raise DataError(f"The response {name} is constant: every row is {listed(seen)}.")
    if len(seen) > 2:
        raise DataError(
            f"The response {name} must be 0 or 1, a proportion, or have two labels, but its values "
            f"include {listed(seen)}. Recode it, or use mnlogit for more than two classes."
        )
    return seen[0], seen[1]


def class_labels(name: str, seen: tuple[Any, ...]) -> tuple[Any, ...]:
    seen = _as_whole(seen)
    if len(seen) > 20 and all(isinstance(label, float) for label in seen):
        raise DataError(
            f"The response {name} must hold classes, but has {len(seen):,} distinct numbers such "
            f"as {listed(seen[:3])}. Bin it, or use a model for a continuous response."
        )
    return seen


def ranked_labels(name: str, seen: tuple[Any, ...]) -> tuple[Any, ...]:
    """Labels that were given no rank: numbers have their own, and the alphabet is none."""
    if all(isinstance(label, Number) for label in seen):
        return tuple(sorted(seen))
    raise DataError(
        f"The response {name} has labels with no order: {listed(seen, 8)}. List them from lowest "
        "to highest, as in pd.Categorical(column, [lowest, ..., highest], ordered=True), or use "
        "mnlogit if they have no rank."
    )


def _as_whole(labels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Whole floats as integers, since one missing value turns a column of codes into floats."""
    if all(isinstance(label, float) and label.is_integer() for label in labels):
        return tuple(map(int, labels))
    return labels


def coded_response(y: Variable, name: str, response: str, classes: tuple[Any, ...] | None) -> Array:
    """A fresh array: integer codes for classes, and otherwise floats."""
    if isinstance(y, Labels):
        codes = y.codes_in(classes or (), name)
        return codes.astype(np.intp if RESPONSE_KINDS[response] == "labels" else float)
    if classes is not None and classes != (0, 1):
        return (y == classes[1]).astype(float)
    return y.astype(float)
