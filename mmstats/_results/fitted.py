"""The part of a result that has a value for each row: fitted values and predictions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import pandas as pd

from mmstats._estimators.absorbed.levels import effects_on, fitted_effects
from mmstats._estimators.absorbed.partitioned import PartitionedSample
from mmstats._estimators.instruments.control_function import ControlFit
from mmstats._formula import NewRows, ShapeTerm
from mmstats._inference.margins import Means, MeansAround, elementwise
from mmstats._linalg.matrix import dense, times
from mmstats._linalg.rows import Block, MemoryRows, Rows, needs_memory
from mmstats._messages import strict_keywords
from mmstats._parallel import is_dask
from mmstats._record.data import DataWithoutRows
from mmstats._record.schema import FittedCurve, FittedEffects, Record
from mmstats._results.estimates import NO_ERRORS, Estimates, unless
from mmstats._results.prediction import Prediction
from mmstats._solvers.shaped.curve import CurveTable
from mmstats._typing import Array, Matrix

_Predict = TypeVar("_Predict", bound=Callable[..., Any])


_NO_BAND = (
    "A shaped curve has no formula for its error. Call bootstrap() first, with its default "
    "method, and ask the result that it returns. With clusters, only ols, rlm and l2e have bands."
)


class Predictors(NamedTuple):
    """Some rows' design, linear predictors, labels and shape terms."""

    X: Matrix
    eta: Array
    labels: pd.Index
    shapes: tuple[ShapeTerm, ...] = ()


def for_shrunk_or_plain(result: Estimates) -> str | None:
    """Predictions stay those of a penalized fit, so debiased errors are not theirs."""
    if result._record.correction is not None:
        return "This is for the fit itself: the split-panel jackknife corrects the slopes alone."
    debiased = result._record.selection is not None and not result._is_shrunk
    return "This is for the penalized fit, or its bootstrap(), not debias()." if debiased else None


def _without_prediction_errors(result: Estimates) -> str | None:
    if result._record.data.absorbed:
        return "Absorbed effects have no errors, so predictions have none. Use predict()."
    return for_shrunk_or_plain(result) if result._has_errors else NO_ERRORS


with_prediction_errors = unless(_without_prediction_errors)


def _curves_at(curves: tuple[FittedCurve, ...], shapes: tuple[ShapeTerm, ...]) -> Array:
    return np.sum([each.table.at(*shapes[each.position].places) for each in curves], axis=0)


def _with_curves(block: Block, curves: Array) -> Block:
    extra = {**block.extra, "offset": block.extra.get("offset", 0.0) + curves, "curves": curves}
    offset = curves if block.offset is None else block.offset + curves
    return replace(block, offset=offset, extra=extra)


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
        record = self._record
        bare = {"errors": None, "draws": None, "origin": None, "levels": ()}
        effects = self._effects if record.data.absorbed else None
        record = replace(record, data=DataWithoutRows(**vars(record.data)), effects=effects, **bare)
        record = replace(
            record,
            levels=tuple(replace(each, data=record.data, **bare) for each in self._record.levels),
        )
        light = type(self)(
            None, replace(record, statistics=self._for_predictions), None, self._link
        )
        return map_frame(lambda part: light.predict(part, *arguments, **options), exog)

    return cast(_Predict, dispatch)


class Fitted(Estimates):
    @property
    def _for_predictions(self) -> dict[str, Any]:
        """The statistics that predictions need."""
        return {}

    @property
    def _layout(self) -> Array:
        """For each linear predictor, the position in params of each kept column's coefficient."""
        count, width = max(len(self._record.equations), 1), self._record.kept.size
        return np.arange(count * width).reshape(count, width)

    @property
    def _outputs(self) -> tuple[Any, ...]:
        """The labels of the linear predictors, if there are several."""
        return self._record.equations

    @property
    def _coefs(self) -> Array:
        """Coefficients for all the user's columns, (p,) or (outputs, p): zero for a dropped one."""
        layout = self._layout
        coefs = np.zeros((len(layout), len(self._record.data.columns)))
        coefs[:, self._record.kept] = self._record.fitted_estimates[layout]
        return coefs if self._outputs else coefs[0]

    def _curves_at(self, shapes: tuple[ShapeTerm, ...]) -> Array:
        levels = [_curves_at(level.curves, shapes) for level in self._record.levels]
        return np.array(levels) if levels else _curves_at(self._record.curves, shapes)

    @cached_property
    def _rows(self) -> Rows:
        """The rows as the loss saw them: a control function, too, is in their offset."""
        if isinstance(fit := self._fit, ControlFit):
            return MemoryRows(fit.with_controls(self._plain_rows.whole()))
        return self._plain_rows

    @cached_property
    def _plain_rows(self) -> Rows:
        """The rows as the user gave them, with any curves or absorbed effects in their offset."""
        rows, data = self._fit.sample.design.rows, self._record.data
        if not (data.shapes or data.absorbed):
            return rows
        if isinstance(sample := self._fit.sample, PartitionedSample):
            part = sample.absorbed_part(self._fit)
            return rows.transformed(lambda block: _with_curves(block, part(block)))
        curves = self._curves_at(data.shapes) if data.shapes else self._fit.absorbed_part()
        return MemoryRows(_with_curves(rows.whole(), curves))

    @cached_property
    def _effects(self) -> FittedEffects:
        if self._record.effects:
            return self._record.effects
        if isinstance(sample := self._fit.sample, PartitionedSample):
            return sample.fitted_effects(self._fit)
        return fitted_effects(self._fit, self._plain_rows.whole().extra["curves"])

    def _completed(self) -> Record:
        record = super()._completed()
        return replace(record, effects=self._effects) if record.data.absorbed else record

    def _effects_on(self, rows: NewRows) -> Array:
        values = effects_on(self._effects, self._record.data.absorbed, rows)
        return values if self._outputs else values[0]

    def _labelled(self, values: Any, columns: Any = None, index: pd.Index | None = None) -> Any:
        """A Series, or a DataFrame for values of shape (k, n), under the data's row labels."""
        if not isinstance(values, np.ndarray):
            return cast(Any, self._record.data).label(values, columns)
        index = self._record.data.index if index is None else index
        if values.ndim == 1:
            return pd.Series(values, index=index, name=columns)
        return pd.DataFrame(values.T, index=index, columns=list(columns))

    @property
    def _means(self) -> Means:
        """The means of all outcomes, and their derivatives, from the linear predictors."""
        return partial(elementwise, *self._link)

    def _check_margins(self, method: str, atexog: Any) -> None:
        """Refuse the marginal effects that this model lacks."""

    def _margin_rows(self, at: str, atexog: Any) -> tuple[Rows, list[str]]:
        """The rows whose means have marginal effects, and notes on what those mean."""
        return self._rows, []

    @property
    def _means_around(self) -> list[MeansAround]:
        """One for each parameter besides the coefficients that the means depend on."""
        return []

    @property
    def _outcomes(self) -> tuple[Any, ...]:
        """The labels of the predicted means, if there are several."""
        return self._outputs

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of each row used."""
        values = self._plain_rows.per_row(partial(linear_predictor, self._coefs))
        return self._labelled(values, self._outputs or None)

    @property
    def resid(self) -> Any:
        """The response less its prediction."""
        coefs, mean = self._coefs, self._link.mean
        values = self._plain_rows.per_row(
            lambda block: block.y - mean(linear_predictor(coefs, block))
        )
        return self._labelled(values, self._outputs or None)

    def _widened(self, new: Any) -> Any:
        """An array of the kept columns alone, like ``model.exog``, with zeros for the others."""
        kept, width = self._record.kept, len(self._record.data.columns)
        narrow = isinstance(new, np.ndarray) and new.shape[-1:] == kept.shape
        if not narrow or kept.size == width or new.dtype.names:
            return new
        wide = np.zeros((*new.shape[:-1], width))
        wide[..., kept] = new
        return wide

    def _identified(self, X: Matrix) -> Matrix:
        """New rows of the design, NaN where the data do not identify their prediction."""
        aliases = self._record.aliases
        return X if aliases is None else aliases.blanked(X, self._record.data.columns)

    def _new_rows(self, new: Any) -> NewRows:
        if is_dask(new):
            raise needs_memory("This", "predict() stays lazy.")
        return self._record.data.spec.build(self._widened(new))

    def _predictors(self, new: Any, offset: Array | float = 0.0) -> Predictors:
        """Of new data, or of the fitted rows for None."""
        if new is None:
            block, data = self._plain_rows.whole(), self._record.data
            return Predictors(
                block.X, linear_predictor(self._coefs, block), data.index, data.shapes
            )
        rows = self._new_rows(new)
        X = self._identified(rows.X) if self._widened(new) is new else rows.X
        if rows.shapes:
            offset = offset + self._curves_at(rows.shapes)
        if rows.absorbed:
            offset = offset + self._effects_on(rows)
        return Predictors(X, times(X, self._coefs) + offset, rows.index, rows.shapes)

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None) -> Any:
        """Predictions for new data, or for the rows used; NaN where a predictor is missing.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.predict({"income": [500, 1000]})
        """
        return self._predicted(exog, self._link.mean, self._outputs or None)

    def _predicted(
        self, new: Any, mean: Callable[[Array], Array], columns: Any, offset: Array | float = 0.0
    ) -> Any:
        """A function of the linear predictors; lazy for the fitted rows on Dask."""
        if new is None:
            coefs = self._coefs
            values = self._plain_rows.per_row(lambda block: mean(linear_predictor(coefs, block)))
            return self._labelled(values, columns)
        rows = self._predictors(new, offset)
        return self._labelled(mean(rows.eta), columns, rows.labels)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Predictions with errors and intervals; call ``summary_frame()`` on what it returns.

        A fit with several quantiles gives a row for each quantile and row of the data. One with
        shape terms needs a `bootstrap` first.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.get_prediction({"income": [500, 1000]}).summary_frame()
        """
        return self._prediction(self._predictors(exog))

    @property
    def _has_band(self) -> bool:
        """Whether `get_prediction` has errors to give."""
        draws = self._record.draws
        if self._record.data.absorbed:
            return False
        if self._record.data.shapes:
            return draws is not None and draws.curves is not None and not self._record.levels
        return self._record.selection is None or draws is not None

    @property
    def _curve_errors(self) -> tuple[CurveTable, ...]:
        """For each curve, a table with a row of errors for each replicate."""
        if self._record.levels:
            raise ValueError("Shaped predictions have errors a level at a time: use res[0.5].")
        if self._record.draws is None or self._record.draws.curves is None:
            raise ValueError(_NO_BAND)
        return self._record.draws.curves

    def _stacked(self, index: pd.Index, labels: tuple[Any, ...]) -> pd.Index:
        frames = {label: pd.DataFrame(index=index) for label in labels}
        return pd.concat(frames, names=[self._equation_name]).index if labels else index

    def _prediction(self, rows: Predictors, noise: Any = None) -> Prediction:
        index = self._stacked(rows.labels, self._outputs)
        df: Any = self._df_inference
        if rows.shapes:
            variances, df = self._shaped_variances(rows), None
        elif not self._has_band:
            variances = rows.eta.ravel() * np.nan
        else:
            variances = self._variances(rows.X)
            if df is not None and self._freedom is not None:
                df = np.concatenate([*map(self._df_of, self._combinations(rows.X))])
        return Prediction(index, rows.eta.ravel(), np.sqrt(variances), df, *self._link, noise)

    def _variances(self, X: Matrix) -> Array:
        parts = self._combinations(X)
        return np.concatenate([self._covariance_of(part, diagonal=True) for part in parts])

    def _combinations(self, X: Matrix) -> Iterator[Array]:
        """The linear predictors of the rows as combinations of the params, a batch at a time."""
        for positions in self._layout:
            for at in range(0, max(X.shape[0], 1), 8192):
                part = dense(X[at : at + 8192])[:, self._record.kept]
                combinations = np.zeros((len(part), len(self._record.names)))
                combinations[:, positions] = part
                yield combinations

    def _shaped_variances(self, rows: Predictors) -> Array:
        """The replicates' mean error counts too, as a penalty biases the curve."""
        record, tables = self._record, self._curve_errors
        assert record.draws is not None
        X, shifts = dense(rows.X)[:, record.kept], record.draws.params - record.estimates
        usable = np.flatnonzero(~np.isnan(shifts).any(axis=1))
        squares = np.zeros((len(self._layout), len(X)))
        for replicate in usable:
            errors = shifts[replicate][self._layout] @ X.T
            for curve, table in zip(record.curves, tables, strict=True):
                places = rows.shapes[curve.position].places
                errors += replace(table, values=table.values[replicate]).at(*places)
            squares += errors**2
        return squares.ravel() / usable.size
