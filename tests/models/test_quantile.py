"""Quantile and composite quantile regression against R and statsmodels, and on awkward input."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mmstats
from tests.support.linear_programs import problem

R = json.loads((Path(__file__).parents[1] / "reference" / "quantile.json").read_text())
ENGEL, FIRMS = mmstats.datasets.load("engel"), mmstats.datasets.load("firms")
DEMAND = "np.log(emp) ~ np.log(wage) + np.log(capital) + np.log(output)"
MODELS = {
    "engel": mmstats.quantreg("foodexp ~ income", ENGEL),
    "firms": mmstats.quantreg(DEMAND, FIRMS),
    "weighted": mmstats.quantreg("foodexp ~ income", ENGEL, weights=1000 / ENGEL["income"]),
}
LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("cov_type", ["nid", "iid", "kernel"])
def test_estimates_and_errors_equal_r(name, cov_type):
    together = MODELS[name].fit(q=LEVELS, cov_type=cov_type)
    for expected in R[name]:
        result = MODELS[name].fit(q=expected["q"], cov_type=cov_type)
        assert_allclose(result.params, expected["params"], rtol=1e-9)
        # R subtracts 1.5e-8, in the units of y, from the distance between neighbouring fits.
        assert_allclose(result.bse, expected[cov_type], rtol=1e-5 if cov_type == "nid" else 1e-8)
        assert_allclose(together.bse[expected["q"]], result.bse, rtol=1e-9)
        if cov_type == "nid":
            assert_allclose(result.pvalues, expected["pvalues"], atol=1e-5)


@pytest.mark.parametrize(("name", "levels"), [("engel", LEVELS[1:4]), ("firms", LEVELS)])
def test_equal_slopes_equals_r(name, levels):
    statistic, pvalue, df = MODELS[name].fit(q=levels).test_equal_slopes()
    expected = R["equal_slopes"][name]
    assert df == expected["ndf"]
    assert statistic == pytest.approx(expected["Tn"], rel=1e-5)
    assert pvalue == pytest.approx(expected["pvalue"], rel=1e-3, abs=1e-15)


def test_equal_slopes_of_one_term_is_the_wald_test():
    result = MODELS["firms"].fit(q=[0.25, 0.75], cluster="firm")
    test = result.test_equal_slopes("np.log(wage)")
    wald = result.f_test("0.25:np.log(wage) = 0.75:np.log(wage)")
    assert (test.statistic, test.pvalue) == pytest.approx((wald.fvalue, wald.pvalue))
    assert "np.log(wage)" in str(test)
    with pytest.raises(ValueError, match=r"Did you mean 'np\.log\(wage\)'"):
        result.test_equal_slopes("log(wage)")


@pytest.mark.parametrize("kernel", R["smoothed"])
def test_smoothed_estimates_equal_conquer(kernel):
    result = MODELS["firms"].fit(q=0.7, smooth=kernel, smooth_bandwidth=0.2)
    assert_allclose(result.params, R["smoothed"][kernel], rtol=1e-5)
    assert_allclose(result.bse, MODELS["firms"].fit(q=0.7).bse, rtol=0.35)


def test_the_default_bandwidth_is_the_rule_times_a_robust_scale():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(4000), rng.normal(size=4000)])
    y = 50 * X[:, 1] + 3 * rng.normal(size=4000)
    y[:5] = 1e9
    expected = 3 * ((np.log(4000) + 1) / 4000) ** 0.4
    assert mmstats.QuantReg(y, X).fit(smooth="uniform").smooth_bandwidth == pytest.approx(
        expected, rel=0.1
    )


@pytest.mark.filterwarnings("ignore:.*neighbouring quantiles")
def test_fixed_effects_reach_rs_objective_and_have_errors():
    result = mmstats.quantreg(DEMAND + " + C(firm)", FIRMS).fit(q=0.37)
    assert result.objective * len(FIRMS) == pytest.approx(R["fixed_effects"], rel=1e-9)
    assert np.all((result.bse > 0) & (result.bse < 5))


@pytest.mark.parametrize("kernel", ["epa", "biw", "cos", "gau", "par"])
@pytest.mark.parametrize("bandwidth", ["hsheather", "bofinger", "chamberlain"])
def test_statsmodels_arguments_give_its_errors(kernel, bandwidth):
    for q, vcov in ((0.3, "iid"), (0.5, "robust")):
        theirs = smf.quantreg("foodexp ~ income", ENGEL).fit(q, vcov, kernel, bandwidth)
        ours = MODELS["engel"].fit(q, vcov, kernel, bandwidth)
        assert_allclose(ours.bse, theirs.bse, rtol=1e-4)


@pytest.mark.parametrize("q", [0.3, 0.5])
def test_the_pseudo_r_squared_compares_with_a_constant(q):
    full, null = (mmstats.quantreg(f"foodexp ~ {x}", ENGEL).fit(q) for x in ("income", "1"))
    assert full.prsquared == pytest.approx(1 - full.objective / null.objective)
    # statsmodels interpolates its constant between two rows.
    theirs = smf.quantreg("foodexp ~ income", ENGEL).fit(q)
    assert full.prsquared == pytest.approx(theirs.prsquared, rel=1e-4)


def test_plain_cluster_and_hac_errors_are_the_sandwich():
    q, model = 0.5, MODELS["firms"]
    result, X = model.fit(q), model.exog
    h = len(X) ** (-1 / 3) * (1.5 * (stats.norm.ppf(0.975) * stats.norm.pdf(0)) ** 2) ** (1 / 3)
    spread = X @ (model.fit(q + h).params - model.fit(q - h).params)
    bread = np.linalg.inv((X.T * np.where(spread > 1e-9, 2 * h / spread, 0)) @ X)
    scores = X * (q - (result.resid.to_numpy() < -1e-9))[:, None]

    def meat(*ways):
        sums = pd.DataFrame(scores).groupby([FIRMS[way] for way in ways]).sum().to_numpy()
        return sums.T @ sums

    lagged = scores[1:].T @ scores[:-1]
    plain = {"use_correction": False}
    fits = [model.fit(q, cluster="firm", cov_kwds=plain)]
    fits.append(model.fit(q, cov_type="HAC", cov_kwds={"maxlags": 1}))
    with pytest.warns(mmstats.InferenceWarning, match="only 9 clusters"):
        fits.append(model.fit(q, cluster=["firm", "year"], cov_kwds=plain))
    two_way = meat("firm") + meat("year") - meat("firm", "year")
    meats = [meat("firm"), scores.T @ scores + 0.5 * (lagged + lagged.T), two_way]
    for fit, middle in zip(fits, meats, strict=True):
        assert_allclose(fit.cov_params(), bread @ middle @ bread, rtol=1e-6)
    corrected = model.fit(q, cluster="firm").bse / fits[0].bse
    assert np.all((corrected > 1) & (corrected < 1.3))


def test_several_quantiles_keep_their_order_and_never_cross():
    result = MODELS["engel"].fit(q=[0.9, 0.1, 0.5])
    assert list(result.params.columns) == [0.9, 0.1, 0.5]
    assert_allclose(result[0.1].params, R["engel"][0]["params"])
    assert list(result.tidy()["q"]) == [0.9, 0.9, 0.1, 0.1, 0.5, 0.5]
    new = pd.DataFrame({"income": [0.0, 1000.0]}, index=["none", "some"])
    raw, ordered = result.predict(new, rearrange=False), result.predict(new)
    assert raw.loc["none", 0.9] < raw.loc["none", 0.1]
    assert_allclose(ordered[[0.1, 0.5, 0.9]], np.sort(raw, axis=1))
    assert result.get_prediction(new).summary_frame().loc[(0.5, "some"), "mean"] == raw[0.5]["some"]
    assert "q=0.9" in result.summary().as_text()
    with pytest.raises(KeyError, match="was not fitted"):
        result[0.3]


@pytest.mark.parametrize("options", [{"method": "cd"}, {"smooth": "gaussian"}], ids=str)
def test_several_quantiles_equal_separate_fits(options):
    together = MODELS["engel"].fit(q=[0.3, 0.6], **options)
    alone = MODELS["engel"].fit(q=0.6, **options)
    assert_allclose(together.params[0.6], alone.params, rtol=1e-5)
    assert_allclose(together.bse[0.6], alone.bse, rtol=1e-4)


def test_composite_names_predictions_and_one_level():
    model = mmstats.composite_quantreg("foodexp ~ income", ENGEL)
    result = model.fit(n_quantiles=3)
    assert list(result.params.index) == [f"Intercept[{q}]" for q in (0.25, 0.5, 0.75)] + ["income"]
    expected = result.params.iloc[:3] + 1000 * result.params["income"]
    assert_allclose(result.predict({"income": [1000]}).iloc[0], expected)
    single = model.fit(q=[0.25])
    assert_allclose(single.params, R["engel"][1]["params"])
    assert_allclose(single.bse, R["engel"][1]["nid"], rtol=1e-5)
    with pytest.raises(mmstats.DataError, match="an intercept for each quantile"):
        mmstats.composite_quantreg("foodexp ~ income - 1", ENGEL)


@pytest.mark.parametrize("cov_type", ["nid", "iid", "kernel"])
def test_composite_errors_are_zou_and_yuans_on_normal_errors(cov_type):
    rng, n = np.random.default_rng(1), 20_000
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    result = mmstats.CompositeQuantReg(rng.normal(size=n), X).fit(cov_type=cov_type)
    q = np.arange(1, 10) / 10
    density = stats.norm.pdf(stats.norm.ppf(q))
    slope = np.sqrt((np.minimum.outer(q, q) - np.outer(q, q)).sum()) / density.sum()
    expected = np.append(np.sqrt(q * (1 - q)) / density, slope) / np.sqrt(n)
    assert_allclose(result.bse, expected, rtol=0.2)
    assert result.bse.iloc[-1] == pytest.approx(expected[-1], rel=0.06)


def test_composite_never_stacks_the_design():
    y, X, _ = problem("continuous", 50_000, 20, seed=0)
    tracemalloc.start()
    mmstats.CompositeQuantReg(y, X).fit(n_quantiles=19)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * X.nbytes


@pytest.mark.parametrize("q", [0.02, 0.98])
def test_extreme_quantiles_warn_and_have_errors(q):
    with pytest.warns(mmstats.InferenceWarning, match="about 4.7 rows beyond the quantile"):
        result = MODELS["engel"].fit(q=q)
        errors = result.bse
    assert np.all(np.isfinite(errors) & (errors > 0))


def test_eight_rows_have_errors_and_two_say_why_not():
    with pytest.warns(mmstats.InferenceWarning, match="rows beyond"):
        result = mmstats.quantreg("foodexp ~ income", ENGEL.head(8)).fit()
    with pytest.warns(mmstats.InferenceWarning, match="nearly meet"):
        assert np.all(result.bse > 0)
    with pytest.warns(mmstats.InferenceWarning):
        text = mmstats.quantreg("foodexp ~ income", ENGEL.head(2)).fit().summary().as_text()
    assert "no more rows than coefficients" in text


def test_coinciding_neighbours_fall_back_and_say_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=500), "y": rng.normal(size=500)})
    # At the edge of a mass point the fit is free, but the residuals nearest to it are all equal.
    data["y"] = np.where(data.index < 249, 0.0, np.where(data.index == 249, 1.0, 100 + data["y"]))
    result = mmstats.quantreg("y ~ 1", data.head(499)).fit(cov_type="iid")
    with pytest.warns(mmstats.InferenceWarning, match="cross or coincide"):
        assert np.all(result.bse > 0)
    assert result.cov_type == "kernel"
    assert "Covariance Type: kernel" in " ".join(result.summary().as_text().split())


@pytest.mark.parametrize("method", ["auto", "ip", "cd"])
@pytest.mark.parametrize(
    ("y", "unique"),
    [(range(40), False), (range(41), True), ([*range(19), 19, 19, *range(20, 39)], True)],
)
def test_a_note_says_when_the_optimum_is_not_unique(method, y, unique):
    result = mmstats.quantreg("y ~ 1", {"y": list(y)}).fit(method=method)
    assert result.params.iloc[0] in (pytest.approx(19), pytest.approx(20))
    assert ("not unique" not in result.summary().as_text()) == unique


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        *[({"q": q}, ValueError, "strictly between 0 and 1") for q in (50, 0, 1, "x", [], np.nan)],
        ({"q": [0.5, 0.5]}, ValueError, "twice"),
        ({"smooth": "gausian"}, ValueError, "Did you mean 'gaussian'"),
        ({"smooth_bandwidth": 1}, ValueError, "needs a kernel"),
        ({"smooth": "uniform", "smooth_bandwidth": 0}, ValueError, "positive number"),
        ({"smooth": "uniform", "method": "ip"}, ValueError, "for a smoothed fit"),
        ({"cov_type": "HC1"}, ValueError, "'nid', 'iid', 'kernel'"),
        ({"vcov": "iid", "cluster": "income"}, ValueError, "Leave them out"),
        ({"smoth": "uniform"}, TypeError, "Did you mean 'smooth'"),
        ({"start_params": [1]}, ValueError, "2 finite numbers"),
        ({"tol": 0}, ValueError, "tol must be"),
        ({"cov_type": "cluster"}, ValueError, "need their groups"),
        ({"cluster": np.zeros(235)}, mmstats.DataError, "at least two groups"),
    ],
)
def test_bad_arguments_are_explained(options, error, words):
    with pytest.raises(error, match=words):
        MODELS["engel"].fit(**options)
