"""Multinomial logistic regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from mmstats._linalg.design import Design
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._messages import did_you_mean, listed, strict_keywords
from mmstats._models.likelihood import DiscreteModel
from mmstats._results.multinomial import MultinomialResults
from mmstats._typing import Array


class Multinomial(DiscreteModel):
    """Multinomial logistic regression of a response that holds class labels.

    Coefficients are log odds against the class ``base``, by default the first level. The other
    arguments are those of every model.
    """

    _name, _title = "MNLogit", "Multinomial Logit Regression Results"
    _results_type = MultinomialResults
    _response = "classes"
    _own_arguments = ("base",)
    _cov_types = ("nonrobust", "HC0", "HC1", "cluster", "HAC")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        base: Any = None,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        rows = {"weights": weights, "freq_weights": freq_weights}
        self._from_arrays(endog, exog, missing, base=base, **rows)

    def _configure(self, base: Any = None, **_: Any) -> None:
        self._classes = tuple(self.data.classes or ())
        if base is not None and base not in self._classes:
            raise ValueError(
                f"base must be one of the classes {listed(self._classes, 12)}, not {base!r}."
                + did_you_mean(base, self._classes)
            )
        self._base = 0 if base is None else self._classes.index(base)

    def _equations(self) -> tuple[Any, ...]:
        return self._classes[: self._base] + self._classes[self._base + 1 :]

    def _loss(self, **own: Any) -> MultinomialLoss:
        return MultinomialLoss(len(self._classes), self._base)

    def _constants(self, design: Design) -> Array:
        count = len(self._classes)
        totals = design.rows.sum(lambda block: np.bincount(block.y, block.weights, count))
        logs = np.log(np.maximum(totals, 1e-10))
        return np.delete(logs - logs[self._base], self._base)
