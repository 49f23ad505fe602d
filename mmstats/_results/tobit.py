"""The results of a Tobit regression, whose scale is estimated but is not among its params."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.tobit import censored_counts
from mmstats._inference.margins import MeansAround, elementwise
from mmstats._linalg.matrix import dense
from mmstats._losses.links import Link
from mmstats._losses.tobit import CensoredNormal, TobitLoss
from mmstats._messages import Unavailable, choose, strict_keywords
from mmstats._results.estimates import Estimates
from mmstats._results.fitted import Predictors, lazy_on_dask, with_prediction_errors
from mmstats._results.likelihood import DiscreteResults
from mmstats._results.prediction import Prediction
from mmstats._typing import Array

_STEP = 1e-4  # in log σ


def limits_of(arguments: Mapping[str, Any]) -> tuple[float, float]:
    """The model's two limits, infinite where there is none."""
    left, right = arguments["left"], arguments["right"]
    return -np.inf if left is None else left, np.inf if right is None else right


class TobitResults(DiscreteResults):
    """``params`` move the latent response; `predict` and `get_margeff` are of the censored one."""

    _saved = (*DiscreteResults._saved, "scale", "_counts")

    @cached_property
    def scale(self) -> float:
        """σ, the standard deviation of the latent errors."""
        return float(cast(TobitLoss, self._fit.objective.loss).scale(self._fit.aux)[0])

    @property
    def scale_se(self) -> float:
        """The standard error of `scale`."""
        if self._record.selection is not None:
            raise Unavailable("A penalized fit holds its scale, which therefore has no error.")
        last = np.eye(len(self._record.names) + 1)[-1:]
        return self.scale * float(np.sqrt(self._covariance_of(last, diagonal=True)[0]))

    @cached_property
    def _counts(self) -> tuple[int, ...]:
        counts = censored_counts(self._fit.sample.data, *limits_of(self._record.arguments))
        return tuple(round(count) for count in counts)

    @property
    def _for_predictions(self) -> dict[str, Any]:
        return {"scale": self.scale}

    def _law(self, log_factor: float = 0.0) -> CensoredNormal:
        return CensoredNormal(*limits_of(self._record.arguments), self.scale * np.exp(log_factor))

    @property
    def _link(self) -> Link:  # type: ignore[override]
        law = self._law()
        return Link(law.mean, law.uncensored)

    @property
    def _means_around(self) -> list[MeansAround]:
        laws = self._law(-_STEP), self._law(_STEP)
        low, high = (partial(elementwise, law.mean, law.uncensored) for law in laws)
        return [MeansAround(len(self._record.names), low, high, 2 * _STEP)]

    def _check_margins(self, method: str, atexog: Any) -> None:
        if self._is_by_row and (method.startswith("ey") or not isinstance(atexog, Mapping | None)):
            raise ValueError(
                'With a limit for each row, method is "dydx" or "dyex", and atexog is a dict.'
            )

    def _with_log_scale(self) -> Estimates:
        """These estimates with log σ as one more."""
        record, draws = self._record, self._record.draws
        if draws is not None:
            aux = np.full((len(draws.params), 1), np.nan) if draws.aux is None else draws.aux
            draws = replace(draws, params=np.hstack([draws.params, aux]))
        jacobian = dense(record.jacobian)
        wider = replace(
            record,
            names=(*record.names, "log scale"),
            jacobian=np.vstack([jacobian, np.eye(1, jacobian.shape[1], jacobian.shape[1] - 1)]),
            covariance=self._model_covariance,
            draws=draws,
            constraints=None,
        )
        return Estimates(self.model, wider, None, self._link)

    def _covariance_of(self, combinations: Array, diagonal: bool = False) -> Array:
        """A column past those of the params is that of log σ."""
        if combinations.shape[1] > len(self._record.names):
            return self._with_log_scale()._covariance_of(combinations, diagonal)
        return super()._covariance_of(combinations, diagonal)

    def _df_of(self, combinations: Array | None = None, use_t: bool | None = None) -> Any:
        if combinations is not None and combinations.shape[1] > len(self._record.names):
            return self._with_log_scale()._df_of(combinations, use_t)
        return super()._df_of(combinations, use_t)

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None, *, which: str = "mean") -> Any:
        """The mean of the response as it is seen, censoring included.

        ``which`` may instead be "linear", the latent mean xβ; "prob", the chance of not being
        censored; or "conditional", the mean of the responses that are not.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.tobit("hours ~ educ + age", mroz).fit()
        >>> res.predict({"educ": [12, 16], "age": 40}, which="prob")
        """
        law = self._law()
        means: dict[str, Any] = {"mean": law.mean, "linear": np.positive}
        means |= {"prob": law.uncensored, "conditional": law.conditional_mean}
        mean = means[which := choose("which", which, means)]
        if not self._is_by_row:
            return self._predicted(exog, mean, None)
        rows = self._predictors(exog)
        if which == "linear" and exog is not None:
            return self._labelled(rows.eta, None, rows.labels)
        rows, limits = self._from_limits(exog, rows)
        return self._labelled(mean(rows.eta) + limits * (which != "prob"), None, rows.labels)

    @property
    def _is_by_row(self) -> bool:
        """Whether each row has its own limit, from which the fit measures the response."""
        return bool(self._record.arguments.get("by_row"))

    def _from_limits(self, exog: Any, rows: Predictors) -> tuple[Predictors, Array]:
        """The predictors less the rows' own limits, and those."""
        if exog is None:
            return rows, self._rows.whole().extra["limit"]
        if (column := self._record.data.spec.row_columns.get("limit")) is None:
            raise ValueError('The limits of new rows are not known: use predict(which="linear").')
        limits = self._new_rows(exog).per_row(column, "limit", "numeric")
        return rows._replace(eta=rows.eta - limits), limits

    @property
    def fittedvalues(self) -> Any:
        """The latent mean of each row used."""
        return self.predict(which="linear")

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Censored means with errors and intervals; call ``summary_frame()`` on what it returns.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.tobit("hours ~ educ + age", mroz).fit()
        >>> res.get_prediction({"educ": [12, 16], "age": 40}).summary_frame()
        """
        rows = self._predictors(exog)
        return self._prediction(*self._from_limits(exog, rows) if self._is_by_row else [rows])

    def _prediction(self, rows: Predictors, limits: Any = 0.0) -> Prediction:
        # The error of σ enters as the move of the predictor that changes the mean as much.
        change = self._law(_STEP).mean(rows.eta) - self._law(-_STEP).mean(rows.eta)
        rate = self._link.rate(rows.eta)
        moves = change / (2 * _STEP) / np.where(rate > 1e-12, rate, np.inf)
        wider, variances, dfs, at = self._with_log_scale(), [], [], 0
        for part in self._combinations(rows.X):
            both, at = np.column_stack([part, moves[at : at + len(part)]]), at + len(part)
            variances.append(wider._covariance_of(both, diagonal=True))
            dfs.append(wider._df_of(both))
        df = np.concatenate(dfs) if np.ndim(dfs[0]) else dfs[0]
        errors = np.sqrt(np.concatenate(variances))
        mean, slope = self._link
        return Prediction(rows.labels, rows.eta, errors, df, lambda eta: mean(eta) + limits, slope)

    @property
    def _n_parameters(self) -> float:
        return super()._n_parameters + 1

    def _censored(self) -> dict[str, object]:
        below, _, above = self._counts
        sides = zip(
            ("Left", "Right"), limits_of(self._record.arguments), (below, above), strict=True
        )
        return {
            f"{side}-censored" + f" at {limit:g}" * (not self._is_by_row): count
            for side, limit, count in sides
            if np.isfinite(limit)
        }

    def _statistics(self) -> list[tuple[str, object]]:
        free = self._record.selection is None
        scale = f"{self.scale:.6g}" + (f" ({self.scale_se:.3g})" if free else "")
        fit = [*self._likelihoods(), ("AIC", self.aic), ("BIC", self.bic)]
        return [*self._censored().items(), ("Scale" + " (std err)" * free, scale), *fit]

    def _table_statistics(self) -> dict[str, object]:
        censored = self._counts[0] + self._counts[2]
        return {"Censored": censored, "Scale": self.scale, "Log-likelihood": self.llf}

    def _notes(self) -> list[str]:
        what = (
            "The coefficients are effects on the latent response. get_margeff() gives those on "
            "the mean of the censored one."
        )
        held = "The scale is held at that of an unpenalized fit, so that the problem is convex."
        return [what, *[held] * self._is_shrunk, *super()._notes()]
