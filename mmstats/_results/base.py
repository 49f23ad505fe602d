"""The result of a fit: its tests, bootstrap, summary and plots."""

from __future__ import annotations

import time
from collections.abc import Sequence
from importlib import import_module
from os import PathLike
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mmstats._inference.bootstrap import Plan, draw_thetas
from mmstats._inference.covariance import Covariance
from mmstats._inference.wald import HypothesisTest
from mmstats._messages import choose, strict_keywords
from mmstats._report import Summary
from mmstats._report.maketables import MakeTablesPlugin
from mmstats._results import lr_tests, wald_tests
from mmstats._results.fitted import Fitted
from mmstats._results.marginal_effects import MarginalEffects
from mmstats._results.margins import get_margeff
from mmstats._results.resampling import read_plan, record_draws
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(Fitted, MakeTablesPlugin):
    """A fitted model. It is read-only, and keeps the data's row labels and column names."""

    def __repr__(self) -> str:
        about = self._about
        state = "" if self.convergence.converged else ", not converged"
        what = about.formula or about.response
        return (
            f"<{about.name} result: {what}, {self.nobs:,.0f} observations{state}; see .summary()>"
        )

    @strict_keywords
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Any = None,
        dummy: bool = False,
        count: bool = False,
        *,
        by: str = "column",
    ) -> MarginalEffects:
        """How the prediction changes with each predictor, with delta-method errors.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The average over the rows; the effect at one row; or each row's, without errors.
        method : {"dydx", "eydx", "dyex", "eyex"}
            The derivative, the two semi-elasticities or the elasticity.
        atexog : dict or array, optional
            Values at which to hold some columns, by name or position, or whole rows of the design.
        dummy, count : bool
            Take the change from 0 to 1 of a dummy, and half that from x − 1 to x + 1 of a count.
        by : {"column", "variable"}
            Move each column of the design alone, as statsmodels does; or each variable of the data,
            through all its terms, with each level of a factor compared with the first.
        """
        return get_margeff(self, at, method, atexog, dummy, count, by)

    # Tests.

    @strict_keywords
    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each restriction on its own, as in ``"x1 = x2, x3 = 0"``; matrices work too."""
        return wald_tests.t_test(self, r_matrix, use_t)

    @strict_keywords
    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test the restrictions together: by F if ``use_t``, else by chi-squared."""
        return wald_tests.wald_test(self, r_matrix, use_f, scalar)

    @strict_keywords
    def f_test(self, r_matrix: Any) -> Any:
        """Test the restrictions together by F."""
        return wald_tests.wald_test(self, r_matrix, True, True)

    @strict_keywords
    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """A joint test for each term of the formula. The figures are in ``.table``."""
        return wald_tests.wald_test_terms(self, self._layout, skip_single)

    @property
    def _lr_refusal(self) -> str | None:
        """Why this fit cannot take part in a likelihood-ratio test, if it cannot."""
        return None

    @property
    def _free_directions(self) -> Array:
        """Columns that span the directions in which the design's coefficients were free.

        They span those of all theta where constraints tie several equations or intercepts.
        """
        return np.eye(self._fit.objective.design.n_columns)

    @property
    def _lr_covariance(self) -> Covariance:
        """The Hessian and the covariance that calibrate the test."""
        return self._model_covariance

    def _classical_lr(self, full: float, restricted: float) -> float | None:
        """The statistic from the two mean losses, where it is chi-squared as it stands."""
        if self._fit.objective.loss.likelihood and self.cov_type == "nonrobust":
            return 2 * self.nobs * (restricted - full)
        return None

    def _lr_plan(self, method: str, reps: int, groups: Any, seed: Any, n_jobs: int) -> Plan | None:
        if choose("method", method, ("asymptotic", "bootstrap")) == "asymptotic":
            return None
        scheme = "block" if self._cov_options.kind == "HAC" and groups is None else "multiplier"
        return read_plan(self, reps, scheme, groups, seed, n_jobs, None, True)

    @strict_keywords
    def compare_lr_test(
        self,
        restricted: Results,
        *,
        method: str = "asymptotic",
        reps: int = 999,
        groups: Any = None,
        seed: Any = None,
        n_jobs: int = 1,
    ) -> HypothesisTest:
        """Test a nested fit against this one by the rise in the loss.

        Without a likelihood, or with robust errors, the rise follows a mixture of chi-squares
        that this fit's covariance determines.

        Parameters
        ----------
        restricted : result
            The same model on the same rows, with columns that this fit's span.
        method : {"asymptotic", "bootstrap"}
            Where the p-value comes from.
        reps, groups, seed, n_jobs
            As in `bootstrap`, for ``method="bootstrap"``.

        Returns
        -------
        A printable test that unpacks as ``(statistic, pvalue, df)``.
        """
        return lr_tests.compare(self, restricted, self._lr_plan(method, reps, groups, seed, n_jobs))

    @strict_keywords
    def lr_test_terms(
        self,
        *,
        method: str = "asymptotic",
        reps: int = 999,
        groups: Any = None,
        seed: Any = None,
        n_jobs: int = 1,
    ) -> pd.DataFrame:
        """`compare_lr_test` against the fit without each term in turn, but for the intercept."""
        return lr_tests.by_term(self, self._lr_plan(method, reps, groups, seed, n_jobs))

    # Resampling.

    @strict_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str = "pairs",
        groups: Any = None,
        seed: Any = None,
        n_jobs: int = 1,
        *,
        block_length: int | None = None,
        progress: bool = True,
    ) -> Self:
        """A result with the same estimates, whose errors, intervals and tests are resampled.

        Parameters
        ----------
        reps : int
        method : {"pairs", "multiplier", "wild", "block"}
            Resample rows; weight them by exponential draws; flip the signs of their scores; or
            resample runs of consecutive rows.
        groups : column name or array, optional
            Clusters to treat as units. By default, those of the fit's clustered errors.
        seed : int, optional
            The same seed gives the same draws for any ``n_jobs``.
        n_jobs : int
            Workers, as joblib counts them.
        block_length : int, optional
            For ``"block"``. By default the cube root of the number of rows.
        progress : bool
        """
        plan = read_plan(self, reps, method, groups, seed, n_jobs, block_length, progress)
        draws = record_draws(plan, self._coordinates.names, *self._replicate(plan), self)
        other = self._replace(_draws=draws)
        vars(other).pop("_accelerations", None)
        return other

    def _replicate(self, plan: Plan) -> tuple[Array, Array]:
        """The params of each replicate, and which of them it cannot identify."""
        if not self.convergence.converged:
            raise ValueError("The fit did not reach a finite optimum, so it cannot be resampled.")
        if not self._theta.size:
            raise ValueError("The model has no coefficients, so there is nothing to resample.")
        thetas, lost = draw_thetas(self._fit, plan)
        return self._coordinates.params(thetas), lost

    # Output.

    @property
    def _title(self) -> str:
        return self._about.title

    @property
    def _errors_label(self) -> str:
        if self._draws is not None:
            return f"{'cluster ' * bool(self._draws.n_groups)}{self._draws.method} bootstrap"
        return self._model_covariance.substitute or self._cov_options.label

    def _statistics(self) -> list[tuple[str, object]]:
        """The measures of fit, for the right of the summary's header."""
        return []

    def _table_statistics(self) -> dict[str, object]:
        """The measures of fit that belong under a column of `table`."""
        return {}

    def _notes(self) -> list[str]:
        return [*self._about.notes, *self._fit_notes, *self._covariance.notes]

    def _clusters(self) -> dict[str, object]:
        counts = self._cov_options.n_groups if self._draws is None else (self._draws.n_groups,)
        return {"Clusters": " x ".join(map(str, counts))} if any(counts) else {}

    def _footer(self) -> dict[str, object]:
        head = {"Model": self._about.name, "Observations": round(self.nobs)}
        errors = {"Std. errors": self._errors_label}
        return head | self._table_statistics() | errors | self._clusters()

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        letter, about = "t" if self.use_t else "z", self._about
        limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        headers = ["coef", "std err", letter, f"P>|{letter}|", *limits]
        corners = [f"{self._corner}={label}" for label in about.equations] or [""]
        parts = np.split(self._inference(alpha), len(corners))
        return [
            (corner, pd.DataFrame(part, self._term_names, headers))
            for corner, part in zip(corners, parts, strict=True)
        ]

    @property
    def _corner(self) -> str:
        return self._about.response

    @strict_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The fit's statistics, certificate, estimates and notes, laid out as in statsmodels."""
        about, record, when = self._about, self.convergence, time.localtime(self._about.fitted_at)
        tables = self._tables(alpha)
        if xname is not None:
            tables = [(corner, frame.set_axis(list(xname))) for corner, frame in tables]
        left = [
            ("Dep. Variable", yname or about.response),
            ("Model", about.name),
            ("Date", time.strftime("%a, %d %b %Y", when)),
            ("No. Observations", round(self.nobs)),
            ("Df Residuals", self.df_resid),
            ("Df Model", self.df_model),
            ("Covariance Type", self._errors_label),
            *self._clusters().items(),
        ]
        right = [
            *self._statistics(),
            ("Solver", record.method),
            ("Converged", "yes" if record.converged else "NO"),
            ("Iterations", record.iterations),
            ("Optimality", f"{record.optimality:.1e}"),
        ]
        return Summary(title or self._title, left, right, tables, self._notes())

    def _plot(self, name: str, *arguments: Any, **options: Any) -> Any:
        return getattr(import_module("mmstats._report.plots"), name)(self, *arguments, **options)

    def plot_coefs(self, **options: Any) -> Axes:
        """The estimates with their intervals.

        Takes ``terms``, ``drop``, ``labels``, ``alpha``, ``ax``, and other results to ``compare``
        with their ``names``.
        """
        return self._plot("coefs", **options)

    def plot_fit(self, x: str | None = None, **options: Any) -> Axes:
        """The fit against one predictor, over the data, with the others at their medians or modes.

        Takes ``by`` (a curve a group), ``at`` (a dict of values to hold), ``band``, ``alpha``,
        ``threshold`` and ``ax``.
        """
        return self._plot("fit", x, **options)

    def plot_convergence(self, **options: Any) -> Axes:
        """The solver's history. Takes ``ax``."""
        return self._plot("convergence", **options)

    @strict_keywords
    def save(self, path: str | PathLike[str], keep_data: bool = False) -> None:
        """Write the result for `mmstats.load`; with ``keep_data``, its rows too."""
        import_module("mmstats._storage").save(self, path, keep_data)
