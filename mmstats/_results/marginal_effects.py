"""What ``get_margeff()`` returns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mmstats._inference.distributions import critical_value, two_sided
from mmstats._messages import Unavailable, strict_keywords
from mmstats._report import Summary
from mmstats._results.fitted import Fitted
from mmstats._typing import Array

_HEADINGS = {"dydx": "dy/dx", "eydx": "d(lny)/dx", "dyex": "dy/d(lnx)", "eyex": "d(lny)/d(lnx)"}


class MarginalEffects:
    """Marginal effects with delta-method errors, under statsmodels' names.

    Arrays have a row for each effect and, in a multinomial model, a column for each class.
    """

    def __init__(
        self,
        result: Fitted,
        names: list[str],
        at: str,
        method: str,
        effects: Array,
        gradients: Array | None,
        notes: tuple[str, ...],
        others: dict[int, Array] | None = None,
        apart: Array | None = None,
    ) -> None:
        """``apart`` has the effects' moves by errors that are independent of the params'."""
        self._names, self._at, self._method, self._notes = names, at, method, notes
        self._record, self._outcomes, self._effects = result._record, result._outcomes, effects
        self._name = result._name
        self._outcome_name, self._df = result._equation_name, result._df_inference
        self._covariance, self._converged = None, result.convergence.converged
        self._errors = {"Std. errors": result._errors_label} | result._clusters()
        if gradients is not None:
            by_outcome = gradients.transpose(1, 0, 2, 3)[..., result._record.kept]
            width = max(result._record.estimates.size, max(others or [-1]) + 1)
            on_params = np.zeros((effects.size, width))
            for position, rates in (others or {}).items():
                on_params[:, position] = rates.T.ravel()
            for output, positions in enumerate(result._layout):
                on_params[:, positions] += by_outcome[:, :, output].reshape(effects.size, -1)
            self._covariance = result._covariance_of(on_params)
            if apart is not None:
                moves = apart.reshape(-1, effects.size)
                self._covariance += moves.T @ moves
            self._df = result._df_of(on_params)
            if np.isnan(self._covariance).any():
                self._notes += result._covariance.notes

    def __repr__(self) -> str:
        return "<Marginal effects of each row>" if self._at == "all" else repr(self.summary())

    def _repr_html_(self) -> str | None:
        return None if self._at == "all" else self.summary().as_html()

    def _footer(self) -> dict[str, object]:
        model = f"{self._name}, {_HEADINGS[self._method]}"
        return {"Model": model, "Observations": round(self._record.nobs)} | self._errors

    def _shaped(self, flat: Array) -> Array:
        return flat.reshape(len(self._outcomes), -1).T if self._outcomes else flat

    def _table(self, alpha: float = 0.05) -> Array:
        """Columns of effect, error, statistic, p-value and limits, for each outcome in turn."""
        errors, effects = np.sqrt(np.diagonal(self.margeff_cov).clip(0)), self._effects.T.ravel()
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = effects / errors
        reach = critical_value(alpha, self._df) * errors
        tests = statistics, two_sided(statistics, self._df)
        return np.column_stack([effects, errors, *tests, effects - reach, effects + reach])

    @property
    def margeff(self) -> Array:
        """The effects; for ``at="all"``, with a first axis over the rows."""
        effects = np.moveaxis(self._effects, -1, 0) if self._at == "all" else self._effects
        return (effects if self._outcomes else effects[..., 0]).copy()

    @property
    def margeff_cov(self) -> Array:
        """Their covariance, for each outcome in turn."""
        if self._covariance is None:
            raise Unavailable('With at="all" there is only margeff; the others need an average.')
        return self._covariance.copy()

    @property
    def margeff_se(self) -> Array:
        """Their standard errors."""
        return self._shaped(self._table()[:, 1])

    @property
    def tvalues(self) -> Array:
        """The effects over their errors."""
        return self._shaped(self._table()[:, 2])

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values for no effect."""
        return self._shaped(self._table()[:, 3])

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper limits, along the second axis.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> effects = mmstats.logit("inlf ~ educ + age", mroz).fit().get_margeff()
        >>> effects.conf_int()
        """
        return np.stack([self._shaped(limits) for limits in self._table(alpha)[:, 4:].T], axis=1)

    @strict_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each effect, with statsmodels' headers.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> effects = mmstats.logit("inlf ~ educ + age", mroz).fit().get_margeff()
        >>> effects.summary_frame()
        """
        index = pd.Index(self._names)
        if self._outcomes:
            index = pd.MultiIndex.from_product(
                [list(self._outcomes), index], names=["endog", "exog"]
            )
        headers = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return pd.DataFrame(self._table(alpha), index, [_HEADINGS[self._method], *headers])

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each effect, with the columns of a result's ``tidy()``.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> effects = mmstats.logit("inlf ~ educ + age", mroz).fit().get_margeff()
        >>> effects.tidy()
        """
        headers = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        frame = pd.DataFrame(self._table(alpha), columns=headers)
        frame.insert(0, "term", self._names * max(len(self._outcomes), 1))
        if self._outcomes:
            frame[self._outcome_name] = [each for each in self._outcomes for _ in self._names]
        return frame

    @strict_keywords
    def summary(self, alpha: float = 0.05) -> Summary:
        """The effects laid out as in a result's summary.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> effects = mmstats.logit("inlf ~ educ + age", mroz).fit().get_margeff()
        >>> effects.summary()
        """
        letter, record = "z" if self._df is None else "t", self._record
        headers = [_HEADINGS[self._method], "std err", letter, f"P>|{letter}|"]
        headers += [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        name = record.data.response_name if self._outcome_name == "outcome" else self._outcome_name
        corners = [f"{name}={label}" for label in self._outcomes] or [""]
        parts = np.split(self._table(alpha), len(corners))
        frames = [pd.DataFrame(part, self._names, headers) for part in parts]
        left = [
            ("Dep. Variable", record.data.response_name),
            ("Method", self._method),
            ("At", self._at),
        ]
        tables = list(zip(corners, frames, strict=True))
        return Summary(f"{self._name} Marginal Effects", left, [], tables, self._notes)
