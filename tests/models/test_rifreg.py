"""Regression of recentred influence functions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mmstats
from tests.support.distributions import covariance_by_differences, reopened, uncorrected, workers

DATA = workers()


def variance(y, w):
    return np.average((y - np.average(y, weights=w)) ** 2, weights=w)


def gini(y, w):
    return w @ np.abs(np.subtract.outer(y, y)) @ w / (2 * w.sum() * (w @ y))


@pytest.mark.parametrize(
    ("name", "statistic"),
    [("variance", variance), ("gini", gini), ("mean", lambda y, w: np.average(y, weights=w))],
)
@pytest.mark.filterwarnings("ignore:A few extreme rows")
def test_a_moments_influence_function_is_its_numerical_derivative(name, statistic):
    data = DATA[:60]
    y, w = data["pay"].to_numpy(), (data["w"] / data["w"].sum()).to_numpy()
    result = mmstats.rifreg("pay ~ x", data, weights="w").fit(statistic=name)
    moves = 1e-6 * (np.eye(y.size) - w)
    derivatives = [(statistic(y, w + move) - statistic(y, w - move)) / 2e-6 for move in moves]
    assert_allclose(result.value, statistic(y, w))
    assert_allclose(result.rif - result.value, derivatives, atol=1e-8)


@pytest.mark.parametrize("levels", [[0.2], [0.5], [0.9], [0.25, 0.75]])
def test_a_quantiles_influence_function_is_its_numerical_derivative(levels):
    """On a fine grid of a skewed law, against the quantiles of that law with a point mixed in."""
    law, n = stats.gamma(3), 50_000
    y = law.ppf((np.arange(n) + 0.5) / n)
    asked = {"q": levels[0]} if len(levels) == 1 else {"statistic": "iqr"}
    result = mmstats.RIFReg(y, np.ones(n)).fit(**asked)
    signs = np.array([-1, 1])[-len(levels) :]
    for row in (100, 20_000, 35_000, 49_900):
        mixed = law.ppf((np.array(levels) - 1e-7 * (y[row] <= law.ppf(levels))) / (1 - 1e-7))
        derivative = signs @ (mixed - law.ppf(levels)) / 1e-7
        assert_allclose(result.rif[row] - result.value, derivative, rtol=3e-3)


def test_it_is_least_squares_of_the_textbook_function():
    result = mmstats.rifreg("y ~ x + g", DATA, bandwidth=0.3).fit(q=0.25)
    q = np.quantile(DATA["y"], 0.25, method="averaged_inverted_cdf")
    density = stats.gaussian_kde(DATA["y"], 0.3 / DATA["y"].std())(q)[0]
    rif = q + (0.25 - (DATA["y"] <= q)) / density
    theirs = smf.ols("rif ~ x + g", DATA.assign(rif=rif)).fit()
    assert_allclose(result.params, theirs.params, rtol=1e-7)
    assert_allclose([result.rsquared, result.density], [theirs.rsquared, density], rtol=1e-7)
    assert_allclose(result.resid, theirs.resid, atol=1e-7)


def test_silvermans_rule_is_rs():
    y = DATA["y"]
    spread = min(y.std(ddof=0), stats.iqr(y, interpolation="midpoint") / 1.34)
    result = mmstats.rifreg("y ~ x", DATA).fit(bandwidth="silverman")
    assert_allclose(result.bandwidth, 0.9 * spread * len(y) ** -0.2)


def test_the_default_density_is_unbiased_in_a_skewed_tail():
    law, rng = stats.lognorm(0.85), np.random.default_rng(0)
    fits = (
        mmstats.RIFReg(law.rvs(300, random_state=rng), np.ones(300)).fit(0.8) for _ in range(300)
    )
    assert_allclose(
        np.mean([1 / fit.density for fit in fits]), 1 / law.pdf(law.ppf(0.8)), rtol=0.03
    )


def test_ties_keep_the_mean_at_the_quantile_and_reflection_exact():
    data = DATA.assign(y=DATA["y"].round(1))
    up, down = mmstats.rifreg("y ~ x", data).fit(0.3), mmstats.rifreg("I(-y) ~ x", data).fit(0.7)
    assert_allclose(up.rif.mean(), up.value)
    assert_allclose([up.params, up.bse], [-down.params, down.bse])


@pytest.mark.parametrize("right", ["x + g", "x + z | g"])
@pytest.mark.parametrize("statistic", ["variance", "gini", "mean"])
@pytest.mark.filterwarnings("ignore:A few extreme rows")
def test_errors_are_the_derivatives_of_all_the_steps(statistic, right):
    def fit(data, **errors):
        return mmstats.rifreg(f"pay ~ {right}", data, weights="w").fit(
            statistic=statistic, **errors
        )

    expected = covariance_by_differences(
        lambda d: fit(d, cov_type="HC0").params, DATA, DATA["firm"]
    )
    assert_allclose(fit(DATA, **uncorrected("firm")).cov_params(), expected, rtol=1e-5, atol=1e-11)


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("asked", [{"q": [0.2, 0.7]}, {"statistic": "iqr"}])
def test_errors_count_the_quantile_and_its_density(asked):
    """Bands of y move both. The rows are many, so that a small step passes a thousand of them."""
    data = workers(60_000)
    bands = np.digitize(data["y"], [-0.5, 0.3, 1, 1.9, 2.6])

    def fit(data, **errors):
        return mmstats.rifreg("y ~ x", data, weights="w", bandwidth=0.1).fit(**asked, **errors)

    expected = covariance_by_differences(lambda d: fit(d).params, data, bands, 0.15)
    result = fit(data, **uncorrected(bands))
    assert_allclose(np.diag(result.cov_params()) ** 0.5, np.diag(expected) ** 0.5, rtol=0.04)


@pytest.mark.parametrize("right", ["x + g", "I(x + 1e7) + g", "x | firm", "x | firm[[z]]"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_errors_on_many_rows_are_those_of_the_covariance(right, weights, monkeypatch):
    monkeypatch.setattr("mmstats._estimators.distributions.many_quantiles._CELLS", 2000)
    data = workers(9000).round({"y": 2}).sort_values("y")
    result = mmstats.rifreg(f"y ~ {right}", data, weights=weights).fit([0.2, 0.6], cov_type="HC1")
    errors, _ = result.bse.to_numpy().ravel("F"), result.summary()
    assert "_model_covariance" not in vars(result)
    assert_allclose(errors, np.diag(result.cov_params()) ** 0.5, rtol=1e-6)
    assert_allclose(result[0.6].bse, result.bse[0.6])


def test_absorbed_effects_are_dummies():
    absorbed = mmstats.rifreg("y ~ x + z | firm + g", DATA, weights="w").fit(0.4, cov_type="HC1")
    dummies = mmstats.rifreg("y ~ x + z + C(firm) + g", DATA, weights="w").fit(0.4)
    assert_allclose(absorbed.params, dummies.params[["x", "z"]])
    assert_allclose(absorbed.bse, dummies.bse[["x", "z"]])
    assert_allclose(absorbed.predict(DATA[:5]), dummies.predict(DATA[:5]))
    assert_allclose(absorbed.rsquared, dummies.rsquared)
    assert absorbed.model.fit().cov_type == "cluster"


@pytest.mark.parametrize("right", ["x + g", "x + z | g"])
def test_a_replicate_is_the_fit_of_its_rows(right):
    model = mmstats.rifreg(f"y ~ {right}", DATA, bandwidth=0.3)
    result = model.fit([0.3, 0.6], cov_type="HC1")
    weights = np.random.default_rng(0).integers(0, 3, len(DATA))
    steps = result[0.3]._fit.repeat(1.0 * weights)
    again = mmstats.rifreg(f"y ~ {right}", DATA, freq_weights=weights, bandwidth=0.3)
    assert_allclose(steps.thetas.T, again.fit([0.3, 0.6], cov_type="HC1").params)


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild"])
def test_the_bootstrap_agrees_with_the_formula(method):
    result = mmstats.rifreg("y ~ x + z", workers(1500)).fit([0.25, 0.5])
    drawn = result.bootstrap(200, method, seed=0)
    assert_allclose(drawn.bse, result.bse, rtol=0.2)
    assert (drawn.conf_int(method="bca")[0] < result.params.to_numpy().ravel("F")).all()


def test_a_path_has_bands_a_plot_a_table_and_a_file():
    result = mmstats.rifreg("y ~ x + g", DATA).fit([0.25, 0.5, 0.75], cluster="firm")
    assert (result.conf_int(uniform=True)[0] < result.conf_int()[0]).all()
    assert_allclose(result.plot("x")[0].lines[0].get_ydata(), result.params.loc["x"])
    plt.close("all")
    assert result.test_equal_slopes().df == 6
    assert result.summary().notes[0].startswith("Unconditional effects: how each quantile of y")
    for other in (reopened(result), reopened(result, True)):
        assert other.summary().as_text() == result.summary().as_text()
        assert mmstats.table([other]).as_text() == mmstats.table([result]).as_text()
        assert_allclose(other.density, result.density)


def test_a_mass_point_has_no_errors_and_leaves_the_density_beside_it_alone():
    data = workers(2000)
    edge = data["y"].quantile(0.43)
    with pytest.warns(mmstats.InferenceWarning, match="q = 0.2 .* mass point .* at 0,"):
        result = mmstats.rifreg("np.maximum(y - edge, 0) ~ x", data).fit([0.2, 0.5])
    for each in (result, result.bootstrap(5, seed=0), reopened(result)):
        assert each.pvalues[0.2].isna().all() and each[0.2].bse.isna().all()
        assert each.bse[0.5].notna().all()
    uncensored = mmstats.rifreg("y ~ x", data.assign(y=data["y"] - edge)).fit(0.5)
    assert_allclose(result.density[0.5], uncensored.density, rtol=0.15)


def test_exact_fits_thin_tails_and_one_sided_levels_are_said():
    with pytest.warns(mmstats.DegenerateFitWarning, match="fit is exact"):
        mmstats.rifreg("I(2 * x) ~ x + z", DATA).fit(statistic="mean")
    with pytest.warns(mmstats.InferenceWarning, match="extreme rows decide"):
        mmstats.rifreg("np.exp(y) ~ x", DATA).fit(statistic="variance")
    with pytest.warns(mmstats.InferenceWarning, match="only about 4 rows lie beyond"):
        mmstats.rifreg("y ~ x", DATA).fit(0.99)
    data = DATA.assign(rare=DATA.index.isin(DATA.index[DATA["y"] < 1][:8]))
    with pytest.warns(mmstats.InferenceWarning, match=r"rare\[T.True\]' lie on one side"):
        mmstats.rifreg("y ~ x + rare", data).fit(0.9)


@pytest.mark.parametrize(
    ("formula", "options", "error", "words"),
    [
        ("y ~ x", {"statistic": "gini"}, mmstats.DataError, "'y' is negative in"),
        ("y ~ x", {"statistic": "gini", "q": 0.5}, ValueError, "does not go with"),
        ("y ~ x", {"statistic": "theil"}, ValueError, "must be one of"),
        ("y ~ x", {"statistic": "variance", "bandwidth": 1}, ValueError, "no bandwidth"),
        ("y ~ x", {"bandwidth": 0}, ValueError, "positive number"),
        ("y ~ x", {"bandwidth": 1e-12}, mmstats.DataError, "wider bandwidth"),
        ("y ~ x", {"q": 50}, ValueError, "between 0 and 1"),
        ("y ~ x", {"cov_type": "HC3"}, ValueError, "must be one of"),
        ("y ~ 0 + x", {}, mmstats.FormulaError, "needs an intercept"),
        ("y ~ increasing(x)", {}, mmstats.FormulaError, "no shape terms"),
    ],
)
def test_bad_input_names_its_cause(formula, options, error, words):
    with pytest.raises(error, match=words):
        mmstats.rifreg(formula, DATA).fit(**options)


def test_what_needs_a_loss_is_refused():
    model = mmstats.rifreg("y ~ x", DATA)
    result = model.fit(cluster="firm")
    for call, words in [
        (model.fit_regularized, "no penalty"),
        (lambda: model.fit_constrained("x >= 0"), "no constraints"),
        (result.lr_test_terms, "no single loss"),
        (lambda: result.wild_cluster_test("x"), "no wild cluster test"),
        (lambda: result.plot_fit(), "not on the scale"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_arrays_give_the_formulas_fit():
    design = pd.DataFrame({"one": 1.0, "x": DATA["x"]})
    expected = mmstats.rifreg("y ~ x", DATA).fit(0.7)
    assert_allclose(mmstats.RIFReg(DATA["y"], design).fit(0.7).bse, expected.bse)
