"""The results of logistic and Poisson regression."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from mmstats._formula import NewRows
from mmstats._linalg.matrix import times
from mmstats._linalg.rows import Block
from mmstats._losses.families import Family, total_offset
from mmstats._messages import choose, strict_keywords
from mmstats._record.schema import Record
from mmstats._results.fitted import (
    Fitted,
    lazy_on_dask,
    linear_predictor,
    with_prediction_errors,
)
from mmstats._results.likelihood import DiscreteResults, ratios
from mmstats._results.prediction import Prediction
from mmstats._typing import Array

OVERDISPERSED = 1.5


def new_values(rows: NewRows, given: Any, column: str | None, name: str) -> Array | None:
    """A per-row number for new rows: the one given, else the column that the model named."""
    if np.ndim(given) == 0 and not isinstance(given, str | None):
        return np.full(len(rows.index), float(given))
    given = column if given is None else given
    return None if given is None else rows.per_row(given, name, "numeric")


def offset_on(result: Fitted, exog: Any, **given: Any) -> Array | float:
    """What the given offset and exposure, or else the model's columns, add to new rows."""
    if exog is None:
        if any(value is not None for value in given.values()):
            raise ValueError("An offset or exposure goes with new data: pass those too.")
        return 0.0
    rows, columns = result._new_rows(exog), result._record.data.spec.row_columns
    values = {name: new_values(rows, each, columns.get(name), name) for name, each in given.items()}
    offset = total_offset(values["offset"], values.get("exposure"))
    return 0.0 if offset is None else offset


def event_note(record: Record) -> list[str]:
    """Which of two labels is the event."""
    classes = record.data.spec.classes or (0, 1)
    note = f"The event is {record.data.response_name} = {classes[1]}."
    return [] if repr(classes) == "(0, 1)" else [note]


class ScalarResults(DiscreteResults):
    """A fit with one linear predictor, which an offset may shift."""

    _offset = offset_on

    def _predict(self, exog: Any, which: str, **given: Any) -> Any:
        linear = choose("which", which, ("mean", "linear")) == "linear"
        mean = np.positive if linear else self._link.mean
        return self._predicted(exog, mean, None, self._offset(exog, **given))

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of each row used, without any offset, as in statsmodels."""
        coefs = self._coefs
        return self._labelled(
            self._rows.per_row(lambda block: times(block.X, coefs) + block.extra.get("curves", 0.0))
        )

    @property
    def resid_response(self) -> Any:
        """The response less its predicted mean: the same as ``resid``."""
        return self.resid

    @property
    def _pearson(self) -> Callable[[Block], Array]:
        coefs, family, aux = self._coefs, cast(Family, self._fit.objective.loss), self._fit.aux

        def pearson(block: Block) -> Array:
            eta = linear_predictor(coefs, block)
            return (block.y - family.link.mean(eta)) / np.sqrt(
                np.maximum(family.variance(eta, aux), 1e-300)
            )

        return pearson

    @property
    def resid_pearson(self) -> Any:
        """The residuals over their standard deviations under the model."""
        return self._labelled(self._rows.per_row(self._pearson))

    @property
    def resid_dev(self) -> Any:
        """The signed square roots of each row's deviance."""
        coefs, family, aux = self._coefs, cast(Family, self._fit.objective.loss), self._fit.aux

        def deviance(block: Block) -> Array:
            eta = linear_predictor(coefs, block)
            size = np.sqrt(np.maximum(2 * family.half_deviance(block.y, eta, aux), 0.0))
            return np.sign(block.y - family.link.mean(eta)) * size

        return self._labelled(self._rows.per_row(deviance))


class BinaryResults(ScalarResults):
    """A fit of a probability, with a table of predictions."""

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None, *, which: str = "mean", offset: Any = None) -> Any:
        """The probability of the event, or with ``which="linear"`` its linear predictor.

        An offset that the model took by column name is read from the new data too.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.logit("inlf ~ educ + age", mroz).fit()
        >>> res.predict({"educ": [12, 16], "age": 40})
        """
        return self._predict(exog, which, offset=offset)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None, *, offset: Any = None) -> Prediction:
        """Probabilities with errors and intervals; call ``summary_frame()`` on what it returns.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.logit("inlf ~ educ + age", mroz).fit()
        >>> res.get_prediction(mroz.head(2)).summary_frame()
        """
        return self._prediction(self._predictors(exog, self._offset(exog, offset=offset)))

    @strict_keywords
    def pred_table(self, threshold: float = 0.5) -> Array:
        """Counts of the observed outcome (rows) by the predicted one (columns), the event last.

        A proportion is shared between the two outcomes.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.logit("inlf ~ educ + age", mroz).fit()
        >>> res.pred_table()
        """
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold is a probability, so not {threshold!r}.")
        coefs, mean = self._coefs, self._link.mean

        def counts(block: Block) -> Array:
            predicted = mean(linear_predictor(coefs, block)) > threshold
            return block.weigh(np.array([1 - block.y, block.y])) @ np.c_[~predicted, predicted]

        return self._rows.sum(counts)

    def _notes(self) -> list[str]:
        return [*event_note(self._record), *super()._notes()]


class LogitResults(BinaryResults):
    """A logistic regression, with odds ratios."""

    @strict_keywords
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.logit("inlf ~ educ + age", mroz).fit()
        >>> res.odds_ratios()
        """
        return ratios(self, "odds_ratio", alpha)


class ExposureResults(ScalarResults):
    """A fit whose predictions take an offset and an exposure."""

    @strict_keywords
    @lazy_on_dask
    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> Any:
        """The mean, or with ``which="linear"`` its linear predictor: for a count, its logarithm.

        An offset or exposure that the model took by column name is read from the new data too.

        Examples
        --------
        >>> articles = mmstats.datasets.load("articles")
        >>> res = mmstats.poisson("articles ~ kids + mentor", articles).fit()
        >>> res.predict({"kids": [0, 2], "mentor": 10})
        """
        return self._predict(exog, which, offset=offset, exposure=exposure)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Means with errors and intervals; call ``summary_frame()`` on what it returns.

        Examples
        --------
        >>> articles = mmstats.datasets.load("articles")
        >>> res = mmstats.poisson("articles ~ kids + mentor", articles).fit()
        >>> res.get_prediction(articles.head(2)).summary_frame()
        """
        offset = self._offset(exog, offset=offset, exposure=exposure)
        return self._prediction(self._predictors(exog, offset))


class CountResults(ExposureResults):
    """A fit of a mean count, with rate ratios."""

    _saved = (*ExposureResults._saved, "dispersion")

    @strict_keywords
    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value.

        Examples
        --------
        >>> articles = mmstats.datasets.load("articles")
        >>> res = mmstats.poisson("articles ~ kids + mentor", articles).fit()
        >>> res.rate_ratios()
        """
        return ratios(self, "rate_ratio", alpha)

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate of the variance over the model's, which should be near 1."""
        pearson = self._pearson
        total = self._rows.sum(lambda block: block.total(pearson(block) ** 2))
        return float(total) / max(self.df_resid, 1)

    def _notes(self) -> list[str]:
        notes = super()._notes()
        plain = self._record.selection is None and self.cov_type == "nonrobust"
        if plain and self.dispersion > OVERDISPERSED:
            notes.append(
                f"The variance is about {self.dispersion:.3g} times the model's, so these errors "
                'are too small. cov_type="HC0" allows for that.'
            )
        return notes
