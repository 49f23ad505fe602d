"""t, Wald and F tests of a result, returned in statsmodels' own classes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.distributions import chi2_tail
from mmstats._inference.equalities import open_to_test
from mmstats._inference.restrictions import Restrictions, restrictions
from mmstats._inference.wald import independent_rows, wald_statistic
from mmstats._messages import did_you_mean
from mmstats._results.estimates import Estimates
from mmstats._typing import Array

_SETTLED = "This test is not defined: the constraints of the fit already settle it."


def _equalities(result: Estimates, given: Any) -> Restrictions:
    read = restrictions(given, result._record.names)
    if set(read.senses) != {"="}:
        raise ValueError("A test takes equalities. For inequalities, use fit_constrained().")
    return read


def as_f(result: Estimates, matrix: Array, chi2: float, df: int) -> tuple[float, float]:
    """The F statistic and its denominator's degrees of freedom, or an error if it has none."""
    statistic, denominator = result._as_f(matrix, chi2, df)
    if np.isnan(denominator):
        raise ValueError(
            f"This test is not defined: the clusters are too few in effect to test {df} "
            "restrictions together. Test fewer, or use wild_cluster_test()."
        )
    return statistic, denominator


def joint(result: Estimates, matrix: Array, values: Array | float = 0.0) -> tuple[float, int]:
    """The Wald chi-squared of ``matrix @ params = values``, and its degrees of freedom."""
    if constraints := result._record.constraints:
        matrix, values = open_to_test(constraints.plane, matrix, values)
    if not len(matrix):
        return np.nan, 0
    effect = matrix @ result._record.estimates - values
    return wald_statistic(effect, result._covariance_of(matrix), independent_rows(matrix))


def t_test(result: Estimates, given: Any, use_t: bool | None) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    read = _equalities(result, given)
    df = result._df_of(read.matrix, result.use_t if use_t is None else use_t)
    if np.shape(df) == (1,):
        df = float(df[0])
    effect = read.matrix @ result._record.estimates
    errors = np.sqrt(result._covariance_of(read.matrix, diagonal=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - read.values) / errors
    if constraints := result._record.constraints:
        statistic[constraints.fixes(read.matrix)] = np.nan
    if df is None:
        test = ContrastResults(effect=effect, statistic=statistic, sd=errors, distribution="norm")
    else:
        test = ContrastResults(effect=effect, t=statistic, sd=errors, df_denom=df)
    test.c_names = list(read.labels)
    return test


def wald_test(result: Estimates, given: Any, use_f: bool | None, scalar: bool) -> Any:
    from statsmodels.stats.contrast import ContrastResults

    read = _equalities(result, given)
    chi2, df = joint(result, read.matrix, read.values)
    if not df:
        raise ValueError(_SETTLED)
    one = 1.0 if scalar else np.ones((1, 1))
    if result.use_t if use_f is None else use_f:
        statistic, denominator = as_f(result, read.matrix, chi2, df)
        return ContrastResults(F=statistic * one, df_num=df, df_denom=denominator)
    return ContrastResults(statistic=chi2 * one, df_denom=df, distribution="chi2", dist_args=(df,))


def f_test(result: Estimates, given: Any, covariance: Any) -> Any:
    """Under the result's covariance, or another of its params, as ``anova_lm`` gives one."""
    from statsmodels.stats.contrast import ContrastResults

    if covariance is None or np.array_equal(covariance, result.cov_params(), equal_nan=True):
        return wald_test(result, given, True, True)
    read, size = _equalities(result, given), len(result._record.names)
    if np.shape(covariance) != (size, size):
        raise ValueError(f"cov_p must be {size} by {size}, a row and a column for each parameter.")
    matrix, values = read.matrix, read.values
    if constraints := result._record.constraints:
        matrix, values = open_to_test(constraints.plane, matrix, values)
    if not len(matrix):
        raise ValueError(_SETTLED)
    tested = matrix @ np.asarray(covariance, float) @ matrix.T
    effect = matrix @ result._record.estimates - values
    chi2, df = wald_statistic(effect, tested, independent_rows(matrix))
    return ContrastResults(F=chi2 / df, df_num=df, df_denom=result._df_denominator)


def term_columns(result: Estimates, terms: str | Sequence[str] | None = None) -> dict[str, Array]:
    """Each formula term's positions among the kept columns. ``terms`` may name columns too."""
    record = result._record
    known = dict(record.data.terms)
    if terms is not None:
        known = {name: (at,) for at, name in enumerate(record.data.columns)} | known
        terms = [terms] if isinstance(terms, str) else list(terms)
        for term in terms:
            if term not in known:
                raise ValueError(f"{term!r} is not a term of the model.{did_you_mean(term, known)}")
        known = {term: known[term] for term in terms}
    found = {term: np.flatnonzero(np.isin(record.kept, at)) for term, at in known.items()}
    return {term: columns for term, columns in found.items() if columns.size}


def wald_test_terms(result: Estimates, layout: Array, skip_single: bool) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    identity, denominator = np.eye(len(result._record.names)), result._df_inference
    rows, known = {}, result._errors >= 0
    for term, columns in term_columns(result).items():
        if columns.size > 1 or not skip_single:
            at = np.unique(layout[:, columns])
            testable = known[at].all() or not known.any()  # With no errors at all, it says why.
            chi2, df = joint(result, identity[at]) if testable else (np.nan, 0)
            if denominator is None:
                rows[term] = [chi2, chi2_tail(chi2, df) if df else np.nan, df]
            else:
                f, own = result._as_f(identity[at], chi2, df)
                rows[term] = [f, chi2_tail(f * df, df, own) if df else np.nan, df, own]
    headers = ["statistic", "pvalue", "df_constraint"] + ["df_denom"] * (denominator is not None)
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=headers)
    return WaldTestResults(None, "chi2" if denominator is None else "F", None, table=table)
