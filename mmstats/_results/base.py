"""The result of a fit: its tests, bootstrap, summary and plots."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mmstats._estimators.absorbed.jackknife import corrected
from mmstats._inference.bootstrap import Plan
from mmstats._inference.wald import HypothesisTest
from mmstats._messages import choose, strict_keywords
from mmstats._record.data import check_has_rows
from mmstats._record.schema import Record
from mmstats._report import Summary, plots
from mmstats._report.maketables import MakeTablesPlugin
from mmstats._report.notebook import displayed
from mmstats._report.readers.own import outcome_mean
from mmstats._report.terms import Selectors
from mmstats._results import lr_tests, wald_tests
from mmstats._results.compat.common import StatsmodelsMembers
from mmstats._results.compat.summaries import slimmed
from mmstats._results.estimates import unless, with_errors
from mmstats._results.fitted import for_shrunk_or_plain
from mmstats._results.marginal_effects import MarginalEffects
from mmstats._results.margins import get_margeff
from mmstats._results.nlcom import Combinations, nlcom
from mmstats._results.parts.base import Part, PartMember, attribute, method
from mmstats._results.parts.constraints import Constrained
from mmstats._results.parts.curves import Curves, CurvesByLevel
from mmstats._results.parts.effects import Absorbed
from mmstats._results.parts.instruments import Instrumented
from mmstats._results.parts.selection import Penalized, Refitted, Selected
from mmstats._results.penalty_path import PenaltyPath
from mmstats._results.resampling import read_plan, record_draws
from mmstats._results.wild_test import WildClusterTest, wild_cluster_test
from mmstats.penalties import Penalty

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Results(StatsmodelsMembers, MakeTablesPlugin):
    """A fitted model. It is read-only, and keeps the data's row labels and column names."""

    _saved = (*StatsmodelsMembers._saved, "_outcome_mean")

    constraints: pd.DataFrame = attribute(Constrained)
    alpha: Any = attribute(Selected, Curves, CurvesByLevel)
    curve = method(Curves.curve, Curves, CurvesByLevel)
    curve_band = method(Curves.curve_band, Curves)
    cv_scores = method(Curves.cv_scores, Curves)
    penalty: Penalty = attribute(Selected)
    selected: list[str] = attribute(Selected)
    penalty_weights: pd.Series = attribute(Selected)
    path: PenaltyPath = attribute(Selected)
    debias = method(Selected.debias, Selected)
    rank: int = attribute(Penalized)
    class_params: pd.DataFrame = attribute(Penalized)
    selection_frequency: pd.Series = attribute(Penalized)
    effects: dict[str, Any] = attribute(Absorbed)
    first_stage: dict[str, Any] = attribute(Instrumented)
    diagnostics: pd.DataFrame = attribute(Instrumented)
    anderson_rubin = method(Instrumented.anderson_rubin, Instrumented)
    weak_iv_interval = method(Instrumented.weak_iv_interval, Instrumented)

    @property
    def _parts(self) -> list[Part]:
        kinds = Penalized, Refitted, Curves, CurvesByLevel, Constrained, Absorbed, Instrumented
        return [kind(self) for kind in kinds if kind._applies(self._record)]

    def _completed(self) -> Record:
        record = super()._completed()
        if record.data.instruments is None:
            return record
        return replace(record, identified=Instrumented(self)._saved())

    def __dir__(self) -> list[str]:
        members = (item for item in vars(Results).items() if isinstance(item[1], PartMember))
        absent = {name for name, member in members if member.kind(self) is None}
        return [name for name in super().__dir__() if name not in absent]

    def __repr__(self) -> str:
        data, state = self._record.data, "" if self.convergence.converged else ", not converged"
        what = f"{data.formula or data.response_name}, {self.nobs:,.0f} observations{state}"
        return f"<{self._name} result: {what}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @unless(for_shrunk_or_plain)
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

        Notes
        -----
        ``by="variable"`` does not take ``count``, ``at="zero"`` or ``at="all"``. A note says which
        variables enter through a step and so get no effect; ``dummy=True`` by column gives the
        change across one. With an exposure, effects are on the rate for one unit. With absorbed
        effects, errors count how they follow the slopes, but not their own noise.

        Examples
        --------
        >>> mroz = mmstats.datasets.load("mroz")
        >>> res = mmstats.logit("inlf ~ educ + age + I(age**2)", mroz).fit()
        >>> res.get_margeff(by="variable").summary()
        """
        return get_margeff(self, at, method, atexog, dummy, count, by)

    # Tests.

    @with_errors
    @strict_keywords
    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each restriction on its own, as in ``"x1 = x2, x3 = 0"``; matrices work too.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.t_test("education = 1, age = 0")
        """
        return displayed(wald_tests.t_test(self, r_matrix, use_t))

    @with_errors
    @strict_keywords
    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test the restrictions together: by F if ``use_t``, else by chi-squared.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.wald_test("education = 1, age = 0")
        """
        return displayed(wald_tests.wald_test(self, r_matrix, use_f, scalar))

    @with_errors
    @strict_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Any:
        """Test the restrictions together by F, under the covariance ``cov_p`` if one is given.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.f_test("education = 1, age = 0")
        """
        return displayed(wald_tests.f_test(self, r_matrix, cov_p))

    @with_errors
    @strict_keywords
    def wald_test_terms(self, skip_single: bool = False, *, scalar: bool = True) -> Any:
        """A joint test for each term of the formula. The figures are in ``.table``.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.wald_test_terms().table
        """
        return displayed(wald_tests.wald_test_terms(self, self._layout, skip_single))

    @strict_keywords
    def wild_cluster_test(
        self, hypothesis: Any, reps: int = 9999, weights: str = "auto", seed: Any = None
    ) -> WildClusterTest:
        """Test restrictions by the wild cluster bootstrap of t or F, with the null imposed.

        It keeps its level with far fewer clusters than clustered errors need.

        Parameters
        ----------
        hypothesis : str, list, dict or array
            As in `wald_test`: ``"x1"``, or ``"x1 = x2, x3 = 1"``.
        reps : int
            The number of draws. If no more than that are possible, each is taken once.
        weights : {"auto", "rademacher", "webb"}
            Signs, or Webb's six points. "auto" takes Webb's for up to 12 clusters.
        seed : int, optional

        Returns
        -------
        A printable test with ``statistic``, ``pvalue`` and, for one restriction, ``conf_int()``.

        Notes
        -----
        For least squares the test equals a refit of every draw, absorbed effects included; beyond
        1,000 clusters, effects that cross them are not refitted. A convex loss of one predictor is
        fitted under the null, and gives a score statistic that differs from the summary's t; its
        interval takes about 40 fits. Other models, and a null too far off to fit, use the quadratic
        form at the estimates.

        It needs the rows and one quantile, and refuses a bias-corrected result. The printed test
        says that it is unreliable if one cluster holds over 75% of the information.

        Examples
        --------
        >>> grunfeld = mmstats.datasets.load("grunfeld")
        >>> res = mmstats.ols("invest ~ value + capital", grunfeld).fit(cluster="year")
        >>> res.wild_cluster_test("capital = 0", reps=999, seed=0)
        """
        return wild_cluster_test(self, hypothesis, reps, weights, seed)

    @with_errors
    @strict_keywords
    def nlcom(self, expressions: Any) -> Combinations:
        """Functions of the parameters, with delta-method errors.

        Parameters
        ----------
        expressions : str, function, or a list or dict of them
            Text such as ``"-exper / (2 * `I(exper ** 2)`)"``, which may hold numbers, names,
            ``+ - * / **``, and exp, log, sqrt, abs, expit and logit. A function gets ``params``,
            and returns a number or an array, Series or dict of them.

        Notes
        -----
        Text is parsed and differentiated exactly, and never run as Python; a function is
        differentiated numerically. With several quantiles a name is ``0.5:education``. The p-values
        are for zero: subtract any other value.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.nlcom({"years of age a year of school": "education / age"}).summary()
        """
        return nlcom(self, expressions)

    def _lr_plan(self, method: str, reps: int, groups: Any, seed: Any, n_jobs: int) -> Plan | None:
        if choose("method", method, ("asymptotic", "bootstrap")) == "asymptotic":
            return None
        if self._record.errors.kind in ("conley", "hac-groupsum") and groups is None:
            raise ValueError(
                "The bootstrap does not follow dependence between neighbours. Leave out method, or "
                "pass groups= regions or spans of time that are nearly independent."
            )
        scheme = "block" if self._record.errors.kind == "HAC" and groups is None else "multiplier"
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

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.compare_lr_test(mmstats.ols("wage ~ education", wages).fit())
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
        """`compare_lr_test` against the fit without each term in turn, but for the intercept.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> res.lr_test_terms()
        """
        return lr_tests.by_term(self, self._lr_plan(method, reps, groups, seed, n_jobs))

    # Resampling.

    @strict_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str | None = None,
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
            resample runs of consecutive rows. By default "pairs". With shape terms it is "wild",
            which then draws new responses around a smoothed copy of the fit and gives the curves
            their bands; a clustered quantile or likelihood fit takes "pairs", and has none.
        groups : column name or array, optional
            Clusters to treat as units. By default, those of the fit's clustered errors, or else
            the levels of the first absorbed factor.
        seed : int, optional
            The same seed gives the same draws for any ``n_jobs``.
        n_jobs : int
            Workers, as joblib counts them.
        block_length : int, optional
            For ``"block"``. By default the cube root of the number of rows.
        progress : bool

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.bootstrap(reps=199, seed=0).conf_int()
        """
        record = self._record
        if record.selection is not None and not self._is_shrunk:
            raise ValueError("A debiased result has its own errors: bootstrap the penalized fit.")
        if record.correction is not None:
            raise ValueError("A bias-corrected result has its own errors: bootstrap the plain fit.")
        if method is None:
            method = "wild" if record.data.shapes and record.selection is None else "pairs"
        plan = read_plan(self, reps, method, groups, seed, n_jobs, block_length, progress)
        plan = self._fit.feasible(plan)
        return self._replace(
            replace(record, draws=record_draws(self, plan, self._fit.replicates(plan)))
        )

    @strict_keywords
    def split_panel_jackknife(self, time: Any) -> Self:
        """The result with most of the bias of estimating many effects from few periods removed.

        Each unit's early and late periods are fitted apart, and the estimates become twice the
        whole's less the mean of the halves'. Their errors are clustered, and count the halves.

        Parameters
        ----------
        time : column name, Series or array
            Each row's period, in values that sort in order.

        Notes
        -----
        The method is Dhaene and Jochmans' (2015). It needs four periods, and every predictor must
        vary in both halves.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> res = mmstats.logit("union ~ married | nr", panel).fit()
        >>> res.split_panel_jackknife("year").params
        """
        record = self._record
        if not record.data.absorbed or record.correction is not None:
            raise ValueError(
                "The split-panel jackknife corrects a fit with absorbed effects, once."
            )
        if (record.origin or record).selection is not None or record.constraints is not None:
            raise ValueError("The split-panel jackknife takes no penalty or constraints.")
        if record.data.instruments:
            raise ValueError("The split-panel jackknife takes no instruments.")
        if not record.convergence.converged:
            raise ValueError("The fit did not reach a finite optimum, so it cannot be corrected.")
        record = corrected(self._fit, record, record.data.per_row(time, "time", "labels"))
        return type(self)(self.model, record, self._fit, self._link)

    # Output.

    @property
    def _title(self) -> str:
        if self._record.selection is None:
            return "Instrumented " * bool(self._record.data.instruments) + self._record.title
        return f"{'Penalized' if self._is_shrunk else 'Debiased'} {self._record.title}"

    def _statistics(self) -> list[tuple[str, object]]:
        """The measures of fit, for the right of the summary's header."""
        return []

    def _table_statistics(self) -> dict[str, object]:
        """The measures of fit that belong under a column of `table`."""
        return {}

    @cached_property
    def _outcome_mean(self) -> float:
        return outcome_mean(self)

    def _notes(self) -> list[str]:
        record, data = self._record, self._record.data
        dropped = (data.n_missing, "missing values"), (data.n_zero_weight, "zero weight")
        notes = [
            f"{count:,} {'row was' if count == 1 else 'rows were'} dropped for {cause}."
            for count, cause in dropped
            if count
        ]
        errors = record.draws.notes if self._is_shrunk and record.draws else self._covariance.notes
        return [*notes, *data.notes, *record.notes, *errors]

    def _fit_footer(self) -> dict[str, object]:
        rows = self._table_statistics()
        for part in self._parts:
            rows = part._footer(rows)
        return rows

    def _footer(self) -> dict[str, object]:
        head = {"Model": self._name, "Observations": round(self.nobs)}
        return head | self._fit_footer() | {"Std. errors": self._errors_label} | self._clusters()

    def _tables(self, alpha: float) -> list[tuple[str, pd.DataFrame]]:
        letter, record = "t" if self.use_t else "z", self._record
        limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        headers = ["coef", "std err", letter, f"P>|{letter}|", *limits]
        corners = [f"{self._corner}={label}" for label in record.equations] or [""]
        table = self._inference(alpha)
        if self._freedom is not None and self.use_t:
            table, headers = np.column_stack([table, self._own_df]), [*headers, "df"]
        parts = np.split(table, len(corners))
        return [
            (corner, pd.DataFrame(part, record.term_names, headers))
            for corner, part in zip(corners, parts, strict=True)
        ]

    @property
    def _corner(self) -> str:
        return self._record.data.response_name

    @strict_keywords
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        slim: bool = False,
    ) -> Summary:
        """The fit's statistics, certificate, estimates and notes, laid out as in statsmodels.

        ``slim`` keeps only the main statistics.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.summary(alpha=0.1)
        """
        record, when = self.convergence, time.localtime(self._record.fitted_at)
        if (source := getattr(self._record.data, "source", None)) is not None:
            # On copies, since a rehearsal is silent and this result would keep what it found.
            source.foresee(lambda: copy(self)._statistics(), lambda: copy(self)._notes())
        tables, statistics, notes = self._tables(alpha), self._statistics(), self._notes()
        for part in self._parts:
            tables, notes = part._tables(tables), part._notes(notes)
            statistics = part._statistics(statistics, self._fit_footer())
        if xname is not None:
            tables = [(corner, frame.set_axis(list(xname))) for corner, frame in tables]
        tables += [table for part in self._parts for table in part._appendix()]
        left = [
            ("Dep. Variable", yname or self._record.data.response_name),
            ("Model", self._name),
            ("Date", time.strftime("%a, %d %b %Y", when)),
            ("No. Observations", round(self.nobs)),
            ("Df Residuals", self.df_resid),
            ("Df Model", self.df_model),
            ("Covariance Type", self._errors_label),
            *self._clusters().items(),
        ]
        right = [
            *statistics,
            ("Solver", record.method),
            ("Converged", "yes" if record.converged else "NO"),
            ("Iterations", record.iterations),
            ("Optimality", f"{record.optimality:.1e}"),
        ]
        if slim:
            left, right = slimmed(left), slimmed(right)
        return Summary(title or self._title, left, right, tables, notes)

    @strict_keywords
    def plot_coefs(
        self,
        *,
        terms: Selectors | None = None,
        drop: Selectors | None = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
        compare: Any = None,
        names: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The estimates with their intervals, beside those of the results in ``compare``.

        Examples
        --------
        >>> wages = mmstats.datasets.load("wages")
        >>> res = mmstats.ols("wage ~ education + age + region", wages).fit()
        >>> ax = res.plot_coefs(terms=["education", "region"])
        """
        return plots().coefs(self, terms, drop, labels, alpha, compare, names, ax)

    @strict_keywords
    def plot_fit(
        self,
        x: str | None = None,
        *,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        band: bool = True,
        alpha: float = 0.05,
        threshold: float = 3.0,
        ax: Axes | None = None,
    ) -> Axes:
        """The fit against one predictor, over the data; a curve on a grid as an image.

        ``by`` gives a curve a group. The others are held at their medians or modes, or ``at``.

        Notes
        -----
        Partial residuals move each row to the held values, and outliers are named by their labels.
        A binary response shows as its share in up to 20 bins, and counts as they are, neither
        adjusted. Multinomial, Cox and AFT fits draw the probabilities, the log hazard ratio and log
        time over a rug. A shaped fit has a band only after `bootstrap`. The rows must be in memory.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> ax = res.plot_fit("income")
        """
        curves = (each for each in self._record.curves if x is None or x in each.variables)
        if (curve := next(curves, None)) is not None and curve.table.grid:
            return plots().surface(self.curve(curve.label).unstack(), curve.label, ax)
        return plots().fit(self, x, by, at, band, alpha, threshold, ax)

    @with_errors
    @strict_keywords
    def plot_event(
        self, term: str, *, alpha: float = 0.05, uniform: bool = True, ax: Axes | None = None
    ) -> Axes:
        """The coefficients of a factor term over its levels, with the reference at zero.

        ``term`` is the term or its variable. Thick bars are pointwise intervals, and thin ones the
        band that holds for all the levels at once.

        Examples
        --------
        >>> panel = mmstats.datasets.load("wagepan")
        >>> res = mmstats.ols("lwage ~ C(year) | nr", panel).fit(cluster="nr")
        >>> ax = res.plot_event("year")
        """
        return plots().event(self, term, alpha, uniform, ax)

    @strict_keywords
    def plot_convergence(self, *, ax: Axes | None = None) -> Axes:
        """The objective's excess over its lowest value, step by step.

        Examples
        --------
        >>> stars = mmstats.datasets.load("stars")
        >>> res = mmstats.l2e("log_light ~ log_te", stars).fit()
        >>> ax = res.plot_convergence()
        """
        return plots().convergence(self, ax)

    @strict_keywords
    def save(self, path: str | PathLike[str] | IO[bytes], keep_data: bool = False) -> None:
        """Write the result for `mmstats.load`; with ``keep_data``, its rows too.

        Examples
        --------
        >>> engel = mmstats.datasets.load("engel")
        >>> res = mmstats.quantreg("foodexp ~ income", engel).fit()
        >>> res.save("engel.mmstats", keep_data=True)
        """
        from mmstats._record.files import write

        if keep_data:
            check_has_rows(self._record.data)
        write(self._completed(), path, keep_data)
