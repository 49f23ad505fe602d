"""The result of multinomial logistic regression."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from mmstats._inference.margins import Means
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block
from mmstats._losses.links import LOGIT
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._messages import choose, strict_keywords
from mmstats._results.fitted import lazy_on_dask, linear_predictor, with_prediction_errors
from mmstats._results.likelihood import DiscreteResults, ratios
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


class MultinomialResults(DiscreteResults):
    """A multinomial fit. ``params`` has a column for each class but the base."""

    @property
    def _outcomes(self) -> tuple[Any, ...]:
        return tuple(self._record.data.spec.classes or ())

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
        shares = _probabilities(self._has_predictor, eta).clip(1e-300, 1 - 1e-16)
        errors, step = np.empty(shares.shape), max(2**20 // self._record.estimates.size, 1)
        df: Any = None if self._df_inference is None else np.empty(shares.shape)
        for at in range(0, len(index), step):
            part = slice(at, at + step)
            rows, rates = dense(X[part])[:, self._record.kept], self._means(eta[:, part])[1]
            for code, rate in enumerate(rates):
                gradients = (rate.T[:, :, None] * rows[:, None]).reshape(len(rows), -1)
                errors[code, part] = np.sqrt(self._covariance_of(gradients, diagonal=True))
                if df is not None:
                    df[code, part] = self._df_of(gradients)
        linear, errors = logit(shares).ravel(), (errors / (shares * (1 - shares))).ravel()
        index = self._stacked(index, self._outcomes)
        return Prediction(index, linear, errors, None if df is None else df.ravel(), *LOGIT)

    @property
    def resid(self) -> Any:
        """For every class, 1 if the row is in it, less its probability."""
        shares, codes = self._class_probabilities, np.arange(len(self._outcomes))[:, None]
        values = self._rows.per_row(lambda block: (block.y == codes) - shares(block))
        return self._labelled(values, self._outcomes)

    @property
    def resid_misclassified(self) -> Any:
        """1 for each row whose likeliest class is not its own, else 0."""
        shares = self._class_probabilities
        return self._labelled(self._rows.per_row(lambda b: 1.0 * (shares(b).argmax(0) != b.y)))

    def pred_table(self) -> Array:
        """Counts of the observed class (rows) by the likeliest one, in the order of `predict`.

        Examples
        --------
        >>> election = mmstats.datasets.load("election")
        >>> res = mmstats.mnlogit("party ~ ideology + age", election).fit()
        >>> res.pred_table()
        """
        shares, count = self._class_probabilities, len(self._outcomes)

        def counts(block: Block) -> Array:
            cells = count * block.y + shares(block).argmax(axis=0)
            return np.bincount(cells, block.weights, count**2)

        return self._rows.sum(counts).reshape(count, count).astype(float)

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
