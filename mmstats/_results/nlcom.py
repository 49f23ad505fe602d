"""``nlcom()``: functions of the parameters, with delta-method errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.delta import differentiate, jacobian
from mmstats._inference.distributions import critical_value, two_sided
from mmstats._messages import listed, strict_keywords
from mmstats._report import Summary
from mmstats._results.estimates import Estimates
from mmstats._typing import Array


class Combinations:
    """Functions of a fit's parameters, with delta-method errors. `mmstats.table` takes it."""

    def __init__(self, result: Estimates, names: list[str], values: Array, slopes: Array) -> None:
        self._names, self._values, self._record = names, values, result._record
        self._covariance, self._df = result._covariance_of(slopes), result._df_of(slopes)
        self._converged, self._name = result.convergence.converged, result._name
        self._errors = {"Std. errors": result._errors_label} | result._clusters()
        self._notes = [*result._record.notes, *result._covariance.notes]

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _footer(self) -> dict[str, object]:
        return {"Model": self._name, "Observations": round(self._record.nobs)} | self._errors

    def _table(self, alpha: float = 0.05) -> Array:
        """Columns of estimate, error, statistic, p-value and the two limits."""
        values, errors = self._values, np.sqrt(np.diagonal(self._covariance).clip(0))
        statistics = values / np.where(errors > 0, errors, np.nan)
        reach = critical_value(alpha, self._df) * errors
        tests = statistics, two_sided(statistics, self._df)
        return np.column_stack([values, errors, *tests, values - reach, values + reach])

    @property
    def params(self) -> pd.Series:
        """The functions at the estimates."""
        return pd.Series(self._table()[:, 0], self._names)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return pd.Series(self._table()[:, 1], self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The values over their errors."""
        return pd.Series(self._table()[:, 2], self._names)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a value of zero."""
        return pd.Series(self._table()[:, 3], self._names)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the values.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age", wages).fit()
        >>> res.nlcom("education / age").cov_params()
        """
        return pd.DataFrame(self._covariance.copy(), self._names, self._names)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age", wages).fit()
        >>> res.nlcom("education / age").conf_int()
        """
        return pd.DataFrame(self._table(alpha)[:, 4:], self._names)

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each function, with the columns of a result's ``tidy()``.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age", wages).fit()
        >>> res.nlcom("education / age").tidy()
        """
        headers = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        columns = dict(zip(headers, self._table(alpha).T, strict=True))
        return pd.DataFrame({"term": self._names, **columns})

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The values laid out as in a result's summary.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age", wages).fit()
        >>> res.nlcom("education / age").summary()
        """
        letter, limits = "z" if self._df is None else "t", (alpha / 2, 1 - alpha / 2)
        headers = ["coef", "std err", letter, f"P>|{letter}|", f"[{limits[0]:g}", f"{limits[1]:g}]"]
        left = [("Dep. Variable", self._record.data.response_name), ("Model", self._name)]
        tables = [("", pd.DataFrame(self._table(alpha), self._names, headers))]
        return Summary("Delta Method", left, list(self._errors.items()), tables, self._notes)


def _of_function(
    result: Estimates, function: Callable[[Any], Any], name: str | None
) -> tuple[list[str], Array]:
    def called(params: Array) -> Any:
        with np.errstate(all="ignore"):
            found = function(result._shaped(params.copy()))
        return pd.Series(found) if isinstance(found, Mapping) else found

    def values(params: Array) -> Array:
        return np.asarray(called(params), dtype=float).ravel()

    estimates = result._record.estimates
    found = called(estimates)
    if np.ndim(found) > 1 or not np.size(found) or np.asarray(found).dtype.kind not in "fiu":
        raise TypeError(
            "A function for nlcom must return a number, or a one-dimensional array, Series or dict "
            f"of numbers, not {type(found).__name__} of shape {np.shape(found)}."
        )
    own = getattr(function, "__name__", "")
    stem, labelled = name or (own if own.isidentifier() else "f"), isinstance(found, pd.Series)
    names = [stem]
    if np.ndim(found):
        keys = found.index if labelled else range(len(found))
        names = [str(key) if labelled and not name else f"{stem}[{key}]" for key in keys]
    slopes = jacobian(values, estimates, result._errors)
    return names, np.column_stack([values(estimates), slopes])


def nlcom(result: Estimates, given: Any) -> Combinations:
    pairs: list[tuple[str | None, Any]] = [(None, given)]
    if isinstance(given, Mapping):
        pairs = [(str(name), each) for name, each in given.items()]
    elif isinstance(given, list | tuple):
        pairs = [(None, each) for each in given]
    if not pairs:
        raise ValueError("nlcom needs at least one expression.")
    record, names, rows = result._record, list[str](), []
    for at, (name, each) in enumerate(pairs):
        if isinstance(each, str):
            own, found = [name or each.strip()], differentiate(each, record.names, record.estimates)
        elif callable(each):
            own, found = _of_function(result, each, name)
        else:
            raise TypeError(
                "nlcom takes text, a function of params, or a list or dict of those, not "
                f"{type(each).__name__}."
            )
        names += [f"{label} ({at + 1})" if label in names else label for label in own]
        rows.append(found)
    table = np.vstack(rows)
    if broken := [n for n, row in zip(names, table, strict=True) if not np.isfinite(row).all()]:
        raise ValueError(
            f"{listed(broken)} has no finite value or derivative at the estimates, as after a "
            "division by zero or the log of a negative number."
        )
    return Combinations(result, names, table[:, 0], table[:, 1:])
