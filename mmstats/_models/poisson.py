"""Poisson regression."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.poisson import PoissonLoss, saturated_loss
from mmstats._messages import strict_keywords
from mmstats._models.likelihood import DiscreteModel
from mmstats._results.discrete import PoissonResults, total_offset
from mmstats._typing import Array
from mmstats.errors import DataError


class Poisson(DiscreteModel):
    """Poisson regression of a count, or of any response that is not negative.

    ``offset`` is added to the log of the mean, and ``exposure`` multiplies the mean. The other
    arguments are those of every model.
    """

    _name, _title = "Poisson", "Poisson Regression Results"
    _results_type = PoissonResults
    _row_arguments = (*DiscreteModel._row_arguments, "offset", "exposure")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        rows = {"weights": weights, "freq_weights": freq_weights}
        self._from_arrays(endog, exog, missing, offset=offset, exposure=exposure, **rows)

    @staticmethod
    def _prepare(block: Block) -> Block:
        if (negative := block.y[block.y < 0]).size:
            raise DataError(
                f"A Poisson response cannot be negative, but it holds {negative[0]:g}. "
                "If that is a code for a missing value, replace it by NaN."
            )
        offset = total_offset(block.extra.get("offset"), block.extra.get("exposure"))
        extra = {**block.extra, "saturated": saturated_loss(block.y)}
        return replace(block, offset=offset, extra=extra)

    @cached_property
    def _mean_count(self) -> float:
        design = self._design
        return float(design.rows.sum(lambda block: block.total(block.y))) / design.total_weight

    def _loss(self, **own: Any) -> PoissonLoss:
        return PoissonLoss(self._mean_count)

    def _constants(self, design: Design) -> Array:
        counts, exposure = design.rows.sum(_totals)
        if not 0 < exposure < np.inf:
            raise DataError(
                "The offset is too large to be the logarithm of an exposure. "
                "Pass its logarithm, or pass it as exposure=."
            )
        return np.log([max(counts, 1e-300) / exposure])


def _totals(block: Block) -> Array:
    with np.errstate(over="ignore"):
        exposure = (
            block.total_weight() if block.offset is None else block.total(np.exp(block.offset))
        )
    return np.array([block.total(block.y), exposure])
