"""Cox regression against R's coxph and statsmodels' PHReg."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mmstats
from tests.support.catalog import sample
from tests.support.likelihood import R, assert_close, load

ROSSI, HEART = load("recidivism"), load("heart")
PLAIN = "Surv(week, arrest) ~ aid + age + priors"
LATE = "Surv(start, stop, event) ~ age + year + transplant"
CASES = {
    "plain": (PLAIN, ROSSI, {}, {}),
    "strata": (PLAIN, ROSSI, {"strata": "worked"}, {}),
    "late": (LATE, HEART, {"strata": "surgery"}, {}),
    "robust": (PLAIN, ROSSI, {}, {"cov_type": "HC0"}),
    "cluster": (PLAIN, ROSSI, {"strata": "worked"}, {"cluster": "g"}),
    "late_cluster": (LATE, HEART, {"strata": "surgery"}, {"groups": "id"}),
    "weighted": (PLAIN, ROSSI.assign(w=ROSSI.w / 1.25), {"strata": "worked", "weights": "w"}, {}),
    "offset": (PLAIN, ROSSI, {"offset": "w"}, {}),
}
TIES = pytest.mark.parametrize("ties", ["breslow", "efron"])


@TIES
@pytest.mark.parametrize("method", ["auto", "mm"])
@pytest.mark.parametrize("case", CASES)
def test_the_fit_equals_coxph(case, method, ties):
    formula, data, arguments, options = CASES[case]
    result = mmstats.phreg(formula, data, ties=ties, **arguments).fit(method=method, **options)
    expected = R["cox"][ties][case]
    assert_close(result.params, expected["params"], atol=1e-8)
    assert_close(result.bse, expected["bse"])
    assert_close(result.martingale_residuals[:40], expected["martingale"], atol=1e-7)
    if case != "weighted":
        assert_close([result.llf, result.llnull], [expected["llf"], expected["llnull"]], 1e-10)


@TIES
def test_baseline_curves_and_schoenfeld_residuals_equal_r(ties):
    result, expected = mmstats.phreg(PLAIN, ROSSI, ties=ties).fit(), R["cox"][ties]
    assert list(result.params.index) == ["aid[T.yes]", "age", "priors"]
    baseline = result.baseline_survival.loc[expected["baseline"]["time"]]
    assert_close(baseline["cumulative_hazard"], expected["baseline"]["hazard"])
    new = pd.DataFrame({"aid": ["no", "yes"], "age": [20, 35], "priors": [5, 0]})
    assert_close(result.predict_survival(new), expected["curves"]["survival"])
    curves = result.predict_survival(new, [0, 20.5])
    assert_close(curves.loc[0], 1)
    assert_close(result.predict(20, new, pred_type="surv"), curves.loc[20.5])
    by_time = ROSSI.sort_values("week", kind="stable").index
    assert_close(
        result.schoenfeld_residuals.loc[by_time].dropna(), expected["schoenfeld"], atol=1e-7
    )


@TIES
@pytest.mark.parametrize("strata", [None, "worked"])
def test_the_fit_equals_statsmodels(strata, ties):
    arguments = ("week ~ aid + age + priors", ROSSI, "arrest", None, strata, "w", None, ties)
    ours, theirs = (each.phreg(*arguments).fit(disp=0) for each in (mmstats, smf))
    for field in ("params", "bse", "pvalues", "llf", "df_model", "df_resid"):
        assert_close(getattr(ours, field), getattr(theirs, field))
    for kind in ("lhr", "hr"):
        for given in ({}, {"exog": ROSSI[:5], "offset": np.arange(5.0)}):
            mine, expected = (each.predict(pred_type=kind, **given) for each in (ours, theirs))
            assert_close(mine.predicted_values, expected.predicted_values)
    assert_close(ours.predict().standard_errors, theirs.predict().standard_errors)
    if ties == "breslow":
        pairs = zip(ours.baseline_cumulative_hazard, theirs.baseline_cumulative_hazard, strict=True)
        for mine, expected in pairs:
            assert_close(mine, expected)


def test_grouped_errors_equal_statsmodels():
    fits = [each.phreg("week ~ aid + age", ROSSI, status="arrest") for each in (mmstats, smf)]
    assert_close(*(model.fit(groups=ROSSI.g).bse for model in fits))


def test_entry_follows_statsmodels_and_warns_where_r_differs():
    arguments = {"formula": "stop ~ age + transplant", "data": HEART, "status": "event"}
    with pytest.warns(mmstats.DataWarning, match=r"Surv\(start, stop, event\)"):
        ours = mmstats.phreg(**arguments, entry="start").fit()
    assert_close(ours.params, smf.phreg(**arguments, entry="start").fit().params)
    arrays = mmstats.Cox(HEART.stop, HEART[["age", "transplant"]], HEART.event, HEART.start + 1e-3)
    intervals = mmstats.phreg("Surv(start, stop, event) ~ age + transplant", HEART)
    assert_close(arrays.fit().params, intervals.fit().params)


def test_predictions_follow_each_row_s_stratum():
    result = mmstats.phreg(PLAIN, ROSSI, strata="worked").fit()
    hazard = result.predict(pred_type="cumhaz")
    assert_close(ROSSI.arrest - hazard, result.resid, atol=1e-12)
    assert_close(result.predict("week", ROSSI[::-1], pred_type="cumhaz"), hazard[::-1])
    assert_close(result.predict(ROSSI[:3], pred_type="hr"), np.exp(result.fittedvalues[:3]))
    assert result.baseline_survival.index.names == ["stratum", "time"]
    gaps = ROSSI[:3].assign(age=[np.nan, 20, 20], worked=["no", None, "no"])
    assert result.predict(9, gaps, pred_type="surv").isna().tolist() == [True, True, False]
    assert_close(result.hazard_ratios()[["conf_low", "conf_high"]], np.exp(result.conf_int()))
    with pytest.raises(ValueError, match="Pass the times"):
        result.predict(ROSSI, pred_type="surv")


def test_matched_pairs_equal_a_logit_of_their_differences():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2)) + 1e3 * np.repeat(rng.normal(size=(1000, 2)), 2, axis=0)
    time = rng.exponential(np.exp(-(X - np.repeat(X[::2], 2, axis=0)) @ [1, -0.5]))
    pairs = mmstats.Cox(time, X, strata=np.arange(2000) // 2).fit()
    expected = mmstats.Logit(time[::2] < time[1::2], X[::2] - X[1::2]).fit()
    assert_close(pairs.params, expected.params)
    assert_close(pairs.bse, expected.bse)
    assert_close(pairs.resid[::2], expected.resid, atol=1e-9)


def test_a_column_far_from_zero_changes_no_prediction():
    near, far = (
        mmstats.phreg(PLAIN, ROSSI.assign(age=ROSSI.age + shift)).fit() for shift in (0, 1e6)
    )
    assert_close(far.params, near.params)
    assert_close(far.predict(pred_type="surv"), near.predict(pred_type="surv"))


def test_a_column_constant_within_strata_is_dropped():
    with pytest.warns(mmstats.CollinearityWarning, match="worked"):
        result = mmstats.phreg(PLAIN + " + worked", ROSSI, strata="worked").fit()
    assert_close(result.params, R["cox"]["breslow"]["strata"]["params"])


@pytest.mark.parametrize("function", [mmstats.phreg, mmstats.aft])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"arrest": ROSSI.arrest + 1}, "holds 1, 2.*status == 2"),
        ({"arrest": ROSSI.aid}, "status|arrest"),
        ({"arrest": 0}, "no events"),
        ({"week": ROSSI.week - 5}, "negative|not positive"),
    ],
)
def test_bad_outcomes_name_the_cause(function, changes, words):
    with pytest.raises(mmstats.DataError, match=words):
        function("week ~ age", ROSSI.assign(**changes), status="arrest").fit()


@pytest.mark.parametrize(("shift", "words"), [(1, "after the exit"), (0, "no length")])
def test_an_empty_interval_is_refused(shift, words):
    with pytest.raises(mmstats.DataError, match=words):
        mmstats.phreg(LATE, HEART.assign(start=HEART.stop + shift)).fit()


@pytest.mark.parametrize("model", [mmstats.phreg, mmstats.aft])
def test_columns_that_are_used_uncopied_give_the_fit_of_centred_ones(model):
    data = sample(1500)
    near, far = (
        model("Surv(time, status) ~ x + z", data.assign(x=data.x + shift)).fit(cluster="firm")
        for shift in (-2, 1e4)
    )
    assert np.shares_memory(near._fit.objective.design.rows.whole().X, near.model.data.X)
    for use in (
        lambda fit: fit.tidy().iloc[:, 1:3],
        lambda fit: fit.lr_test_terms()["statistic"],
        lambda fit: fit.bootstrap(reps=4, seed=0).draws,
        lambda fit: fit.model.fit_constrained("x = -z").tidy().iloc[:, 1:3],
    ):
        np.testing.assert_allclose(use(near), use(far), rtol=1e-4)
