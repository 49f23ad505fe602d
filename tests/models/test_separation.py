"""Separation is reported exactly when a linear program says that it exists."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import mmstats
from tests.support.likelihood import assert_close, load


def has_direction(rising, level=None):
    """Whether some d has ``rising @ d`` ≥ 0 and not all zero, with ``level @ d`` = 0."""
    equal = {} if level is None else {"A_eq": level, "b_eq": np.zeros(len(level))}
    found = linprog(-rising.sum(axis=0), -rising, np.zeros(len(rising)), bounds=(-1, 1), **equal)
    return -found.fun > 1e-7


def logit_case(rng, X):
    y = 1 * (X @ rng.normal(size=X.shape[1]) + rng.logistic(size=len(X)) > 0)
    y[:2] = 0, 1
    return mmstats.Logit(y, X), has_direction((2 * y - 1)[:, None] * X)


def poisson_case(rng, X):
    y = rng.poisson(0.4, len(X))
    y[:2] = 0, 1
    return mmstats.Poisson(y, X), has_direction(-X[y == 0], X[y > 0])


def multinomial_case(rng, X):
    y = (X @ rng.normal(size=(X.shape[1], 3)) / 2 + rng.gumbel(size=(len(X), 3))).argmax(axis=1)
    y[:3] = 0, 1, 2
    signs = np.eye(3)[y, None, 1:] - np.eye(3)[:, 1:]
    margins = (signs[..., None] * X[:, None, None]).reshape(3 * len(X), -1)
    return mmstats.Multinomial(y, X), has_direction(margins)


def cox_case(rng, X):
    X = X[:, 1:]
    time, status = (
        rng.exponential(np.exp(X @ rng.normal(size=X.shape[1]))),
        rng.random(len(X)) < 0.4,
    )
    status[time.argmin()] = True
    margins = np.vstack([X[i] - X[time >= time[i]] for i in np.flatnonzero(status)])
    return mmstats.Cox(time, X, status), has_direction(margins)


@pytest.mark.parametrize("method", ["auto", "mm"])
@pytest.mark.parametrize("case", [logit_case, poisson_case, multinomial_case, cox_case])
def test_the_verdict_is_that_of_a_linear_program(case, method):
    verdicts = []
    for seed in range(25):
        rng = np.random.default_rng(seed)
        n = rng.integers(12, 40)
        X = np.column_stack([np.ones(n), rng.standard_t(2, (n, 2)), np.arange(n) >= n - n // 6])
        model, separated = case(rng, X)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = model.fit(method=method)
            result.summary()
        assert [each.category for each in caught] == [mmstats.SeparationWarning] * separated, seed
        assert result.convergence.converged != separated
        verdicts.append(separated)
    assert 0 < sum(verdicts) < len(verdicts)


def test_complete_separation_names_the_column_and_the_mend():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["cut", "noise"])
    with pytest.warns(mmstats.SeparationWarning, match=r"determined by 'cut', so.*fit_regularized"):
        result = mmstats.logit("I(cut > 0.3) ~ noise + cut", data).fit()
    assert "Separation" in str(result.summary())
    with pytest.raises(ValueError, match="finite optimum"):
        result.bootstrap(10)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_other_estimates_are_those_of_the_other_rows(cov_type):
    data = load("election").assign(rare=lambda d: 1 * ((d.vote == "Dole") & (d.g == 3)))
    with pytest.warns(mmstats.SeparationWarning, match="determined by 'rare', so"):
        result = mmstats.logit("vote ~ ideology + age + rare", data).fit(cov_type=cov_type)
    rest = mmstats.logit("vote ~ ideology + age", data[data.rare == 0]).fit(cov_type=cov_type)
    assert_close(result.params[:3], rest.params)
    assert_close(result.bse[:3], rest.bse, 1e-5)
    assert result.pvalues["rare"] > 0.9


def test_a_few_separated_rows_among_many_are_found():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=200_000), "rare": 1 * (np.arange(200_000) < 2)})
    data["y"] = (rng.logistic(size=200_000) < data.x) | (data.rare == 1)
    with pytest.warns(mmstats.SeparationWarning, match="'rare'"):
        mmstats.logit("y ~ x + rare", data).fit()


def test_a_class_that_a_level_lacks_is_named():
    data = load("election").assign(rare=lambda d: 1 * ((d.party != "Republican") & (d.g < 2)))
    with pytest.warns(mmstats.SeparationWarning, match="by 'Republican:rare', so"):
        mmstats.mnlogit("party ~ age + rare", data).fit()


@pytest.mark.parametrize("far", [1e3, 1e5, 1e7])
@pytest.mark.parametrize("method", ["auto", "mm"])
def test_a_far_row_that_is_fitted_well_is_not_separation(far, method):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.normal(size=200)})
    data["y"] = rng.logistic(size=200) < data.x
    more = pd.concat([data, pd.DataFrame({"x": [far], "y": [True]})])
    result = mmstats.logit("y ~ x", more).fit(method=method)
    assert_close(result.params, mmstats.logit("y ~ x", data).fit().params, 1e-5)


@pytest.mark.parametrize("function", [mmstats.phreg, mmstats.aft])
def test_a_group_without_events_is_separation(function):
    data = load("recidivism").assign(safe=lambda d: 1 * ((d.arrest == 0) & (d.g == 1)))
    with pytest.warns(mmstats.SeparationWarning, match="determined by 'safe', so"):
        result = function("Surv(week, arrest) ~ age + safe", data).fit()
    assert not result.convergence.converged
