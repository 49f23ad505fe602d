"""What the results of likelihood models share: measures of fit, and ratios."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

from mmstats._estimators.likelihood import null_loss
from mmstats._inference.distributions import chi2_tail
from mmstats._messages import Unavailable
from mmstats._results.base import Results
from mmstats._results.compat.likelihood import LikelihoodMembers


def ratios(result: Results, name: str, alpha: float) -> pd.DataFrame:
    """The exponentials of the estimates and of their limits, with the estimates' p-values."""
    count = result._layout.size
    table = result._inference(alpha)[:count]
    with np.errstate(over="ignore"):
        values = np.column_stack([np.exp(table[:, [0, 4, 5]]), table[:, 3]])
    return pd.DataFrame(
        values, result._flat_index[:count], [name, "conf_low", "conf_high", "p_value"]
    )


class LikelihoodResults(LikelihoodMembers):
    """A fit by maximum likelihood. With ``weights`` it is a pseudo-likelihood."""

    _saved = (*Results._saved, "llnull")

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return -self.nobs * self._record.mean_loss

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood without the predictors."""
        return -self.nobs * null_loss(self._fit)

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against the model without predictors."""
        return 2 * (self.llf - self.llnull)

    @property
    def _sampled(self) -> bool:
        """Whether weights make the likelihood a pseudo-likelihood."""
        return self._record.data.weighted

    @property
    def _null_refusal(self) -> str | None:
        """Why `llr` is not chi-squared, if it is not."""
        if self._record.constraints is not None:
            return "the model without predictors need not obey the constraints."
        if self._record.data.absorbed:
            return "it would test the absorbed effects too. Use lr_test_terms() for the slopes."
        if self.df_model == 0:
            return "the model has no predictors."
        if self._sampled:
            return "with weights it is not chi-squared. Use compare_lr_test()."
        return self._lr_refusal

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`, for independent rows; `compare_lr_test` allows for others."""
        if self._null_refusal:
            raise Unavailable(f"The test against the null model is not valid: {self._null_refusal}")
        return chi2_tail(max(self.llr, 0.0), self.df_model)

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R²."""
        return 1 - self.llf / self.llnull

    @property
    def _n_parameters(self) -> float:
        """The coefficients, and those such as a dispersion that belong to no column."""
        return self._record.df + len(self._record.names) - self._layout.size

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self._n_parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return math.log(self.nobs) * self._n_parameters - 2 * self.llf

    def _likelihoods(self) -> list[tuple[str, object]]:
        rows: list[tuple[str, object]] = [("Log-Likelihood", self.llf), ("LL-Null", self.llnull)]
        if self._null_refusal is None:
            label = "LLR p-value" if self.cov_type == "nonrobust" else "LLR p-value (nonrobust)"
            rows.append((label, f"{self.llr_pvalue:.4g}"))
        return rows

    def _statistics(self) -> list[tuple[str, object]]:
        fit = [("Pseudo R-squared", f"{self.prsquared:.4f}")]
        return [*fit, *self._likelihoods(), ("AIC", self.aic), ("BIC", self.bic)]

    def _table_statistics(self) -> dict[str, object]:
        return {"Pseudo R-squared": self.prsquared, "Log-likelihood": self.llf}


class DiscreteResults(LikelihoodResults):
    @property
    def _null_refusal(self) -> str | None:
        if not self._record.has_constant:
            return "the model has no intercept, so the null model is not nested in it."
        return super()._null_refusal
