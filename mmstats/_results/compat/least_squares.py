"""The members of statsmodels' least-squares results, beyond the measures of fit."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.wald import HypothesisTest
from mmstats._linalg.rows import Block
from mmstats._messages import Unavailable, strict_keywords
from mmstats._results.compat import nested
from mmstats._results.compat.common import information_criterion
from mmstats._results.compat.plain import departure
from mmstats._results.fitted import linear_predictor
from mmstats._results.residuals import ResidualResults
from mmstats._typing import Array


def _errors_under(kind: str) -> Any:
    return property(lambda self: self._under(kind).bse, doc=f"The {kind} standard errors.")


def _covariance_under(kind: str) -> Any:
    return property(
        lambda self: self._under(kind).cov_params().to_numpy(), doc=f"The {kind} covariance."
    )


def _scaled_residuals(coefs: Array, divisor: float, block: Block) -> Array:
    roots = np.sqrt(block.extra.get("weights", 1.0))
    return (block.y - linear_predictor(coefs, block)) * roots / divisor


class LeastSquaresMembers(ResidualResults):
    # From the class that extends this one.
    _sums: Any
    ssr: Any
    ess: Any
    scale: Any

    HC0_se, HC1_se, HC2_se, HC3_se = map(_errors_under, ("HC0", "HC1", "HC2", "HC3"))
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = map(_covariance_under, ("HC0", "HC1", "HC2", "HC3"))

    @property
    def _classical_scale(self) -> float:
        if self.scale == 0:
            raise Unavailable("The fit is exact, so its covariance has no scale to take out.")
        return self.scale

    @property
    def _mean_square(self) -> float:
        """What the response's mean adds to its weighted sum of squares."""
        mean = self._rows.sum(lambda block: block.total(block.y)) / self.nobs
        return float(mean**2 * self.nobs * self._sums[0])

    @property
    def centered_tss(self) -> float:
        """The weighted sum of the response's squares about its mean."""
        return self.ess + self.ssr - (0.0 if self._record.has_constant else self._mean_square)

    @property
    def uncentered_tss(self) -> float:
        """The weighted sum of the response's squares."""
        return self.ess + self.ssr + (self._mean_square if self._record.has_constant else 0.0)

    @property
    def mse_model(self) -> float:
        """The explained sum of squares over `df_model`."""
        return self.ess / self.df_model if self.df_model else math.nan

    @property
    def mse_total(self) -> float:
        """The total sum of squares over its degrees of freedom."""
        return (self.ess + self.ssr) / (self.nobs - self._record.has_constant)

    @property
    def wresid(self) -> Any:
        """The residuals times the roots of their weights."""
        return self._labelled(self._rows.per_row(partial(_scaled_residuals, self._coefs, 1.0)))

    @property
    def resid_pearson(self) -> Any:
        """`wresid` over the residual standard deviation."""
        scaled = partial(_scaled_residuals, self._coefs, math.sqrt(self.scale) or 1.0)
        return self._labelled(self._rows.per_row(scaled))

    @property
    def eigenvals(self) -> Array:
        """Those of XᵀWX, largest first. Absorbed effects are taken out of X."""
        if reason := departure(self._record, allowed=["effects", "constraints"]):
            raise Unavailable(f"There is no one design to take eigenvalues of: {reason}")
        inverse_root = self._record.jacobian @ self._fit.objective.design.root
        return self.nobs * self._sums[0] / np.linalg.svd(inverse_root, compute_uv=False)[::-1] ** 2

    @property
    def condition_number(self) -> float:
        """The root of the ratio of the largest to the smallest of `eigenvals`."""
        values = self.eigenvals
        return math.sqrt(values[0] / values[-1]) if values.size else math.nan

    @property
    def _residual_diagnostics(self) -> dict[str, float]:
        from statsmodels.stats import stattools

        if departure(self._record) or "freq_weights" in self._record.data.rows or self.nobs < 20:
            return {}
        with contextlib.suppress(Unavailable):  # Its rows were not saved.
            if self._rows.in_memory and self.ssr > 0:
                residuals = self.wresid.to_numpy()
                omnibus, moments = (
                    stattools.omni_normtest(residuals),
                    stattools.jarque_bera(residuals),
                )
                return {
                    "Omnibus": omnibus[0],
                    "Prob(Omnibus)": omnibus[1],
                    "Skew": moments[2],
                    "Kurtosis": moments[3],
                    "Durbin-Watson": stattools.durbin_watson(residuals),
                    "Jarque-Bera (JB)": moments[0],
                    "Prob(JB)": moments[1],
                    "Condition No.": self.condition_number,
                }
        return {}

    @strict_keywords
    def info_criteria(self, crit: str, dk_params: float = 0) -> float:
        """The criterion "aic", "bic", "aicc" or "hqic", with ``dk_params`` more parameters counted.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.ols("foodexp ~ income", engel).fit().info_criteria("aicc")
        """
        return information_criterion(self, crit, dk_params)

    @strict_keywords
    def compare_f_test(self, restricted: Any) -> HypothesisTest:
        """The classical F test of a nested fit. It unpacks as ``(statistic, pvalue, df)``.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.compare_f_test(mmstats.ols("wage ~ education", wages).fit())
        """
        return nested.compare_f_test(self, restricted)

    @strict_keywords
    def compare_lm_test(
        self, restricted: Any, demean: bool = False, use_lr: bool = False
    ) -> HypothesisTest:
        """The Lagrange-multiplier test of a nested fit, as robust as this fit's errors.

        The robust form is Wooldridge's, which partials the kept columns out of the tested ones.

        Parameters
        ----------
        restricted : result
        demean, use_lr : bool
            For a robust test: centre the scores, or take those of this fit. Either rejects more.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit(cov_type="HC1")
        >>> res.compare_lm_test(mmstats.ols("wage ~ education", wages).fit())
        """
        return nested.compare_lm_test(self, restricted, demean, use_lr)

    def get_influence(self) -> Any:
        """Each row's leverage, studentized residual, Cook's distance and DFBETAS.

        It is statsmodels' ``OLSInfluence``, and counts weights and absorbed effects.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.ols("foodexp ~ income", engel).fit().get_influence().summary_frame()
        """
        from mmstats._results.compat.influence import least_squares_influence

        return least_squares_influence(self)

    @strict_keywords
    def outlier_test(
        self,
        method: str = "bonf",
        alpha: float = 0.05,
        labels: Sequence[Any] | None = None,
        order: bool = False,
        cutoff: float | None = None,
    ) -> pd.DataFrame:
        """A t test of each row's studentized residual, corrected for their number.

        Parameters
        ----------
        method, alpha
            As in statsmodels' ``multipletests``.
        labels : list, optional
            In place of the data's row labels.
        order : bool
            Whether to put the largest residual first.
        cutoff : float, optional
            Keep the rows whose corrected p-value is under it.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.ols("foodexp ~ income", engel).fit().outlier_test(cutoff=0.05)
        """
        from scipy.stats import t
        from statsmodels.stats.multitest import multipletests

        residuals = np.asarray(self.get_influence().resid_studentized_external)
        plain, known = 2 * t.sf(np.abs(residuals), self.df_resid - 1), ~np.isnan(residuals)
        corrected = np.full(plain.size, np.nan)
        if known.any():
            corrected[known] = multipletests(plain[known], alpha=alpha, method=method)[1]
        frame = pd.DataFrame(
            {"student_resid": residuals, "unadj_p": plain, f"{method}(p)": corrected},
            self._record.data.index if labels is None else pd.Index(labels),
        )
        if order:
            frame = frame.iloc[np.argsort(-np.abs(residuals), kind="stable")]
        return frame if cutoff is None else frame[frame.iloc[:, -1].to_numpy() < cutoff]
