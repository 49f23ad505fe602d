"""The arguments ``left`` and ``right`` of the models of a censored response."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np

# Each side, and the limit that stands for none.
SIDES = {"left": -np.inf, "right": np.inf}


def is_by_row(value: Any) -> bool:
    return isinstance(value, str) or np.ndim(value) > 0


def read_limit(side: str, value: Any) -> float | None:
    """A limit that is the same in every row, or None for none."""
    if value is None or (isinstance(value, Real) and value == SIDES[side]):
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ValueError(f"{side} must be a number, or None for no limit, not {value!r}.")
    return float(value)
