"""Comparisons of two groups: treatment effects and decompositions."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.oaxaca import OaxacaBlinder

import mmstats
from tests.support.distributions import covariance_by_differences, reopened, uncorrected, workers

DATA = workers()
LEVELS = [0.25, 0.5, 0.75]


def qte(data=DATA, formula="y ~ x + g", **arguments):
    return mmstats.qte(formula, data, **{"treatment": "d"} | arguments)


def decompose(data=DATA, formula="y ~ x + g", **arguments):
    return mmstats.decompose(formula, data, **{"by": "d"} | arguments)


def quantile(y, q, weights):
    order = np.argsort(np.asarray(y))
    mass = np.cumsum(np.asarray(weights)[order])
    sides = np.searchsorted(mass / mass[-1], [q - 1e-9, q + 1e-9])
    return np.asarray(y)[order][sides].mean()


@pytest.fixture(scope="module")
def scores():
    return smf.logit("d ~ x + g", DATA).fit(disp=0).predict(DATA)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_an_effect_is_a_difference_of_weighted_quantiles(scores, target):
    result, d = qte().fit(LEVELS, target), DATA["d"]
    scale = scores if target == "treated" else 1
    weights = (1 - d) / (1 - scores) * scale, d / scores * scale
    values = np.array([[quantile(DATA["y"], q, each) for q in LEVELS] for each in weights])
    assert_allclose(result.value, values)
    assert_allclose(result.params.loc["d"], values[1] - values[0])
    assert_allclose(result.propensity, scores)
    assert_allclose(result.overlap["effective_rows"], [w.sum() ** 2 / (w @ w) for w in weights])
    spread = np.sqrt(DATA.groupby("d")["x"].var(ddof=0).mean())
    gaps = [
        np.diff([np.average(DATA["x"], weights=w) for w in pair])[0]
        for pair in ((1 - d, d), weights)
    ]
    assert_allclose(result.balance.loc["x"], gaps / spread)


def test_without_confounders_it_is_quantile_regression():
    result = qte(formula="y ~ 1").fit(0.3137)
    assert_allclose(result.params["d"], mmstats.quantreg("y ~ d", DATA).fit(0.3137).params["d"])
    assert "Balance" not in result.summary().as_text()


def test_a_treatment_may_be_any_two_labels_and_missing_ones_drop_rows():
    labels = DATA["d"].map({0: "control", 1: "trained"}).where(DATA.index != 5)
    result, expected = qte(DATA.assign(d=labels)).fit(), qte(DATA.drop(index=5)).fit()
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert "d = 'trained', less that if they had 'control'" in result.summary().notes[0]
    assert "1 row was dropped" in result.summary().notes[1]
    arrays = mmstats.QTE(DATA["y"], sm.add_constant(DATA["x"]), treatment=DATA["d"] > 0).fit()
    assert_allclose(arrays.bse["d"], qte(DATA[["y", "x", "d"]], "y ~ .").fit().bse["d"])


@pytest.mark.parametrize("reference", [0, 1, "pooled"])
def test_the_mean_is_statsmodels_oaxaca_blinder(reference):
    exog = sm.add_constant(pd.get_dummies(DATA[["d", "x", "g"]], drop_first=True, dtype=float))
    model = OaxacaBlinder(DATA["y"].to_numpy(), exog.to_numpy(), 1, hasconst=True)
    own = {"two_fold_type": "self_submitted", "submitted_weight": reference}
    unexplained, explained, gap = model.two_fold(**{} if reference == "pooled" else own).params
    result = decompose(reference=reference).fit()
    sign = -1 if reference == 1 else 1
    assert_allclose(result.params, sign * np.array([gap, explained, unexplained]))
    assert_allclose(result.detail.sum(), result.params[1:])


def test_a_quantiles_parts_come_of_reweighted_influence_regressions(scores):
    result = decompose().fit(0.4, bandwidth=0.4)
    first, second = DATA[DATA["d"] == 0], DATA[DATA["d"] == 1]
    sides = [first.assign(w=1), first.assign(w=scores / (1 - scores)), second.assign(w=1)]
    values = [quantile(side["y"], 0.4, side["w"]) for side in sides]
    assert_allclose(result.params, [values[2] - values[0], *np.diff(values)])
    fits = [
        mmstats.rifreg("y ~ x + g", side, weights="w").fit(0.4, bandwidth=0.4) for side in sides
    ]
    slopes = [fit.params["x"] for fit in fits]
    means = [np.average(side["x"], weights=side["w"]) for side in sides]
    expected = (means[1] - means[0]) * slopes[0], means[2] * (slopes[2] - slopes[1])
    assert_allclose(result.detail.loc["x"], expected, rtol=1e-6)
    assert_allclose(result.detail.sum(), result.params[1:])


@pytest.mark.parametrize("q", [None, 0.4])
@pytest.mark.parametrize("right", ["x + {g}", "{g} * x", "{g} * {h}", "{g}:x + {h}", "{h}:{g} + x"])
def test_the_split_by_term_has_no_reference_level(right, q):
    data = DATA.assign(h=DATA["z"] > 0.5)
    codings = [
        ("g", "h"),
        ("C(g, Treatment('c'))", "C(h, Treatment(True))"),
        ("C(g, Helmert)", "h"),
    ]
    fits = [
        decompose(data, "y ~ " + right.format(g=g, h=h)).fit(q, detail=True) for g, h in codings
    ]
    for fit in fits[1:]:
        assert_allclose([fit.params, fit.bse], [fits[0].params, fits[0].bse], atol=1e-7)
    split = fits[0].params
    assert_allclose(split.filter(regex=r"^unexplained\[").sum(), split["unexplained"])
    assert_allclose(split.filter(regex=r"^explained\[").sum(), split["explained"])


def test_the_split_is_that_of_effects_which_sum_to_zero():
    formula = "y ~ C(g, Sum) * x"
    first, second = (smf.ols(formula, DATA[DATA["d"] == d]).fit() for d in (0, 1))
    parts = second.model.exog.mean(axis=0) * (second.params - first.params)
    expected = parts.groupby(parts.index.str.replace(r"C\(g, Sum\)\[.*?\]", "g", regex=True)).sum()
    found = decompose(formula="y ~ g * x").fit().detail["unexplained"]
    assert_allclose(found, expected[found.index])


@pytest.mark.parametrize(
    ("build", "asked"),
    [
        (qte, {"statistic": "mean"}),
        (qte, {"statistic": "gini", "target": "treated"}),
        (decompose, {"detail": True}),
        (lambda *given, **more: decompose(*given, reference="pooled", **more), {"detail": True}),
        (decompose, {"statistic": "gini", "detail": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:A few extreme rows")
def test_errors_are_the_derivatives_of_all_the_steps(build, asked):
    def fit(data, **errors):
        return build(data, "pay ~ x + g", weights="w").fit(**asked, **errors)

    expected = covariance_by_differences(lambda d: fit(d).params, DATA, DATA["firm"], 1e-3)
    assert_allclose(fit(DATA, **uncorrected("firm")).cov_params(), expected, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("build", [qte, decompose])
def test_a_replicate_is_the_fit_of_its_rows_and_the_bootstrap_agrees(build):
    result = build().fit(LEVELS)
    weights = np.random.default_rng(0).integers(0, 3, len(DATA))
    steps = result[0.5]._fit.repeat(1.0 * weights)
    assert_allclose(steps.thetas.T, build(freq_weights=weights).fit(LEVELS).params)
    for method in ("pairs", "wild"):
        assert_allclose(result.bootstrap(150, method, seed=0).bse, result.bse, rtol=0.3)


def test_a_replicate_that_loses_a_level_loses_only_what_rests_on_it():
    rare = DATA.index.isin([*DATA.index[DATA["d"] == 0][:40], *DATA.index[DATA["d"] == 1][:2]])
    result = decompose(DATA.assign(rare=rare), "y ~ x + rare").fit(0.5, detail=True)
    with pytest.warns(mmstats.InferenceWarning, match="lost every row"):
        lost = result.bootstrap(30, seed=0).draws.isna().any()
    assert list(lost.index[lost]) == ["unexplained[Intercept]", "unexplained[rare]"]


@pytest.mark.parametrize("build", [qte, decompose])
def test_a_path_has_bands_a_plot_a_table_and_a_file(build):
    result = build().fit(LEVELS, cluster="firm")
    assert (result.conf_int(uniform=True)[0] < result.conf_int()[0]).all()
    assert_allclose(np.ravel(result.plot())[0].lines[0].get_ydata(), result.params.iloc[0])
    assert len(result.plot_overlap().patches) == 2
    plt.close("all")
    name = result.params.index[-1]
    equal = result.wald_test(f"0.25:{name} = 0.5:{name}, 0.5:{name} = 0.75:{name}")
    assert_allclose(result.test_equal_slopes(name).pvalue, equal.pvalue)
    assert_allclose(result[0.5].bse, result.bse[0.5])
    for each in (result, result[0.5], result.bootstrap(5, seed=0)):
        assert each.summary().notes[0].startswith("Unconditional")
        for other in (reopened(each), reopened(each, True)):
            assert other.summary().as_text() == each.summary().as_text()
            assert mmstats.table([other]).as_text() == mmstats.table([each]).as_text()


def test_a_part_that_is_zero_by_construction_has_no_stars():
    result = decompose(formula="y ~ g").fit(0.5, detail=True)
    assert result.params["unexplained[Reweighting error]"] == 0
    assert not result.pvalues["unexplained[Reweighting error]"] < 0.5


@pytest.mark.parametrize("build", [qte, decompose])
@pytest.mark.parametrize(
    ("data", "formula", "error", "words"),
    [
        (
            DATA.assign(d=DATA["firm"] % 3),
            "y ~ x",
            mmstats.DataError,
            "two levels.* has 3: 0, 1, 2",
        ),
        (DATA.assign(d=1), "y ~ x", mmstats.DataError, "two levels.* has 1"),
        (DATA, "y ~ x + d", mmstats.DataError, "among the predictors"),
        (DATA.assign(d=DATA["x"] > 0), "y ~ z + x", mmstats.DataError, "0 or 1 .* from 'x'"),
        (DATA.assign(d=DATA["d"] | (DATA["g"] == "c")), "y ~ x + g", mmstats.DataError, "'g'"),
        (
            DATA.assign(x=DATA["x"].mask(DATA["d"].cumsum() * DATA["d"] == 1, 40)),
            "y ~ x",
            mmstats.DataError,
            "within 1e-05 of 0 or 1 in row ",
        ),
        (DATA, "y ~ x | firm", mmstats.FormulaError, "absorbs no effects"),
        (DATA, "y ~ 0 + x + z", mmstats.FormulaError, "needs an intercept"),
    ],
)
def test_bad_input_names_its_cause(build, data, formula, error, words):
    with pytest.raises(error, match=words):
        build(data, formula).fit(0.5)


@pytest.mark.parametrize("build", [qte, decompose])
def test_doubtful_input_warns(build):
    with pytest.warns(mmstats.InferenceWarning) as caught:
        build(DATA.assign(x=DATA["x"] + 2 * DATA["d"])).fit(0.5)
    assert "overlap is weak" in str(caught[0].message)
    with pytest.warns(mmstats.InferenceWarning, match="mass point"):
        result = build(DATA.assign(y=DATA["y"].clip(0.3))).fit([0.2, 0.8])
    assert result.pvalues[0.2].isna().all() and result.pvalues[0.8].notna().all()
    with pytest.warns(mmstats.InferenceWarning, match="d = 1 lie in only 5 of the clusters"):
        build(DATA.assign(d=1 * (DATA["firm"] < 5))).fit(0.5, cluster="firm").cov_params()
    with pytest.warns(mmstats.InferenceWarning, match="d = 1 has only 12 rows"):
        build(DATA[:80].assign(d=1 * (DATA.index[:80] < 12)), "y ~ z").fit(statistic="mean")
    with pytest.raises(mmstats.DataError, match="negative"):
        build().fit(statistic="gini")


@pytest.mark.parametrize("build", [qte, decompose])
def test_what_is_about_single_rows_is_refused(build):
    for result in (build().fit(0.5), build().fit(LEVELS)):
        for name in ("predict", "resid", "fittedvalues", "get_margeff", "wald_test_terms"):
            with pytest.raises(ValueError, match=r"two groups|formula's terms"):
                getattr(result, name)


def test_a_reference_is_a_level_or_pooled():
    with pytest.raises(ValueError, match="must be a level of 'd'"):
        decompose(reference="male")
    with pytest.raises(ValueError, match="serves the mean alone"):
        decompose(reference="pooled").fit(0.5)
    with pytest.raises(mmstats.FormulaError, match="needs a predictor"):
        decompose(formula="y ~ 1")
    with pytest.raises(ValueError, match="without a propensity score"):
        _ = decompose().fit().overlap


def test_a_decomposition_says_what_its_split_rests_on():
    once = DATA.index.isin([*DATA.index[DATA["d"] == 0][:1], *DATA.index[DATA["d"] == 1][:9]])
    with pytest.warns(mmstats.InferenceWarning, match="single row with d = 0 decides .* 'once'"):
        decompose(DATA.assign(once=once), "y ~ x + once").fit()
    with pytest.warns(mmstats.MMStatsWarning) as caught:
        decompose(formula="y ~ I(g == 'b') + g").fit()
    assert any("depends on its reference level" in str(each.message) for each in caught)
