"""Results of fits with shape terms: the curves, their bands, and predictions that use them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mmstats._formula import NewRows, ShapeTerm
from mmstats._inference.covariance import Covariance
from mmstats._inference.distributions import critical_value
from mmstats._inference.fit import Fit
from mmstats._linalg.matrix import dense, times
from mmstats._linalg.rows import MemoryRows, Rows
from mmstats._losses.base import Loss
from mmstats._messages import Unavailable, did_you_mean, listed, strict_keywords
from mmstats._results.base import Results
from mmstats._results.prediction import Prediction
from mmstats._results.resampling import read_plan, record_draws
from mmstats._solvers.shaped.curve import CurveTable
from mmstats._typing import Array, Matrix

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_BAND = (
    "A shaped curve has no formula for its error. Call bootstrap() first, with its default "
    "method, and ask the result that it returns. With clusters, only ols, rlm and l2e have bands."
)


def places(term: ShapeTerm) -> tuple[Array, Array | None]:
    """Each row's place along the curve, and its group or its column of the grid."""
    return term.values[0], term.values[1] if len(term.values) == 2 else term.by_codes


@dataclass(frozen=True)
class FittedCurve:
    """One curve. ``position`` is that of its term among the formula's shape terms.

    ``tried`` has rows of the alphas that cross-validation tried, their losses and those errors.
    """

    label: str
    position: int
    variables: tuple[str, ...]
    by: str | None
    by_levels: tuple[Any, ...] | None
    table: CurveTable
    df: int
    alpha: float | None
    tried: Array | None

    @property
    def index(self) -> pd.Index:
        table = self.table
        across = np.repeat(table.groups, np.diff(table.starts))
        if table.grid:
            return pd.MultiIndex.from_arrays([table.x, across], names=self.variables)
        if self.by_levels is None:
            return pd.Index(table.x, name=self.variables[0])
        labels = pd.Index(self.by_levels, tupleize_cols=False)[across]
        return pd.MultiIndex.from_arrays([labels, table.x], names=[self.by, self.variables[0]])


class ShapedResults(Results):
    """A fit with shape terms. ``params`` holds the intercept and the linear terms."""

    _curves: tuple[FittedCurve, ...]
    _shape_df: float
    _penalty: float
    _recipe: Any
    _has_overall_test = False
    # After a smoothed bootstrap: for each curve, a table with a row of errors for each replicate.
    _curve_errors: tuple[CurveTable, ...] | None

    @property
    def _solved(self) -> Any:
        """The model's record of the fit, which holds the rows."""
        return self._fit.shaped  # type: ignore[attr-defined]

    def _restore_fit(self, model: Any, loss: Loss) -> Fit:
        return self._recipe.restore(model)

    @property
    def _mean_loss(self) -> float:
        return self.objective - self._penalty

    @property
    def _minima(self) -> Array:
        raise Unavailable("A shaped L2E fit follows one local minimum, and searches for no others.")

    @cached_property
    def _model_covariance(self) -> Covariance:
        return self._solved.covariance(self._cov_options)

    @cached_property
    def _accelerations(self) -> Array:
        raise ValueError(
            'A shaped fit has no BCa intervals: use "percentile", "basic" or "normal".'
        )

    @property
    def df_model(self) -> float:
        """The effective degrees of freedom of the linear terms and curves, less the constant."""
        return super().df_model + self._shape_df

    @property
    def df_resid(self) -> float:
        """The number of observations less the effective degrees of freedom."""
        return super().df_resid - self._shape_df

    @property
    def alpha(self) -> Any:
        """The weight of the ``tv`` term; a Series if there are several, and None if none."""
        alphas = {each.label: each.alpha for each in self._curves if each.alpha is not None}
        return pd.Series(alphas) if len(alphas) > 1 else next(iter(alphas.values()), None)

    @property
    def _lr_refusal(self) -> str:
        return "a fit has shape terms, under which the rise in the loss is not chi-squared."

    # The curves.

    def _find(self, x: str | None) -> int:
        labels = [each.label for each in self._curves]
        found = [
            at
            for at, each in enumerate(self._curves)
            if x is None or x in (each.label, *each.label.split(" + "), *each.variables)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"Say which curve, by its variable or its label: {listed(labels)}.")
        known = [name for each in self._curves for name in each.variables]
        hint = did_you_mean(x, known) or f" The curves are {listed(labels)}."
        raise ValueError(f"{x!r} has no shape term in this fit.{hint}")

    @strict_keywords
    def curve(self, x: str | None = None) -> pd.Series:
        """The fitted shape over the distinct x, centred to mean zero over the rows.

        It is on the scale of the linear predictor. With ``by=`` the index is (group, x), and on
        a grid (row, col). ``x`` may be left out when there is one curve.
        """
        curve = self._curves[self._find(x)]
        return pd.Series(curve.table.values.copy(), curve.index, name=curve.label)

    @strict_keywords
    def curve_band(
        self, x: str | None = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """After `bootstrap`: ``curve`` with its limits, ``conf_low`` and ``conf_high``.

        The limits hold at each x on its own, or with ``simultaneous`` at all together.
        """
        at = self._find(x)
        critical_value(alpha, None)  # checks alpha
        if self._curve_errors is None:
            raise ValueError(_NO_BAND)
        table, errors = self._curves[at].table, self._curve_errors[at]
        draws = errors.values[~np.isnan(errors.values).any(axis=1)]
        low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        if simultaneous:
            middle, half = (high + low) / 2, (high - low) / 2
            widest = (np.abs(draws - middle) / np.where(half > 0, half, np.inf)).max(axis=1)
            reach = max(np.quantile(widest, 1 - alpha, method="weibull"), 1.0)
            low, high = middle - reach * half, middle + reach * half
        across = np.repeat(table.groups, np.diff(table.starts))
        low, high = (replace(errors, values=each).at(table.x, across) for each in (low, high))
        limits = {"conf_low": table.values - high, "conf_high": table.values - low}
        return pd.DataFrame({"curve": table.values, **limits}, self._curves[at].index)

    @strict_keywords
    def cv_scores(self, x: str | None = None) -> pd.DataFrame:
        """The held-out mean loss, ``score``, and its ``std_error`` at each alpha that was tried."""
        curve = self._curves[self._find(x)]
        if curve.tried is None:
            raise ValueError(f"{curve.label} has no alpha that was chosen by cross-validation.")
        alphas, scores, errors = curve.tried
        return pd.DataFrame({"score": scores, "std_error": errors}, pd.Index(alphas, name="alpha"))

    # Fitted values and predictions.

    def _curves_at(self, shapes: tuple[ShapeTerm, ...]) -> Array:
        return np.sum([each.table.at(*places(shapes[each.position])) for each in self._curves], 0)

    @property
    def _rows(self) -> Rows:
        block, curves = super()._rows.whole(), self._solved.contribution
        offset = curves if block.offset is None else block.offset + curves
        extra = {**block.extra, "offset": block.extra.get("offset", 0.0) + curves}
        return MemoryRows(replace(block, offset=offset, extra=extra))

    @property
    def fittedvalues(self) -> Any:
        """The linear predictor of each row used, curves included; without any offset."""
        values = times(self._rows.whole().X, self._coefs) + self._solved.contribution
        return self._labelled(values, self._outputs or None)

    def get_margeff(self, *arguments: Any, by: str = "column", **options: Any) -> Any:
        """Marginal effects of the linear columns, with the curves held as they are."""
        if by != "column":
            raise ValueError('Beside shape terms, marginal effects are by="column" only.')
        return super().get_margeff(*arguments, **options)

    def _predictors(self, new: Any, offset: Array | float = 0.0) -> tuple[Matrix, Array, pd.Index]:
        if new is not None:
            offset = offset + self._curves_at(self._new_rows(new).shapes)
        return super()._predictors(new, offset)

    @property
    def _has_band(self) -> bool:
        return self._curve_errors is not None

    def get_prediction(self, exog: Any = None, **options: Any) -> Prediction:
        """After `bootstrap`: predictions with errors that count the curves' and the slopes'."""
        if self._curve_errors is None:
            raise ValueError(_NO_BAND)
        rows = self.model.data if exog is None else self._new_rows(exog)
        with_rows = self._replace(_predicted_rows=rows)
        return super(ShapedResults, with_rows).get_prediction(exog, **options)

    def _prediction(self, X: Matrix, eta: Array, index: pd.Index, noise: Any = None) -> Prediction:
        assert self._draws is not None and self._curve_errors is not None
        rows: NewRows = vars(self)["_predicted_rows"]
        X, shifts = dense(X)[:, self._about.kept], self._draws.params - self._estimates
        usable = np.flatnonzero(~np.isnan(shifts).any(axis=1))
        squares = np.zeros((len(self._layout), len(X)))
        for replicate in usable:
            errors = shifts[replicate][self._layout] @ X.T
            for curve, table in zip(self._curves, self._curve_errors, strict=True):
                where = places(rows.shapes[curve.position])
                errors += replace(table, values=table.values[replicate]).at(*where)
            squares += errors**2
        # The replicates' mean error counts too, as a penalty biases the curve.
        errors = np.sqrt(squares.ravel() / usable.size)
        index = super()._prediction(X=rows.X, eta=eta, index=index)._index
        return Prediction(index, eta.ravel(), errors, None, self._mean, self._mean_rate, noise)

    # Resampling.

    @strict_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str = "wild",
        groups: Any = None,
        seed: Any = None,
        n_jobs: int = 1,
        *,
        block_length: int | None = None,
        progress: bool = True,
    ) -> Self:
        """A result with resampled errors for the linear terms, and bands for the curves.

        ``"wild"`` draws new responses around a smoothed copy of the fit, as a shaped curve needs.
        ``"pairs"`` and ``"multiplier"`` reweigh the rows, which serves the linear terms alone.
        ``"block"`` is for time series. The other arguments are those of any `bootstrap`; alpha
        stays as it is. With clusters, a quantile, logit or Poisson fit takes ``"pairs"`` for
        ``"wild"``, and has no bands.
        """
        plan = read_plan(self, reps, method, groups, seed, n_jobs, block_length, progress)
        plan = self._solved.feasible(plan)
        params, errors = self._solved.replicates(plan)
        draws = record_draws(
            plan, self._coordinates.names, params, np.zeros(params.shape, bool), self
        )
        return self._replace(_draws=draws, _curve_errors=errors)

    # Output.

    def _statistics(self) -> list[tuple[str, object]]:
        own = [row for row in super()._statistics() if row[0] != "Start"]
        return [*own, ("Effective df", self.nobs - self.df_resid)]

    def _table_statistics(self) -> dict[str, object]:
        shapes = {"Shapes": ", ".join(each.label for each in self._curves)}
        return (
            super()._table_statistics()
            | shapes
            | {"Effective df": round(self.nobs - self.df_resid)}
        )

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        rows = {
            each.label: {"values": str(each.table.x.size), "df": str(each.df)}
            | ({} if each.alpha is None else {"alpha": f"{each.alpha:.4g}"})
            for each in self._curves
        }
        frame = pd.DataFrame.from_dict(rows, orient="index").fillna("")
        return [*super()._tables(alpha), ("Shape", frame)]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._draws is None:
            notes.append("Errors take the curves' knots as known; bootstrap() does not.")
        return notes

    def plot_fit(self, x: str | None = None, **options: Any) -> Axes:
        """The fit against one predictor, over the data; a grid as an image. Takes ``ax``."""
        curve = next((each for each in self._curves if x is None or x in each.variables), None)
        if curve is not None and curve.table.grid:
            from mmstats._report import plots

            return plots.surface(self.curve(curve.label).unstack(), label=curve.label, **options)
        return super().plot_fit(x, **options)
