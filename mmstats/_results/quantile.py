"""Results of quantile regression: at one level, composite, and at several levels."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.bootstrap import Plan
from mmstats._inference.covariance import Covariance
from mmstats._inference.distributions import chi2_tail
from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.mass_points import mass_points
from mmstats._inference.quantile_covariance import for_wild_draws, near_covariance
from mmstats._inference.wald import HypothesisTest
from mmstats._linalg.matrix import block_diagonal
from mmstats._messages import listed, strict_keywords
from mmstats._results import wald_tests
from mmstats._results.base import Results
from mmstats._results.fitted import lazy_on_dask
from mmstats._results.residuals import ResidualResults
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array


def _bounded_influence(z: Array) -> Array:
    return 1 / np.maximum(np.abs(z), 1.0)


def _mass_of(result: Results, parts: Sequence[Results]) -> Covariance | None:
    """A result that was saved without its rows cannot find it."""
    if "_fit" not in vars(parts[0]):
        return None
    mask = mass_points([getattr(part, "_relaxed_fit", part._fit) for part in parts])
    return mask and mask.mapped(result._coordinates.matrix)


class CheckResults(ResidualResults):
    """What quantile and composite fits share."""

    _saved = (*ResidualResults._saved, "prsquared", "smooth_bandwidth", "_mass")

    @cached_property
    def _mass(self) -> Covariance | None:
        return _mass_of(self, [self])

    @property
    def _lr_covariance(self) -> Covariance:
        found = self._model_covariance
        return found if found.axes is None else replace(found, hessian=None)

    @cached_property
    def prsquared(self) -> float:
        """Koenker and Machado's R¹: one less the check loss over that of a constant."""
        fit = self._fit
        return self.model._explained_share(fit)

    @cached_property
    def smooth_bandwidth(self) -> float | None:
        """The bandwidth of a smoothed fit, in the units of y; None for an exact one."""
        return getattr(self._fit.objective.loss, "bandwidth", None)

    @property
    def _weight_function(self) -> Callable[[Array], Array]:
        return _bounded_influence

    def _replicate(self, plan: Plan) -> tuple[Array, Array]:
        fit = self._fit
        if plan.scheme.method == "wild":
            fit = for_wild_draws(fit, plan.scheme.groups)
        return Results._replicate(self._replace(_fit=fit), plan)

    def _smoothing(self) -> list[tuple[str, object]]:
        if self.smooth_bandwidth is None:
            return []
        return [("Smoothing", self._own["smooth"]), ("Bandwidth", f"{self.smooth_bandwidth:.4g}")]

    def _statistics(self) -> list[tuple[str, object]]:
        fit = [
            ("Pseudo R-squared", f"{self.prsquared:.4f}"),
            ("Mean loss", f"{self.objective:.6g}"),
        ]
        return [*fit, *self._smoothing()]

    def _table_statistics(self) -> dict[str, object]:
        return {"Pseudo R-squared": self.prsquared}


class QuantileResults(CheckResults):
    """A quantile regression at one level."""

    @property
    def q(self) -> float:
        """The quantile."""
        return self._own["q"]

    @property
    def _informative_share(self) -> float:
        # Far from the median, only the clusters that have rows in the tail have large scores.
        return 4 * self.q * (1 - self.q)

    @cached_property
    def _lr_covariance(self) -> Covariance:
        if self._cov_options.kind != "nid" or self._draws is not None:
            return super()._lr_covariance
        return near_covariance(self._fit, super()._lr_covariance)

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate, with its error, test, interval and quantile."""
        return super().tidy(alpha).assign(q=self.q)

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Quantile", f"{self.q:g}"), *super()._statistics()]


class CompositeResults(CheckResults):
    """A composite quantile regression: an intercept for each level, then the shared slopes."""

    _equation_name = "q"

    @property
    def q(self) -> tuple[float, ...]:
        """The quantiles."""
        return tuple(self._own["q"])

    @property
    def _outputs(self) -> tuple[Any, ...]:
        return self.q

    @property
    def _layout(self) -> Array:
        count, kept = len(self.q), self._about.kept
        slopes = kept != self._about.intercept
        return np.where(slopes, count + np.cumsum(slopes) - 1, np.arange(count)[:, None])

    def _statistics(self) -> list[tuple[str, object]]:
        return [("Quantiles", len(self.q)), *super()._statistics()]


class MultiQuantileResults(Results):
    """Quantile regressions at several levels, with their joint covariance.

    ``params``, ``bse`` and ``pvalues`` have a column for each quantile, and ``res[0.5]`` is an
    ordinary result. Tests address a coefficient as ``0.5:income``.
    """

    _equation_name = "q"
    _saved = (*Results._saved, "_mass")
    _parts: tuple[QuantileResults, ...]

    def __init__(self, parts: Sequence[QuantileResults]) -> None:
        first, records = parts[0], [part.convergence for part in parts]
        levels = tuple(part.q for part in parts)
        coordinates = Coordinates(
            tuple(f"{q:g}:{name}" for q in levels for name in first._coordinates.names),
            block_diagonal([part._coordinates.matrix for part in parts]),
            np.concatenate([part._coordinates.shift for part in parts]),
            np.concatenate([part._coordinates.noise + 0 * part._theta for part in parts]),
        )
        vars(self).update(
            model=first.model,
            objective=float(np.mean([part.objective for part in parts])),
            convergence=Convergence(
                records[0].method,
                all(record.converged for record in records),
                sum(record.iterations for record in records),
                max(record.optimality for record in records),
            ),
            _parts=tuple(parts),
            _about=replace(first._about, equations=levels),
            _coordinates=coordinates,
            _theta=np.concatenate([part._theta for part in parts]),
            _cov_options=first._cov_options,
            _fit_notes=tuple(dict.fromkeys(note for part in parts for note in part._fit_notes)),
            _own={**first._own, "q": levels},
            _draws=None,
        )

    @cached_property
    def _fit(self) -> Fit:
        """The first level's: all share its rows."""
        return self._parts[0]._fit

    @cached_property
    def _model_covariance(self) -> Covariance:
        fits = [part._fit for part in self._parts]
        joint = self.model._joint_covariance(fits, self._cov_options)
        if joint.hessian is not None and not joint.notes:
            for part, block in zip(self._parts, self._blocks(), strict=True):
                own = Covariance(joint.matrix[block, block], joint.hessian[block, block])
                vars(part).setdefault("_model_covariance", own)
        return joint

    @cached_property
    def _mass(self) -> Covariance | None:
        return _mass_of(self, self._parts)

    def _blocks(self) -> list[slice]:
        size = self._about.kept.size
        return [slice(at * size, (at + 1) * size) for at in range(len(self._parts))]

    @property
    def q(self) -> tuple[float, ...]:
        """The quantiles."""
        return self._about.equations

    def __getitem__(self, q: float) -> QuantileResults:
        near = [at for at, level in enumerate(self.q) if abs(level - q) < 1e-9]
        if not near:
            raise KeyError(f"{q!r} was not fitted; the quantiles are {listed(self.q, 20)}.")
        part, draws = self._parts[near[0]], self._draws
        if draws is None:
            return part
        return part._replace(_draws=replace(draws, params=draws.params[:, self._blocks()[near[0]]]))

    def __iter__(self) -> Iterator[QuantileResults]:
        return (self[q] for q in self.q)

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def df_model(self) -> float:
        """The number of slopes at each quantile."""
        return self._parts[0].df_model

    @property
    def df_resid(self) -> float:
        """The number of observations less the number of coefficients at each quantile."""
        return self._parts[0].df_resid

    @property
    def _informative_share(self) -> float:
        return min(part._informative_share for part in self._parts)

    @property
    def prsquared(self) -> pd.Series:
        """Koenker and Machado's R¹ at each quantile."""
        return pd.Series({part.q: part.prsquared for part in self._parts})

    @strict_keywords
    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """The Wald test that the slopes are the same at every quantile, as R's ``anova.rq``.

        ``terms`` names the terms or columns to test; by default all but the intercept.
        """
        about, count = self._about, len(self._parts)
        columns = np.flatnonzero(about.kept != about.intercept)
        if terms is not None:
            found = wald_tests.term_columns(self, terms).values()
            columns = np.unique(np.concatenate([columns[:0], *found]))
        if count < 2 or columns.size == 0:
            raise ValueError("Testing equal slopes needs at least two quantiles and one slope.")
        differences = np.kron(np.diff(np.eye(count), axis=0), np.eye(about.kept.size)[columns])
        chi2, df = wald_tests.joint(self, differences)
        denominator = self._df_inference
        if denominator in (None, self.df_resid):
            denominator = self.nobs * count - df
        null = (
            f"the slopes of {listed(np.array(about.kept_columns, dtype=object)[columns])} are "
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
        """
        if not rearrange:
            return super().predict(exog)
        ranks = np.argsort(np.argsort(self.q))
        ordered = self._replace(_mean=lambda eta: np.sort(eta, axis=0)[ranks])
        return Results.predict(ordered, exog)

    def plot(self, terms: str | Sequence[str] | None = None, **options: Any) -> Any:
        """Each coefficient across the quantiles, with its band and the least-squares line."""
        return self._plot("quantiles", terms=terms, **options)

    def _least_squares(self) -> Results:
        _ = self._fit
        return self.model._least_squares()

    @property
    def _lr_refusal(self) -> str:
        return "it compares fits at one quantile. Take one from each, as in res[0.5]."

    def _replicate(self, plan: Plan) -> tuple[Array, Array]:
        # One seed gives every level the same resamples, and so their joint distribution.
        params, lost = zip(*(part._replicate(plan) for part in self._parts), strict=True)
        return np.hstack(params), np.hstack(lost)

    @cached_property
    def _accelerations(self) -> Array:
        return np.concatenate([part._accelerations for part in self])

    @property
    def _corner(self) -> str:
        return "q"

    def _statistics(self) -> list[tuple[str, object]]:
        shares = [
            (f"Pseudo R-squared, q={part.q:g}", f"{part.prsquared:.4f}") for part in self._parts
        ]
        return [
            *(shares if len(shares) <= 5 else [("Quantiles", len(shares))]),
            *self._parts[0]._smoothing(),
        ]
