"""What the formula layer hands to the models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._formula.frame import read_per_row
from mmstats._formula.table import Table
from mmstats._formula.variables import Labels
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError

if TYPE_CHECKING:
    from mmstats._formula.spec import DesignSpec


@dataclass(frozen=True, eq=False)
class ShapeTerm:
    """A shape term such as ``increasing(x, by=g)``, evaluated on some rows.

    On new rows, a row with a missing value has NaN in ``values`` and -1 in ``by_codes``.
    """

    kind: str
    label: str
    variables: tuple[str, ...]
    values: tuple[Array, ...]
    by: str | None = None
    by_codes: Array | None = None
    by_levels: tuple[Any, ...] | None = None
    order: int = 0
    alpha: float | None = None


@dataclass(frozen=True, eq=False)
class ModelData:
    """A model's arrays on the rows that it keeps, with their names and labels."""

    y: Array
    X: Matrix
    columns: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    intercept: int | None
    response_name: str
    classes: tuple[Any, ...] | None
    index: pd.Index
    rows: dict[str, Array]
    row_levels: dict[str, tuple[Any, ...]]
    n_missing: int
    n_zero_weight: int
    formula: str | None
    shapes: tuple[ShapeTerm, ...]
    spec: DesignSpec
    notes: tuple[str, ...]
    table: Table = field(repr=False)

    def per_row(self, value: Any, name: str, kind: str = "labels") -> Array:
        """A column's name, a Series or an array, on the kept rows.

        Labels come as the codes 0 to G - 1, in the order of the sorted labels.
        """
        variable = read_per_row(self.table, value, name, kind)
        bad = variable.codes < 0 if isinstance(variable, Labels) else ~np.isfinite(variable)
        if bad.any():
            label = f"{name}={value!r}" if isinstance(value, str) else name
            state = "missing" if kind == "labels" else "missing or infinite"
            raise DataError(
                f"{label} is {state} in {self.table.rows_named(bad)}, which the model uses. "
                "Fill the values in, or drop those rows before building the model."
            )
        if isinstance(variable, Labels):
            return (np.cumsum(variable.counts() > 0) - 1)[variable.codes]
        return variable.astype(float)

    def variables(self) -> pd.DataFrame:
        """The data's columns that the formula uses, on the kept rows."""
        return self.spec.variables(self)


@dataclass(frozen=True, eq=False)
class NewRows:
    """The design of rows to predict. A row with a missing value is NaN in ``X``."""

    X: Matrix
    index: pd.Index
    shapes: tuple[ShapeTerm, ...]
    table: Table = field(repr=False)
    row_levels: Mapping[str, tuple[Any, ...]] = field(repr=False)

    def per_row(self, value: Any, name: str, kind: str = "labels") -> Array:
        """As `ModelData.per_row`, but a missing value is NaN or the code -1.

        The labels of an argument that the model had, such as strata, get the model's codes.
        """
        variable = read_per_row(self.table, value, name, kind)
        if not isinstance(variable, Labels):
            return variable.astype(float)
        return variable.codes_in(self.row_levels.get(name, variable.levels), name)
