"""What the survival models share: a status for each time, and no intercept."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._linalg.design import Basis, Design, condition, is_safe
from mmstats._linalg.matrix import gram, is_sparse
from mmstats._linalg.rounding import without_rounding
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.coupled import centred
from mmstats._messages import listed
from mmstats._models.base import Model
from mmstats._typing import Array
from mmstats.errors import DataError


class SurvivalModel(Model):
    _response = "survival"
    _absorb_intercept = True
    _separable = False
    _cluster_correction = False

    def _configure(self, **arguments: Any) -> None:
        if not isinstance(self.data.y, np.ndarray):
            raise NotImplementedError(
                f"{self._name} compares every row with the others, so it needs the data in "
                "memory: call .compute() on the Dask data first."
            )
        if self.data.shapes:
            raise NotImplementedError(f"Shape terms are not available in {self._name} models.")
        status = self.data.rows.get("status", np.ones(1))
        if not np.isin(status, (0, 1)).all():
            seen = np.unique(status)
            mend = "Recode it."
            if set(seen) <= {1, 2}:
                mend = "If 2 is the event, as in R, pass status == 2 instead."
            raise DataError(
                "The status must be 1 for an event and 0 for a censored time, but it holds "
                f"{listed(seen.astype(int) if (seen % 1 == 0).all() else seen)}. {mend}"
            )
        if not status.any():
            raise DataError("There are no events: the status is 0 in every row used.")

    def _refuse_rows(self, bad: Any, fault: str, mend: str) -> None:
        if bad.any():
            raise DataError(f"{fault} in {self.data.table.rows_named(bad)}. {mend}")

    @cached_property
    def _times(self) -> tuple[Array, Any]:
        """The exit times and any entry times, tied where they differ by rounding alone."""
        y, entry = self.data.y, self.data.rows.get("entry")
        if entry is None:
            return without_rounding(y), None
        y, entry = np.split(without_rounding(np.concatenate([y, entry])), 2)
        return y, entry

    def _prepare(self, block: Block) -> Block:
        y, entry = self._times
        extra = {"status": np.ones(len(block)), **block.extra}
        extra |= {} if entry is None else {"entry": entry}
        return replace(block, y=y, offset=extra.get("offset"), extra=extra)

    def _visible(self, block: Block) -> Array:
        return centred(block, self._informative(block))

    def _informative(self, block: Block) -> Array | None:
        """Which rows the loss depends on, if not all."""
        return None

    def _condition(self, design: Design) -> tuple[Design, Basis]:
        used, rows = self._informative(design.rows.whole()), design.rows
        if used is not None:
            rows = rows.with_extra("informative", used)
        other = _centred_in_metric(Design(rows, design.total_weight), used)
        if other is None:
            rows = rows.transformed(lambda block: replace(block, X=centred(block, used)))
            other = Design(rows, design.total_weight)
        return condition(other, None, self.data.single_columns, design.rows)


def _centred_in_metric(design: Design, used: Array | None) -> Design | None:
    """The user's own columns with their centred Gram matrix, where that loses no digits.

    The loss sees no constant, so only the metric needs centring, and the design needs no copy.
    """
    block = design.rows.whole()
    if "strata" in block.extra or is_sparse(block.X):
        return None
    weights = block.weigh(np.ones(len(block)) if used is None else 1.0 * used)
    if np.count_nonzero(weights) < 0.9 * len(block):
        return None
    mean = weights @ block.X / weights.sum()
    parts = MemoryRows(replace(block, weights=weights))
    other = Design(design.rows, design.total_weight)
    total = parts.sum(lambda part: gram(part.X - mean, part.weights), 2 * mean.size)
    other.gram = total / design.total_weight
    other.constant = np.zeros(mean.size)
    near_zero = np.all(mean**2 < 10 * np.diagonal(other.gram))
    # A replicate that loses a rare level is told by its centred columns.
    return other if near_zero and is_safe(other) and not other.is_uneven else None
