"""Patsy's stateful transforms, such as ``center`` and ``bs``, kept clear of missing rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy.state import Standardize

from mmstats._formula.quoting import unquote
from mmstats._formula.variables import rows_with
from mmstats._typing import Array
from mmstats.errors import FormulaError

MARK = "__patsy_stateful_transform__"


class StillLearning(FormulaError):
    """A transform has seen ``count`` more rows, and has no value until it has seen all."""

    def __init__(self, key: tuple[str, int], count: int) -> None:
        super().__init__(f"The transform in {unquote(key[0])} has not learnt from any data.")
        self.key, self.count = key, count


@dataclass(eq=False)
class Transform:
    """What one call of a stateful transform has learnt.

    It keeps the attributes of Patsy's object, since the object itself refuses to be pickled.
    ``learner`` is that object's class until it has seen all the rows, and then None.
    """

    attributes: dict[str, Any]
    learner: Any = None

    def _as(self, kind: Any) -> Any:
        state = kind.__new__(kind)
        state.__dict__ = self.attributes
        return state

    def finish(self) -> None:
        self._as(self.learner).memorize_finish()
        # Patsy sums in long doubles, which are slow and differ between platforms.
        for name, value in self.attributes.items():
            if isinstance(value, np.ndarray) and value.dtype == np.longdouble:
                self.attributes[name] = value.astype(float)
        self.learner = None

    def on_rows(
        self, key: tuple[str, int], kind: Any, index: pd.Index, usable: Array
    ) -> Callable[..., Any]:
        """The function to call in place of the class ``kind``. It skips rows not ``usable``."""
        state, learnt = self._as(kind), self.learner is None

        def call(*args: Any, **kwargs: Any) -> Any:
            data = [value for value in (*args, kwargs.get("x")) if _is_per_row(value, len(index))]
            good, infinite = usable.copy(), np.zeros(len(index), bool)
            for values in map(np.asarray, data):
                good &= ~rows_with(pd.isna(values))
                if values.dtype.kind == "f":
                    infinite |= rows_with(np.isinf(values))
            good &= ~infinite
            # Patsy's transforms fail on no rows.
            if learnt and not good.any():
                return np.where(infinite, np.inf, np.nan)

            def trimmed(value: Any) -> Any:
                return value[good] if any(value is column for column in data) else value

            args, kwargs = tuple(map(trimmed, args)), {k: trimmed(v) for k, v in kwargs.items()}
            if not learnt:
                if good.any() and kind is Standardize and args:
                    _memorize_moments(state, args[0])
                elif good.any():
                    state.memorize_chunk(*args, **kwargs)
                raise StillLearning(key, int(good.sum()))
            _check_range(state, args)
            value = state.transform(*args, **kwargs)
            if good.all():
                return value
            spread = np.full((len(index), *np.shape(value)[1:]), np.nan)
            spread[good], spread[infinite] = value, np.inf
            return pd.Series(spread, index) if spread.ndim == 1 else pd.DataFrame(spread, index)

        return call


def _is_per_row(value: Any, n_rows: int) -> bool:
    return isinstance(value, pd.Series | pd.DataFrame | np.ndarray) and value.shape[:1] == (n_rows,)


def _memorize_moments(state: Any, x: Any) -> None:
    """`Standardize.memorize_chunk` without its Python loop over the rows."""
    values = np.asarray(x, dtype=float).reshape(len(x), -1)
    seen, count, mean = state.current_n, len(values), values.mean(axis=0)
    squares = ((values - mean) ** 2).sum(axis=0)
    if seen:
        gap = mean - state.current_mean
        squares += state.current_M2 + gap**2 * (seen * count / (seen + count))
        mean -= gap * (seen / (seen + count))
    state.current_n, state.current_mean, state.current_M2 = seen + count, mean, squares


def _check_range(state: Any, args: tuple[Any, ...]) -> None:
    if type(state).__name__ == "BS" and args:
        low, high = state._all_knots[[0, -1]]
        if np.min(args[0]) < low or np.max(args[0]) > high:
            raise ValueError(
                f"some values lie outside the spline's range, {low:g} to {high:g}. "
                "Widen it with lower_bound= and upper_bound=, or use cr()"
            )
