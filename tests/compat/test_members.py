"""statsmodels' members on our results: equal to its own, and right or refused where it has none."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import mmstats
from tests.support.catalog import MODELS, sample

DATA = sample(90).set_axis([f"row {i}" for i in range(90)]).assign(k=1 + np.arange(90) % 3)
DATA["unit"] = np.arange(90) % 11
REPEATED = DATA.loc[DATA.index.repeat(DATA["k"])]
FULL, SHORT = "y ~ x + z + g", "y ~ x"
NUMBERS = [f"HC{i}_se" for i in range(4)] + [f"cov_HC{i}" for i in range(4)]
NUMBERS += ["centered_tss", "uncentered_tss", "mse_model", "mse_total", "eigenvals"]
NUMBERS += ["condition_number", "normalized_cov_params", "k_constant"]


def loaded(result, keep_data):
    file = io.BytesIO()
    result.save(file, keep_data=keep_data)
    file.seek(0)
    return mmstats.load(file)


@pytest.mark.parametrize("formula", [FULL, "y ~ 0 + x + z", "y ~ 0 + g + x"])
@pytest.mark.parametrize("kind", ["plain", "weighted", "repeated", "loaded", "clustered"])
def test_least_squares_members_equal_statsmodels(formula, kind):
    own = {"weighted": {"weights": "w"}, "repeated": {"freq_weights": "k"}}.get(kind, {})
    ours = mmstats.ols(formula, DATA, **own).fit(cluster="firm" if kind == "clustered" else None)
    ours = loaded(ours, True) if kind == "loaded" else ours
    data = REPEATED if kind == "repeated" else DATA
    theirs = smf.wls(formula, data, weights=data["w"] if kind == "weighted" else 1.0).fit()
    for name in NUMBERS + ["wresid", "resid_pearson"] * (kind != "repeated"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, 1e-12, err_msg=name)
    for crit in ("aic", "bic", "aicc", "hqic"):
        assert ours.info_criteria(crit, 1) == pytest.approx(theirs.info_criteria(crit, 1))
    if kind != "repeated":
        assert_allclose(ours.model.weights, theirs.model.weights)


def test_absorbed_members_equal_those_with_dummies():
    ours = mmstats.ols("y ~ x + z | unit + g", DATA, weights="w").fit()
    theirs, slopes = smf.wls("y ~ C(unit) + g + x + z", DATA, weights=DATA["w"]).fit(), ["x", "z"]
    for name in NUMBERS[:4]:
        assert_allclose(getattr(ours, name), getattr(theirs, name)[slopes], 1e-6)
    for name in ("centered_tss", "uncentered_tss", "mse_model", "mse_total", "wresid"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, 1e-8)
    normalized = theirs.normalized_cov_params.loc[slopes, slopes]
    assert_allclose(ours.normalized_cov_params, normalized, 1e-6)
    assert_allclose(ours.eigenvals, 1 / np.linalg.eigvalsh(normalized), 1e-6)


def test_a_constrained_fit_has_the_errors_of_its_substitution():
    ours = mmstats.ols("y ~ x + z", DATA).fit_constrained("x + z = 0")
    theirs = smf.ols("y ~ I(x - z)", DATA).fit()
    assert_allclose(ours.HC3_se[:2], theirs.HC3_se)
    assert_allclose(ours.normalized_cov_params.iloc[:2, :2], theirs.normalized_cov_params)
    free = mmstats.ols("y ~ x + z", DATA).fit()
    assert free.compare_f_test(ours).pvalue == pytest.approx(free.f_test("x + z = 0").pvalue)


def test_members_without_a_meaning_say_why():
    model = mmstats.ols(FULL, DATA)
    penalized = model.fit_regularized("lasso", alpha=0.05)
    for result in (penalized, penalized.debias(), loaded(model.fit(), False)):
        for name in ("HC1_se", "cov_HC3", "eigenvals"):
            assert not hasattr(result, name)
    with pytest.raises(ValueError, match="penalized"):
        _ = penalized.normalized_cov_params
    others = [model.fit_constrained("x >= 1"), mmstats.ols("y ~ increasing(x)", DATA).fit()]
    for result in (penalized, *others):
        for call in (result.get_influence, result.outlier_test):
            with pytest.raises(ValueError, match="no closed form"):
                call()
    with pytest.raises(ValueError, match="keep_data"):
        loaded(model.fit(), False).get_influence()
    with pytest.raises(ValueError, match="freq_weights"):
        mmstats.ols(FULL, DATA, freq_weights="k").fit().get_influence()


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", [False, True])
def test_nested_tests_equal_statsmodels(weighted, effects):
    weights, bar, dummies = DATA["w"] ** weighted, " | unit" * effects, " + C(unit)" * effects
    full, short = (mmstats.wls(f + bar, DATA, weights=weights).fit() for f in (FULL, SHORT))
    large, small = (smf.wls(f + dummies, DATA, weights=weights).fit() for f in (FULL, SHORT))
    assert_allclose(tuple(full.compare_f_test(short)), large.compare_f_test(small), 1e-6)
    rows, expected = (90 - 11 * effects) / 90, large.compare_lm_test(small._results)[0]
    assert full.compare_lm_test(short)[0] == pytest.approx(expected * rows)


@pytest.mark.parametrize("cluster", [None, "firm"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", [False, True])
def test_the_robust_multiplier_test_is_wooldridges(cluster, weighted, effects):
    weights, bar = DATA["w"] ** weighted, " | unit" * effects
    errors = {"cluster": cluster} if cluster else {"cov_type": "HC3"}
    full, short = (mmstats.wls(f + bar, DATA, weights=weights).fit(**errors) for f in (FULL, SHORT))
    small = smf.wls(SHORT + " + C(unit)" * effects, DATA, weights=weights).fit()
    extra = full.model.exog[:, [full.model.exog_names.index(n) for n in ("g[T.b]", "g[T.c]", "z")]]
    partialled = sm.OLS(small.model.whiten(extra), small.model.wexog).fit().resid
    scores = pd.DataFrame(partialled * small.wresid.to_numpy()[:, None])
    total, rows = scores.sum().to_numpy(), (90 - 11 * effects) / 90
    for demean in (False, True):
        each = scores - scores.mean() * demean
        sums = each.groupby(DATA[cluster].to_numpy()).sum() if cluster else each
        expected = rows * total @ np.linalg.solve(sums.T @ sums, total)
        found = full.compare_lm_test(short, demean=demean)
        assert_allclose(tuple(found), (expected, stats.chi2.sf(expected, 3), 3), 1e-6)


def test_nested_tests_refuse_other_pairs():
    full = mmstats.ols(FULL, DATA).fit()
    others = {
        "not nested": mmstats.ols("y ~ w", DATA).fit(),
        "same rows": mmstats.ols(SHORT, DATA[1:]).fit(),
        "differ in 'weights'": mmstats.ols(SHORT, DATA, weights="w").fit(),
        "penalized": mmstats.ols(SHORT, DATA).fit_regularized(alpha=0.1),
        "different models": mmstats.rlm(SHORT, DATA).fit(),
    }
    for reason, other in others.items():
        with pytest.raises(ValueError, match=f"F test is not valid.*{reason}"):
            full.compare_f_test(other)
        with pytest.raises(ValueError, match=f"multiplier test is not valid.*{reason}"):
            full.compare_lm_test(other)
    with pytest.warns(mmstats.InferenceWarning, match="ignores the fit's HC1"):
        full.get_robustcov_results("HC1").compare_f_test(mmstats.ols(SHORT, DATA).fit())


def test_influence_equals_statsmodels():
    ours, theirs = mmstats.ols(FULL, DATA).fit(cov_type="HC1"), smf.ols(FULL, DATA).fit()
    a, b = ours.get_influence(), theirs.get_influence()
    pd.testing.assert_frame_equal(a.summary_frame(), b.summary_frame())
    names = "cov_ratio dfbeta resid_press ess_press influence resid_std params_not_obsi"
    for name in [*names.split(), "det_cov_params_not_obsi"]:
        assert_allclose(getattr(a, name), getattr(b, name), 1e-7, 1e-14, err_msg=name)
    assert a.summary_table().as_text() == b.summary_table().as_text()
    for options in ({}, {"method": "holm", "order": True, "cutoff": 1.5}):
        expected = theirs.outlier_test(**options)
        assert list(ours.outlier_test(**options).index) == list(expected.index)
        assert_allclose(ours.outlier_test(**options), expected)


def test_influence_counts_weights_and_effects():
    ours = mmstats.ols("y ~ x + z | unit + g", DATA, weights="w").fit().get_influence()
    whitened = smf.wls("y ~ C(unit) + g + x + z", DATA, weights=DATA["w"]).fit().model
    design = pd.DataFrame(whitened.wexog, DATA.index, whitened.exog_names)
    theirs = sm.OLS(pd.Series(whitened.wendog, DATA.index), design).fit().get_influence()
    frame = ours.summary_frame()
    assert_allclose(frame, theirs.summary_frame()[frame.columns], 1e-5, 1e-8)
    assert_allclose(ours.cov_ratio, theirs.cov_ratio, 1e-5)


def test_a_row_with_its_own_coefficient_has_no_studentized_residual():
    result = mmstats.ols("y ~ x + lone", DATA.assign(lone=np.arange(90) == 4)).fit()
    tests = result.outlier_test()
    assert result.get_influence().hat_matrix_diag[4] == 1
    assert list(tests.index[tests.isna().any(axis=1)]) == ["row 4"]


@pytest.mark.parametrize("name", ["logit", "probit", "poisson", "negativebinomial", "mnlogit"])
def test_likelihood_members_equal_statsmodels(name):
    data = DATA.assign(choice=pd.factorize(DATA["choice"], sort=True)[0])
    ours = MODELS[name].fit("x + z", data, options={"cov_type": "HC0"})
    start = np.ravel(ours.params, order="F")
    theirs = getattr(smf, name)(ours.model.formula, data).fit(start, method="newton", disp=0)
    assert_allclose(ours.normalized_cov_params, theirs.normalized_cov_params, 1e-5)
    assert ours.mle_retvals["fopt"] == pytest.approx(theirs.mle_retvals["fopt"])
    assert ours.mle_retvals["converged"] is ours.converged is True
    assert ours.info_criteria("bic") == pytest.approx(theirs.bic)
    if name in ("logit", "probit"):
        assert_allclose(ours.resid_generalized, theirs.resid_generalized, 1e-5)
    if name in ("logit", "poisson"):
        theirs = theirs.model.fit(cov_type="HC0", disp=0)
        frames = ours.get_influence().summary_frame(), theirs.get_influence().summary_frame()
        pd.testing.assert_frame_equal(*frames, atol=1e-6)


@pytest.mark.parametrize("right", ["z | x ~ near", "x + z | dose"])
def test_generalized_residuals_count_controls_and_effects(right):
    data = DATA.assign(near=DATA["x"] + DATA["w"])
    data["control"] = smf.ols("x ~ z + near", data).fit().resid
    ours = mmstats.probit(f"event ~ {right}", data).fit()
    added = "control" if "near" in right else "C(dose)"
    theirs = smf.probit(f"event ~ x + z + {added}", data).fit(disp=0)
    assert_allclose(ours.resid_generalized, theirs.resid_generalized, 1e-5)
    assert hasattr(ours, "normalized_cov_params") == ("dose" in right)
    with pytest.raises(ValueError, match=r"instruments|absorbs"):
        ours.get_influence()


def test_a_separated_fit_has_not_converged():
    with pytest.warns(mmstats.SeparationWarning):
        result = mmstats.logit("I(x > 3) ~ x", DATA).fit()
    assert not result.mle_retvals["converged"] and result.mle_retvals["warnflag"]
    assert "NO" in result.summary(slim=True).as_text()


@pytest.mark.parametrize("term", ["g", "C(g, Sum)", "C(g, Treatment('b'))", "0 + C(dose)"])
def test_pairwise_tests_equal_statsmodels(term):
    ours, theirs = (each.ols(f"y ~ {term} + x", DATA).fit() for each in (mmstats, smf))
    name = term.removeprefix("0 + ")
    frames = (each.t_test_pairwise(name, ["hs", "bonf"]).result_frame for each in (ours, theirs))
    pd.testing.assert_frame_equal(*frames)


def test_pairwise_tests_beside_effects_and_their_refusals():
    ours = mmstats.ols("y ~ C(g) + x | unit", DATA).fit().t_test_pairwise("g")
    theirs = smf.ols("y ~ C(g) + x + C(unit)", DATA).fit().t_test_pairwise("C(g)")
    pd.testing.assert_frame_equal(ours.result_frame, theirs.result_frame)
    with pytest.raises(ValueError, match="not a factor"):
        mmstats.ols(FULL, DATA).fit().t_test_pairwise("x")
    with pytest.raises(ValueError, match=r"left out 'g\[T.b\]'"):
        mmstats.ols(FULL, DATA, drop_cols=["g[T.b]"]).fit().t_test_pairwise("g")
    with pytest.raises(ValueError, match="several equations"):
        MODELS["mnlogit"].fit("g", DATA).t_test_pairwise("g")
    assert not hasattr(mmstats.ols(FULL, DATA).fit_regularized(alpha=0.1), "t_test_pairwise")


def test_summary2_has_frames_and_keeps_names_as_text():
    ours, theirs = mmstats.ols(FULL, DATA).fit().summary2(), smf.ols(FULL, DATA).fit().summary2()
    pd.testing.assert_frame_equal(ours.tables[1], theirs.tables[1])
    figures = (each.tables[2][[1, 3]].astype(float) for each in (ours, theirs))
    assert_allclose(*figures, rtol=0.05, atol=5e-4)
    named = mmstats.ols(SHORT, DATA).fit().summary2(xname=["<b>", "x"], float_format="%.1f")
    assert "&lt;b&gt;" in named.as_html() and f"{named.tables[1].iloc[0, 0]:.1f} " in str(named)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_has_the_other_summaries(name):
    result = MODELS[name].fit("x + z", DATA)
    for each in (result, loaded(result, False)):
        estimates = pd.concat(table for table in each.summary2().tables if "Coef." in table)
        assert_allclose(estimates["Coef."], result.tidy()["estimate"])
    slim, whole = result.summary(slim=True), result.summary()
    assert len(slim.tables[0].data) < len(whole.tables[0].data)
    assert slim.tables[1].data == whole.tables[1].data


@pytest.mark.parametrize("entry", ["regularized", "constrained", "shape"])
def test_summary2_shows_the_parts_of_a_fit(entry):
    result = MODELS["ols"].fit("x + z", DATA, entry)
    assert len(result.summary2().tables) == len(result.summary().tables)
    assert f"{result.params['x']:.4f}" in result.summary2().as_text()


def test_the_top_level_names():
    X = mmstats.add_constant(DATA[["x", "z"]])
    ours, theirs = (each.WLS(DATA["y"], X, DATA["w"]).fit() for each in (mmstats, sm))
    pd.testing.assert_series_equal(ours.bse, theirs.bse)
    short = mmstats.OLS(DATA["y"], X[["const"]], weights=DATA["w"]).fit()
    assert ours.compare_f_test(short).statistic == pytest.approx(theirs.fvalue)
    assert_allclose(loaded(ours, False).bse, ours.bse)
    for weights in (1.0, 4):
        scales = (each.WLS(DATA["y"], X, weights).fit().scale for each in (mmstats, sm))
        assert_allclose(*scales)
    assert_allclose(*(m.MNLogit(DATA["choice"], X).fit(disp=0).params for m in (mmstats, sm)), 1e-6)
    times = DATA["time"], DATA[["x"]], DATA["status"]
    assert_allclose(*(m.PHReg(*times).fit().params for m in (mmstats, sm)), 1e-6)
