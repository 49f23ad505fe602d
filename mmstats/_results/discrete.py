"""The results of logistic and Poisson regression."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, xlogy

from mmstats._formula import NewRows
from mmstats._linalg.matrix import times
from mmstats._linalg.rows import Block
from mmstats._messages import choose, strict_keywords
from mmstats._results.fitted import lazy_on_dask, linear_predictor
from mmstats._results.likelihood import DiscreteResults, ratios
from mmstats._results.prediction import Prediction
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError

_OVERDISPERSED = 1.5


def total_offset(offset: Array | None, exposure: Array | None) -> Array | None:
    if exposure is None:
        return offset
    if (bad := exposure[exposure <= 0]).size:
        raise DataError(f"exposure must be positive, but it holds {bad[0]:g}. Drop those rows.")
    return np.log(exposure) + (0.0 if offset is None else offset)


def new_values(rows: NewRows, given: Any, column: str | None, name: str) -> Array | None:
    """A per-row number for new rows: the one given, else the column that the model named."""
    if np.ndim(given) == 0 and not isinstance(given, str | None):
        return np.full(len(rows.index), float(given))
    given = column if given is None else given
    return None if given is None else rows.per_row(given, name, "numeric")


class ScalarResults(DiscreteResults):
    """A fit with one linear predictor, which an offset may shift."""

    @staticmethod
    def _half_deviance(y: Array, mean: Array) -> Array:
        raise NotImplementedError

    def _shifted(self, exog: Any, **given: Any) -> tuple[Matrix, Array, pd.Index]:
        if exog is None:
            if any(value is not None for value in given.values()):
                raise ValueError("An offset or exposure goes with new data: pass those too.")
            return self._predictors(None)
        rows, columns = self._new_rows(exog), self._about.spec.row_columns
        values = {
            name: new_values(rows, each, columns.get(name), name) for name, each in given.items()
        }
        offset = total_offset(values["offset"], values.get("exposure"))
        return self._predictors(exog, 0.0 if offset is None else offset)

    def _predict(self, exog: Any, which: str, **given: Any) -> Any:
        link = self._mean if choose("which", which, ("mean", "linear")) == "mean" else np.positive
        if exog is None and all(value is None for value in given.values()):
            coefs = self._coefs
            return self._labelled(self._rows.per_row(lambda b: link(linear_predictor(coefs, b))))
        _, eta, index = self._shifted(exog, **given)
        return self._labelled(link(eta), None, index)

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of each row used, without any offset, as in statsmodels."""
        coefs = self._coefs
        return self._labelled(self._rows.per_row(lambda block: times(block.X, coefs)))

    @property
    def resid_response(self) -> Any:
        """The response less its predicted mean: the same as ``resid``."""
        return self.resid

    @property
    def _pearson(self) -> Callable[[Block], Array]:
        coefs, mean, variance = self._coefs, self._mean, self._mean_rate

        def pearson(block: Block) -> Array:
            eta = linear_predictor(coefs, block)
            return (block.y - mean(eta)) / np.sqrt(np.maximum(variance(eta), 1e-300))

        return pearson

    @property
    def resid_pearson(self) -> Any:
        """The residuals over their standard deviations under the model."""
        return self._labelled(self._rows.per_row(self._pearson))

    @property
    def resid_dev(self) -> Any:
        """The signed square roots of each row's deviance."""
        coefs, link, half = self._coefs, self._mean, self._half_deviance

        def deviance(block: Block) -> Array:
            mean = link(linear_predictor(coefs, block))
            return np.sign(block.y - mean) * np.sqrt(np.maximum(2 * half(block.y, mean), 0.0))

        return self._labelled(self._rows.per_row(deviance))


class LogitResults(ScalarResults):
    """A logistic regression, with odds ratios and a table of predictions."""

    _mean = staticmethod(expit)

    @staticmethod
    def _mean_rate(eta: Array) -> Array:
        rarer = expit(-np.abs(eta))
        return rarer * (1 - rarer)

    @staticmethod
    def _half_deviance(y: Array, mean: Array) -> Array:
        return xlogy(y, y) - xlogy(y, mean) + xlogy(1 - y, 1 - y) - xlogy(1 - y, 1 - mean)

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None, *, which: str = "mean", offset: Any = None) -> Any:
        """The probability of the event, or with ``which="linear"`` its log odds.

        An offset that the model took by column name is read from the new data too.
        """
        return self._predict(exog, which, offset=offset)

    @strict_keywords
    def get_prediction(self, exog: Any = None, *, offset: Any = None) -> Prediction:
        """Probabilities with errors and intervals; call ``summary_frame()`` on what it returns."""
        return self._prediction(*self._shifted(exog, offset=offset))

    @strict_keywords
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value."""
        return ratios(self, "odds_ratio", alpha)

    @strict_keywords
    def pred_table(self, threshold: float = 0.5) -> Array:
        """Counts of the observed outcome (rows) by the predicted one (columns), the event last.

        A proportion is shared between the two outcomes.
        """
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold is a probability, so not {threshold!r}.")
        coefs = self._coefs

        def counts(block: Block) -> Array:
            predicted = expit(linear_predictor(coefs, block)) > threshold
            return block.weigh(np.array([1 - block.y, block.y])) @ np.c_[~predicted, predicted]

        return self._rows.sum(counts)

    def _notes(self) -> list[str]:
        classes = self._about.spec.classes or (0, 1)
        event = (
            []
            if repr(classes) == "(0, 1)"
            else [f"The event is {self._about.response} = {classes[1]}."]
        )
        return [*event, *super()._notes()]


class PoissonResults(ScalarResults):
    """A Poisson regression, with rate ratios."""

    _saved = (*ScalarResults._saved, "dispersion")

    @staticmethod
    def _mean(eta: Array) -> Array:
        return np.exp(eta)

    _mean_rate = _mean

    @staticmethod
    def _half_deviance(y: Array, mean: Array) -> Array:
        return xlogy(y, y) - xlogy(y, mean) - y + mean

    @strict_keywords
    @lazy_on_dask
    def predict(
        self, exog: Any = None, *, which: str = "mean", offset: Any = None, exposure: Any = None
    ) -> Any:
        """The mean count, or with ``which="linear"`` its logarithm.

        An offset or exposure that the model took by column name is read from the new data too.
        """
        return self._predict(exog, which, offset=offset, exposure=exposure)

    @strict_keywords
    def get_prediction(
        self, exog: Any = None, *, offset: Any = None, exposure: Any = None
    ) -> Prediction:
        """Mean counts with errors and intervals; call ``summary_frame()`` on what it returns."""
        return self._prediction(*self._shifted(exog, offset=offset, exposure=exposure))

    @strict_keywords
    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value."""
        return ratios(self, "rate_ratio", alpha)

    @cached_property
    def dispersion(self) -> float:
        """Pearson's estimate of variance over mean, which the model takes to be 1."""
        pearson = self._pearson
        total = self._rows.sum(lambda block: block.total(pearson(block) ** 2))
        return float(total) / max(self.df_resid, 1)

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.cov_type == "nonrobust" and self.dispersion > _OVERDISPERSED:
            notes.append(
                f"The variance is about {self.dispersion:.3g} times the mean, so these errors are "
                'too small. cov_type="HC0" allows for that.'
            )
        return notes
