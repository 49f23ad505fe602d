"""Logistic regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.logistic import Logistic
from mmstats._messages import strict_keywords
from mmstats._models.likelihood import DiscreteModel
from mmstats._results.discrete import LogitResults
from mmstats._typing import Array


class Logit(DiscreteModel):
    """Logistic regression of a response that is 0 or 1, two labels, or a proportion.

    ``True``, or the second label, is the event. ``offset`` is added to the log odds. The other
    arguments are those of every model.
    """

    _name, _title = "Logit", "Logit Regression Results"
    _results_type = LogitResults
    _response = "binary"
    _row_arguments = (*DiscreteModel._row_arguments, "offset")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        offset: Any = None,
        *,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        rows = {"offset": offset, "weights": weights, "freq_weights": freq_weights}
        self._from_arrays(endog, exog, missing, **rows)

    def _loss(self, **own: Any) -> Logistic:
        return Logistic()

    def _constants(self, design: Design) -> Array:
        share, offset = design.rows.sum(_totals) / design.total_weight
        share = np.clip(share, 1e-10, 1 - 1e-10)
        return np.array([np.log(share / (1 - share)) - offset])


def _totals(block: Block) -> Array:
    offset = 0.0 if block.offset is None else block.total(block.offset)
    return np.array([block.total(block.y), offset])
