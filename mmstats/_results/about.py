"""What a result remembers of its model. None of it grows with the rows."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from mmstats._formula import DesignSpec, ModelData
from mmstats._linalg.aliases import Aliases
from mmstats._typing import Array, Matrix


@dataclass(frozen=True)
class About:
    """``kept`` are the positions among ``columns`` that have a coefficient.

    ``equations`` labels the columns of ``params`` where it has several.
    """

    name: str
    title: str
    response: str
    formula: str | None
    columns: tuple[str, ...]
    kept: Array
    terms: dict[str, tuple[int, ...]]
    intercept: int | None
    has_constant: bool
    nobs: float
    weighted: bool
    equations: tuple[Any, ...]
    notes: tuple[str, ...]
    fitted_at: float
    spec: DesignSpec
    aliases: Aliases | None = None

    @property
    def kept_columns(self) -> list[str]:
        return [self.columns[position] for position in self.kept]

    def identified(self, X: Matrix) -> Matrix:
        """New rows of the design, NaN where the data do not identify their prediction."""
        return X if self.aliases is None else self.aliases.blanked(X, self.columns)

    def widened(self, new: Any) -> Any:
        """An array of the kept columns alone, like ``model.exog``, with zeros for the others."""
        narrow = isinstance(new, np.ndarray) and new.shape[-1:] == self.kept.shape
        if not narrow or self.kept.size == len(self.columns) or new.dtype.names:
            return new
        wide = np.zeros((*new.shape[:-1], len(self.columns)))
        wide[..., self.kept] = new
        return wide


def describe(
    name: str,
    title: str,
    data: ModelData,
    kept: Array,
    has_constant: bool,
    nobs: float,
    equations: tuple[Any, ...],
    aliases: Aliases | None,
) -> About:
    dropped = ((data.n_missing, "missing values"), (data.n_zero_weight, "zero weight"))
    notes = [
        f"{count:,} {'row was' if count == 1 else 'rows were'} dropped for {cause}."
        for count, cause in dropped
        if count
    ]
    return About(
        name,
        title,
        data.response_name,
        data.formula,
        tuple(data.columns),
        kept,
        dict(data.terms),
        data.intercept,
        has_constant,
        nobs,
        "weights" in data.rows,
        equations,
        (*notes, *data.notes),
        time.time(),
        data.spec,
        aliases,
    )
