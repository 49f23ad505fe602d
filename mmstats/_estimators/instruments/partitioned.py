"""Instruments where the rows are on Dask.

The estimators need only the rows' means and cross-products, so they run on a few points that have
the same. Whatever they derive from a point is affine in it, and so extends to the real rows when
a sandwich needs those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.sample import Sample
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._typing import Array


def _variables(block: Block) -> Array:
    """(n, k): the columns, the instruments and the response."""
    return np.column_stack([dense(block.X), block.extra["instruments"].T, block.y])


@dataclass(frozen=True, kw_only=True)
class StandIn(Block):
    """Its last rows have no weight: the ``mean``, and that plus ``steps`` in each of ``moved``."""

    real: Rows = field(repr=False)
    mean: Array
    moved: Array
    steps: Array

    def as_rows(self) -> Rows:
        arrays = {"X": dense(self.X).T, "y": self.y, **self.extra}
        probes = {name: values[..., -1 - self.moved.size :] for name, values in arrays.items()}
        maps = {
            name: (f[..., :1], (f[..., 1:] - f[..., :1]) / self.steps) for name, f in probes.items()
        }
        return self.real.transformed(partial(_extended, self.mean, self.moved, maps))


def _extended(
    mean: Array, moved: Array, maps: dict[str, tuple[Array, Array]], block: Block
) -> Block:
    gaps = (_variables(block) - mean)[:, moved].T
    found = {name: level + slopes @ gaps for name, (level, slopes) in maps.items()}
    X, y = found.pop("X").T, found.pop("y")
    return replace(block, X=X, y=y, extra={**block.extra, **found})


def _triangle(centre: Array, block: Block) -> Array:
    values = np.column_stack([np.ones(len(block)), _variables(block) - centre])
    return _joined([values * np.sqrt(block.weigh(np.ones(len(block))))[:, None]])


def _joined(parts: Sequence[Array]) -> Array:
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


def stand_in(sample: Sample) -> Sample:
    """A sample in memory with the moments of this one, from which any effects are gone."""
    rows = (sample.within if isinstance(sample, AbsorbedSample) else sample.design).rows
    centre, nobs = np.median(_variables(rows.sample(1000)), axis=0), sample.nobs
    triangle = rows.reduce(partial(_triangle, centre), _joined, centre.size)
    mean, root = centre + triangle[0, 1:] / triangle[0, 0], triangle[1:, 1:] / np.sqrt(nobs)
    spread = np.linalg.norm(root, axis=0)
    moved, axes = np.flatnonzero((steps := mean + spread - mean) > 0), root * np.sqrt(len(root))
    points = mean + np.vstack([axes, -axes, 0 * mean, np.diag(steps)[moved]])
    weights = (np.arange(len(points)) < 2 * len(root)) * nobs / (2 * len(root))
    X, Z, y = np.hsplit(points, [rows.n_columns, mean.size - 1])
    block = StandIn(X, y[:, 0], weights, real=rows, mean=mean, moved=moved, steps=steps[moved])
    data: Any = sample.data
    data = replace(data, instruments=replace(data.instruments, Z=Z), source=None)
    other = Sample(data, sample.loss_type)
    other.candidates, other.design = sample.candidates, Design(MemoryRows(block, False), nobs)
    return other
