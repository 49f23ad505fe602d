"""What a result remembers of its model. None of it grows with the rows."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

from mmstats._formula import DesignSpec, ModelData
from mmstats._typing import Array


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

    @property
    def kept_columns(self) -> list[str]:
        return [self.columns[position] for position in self.kept]


def describe(
    name: str,
    title: str,
    data: ModelData,
    kept: Array,
    has_constant: bool,
    nobs: float,
    equations: tuple[Any, ...],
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
    )
