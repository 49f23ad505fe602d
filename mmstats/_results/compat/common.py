"""The members that all of statsmodels' results have."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Self

import pandas as pd

from mmstats._estimators.base import ModelFit
from mmstats._losses.links import Link
from mmstats._messages import Unavailable, choose, quietly, strict_keywords
from mmstats._record.schema import Record
from mmstats._results.compat import stargazer
from mmstats._results.compat.pairwise import t_test_pairwise
from mmstats._results.compat.plain import departure
from mmstats._results.compat.summaries import FrameSummary
from mmstats._results.estimates import with_errors
from mmstats._results.fitted import Fitted


def information_criterion(result: Any, name: str, more: float) -> float:
    """The count of parameters and BIC's price of each are read off the result's own criteria."""
    name, deviance = choose("crit", name, ("aic", "bic", "aicc", "hqic")), -2 * result.llf
    own = (result.aic - deviance) / 2
    count = own + more
    if name == "bic":
        return deviance + count * ((result.bic - deviance) / own if own else math.log(result.nobs))
    if name == "aicc":
        spare = result.nobs - count - 1
        return deviance + 2 * count * result.nobs / spare if spare > 0 else math.inf
    return deviance + 2 * count * (math.log(math.log(result.nobs)) if name == "hqic" else 1.0)


class _PartialResiduals:
    """What ``plot_ccpr`` needs, which is right for any fit. Other helpers get the refusal."""

    def __init__(self, result: Fitted, refusal: str) -> None:
        self._result, self._refusal = result, refusal

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in ("model", "params", "resid"):
            raise ValueError(self._refusal)  # They would take an AttributeError as leave to go on.
        value = getattr(self._result, name)
        return value if name == "model" else value.to_numpy()


class StatsmodelsMembers(Fitted):
    def __init__(self, model: Any, record: Record, fit: ModelFit | None, link: Link) -> None:
        super().__init__(model, record, fit, link)
        stargazer.register(StatsmodelsMembers)

    def _under(self, cov_type: str) -> Self:
        """This result with another covariance, for an attribute that is defined by one."""
        if self._record.selection is not None or self._record.correction is not None:
            raise Unavailable(f"There are no {cov_type} errors: {departure(self._record)}")
        return self if self.cov_type == cov_type else self.get_robustcov_results(cov_type)

    @property
    def converged(self) -> bool:
        """Whether the solver's certificate holds."""
        return self.convergence.converged

    @property
    def k_constant(self) -> int:
        """1 if the columns span a constant, else 0."""
        # statsmodels' diagnostics read this before they regress resid on model.exog.
        if reason := departure(self._record):
            raise Unavailable(f"k_constant describes a plain fit on model.exog, and {reason}")
        # An ordered model's constant is in its cut points.
        return int(self._record.has_constant and self._record.model != "Ordered")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The classical covariance without its scale.

        That is (XᵀWX)⁻¹ for least squares, and the inverse of the information for a likelihood.
        """
        scale = self._classical_scale
        with quietly():
            return self._under("nonrobust").cov_params() / scale

    @property
    def _classical_scale(self) -> float:
        raise Unavailable("Only least squares and likelihoods have it. Use cov_params().")

    def to_statsmodels(self) -> Any:
        """statsmodels' own result, with these estimates and this covariance. Nothing is refitted.

        It serves the helpers and packages that accept only statsmodels' classes. A fit that
        statsmodels could not have made, such as a penalized or absorbed one, is refused. Of the
        instrumented fits it has unweighted two-stage least squares. An ordered model's later cut
        points become the logarithms of their steps, as they are there.

        Examples
        --------
        >>> from statsmodels.stats.diagnostic import linear_reset
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.ols("foodexp ~ income", engel).fit()
        >>> linear_reset(res.to_statsmodels(), use_f=True)
        """
        from mmstats._results.compat.convert import to_statsmodels

        return to_statsmodels(self)

    @property
    def _results(self) -> Any:
        """statsmodels' plots work on this attribute of the result that they are given."""
        from mmstats._results.compat.convert import to_statsmodels

        try:
            wrapped = to_statsmodels(self, for_plots=True)
        except (ValueError, NotImplementedError) as error:
            return _PartialResiduals(self, str(error))
        return getattr(wrapped, "_results", wrapped)

    @with_errors
    @strict_keywords
    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> Any:
        """Test the difference of every two levels of a factor. See ``.result_frame``.

        ``method`` corrects the p-values for their number, as statsmodels' ``multipletests`` does.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + occupation", wages).fit()
        >>> res.t_test_pairwise("occupation").result_frame
        """
        return t_test_pairwise(self, term_name, method, alpha, factor_labels)

    @property
    def _residual_diagnostics(self) -> dict[str, float]:
        return {}

    @strict_keywords
    def summary2(
        self: Any,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> FrameSummary:
        """The summary with DataFrames for ``tables``; the estimates are ``tables[1]``.

        Least squares adds tests of the residuals' normality and autocorrelation.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> mmstats.ols("foodexp ~ income", engel).fit().summary2().tables[1]
        """
        summary, tables = self.summary(yname, xname, title, alpha), self._tables(alpha)
        for part in self._parts:
            tables = part._tables(tables)
        if xname is not None:
            tables = [(corner, frame.set_axis(list(xname))) for corner, frame in tables]
        return FrameSummary(summary, tables, self._residual_diagnostics, float_format)
