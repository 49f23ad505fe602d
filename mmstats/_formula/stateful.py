"""Patsy's stateful transforms, such as ``center`` and ``bs``, kept clear of missing rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mmstats._formula.variables import rows_with
from mmstats._typing import Array

MARK = "__patsy_stateful_transform__"


class StillLearning(Exception):
    """A transform has seen these rows, and has no value until it has seen all."""


class Transform:
    """One call of a stateful transform in a formula, and what it has learnt."""

    def __init__(self, state: Any, learnt: bool = False) -> None:
        self.state, self.learnt = state, learnt

    def finish(self) -> None:
        self.state.memorize_finish()
        self.learnt = True

    def on_rows(self, index: pd.Index, usable: Array) -> Callable[..., Any]:
        """The function to call in place of the transform. It skips the rows not ``usable``."""

        def call(*args: Any, **kwargs: Any) -> Any:
            data = [value for value in (*args, kwargs.get("x")) if _is_per_row(value, len(index))]
            good, infinite = usable.copy(), np.zeros(len(index), bool)
            for values in map(np.asarray, data):
                good &= ~rows_with(pd.isna(values))
                if values.dtype.kind == "f":
                    infinite |= rows_with(np.isinf(values))
            good &= ~infinite
            # A transform cannot run on no rows, yet the caller needs the width of its value.
            if self.learnt and not good.any():
                return np.where(infinite, np.inf, np.nan)

            def trimmed(value: Any) -> Any:
                return value[good] if any(value is column for column in data) else value

            args, kwargs = tuple(map(trimmed, args)), {k: trimmed(v) for k, v in kwargs.items()}
            if not self.learnt:
                if good.any():
                    self.state.memorize_chunk(*args, **kwargs)
                raise StillLearning(self, int(good.sum()))
            _check_range(self.state, args)
            value = self.state.transform(*args, **kwargs)
            if good.all():
                return value
            spread = np.full((len(index), *np.shape(value)[1:]), np.nan)
            spread[good], spread[infinite] = value, np.inf
            return pd.Series(spread, index) if spread.ndim == 1 else pd.DataFrame(spread, index)

        return call


def _is_per_row(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (n_rows,)


def _check_range(state: Any, args: tuple[Any, ...]) -> None:
    if type(state).__name__ == "BS" and args:
        low, high = state._all_knots[[0, -1]]
        if np.min(args[0]) < low or np.max(args[0]) > high:
            raise ValueError(
                f"some values lie outside the spline's range, {low:g} to {high:g}. "
                "Widen it with lower_bound= and upper_bound=, or use cr()"
            )
