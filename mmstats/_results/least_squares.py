"""The result of ordinary or weighted least squares."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.wald import wald_statistic
from mmstats._linalg.rows import Block
from mmstats._messages import Unavailable, strict_keywords
from mmstats._results.compat.least_squares import LeastSquaresMembers
from mmstats._results.fitted import with_prediction_errors
from mmstats._results.prediction import Prediction
from mmstats._typing import Array


class LeastSquaresResults(LeastSquaresMembers):
    """A least-squares fit, with statsmodels' measures of fit."""

    _saved = (*LeastSquaresMembers._saved, "_sums", "rsquared_within")

    @cached_property
    def _sums(self) -> tuple[float, float, float]:
        """The mean precision weight, the sum of their logarithms, and y's variance under them."""
        rows, nobs, centred = self._rows, self.nobs, self._record.has_constant
        mean = rows.sum(lambda block: block.total(block.y)) / nobs if centred else 0.0

        def totals(block: Block) -> tuple[float, float, float]:
            counts = np.ones(len(block)) if block.counts is None else block.counts
            precisions = block.extra.get("weights", np.ones(len(block)))
            spread = float(block.total((block.y - mean) ** 2))
            return float(counts @ precisions), float(counts @ np.log(precisions)), spread

        weight, log_weight, spread = rows.sum(totals)
        return weight / nobs, log_weight, spread / nobs

    @property
    def _residuals(self) -> Callable[[Block], Array]:
        plain, mean_weight = super()._residuals, self._sums[0]
        # Precision weights say that a row's error is smaller, so its residual counts for more.
        return lambda block: plain(block) * np.sqrt(block.extra.get("weights", 1.0) / mean_weight)

    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return 2 * self._record.mean_loss * self.nobs * self._sums[0]

    @property
    def ess(self) -> float:
        """The explained sum of squares."""
        return self._sums[2] * self.nobs * self._sums[0] - self.ssr

    @property
    def scale(self) -> float:
        """The residual variance."""
        if self.df_resid <= 0:
            raise Unavailable("The residual variance is not defined: no degrees of freedom remain.")
        return self.ssr / self.df_resid

    mse_resid = scale

    @property
    def rsquared(self) -> float:
        """The share of variance explained; uncentred if the model has no constant."""
        return 1 - 2 * self._record.mean_loss / self._sums[2]

    @cached_property
    def rsquared_within(self) -> float:
        """The share that the columns explain of the variance that absorbed effects leave."""
        if not self._record.data.absorbed:
            raise Unavailable("Only a fit with absorbed effects has rsquared_within.")
        spread = cast(AbsorbedSample, self._fit.sample).within_variance
        return 1 - 2 * self._record.mean_loss / spread if spread else math.nan

    @property
    def rsquared_adj(self) -> float:
        """R-squared, adjusted for the number of coefficients."""
        total = self._sums[2] * self.nobs * self._sums[0] / (self.nobs - self._record.has_constant)
        return 1 - self.scale / total

    @property
    def llf(self) -> float:
        """The normal log-likelihood."""
        if self.ssr == 0:
            return math.inf
        return 0.5 * (
            self._sums[1] - self.nobs * (1 + math.log(2 * math.pi * self.ssr / self.nobs))
        )

    @property
    def aic(self) -> float:
        return 2 * (self.nobs - self.df_resid) - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * (self.nobs - self.df_resid) - 2 * self.llf

    @property
    def _has_overall_test(self) -> bool:
        """False where shapes or constraints keep a constant from being the null model."""
        return not (self._record.curves or self._record.constraints)

    @property
    def _slopes(self) -> Array:
        record = self._record
        return np.eye(record.kept.size)[record.kept != record.data.intercept]

    def _overall_test(self) -> tuple[float, int]:
        record = self._record
        if not self._has_overall_test:
            raise Unavailable("This kind of fit has no overall F test. Use f_test() on its terms.")
        if self.df_model == 0:
            raise Unavailable("The F test is not defined: the model has only a constant.")
        if record.data.absorbed:
            pass  # The test is of the slopes, given the effects.
        elif self.cov_type == "nonrobust" and self.scale > 0:
            return self.ess / self.scale, int(self.df_model)
        elif record.has_constant and record.data.intercept is None:
            raise ValueError("The robust F test needs an explicit intercept; use f_test().")
        slopes = self._slopes
        return wald_statistic(
            slopes @ self._record.estimates, self._covariance_of(slopes), len(slopes)
        )

    @property
    def fvalue(self) -> float:
        """The F statistic for all slopes being zero, under the fit's covariance."""
        return self._as_f(self._slopes, *self._overall_test())[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        chi2, df = self._overall_test()
        statistic, denominator = self._as_f(self._slopes, chi2, df)
        return chi2_tail(statistic * df, df, denominator)

    def _classical_lr(self, full: float, restricted: float) -> float | None:
        # Effects have each fitted a row, which would inflate the statistic in a short panel.
        rows = self.nobs - self._fit.n_effects()
        return rows * math.log(restricted / full) if self.cov_type == "nonrobust" else None

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None, *, weights: Any = None) -> Prediction:
        """Predictions with intervals for the mean and for a new observation.

        ``weights`` are the precisions of the new rows, for the second kind of interval.
        """
        if weights is None:
            weights = self._rows.whole().extra.get("weights", 1.0) if exog is None else 1.0
        elif exog is not None:
            weights = self._new_rows(exog).per_row(weights, "weights", "numeric")
        return self._prediction(self._predictors(exog), self.scale / np.asarray(weights, float))

    @property
    def _name(self) -> str:
        return "WLS" if self._record.data.weighted else "OLS"

    @property
    def _title(self) -> str:
        return super()._title.replace("OLS", self._name)

    def _statistics(self) -> list[tuple[str, object]]:
        suffix = "" if self._record.has_constant else " (uncentered)"
        rows: list[tuple[str, object]] = [(f"R-squared{suffix}", f"{self.rsquared:.3f}")]
        if self.df_resid > 0:
            rows.append((f"Adj. R-squared{suffix}", f"{self.rsquared_adj:.3f}"))
        if absorbed := bool(self._record.data.absorbed):
            rows.append(("Within R-squared", f"{self.rsquared_within:.3f}"))
        clusters = min(self._record.errors.n_groups, default=np.inf)
        tested = self._record.kept.size if absorbed else self.df_model
        explicit = self._record.data.intercept is not None or not self._record.has_constant
        explicit = explicit or absorbed
        testable = (explicit or self.cov_type == "nonrobust") and bool(np.all(self._errors > 0))
        testable = testable and self._has_overall_test and self._record.selection is None
        if self._record.errors.kind == "hac-panel":
            clusters = np.inf
        if testable and self._freedom is not None and 0 < tested < clusters:
            testable = self._as_f(self._slopes, 0.0, len(self._slopes))[1] > 0
        if 0 < tested < clusters and testable and self._record.draws is None:
            rows += [("F-statistic", self.fvalue), ("Prob (F-statistic)", f"{self.f_pvalue:.3g}")]
        return rows + self._likelihood_statistics()

    def _likelihood_statistics(self) -> list[tuple[str, object]]:
        return [("Log-Likelihood", self.llf), ("AIC", self.aic), ("BIC", self.bic)]

    def _table_statistics(self) -> dict[str, object]:
        within = {"Within R-squared": self.rsquared_within} if self._record.data.absorbed else {}
        return {"R-squared": self.rsquared, **within}
