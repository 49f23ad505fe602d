"""The estimates of a fit and their errors: the part of a result that needs no rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from mmstats._inference import bootstrap
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.distributions import critical_value, two_sided
from mmstats._inference.fit import Coordinates, Fit
from mmstats._messages import Unavailable, choose, strict_keywords
from mmstats._results.about import About
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

if TYPE_CHECKING:
    from mmstats._results.resampling import Draws


class Estimates:
    """Everything is computed on first use, from the attributes that ``__init__`` sets."""

    # The cached properties that `save` evaluates and keeps, so that they outlive the rows.
    _saved: ClassVar[tuple[str, ...]] = ("_model_covariance",)
    # What the columns of ``params`` are called in `tidy`, where it has several.
    _equation_name: ClassVar[str] = "outcome"

    model: Any
    objective: float
    convergence: Convergence
    _about: About
    _coordinates: Coordinates
    _theta: Array
    _cov_options: CovarianceOptions
    _fit_notes: tuple[str, ...]
    _own: Mapping[str, Any]
    _draws: Draws | None

    def __init__(
        self,
        model: Any,
        about: About,
        fit: Fit,
        cov_options: CovarianceOptions,
        notes: tuple[str, ...],
        own: Mapping[str, Any],
    ) -> None:
        vars(self).update(
            model=model,
            objective=fit.solution.value,
            convergence=fit.solution.convergence,
            _fit=fit,
            _about=about,
            _coordinates=fit.coordinates,
            _theta=fit.theta,
            _cov_options=cov_options,
            _fit_notes=notes,
            _own=dict(own),
            _draws=None,
        )
        vars(self)["model"] = model._naming(self._term_names)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are read-only: {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are read-only: {name!r} cannot be deleted.")

    def _replace(self, **attributes: Any) -> Any:
        """A copy with some attributes changed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), **attributes)
        return other

    @cached_property
    def _fit(self) -> Fit:
        """Set by ``__init__``, so this is reached only in a result that was loaded without rows."""
        raise Unavailable(
            "This needs the rows of the data, which were not saved. Save with keep_data=True."
        )

    @cached_property
    def _model_covariance(self) -> Covariance:
        fit = self._fit
        return self.model._covariance(fit, self._cov_options)

    @property
    def _covariance(self) -> Covariance:
        if self._draws is None:
            return self._model_covariance
        return self._draws.covariance.masked(self._mass)

    @property
    def _mass(self) -> Covariance | None:
        """The mask, in params, of the estimates that a mass point leaves without errors."""
        return None

    @property
    def _mean_loss(self) -> float:
        """The objective without any penalty."""
        return self.objective

    @property
    def _estimates(self) -> Array:
        return self._coordinates.params(self._theta)

    def _covariance_of(self, combinations: Array, diagonal: bool = False) -> Array:
        """The covariance of ``combinations @ params``; NaN only where they touch a NaN."""
        rows = combinations if self._draws else combinations @ self._coordinates.matrix
        covariance = self._covariance
        matrix = covariance.matrix
        unknown = np.isnan(np.diagonal(matrix))
        left = rows @ np.where(unknown | unknown[:, None], 0.0, matrix)
        left[(rows[:, unknown] != 0).any(axis=1) | covariance.holds(rows)] = np.nan
        if diagonal:
            return np.einsum("ij,ij->i", left, rows).clip(0)
        product = left @ rows.T
        return 0.5 * (product + product.T)

    @property
    def _errors(self) -> Array:
        return np.sqrt(self._covariance_of(np.eye(len(self._coordinates.names)), diagonal=True))

    @property
    def _df_inference(self) -> float | None:
        """The degrees of freedom of t and F; None for the normal and chi-squared."""
        return self._df_denominator if self.use_t else None

    @property
    def _df_denominator(self) -> float:
        options = self._cov_options
        if self._draws is not None and self._draws.n_groups:
            return self._draws.n_groups - 1
        if self._draws is None and options.n_groups and options.df_correction:
            return max((min(options.n_groups) - 1) * self._informative_share, 1)
        return max(self.df_resid, 1)

    @property
    def _informative_share(self) -> float:
        """The share of the clusters that tell how much the estimates vary."""
        return 1.0

    @property
    def _term_names(self) -> list[str]:
        return self._about.kept_columns if self._about.equations else list(self._coordinates.names)

    @property
    def _flat_index(self) -> pd.Index:
        if not self._about.equations:
            return pd.Index(self._term_names)
        levels = [list(self._about.equations), self._term_names]
        return pd.MultiIndex.from_product(levels, names=[self._equation_name, None])

    def _shaped(self, values: Array) -> Any:
        labels = self._about.equations
        if not labels:
            return pd.Series(values, index=self._term_names)
        return pd.DataFrame(values.reshape(len(labels), -1).T, self._term_names, list(labels))

    def _inference(self, alpha: float) -> Array:
        """Columns of estimate, error, statistic, p-value and the two limits."""
        estimates, errors = self._estimates, self._errors
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = estimates / errors
        pvalues = two_sided(statistics, self._df_inference)
        return np.column_stack([estimates, errors, statistics, pvalues, self._limits(alpha, None)])

    def _limits(self, alpha: float, method: str | None) -> Array:
        if method is None:
            method = "normal" if self._draws is None else "percentile"
        method = choose("method", method, bootstrap.INTERVALS)
        if method == "normal":
            reach = critical_value(alpha, self._df_inference) * self._errors
            return self._estimates[:, None] + np.outer(reach, [-1, 1])
        if self._draws is None:
            raise ValueError(f"{method!r} intervals need replicates: call bootstrap() first.")
        skew = self._accelerations if method == "bca" else None
        draws = self._draws
        limits = bootstrap.interval(
            method, self._estimates, draws.params, alpha, draws.n_groups, skew
        )
        return np.where(np.isnan(self._errors)[:, None], np.nan, limits) if self._mass else limits

    @cached_property
    def _accelerations(self) -> Array:
        """BCa's accelerations, for a bootstrapped result."""
        hessian = self._model_covariance.hessian
        if hessian is None and self._mass:
            return np.zeros(len(self._coordinates.names))
        if hessian is None or self._draws is None:
            raise ValueError("BCa intervals need the curvature of the loss, which this fit lacks.")
        return bootstrap.acceleration(self._fit, hessian, self._draws.groups)

    @property
    def params(self) -> Any:
        """The estimates: a Series, or a DataFrame with a column for each class or quantile."""
        return self._shaped(self._estimates)

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._shaped(self._errors)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors."""
        return self._shaped(self._inference(0.05)[:, 2])

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values for a zero coefficient."""
        return self._shaped(self._inference(0.05)[:, 3])

    @strict_keywords
    def conf_int(self, alpha: float = 0.05, *, method: str | None = None) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        After `bootstrap`, ``method`` is "percentile" (the default), "basic", "normal" or "bca".
        """
        return pd.DataFrame(self._limits(alpha, method), index=self._flat_index)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        index = self._flat_index
        return pd.DataFrame(self._covariance_of(np.eye(len(index))), index, index)

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate, with its error, test and interval."""
        headers = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        labels, terms = self._about.equations, self._term_names
        columns: dict[str, Any] = {"term": terms * max(len(labels), 1)}
        columns.update(zip(headers, self._inference(alpha).T, strict=True))
        if labels:
            columns[self._equation_name] = [label for label in labels for _ in terms]
        return pd.DataFrame(columns)

    @property
    def cov_type(self) -> str:
        """The covariance that was used; "bootstrap" after `bootstrap`."""
        kind = self._cov_options.kind if self._draws is None else "bootstrap"
        return self._model_covariance.substitute or kind if kind in ("nid", "iid") else kind

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal."""
        return self._cov_options.use_t

    @property
    def nobs(self) -> float:
        """The number of rows used, each counted as often as its frequency weight says."""
        return self._about.nobs

    @property
    def df_model(self) -> float:
        """The number of coefficients other than constants."""
        about = self._about
        return float((about.kept.size - about.has_constant) * max(len(about.equations), 1))

    @property
    def df_resid(self) -> float:
        """The number of observations less the number of coefficients."""
        return self.nobs - len(self._coordinates.names)

    @property
    def dropped_columns(self) -> list[str]:
        """The columns left out because earlier ones determine them."""
        kept = set(self._about.kept.tolist())
        return [name for at, name in enumerate(self._about.columns) if at not in kept]

    @property
    def draws(self) -> pd.DataFrame:
        """After `bootstrap`: a row of estimates for each replicate, NaN where it has none."""
        if self._draws is None:
            raise AttributeError("There are no draws until bootstrap() is called.")
        return pd.DataFrame(self._draws.params.copy(), columns=self._flat_index)
