"""The result of an accelerated failure time model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmstats._linalg.matrix import dense
from mmstats._losses.risk_sets import RiskSets
from mmstats._messages import strict_keywords
from mmstats._results.base import Results
from mmstats._results.fitted import (
    Predictors,
    lazy_on_dask,
    linear_predictor,
    with_prediction_errors,
)
from mmstats._results.likelihood import ratios
from mmstats._results.prediction import Prediction
from mmstats._typing import Array


class AFTResults(Results):
    """A rank-based fit of log time. A coefficient is the log of a ratio of survival times."""

    _saved = (*Results._saved, "intercept", "n_events", "_centre")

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
    def _centre(self) -> Array:
        block = self._rows.whole()
        return block.weigh(np.ones(len(block))) @ block.X / self.nobs

    @property
    def _for_predictions(self) -> dict[str, Any]:
        return {"intercept": self.intercept}

    def _predictors(self, new: Any, offset: Array | float = 0.0) -> Predictors:
        rows = super()._predictors(new, offset)
        return rows._replace(eta=rows.eta + self.intercept)

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None) -> pd.Series:
        """The predicted log time: `intercept` plus the slopes' part.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.aft("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.predict({"age": [20, 40], "priors": 2})
        """
        rows = self._predictors(exog)
        return self._labelled(rows.eta, None, rows.labels)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Predicted log times, with the errors of their distance from that of the average row.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.aft("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.get_prediction(rossi.head(2)).summary_frame()
        """
        rows = self._predictors(exog)
        return self._prediction(rows._replace(X=dense(rows.X) - self._centre))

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
        """exp(coefficient), with its interval and p-value.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.aft("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.time_ratios()
        """
        return ratios(self, "time_ratio", alpha)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Events", self.n_events), ("Gehan loss", f"{self.objective:.6g}")]

    def _table_statistics(self) -> dict[str, object]:
        return {"Events": self.n_events}
