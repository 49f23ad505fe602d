"""Censored quantile regression against R's crq, enumeration, and the estimators it generalizes."""

import io
import itertools
import json
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats

R = json.loads((Path(__file__).parents[1] / "reference" / "censored_quantile.json").read_text())
TIMES = "Surv(seen, event) ~ x + d"
quietly = pytest.mark.filterwarnings("ignore::mmstats.MMStatsWarning")


def simulated(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x, d, end = rng.uniform(-2, 2, n), rng.integers(2, size=n), rng.uniform(-1, 6, n)
    y = 1 + x + d / 2 + rng.normal(size=n)
    frame = pd.DataFrame({"y": y, "x": x, "d": d, "end": end, "g": np.arange(n) % 40})
    return frame.assign(hours=y.clip(0), seen=np.minimum(y, end), event=y <= end)


def check_loss(y, fitted, q):
    return np.asarray((y - fitted) * (q - (y < fitted))).mean(axis=-1)


@quietly
@pytest.mark.parametrize("problem", R["powell"], ids=lambda problem: problem["data"])
def test_powells_loss_ends_at_or_below_that_of_crq(problem):
    frame = mmstats.datasets.load(problem["data"])
    limit, formula = frame.eval(problem["limit"]), f"{problem['response']} ~ {problem['terms']}"
    model = mmstats.censored_quantreg(formula, frame, **{problem["side"]: limit})
    clip = np.maximum if problem["side"] == "left" else np.minimum
    solved = {q: loss for q, loss in zip(problem["q"], problem["loss"], strict=True) if loss}
    for result, theirs in zip(model.fit(list(solved)), solved.values(), strict=True):
        y, fitted = clip(frame[problem["response"]], limit), clip(result.predict(), limit)
        assert result.convergence.converged
        assert_allclose(result.objective, check_loss(y, fitted, result.q))
        assert result.objective <= theirs * (1 + 1e-10)


@quietly
@pytest.mark.parametrize("seed", range(6))
def test_a_small_problem_with_two_limits_ends_at_the_lowest_of_all_vertices(seed):
    frame, q = simulated(40, seed), (0.3, 0.5, 0.7)[seed % 3]
    X, y = np.column_stack([np.ones(40), frame["x"]]), frame["y"].clip(0, 2.5).to_numpy()
    pairs = np.array(list(itertools.combinations(range(40), 2)))
    planes = np.linalg.solve(X[pairs], y[pairs, None])[..., 0] @ X.T
    result = mmstats.CensoredQuantReg(y, X, left=0, right=2.5).fit(q)
    assert_allclose(result.objective, check_loss(y, planes.clip(0, 2.5), q).min())


def test_a_limit_on_the_right_mirrors_one_on_the_left():
    frame = simulated()
    right = mmstats.censored_quantreg("seen ~ x + d", frame, right="end").fit(0.3)
    left = mmstats.censored_quantreg("I(-seen) ~ x + d", frame, left=-frame["end"]).fit(0.7)
    assert_allclose([left.params, left.bse], [-right.params, right.bse], rtol=1e-7)


def test_a_response_far_from_zero_takes_its_limit_along():
    frame = simulated()
    near = mmstats.censored_quantreg("hours ~ x + d", frame, left=0).fit(0.45)
    far = mmstats.censored_quantreg("I(hours + 1e6) ~ x + d", frame, left=1e6).fit(0.45)
    assert_allclose([far.params - [1e6, 0, 0], far.bse], [near.params, near.bse], rtol=1e-6)


def test_without_censoring_both_are_quantreg():
    frame, q = simulated(401).assign(event=1), [0.21, 0.73]
    expected = mmstats.quantreg("y ~ x + d", frame).fit(q)
    with pytest.warns(mmstats.DataWarning, match="No row is censored"):
        limited = mmstats.censored_quantreg("y ~ x + d", frame, left=-99).fit(q)
    for result in (limited, mmstats.censored_quantreg("Surv(y, event) ~ x + d", frame).fit(q)):
        assert_allclose(result.params, expected.params, rtol=1e-8)
        assert_allclose(result.bse, expected.bse, rtol=0.3)


@pytest.mark.parametrize(
    ("name", "response", "first", "width"),
    [("engel", "foodexp", 5.8, 2), ("wages", "wage", 1.2, 3)],
)
def test_the_survival_form_agrees_with_crq_on_a_fine_grid(name, response, first, width):
    frame, theirs = mmstats.datasets.load(name), R["peng_huang"][name]
    end = first + width * (np.arange(1, len(frame) + 1) * 0.6180339887 % 1)
    y = np.log(frame[response])
    frame = frame.assign(seen=np.minimum(y, end), event=y <= end)
    model = mmstats.censored_quantreg(f"Surv(seen, event) ~ {theirs['terms']}", frame)
    result = model.fit(R["peng_huang"]["levels"])
    gaps = np.abs(result.params.T - np.array(theirs["params"])) / result.bse.T
    # Both paths are step functions, which jump at levels a fraction of a grid step apart.
    assert np.median(gaps) < 1e-3
    assert gaps.max(axis=None) < 0.6
    assert_allclose(model.fit(result.q[9]).params, result[result.q[9]].params)


def test_an_intercept_alone_is_the_kaplan_meier_quantile_with_greenwoods_error():
    from statsmodels.duration.survfunc import SurvfuncRight

    frame = simulated(3000)
    curve = SurvfuncRight(frame["seen"], frame["event"])
    result = mmstats.censored_quantreg("Surv(seen, event) ~ 1", frame).fit(0.6)
    assert_allclose(result.params, curve.quantile(0.6), atol=0.005)
    error = curve.surv_prob_se[np.searchsorted(curve.surv_times, curve.quantile(0.6))]
    sparsity = (curve.quantile(0.68) - curve.quantile(0.52)) / 0.16
    assert_allclose(result.bse, error * sparsity, rtol=0.08)


@pytest.mark.parametrize(("formula", "limits"), [("hours ~ x + d", {"left": 0}), (TIMES, {})])
def test_the_errors_agree_with_a_bootstrap_of_every_step(formula, limits):
    result = mmstats.censored_quantreg(formula, simulated(800), **limits).fit([0.5, 0.7])
    drawn = result.bootstrap(100, seed=0)
    assert 0.8 < np.mean(drawn.bse / result.bse) < 1.25
    assert_allclose(result.bootstrap(2000, "wild", seed=0).bse, result.bse, rtol=0.06)
    pointwise, band = result.conf_int(), result.conf_int(uniform=True)
    assert (band[0] < pointwise[0]).all()
    assert result.test_equal_slopes().pvalue > 0.01
    assert len(result.plot()) == 3


@pytest.mark.parametrize(("formula", "limits"), [("hours ~ x + d", {"left": 0}), (TIMES, {})])
def test_copies_of_a_row_in_one_cluster_add_no_precision(formula, limits):
    frame = simulated().assign(person=np.arange(400))
    once = mmstats.censored_quantreg(formula, frame, **limits).fit()
    copied = mmstats.censored_quantreg(formula, pd.concat([frame] * 3), **limits)
    thrice = copied.fit(cluster="person")
    assert_allclose(thrice.bse, once.bse, rtol=0.2)
    assert thrice.wild_cluster_test("x = 0", reps=99, seed=0).pvalue < 0.05


def assert_has_no_tests_at(result, hidden, shown):
    for each in (result, result.bootstrap(20, seed=0)):
        assert each.pvalues[hidden].isna().all()
        assert each.pvalues[shown].notna().all()
        assert each[hidden].conf_int().isna().all(axis=None)
    assert "*" not in mmstats.table([result[hidden]]).as_text().partition("Standard errors")[0]
    for keep_data in (False, True):
        result.save(file := io.BytesIO(), keep_data=keep_data)
        pd.testing.assert_frame_equal(
            mmstats.load(io.BytesIO(file.getvalue())).tidy(), result.tidy()
        )


def test_a_quantile_below_the_limit_has_a_warning_and_no_stars():
    mroz = mmstats.datasets.load("mroz")
    model = mmstats.censored_quantreg("hours ~ educ + age + kidslt6", mroz, left=0)
    with pytest.warns(mmstats.InferenceWarning, match=r"q = 0.1 .*43.2% .*higher quantile"):
        result = model.fit([0.1, 0.8])
    assert_has_no_tests_at(result, 0.1, 0.8)
    assert np.isnan(result.plot()[0].lines[0].get_ydata()).tolist() == [True, False]
    with pytest.raises(ValueError, match="unidentified"):
        result[0.1].bootstrap(5)
    with pytest.warns(mmstats.InferenceWarning, match=r"censored_quantreg\(\)"):
        mmstats.quantreg("hours ~ educ + age + kidslt6", mroz).fit(0.1).summary()


def test_light_censoring_hides_nothing_even_on_few_rows():
    frame = simulated(40).assign(hours=lambda each: each["y"].clip(each["y"].nsmallest(2).max()))
    model = mmstats.censored_quantreg("hours ~ x + d + end + g", frame, left=frame["hours"].min())
    with pytest.warns(mmstats.InferenceWarning, match="informative rows beyond"):
        assert model.fit(0.25).bse.notna().all()


def test_a_quantile_beyond_the_follow_up_has_a_warning_and_no_estimates():
    rossi = mmstats.datasets.load("recidivism")
    model = mmstats.censored_quantreg("Surv(week, arrest) ~ age + priors", rossi)
    with pytest.warns(mmstats.InferenceWarning, match="q = 0.8 .*highest quantile that has a fit"):
        result = model.fit([0.15, 0.8])
    assert result.params.isna().sum().tolist() == [0, 3]
    assert result.predict(rossi.head()).notna().sum().tolist() == [5, 0]
    assert_has_no_tests_at(result, 0.8, 0.15)


def test_a_level_that_is_always_censored_loses_its_own_test_alone():
    frame = simulated().assign(rare=lambda each: 1 * ((each["hours"] == 0) & (each["g"] < 10)))
    with pytest.warns(mmstats.InferenceWarning, match="leaves 'rare' unidentified"):
        result = mmstats.censored_quantreg("hours ~ x + rare", frame, left=0).fit()
    others = mmstats.censored_quantreg("hours ~ x", frame.query("rare == 0"), left=0).fit()
    assert_allclose(result.params[:2], others.params)
    assert_allclose(result.bse, [*others.bse, np.nan], rtol=0.02)
    assert result.bootstrap(20, seed=0).bse.isna().tolist() == [False, False, True]


def test_a_mass_point_inside_the_limits_has_no_tests():
    frame = simulated().assign(hours=lambda each: each["hours"].mask(each["g"] < 24, 2.0))
    result = mmstats.censored_quantreg("hours ~ x", frame, left=0).fit(0.6)
    with pytest.warns(mmstats.InferenceWarning, match="mass point of the response, at 2 "):
        assert result.bse.isna().all()


def test_a_missing_limit_drops_its_row_and_a_value_beyond_it_is_censored():
    frame = simulated()
    frame.loc[:4, "end"] = np.nan
    with pytest.warns(mmstats.DataWarning, match="beyond a limit"):
        result = mmstats.censored_quantreg("y ~ x + d", frame, right="end").fit()
    expected = mmstats.censored_quantreg("seen ~ x + d", frame[5:], right="end").fit()
    assert_allclose([result.params, result.bse], [expected.params, expected.bse])
    assert "5 rows were dropped" in result.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "limits", "error", "message"),
    [
        ("hours ~ x", {}, ValueError, "left=0"),
        (TIMES, {"left": 0}, ValueError, "in one way"),
        ("hours ~ x", {"left": 99}, mmstats.DataError, "No row is uncensored"),
        ("hours ~ x", {"left": 0, "right": "end"}, mmstats.DataError, "left is not below right"),
        ("hours ~ x", {"left": np.nan}, ValueError, "must be a number"),
        ("hours ~ x", {"left": "ende"}, (KeyError, ValueError), "'end'"),
        ("Surv(seen, d + 1) ~ x", {}, mmstats.DataError, "status == 2"),
        ("Surv(seen, 0 * d) ~ x", {}, mmstats.DataError, "no events"),
        ("Surv(seen - 1, seen, event) ~ x", {}, NotImplementedError, "late entry"),
        ("hours ~ x | g", {"left": 0}, mmstats.FormulaError, r"C\(name\)"),
        ("hours ~ increasing(x)", {"left": 0}, NotImplementedError, "Shape terms"),
    ],
)
def test_bad_input_names_its_cause(formula, limits, error, message):
    with pytest.raises(error, match=message):
        mmstats.censored_quantreg(formula, simulated(), **limits)


def test_what_does_not_hold_under_censoring_is_refused():
    model = mmstats.censored_quantreg("hours ~ x + d", simulated(), left=0)
    result = model.fit()
    refused = {
        "no penalty": model.fit_regularized,
        "no constraints": lambda: model.fit_constrained("x >= 0"),
        "between 0 and 1": lambda: model.fit(50),
        "no convex loss": result.lr_test_terms,
        "no row is an outlier": lambda: result.outliers(),
        "statsmodels": lambda: result.to_statsmodels(),
        "pseudo R-squared": lambda: result.prsquared,
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotImplementedError, match="memory"):
        mmstats.censored_quantreg("hours ~ x", dd.from_pandas(simulated(), 2), left=0)
    assert result.plot_fit("x").lines
