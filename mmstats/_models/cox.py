"""Cox's proportional hazards model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._estimators.sample import Sample
from mmstats._formula.groups import crossed
from mmstats._inference.covariance import CovarianceOptions
from mmstats._linalg.rows import Block
from mmstats._losses.cox import CoxLoss
from mmstats._losses.risk_sets import RiskSets
from mmstats._messages import choose, spelled_out, strict_keywords
from mmstats._models.base import formula_function
from mmstats._models.keywords import FitKeywords, Switches
from mmstats._models.survival import SurvivalModel
from mmstats._results.cox import CoxResults
from mmstats._typing import Array
from mmstats.errors import DataError, DataWarning

# Efron's rule has a term for every event that a frequency weight stands for.
_MOST_EFRON_EVENTS = 2e7


class _Keywords(FitKeywords, Switches, total=False):
    disp: Any
    full_output: Any


class Cox(SurvivalModel):
    """Cox regression of the times ``endog``. There is no intercept.

    Parameters
    ----------
    status : array, optional
        1 for an event and 0 for a censored time. By default every time is an event.
    entry : array, optional
        The time from which a row is at risk, that instant included, as in statsmodels.
    strata : array, optional
        Labels of groups that each have their own baseline hazard; several columns are crossed.
    offset : array, optional
        Added to the log hazard.
    ties : {"breslow", "efron"}
    """

    _name, _title = "Cox", "Cox Proportional Hazards Results"
    _loss_type, _results_type = CoxLoss, CoxResults
    _row_arguments = (*SurvivalModel._row_arguments, "status", "entry", "strata", "offset")
    _instead_of_effects = 'Give each level a baseline of its own with strata="column".'
    _own_arguments = ("ties", "closed_entry")

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        *,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> None:
        self._from_arrays(
            locals() | {"strata": crossed(strata, None), "closed_entry": entry is not None}
        )

    @classmethod
    @strict_keywords
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        offset: Any = None,
        subset: Any = None,
        ties: str = "breslow",
        missing: str = "drop",
        *,
        drop_cols: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
    ) -> Self:
        """The model of a formula on a data frame.

        status : column name, Series or array, optional
            1 for an event and 0 for a censored time. By default every time is an event.
        entry : column name, Series or array, optional
            The time from which a row is at risk, that instant included, as in statsmodels.
        strata : column name, list of them, Series or array, optional
            Labels of groups that each have their own baseline hazard.
        offset : column name, Series or array, optional
            Added to the log hazard.
        ties : {"breslow", "efron"}

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> mmstats.Cox.from_formula("week ~ age", rossi, status="arrest").fit().params
        """
        labels = crossed(strata, data)
        model = cls._from_formula(locals() | {"strata": labels, "closed_entry": entry is not None})
        if labels is not strata and all(isinstance(each, str) for each in strata):
            model._arguments["strata"] = tuple(strata)
            for name in strata:
                model.data.warn_if_in_dot(name, "strata")
        return model

    @property
    def ties(self) -> str:
        """The rule for tied times."""
        return choose("ties", self._arguments["ties"], ("breslow", "efron"))

    def _check(self) -> None:
        super()._check()
        rows = self.data.rows
        if "entry" in rows:
            fault = "The entry time is after the exit time"
            self._refuse_rows(self._times[1] > self._times[0], fault, "Correct or drop them.")
        else:
            fault = f"The time {self.data.response_name!r} is negative"
            self._refuse_rows(self.data.y < 0, fault, "If that codes a missing value, use NaN.")
        if self.ties == "efron" and "freq_weights" in rows:
            events = (rows["freq_weights"] * rows.get("status", 1.0)).sum()
            if events > _MOST_EFRON_EVENTS:
                raise DataError(
                    f"The frequency weights make {events:,.0f} events, and Efron's rule takes at "
                    f'most {_MOST_EFRON_EVENTS:,.0f}. Use ties="breslow".'
                )

    @spelled_out
    def fit(self, groups: Any = None, **options: Unpack[_Keywords]) -> CoxResults:
        """Maximize the partial likelihood.

        ``cov_type`` is "nonrobust" (the default; "HC0" with ``weights``), "HC0" (Lin and Wei's
        robust errors), "HC1" or "cluster". ``groups`` is statsmodels' name for ``cluster``.

        Notes
        -----
        Under ``Surv(start, stop, event)`` a row is at risk after ``start``, as in R; under
        ``entry=`` at that instant too, and a `DataWarning` says when that matters. ``Surv(time,
        event) ~ 1`` is the null model. Times within 1.5e-8 of their mean size (at least 1) are
        tied, as in R, but never two whole numbers, or times that differ in their first six digits.
        As in R, clustered errors have no small-sample factor, and ``bic`` counts events.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.phreg("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.hazard_ratios()
        """
        return self._fit(locals())

    def _errors(self, estimator: Estimator, given: Mapping[str, Any]) -> CovarianceOptions:
        if given.get("groups") is not None:
            if given.get("cluster") is not None:
                raise ValueError("groups= and cluster= mean the same: pass one of them.")
            given = {**given, "cluster": given["groups"]}
        return super()._errors(estimator, given)

    def _prepare(self, block: Block) -> Block:
        block = super()._prepare(block)
        if "entry" not in block.extra:
            return block
        entry = block.extra["entry"]
        if not self._arguments.get("closed_entry"):
            fault = "An interval (start, stop] has no length"
            self._refuse_rows(entry == block.y, fault, "Drop them, or move the stop later.")
            return block
        return replace(block, extra={**block.extra, "entry": np.nextafter(entry, -np.inf)})

    @cached_property
    def _loss(self) -> CoxLoss:
        block = self._sample.design.rows.whole()
        return CoxLoss(self.ties, float(block.total(block.extra["status"])) / block.total_weight())

    def _informative(self, block: Block) -> Array:
        sets = self._loss.risk_sets(block)
        return sets.end > sets.first

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self.data, CoxLoss, prepare=self._prepare, informative=self._informative)

    def _estimator(self, given: Mapping[str, Any]) -> MaximumLikelihood:
        return MaximumLikelihood(family=self._loss)

    def _reported(self, fit: ModelFit, *errors: CovarianceOptions) -> Any:
        if not self._arguments.get("closed_entry"):
            return super()._reported(fit, *errors)
        block = self._sample.design.rows.whole()
        closed, opened = (
            RiskSets(block.y, block.extra["status"], entry, block.extra.get("strata")).first
            for entry in (block.extra["entry"], self._times[1])
        )
        if count := np.count_nonzero(closed != opened):
            fit = fit.warning(
                f"{count:,} rows enter at the very time of an event, and entry= counts them as at "
                "risk for it, as statsmodels does. For start-stop rows, or for R's rule, write "
                "Surv(start, stop, event) in the formula.",
                DataWarning,
            )
        return super()._reported(fit, *errors)


phreg = formula_function(
    "phreg",
    Cox.from_formula,
    """Cox regression; see `Cox.fit`.

    The left side is a time, ``Surv(time, event)``, or ``Surv(start, stop, event)`` for rows that
    are at risk after ``start`` and up to ``stop``.

    Examples
    --------
    >>> rossi = mmstats.datasets.load("recidivism")
    >>> mmstats.phreg("Surv(week, arrest) ~ aid + age", rossi).fit().hazard_ratios()
    """,
)
