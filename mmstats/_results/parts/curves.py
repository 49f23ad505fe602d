"""What shape terms add to a result: the curves, and their bands."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.distributions import check_alpha
from mmstats._messages import did_you_mean, listed, strict_keywords
from mmstats._record.schema import FittedCurve, Record
from mmstats._results.parts.base import Part, Statistics, Tables


def _index(curve: FittedCurve) -> pd.Index:
    table = curve.table
    across = np.repeat(table.groups, np.diff(table.starts))
    if table.grid:
        return pd.MultiIndex.from_arrays([table.x, across], names=curve.variables)
    if curve.by_levels is None:
        return pd.Index(table.x, name=curve.variables[0])
    labels = pd.Index(curve.by_levels, tupleize_cols=False)[across]
    return pd.MultiIndex.from_arrays([labels, table.x], names=[curve.by, curve.variables[0]])


def _described(curves: tuple[FittedCurve, ...]) -> pd.DataFrame:
    rows = {
        each.label: {"values": str(each.table.x.size), "df": str(each.df)}
        | ({} if each.alpha is None else {"alpha": f"{each.alpha:.4g}"})
        for each in curves
    }
    return pd.DataFrame.from_dict(rows, orient="index").fillna("")


class Curves(Part):
    """A fit with shape terms. ``params`` holds the intercept and the linear terms.

    Notes
    -----
    ``method="auto"`` is pool-adjacent-violators for a monotone curve under a smooth loss, and else
    an interior point with an active-set finish. "ip" is the interior point on all rows; "mm"
    (GIRLS) and "distance" come before that finish. Constraints hold exactly, and no dense n × n
    matrix is built. L2E starts from a shaped median fit, or under ``tv`` from a flat curve, and
    warns if the curve can pass through a third of the rows.

    The degrees of freedom count the curves' pieces. A linear term that a curve spans is dropped,
    with a warning. Convex and concave curves are held level beyond the data, since their last slope
    can rest on one row.

    Resampling rows does not reproduce the law of a shaped curve, so the default bootstrap draws
    responses around a smoothed copy of the fit, with alpha held. "pairs" and "multiplier" serve the
    linear terms alone. With clusters, only least squares and the robust fits have bands.
    """

    _needs = "shape terms"

    @staticmethod
    def _applies(record: Record) -> bool:
        return bool(record.curves)

    @property
    def alpha(self) -> Any:
        """The weight of the ``tv`` term; a Series if there are several, and None if none."""
        alphas = {each.label: each.alpha for each in self._record.curves if each.alpha is not None}
        return pd.Series(alphas) if len(alphas) > 1 else next(iter(alphas.values()), None)

    def _find(self, x: str | None) -> int:
        labels = [each.label for each in self._record.curves]
        found = [
            at
            for at, each in enumerate(self._record.curves)
            if x is None or x in (each.label, *each.label.split(" + "), *each.variables)
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise ValueError(f"Say which curve, by its variable or its label: {listed(labels)}.")
        known = [name for each in self._record.curves for name in each.variables]
        hint = did_you_mean(x, known) or f" The curves are {listed(labels)}."
        raise ValueError(f"{x!r} has no shape term in this fit.{hint}")

    @strict_keywords
    def curve(self, x: str | None = None) -> pd.Series:
        """The fitted shape over the distinct x, centred to mean zero over the rows.

        It is on the scale of the linear predictor. With ``by=`` the index is (group, x), and on
        a grid (row, col). ``x`` may be left out when there is one curve.

        Examples
        --------
        >>> climate = mmstats.datasets.load("temperature")
        >>> res = mmstats.ols("anomaly ~ increasing(year)", climate).fit()
        >>> res.curve("year").tail()
        """
        curve = self._record.curves[self._find(x)]
        return pd.Series(curve.table.values.copy(), _index(curve), name=curve.label)

    @strict_keywords
    def curve_band(
        self, x: str | None = None, alpha: float = 0.05, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """After `bootstrap`: ``curve`` with its limits, ``conf_low`` and ``conf_high``.

        The limits hold at each x on its own, or with ``simultaneous`` at all together.

        Examples
        --------
        >>> climate = mmstats.datasets.load("temperature")
        >>> res = mmstats.ols("anomaly ~ increasing(year)", climate).fit()
        >>> res.bootstrap(reps=99, seed=0).curve_band("year").tail()
        """
        at = self._find(x)
        check_alpha(alpha)
        table, errors = self._record.curves[at].table, self._result._curve_errors[at]
        draws = errors.values[~np.isnan(errors.values).any(axis=1)]
        low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")
        if simultaneous:
            middle, half = (high + low) / 2, (high - low) / 2
            widest = (np.abs(draws - middle) / np.where(half > 0, half, np.inf)).max(axis=1)
            reach = max(np.quantile(widest, 1 - alpha, method="weibull"), 1.0)
            low, high = middle - reach * half, middle + reach * half
        across = np.repeat(table.groups, np.diff(table.starts))
        low, high = (replace(errors, values=each).at(table.x, across) for each in (low, high))
        limits = {"conf_low": table.values - high, "conf_high": table.values - low}
        return pd.DataFrame({"curve": table.values, **limits}, _index(self._record.curves[at]))

    @strict_keywords
    def cv_scores(self, x: str | None = None) -> pd.DataFrame:
        """The held-out mean loss, ``score``, and its ``std_error`` at each alpha that was tried.

        Examples
        --------
        >>> climate = mmstats.datasets.load("temperature")
        >>> mmstats.ols("anomaly ~ tv(year)", climate).fit().cv_scores().head()
        """
        curve = self._record.curves[self._find(x)]
        if curve.tried is None:
            raise ValueError(f"{curve.label} has no alpha that was chosen by cross-validation.")
        alphas, scores, errors = curve.tried
        return pd.DataFrame({"score": scores, "std_error": errors}, pd.Index(alphas, name="alpha"))

    def _statistics(self, rows: Statistics, footer: dict[str, object]) -> Statistics:
        own = [row for row in rows if row[0] not in ("Start", "Effective df")]
        return [*own, ("Effective df", self._record.df)]

    def _footer(self, rows: dict[str, object]) -> dict[str, object]:
        labels = ", ".join(each.label for each in self._record.curves)
        return rows | {"Shapes": labels, "Effective df": round(self._record.df)}

    def _tables(self, tables: Tables) -> Tables:
        return [*tables, ("Shape", _described(self._record.curves))]

    def _notes(self, notes: list[str]) -> list[str]:
        if self._record.draws is None and self._record.selection is None:
            notes.append("Errors take the curves' knots as known; bootstrap() does not.")
        return notes


class CurvesByLevel(Part):
    """Shaped fits at several quantiles. Each has its own curves and alpha; see ``res[0.5]``."""

    @staticmethod
    def _applies(record: Record) -> bool:
        return any(level.curves for level in record.levels)

    @property
    def _levels(self) -> dict[float, Any]:
        return dict(zip(self._record.equations, self._result._levels, strict=True))

    @strict_keywords
    def curve(self, x: str | None = None) -> pd.DataFrame:
        """The centred curve at each quantile, a column for each.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ increasing(income)", engel).fit(q=[0.25, 0.75])
        >>> res.curve("income").tail()
        """
        return pd.concat({q: level.curve(x) for q, level in self._levels.items()}, axis=1)

    @property
    def alpha(self) -> pd.Series:
        """The weight of the ``tv`` term at each quantile."""
        return pd.Series({q: level.alpha for q, level in self._levels.items()})

    def _tables(self, tables: Tables) -> Tables:
        levels = zip(self._record.equations, self._record.levels, strict=True)
        return [*tables, *((f"Shape, q={q:g}", _described(each.curves)) for q, each in levels)]
