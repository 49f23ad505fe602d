"""A response and a ready design, as Dask arrays or as a Dask series and frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dask import is_dask_collection

from mmstats._dask.data import PartitionedData, PerRowArguments, Size
from mmstats._dask.partitions import Partitions, Pieces, as_frame, concatenate
from mmstats._formula import ArraySpec, ModelData, Survey
from mmstats._formula.arrays import array_design, assemble_arrays, read_arrays, response_name
from mmstats._formula.frame import ModelFrame
from mmstats._linalg.rows import needs_memory
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError


@dataclass(frozen=True)
class _Recipe:
    """How a worker reads its pieces. A ``bare`` one was an array, and has no labels of its own."""

    response: str
    missing: str
    arguments: PerRowArguments
    bare_endog: bool
    bare_exog: bool

    def exog(self, piece: Any) -> Any:
        return piece.to_numpy() if self.bare_exog else piece

    def open(self, pieces: Pieces) -> tuple[ModelFrame, Matrix]:
        endog, rows = pieces["endog"], self.arguments.of(pieces)
        if self.bare_endog and not self.bare_exog:
            endog = endog.to_numpy()
        return read_arrays(endog, self.exog(pieces["exog"]), self.response, rows, self.missing)

    def read(self, spec: ArraySpec, name: str, pieces: Pieces) -> ModelData:
        return assemble_arrays(spec, *self.open(pieces), None, name)


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    response: str = "numeric",
    rows: Mapping[str, Any] | None = None,
    missing: str = "drop",
    absorb: Any = None,
    endogenous: Any = None,
    instruments: Any = None,
) -> PartitionedData:
    """`mmstats._formula.from_arrays` for Dask collections."""
    if response == "survival":
        raise needs_memory("A survival model")
    if endogenous is not None or instruments is not None:
        raise needs_memory("Giving instruments as arrays", "Write a formula.")
    if absorb is not None:
        raise needs_memory("Absorbing effects from arrays", "Write a formula.")
    if not (is_dask_collection(endog) and is_dask_collection(exog)):
        raise DataError("endog and exog must both be Dask collections, or neither.")
    bare_endog, bare_exog = hasattr(endog, "chunks"), hasattr(exog, "chunks")
    name = "y" if bare_endog else response_name(endog._meta)
    frame = as_frame(exog)
    frame = frame if frame.ndim == 2 else frame.to_frame(frame.name or "x1")
    rows = {key: _cut_like(exog, value, key) for key, value in (rows or {}).items()}
    recipe = _Recipe(response, missing, PerRowArguments(rows, frame), bare_endog, bare_exog)
    collections = {"exog": frame, "endog": as_frame(_cut_like(exog, endog, "endog"))}
    partitions = Partitions(collections | recipe.arguments.collections)

    survey, sizes, ones = partitions.reduce(partial(_survey, recipe), _merged)
    intercept = int(ones.argmax()) if ones.any() else None
    spec, notes = array_design(
        recipe.exog(frame._meta), survey, response, recipe.arguments.names, ones.size, intercept
    )
    head = assemble_arrays(spec, *recipe.open(partitions.empty()), intercept, name, notes)
    read = partial(recipe.read, spec, name)
    return PartitionedData.of(head, survey, frame, partitions, read, sizes)


def _cut_like(exog: Any, values: Any, name: str) -> Any:
    """A Dask array in the design's chunks of rows, where both have known lengths."""
    if not (hasattr(exog, "chunks") and hasattr(values, "chunks")):
        return values
    if np.isnan(exog.shape[0] + values.shape[0]):
        return values
    if len(values) != len(exog):
        raise DataError(f"{name} has {len(values):,} values, but exog has {len(exog):,} rows.")
    return values.rechunk({0: exog.chunks[0]})


def _survey(recipe: _Recipe, pieces: Pieces) -> tuple[Survey, list[Size], Array]:
    frame, matrix = recipe.open(pieces)
    return Survey.of(frame, recipe.response), [Size.of(frame)], (matrix == 1).all(axis=0)


def _merged(parts: Sequence[tuple[Survey, list[Size], Array]]) -> tuple[Survey, list[Size], Array]:
    surveys, sizes, ones = zip(*parts, strict=True)
    return Survey.merge(surveys), concatenate(sizes), np.all(ones, axis=0)
