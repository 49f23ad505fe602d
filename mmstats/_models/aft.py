"""The accelerated failure time model, by Gehan's rank loss."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self, Unpack

from mmstats._estimators.gehan import Ranks
from mmstats._losses.gehan import Gehan
from mmstats._messages import spelled_out, strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.keywords import FitKeywords
from mmstats._models.survival import SurvivalModel
from mmstats._results.aft import AFTResults


class AFT(SurvivalModel):
    """A linear model for the log of the times ``endog``, with errors of any distribution.

    ``status`` is 1 for an event and 0 for a censored time; by default every time is an event.
    Ranks do not see an intercept, so there is none among the estimates.
    """

    _name, _title = "AFT", "Accelerated Failure Time Results"
    _loss_type, _results_type = Gehan, AFTResults
    _row_arguments = (*SurvivalModel._row_arguments, "status")
    _instead_of_effects = 'Write the factor as C(name), or use phreg() with strata="column".'

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        *,
        missing: str = "drop",
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(locals())

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        drop_cols: Any = None,
        *,
        status: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
    ) -> Self:
        """The model of a formula on a data frame.

        status : column name, Series or array, optional
            1 for an event and 0 for a censored time. By default every time is an event.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> mmstats.AFT.from_formula("week ~ age", rossi, status="arrest").fit().params
        """
        return cls._from_formula(locals())

    def _check(self) -> None:
        super()._check()
        if "entry" in self.data.rows:
            raise NotImplementedError("aft() has no late entry: use Surv(time, event), or phreg().")
        self._refuse_rows(
            self.data.y <= 0,
            f"The time {self.data.response_name!r} is not positive",
            "This model takes the logarithm itself, so pass times above zero.",
        )

    @spelled_out
    def fit(self, **options: Unpack[FitKeywords]) -> AFTResults:
        """Minimize, exactly, the mean over all pairs of rows of δ_i·max(e_j − e_i, 0).

        e is the residual of log time and δ the status. ``cov_type`` is "HC1" (the default), "HC0"
        or "cluster": a sandwich whose bread is the Hessian of the smoothed loss.

        Notes
        -----
        Memory grows with the rows, not their pairs. ``predict`` gives log time, by adding the
        result's ``intercept``, whose uncertainty ``get_prediction`` leaves out. Times with few
        values hold the fit where many pairs tie, and get an `InferenceWarning`.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.aft("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.time_ratios()
        """
        return self._fit(locals())

    def _estimator(self, given: Mapping[str, Any]) -> Ranks:
        return Ranks()


aft = formula_function(
    "aft",
    AFT.from_formula,
    """The accelerated failure time model by Gehan's rank loss; see `AFT.fit`.

    The left side is a time, not its logarithm, or ``Surv(time, event)``.

    Examples
    --------
    >>> rossi = mmstats.datasets.load("recidivism")
    >>> mmstats.aft("Surv(week, arrest) ~ aid + age", rossi).fit().time_ratios()
    """,
)
