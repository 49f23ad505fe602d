"""The result of Cox regression."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from mmstats._formula.groups import crossed
from mmstats._inference.proportional_hazards import TRANSFORMS, drift_tests
from mmstats._linalg.matrix import dense
from mmstats._losses.cox import CoxLoss, Hazards
from mmstats._messages import choose, strict_keywords
from mmstats._results.discrete import new_values
from mmstats._results.fitted import Predictors, linear_predictor, with_prediction_errors
from mmstats._results.likelihood import LikelihoodResults, ratios
from mmstats._results.prediction import Prediction
from mmstats._results.wald_tests import term_columns
from mmstats._typing import Array
from mmstats.errors import DataError


class Predicted(pd.Series):
    """A Series that also answers to the names on statsmodels' Cox predictions."""

    _metadata: ClassVar[list[str]] = [*pd.Series._metadata, "standard_errors"]  # type: ignore[attr-defined]
    standard_errors: Array | None

    @property
    def predicted_values(self) -> Array:
        return self.to_numpy()


class CoxResults(LikelihoodResults):
    """A Cox fit. A coefficient is the log of a hazard ratio."""

    _saved = (*LikelihoodResults._saved, "n_events", "_baseline")

    @cached_property
    def n_events(self) -> int:
        """The number of rows that end in an event."""
        block = self._rows.whole()
        return round((block.extra["status"] * block.extra.get("freq_weights", 1.0)).sum())

    @cached_property
    def llnull(self) -> float:
        """The log partial likelihood with every coefficient at zero."""
        return -self.nobs * float(self._fit.objective.value(np.zeros(self._record.theta.size)))

    @property
    def bic(self) -> float:
        """Schwarz's information criterion, with the events as the sample size, as in R."""
        return math.log(self.n_events) * (self.nobs - self.df_resid) - 2 * self.llf

    @strict_keywords
    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """exp(coefficient), with its interval and p-value.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.phreg("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.hazard_ratios()
        """
        return ratios(self, "hazard_ratio", alpha)

    # The baseline hazard, and residuals.

    @property
    def _strata(self) -> tuple[Any, ...]:
        return tuple(self._record.data.spec.row_levels.get("strata", ()))

    def _hazards(self) -> Hazards:
        block = self._rows.whole()
        return cast(CoxLoss, self._fit.objective.loss).hazards(
            block, linear_predictor(self._coefs, block)
        )

    @cached_property
    def _baseline(self) -> tuple[Array, Array, Array]:
        """For each event time: its stratum, itself, and the log cumulative hazard at x = 0."""
        hazards = self._hazards()
        sets = hazards.sets
        relative = sets.running(hazards.by_time(hazards.jumps))
        return sets.strata, sets.times, np.log(relative) - hazards.peaks[sets.strata]

    @property
    def baseline_survival(self) -> pd.DataFrame:
        """``cumulative_hazard`` and ``survival`` with every column at zero, at each event time.

        The values hold from that time on. With strata the index is (stratum, time).
        """
        strata, times, log_hazard = self._baseline
        index = pd.Index(times, name="time")
        if self._strata:
            labels = pd.Index(self._strata)[strata]
            index = pd.MultiIndex.from_arrays([labels, times], names=["stratum", "time"])
        hazard = _exp(log_hazard)
        return pd.DataFrame({"cumulative_hazard": hazard, "survival": np.exp(-hazard)}, index)

    @property
    def baseline_cumulative_hazard(self) -> list[list[Array]]:
        """As in statsmodels: by stratum, event times and the hazard and survival before them."""
        strata, times, log_hazard = self._baseline
        parts = []
        for code in np.unique(strata):
            hazard = np.append(0.0, _exp(log_hazard[strata == code])[:-1])
            parts.append([times[strata == code], hazard, np.exp(-hazard)])
        return parts

    def _cumulative_hazard(self, eta: Array, strata: Array, times: Array) -> Array:
        """At ``times``, whose last axis runs over the rows or is broadcast along them."""
        known_strata, known_times, log_hazard = self._baseline
        times = np.broadcast_to(times, (*times.shape[:-1], eta.size))
        logs = np.full(times.shape, np.nan)
        order = np.argsort(strata, kind="stable")
        codes, starts = np.unique(strata[order], return_index=True)
        for code, rows in zip(codes, np.split(order, starts[1:]), strict=False):
            if code >= 0:
                own = slice(*np.searchsorted(known_strata, [code, code + 1]))
                passed = np.searchsorted(known_times[own], times[..., rows], side="right")
                logs[..., rows] = np.append(-np.inf, log_hazard[own])[passed]
        return _exp(np.where(np.isnan(times), np.nan, logs) + eta)

    @property
    def resid(self) -> pd.Series:
        """The martingale residuals: each row's status less its cumulative hazard while at risk."""
        return self._labelled(self._rows.whole().extra["status"] - self._hazards().expected())

    martingale_residuals = resid

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """For each event, its columns less their mean over its risk set; NaN for censored rows."""
        hazards, X = self._hazards(), dense(self._rows.whole().X)
        values = np.full((self._record.kept.size, len(X)), np.nan)
        for row, position in zip(values, self._record.kept, strict=True):
            column = X[:, position]
            row[hazards.sets.events] = hazards.schoenfeld(column, hazards.mean(column))
        return self._labelled(values, self._record.kept_columns)

    @strict_keywords
    def test_proportional_hazards(self, transform: str = "km", terms: bool = True) -> pd.DataFrame:
        """Score tests that each term's effect stays the same over time, as R's ``cox.zph``.

        The alternative is a coefficient that moves with a transform of time (Grambsch and
        Therneau, 1994). Unlike R's, the tests allow for weights or clusters if the errors do.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            "km" is the share that has had the event, by Kaplan and Meier's estimate.
        terms : bool
            Whether a term's columns are tested together.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue`` and ``df`` for each term, and in the row "GLOBAL" for all.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.phreg("Surv(week, arrest) ~ aid + age + priors", rossi).fit()
        >>> res.test_proportional_hazards()
        """
        record = self._record
        if record.selection is not None or record.constraints is not None:
            raise ValueError("This test is of the plain fit, without a penalty or constraints.")
        if not (record.convergence.converged and record.kept.size):
            raise ValueError("This test needs a fit with predictors, at a finite optimum.")
        tested = {name: [at] for at, name in enumerate(record.kept_columns)}
        if terms:
            tested = {term: list(at) for term, at in term_columns(self).items() if len(at)}
        labels, groups = [*tested, "GLOBAL"], [*tested.values(), list(range(record.kept.size))]
        to_theta = self._fit.sample.conditioned.basis.from_columns
        transform = choose("transform", transform, TRANSFORMS)
        found = drift_tests(self._fit, transform, [to_theta[:, at] for at in groups], record.errors)
        return pd.DataFrame(found, labels, ["statistic", "pvalue", "df"])

    # Predictions.

    def _log_hazard_ratios(self, exog: Any, offset: Any) -> Predictors:
        if exog is None:
            if offset is not None:
                raise ValueError("An offset goes with new data: pass those too.")
            return self._predictors(None)
        column = self._record.data.spec.row_columns.get("offset")
        values = new_values(self._new_rows(exog), offset, column, "offset")
        return self._predictors(exog, 0.0 if values is None else values)

    def _strata_of(self, exog: Any, strata: Any, count: int) -> Array:
        if not self._strata:
            return np.zeros(count, dtype=np.intp)
        if exog is None and strata is None:
            return self._rows.whole().extra["strata"]
        if strata is None:
            strata = self._record.data.spec.row_columns.get(
                "strata", self._record.arguments.get("strata")
            )
        if strata is None or exog is None:
            raise DataError("The model has strata, so pass the new rows together with strata=.")
        rows = self._new_rows(exog)
        return rows.per_row(crossed(strata, rows.table), "strata")

    @strict_keywords
    def predict(  # type: ignore[override]  # statsmodels puts endog first here
        self,
        endog: Any = None,
        exog: Any = None,
        strata: Any = None,
        offset: Any = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> Predicted:
        """Predictions for new data, or for the rows used. ``predict(new)`` takes a table too.

        Parameters
        ----------
        endog : number, column name or array, optional
            The times for "cumhaz" and "surv". For the rows used, their own by default.
        exog : DataFrame or array, optional
        strata, offset : column name or array, optional
            By default the columns that the model named.
        transform : bool
            Must be true: the formula is always applied to the new data.
        pred_type : {"lhr", "hr", "cumhaz", "surv"}
            The log hazard ratio, the hazard ratio, the cumulative hazard or the survival.

        Returns
        -------
        Series
            It also has statsmodels' ``predicted_values`` and, for "lhr", ``standard_errors``.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.phreg("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.predict(rossi.head(2), pred_type="hr")
        """
        kind = choose("pred_type", pred_type, ("lhr", "hr", "cumhaz", "surv"))
        timed = kind in ("cumhaz", "surv")
        if not transform:
            raise ValueError("transform=False is not supported: pass the data, not the design.")
        if exog is None and (not timed or _is_table(endog)):
            endog, exog = None, endog
        rows = self._log_hazard_ratios(exog, offset)
        values, index = rows.eta, rows.labels
        errors = self._prediction(rows).se_mean if kind == "lhr" else None
        if timed:
            codes = self._strata_of(exog, strata, len(index))
            values = self._cumulative_hazard(values, codes, self._times(endog, exog))
        links: dict[str, Any] = {"hr": _exp, "surv": lambda hazard: np.exp(-hazard)}
        predicted = Predicted(links.get(kind, np.positive)(values), index=index)
        predicted.standard_errors = errors
        return predicted

    def _times(self, endog: Any, exog: Any) -> Array:
        if endog is None:
            if exog is not None:
                raise ValueError("Pass the times as endog=, or use predict_survival() for curves.")
            return self._rows.whole().y
        if np.ndim(endog) == 0 and not isinstance(endog, str):
            return np.array([endog], dtype=float)
        rows = self._record.data if exog is None else self._new_rows(exog)
        return rows.per_row(endog, "endog", "numeric")

    @strict_keywords
    def predict_survival(
        self, exog: Any, times: Any = None, *, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Survival curves: a column for each new row, at ``times`` or at every event time.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.phreg("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.predict_survival({"age": [20, 40], "priors": 2}, times=[26, 52])
        """
        _, eta, index, _ = self._log_hazard_ratios(exog, offset)
        times = np.unique(self._baseline[1]) if times is None else np.ravel(times).astype(float)
        codes = self._strata_of(exog, strata, len(index))
        hazard = self._cumulative_hazard(eta, codes, times[:, None])
        return pd.DataFrame(np.exp(-hazard), pd.Index(times, name="time"), index)

    @with_prediction_errors
    @strict_keywords
    def get_prediction(self, exog: Any = None, *, offset: Any = None) -> Prediction:
        """Log hazard ratios against a row of zeros, with their errors and intervals.

        Examples
        --------
        >>> rossi = mmstats.datasets.load("recidivism")
        >>> res = mmstats.phreg("Surv(week, arrest) ~ age + priors", rossi).fit()
        >>> res.get_prediction(rossi.head(2)).summary_frame()
        """
        return self._prediction(self._log_hazard_ratios(exog, offset))

    # Output.

    def _statistics(self) -> list[tuple[str, object]]:
        strata = [("Strata", len(self._strata))] if self._strata else []
        ties = self.model.ties.capitalize()
        return [("Events", self.n_events), ("Ties", ties), *strata, *self._likelihoods()]

    def _table_statistics(self) -> dict[str, object]:
        return {"Events": self.n_events, "Log-likelihood": self.llf}

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        tables = super()._tables(alpha)
        tables[0][1].insert(1, "exp(coef)", _exp(self._record.estimates))
        return tables


def _exp(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(values)


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) or len(getattr(value, "shape", ())) == 2
