"""From a model's data to its rows, and the checks that every unpenalized fit needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from mmstats import _formula
from mmstats._formula import ModelData
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._parallel import is_dask
from mmstats._typing import Array
from mmstats.errors import DataError


def reader(*data: Any) -> Any:
    """The layer that reads this kind of data: it has ``from_formula`` and ``from_arrays``."""
    if any(map(is_dask, data)):
        return import_module("mmstats._dask")
    return _formula


def read_only(values: Array) -> Array:
    if isinstance(values, np.ndarray):
        values = values.view()
        values.flags.writeable = False
    return values


def design_of(data: ModelData, prepare: Callable[[Block], Block], split: bool) -> Design:
    """The rows, with weights scaled so that their total is the number of observations."""
    rows: Rows = getattr(data, "source", None) or MemoryRows(
        Block(data.X, data.y, extra=data.rows), split
    )
    nobs = float(rows.n_rows)
    if "weights" in data.rows or "freq_weights" in data.rows:
        nobs, mass = rows.sum(_masses)
        factor = nobs / mass
        rows = rows.transformed(lambda block: replace(block, weights=_weights(block) * factor))
    return Design(rows.transformed(prepare), nobs)


def _weights(block: Block) -> Array:
    return np.asarray(block.extra.get("weights", 1.0) * block.extra.get("freq_weights", 1.0))


def _masses(block: Block) -> tuple[float, float]:
    count = len(block) if block.counts is None else block.counts.sum()
    return float(count), float(_weights(block).sum())


def check_estimable(design: Design) -> None:
    if design.n_columns == 0:
        raise DataError("The model has no columns. Add a predictor or an intercept.")
    if design.total_weight < design.n_columns:
        raise DataError(
            f"There are fewer rows ({design.total_weight:.0f}) than columns ({design.n_columns}), "
            "so the estimates are not determined. Use fit_regularized(), or drop some terms."
        )


def far_centre(design: Design) -> float:
    """A central value of y if it lies so far from zero that residuals would lose digits."""
    y = design.rows.sample(100_000).y
    y = np.sort(y[:: max(y.size // 100, 1)])
    centre = float(y[y.size // 2])
    return centre if abs(centre) > 100 * (y[3 * y.size // 4] - y[y.size // 4]) > 0 else 0.0


def check_response_varies(design: Design, data: ModelData) -> None:
    head = design.rows.sample(100_000).y[:100]
    if head.min() < head.max():
        return
    first = head[0]
    if not design.rows.sum(lambda block: np.count_nonzero(block.y != first)):
        value = data.classes[int(first)] if data.classes and first % 1 == 0 else f"{first:g}"
        raise DataError(
            f"The response {data.response_name!r} is constant: it is {value} in every row used, "
            "so there is nothing to explain."
        )
