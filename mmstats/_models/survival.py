"""What the survival models share: a status for each time, and no intercept."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._linalg.rounding import without_rounding
from mmstats._linalg.rows import Block
from mmstats._messages import listed
from mmstats._models.base import Model
from mmstats._typing import Array
from mmstats.errors import DataError


class SurvivalModel(Model):
    _response = "survival"

    def _check(self) -> None:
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
        extra = block.extra if entry is None else {**block.extra, "entry": entry}
        return self._loss_type.prepare(replace(block, y=y, extra=extra))

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self.data, self._loss_type, prepare=self._prepare)
