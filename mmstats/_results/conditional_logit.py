"""The result of conditional logit."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import logit

from mmstats._formula.groups import crossed
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import MemoryRows, Rows
from mmstats._losses.conditional import ConditionalLogistic
from mmstats._losses.coupled import centred
from mmstats._messages import choose, strict_keywords
from mmstats._results.discrete import event_note, offset_on
from mmstats._results.estimates import unless
from mmstats._results.fitted import linear_predictor, with_prediction_errors
from mmstats._results.likelihood import LikelihoodResults, ratios
from mmstats._results.prediction import Prediction
from mmstats._typing import Array
from mmstats.errors import DataError

_NO_CURVE = (
    "A probability depends on a whole group, so it has no curve against one predictor. Use "
    "plot_coefs(), or predict() on groups of your own."
)


def _shares(groups: Array, eta: Array) -> Array:
    """Each row's part of its group's total exp(η). A row with a missing value has none."""
    known, shares = (groups >= 0) & ~np.isnan(eta), np.full(eta.size, np.nan)
    groups, eta = groups[known], eta[known]
    peaks = np.full(groups.max(initial=0) + 1, -np.inf)
    np.maximum.at(peaks, groups, eta)
    odds = np.exp(eta - peaks[groups])
    shares[known] = odds / np.bincount(groups, odds)[groups]
    return shares


class ConditionalLogitResults(LikelihoodResults):
    """A conditional logit. A coefficient is the log of an odds ratio within a group."""

    _saved = (*LikelihoodResults._saved, "n_groups", "n_events")

    @cached_property
    def n_groups(self) -> int:
        """The number of groups used, each counted as often as its frequency weight says."""
        block = self._rows.whole()
        first = np.unique(block.extra["groups"], return_index=True)[1]
        return first.size if block.counts is None else round(block.counts[first].sum())

    @cached_property
    def n_events(self) -> int:
        """The number of events in those groups."""
        block = self._rows.whole()
        return round((block.y * block.extra.get("freq_weights", 1.0)).sum())

    @cached_property
    def llnull(self) -> float:
        """The conditional log-likelihood with every coefficient at zero."""
        return -self.nobs * float(self._fit.objective.value(np.zeros(self._record.theta.size)))

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, with the events as the sample size, as in R."""
        return math.log(self.n_events) * self._n_parameters - 2 * self.llf

    @strict_keywords
    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> mmstats.conditional_logit("union ~ married", panel, groups="nr").fit().odds_ratios()
        """
        return ratios(self, "odds_ratio", alpha)

    @property
    def _loss(self) -> ConditionalLogistic:
        return cast(ConditionalLogistic, self._fit.objective.loss)

    @property
    def resid(self) -> pd.Series:
        """The response less its probability, given the group's number of events."""
        block = self._rows.whole()
        chances = self._loss.chances(block, linear_predictor(self._coefs, block))
        return self._labelled(block.y - chances)

    def _groups_of(self, exog: Any, groups: Any) -> Array:
        if exog is None:
            if groups is not None:
                raise ValueError("groups go with new data: pass those too.")
            return self._rows.whole().extra["groups"]
        if groups is None:
            named = self._record.data.spec.row_columns
            groups = named.get("groups", self._record.arguments["group_columns"])
        if groups is None:
            raise DataError("A probability is one within a group: pass groups= with the new rows.")
        rows = replace(self._new_rows(exog), row_levels={})  # New groups are as good as known ones.
        return rows.per_row(crossed(groups, rows.table, "groups"), "groups")

    @strict_keywords
    def predict(
        self, exog: Any = None, *, which: str = "mean", groups: Any = None, offset: Any = None
    ) -> pd.Series:
        """The probability that a row is the one chosen from its group; or xβ, for "linear".

        These sum to one in each group, however many events it had; ``resid`` allows for those.
        Groups and an offset that the model took by column name are read from the new data too.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> res = mmstats.conditional_logit("union ~ lwage", panel, groups="nr").fit()
        >>> res.predict({"lwage": [1.0, 1.5, 2.0], "nr": "new"})
        """
        linear = choose("which", which, ("mean", "linear")) == "linear"
        rows = self._predictors(exog, offset_on(self, exog, offset=offset))
        values = rows.eta if linear else _shares(self._groups_of(exog, groups), rows.eta)
        return self._labelled(values, None, rows.labels)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(
        self, exog: Any = None, *, groups: Any = None, offset: Any = None
    ) -> Prediction:
        """Those probabilities with their errors, and intervals made on the logit scale.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> res = mmstats.conditional_logit("union ~ lwage", panel, groups="nr").fit()
        >>> res.get_prediction({"lwage": [1.0, 2.0], "nr": "new"}).summary_frame()
        """
        rows = self._predictors(exog, offset_on(self, exog, offset=offset))
        codes = self._groups_of(exog, groups)
        shares, X = _shares(codes, rows.eta).clip(1e-300, 1 - 1e-16), dense(rows.X)
        means = np.zeros((codes.max(initial=0) + 1, X.shape[1]))
        np.add.at(means, codes, np.nan_to_num(X * shares[:, None]))
        moves = (X - means[codes]) / (1 - shares)[:, None]
        moves[shares > 1 - 1e-12] = 0.0
        return self._prediction(rows._replace(X=moves, eta=logit(shares)))

    def _margin_rows(self, at: str, atexog: Any) -> tuple[Rows, list[str]]:
        """Given the count, a row's log odds are its predictor plus a function of the others'."""
        if at not in ("overall", "all") or not isinstance(atexog, Mapping | None):
            raise ValueError(
                "A probability depends on a whole group, so no one row can stand for all. "
                'Use at="overall", with a dict for any atexog.'
            )
        block = replace(self._rows.whole(), weights=None)
        X, eta = dense(block.X), linear_predictor(self._coefs, block)
        chances = self._loss.chances(block, eta).clip(1e-12, 1 - 1e-12)
        moves = self._loss.hessian_times(block, eta, centred(block).T) / (chances * (1 - chances))
        rows = replace(
            self._rows.whole(),
            offset=logit(chances) - X @ self._coefs,
            extra={"offset_rates": moves - X.T},
        )
        note = (
            "Effects are on a row's own probability, given its group's number of events and with "
            "the other rows held. In a panel that is not the average effect in the population."
        )
        return MemoryRows(rows), [note]

    plot_fit = unless(lambda _: _NO_CURVE)(LikelihoodResults.plot_fit)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Groups", self.n_groups), *super()._statistics()]

    def _table_statistics(self) -> dict[str, object]:
        return {"Groups": self.n_groups, **super()._table_statistics()}

    def _notes(self) -> list[str]:
        return [*event_note(self._record), *super()._notes()]
