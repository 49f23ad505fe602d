"""Least squares against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mmstats

FIRMS = mmstats.datasets.load("firms")
FORMULA = "np.log(emp) ~ np.log(wage) + np.log(capital) + C(sector)"
TWO_WAYS = np.column_stack([FIRMS["firm"], np.arange(len(FIRMS)) % 97])
COVARIANCES = [
    *[{"cov_type": name} for name in ("nonrobust", "HC0", "HC1", "HC2", "HC3")],
    {"cov_type": "HC1", "use_t": True},
    {"cov_type": "cluster", "cov_kwds": {"groups": FIRMS["firm"]}},
    {"cov_type": "cluster", "cov_kwds": {"groups": FIRMS["firm"]}, "use_t": True},
    {"cov_type": "cluster", "cov_kwds": {"groups": FIRMS["firm"], "use_correction": False}},
    {"cov_type": "cluster", "cov_kwds": {"groups": TWO_WAYS}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}},
    {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "kernel": "uniform", "use_correction": True}},
]
STATISTICS = "params bse tvalues pvalues fittedvalues resid nobs df_model df_resid scale ssr ess"
STATISTICS += " rsquared rsquared_adj llf aic bic fvalue f_pvalue use_t"


@pytest.mark.parametrize("options", COVARIANCES, ids=range(len(COVARIANCES)))
@pytest.mark.parametrize("weighted", [False, True])
def test_everything_equals_statsmodels(options, weighted):
    given = {"weights": FIRMS["wage"]} if weighted else {}
    name = "wls" if weighted else "ols"
    ours, theirs = (
        getattr(m, name)(FORMULA, FIRMS, **given).fit(**options) for m in (mmstats, smf)
    )
    for attribute in STATISTICS.split():
        assert_allclose(
            getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-6, err_msg=attribute
        )
    pd.testing.assert_frame_equal(ours.conf_int(0.1), theirs.conf_int(0.1), rtol=1e-7)
    new = FIRMS.iloc[[3, 500]]
    frames = [result.get_prediction(new).summary_frame() for result in (ours, theirs)]
    assert list(frames[0].columns) == list(frames[1].columns)
    # Under clusters, statsmodels' prediction intervals alone keep n - k degrees of freedom.
    shared = 2 if ours.use_t and ours.cov_type == "cluster" else None
    assert_allclose(*(frame.iloc[:, :shared] for frame in frames), rtol=1e-7)
    text = "np.log(wage) = 2 * np.log(capital) - 2, C(sector)[T.2]"
    assert_allclose(
        ours.t_test(text).summary_frame(), theirs.t_test(text).summary_frame(), rtol=1e-6
    )
    for a, b in (
        (ours.wald_test(text), theirs.wald_test(text, scalar=True)),
        (ours.f_test(text), theirs.f_test(text)),
    ):
        assert_allclose([a.statistic, a.pvalue], [b.statistic, b.pvalue], rtol=1e-6)
    terms = ours.wald_test_terms().table, theirs.wald_test_terms(scalar=True).table
    pd.testing.assert_frame_equal(*terms, check_dtype=False, rtol=1e-6)


@pytest.mark.parametrize("right", ["0 + np.log(wage)", "0 + C(sector) + np.log(wage)"])
def test_models_with_no_intercept_column(right):
    ours, theirs = (m.ols(f"np.log(emp) ~ {right}", FIRMS).fit() for m in (mmstats, smf))
    for attribute in STATISTICS.split():
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-7)
    assert ("uncentered" in ours.summary().as_text()) == ("sector" not in right)


def test_the_likelihood_ratio_equals_statsmodels():
    tests = [
        m.ols(FORMULA, FIRMS)
        .fit()
        .compare_lr_test(m.ols("np.log(emp) ~ np.log(capital)", FIRMS).fit())
        for m in (mmstats, smf)
    ]
    assert_allclose(tuple(tests[0]), tests[1], rtol=1e-8)


def test_predictions_of_a_raw_cubic_keep_their_errors():
    fits = [
        mmstats.ols(f"np.log(emp) ~ I({x}) + I(({x})**2) + I(({x})**3)", FIRMS).fit()
        for x in ("1.0 * year", "year - 1980")
    ]
    assert_allclose(*(fit.get_prediction(FIRMS.head(7)).summary_frame() for fit in fits), rtol=1e-5)
    assert "nearly collinear" in fits[0].summary().as_text()


def test_an_exact_fit_is_said():
    with pytest.warns(mmstats.DegenerateFitWarning, match="every residual is zero"):
        result = mmstats.ols("y ~ x", {"x": [1.0, 2, 3, 4], "y": [3.0, 5, 7, 9]}).fit()
    assert "every residual is zero" in result.summary().as_text()


def test_results_are_read_only():
    result = mmstats.ols(FORMULA, FIRMS).fit()
    params, expected = result.params, result.params.copy()
    params.iloc[0] = 0
    pd.testing.assert_series_equal(result.params, expected)
    with pytest.raises(AttributeError, match="read-only"):
        result.objective = 0
    with pytest.raises(ValueError, match="read-only"):
        result.model.exog[0] = 0
