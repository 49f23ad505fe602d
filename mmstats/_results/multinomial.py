"""The result of multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.margins import Means
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._messages import choose, strict_keywords
from mmstats._results.classes import ClassResults
from mmstats._results.fitted import lazy_on_dask, linear_predictor, with_prediction_errors
from mmstats._results.likelihood import ratios
from mmstats._results.prediction import Prediction
from mmstats._typing import Array


def _all_predictors(has_predictor: Array, eta: Array) -> Array:
    """A linear predictor for every class: zero for the base."""
    every = np.zeros((has_predictor.size, eta.shape[-1]))
    every[has_predictor] = eta
    return every


def _probabilities(has_predictor: Array, eta: Array) -> Array:
    symmetric = MultinomialLoss(has_predictor.size, None)
    return symmetric.probabilities(_all_predictors(has_predictor, eta))


def _shares_and_rates(has_predictor: Array, eta: Array) -> tuple[Array, Array]:
    shares = _probabilities(has_predictor, eta)
    own = np.eye(has_predictor.size)[:, has_predictor, None]
    return shares, shares[:, None] * (own - shares[has_predictor])


class MultinomialResults(ClassResults):
    """A multinomial fit. ``params`` has a column for each class but the base."""

    @property
    def _has_predictor(self) -> Array:
        return np.array([label in self._outputs for label in self._outcomes])

    @property
    def _means(self) -> Means:
        return partial(_shares_and_rates, self._has_predictor)

    @property
    def _class_probabilities(self) -> Callable[[Block], Array]:
        coefs, has_predictor = self._coefs, self._has_predictor
        return lambda block: _probabilities(has_predictor, linear_predictor(coefs, block))

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None, *, which: str = "mean") -> Any:
        """A column of probabilities for every class; log odds with ``which="linear"``.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.mnlogit("party ~ ideology + age", election).fit()
        >>> res.predict(election.head(2))
        """
        linear = choose("which", which, ("mean", "linear")) == "linear"
        link = partial(_all_predictors if linear else _probabilities, self._has_predictor)
        return self._predicted(exog, link, self._outcomes)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Each class's probability with its error, and an interval made on the logit scale.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.mnlogit("party ~ ideology + age", election).fit()
        >>> res.get_prediction(election.head(2)).summary_frame()
        """
        X, eta, index, _ = self._predictors(exog)

        def gradients(code: int, part: slice) -> Array:
            rows, rate = dense(X[part])[:, self._record.kept], self._means(eta[:, part])[1][code]
            return (rate.T[:, :, None] * rows[:, None]).reshape(len(rows), -1)

        return self._class_prediction(index, _probabilities(self._has_predictor, eta), gradients)

    @strict_keywords
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), a ratio of odds against the base, with its interval and p-value.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.mnlogit("party ~ ideology + age", election).fit()
        >>> res.odds_ratios()
        """
        return ratios(self, "odds_ratio", alpha)

    def _notes(self) -> list[str]:
        bases = (label for label in self._outcomes if label not in self._outputs)
        response = self._record.data.response_name
        return [*(f"The base class is {response} = {base}." for base in bases), *super()._notes()]
