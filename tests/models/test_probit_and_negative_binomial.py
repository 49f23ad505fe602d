"""The two models that are no more than a loss, against statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mmstats
from mmstats._linalg.rows import Block
from mmstats._losses.negative_binomial import NegativeBinomialLoss
from tests.support.catalog import sample

DATA = sample(400).assign(unit=np.arange(400) % 40)
CASES = {
    "probit": ("event ~ x + z + g", DATA, {}),
    "probit on mroz": ("inlf ~ educ + exper + age + kidslt6", mmstats.datasets.load("mroz"), {}),
    "negativebinomial": ("visits ~ x + z + g", DATA, {}),
    "negativebinomial with exposure": ("visits ~ x + z", DATA, {"exposure": DATA["w"]}),
    "negativebinomial on articles": (
        "articles ~ gender + kids + mentor",
        mmstats.datasets.load("articles"),
        {},
    ),
}


def both(case, **options):
    (formula, data, arguments), name = CASES[case], case.split()[0]
    ours = getattr(mmstats, name)(formula, data, **arguments).fit(**options)
    model = getattr(smf, name)(formula, data, **arguments)
    rough = model.fit(disp=0, maxiter=500)
    return ours, model.fit(rough.params, method="newton", tol=1e-12, disp=0, **options)


@pytest.mark.parametrize("case", CASES)
def test_estimates_errors_and_likelihoods(case):
    ours, theirs = both(case)
    assert list(ours.params.index) == list(theirs.params.index)
    for name in ("params", "bse", "llf", "aic", "bic", "df_model", "df_resid", "fittedvalues"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, 1e-9, err_msg=name)
    assert_allclose(ours.llnull, theirs.llnull, rtol=1e-6)
    assert_allclose(ours.predict(), theirs.predict(), rtol=1e-6)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, 1e-6, 1e-9)


@pytest.mark.parametrize("case", ["probit", "negativebinomial"])
@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "HC0"},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA["unit"]}},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
    ids=lambda options: options["cov_type"],
)
def test_sandwiches_and_margins(case, options):
    ours, theirs = both(case, **options)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose(ours.get_margeff().margeff, theirs.get_margeff().margeff, rtol=1e-6)
    assert_allclose(ours.get_margeff().margeff_se, theirs.get_margeff().margeff_se, rtol=1e-5)


@pytest.mark.parametrize("name", ["probit", "negativebinomial"])
def test_the_likelihood_ratio_is_twice_the_difference(name):
    left = CASES[name][0].split()[0]
    full, less = (getattr(mmstats, name)(f"{left} ~ {x}", DATA).fit() for x in ("x + z", "x"))
    assert full.compare_lr_test(less).statistic == pytest.approx(2 * (full.llf - less.llf))


@pytest.mark.parametrize("log_alpha", [-12.0, -4.7, -4.5, 0.0, 2.0])
def test_the_derivatives_in_alpha_are_those_of_the_loss(log_alpha):
    loss, rng = NegativeBinomialLoss(), np.random.default_rng(0)
    block, eta = Block(np.ones((30, 1)), 1.0 * rng.poisson(4, 30)), rng.normal(1, 0.3, 30)
    low, here, high = (loss.totals(block, eta, np.array([log_alpha + h])) for h in (-1e-3, 0, 1e-3))
    assert_allclose(here.aux_gradient, (high.value - low.value) / 2e-3, rtol=1e-5)
    assert_allclose(here.aux_curvature, (high.aux_gradient - low.aux_gradient) / 2e-3, rtol=1e-5)
    mixed = loss.aux_second(block, eta, np.array([log_alpha]))[0][0]
    assert_allclose(mixed, (high.slope - low.slope) / 2e-3, rtol=1e-5, atol=1e-11)


def test_counts_without_overdispersion_give_poissons_fit_and_say_so():
    data = DATA.assign(even=np.round(np.exp(1 + 0.2 * DATA["x"])) + DATA["dose"] % 2)
    ours, poisson = (f("even ~ x", data).fit() for f in (mmstats.negativebinomial, mmstats.poisson))
    assert ours.convergence.converged and ours.params["alpha"] < 1e-6
    assert_allclose(ours.params[:2], poisson.params, rtol=1e-6)
    assert_allclose(ours.bse[:2], poisson.bse, rtol=1e-6)
    assert np.isnan(ours.pvalues["alpha"]) and "no error" in str(ours.summary())


def test_alpha_can_be_constrained():
    model = mmstats.negativebinomial("visits ~ x + z", DATA)
    geometric = smf.negativebinomial("visits ~ x + z", DATA, loglike_method="geometric")
    expected = geometric.fit(disp=0, method="newton", tol=1e-12)
    for constraint in ("alpha = 1", "alpha >= 1"):
        assert_allclose(model.fit_constrained(constraint).params, [*expected.params, 1], rtol=1e-6)
    assert_allclose(model.fit_constrained("alpha = 1").bse, [*expected.bse, 0], 1e-6, 1e-12)
    with pytest.raises(mmstats.FormulaError, match="'alpha' can only be compared"):
        model.fit_constrained("alpha = x")


@pytest.mark.parametrize(
    ("name", "response"), [("probit", "event"), ("negativebinomial", "visits")]
)
def test_separation_is_named(name, response):
    data = DATA.assign(**{response: DATA[response] * (DATA["g"] != "c")})
    with pytest.warns(mmstats.SeparationWarning, match=r"g\[T.c\]"):
        assert not getattr(mmstats, name)(f"{response} ~ x + g", data).fit().convergence.converged
