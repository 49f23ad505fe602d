"""The result of an accelerated failure time model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.bootstrap import Plan
from mmstats._linalg.matrix import dense
from mmstats._losses.gehan import Gehan
from mmstats._losses.risk_sets import RiskSets
from mmstats._messages import strict_keywords
from mmstats._results.base import Results
from mmstats._results.fitted import lazy_on_dask, linear_predictor
from mmstats._results.likelihood import ratios
from mmstats._results.prediction import Prediction
from mmstats._typing import Array, Matrix


class AFTResults(Results):
    """A rank-based fit of log time. A coefficient is the log of a ratio of survival times."""

    _saved = (*Results._saved, "intercept", "n_events", "_means")

    def _replicate(self, plan: Plan) -> tuple[Array, Array]:
        fit = self._fit
        if plan.scheme.method == "wild" and plan.scheme.groups is not None:
            # Pairs that tie at the fit share their sign evenly, as in the sandwich.
            even = fit.objective.with_loss(Gehan().smoothed(1e-6 * self.model._spread))
            fit = replace(fit, given_scores=replace(fit, objective=even).scores())
        return Results._replicate(self._replace(_fit=fit), plan)

    @cached_property
    def n_events(self) -> int:
        """The number of rows that end in an event."""
        block = self._rows.whole()
        return round((block.extra["status"] * block.extra.get("freq_weights", 1.0)).sum())

    @cached_property
    def intercept(self) -> float:
        """The Kaplan–Meier mean of log time less the slopes' part, which predictions add.

        Probability beyond the last event is put at the largest residual, so heavy censoring
        makes it too low.
        """
        block = self._rows.whole()
        resid, weights = (
            block.y - linear_predictor(self._coefs, block),
            block.weigh(np.ones(len(block))),
        )
        # At the fit some residuals tie, and rounding must not decide who is at risk.
        sets = RiskSets(resid.round(7), block.extra["status"])
        survival = np.cumprod(1 - sets.failing(weights) / sets.at_risk(weights))
        return float(sets.times[0] + survival @ np.diff(sets.times, append=resid.max()))

    @cached_property
    def _means(self) -> Array:
        block = self._rows.whole()
        return block.weigh(np.ones(len(block))) @ block.X / self.nobs

    def _predictors(self, new: Any, offset: Array | float = 0.0) -> tuple[Matrix, Array, pd.Index]:
        X, eta, index = super()._predictors(new, offset)
        return X, eta + self.intercept, index

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None) -> pd.Series:
        """The predicted log time: `intercept` plus the slopes' part."""
        _, eta, index = self._predictors(exog)
        return self._labelled(eta, None, index)

    @strict_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Predicted log times, with the errors of their distance from that of the average row."""
        X, eta, index = self._predictors(exog)
        return self._prediction(dense(X) - self._means, eta, index)

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted log time of each row used."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """Log time less its prediction; a lower bound where the time is censored."""
        return self._rows.whole().y - self.predict()

    @strict_keywords
    def time_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value."""
        return ratios(self, "time_ratio", alpha)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Events", self.n_events), ("Gehan loss", f"{self.objective:.6g}")]

    def _table_statistics(self) -> dict[str, object]:
        return {"Events": self.n_events}
