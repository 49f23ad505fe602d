"""Patsy's stateful transforms, such as ``center`` and ``bs``, kept clear of missing rows."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy.state import Center, Standardize

from mmstats._formula.quoting import unquote
from mmstats._formula.variables import rows_with
from mmstats._typing import Array
from mmstats.errors import FormulaError

MARK = "__patsy_stateful_transform__"
_MOST_REPEATED_ROWS = 20_000_000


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
        self.learner = None

    def on_rows(
        self, key: tuple[str, int], kind: Any, index: pd.Index, counts: Array
    ) -> Callable[..., Any]:
        """The function to call in place of the class ``kind``.

        ``counts`` says how often each row counts: a row with 0 (or False) is skipped.
        """
        state = self._as(kind)

        def call(*args: Any, **kwargs: Any) -> Any:
            if not args and "x" in kwargs:
                args = (kwargs.pop("x"),)
            per_row = [_is_per_row(value, len(index)) for value in args]
            good, infinite = counts > 0, np.zeros(len(index), bool)
            for values in map(np.asarray, itertools.compress(args, per_row)):
                good &= ~rows_with(pd.isna(values))
                if values.dtype.kind == "f":
                    infinite |= rows_with(np.isinf(values))
            good &= ~infinite
            args = tuple(a[good] if cut else a for a, cut in zip(args, per_row, strict=True))
            # Patsy's transforms fail on no rows.
            if self.learner is not None:
                if good.any():
                    _memorize(state, args, kwargs, per_row, counts[good])
                raise StillLearning(key, int(good.sum()))
            if not good.any():
                return np.where(infinite, np.inf, np.nan)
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


def _memorize(
    state: Any, args: tuple[Any, ...], kwargs: dict[str, Any], per_row: list[bool], counts: Array
) -> None:
    """Show a transform the rows, as if each were repeated ``counts`` times."""
    if type(state) in (Center, Standardize) and args:
        _memorize_moments(state, np.asarray(args[0], float).reshape(len(counts), -1), counts)
        return
    if counts.max() > 1 and (kwargs.get("knots") is None or "constraints" in kwargs):
        if counts.sum() > _MOST_REPEATED_ROWS:
            raise ValueError(
                f"the frequency weights stand for more than {_MOST_REPEATED_ROWS:,} rows, too many "
                "to place knots among. Give knots="
            )
        rows = np.repeat(np.arange(len(counts)), np.ceil(counts).astype(np.intp))
        args = tuple(
            a.take(rows, axis=0) if cut else a for a, cut in zip(args, per_row, strict=True)
        )
    state.memorize_chunk(*args, **kwargs)


def _memorize_moments(state: Any, values: Array, counts: Array) -> None:
    """What Patsy's `center` and `standardize` keep, with weights and without a loop over rows."""
    weights = counts.astype(float)
    count, total = float(weights.sum()), (weights * values.T).sum(axis=1)
    if isinstance(state, Center):
        state._sum = total if state._sum is None else state._sum + total
        state._count += count
        return
    seen, mean = state.current_n, total / count
    squares = weights @ (values - mean) ** 2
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
