"""Tobit regression against R's AER, quadrature and finite differences."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mmstats
from mmstats._losses.tobit import CensoredNormal

R = json.loads((Path(__file__).parents[1] / "reference" / "censored.json").read_text())["tobit"]
HOURS = "hours ~ nwifeinc + educ + exper + expersq + age + kidslt6 + kidsge6"


@pytest.fixture(scope="module")
def mroz():
    at = np.arange(753)
    return mmstats.datasets.load("mroz").assign(w=0.5 + at % 4 / 2, k=1 + at % 3, g=at % 30)


def simulated(n=200, unit=1.0):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(n, 3)), columns=list("xze"))
    return frame.assign(y=unit * (frame["x"] + frame["e"]).clip(0))


def assert_equals_r(result, expected):
    assert_allclose(result.params, expected["params"], rtol=1e-7)
    assert_allclose(result.bse, expected["bse"], rtol=1e-6)
    assert_allclose(result.scale, expected["scale"], rtol=1e-8)
    assert_allclose(result.scale_se / result.scale, expected["log_scale_se"], rtol=1e-6)


@pytest.mark.parametrize("case", ["plain", "counted", "right", "both"])
def test_the_fit_equals_aer(mroz, case):
    if case == "right":
        rossi = mmstats.datasets.load("recidivism")
        model = mmstats.tobit("week ~ aid + age + priors", rossi, left=None, right=52)
    elif case == "both":
        with pytest.warns(mmstats.DataWarning, match="beyond left=0 and right=2000 in 58 "):
            model = mmstats.tobit(HOURS, mroz, right=2000)
    else:
        model = mmstats.tobit(HOURS, mroz, freq_weights="k" if case == "counted" else None)
    result = model.fit()
    assert_equals_r(result, R[case])
    found = result.llf, result.llnull, result.aic
    assert_allclose(found, [R[case][name] for name in ("llf", "llnull", "aic")], atol=1e-6)


def test_sandwiches_equal_r(mroz):
    model = mmstats.tobit(HOURS, mroz)
    assert_equals_r(model.fit(cov_type="HC0"), R["robust"])
    assert_equals_r(model.fit(cluster="g", cov_kwds={"use_correction": False}), R["cluster"])
    assert_equals_r(mmstats.tobit(HOURS, mroz, weights="w").fit(), R["weighted"])


def test_a_limit_for_each_row_equals_survreg_and_moves_the_means(mroz):
    frame = mroz.assign(cap=1000 * mroz["k"]).assign(y=lambda d: np.minimum(d["hours"], d["cap"]))
    result = mmstats.tobit("y ~ educ + exper", frame, left=None, right="cap").fit()
    assert_equals_r(result, R["by_row"])
    assert_allclose([result.llf, result.llnull], [R["by_row"]["llf"], R["by_row"]["llnull"]])
    latent = result.model.exog @ result.params
    z = (frame["cap"] - latent) / result.scale
    mean = frame["cap"] - result.scale * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    result.save(file := io.BytesIO())
    loaded = mmstats.load(io.BytesIO(file.getvalue()))
    found = result.predict(), loaded.predict(frame), loaded.get_prediction(frame).predicted_mean
    assert_allclose([*found, frame["y"] - result.resid], [mean] * 4)
    linear = result.predict(frame[["educ", "exper"]], which="linear")
    assert_allclose([result.fittedvalues, linear], [latent] * 2)
    assert_allclose(result.predict(which="prob"), stats.norm.cdf(z))
    assert_allclose(
        result.get_margeff().margeff, result.params[1:] * stats.norm.cdf(z).mean(), 1e-6
    )
    assert_allclose(result.model.fit_regularized(alpha=1e-12).params, result.params, rtol=1e-4)
    with pytest.raises(ValueError, match="a limit for each row"):
        result.get_margeff(method="eyex")
    with pytest.raises(ValueError, match="cap"):
        result.predict(frame[["educ", "exper"]])


def test_the_likelihood_ratio_is_that_of_the_two_fits(mroz):
    full, null = mmstats.tobit(HOURS, mroz).fit(), mmstats.tobit("hours ~ 1", mroz).fit()
    expected = 2 * (R["plain"]["llf"] - R["plain"]["llnull"])
    assert_allclose(full.compare_lr_test(null).statistic, expected)
    with pytest.raises(ValueError, match="different losses"):
        full.compare_lr_test(mmstats.tobit("hours ~ 1", mroz, right=4950).fit())


@pytest.mark.parametrize("limits", [(0, np.inf), (-np.inf, 1), (-1, 2)])
def test_the_means_equal_quadrature(limits):
    law, eta = CensoredNormal(*limits, 1.5), np.array([-4.0, 0.3, 5.0])
    for at, normal in enumerate(stats.norm(each, 1.5) for each in eta):
        chance = normal.cdf(limits[1]) - normal.cdf(limits[0])
        inside = integrate.quad(lambda y, normal=normal: y * normal.pdf(y), *limits)[0]
        ends = np.nan_to_num(limits, posinf=0, neginf=0) @ [
            normal.cdf(limits[0]),
            normal.sf(limits[1]),
        ]
        found = [each(eta)[at] for each in (law.uncensored, law.conditional_mean, law.mean)]
        assert_allclose(found, [chance, inside / chance, inside + ends], rtol=1e-7)
    far = law.conditional_mean(np.array([-200.0, 200.0]))
    assert np.all((limits[0] < far) & (far < limits[1]))


def delta_errors(function, result):
    """By finite differences in (params, log σ), with the inverse of the Hessian there."""
    X, y = result.model.exog, result.model.endog
    at = np.append(result.params, np.log(result.scale))

    def scores(theta):
        z = (y - X @ theta[:-1]) / np.exp(theta[-1])
        pull = np.where(y > 0, z, -stats.norm.pdf(z) / stats.norm.cdf(z))
        return np.append(pull @ X / np.exp(theta[-1]), np.sum(z * pull - (y > 0)))

    def jacobian(f):
        return np.array([(f(at + h) - f(at - h)) / 2e-6 for h in 1e-6 * np.eye(at.size)]).T

    rates = jacobian(function)
    return function(at), np.sqrt(np.diag(rates @ np.linalg.inv(-jacobian(scores)) @ rates.T))


def test_margins_and_predictions_count_the_error_of_the_scale():
    frame = simulated()
    result = mmstats.tobit("y ~ x + z", frame).fit()
    X = result.model.exog

    def effects(theta):
        return theta[1:-1] * stats.norm.cdf(X @ theta[:-1] / np.exp(theta[-1])).mean()

    def means(theta):
        z = X[:4] @ theta[:-1] / np.exp(theta[-1])
        return np.exp(theta[-1]) * (z * stats.norm.cdf(z) + stats.norm.pdf(z))

    for by in ("column", "variable"):
        found = result.get_margeff(by=by)
        assert_allclose([found.margeff, found.margeff_se], delta_errors(effects, result), rtol=1e-5)
    found = result.get_prediction(frame.head(4))
    assert_allclose([found.predicted_mean, found.se_mean], delta_errors(means, result), rtol=1e-5)
    assert_allclose(result.resid, frame["y"] - result.predict())


def test_the_bootstrap_draws_the_scale_too_and_a_file_keeps_it():
    frame = simulated(1000)
    plain = mmstats.tobit("y ~ x + z", frame).fit()
    drawn = plain.bootstrap(399, seed=0)
    assert_allclose(drawn.scale_se, plain.scale_se, rtol=0.15)
    assert_allclose(drawn.get_margeff().margeff_se, plain.get_margeff().margeff_se, rtol=0.15)
    drawn.save(file := io.BytesIO())
    loaded = mmstats.load(io.BytesIO(file.getvalue()))
    ours, theirs = (each.get_prediction(frame.head()).summary_frame() for each in (loaded, drawn))
    pd.testing.assert_frame_equal(ours, theirs)


def test_the_lasso_is_optimal_at_the_unpenalized_scale():
    frame = simulated()
    model = mmstats.tobit("y ~ x + z", frame)
    result, scale = model.fit_regularized(alpha=0.2, standardize=False), model.fit().scale
    z = (frame["y"] - result.fittedvalues) / scale
    pulls = np.where(frame["y"] > 0, z, -stats.norm.pdf(z) / stats.norm.cdf(z)) @ model.exog
    assert_allclose([result.scale, *pulls[:2] / (200 * scale)], [scale, 0, 0.2], atol=1e-6)
    assert result.params["z"] == 0


def test_the_lasso_finds_a_sparse_truth_among_more_columns_than_rows():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(120, 200))).add_prefix("x")
    frame["y"] = (2 * frame["x0"] - 2 * frame["x1"] + rng.normal(size=120)).clip(0)
    result = mmstats.tobit("y ~ .", frame).fit_regularized("scad", select="ebic")
    assert result.selected == ["x0", "x1"]
    assert 0.6 < result.scale < 1.4


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_level_that_is_always_censored_is_separation_in_any_units(unit):
    frame = simulated(unit=unit).eval("s = (y == 0) & (z > 0.5)")
    model = mmstats.tobit("y ~ x + s", frame)
    with pytest.warns(mmstats.SeparationWarning, match=r"s\[T.True\]"):
        result = model.fit()
    assert not result.convergence.converged
    assert result.pvalues["s[T.True]"] > 0.9
    assert 0.05 < result.bse["x"] / unit < 0.2
    with pytest.warns(mmstats.SeparationWarning):
        model.fit_constrained("x >= 0")
    free = mmstats.tobit("y ~ x + z", frame)
    assert free.fit_constrained("z >= 0").convergence.converged
    assert free.fit_regularized("scad", alpha=0.02 / unit, unpenalized=["z"]).convergence.converged


def test_an_exact_fit_has_no_errors():
    with pytest.warns(mmstats.DegenerateFitWarning, match="every uncensored row exactly"):
        result = mmstats.tobit("y ~ x + e", simulated()).fit()
    with pytest.warns(mmstats.InferenceWarning, match="fallen to zero"):
        assert result.pvalues.isna().all()


def test_without_censored_rows_it_says_so_and_is_least_squares():
    with pytest.warns(mmstats.DataWarning, match="No row is censored"):
        result = mmstats.tobit("e ~ x", simulated(), left=-50).fit()
    assert_allclose(result.params, mmstats.ols("e ~ x", simulated()).fit().params)
    assert "No row is censored" in result.summary().as_text()


@pytest.mark.parametrize(
    ("formula", "limits", "error", "message"),
    [
        ("y ~ x", {"left": 50}, mmstats.DataError, "No row is uncensored"),
        ("I(1 * (y > 0)) ~ x", {"right": 1}, mmstats.DataError, "probit"),
        ("y ~ x", {"right": -1}, ValueError, "left=None"),
        ("y ~ x", {"left": None}, ValueError, "ols"),
        ("y ~ x", {"right": "z"}, ValueError, "left=None"),
        ("y ~ x", {"left": np.nan}, ValueError, "must be a number"),
        ("y ~ increasing(x)", {}, mmstats.FormulaError, "no shape terms"),
        ("y ~ x | I(z > 0)", {}, mmstats.FormulaError, r"C\(name\)"),
    ],
)
def test_bad_input_names_its_cause(formula, limits, error, message):
    with pytest.raises(error, match=message):
        mmstats.tobit(formula, simulated(), **limits)
