"""Cox's proportional hazards model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mmstats._linalg.rows import Block
from mmstats._losses.cox import CoxLoss
from mmstats._losses.risk_sets import RiskSets
from mmstats._messages import choose, strict_keywords, warn
from mmstats._models.likelihood import LikelihoodModel, without_switches
from mmstats._models.survival import SurvivalModel
from mmstats._results.cox import CoxResults
from mmstats._results.groups import crossed
from mmstats._typing import Array
from mmstats.errors import DataError, DataWarning

# Efron's rule has a term for every event that a frequency weight stands for.
_MOST_EFRON_EVENTS = 2e7


class Cox(SurvivalModel, LikelihoodModel):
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
    _results_type = CoxResults
    _row_arguments = (*SurvivalModel._row_arguments, "status", "entry", "strata", "offset")
    _own_arguments = ("ties",)
    _cov_types = ("nonrobust", "HC0", "HC1", "cluster")
    _strata_columns: tuple[str, ...] | None = None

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
        rows = {"status": status, "entry": entry, "strata": crossed(strata, None), "offset": offset}
        rows |= {"weights": weights, "freq_weights": freq_weights}
        self._from_arrays(endog, exog, missing, ties=ties, closed_entry=entry is not None, **rows)

    @classmethod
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
        **arguments: Any,
    ) -> Self:
        """The model of a formula on a data frame; the arguments are those of `mmstats.phreg`."""
        arguments |= {"status": status, "entry": entry, "offset": offset}
        arguments["strata"] = crossed(strata, data)
        model = super().from_formula(formula, data, subset, missing=missing, ties=ties, **arguments)
        if entry is not None:
            model = cls._on(model.data, {"ties": ties, "closed_entry": True})
        if arguments["strata"] is not strata and all(isinstance(each, str) for each in strata):
            model._strata_columns = tuple(strata)
            for name in strata:
                model.data.warn_if_in_dot(name, "strata")
        return model

    def _configure(self, ties: str = "breslow", closed_entry: bool = False, **_: Any) -> None:
        super()._configure()
        self.ties, self._closed_entry = choose("ties", ties, ("breslow", "efron")), closed_entry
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

    def fit(self, groups: Any = None, **options: Any) -> CoxResults:
        """Maximize the partial likelihood.

        ``cov_type`` is "nonrobust" (the default; "HC0" with ``weights``), "HC0" (Lin and Wei's
        robust errors), "HC1" or "cluster". ``groups`` is statsmodels' name for ``cluster``.
        """
        if groups is not None:
            if options.get("cluster") is not None:
                raise ValueError("groups= and cluster= mean the same: pass one of them.")
            options["cluster"] = groups
        return self._fit({}, without_switches(options))

    def _prepare(self, block: Block) -> Block:
        block = super()._prepare(block)
        if "entry" not in block.extra:
            return block
        entry = block.extra["entry"]
        if not self._closed_entry:
            fault = "An interval (start, stop] has no length"
            self._refuse_rows(entry == block.y, fault, "Drop them, or move the stop later.")
            return block
        return replace(block, extra={**block.extra, "entry": np.nextafter(entry, -np.inf)})

    @cached_property
    def _partial_likelihood(self) -> CoxLoss:
        block = self._design.rows.whole()
        return CoxLoss(self.ties, float(block.total(block.extra["status"])) / block.total_weight())

    def _loss(self, **own: Any) -> CoxLoss:
        return self._partial_likelihood

    def _informative(self, block: Block) -> Array:
        sets = self._loss().risk_sets(block)
        return sets.end > sets.first

    def _same_loss(self, ours: Any, theirs: Any) -> bool:
        return bool(ours.ties == theirs.ties)

    def _design_notes(self) -> tuple[str, ...]:
        notes = super()._design_notes()
        if not self._closed_entry:
            return notes
        block = self._design.rows.whole()
        closed, opened = (
            RiskSets(block.y, block.extra["status"], entry, block.extra.get("strata")).first
            for entry in (block.extra["entry"], self._times[1])
        )
        if not (count := np.count_nonzero(closed != opened)):
            return notes
        message = (
            f"{count:,} rows enter at the very time of an event, and entry= counts them as at risk "
            "for it, as statsmodels does. For start-stop rows, or for R's rule, write "
            "Surv(start, stop, event) in the formula."
        )
        return (*notes, warn(message, DataWarning))
