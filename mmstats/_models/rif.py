"""Effects on an unconditional quantile or a measure of inequality."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

from mmstats._estimators.distributions.rif import OnInfluence
from mmstats._messages import strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.recipes import RecipeModel, read_statistic
from mmstats._results.rif import MultiRIFResults, RIFResults
from mmstats._typing import Array


class RIFReg(RecipeModel):
    """Regression of a recentred influence function (Firpo, Fortin and Lemieux, 2009).

    Parameters
    ----------
    bandwidth : float or "silverman", optional
        The default of `fit`.
    """

    _name, _title, _function = "RIFReg", "RIF Regression Results", "rifreg"
    _results_types = RIFResults, MultiRIFResults
    _own_arguments = ("bandwidth",)

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
        absorb: Any = None,
        singletons: str = "drop",
        bandwidth: float | str | None = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @strict_keywords
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        singletons: str = "drop",
        bandwidth: float | str | None = None,
    ) -> Self:
        """The model of a formula on a data frame.

        bandwidth : float or "silverman", optional
            The default of `RIFReg.fit`.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> mmstats.RIFReg.from_formula("log(wage) ~ education + union", wages).fit().params
        """
        return cls._from_formula(locals())

    @strict_keywords
    def fit(
        self,
        q: float | Sequence[float] | Array | None = None,
        *,
        statistic: str | None = None,
        bandwidth: float | str | None = None,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        cluster: Any = None,
        use_t: bool | None = None,
    ) -> Any:
        """How a statistic of y's whole distribution moves as a predictor rises in every row.

        Errors count the estimated quantile and density. With absorbed effects they are by default
        clustered by the first factor, and the distribution is that of the rows kept. Rows tied at
        the quantile count as below it in the share that makes the fraction below exactly q. A
        quantile within two standard errors of a mass point gets a warning and no errors.

        Parameters
        ----------
        q : float or list of float, default 0.5
            The quantile. A list gives one result for all, with their joint covariance.
        statistic : {"quantile", "gini", "variance", "iqr", "mean"}
        bandwidth : float or "silverman", optional
            The standard deviation of the normal kernel that estimates the density, in the units of
            y. By default it is the distance to the nearer end of Hall and Sheather's window of
            quantiles, over √3, and the density leaves out the row at the quantile.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> model = mmstats.rifreg("wage ~ education + union", wages)
        >>> model.fit(q=[0.25, 0.5, 0.75]).params
        >>> model.fit(statistic="gini").summary()
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> OnInfluence:
        if given["bandwidth"] is None and given["statistic"] in (None, "quantile", "iqr"):
            given = {**given, **self._arguments}
        return OnInfluence(**read_statistic(given, "quantile"))


rifreg = formula_function(
    "rifreg",
    RIFReg.from_formula,
    """Effects on an unconditional quantile or a measure of inequality; see `RIFReg.fit`.

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> mmstats.rifreg("log(wage) ~ education + union", wages).fit(q=[0.25, 0.75]).params
    """,
)
