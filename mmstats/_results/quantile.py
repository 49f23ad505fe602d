"""Results of quantile regression: at one level, composite, and at several levels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.instruments.linear import LinearIV
from mmstats._estimators.least_squares import LeastSquares
from mmstats._estimators.pipeline import estimate
from mmstats._estimators.quantile import explained_share
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.quantile_covariance import joined, near_covariance
from mmstats._inference.wald import HypothesisTest
from mmstats._losses.squared import Squared
from mmstats._messages import Unavailable, listed, strict_keywords
from mmstats._record.schema import Record
from mmstats._report import plots
from mmstats._report.terms import Selectors
from mmstats._results import wald_tests
from mmstats._results.base import Results
from mmstats._results.fitted import lazy_on_dask
from mmstats._results.least_squares import LeastSquaresResults
from mmstats._results.residuals import ResidualResults
from mmstats._typing import Array


def _bounded_influence(z: Array) -> Array:
    return 1 / np.maximum(np.abs(z), 1.0)


class CheckResults(ResidualResults):
    """What quantile and composite fits share."""

    _saved = (*ResidualResults._saved, "prsquared", "smooth_bandwidth")

    @property
    def _lr_covariance(self) -> Covariance:
        found = self._model_covariance
        return found if found.axes is None else replace(found, hessian=None)

    @cached_property
    def prsquared(self) -> float:
        """Koenker and Machado's R¹: one less the check loss over that of a constant."""
        if self._record.data.instruments:
            raise Unavailable("An instrumented quantile minimizes no loss, so it has no R-squared.")
        return explained_share(self._fit)

    @cached_property
    def smooth_bandwidth(self) -> float | None:
        """The bandwidth of a smoothed fit, in the units of y; None for an exact one."""
        return self._fit.objective.loss.width

    @property
    def _weight_function(self) -> Callable[[Array], Array]:
        return _bounded_influence

    def _smoothing(self) -> list[tuple[str, object]]:
        if self.smooth_bandwidth is None:
            return []
        return [
            ("Smoothing", self._record.settings["smooth"]),
            ("Bandwidth", f"{self.smooth_bandwidth:.4g}"),
        ]

    def _statistics(self) -> list[tuple[str, object]]:
        if self._record.data.instruments:
            return self._smoothing()
        fit = [
            ("Pseudo R-squared", f"{self.prsquared:.4f}"),
            ("Mean loss", f"{self.objective:.6g}"),
        ]
        return [*fit, *self._smoothing()]

    def _table_statistics(self) -> dict[str, object]:
        return {} if self._record.data.instruments else {"Pseudo R-squared": self.prsquared}


class QuantileResults(CheckResults):
    """A quantile regression at one level."""

    @property
    def q(self) -> float:
        """The quantile."""
        return self._record.settings["q"]

    @property
    def _informative_share(self) -> float:
        # Far from the median, only the clusters that have rows in the tail have large scores.
        return 4 * self.q * (1 - self.q)

    @cached_property
    def _lr_covariance(self) -> Covariance:
        if self._record.errors.kind != "nid" or self._record.draws or self._record.data.absorbed:
            return super()._lr_covariance
        return near_covariance(self._fit, super()._lr_covariance)

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate, with its error, test, interval and quantile.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.tidy()
        """
        return super().tidy(alpha).assign(q=self.q)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Quantile", f"{self.q:g}"), *super()._statistics()]


class CompositeResults(CheckResults):
    """A composite quantile regression: an intercept for each level, then the shared slopes."""

    _equation_name = "q"

    @property
    def q(self) -> tuple[float, ...]:
        """The quantiles."""
        return tuple(self._record.settings["q"])

    @property
    def _outputs(self) -> tuple[Any, ...]:
        return self.q

    @property
    def _n_more_constants(self) -> int:
        return len(self.q) - 1

    @property
    def _layout(self) -> Array:
        count, kept = len(self.q), self._record.kept
        if self._record.data.absorbed:
            return np.tile(np.arange(kept.size), (count, 1))
        slopes = kept != self._record.data.intercept
        return np.where(slopes, count + np.cumsum(slopes) - 1, np.arange(count)[:, None])

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Quantiles", len(self.q)), *super()._statistics()]


class MultiQuantileResults(Results):
    """Quantile regressions at several levels, with their joint covariance.

    ``params``, ``bse`` and ``pvalues`` have a column for each quantile, and ``res[0.5]`` is an
    ordinary result. Tests address a coefficient as ``0.5:income``.
    """

    _equation_name = "q"

    @cached_property
    def _plain(self) -> tuple[QuantileResults, ...]:
        """The result at each level, before any bootstrap."""
        records, fit = self._record.levels, vars(self).get("_fit")
        fits = [None] * len(records) if fit is None else fit.levels
        pairs = zip(records, fits, strict=True)
        return tuple(QuantileResults(self.model, *pair, self._link) for pair in pairs)

    @property
    def _levels(self) -> tuple[QuantileResults, ...]:
        return tuple(map(self._level, range(len(self))))

    def _level(self, at: int) -> QuantileResults:
        level, draws, block = self._plain[at], self._record.draws, self._blocks()[at]
        if draws is None:
            return level
        count, rows = len(level._record.curves), np.eye(len(self._record.names))[block]
        curves = draws.curves and draws.curves[at * count : (at + 1) * count]
        mask = draws.mask and draws.mask.mapped(rows)
        draws = replace(draws, params=draws.params[:, block], curves=curves, mask=mask)
        other = level._replace(replace(level._record, draws=draws))
        if "_accelerations" in vars(self):
            vars(other)["_accelerations"] = self._accelerations[block]
        return other

    @cached_property
    def _model_covariance(self) -> Covariance:
        if self._record.covariance is not None:
            return self._record.covariance
        options, plain = self._record.errors, self._plain
        if self._record.data.shapes:
            fits = [level._fit.linearized for level in plain]  # type: ignore[attr-defined]
            return joined([level._model_covariance for level in plain], fits, options)
        joint = self._fit.covariance(options)
        if joint.hessian is not None and not joint.notes and joint.freedom is None:
            for level, block in zip(plain, self._blocks(), strict=True):
                own = Covariance(joint.matrix[block, block], joint.hessian[block, block])
                vars(level).setdefault("_model_covariance", own)
        return joint

    def _completed(self) -> Record:
        record = super()._completed()  # The draws of all levels are saved once.
        return replace(record, levels=tuple(replace(each, draws=None) for each in record.levels))

    def _blocks(self) -> list[slice]:
        size = self._record.kept.size
        return [slice(at * size, (at + 1) * size) for at in range(len(self))]

    @property
    def q(self) -> tuple[float, ...]:
        """The quantiles."""
        return self._record.equations

    def __getitem__(self, q: float) -> QuantileResults:
        near = [at for at, level in enumerate(self.q) if abs(level - q) < 1e-9]
        if not near:
            raise KeyError(f"{q!r} was not fitted; the quantiles are {listed(self.q, 20)}.")
        return self._level(near[0])

    def __iter__(self) -> Iterator[QuantileResults]:
        return iter(self._levels)

    def __len__(self) -> int:
        return len(self._record.levels)

    @property
    def _informative_share(self) -> float:
        return min(part._informative_share for part in self._plain)

    @property
    def prsquared(self) -> pd.Series:
        """Koenker and Machado's R¹ at each quantile."""
        return pd.Series({part.q: part.prsquared for part in self._plain})

    @property
    def _spanning(self) -> list[int]:
        """The positions of the levels whose estimates determine all the others."""
        return list(range(len(self)))

    @strict_keywords
    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """The Wald test that the slopes are the same at every quantile, as R's ``anova.rq``.

        ``terms`` names the terms or columns to test; by default all but the intercept.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit(q=[0.25, 0.5, 0.75])
        >>> res.test_equal_slopes()
        """
        record, count = self._record, len(self)
        columns = np.flatnonzero(record.kept != record.data.intercept)
        if terms is not None:
            found = wald_tests.term_columns(self, terms).values()
            columns = np.unique(np.concatenate([columns[:0], *found]))
        if count < 2 or columns.size == 0:
            raise ValueError("Testing equal slopes needs at least two quantiles and one slope.")
        steps = np.diff(np.eye(count)[self._spanning], axis=0)
        differences = np.kron(steps, np.eye(record.kept.size)[columns])
        chi2, df = wald_tests.joint(self, differences)
        denominator = self._df_inference
        if self._freedom is not None and self.use_t:
            statistic, denominator = wald_tests.as_f(self, differences, chi2, df)
            chi2 = statistic * df
        elif denominator in (None, self.df_resid):
            denominator = self.nobs * count - df
        null = (
            f"the slopes of {listed(np.array(record.kept_columns, dtype=object)[columns])} are "
            f"equal at q = {', '.join(f'{q:g}' for q in self.q)}"
        )
        pvalue, law = chi2_tail(chi2, df, denominator), f"F({df}, {denominator:.0f})"
        return HypothesisTest(chi2 / df, pvalue, df, "Wald test of equal slopes", null, law)

    @strict_keywords
    @lazy_on_dask
    def predict(self, exog: Any = None, rearrange: bool = True) -> Any:
        """A column of predictions for each quantile.

        With ``rearrange``, each row is sorted so that the quantiles never cross (Chernozhukov,
        Fernández-Val and Galichon, 2010).

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit(q=[0.25, 0.5, 0.75])
        >>> res.predict({"income": [500, 1000]})
        """
        ranks = np.argsort(np.argsort(self.q))
        mean = (lambda eta: np.sort(eta, axis=0)[ranks]) if rearrange else np.positive
        return self._predicted(exog, mean, self.q)

    @strict_keywords
    def plot(
        self,
        terms: Selectors | None = None,
        *,
        drop: Selectors | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        ols: bool = True,
        uniform: bool = True,
        ax: Any = None,
    ) -> Any:
        """Each coefficient across the quantiles, with its bands and the least-squares line.

        The darker band is pointwise. The lighter, ``uniform`` one holds at all quantiles at once.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit(q=[0.25, 0.5, 0.75])
        >>> axes = res.plot(terms="income")
        """
        return plots().quantiles(
            self, terms, drop, labels, alpha, self._mean_fit() if ols else None, uniform, ax
        )

    def _mean_fit(self) -> Results:
        sample, options = self._fit.sample, CovarianceOptions("HC1", False)
        if sample.data.absorbed:
            sample, clustered = AbsorbedSample(sample.data, Squared), self._record.errors.groups
            options = self._record.errors if clustered else options
        fit = estimate(LinearIV() if sample.data.instruments else LeastSquares(), sample)
        record = fit.record(options, model="OLS", title="", arguments={})
        return LeastSquaresResults(self.model, record, fit, self._link)

    @property
    def _corner(self) -> str:
        return "q"

    def _statistics(self) -> list[tuple[str, object]]:
        if self._record.data.instruments:
            return [("Quantiles", len(self)), *self._plain[0]._smoothing()]
        if (source := getattr(self._record.data, "source", None)) is not None:
            source.foresee(*(lambda part=part: part.prsquared for part in self._plain))
        shares = [
            (f"Pseudo R-squared, q={part.q:g}", f"{part.prsquared:.4f}") for part in self._plain
        ]
        return [
            *(shares if len(shares) <= 5 else [("Quantiles", len(shares))]),
            *self._plain[0]._smoothing(),
        ]
