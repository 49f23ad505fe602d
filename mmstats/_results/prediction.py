"""Predictions with their errors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from mmstats._inference.distributions import critical_value
from mmstats._messages import strict_keywords
from mmstats._typing import Array


class Prediction:
    """Predicted values and their uncertainty, as `get_prediction` returns them.

    Intervals are made for the linear predictor and then mapped to the scale of the mean, so that
    those of a probability stay between 0 and 1.
    """

    def __init__(
        self,
        index: pd.Index,
        linear: Array,
        errors: Array,
        df: Array | float | None,
        mean: Callable[[Array], Array],
        rate: Callable[[Array], Array],
        noise: Array | float | None = None,
    ) -> None:
        self._index, self._linear, self._errors, self._df = index, linear, errors, df
        self._mean, self._rate, self._noise = mean, rate, noise

    @property
    def predicted_mean(self) -> Array:
        return self._mean(self._linear)

    @property
    def se_mean(self) -> Array:
        return self._errors * np.abs(self._rate(self._linear))

    predicted, se = predicted_mean, se_mean

    @strict_keywords
    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Limits for the mean; with ``obs``, for a new observation (least squares only).

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.ols("foodexp ~ income", engel).fit()
        >>> res.get_prediction({"income": [500]}).conf_int(obs=True)
        """
        errors = self._errors
        if obs:
            if self._noise is None:
                raise ValueError("Only least squares has intervals for new observations.")
            errors = np.sqrt(errors**2 + self._noise)
        reach = critical_value(alpha, self._df) * errors
        reach = np.where(self._rate(self._linear) < 0, -reach, reach)
        low, high = self._mean(self._linear - reach), self._mean(self._linear + reach)
        # A power link's interval may pass a predictor of zero, where the mean is zero or infinite.
        mean, known = self.predicted_mean, np.isfinite(reach + self.predicted_mean)
        slack = 1e-9 * np.abs(mean)
        low = np.where(known & ~(low <= mean + slack), np.where(mean > 0, 0.0, -np.inf), low)
        return np.column_stack([low, np.where(known & ~(high >= mean - slack), np.inf, high)])

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each prediction, with its error and interval.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.get_prediction({"income": [500]}).summary_frame(alpha=0.1)
        """
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self.conf_int(alpha=alpha).T
        if self._noise is not None:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self.conf_int(True, alpha).T
        return pd.DataFrame(columns, index=self._index)
