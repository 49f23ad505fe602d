"""Control functions, against two fits by hand and a sandwich of their stacked equations."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from scipy.stats import norm
from statsmodels.tools.numdiff import approx_fprime

import mmstats
from mmstats.errors import DegenerateFitWarning, FormulaError, InferenceWarning, SeparationWarning
from tests.support.instrumented import endogenous, reloaded

DATA = endogenous()
X, Z = (sm.add_constant(DATA[names].to_numpy()) for names in (["x", "d"], ["x", "z", "z2"]))
CONTROL = sm.OLS(DATA["d"], Z).fit()
BY_HAND = DATA.assign(v=CONTROL.resid)
# Each model's response and arguments, and its rows' log-likelihoods in the predictor and any scale.
LIKELIHOODS = {
    "logit": ("event", {}, lambda y, eta: y * eta - np.logaddexp(0, eta)),
    "probit": ("event", {}, lambda y, eta: special.log_ndtr((2 * y - 1) * eta)),
    "poisson": ("count", {}, lambda y, eta: y * eta - np.exp(eta)),
    "glm": ("cost", {"family": "gamma", "link": "log"}, lambda y, eta: -y * np.exp(-eta) - eta),
    "tobit": (
        "hours",
        {},
        lambda y, eta, s: np.where(y > 0, norm.logpdf(y, eta, s), norm.logcdf(-eta / s)),
    ),
}


def fit(name, right="x | d ~ z + z2", data=DATA, weights=None, **options):
    response, arguments = LIKELIHOODS.get(name, ("y", {}))[:2]
    model = getattr(mmstats, name)(f"{response} ~ {right}", data, weights=weights, **arguments)
    return model.fit(**options)


def stacked(name):
    """The estimates of both stages, and each row's influence on them, by finite differences."""
    response, _, likelihood = LIKELIHOODS[name]
    second = fit(name, "x + d + v", BY_HAND)
    at = np.r_[CONTROL.params, second.params, [second.scale] if name == "tobit" else []]

    def scores(both):
        v = DATA["d"].to_numpy() - Z @ both[:4]

        def values(own):
            return likelihood(DATA[response].to_numpy(), X @ own[:3] + own[3] * v, *own[4:])

        return np.hstack([Z * v[:, None], approx_fprime(both[4:], values, 1e-5, centered=True)])

    jacobian = approx_fprime(at, lambda both: scores(both).sum(axis=0), 1e-4, centered=True)
    return at, -scores(at) @ np.linalg.inv(jacobian).T


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_errors_are_those_of_the_stacked_equations(name):
    at, influence = stacked(name)
    # How a GLM moves with its first stage is taken from the expected information.
    result, rtol = fit(name, cov_type="HC0"), 1e-2 if name == "glm" else 1e-4
    assert_allclose(result.params, at[4:7], rtol=1e-7)
    assert_allclose(result.bse, np.linalg.norm(influence, axis=0)[4:7], rtol=rtol)
    wald = at[7] ** 2 / np.sum(influence[:, 7] ** 2)
    assert result.diagnostics["statistic"]["wu_hausman"] == pytest.approx(wald, rel=3 * rtol)
    clustered = fit(name, cluster="g", cov_kwds={"use_correction": False})
    sums = influence.reshape(-1, 40, at.size).sum(axis=0)
    assert_allclose(clustered.bse, np.linalg.norm(sums, axis=0)[4:7], rtol=rtol)


@pytest.mark.parametrize("name", ["probit", "tobit"])
def test_marginal_effects_average_over_the_controls_and_count_their_error(name):
    at, influence = stacked(name)

    def effects(both):
        eta = X @ both[4:7] + both[7] * (DATA["d"].to_numpy() - Z @ both[:4])
        return both[5:7] * (norm.pdf(eta) if name == "probit" else norm.cdf(eta / both[8])).mean()

    found = fit(name, cov_type="HC0").get_margeff()
    errors = np.linalg.norm(influence @ approx_fprime(at, effects, 1e-5, centered=True).T, axis=0)
    assert_allclose(found.margeff, effects(at), rtol=1e-6)
    assert_allclose(found.margeff_se, errors, rtol=1e-4)


def test_a_linear_second_stage_is_two_stage_least_squares():
    for right, options in [
        ("x | d ~ z", {"cov_type": "HC0"}),
        ("x | g | d ~ z", {"cov_type": "HC0"}),
    ]:
        own = mmstats.glm(f"y ~ {right}", DATA, weights="w").fit(**options)
        linear = mmstats.ols(f"y ~ {right}", DATA, weights="w").fit(**options)
        assert_allclose(own.params, linear.params, rtol=1e-7)
        assert_allclose(own.bse, linear.bse, rtol=1e-6)
        assert_allclose(own.diagnostics.iloc[:2, 0], linear.diagnostics.iloc[:2, 0], rtol=1e-6)
        assert_allclose(own.weak_iv_interval(), linear.weak_iv_interval(), rtol=5e-3)


def test_absorbed_effects_equal_their_dummies():
    absorbed = fit("poisson", "x | g | d ~ z + z2", cov_type="HC0")
    dummies = fit("poisson", "x + C(g) | d ~ z + z2", cov_type="HC0")
    assert_allclose(absorbed.params, dummies.params[["x", "d"]], rtol=1e-6)
    assert_allclose(absorbed.bse, dummies.bse[["x", "d"]], rtol=1e-5)
    assert_allclose(absorbed.predict(DATA), dummies.predict(), rtol=1e-5)
    assert_allclose(absorbed.diagnostics, dummies.diagnostics, rtol=0.02, atol=1e-9)


@pytest.mark.parametrize(("name", "options"), [("l2e", {}), ("rlm", {"start": "robust"})])
def test_a_robust_fit_is_two_robust_fits(name, options):
    data = endogenous(200)
    data["d"] = data["x"] + data["z"] + np.tanh(data["z3"])  # No row is far enough to lose weight.
    data["y"] = data["d"] + 2 * np.tanh(data["z3"]) + data["w"]
    result = fit(name, data=data, **options)
    first = getattr(mmstats, name)("d ~ x + z + z2", data).fit(cov_type="HC3", **options)
    assert len(first.outliers()) == 0
    second = fit(name, "x + d + v", data.assign(v=first.resid), **options)
    assert_allclose(result.first_stage["d"].tidy().iloc[:, 1:], first.tidy().iloc[:, 1:], rtol=1e-6)
    assert_allclose(result.params, second.params[:3], rtol=1e-6)
    assert_allclose(result.weights, second.weights, atol=1e-6)
    assert (result.bse > 1.05 * second.bse[:3]).all()
    strength = first.f_test("z = 0, z2 = 0").statistic
    assert result.diagnostics["statistic"]["first_stage_f"] == pytest.approx(strength)


@pytest.mark.parametrize("column", ["y", "d", "z"])
@pytest.mark.parametrize("size", [12, 1e7])
def test_outliers_in_any_variable_are_resisted(column, size):
    data = endogenous(1000, strength=0.5)
    clean = fit("l2e", "x | d ~ z", data)
    data.loc[:49, column] += size
    result = fit("l2e", "x | d ~ z", data)
    assert abs(result.params["d"] - clean.params["d"]) < 0.5 * clean.bse["d"]
    assert result.bse["d"] == pytest.approx(clean.bse["d"], rel=0.25)
    assert result.weights[:50].max() < 0.01


@pytest.mark.parametrize(
    ("name", "right"),
    [("tobit", "x | d ~ z + z2"), ("poisson", "x | g | d ~ z"), ("l2e", "x | d + d2 ~ z + z3")],
)
def test_a_replicate_fits_both_stages(name, right):
    drawn = fit(name, right).bootstrap(2, "multiplier", groups="g", seed=3)
    seed = int(np.random.SeedSequence(3).generate_state(1, np.uint64)[0])
    weights = np.random.default_rng(seed).standard_exponential((2, 40))[1, DATA["g"]]
    atol = 2e-3 if name == "l2e" else 1e-5  # A replicate judges rows by the fit's own scale.
    assert_allclose(drawn.draws.iloc[1], fit(name, right, weights=weights).params, atol=atol)


@pytest.mark.parametrize("name", ["l2e", "probit"])
def test_the_tests_and_the_set(name):
    data = endogenous(1000)
    result = fit(name, data=data)
    assert result.diagnostics["pvalue"]["wu_hausman"] < 1e-6
    assert result.diagnostics["pvalue"]["hansen_j"] > 0.05
    assert result.anderson_rubin(1 if name == "l2e" else 0.4).pvalue > 0.05
    exact = fit(name, "x + z2 | d ~ z", data)
    assert_allclose(
        exact.weak_iv_interval()[0], exact.conf_int().loc["d"], atol=0.2 * exact.bse["d"]
    )
    invalid = fit(name, data=data.assign(z2=data["z2"] + data["y"]))
    assert invalid.diagnostics["pvalue"]["hansen_j"] < 0.01


def test_weak_instruments_warn_and_print_the_set():
    with pytest.warns(InferenceWarning, match="instruments are weak"):
        result = fit("probit", data=endogenous(strength=0.0))
    assert "Anderson-Rubin set" in str(result.summary())
    assert np.isinf(reloaded(result).weak_iv_interval()).any()


@pytest.mark.parametrize("name", ["l2e", "rlm", *LIKELIHOODS])
def test_predictions_use_the_regressor_and_results_reload(name):
    result = fit(name)
    options = {} if name in ("l2e", "rlm") else {"which": "linear"}
    assert_allclose(result.predict(**options), X @ result.params)
    assert_allclose(result.resid, result.model.endog - result.predict(DATA[["x", "d"]]), atol=1e-12)
    for other in (reloaded(result), reloaded(result, keep_data=True)):
        assert str(other.summary()) == str(result.summary())
        assert_allclose(other.first_stage["d"].bse, result.first_stage["d"].bse)
    assert_allclose(other.get_robustcov_results("HC0").bse, fit(name, cov_type="HC0").bse)


def test_measures_of_fit_are_the_second_stages():
    own, second = fit("glm"), fit("glm", "x + d + v", BY_HAND)
    for name in ("deviance", "null_deviance", "pearson_chi2", "scale", "llf", "aic"):
        assert getattr(own, name) == pytest.approx(getattr(second, name))


def test_a_dispersion_at_its_boundary_leaves_the_other_errors():
    own, plain = (
        mmstats.negativebinomial("count ~ x | d ~ z", DATA).fit(),
        fit("poisson", "x | d ~ z"),
    )
    assert list(own.params.index) == ["Intercept", "x", "d", "alpha"]
    assert_allclose(own.bse[:3], plain.bse, rtol=5e-3)
    assert_allclose(own.get_margeff().margeff_se, plain.get_margeff().margeff_se, rtol=5e-3)


def test_arrays_and_offsets():
    formula = mmstats.poisson("count ~ x | d ~ z + z2", DATA, exposure="w").fit()
    given = {"exposure": DATA["w"], "endogenous": 0, "instruments": Z[:, 2:]}
    arrays = mmstats.Poisson(DATA["count"], X[:, ::-1], **given).fit()
    second = mmstats.poisson("count ~ x + d + v", BY_HAND, exposure="w").fit()
    assert_allclose(arrays.bse[::-1], formula.bse)
    assert_allclose(formula.params, second.params[:3])
    assert_allclose(formula.get_margeff().margeff, second.get_margeff().margeff[:2])


def test_a_binary_regressor_is_doubted():
    data = DATA.assign(d=1.0 * (DATA["d"] > 0))
    with pytest.warns(InferenceWarning, match="only for a continuous regressor"):
        fit("probit", data=data)
    with pytest.warns(InferenceWarning), pytest.warns(DegenerateFitWarning, match="least squares"):
        result = fit("l2e", data=data)
    assert result.first_stage["d"].rsquared > 0


def test_a_regressor_that_is_its_own_instrument_needs_no_control():
    result = fit("logit", "x | d ~ copy", DATA.assign(copy=2 * DATA["d"]))
    assert_allclose(result.bse, fit("logit", "x + d", cov_type="HC1").bse, rtol=1e-6)
    assert "wu_hausman" in str(result.summary())


def test_degenerate_second_stages_say_so():
    with pytest.warns(SeparationWarning):
        result = fit("logit", data=DATA.assign(event=1.0 * (DATA["d"] > 0)))
    assert result.bse["d"] > 100
    assert "Not defined" in str(result.summary())
    with pytest.warns(DegenerateFitWarning):
        result = fit("l2e", data=DATA.assign(y=DATA["x"] + DATA["d"]))
    with pytest.warns(InferenceWarning, match="degenerate"):
        assert "Not defined" in str(result.summary())


def test_what_cannot_count_the_first_stage_is_refused():
    result = fit("logit", cluster="g")
    for call, reason in [
        (lambda: fit("logit", cov_type="nonrobust"), "must be one of 'HC0'"),
        (lambda: fit("rlm", cov="H1"), "must be one of 'HC0'"),
        (lambda: result.get_robustcov_results("nonrobust"), "must be one of 'HC0'"),
        (lambda: result.get_robustcov_results("CR2", cluster="g"), "must be one of 'HC0'"),
        (lambda: fit("logit", start_params=[0, 0, 0]), "no start_params"),
        (lambda: result.bootstrap(method="wild"), "cannot refit the first stage"),
        (lambda: result.wild_cluster_test("d"), "has instruments"),
        (lambda: result.llr_pvalue, "not valid"),
        (lambda: result.get_margeff(atexog=X[:1]), "is a dict"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
    with pytest.raises(FormulaError, match="takes no instruments"):
        mmstats.mnlogit("event ~ x | d ~ z", DATA)
