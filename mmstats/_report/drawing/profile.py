"""Predictions along one predictor, with the others held fixed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mmstats._linalg.matrix import dense
from mmstats._messages import did_you_mean, listed
from mmstats._typing import Array
from mmstats.errors import DataError

_GRID_POINTS = 200
_MOST_KNOTS = 2000


@dataclass(frozen=True)
class Profile:
    """A result's predictors, and the value at which each but ``x`` and ``by`` is held."""

    result: Any
    predictors: pd.DataFrame
    x: str
    by: str | None
    held: dict[str, Any]

    @classmethod
    def of(cls, result: Any, x: str | None, by: str | None, at: Mapping[str, Any]) -> Profile:
        data = result.model.data
        frame = data.variables()
        frame = frame[getattr(data.spec, "predictor_columns", list(frame))]
        varying = [name for name in frame if (frame[name] != frame[name].iloc[0]).any()]
        if x is None:
            shaped = {name for term in data.shapes for name in term.variables if name in frame}
            absorbed = {name for term in data.absorbed for name in term.levels.names}
            candidates = list(shaped) or [name for name in varying if name not in absorbed]
            if len(candidates) != 1:
                raise ValueError(f"Name the predictor to draw: one of {listed(varying, 10)}.")
            x = candidates[0]
        if by is None:
            groups = (term.by for term in data.shapes if x in term.variables)
            by = next((name for name in groups if name in frame and name not in at), None)
        for name in [x, *at, *([] if by is None else [by])]:
            if name not in frame:
                hint = did_you_mean(name, frame) or f" They are {listed(frame, 10)}."
                raise ValueError(f"{name!r} is not among the model's predictors.{hint}")
        held = {name: typical(frame[name]) for name in varying}
        # Levels that occur together, as the effects of others need not be identified.
        labels = {name for term in data.absorbed for name in term.levels.names} & set(varying)
        middle = (
            np.argsort(np.atleast_2d(result._rows.whole().offset)[0])[len(frame) // 2]
            if labels
            else 0
        )
        held |= {name: frame[name].iloc[middle] for name in labels} | dict(at)
        return cls(result, frame, x, by, {k: v for k, v in held.items() if k not in (x, by)})

    @property
    def column(self) -> pd.Series:
        return self.predictors[self.x]

    @property
    def neutral(self) -> dict[str, float]:
        """The offset and exposure that leave a prediction per unit, if the model has them."""
        rows = self.result.model.data.rows
        return {name: unit for name, unit in (("offset", 0.0), ("exposure", 1.0)) if name in rows}

    @property
    def is_relative(self) -> bool:
        """Whether predictions mean something only against a reference row, as hazards do."""
        return hasattr(self.result, "hazard_ratios")

    def predict(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A column of predictions for each quantile or class."""
        if self.is_relative:
            return pd.DataFrame(self._against_reference(rows).eta)
        return pd.DataFrame(self.result.predict(rows, **self.neutral))

    def limits(self, rows: pd.DataFrame, alpha: float) -> Array | None:
        """Pointwise limits for the predictions, if the fit has any."""
        if not self.result._has_band:
            return None
        if self.is_relative:
            prediction = self.result._prediction(self._against_reference(rows))
        else:
            prediction = self.result.get_prediction(rows, **self.neutral)
        limits = prediction.conf_int(alpha=alpha).T
        return limits if np.isfinite(limits).any() else None

    def _against_reference(self, rows: pd.DataFrame) -> Any:
        """The design and linear predictor, less those of the first group at a typical x."""
        group = None if self.by is None else levels(self.predictors[self.by])[0]
        own = self.result._predictors(rows)
        reference = self.result._predictors(self.along([typical(self.column)], group))
        return own._replace(X=dense(own.X) - dense(reference.X), eta=own.eta - reference.eta)

    def observed(self) -> pd.DataFrame:
        """The data's rows, with the other predictors at their held values."""
        frame = self.predictors.copy()
        for name, value in self.held.items():
            frame[name] = value
        return frame

    def along(self, values: Any, level: Any = None) -> pd.DataFrame:
        """Rows to predict: one for each of the ``values`` of x."""
        fixed = self.predictors.iloc[0].to_dict() | self.held
        group = {} if self.by is None else {self.by: level}
        return pd.DataFrame(fixed | group | {self.x: values})

    def is_continuous(self) -> bool:
        """Whether the model predicts between the values of x, which it does not for a factor."""
        column = self.column
        if not _is_number(column) or column.nunique() < 3:
            return False
        level = None if self.by is None else self.predictors[self.by].iloc[0]
        try:
            self.result.model.data.spec.build(self.along(grid(column), level))
        except DataError:
            return False
        return True


def grid(column: pd.Series) -> Any:
    """Even steps over a column's range, and its own values, where a fitted shape bends."""
    knots = np.unique(column.to_numpy(dtype=float))
    steps = np.linspace(knots[0], knots[-1], _GRID_POINTS)
    return np.union1d(steps, knots[:: len(knots) // _MOST_KNOTS + 1])


def levels(column: pd.Series) -> list[Any]:
    return column.drop_duplicates().sort_values().tolist()


def _is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def typical(column: pd.Series) -> Any:
    """The median or the mode: always a value that occurs, as the column may be a factor."""
    if _is_number(column):
        return column.sort_values().iloc[(len(column) - 1) // 2]
    return column.mode().iloc[0]
