"""Linear instrumented fits against their definitions, by ordinary regressions."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import mmstats
from mmstats._inference.bootstrap import Plan, resample
from mmstats._inference.schemes import Scheme
from mmstats.errors import DataError, DegenerateFitWarning, InferenceWarning

ESTIMATORS = ("2sls", "liml", "fuller", "gmm")
ERRORS = {
    **{kind: {"cov_type": kind} for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3", "HAC")},
    **{kind: {"cov_type": kind, "cluster": "unit"} for kind in ("cluster", "CR2", "CR3")},
    "two-way": {"cluster": ["unit", "site"]},
    "hac-panel": {"cov_type": "hac-panel", "cov_kwds": {"groups": "unit", "time": "year"}},
    "hac-groupsum": {"cov_type": "hac-groupsum", "cov_kwds": {"time": "site"}},
    "conley": {"cov_type": "conley", "cov_kwds": {"lat": "x", "lon": "w", "cutoff": 20}},
}


def simulated(seed=0, strength=1.0, n=240):
    rng = np.random.default_rng(seed)
    x, z1, z2, z3, u, v = rng.normal(size=(6, n))
    unit = np.arange(n) // 6
    d = strength * (z1 + 0.5 * z2) + 0.3 * x + 0.7 * u + v + 0.1 * (unit % 5)
    e = strength * (z3 - z2) + 0.5 * u + rng.normal(size=n)
    y = 1 + 0.5 * d - x + u * (1 + 0.4 * np.abs(z1)) + 0.3 * (unit % 3)
    more = {"year": np.arange(n) % 6, "site": rng.integers(30, size=n), "w": rng.uniform(1, 3, n)}
    columns = {"y": y, "d": d, "e": e, "x": x, "z1": z1, "z2": z2, "z3": z3, "unit": unit}
    return pd.DataFrame(columns | more)


DF = simulated()
ONE, TWO = "y ~ x | d ~ z1 + z2", "y ~ x | d + e ~ z1 + z2 + z3"


def reloaded(result, keep_data):
    result.save(file := io.BytesIO(), keep_data)
    return mmstats.load(io.BytesIO(file.getvalue()))


def assert_f(ours, test):
    assert_allclose([ours.statistic, ours.pvalue], [test.fvalue, test.pvalue], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The covariance", "ignore:There are only")
@pytest.mark.parametrize("effects", ["", " | unit + year"])
@pytest.mark.parametrize("kind", ERRORS)
def test_the_tests_are_f_tests_of_ordinary_regressions(kind, effects):
    def ols(formula, frame=DF):
        return mmstats.ols(formula, frame, weights="w").fit(**ERRORS[kind])

    res, stage = ols(f"y ~ x{effects} | d ~ z1 + z2"), ols(f"d ~ x + z1 + z2{effects}")
    assert_allclose(res.first_stage["d"].tidy().iloc[:, 1:], stage.tidy().iloc[:, 1:])
    assert_f(res.diagnostics.loc["first_stage_f"], stage.f_test("z1, z2"))
    augmented = ols(f"y ~ x + d + v{effects}", DF.assign(v=stage.resid))
    assert_f(res.diagnostics.loc["wu_hausman"], augmented.f_test("v"))
    assert_f(
        res.anderson_rubin(0.3), ols(f"I(y - 0.3 * d) ~ x + z1 + z2{effects}").f_test("z1, z2")
    )
    # The second stage, with a response that leaves it the equation's own residuals.
    local = DF.assign(d=stage.fittedvalues, y=DF["y"] - res.params["d"] * stage.resid)
    second = ols(f"y ~ x + d{effects}", local)
    assert_allclose(res.tidy().iloc[:, 1:], second.tidy().iloc[:, 1:], rtol=1e-7)
    assert ("hansen_j" in res.diagnostics.index) == (kind != "nonrobust")


@pytest.mark.filterwarnings("ignore:The instruments are weak")
@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "CR2"])
def test_the_set_is_what_the_test_accepts(kind):
    shapes = set()
    for seed in range(16):
        frame = simulated(seed, [0.05, 0.15, 1.0][seed % 3])
        frame["y"] += frame["z2"] * (seed == 2)
        res = mmstats.ols(f"{ONE} + z3", frame).fit(**ERRORS[kind])
        found = res.weak_iv_interval(0.1)
        ends = np.ravel(found)
        for end in ends[np.isfinite(ends)]:
            assert_allclose(res.anderson_rubin(end).pvalue, 0.1, rtol=1e-7)
        for value in np.tan(np.linspace(-1.56, 1.56, 41)):
            inside = any(low <= value <= high for low, high in found)
            assert inside == (res.anderson_rubin(value).pvalue > 0.1)
        shapes.add((len(found), int(np.isinf(ends).sum())))
    assert shapes >= {(0, 0), (1, 0), (1, 2), (2, 2)}


@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_the_set_of_one_of_two_regressors_is_where_liml_fits_the_other():
    shapes = set()
    for seed, strength in enumerate([1.0, 0.3, 0.2, 0.2, 0.15, 0.05]):
        frame = simulated(seed, strength)
        found = mmstats.ols(TWO, frame).fit().weak_iv_interval(0.1, term="e")
        ends = np.ravel(found)
        for value in [*ends[np.isfinite(ends)], -50, -1, 0, 1, 50]:
            held = frame.assign(y=frame["y"] - value * frame["e"])
            kappa = mmstats.ols(f"{ONE} + z3", held).fit(estimator="liml").kappa
            pvalue = stats.f.sf((kappa - 1) * 235 / 2, 2, 235)
            if value in ends:
                assert_allclose(pvalue, 0.1)
            else:
                assert any(low < value < high for low, high in found) == (pvalue > 0.1)
        shapes.add((len(found), int(np.isinf(ends).sum())))
    assert shapes >= {(1, 0), (1, 2)}


def test_the_conditional_f_is_sanderson_and_windmeijers():
    inner = mmstats.ols("d ~ x | e ~ z1 + z2 + z3", DF).fit()
    test = mmstats.ols("r ~ x + z1 + z2 + z3", DF.assign(r=inner.resid)).fit().f_test("z1, z2, z3")
    found = mmstats.ols(TWO, DF).fit().diagnostics.loc["conditional_f[d]"]
    assert_allclose(found[["statistic", "df"]], [test.fvalue * 3 / 2, 2])


def test_regressors_that_are_strong_only_one_by_one_are_weak():
    frame = DF.assign(e=DF["d"] + np.random.default_rng(1).normal(size=len(DF)))
    with pytest.warns(InferenceWarning, match="conditional F"):
        res = mmstats.ols(TWO, frame).fit()
    assert res.diagnostics.filter(like="first_stage_f", axis=0)["statistic"].min() > 10
    assert sum("Anderson-Rubin set for" in note for note in res.summary().notes) == 2


def test_the_effective_f_has_the_published_critical_value():
    # Montiel Olea and Pflueger's (2013) is 23.11, for one instrument at the 5% level.
    first = mmstats.ols("d ~ x + z1", DF).fit()
    shrunk = first.params["z1"] * (1 - np.sqrt(23.109) / first.tvalues["z1"])
    res = mmstats.ols("y ~ x | d ~ z1", DF.assign(d=DF["d"] - shrunk * DF["z1"])).fit()
    assert_allclose(res.diagnostics.loc["effective_f"], [23.109, 1, 0.05], rtol=1e-3)


def test_the_summary_has_the_set_only_in_doubt():
    assert "Anderson-Rubin" not in mmstats.ols(ONE, DF).fit().summary().as_text()
    with pytest.warns(InferenceWarning, match="instruments are weak") as caught:
        weak = mmstats.ols(ONE, simulated(strength=0.2)).fit()
    assert len(caught) == 1 and caught[0].filename == __file__
    summary = weak.summary(xname=["a", "b", "c"])
    assert f"{weak.weak_iv_interval()[0][0]:.4g}" in " ".join(summary.notes)
    assert summary.tables[2].data[1][0] == "First-stage F"
    assert "too narrow" not in " ".join(summary.notes)
    with pytest.warns(InferenceWarning, match="instruments are weak"):
        clustered = weak.get_robustcov_results(cluster="unit").summary()
    assert 'too narrow: use cov_type="CR2"' in " ".join(clustered.notes)
    assert "Hansen" in clustered.as_text() and "Sargan" not in clustered.as_text()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_absorbing_is_as_dummies(estimator):
    options = {"estimator": estimator, "cov_type": "HC1"}
    absorbed = mmstats.ols("y ~ x | unit | d ~ z1 + z2", DF, weights="w").fit(**options)
    dummies = mmstats.ols("y ~ x + C(unit) | d ~ z1 + z2", DF, weights="w").fit(**options)
    assert_allclose(absorbed.params, dummies.params[["x", "d"]])
    assert_allclose(absorbed.predict(DF[["x", "d", "unit"]]), absorbed.fittedvalues)
    if estimator != "gmm":  # With dummies it reweighs their moments too.
        assert_allclose(absorbed.bse, dummies.bse[["x", "d"]])
        assert_allclose(absorbed.resid, dummies.resid)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_residuals_and_predictions_use_the_regressor_itself(estimator):
    res = mmstats.ols(TWO, DF).fit(estimator=estimator)
    own = res.params["Intercept"] + DF[["x", "d", "e"]] @ res.params[1:]
    assert_allclose(res.predict(DF[["x", "d", "e"]]), own)
    assert_allclose(res.resid, DF["y"] - own)
    assert_allclose(res.ssr, res.resid @ res.resid)
    assert res.convergence.converged and res.convergence.optimality < 1e-12


@pytest.mark.parametrize("as_matrix", [pd.DataFrame, np.asarray, sparse.csr_array])
@pytest.mark.parametrize("estimator", ["liml", "gmm"])
def test_arrays(as_matrix, estimator):
    exog = as_matrix(DF.assign(const=1.0)[["d", "x", "const"]])
    model = mmstats.OLS(DF["y"], exog, endogenous=0, instruments=DF[["z1", "z2"]].to_numpy())
    res, same = (m.fit(estimator=estimator) for m in (model, mmstats.ols(ONE, DF)))
    assert_allclose(res.tidy().iloc[::-1, 1:], same.tidy().iloc[:, 1:])
    assert_allclose(res.diagnostics, same.diagnostics)
    ours, theirs = (each.bootstrap(10, seed=0).draws for each in (res, same))
    assert_allclose(ours.iloc[:, ::-1], theirs)
    (stage,) = reloaded(res, False).first_stage.values()
    assert_allclose(stage.params[["z1", "z2"]], same.first_stage["d"].params[["z1", "z2"]])


def replicate_weights(res, scheme, reps):
    def weights(batch, _):
        return batch.design.rows.whole().weights

    return resample(res._fit.objective, res._fit.scores(), Plan(scheme, reps, 0), weights)


@pytest.mark.parametrize("effects", ["", " | unit", " | unit + year"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_replicate_is_the_fit_of_its_rows(estimator, effects):
    formula = f"y ~ x{effects} | d ~ z1 + z2 + z3"
    res = mmstats.ols(formula, DF).fit(estimator=estimator, cluster="unit")
    counts = replicate_weights(res, Scheme("pairs", DF["unit"].to_numpy(), 40), 3)
    for draw, times in zip(res.bootstrap(3, seed=0).draws.to_numpy(), counts, strict=True):
        drawn = DF.loc[DF.index.repeat(times.astype(int))]
        drawn["unit"] += 100 * drawn.groupby(level=0).cumcount()
        again = mmstats.ols(formula, drawn).fit(estimator=estimator, cluster="unit")
        assert_allclose(draw, again.params, rtol=1e-7)


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild", "block"])
@pytest.mark.parametrize("estimator", ["liml", "gmm"])
def test_bootstrap_errors_are_near_the_sandwich(estimator, method):
    res = mmstats.ols(TWO, DF, weights="w").fit(estimator=estimator, cov_type="HC1")
    drawn = res.bootstrap(200, method=method, seed=0)
    assert_allclose(drawn.bse, res.bse, rtol=0.25)
    assert_allclose(drawn.conf_int(method="bca"), res.conf_int(), atol=res.bse.max())


def test_a_replicate_that_loses_a_level_or_the_instrument_says_so():
    frame = DF.assign(rare=DF.index < 2, mark=1.0 * (DF.index > 237))
    with pytest.warns(InferenceWarning, match=r"no estimate of 'rare\[T.True\]'"):
        draws = mmstats.ols("y ~ x + rare | d ~ z1", frame).fit().bootstrap(40, seed=0).draws
    assert draws.isna().any().tolist() == [False, True, False, False]
    res = mmstats.ols("y ~ x | d ~ mark", frame.assign(d=frame["d"] + 30 * frame["mark"])).fit()
    with pytest.warns(InferenceWarning, match="replicates failed"):
        res.bootstrap(40, seed=0)


@pytest.mark.parametrize("keep_data", [False, True])
@pytest.mark.parametrize(
    "formula", ["y ~ center(x) | d ~ log(w) + z1", "y ~ x | unit | d ~ z1 + z2"]
)
def test_save_and_load(formula, keep_data):
    # GMM's weights stay those of the fit, whatever errors are asked for later.
    res = mmstats.ols(formula, DF).fit(estimator="gmm", cluster="unit").get_robustcov_results("HC3")
    for other in (reloaded(res, keep_data), pickle.loads(pickle.dumps(res))):
        assert other.summary().as_text() == res.summary().as_text()
        assert other.weak_iv_interval(0.2) == res.weak_iv_interval(0.2)
        assert other.anderson_rubin(1) == res.anderson_rubin(1)
        stage = reloaded(other.first_stage["d"], False)
        assert_allclose(stage.predict(DF), res.first_stage["d"].fittedvalues)
        assert_allclose(reloaded(other, False).diagnostics, res.diagnostics)
    if keep_data:
        plain = (each.get_robustcov_results("HC0") for each in (reloaded(res, True), res))
        assert_allclose(*(each.diagnostics for each in plain))


def test_a_file_runs_an_instruments_own_function_only_if_given():
    def twice(values):
        return 2 * values

    loaded = reloaded(mmstats.ols("y ~ x | d ~ twice(z1)", DF).fit(), False)
    assert loaded.predict(DF[["x", "d"]]).notna().all()
    with pytest.raises(mmstats.errors.FormulaError, match="namespace"):
        loaded.first_stage["d"].predict(DF)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_exact_fits(estimator):
    with pytest.warns(DegenerateFitWarning, match="exact"):
        res = mmstats.ols(ONE, DF.assign(y=2 * DF["d"] - DF["x"])).fit(estimator=estimator)
    assert_allclose(res.params, [0, -1, 2], atol=1e-12)
    assert "every residual is zero" in " ".join(res.summary().notes)
    # With full compliance the instruments change nothing.
    frame = DF.assign(d=DF["z1"] - DF["z2"])
    res = mmstats.ols(ONE, frame).fit(estimator=estimator, cov_type="nonrobust")
    assert_allclose(res.params, mmstats.ols("y ~ x + d", frame).fit().params)
    assert res.diagnostics.loc["first_stage_f", "statistic"] == np.inf
    assert "explain the regressors exactly: wu_hausman" in " ".join(res.summary().notes)


@pytest.mark.filterwarnings("ignore:There are only")
def test_more_instruments_than_clusters():
    model = mmstats.ols(f"{ONE} + z3 + w", DF.assign(half=DF["unit"] % 3))
    res = model.fit(cluster="half")
    assert list(res.diagnostics.index) == ["effective_f", "wu_hausman", "sargan"]
    assert "no more clusters than instruments" in " ".join(res.summary().notes)
    for call in (res.weak_iv_interval, res.anderson_rubin):
        with pytest.raises(ValueError, match="not defined"):
            call()
    with pytest.raises(DataError, match="GMM has no weights"):
        model.fit(estimator="gmm", cluster="half")


def test_first_stages_that_leave_nothing():
    with pytest.raises(DataError, match="fit all 6 rows exactly"):
        mmstats.ols("y ~ x | unit | d ~ z1 + z2", DF.iloc[[0, 1, 6, 7, 12, 13]]).fit()
    model = mmstats.ols(ONE, DF.assign(y=DF["z1"], d=DF["z1"] + DF["z2"]))
    assert_allclose(model.fit(estimator="liml").params, model.fit().params)


def test_the_spellings_of_ivreg_and_stata_are_pointed_to_ours():
    with pytest.warns(mmstats.CollinearityWarning, match="instruments are written"):
        mmstats.ols("y ~ d + year | site + year", DF).fit()
    with pytest.raises(DataError, match="instruments are written"):
        mmstats.ols("y ~ d + x | z1 + x", DF)
    with pytest.raises(mmstats.errors.FormulaError, match=r"write \[d ~ z1\]"):
        mmstats.ols("y ~ x + (d = z1)", DF)


def test_an_instrument_that_explains_nothing():
    useless = mmstats.ols("z1 ~ x + d", DF).fit().resid
    with pytest.raises(DataError, match="'z1' explain nothing of 'd'"):
        mmstats.ols("y ~ x | d ~ z1", DF.assign(z1=useless)).fit()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.llf, "no likelihood"),
        (lambda res: res.bic, "no likelihood"),
        (lambda res: res.lr_test_terms(), "minimizes no loss"),
        (lambda res: res.compare_lr_test(mmstats.ols("y ~ x | unit", DF).fit()), "no loss"),
        (lambda res: res.split_panel_jackknife("year"), "no instruments"),
        (lambda res: res.model.fit_regularized(), "do not combine"),
        (lambda res: res.model.fit_path(), "do not combine"),
        (lambda res: res.model.fit_constrained("x = 0"), "do not combine"),
        (lambda res: res.model.fit(estimator="lim"), "Did you mean 'liml'"),
        (lambda res: res.anderson_rubin([1, 2, 3]), "for each of 'd', 'e'"),
        (lambda res: res.weak_iv_interval(), "term must be one of 'd', 'e'"),
        (lambda res: res.get_robustcov_results().weak_iv_interval(term="d"), "classical errors"),
        (lambda res: res.anderson_rubin({"d": 1}), "for each of 'd', 'e'"),
        (lambda res: mmstats.ols("y ~ x", DF).fit(estimator="liml"), "needs instruments"),
    ],
)
def test_refusals(call, message):
    res = mmstats.ols("y ~ x | unit | d + e ~ z1 + z2 + z3", DF).fit()
    with pytest.raises(ValueError, match=message):
        call(res)


def test_other_fits_lack_the_members():
    res = mmstats.ols("y ~ x", DF).fit()
    assert not any(hasattr(res, name) for name in ("first_stage", "diagnostics", "anderson_rubin"))
