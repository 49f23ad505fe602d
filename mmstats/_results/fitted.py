"""The part of a result that has a value for each row: fitted values and predictions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from mmstats._formula import NewRows
from mmstats._inference.margins import Link, elementwise
from mmstats._linalg.matrix import dense, times
from mmstats._linalg.rows import Block, Rows, needs_memory
from mmstats._messages import strict_keywords
from mmstats._parallel import is_dask
from mmstats._results.estimates import Estimates
from mmstats._results.prediction import Prediction
from mmstats._typing import Array, Matrix

_Predict = TypeVar("_Predict", bound=Callable[..., Any])


def linear_predictor(coefs: Array, block: Block) -> Array:
    eta = times(block.X, coefs)
    return eta if block.offset is None else eta + block.offset


def lazy_on_dask(predict: _Predict) -> _Predict:
    """Make ``predict`` give a lazy answer for new data that are a Dask collection."""

    @wraps(predict)
    def dispatch(self: Any, exog: Any = None, *arguments: Any, **options: Any) -> Any:
        if not is_dask(exog):
            return predict(self, exog, *arguments, **options)
        from mmstats._dask import map_frame

        # Only the estimates and the formula travel to the workers.
        light = self._replace(model=None, _fit=None, _cov_options=None, _draws=None, _parts=())
        return map_frame(lambda part: light.predict(part, *arguments, **options), exog)

    return cast(_Predict, dispatch)


class Fitted(Estimates):
    @property
    def _layout(self) -> Array:
        """For each linear predictor, the position in params of each kept column's coefficient."""
        size, width = len(self._coordinates.names), self._about.kept.size
        return np.arange(size).reshape(-1 if width else 1, width)

    @property
    def _outputs(self) -> tuple[Any, ...]:
        """The labels of the linear predictors, if there are several."""
        return self._about.equations

    @property
    def _coefs(self) -> Array:
        """Coefficients for all the user's columns, (p,) or (outputs, p): zero for a dropped one."""
        layout = self._layout
        coefs = np.zeros((len(layout), len(self._about.columns)))
        coefs[:, self._about.kept] = self._estimates[layout]
        return coefs if self._outputs else coefs[0]

    @property
    def _rows(self) -> Rows:
        """The rows as the user gave them."""
        _ = self._fit
        return self.model._design.rows

    def _labelled(self, values: Any, columns: Any = None, index: pd.Index | None = None) -> Any:
        """A Series, or a DataFrame for values of shape (k, n), under the data's row labels."""
        if not isinstance(values, np.ndarray):
            return self.model.data.label(values, columns)
        index = self.model.data.index if index is None else index
        if values.ndim == 1:
            return pd.Series(values, index=index, name=columns)
        return pd.DataFrame(values.T, index=index, columns=list(columns))

    # Static, like everything that is mapped over blocks, so that no result travels with it.
    @staticmethod
    def _mean(eta: Array) -> Array:
        """The inverse link."""
        return eta

    @staticmethod
    def _mean_rate(eta: Array) -> Array:
        """The derivative of the inverse link."""
        return np.ones_like(eta)

    @property
    def _link(self) -> Link:
        """The means of all outcomes, and their derivatives, from the linear predictors."""
        return partial(elementwise, self._mean, self._mean_rate)

    @property
    def _outcomes(self) -> tuple[Any, ...]:
        """The labels of the predicted means, if there are several."""
        return self._outputs

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of each row used."""
        values = self._rows.per_row(partial(linear_predictor, self._coefs))
        return self._labelled(values, self._outputs or None)

    @property
    def resid(self) -> Any:
        """The response less its prediction."""
        coefs, mean = self._coefs, self._mean
        values = self._rows.per_row(lambda block: block.y - mean(linear_predictor(coefs, block)))
        return self._labelled(values, self._outputs or None)

    def _new_rows(self, new: Any) -> NewRows:
        if is_dask(new):
            raise needs_memory("This", "predict() stays lazy.")
        return self._about.spec.build(self._about.widened(new))

    def _predictors(self, new: Any, offset: Array | float = 0.0) -> tuple[Matrix, Array, pd.Index]:
        """The design, linear predictors and labels of new data, or of the fitted rows for None."""
        if new is None:
            block = self._rows.whole()
            return block.X, linear_predictor(self._coefs, block), self.model.data.index
        rows = self._new_rows(new)
        X = self._about.identified(rows.X) if self._about.widened(new) is new else rows.X
        return X, times(X, self._coefs) + offset, rows.index

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None) -> Any:
        """Predictions for new data, or for the rows used; NaN where a predictor is missing."""
        coefs, mean, columns = self._coefs, self._mean, self._outputs or None
        if exog is None:
            values = self._rows.per_row(lambda block: mean(linear_predictor(coefs, block)))
            return self._labelled(values, columns)
        _, eta, index = self._predictors(exog)
        return self._labelled(mean(eta), columns, index)

    @strict_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Predictions with errors and intervals; call ``summary_frame()`` on what it returns.

        A fit with several quantiles gives a row for each quantile and row of the data.
        """
        return self._prediction(*self._predictors(exog))

    def _prediction(self, X: Matrix, eta: Array, index: pd.Index, noise: Any = None) -> Prediction:
        kept, size = self._about.kept, len(self._coordinates.names)
        variances = []
        for positions in self._layout:
            for at in range(0, max(X.shape[0], 1), 8192):
                part = dense(X[at : at + 8192])[:, kept]
                combinations = np.zeros((len(part), size))
                combinations[:, positions] = part
                variances.append(self._covariance_of(combinations, diagonal=True))
        if self._outputs:
            frames = {label: pd.DataFrame(index=index) for label in self._outputs}
            index = pd.concat(frames, names=[self._equation_name]).index
        errors, df = np.sqrt(np.concatenate(variances)), self._df_inference
        return Prediction(index, eta.ravel(), errors, df, self._mean, self._mean_rate, noise)
