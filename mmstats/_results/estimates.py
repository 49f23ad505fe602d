"""The estimates of a fit and their errors: the part of a result that needs no rows."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np
import pandas as pd

from mmstats._estimators.base import ModelFit
from mmstats._inference import bootstrap
from mmstats._inference.covariance import CLUSTERED, CORRECTED, DEPENDENT, SANDWICHES, Covariance
from mmstats._inference.distributions import critical_value, two_sided
from mmstats._inference.freedom import Freedom
from mmstats._inference.uniform import uniform_critical_value
from mmstats._inference.wald import independent_rows
from mmstats._losses.links import Link
from mmstats._messages import Unavailable, choose, strict_keywords
from mmstats._record.data import NEEDS_ROWS
from mmstats._record.schema import Record
from mmstats._results.other_errors import with_other_errors
from mmstats._solvers.solution import Convergence
from mmstats._typing import Array

NO_ERRORS = (
    "A penalized fit has no standard errors or p-values, as shrinkage and selection make the usual "
    "ones wrong. Use debias() for valid intervals, or bootstrap() for the fit's stability."
)
_Member = TypeVar("_Member")
# A statistic that can grow with the rows is saved without them only up to this size.
_SMALL_BYTES = 72_000


class _Guarded:
    def __init__(self, member: Any, refusal: Callable[[Any], str | None]) -> None:
        self._member, self._refusal = member, refusal

    def __get__(self, result: Any, owner: type) -> Any:
        if result is not None and (reason := self._refusal(result)):
            raise Unavailable(reason)
        return self._member.__get__(result, owner)


def unless(refusal: Callable[[Any], str | None]) -> Callable[[_Member], _Member]:
    """Take a member from the results for which ``refusal`` gives a reason."""
    return cast(Any, partial(_Guarded, refusal=refusal))


def with_errors(member: _Member) -> _Member:
    return unless(lambda result: None if result._has_errors else NO_ERRORS)(member)


@lru_cache(maxsize=8)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Copying an index is much quicker than making one, which shows in a loop of small fits."""
    return pd.Index(list(names))


class Estimates:
    """A record, and its fit if that still has its rows. The rest is computed on first use."""

    # The cached properties that `save` evaluates and keeps, so that they outlive the rows.
    _saved: ClassVar[tuple[str, ...]] = ("_accelerations",)
    # What the columns of ``params`` are called in `tidy`, where it has several.
    _equation_name: ClassVar[str] = "outcome"

    model: Any
    _record: Record
    _link: Link

    def __init__(self, model: Any, record: Record, fit: ModelFit | None, link: Link) -> None:
        vars(self).update(model=model, _record=record, _link=link)
        if fit is not None:
            vars(self)["_fit"] = fit
        for name in self._saved if record.statistics else ():
            if name.lstrip("_") in record.statistics:
                vars(self)[name] = record.statistics[name.lstrip("_")]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Results are read-only: {name!r} cannot be set.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"Results are read-only: {name!r} cannot be deleted.")

    def _replace(self, record: Record) -> Self:
        """The same fit with other errors or draws."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _record=record)
        stale = ["_model_covariance"] * (record.covariance is not self._record.covariance)
        for name in ("_covariance", "_accelerations", "_lr_covariance", *stale):
            vars(other).pop(name, None)
        return other

    def _completed(self) -> Record:
        """The record, with all that is computed on first use."""
        statistics, origin = {}, self._origin and self._origin._completed()
        for name in self._saved:
            with contextlib.suppress(ValueError):  # a statistic that this fit does not have
                value = getattr(self, name)
                parts = value if isinstance(value, tuple) else ()
                if sum(getattr(part, "nbytes", 0) for part in parts) <= _SMALL_BYTES:
                    statistics[name.lstrip("_")] = value
        known = {"covariance": self._model_covariance, "statistics": statistics, "origin": origin}
        levels = tuple(level._completed() for level in self._levels)
        return replace(self._record, **known, levels=levels)  # type: ignore[arg-type]

    @cached_property
    def _fit(self) -> ModelFit:
        """Set by ``__init__``, so this is reached only in a result that was loaded without rows."""
        raise Unavailable(NEEDS_ROWS)

    @cached_property
    def _origin(self) -> Self | None:
        """The penalized result that chose a refit's columns."""
        record, fit = self._record.origin, vars(self).get("_fit")
        return type(self)(self.model, record, fit and fit.origin, self._link) if record else None

    @property
    def _levels(self) -> tuple[Any, ...]:
        """The result at each of several quantiles."""
        return ()

    @property
    def objective(self) -> float:
        """The mean loss plus any penalty, at the estimates."""
        return self._record.objective

    @property
    def convergence(self) -> Convergence:
        """How the solver ended, with its certificate."""
        return self._record.convergence

    @cached_property
    def _model_covariance(self) -> Covariance:
        return self._record.covariance or self._fit.covariance(self._record.errors)

    @cached_property
    def _covariance(self) -> Covariance:
        """Of theta; after `bootstrap`, of params."""
        if (draws := self._record.draws) is None:
            return self._model_covariance
        return Covariance(bootstrap.covariance(draws.params), notes=draws.notes).masked(draws.mask)

    @property
    def _is_shrunk(self) -> bool:
        """Whether ``params`` are a penalized fit's, and not debiased."""
        return self._record.selection is not None and self._record.selection.shrunk is None

    @property
    def _has_errors(self) -> bool:
        return not self._is_shrunk or self._record.draws is not None

    @property
    def _fixed(self) -> Array:
        """Which params the equalities determine."""
        constraints, count = self._record.constraints, len(self._record.names)
        return np.zeros(count, bool) if constraints is None else constraints.fixes(np.eye(count))

    def _covariance_of(self, combinations: Array, diagonal: bool = False) -> Array:
        """The covariance of ``combinations @ params``; NaN only where they touch a NaN."""
        record = self._record
        if not self._has_errors:
            return np.full((len(combinations),) * (1 if diagonal else 2), np.nan)
        if record.constraints is not None:
            combinations = combinations * ~record.constraints.fixes(combinations)[:, None]
        rows = combinations if record.draws else combinations @ record.jacobian
        matrix = self._covariance.matrix
        unknown = np.isnan(np.diagonal(matrix))
        left = rows @ np.where(unknown | unknown[:, None], 0.0, matrix)
        left[(rows[:, unknown] != 0).any(axis=1) | self._covariance.holds(rows)] = np.nan
        if diagonal:
            return np.einsum("ij,ij->i", left, rows).clip(0)
        product = left @ rows.T
        return 0.5 * (product + product.T)

    @property
    def _errors(self) -> Array:
        count, draws = len(self._record.names), self._record.draws
        if not self._is_shrunk:
            return np.sqrt(self._covariance_of(np.eye(count), diagonal=True))
        # The columns may be too many for a covariance matrix.
        known = (
            np.zeros((0, count)) if draws is None else draws.params[~np.isnan(draws.params[:, 0])]
        )
        return known.std(axis=0, ddof=1) if len(known) > 1 else np.full(count, np.nan)

    @property
    def _df_inference(self) -> float | None:
        """The degrees of freedom of t and F; None for the normal and chi-squared."""
        saturated = self._record.selection is not None and self.df_resid < 1
        return self._df_denominator if self.use_t and not saturated else None

    @property
    def _df_denominator(self) -> float:
        options, draws = self._record.errors, self._record.draws
        if draws is not None and draws.n_groups:
            return draws.n_groups - 1
        if draws is None and options.n_groups and options.df_correction:
            return max((min(options.n_groups) - 1) * self._informative_share, 1)
        return max(self.df_resid, 1)

    @property
    def _freedom(self) -> Freedom | None:
        """What gives each combination of the params its own degrees of freedom, if it has them."""
        record = self._record
        if record.errors.kind not in CORRECTED or record.draws or record.selection is not None:
            return None
        return self._model_covariance.freedom

    def _df_of(self, combinations: Array | None = None, use_t: bool | None = None) -> Any:
        """`_df_inference` for the params or for combinations: under CR2 and CR3, one for each."""
        df = self._df_inference if use_t is None else self._df_denominator if use_t else None
        if df is None or (freedom := self._freedom) is None:
            return df
        rows = self._record.jacobian
        return freedom.each(rows if combinations is None else combinations @ rows)

    @property
    def _own_df(self) -> Array:
        return np.where(self._errors > 0, self._df_of(), np.nan)

    def _as_f(self, combinations: Array, chi2: float, df: int) -> tuple[float, float]:
        """The F of a Wald statistic, and its denominator's degrees of freedom.

        Under CR2 and CR3 this is Hotelling's T², as Pustejovsky and Tipton (2018) approximate it;
        it is NaN where the clusters are too few.
        """
        if (freedom := self._freedom) is None or not df:
            return chi2 / max(df, 1), self._df_denominator
        wishart = freedom.joint(combinations @ self._record.jacobian)
        spare = wishart - independent_rows(combinations) + 1
        return (chi2 / df * spare / wishart, spare) if spare > 0 else (np.nan, np.nan)

    @property
    def _informative_share(self) -> float:
        """The share of the clusters that tell how much the estimates vary."""
        return 1.0

    @property
    def _name(self) -> str:
        return "IV " * bool(self._record.data.instruments) + self._record.model

    @property
    def _errors_label(self) -> str:
        options, draws = self._record.errors, self._record.draws
        if draws is not None:
            return f"{'cluster ' * bool(draws.n_groups)}{draws.method} bootstrap"
        if self._record.selection is None:
            return self._model_covariance.substitute or options.label
        dependent = options.kind in DEPENDENT
        return "none" if self._is_shrunk else "debiased" + f", {options.label}" * dependent

    def _clusters(self) -> dict[str, object]:
        draws = self._record.draws
        if draws is None and self._record.errors.kind not in CLUSTERED:
            return {}
        counts = self._record.errors.n_groups if draws is None else (draws.n_groups,)
        return {"Clusters": " x ".join(map(str, counts))} if any(counts) else {}

    # What a likelihood-ratio test asks.

    @property
    def _lr_refusal(self) -> str | None:
        """Why this fit cannot take part in one, if it cannot."""
        record = self._record
        if record.data.instruments:
            return "an instrumented fit minimizes no loss. Use wald_test() or anderson_rubin()."
        if record.levels:
            return "it compares fits at one quantile. Take one from each, as in res[0.5]."
        if (record.origin or record).selection is not None:
            return "a fit is penalized, or its columns were chosen from the same data."
        if record.constraints is not None and not record.constraints.allowed.equal.all():
            return "a fit is under inequality constraints, so the rise is not chi-squared."
        if record.correction is not None:
            return "a bias-corrected fit is not the minimum of its loss."
        if record.curves:
            return "a fit has shape terms, under which the rise in the loss is not chi-squared."
        return None

    @property
    def _lr_covariance(self) -> Covariance:
        """The Hessian and the covariance that calibrate the test."""
        return self._model_covariance

    def _classical_lr(self, full: float, restricted: float) -> float | None:
        """The statistic from the two mean losses, where it is chi-squared as it stands."""
        if self._fit.objective.loss.likelihood and self.cov_type == "nonrobust":
            return 2 * self.nobs * (restricted - full)
        return None

    @property
    def _flat_index(self) -> pd.Index:
        if not self._record.equations:
            return pd.Index(self._record.term_names)
        levels = [list(self._record.equations), self._record.term_names]
        return pd.MultiIndex.from_product(levels, names=[self._equation_name, None])

    def _shaped(self, values: Array) -> Any:
        labels = self._record.equations
        if not labels:
            return pd.Series(values, _index(tuple(self._record.term_names)).copy(deep=True))
        return pd.DataFrame(
            values.reshape(len(labels), -1).T, self._record.term_names, list(labels)
        )

    def _if_errors(self, values: Array) -> Any:
        if not self._has_errors:
            raise Unavailable(NO_ERRORS)
        return self._shaped(values)

    def _inference(self, alpha: float) -> Array:
        """Columns of estimate, error, statistic, p-value and the two limits."""
        estimates, errors = self._record.estimates, self._errors
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = estimates / errors
        pvalues = two_sided(statistics, self._df_of())
        table = np.column_stack([estimates, errors, statistics, pvalues, self._limits(alpha, None)])
        if self._record.constraints is not None:
            fixed = self._fixed
            table[fixed, 2:4], table[fixed, 4:] = np.nan, table[fixed, :1]
        return table

    def _limits(self, alpha: float, method: str | None) -> Array:
        if method is None:
            method = "normal" if self._record.draws is None else "percentile"
        method = choose("method", method, bootstrap.INTERVALS)
        if method == "normal":
            reach = critical_value(alpha, self._df_of()) * self._errors
            return self._record.estimates[:, None] + np.outer(reach, [-1, 1])
        if self._record.draws is None:
            raise ValueError(f"{method!r} intervals need replicates: call bootstrap() first.")
        skew = self._accelerations if method == "bca" else None
        draws = self._record.draws
        limits = bootstrap.interval(
            method, self._record.estimates, draws.params, alpha, draws.n_groups, skew
        )
        return np.where(np.isnan(self._errors)[:, None], np.nan, limits) if draws.mask else limits

    @cached_property
    def _accelerations(self) -> Array:
        """BCa's accelerations, for a bootstrapped result."""
        record, draws = self._record, self._record.draws
        if record.constraints is not None or record.curves or record.selection is not None:
            kind = (
                "constrained" if record.constraints else "shaped" if record.curves else "penalized"
            )
            raise ValueError(f'A {kind} fit has no BCa intervals: use "percentile" or "basic".')
        if draws is not None and self._levels:
            return np.concatenate([level._accelerations for level in self._levels])
        hessian = self._model_covariance.hessian if draws else None
        if hessian is None and draws and draws.mask:
            return np.zeros(len(record.names))
        if hessian is None or draws is None:
            raise ValueError("BCa intervals need the curvature of the loss, which this fit lacks.")
        return bootstrap.acceleration(self._fit, hessian, draws.groups)

    @property
    def params(self) -> Any:
        """The estimates: a Series, or a DataFrame with a column for each class or quantile."""
        return self._shaped(self._record.estimates.copy())

    @property
    def bse(self) -> Any:
        """The standard errors."""
        return self._if_errors(self._errors)

    @property
    def tvalues(self) -> Any:
        """The estimates over their standard errors."""
        return self._if_errors(self._inference(0.05)[:, 2])

    @property
    def pvalues(self) -> Any:
        """Two-sided p-values for a zero coefficient."""
        return self._if_errors(self._inference(0.05)[:, 3])

    @with_errors
    @strict_keywords
    def conf_int(
        self, alpha: float = 0.05, *, method: str | None = None, uniform: bool = False
    ) -> pd.DataFrame:
        """Confidence limits, in columns 0 and 1.

        After `bootstrap`, ``method`` is "percentile" (the default), "basic", "normal" or "bca".
        With ``uniform`` the limits hold all at once: for each term over the quantiles of a path,
        and else for all the coefficients.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.conf_int(alpha=0.1)
        """
        if uniform and method not in (None, "normal"):
            raise ValueError("Uniform bands come from the covariance: leave out method.")
        limits = self._uniform_limits(alpha) if uniform else self._limits(alpha, method)
        return pd.DataFrame(limits, index=self._flat_index)

    def _uniform_limits(self, alpha: float) -> Array:
        record, rows = self._record, np.eye(len(self._record.names))
        step, critical = len(record.term_names) if record.levels else 1, np.empty(len(rows))
        for at in range(step):
            covariance = self._covariance_of(rows[at::step])
            df = self._df_of(rows[at::step])
            critical[at::step] = uniform_critical_value(covariance, alpha, df)
        return record.estimates[:, None] + np.outer(critical * self._errors, [-1, 1])

    @with_errors
    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.cov_params()
        """
        index = self._flat_index
        return pd.DataFrame(self._covariance_of(np.eye(len(index))), index, index)

    @strict_keywords
    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each estimate, with its error, test and interval.

        A penalized fit has tests only after `debias`. Under CR2 and CR3, ``df`` has the degrees of
        freedom of each.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.tidy()
        """
        headers = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
        labels, terms = self._record.equations, self._record.term_names
        columns: dict[str, Any] = {"term": terms * max(len(labels), 1)}
        columns.update(zip(headers, self._inference(alpha).T, strict=True))
        if self._freedom is not None and self.use_t:
            columns["df"] = self._own_df
        if self._is_shrunk:
            columns |= {"statistic": np.nan, "p_value": np.nan}
        if labels:
            columns[self._equation_name] = [label for label in labels for _ in terms]
        return pd.DataFrame(columns)

    @strict_keywords
    def get_robustcov_results(
        self,
        cov_type: str | None = None,
        use_t: bool | None = None,
        *,
        cluster: Any = None,
        groups: Any = None,
        time: Any = None,
        maxlags: int | None = None,
        kernel: str | None = None,
        lat: Any = None,
        lon: Any = None,
        cutoff: float | None = None,
        use_correction: bool | str | None = None,
        df_correction: bool | None = None,
        cov_kwds: dict[str, Any] | None = None,
    ) -> Self:
        """The same estimates with another covariance, without a refit.

        Parameters
        ----------
        cov_type : str, optional
            As in ``fit``. By default "cluster" if clusters are given, and else "HC1".
        use_t : bool, optional
            By default that of this result; CR2 and CR3 use t.
        cluster, cov_kwds : optional
            As in ``fit``. The other arguments are the entries of ``cov_kwds``.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.get_robustcov_results("HC3").bse
        """
        record = with_other_errors(self._record, self._fit, locals())
        return type(self)(self.model, record, self._fit, self._link)

    @property
    def cov_type(self) -> str:
        """The covariance that was used; "bootstrap" after `bootstrap`."""
        kind = self._record.errors.kind if self._record.draws is None else "bootstrap"
        plain = kind in SANDWICHES or kind == "bootstrap"
        substitutes = kind in ("nid", "iid") or (self._record.data.absorbed and not plain)
        return self._model_covariance.substitute or kind if substitutes else kind

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use Student's t rather than the normal."""
        return self._record.errors.use_t

    @property
    def nobs(self) -> float:
        """The number of rows used, each counted as often as its frequency weight says."""
        return self._record.nobs

    @property
    def df_model(self) -> float:
        """The effective number of coefficients other than constants."""
        record = self._record
        if record.levels:
            return self._levels[0].df_model
        constants = record.has_constant * max(len(record.equations), 1) + self._n_more_constants
        return float(max(record.df - constants, 0))

    @property
    def _n_more_constants(self) -> int:
        return 0

    @property
    def df_resid(self) -> float:
        """The number of observations less the effective number of coefficients."""
        return self.nobs - (self._record.levels or [self._record])[0].df

    @property
    def dropped_columns(self) -> list[str]:
        """The columns left out because earlier ones determine them."""
        record, columns = self._record, np.array(self._record.data.columns, dtype=object)
        chosen = record.origin and record.origin.selection
        wanted = np.flatnonzero(chosen.kept) if chosen else np.arange(columns.size)
        wanted = wanted[wanted != record.data.intercept] if record.data.absorbed else wanted
        return columns[np.setdiff1d(wanted, record.kept)].tolist()

    @property
    def draws(self) -> pd.DataFrame:
        """After `bootstrap`: a row of estimates for each replicate, NaN where it has none."""
        if self._record.draws is None:
            raise AttributeError("There are no draws until bootstrap() is called.")
        return pd.DataFrame(self._record.draws.params.copy(), columns=self._flat_index)
