"""Likelihood-ratio tests without a likelihood, and the check that fits are nested."""

import numpy as np
import pytest
from scipy import integrate, stats

import mmstats
from mmstats._inference.distributions import mixture_tail
from tests.support.catalog import MODELS, sample

DATA = sample(600).assign(noise=np.random.default_rng(1).normal(size=600))


@pytest.mark.parametrize("statistic", [0.01, 1.0, 6.0, 60.0])
def test_the_mixture_tail_is_the_convolution(statistic):
    def integrand(z):
        return 2 * stats.norm.pdf(z) * stats.chi2.sf((statistic - 0.2 * z * z) / 1.5, 2)

    expected = integrate.quad(integrand, 0, 40, points=[np.sqrt(statistic / 0.2)], epsabs=0)[0]
    assert mixture_tail(statistic, np.array([0.2, 1.5, 1.5])) == pytest.approx(expected, rel=1e-7)


def test_the_quantile_statistic_is_koenker_and_bassetts():
    fits = [mmstats.quantreg(f, DATA).fit(q=0.3, cov_type="iid") for f in ("y ~ x + z", "y ~ x")]
    X = fits[0].model.exog
    sparsity = fits[0].bse["z"] / np.sqrt(0.21 * np.linalg.inv(X.T @ X)[2, 2])
    expected = 2 * 600 * (fits[1].objective - fits[0].objective) / (0.21 * sparsity)
    statistic, _, df = fits[0].compare_lr_test(fits[1])
    assert (statistic, df) == (pytest.approx(expected), 1)


def test_for_least_squares_with_robust_errors_it_is_the_wald_test():
    full = mmstats.ols("y ~ x + noise", DATA).fit(cluster="firm", use_t=True)
    test = full.compare_lr_test(mmstats.ols("y ~ x", DATA).fit())
    assert test.statistic == pytest.approx(full.tvalues["noise"] ** 2)
    assert test.pvalue == pytest.approx(full.pvalues["noise"])


@pytest.mark.parametrize("name", ["ols", "l2e", "quantreg", "composite"])
def test_terms_bootstrap_and_asymptotic_tests_agree(name):
    full, restricted = (MODELS[name].fit(right, DATA) for right in ("x + noise + g", "x + g"))
    test, terms = full.compare_lr_test(restricted), full.lr_test_terms()
    assert tuple(terms.loc["noise"]) == pytest.approx(tuple(test))
    assert dict(terms["df"]) == {"g": 2, "x": 1, "noise": 1}
    assert terms.loc["x", "pvalue"] < 1e-10
    resampled = full.compare_lr_test(restricted, method="bootstrap", reps=400, seed=0)
    assert resampled.pvalue == pytest.approx(test.pvalue, abs=0.075)  # three errors of 400 draws
    from_draws = full.bootstrap(400, seed=0).compare_lr_test(restricted)
    assert from_draws.pvalue == pytest.approx(test.pvalue, abs=0.075)
    assert "no effect of 'noise'" in str(test)


def test_nesting_is_by_span_and_survives_a_far_response():
    far = DATA.assign(y=DATA["y"] + 1e7)
    tests = [
        mmstats.quantreg("y ~ x + z", data)
        .fit()
        .compare_lr_test(mmstats.quantreg("y ~ I(x - z)", data).fit())
        for data in (DATA, far)
    ]
    assert tests[0].df == 1
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-5)


@pytest.mark.parametrize("name", ["ols", "l2e", "quantreg"])
def test_the_only_column_can_be_tested(name):
    assert (
        MODELS[name]
        .fit("0 + x", DATA.assign(y=DATA["y"] + DATA["x"]))
        .lr_test_terms()
        .loc["x", "pvalue"]
        < 1e-4
    )


def test_smoothed_fits_are_compared_at_one_bandwidth():
    full = mmstats.quantreg("y ~ x + z", DATA).fit(smooth="gaussian")
    model = mmstats.quantreg("y ~ x", DATA)
    same = model.fit(smooth="gaussian", smooth_bandwidth=full.smooth_bandwidth)
    expected = full.compare_lr_test(same).statistic
    assert full.compare_lr_test(model.fit(smooth="gaussian")).statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("restricted", "words"),
    [
        (lambda: mmstats.quantreg("y ~ noise", DATA).fit(), "not nested"),
        (lambda: mmstats.quantreg("y ~ x + z + g", DATA).fit(), "not nested"),
        (lambda: mmstats.quantreg("y ~ z + x", DATA).fit(), "no fewer free"),
        (lambda: mmstats.quantreg("y ~ x", DATA[1:]).fit(), "not on the same rows"),
        (lambda: mmstats.quantreg("w ~ x", DATA).fit(), "response, weights or offsets"),
        (lambda: mmstats.quantreg("y ~ x", DATA, weights="w").fit(), "response, weights"),
        (lambda: mmstats.quantreg("y ~ x", DATA).fit(q=0.4), "different quantiles"),
        (lambda: mmstats.quantreg("y ~ x", DATA).fit(q=[0.4, 0.5]), "at one quantile"),
        (lambda: mmstats.ols("y ~ x", DATA).fit(), "different models"),
    ],
)
def test_fits_that_are_not_nested_are_refused(restricted, words):
    with pytest.raises(ValueError, match=words):
        mmstats.quantreg("y ~ x + z", DATA).fit().compare_lr_test(restricted())
