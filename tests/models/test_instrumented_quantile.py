"""Instrumented quantiles, against a linear program, statsmodels and their own definitions."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

import mmstats
from mmstats.errors import ConvergenceWarning, FormulaError, InferenceWarning
from tests.support.instrumented import endogenous, reloaded

DATA = endogenous()


def least_loss(y, X, q, weights):
    """By HiGHS, on the dual program."""
    bounds = np.outer(weights, [q - 1, q])
    return -optimize.linprog(-y, A_eq=X.T, b_eq=np.zeros(X.shape[1]), bounds=bounds).fun


def assert_instrument_is_idle(result, data, q, weights):
    """Given the effect, no quantile regression that adds the instrument does any better."""
    resid, X = result.resid.to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy())
    y = (data["y"] - result.params["d"] * data["d"]).to_numpy()
    own = weights @ (resid * (q - (resid < 0)))
    assert result.convergence.converged
    assert own == pytest.approx(least_loss(y, X, q, weights), rel=1e-9)


@pytest.mark.parametrize(("q", "n"), [(0.5, 400), (0.1, 400), (0.8, 2500)])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_root_is_exact(q, n, weighted):
    data = endogenous(n, seed=n)
    result = mmstats.quantreg("y ~ x | d ~ z", data, weights="w" if weighted else None).fit(q)
    assert_instrument_is_idle(result, data, q, data["w"].to_numpy() ** weighted)


@pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_the_root_is_exact_among_ties(seed):
    data = endogenous(200, seed, strength=2)
    data = data.assign(x=1.0 * (data.x > 0), z=1.0 * (data.z > 0), d=1.0 * (data.d > 0))
    data["y"] = data["y"].round(seed % 2)
    result = mmstats.quantreg("y ~ x | d ~ z", data).fit()
    assert_instrument_is_idle(result, data, 0.5, np.ones(200))


def test_a_regressor_that_instruments_itself_gives_the_ordinary_fit():
    data = DATA.assign(copy=2 * DATA["d"])
    for smooth in ({}, {"smooth": "logistic", "smooth_bandwidth": 0.3}):
        result = mmstats.quantreg("y ~ x | d ~ copy", data).fit(0.31, **smooth)
        plain = mmstats.quantreg("y ~ x + d", data).fit(0.31, cov_type="kernel", **smooth)
        assert_allclose(result.params, plain.params, rtol=1e-6)
        assert_allclose(result.bse, plain.bse, rtol=0.25)
    assert "wu_hausman" not in result.diagnostics.index


def test_surplus_instruments_bring_their_wald_statistic_near_its_least():
    data = endogenous(2000)
    result = mmstats.quantreg("y ~ x | d ~ z + z2", data).fit()
    X = sm.add_constant(data[["x", "z", "z2"]].to_numpy())
    steps = np.linspace(-1.5, 1.5, 13)

    def wald(step):
        effect = result.params["d"] + step * result.bse["d"]
        fit = sm.QuantReg((data["y"] - effect * data["d"]).to_numpy(), X).fit()
        return fit.params[2:] @ np.linalg.solve(fit.cov_params()[2:, 2:], fit.params[2:])

    curve, slope, _ = np.polyfit(steps, [*map(wald, steps)], 2)
    assert abs(slope / (2 * curve)) < 0.25
    assert curve == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("kernel", [None, "uniform"])
def test_several_regressors_solve_the_smoothed_equations(kernel):
    result = mmstats.quantreg("two ~ x | d + d2 ~ z + z3", DATA).fit(0.3, smooth=kernel)
    u = result.resid.to_numpy() / result.smooth_bandwidth
    below = special.ndtr(-u) if kernel is None else np.clip(0.5 - u / 2, 0, 1)
    assert_allclose((below - 0.3) @ sm.add_constant(DATA[["x", "z", "z3"]]), 0, atol=1e-6)
    assert (abs(result.params[["d", "d2"]] - [1, -1]) < 3 * result.bse[["d", "d2"]]).all()
    assert "Smoothing" in str(result.summary())


def test_errors_are_those_of_the_normal_law():
    """With f the density, they are √(q(1 − q))/f times those of two-stage least squares."""
    data = endogenous(20_000)
    result = mmstats.quantreg("y ~ x | d ~ z + z2", data).fit([0.25, 0.5])
    mean = mmstats.ols("y ~ x | d ~ z + z2", data).fit()
    assert_allclose(result.bse.loc["d"] / mean.bse["d"], [1.363, 1.253], rtol=0.07)
    covariance = result.cov_params().loc[(0.25, "d"), (0.5, "d")]
    assert covariance / result.bse.loc["d"].prod() == pytest.approx(3**-0.5, abs=0.01)


def test_a_list_of_quantiles_is_the_usual_path():
    model = mmstats.quantreg("y ~ x | d ~ z + z2", DATA)
    path, one = model.fit([0.25, 0.5, 0.75], cluster="g"), model.fit(0.75, cluster="g")
    assert_allclose(path[0.75].tidy().iloc[:, 1:], one.tidy().iloc[:, 1:], rtol=1e-9)
    assert path.test_equal_slopes("d").pvalue > 0.05
    assert_allclose(path.diagnostics.loc["hansen_j[q=0.75]"], one.diagnostics.loc["hansen_j"])
    assert path.anderson_rubin(1).df == 6
    assert path.anderson_rubin(1).pvalue > 0.05 > 10 * path.anderson_rubin(0).pvalue
    assert "2SLS" in [text.get_text() for text in path.plot("d")[0].get_legend().get_texts()]
    plt.close()
    with pytest.raises(ValueError, match=r"res\[0.5\]"):
        path.weak_iv_interval()


@pytest.mark.parametrize("smooth", [None, "gaussian"])
def test_a_replicate_is_the_fit_of_its_rows(smooth):
    options = {"smooth": smooth, "smooth_bandwidth": smooth and 0.3}
    data = endogenous(1500)
    result = mmstats.quantreg("y ~ x | d ~ z", data).fit(0.41, **options)
    drawn = result.bootstrap(2, "multiplier", groups="g", seed=3)
    seed = int(np.random.SeedSequence(3).generate_state(1, np.uint64)[0])
    weights = np.random.default_rng(seed).standard_exponential((2, 40))[1, data["g"]]
    again = mmstats.quantreg("y ~ x | d ~ z", data, weights=weights).fit(0.41, **options)
    assert_allclose(drawn.draws.iloc[1], again.params, rtol=1e-5)


def test_the_bootstrap_agrees_with_the_formula_and_names_a_lost_level():
    data = DATA.assign(rare=1.0 * (np.arange(400) == 0))
    result = mmstats.quantreg("y ~ x + rare | d ~ z + z2", data).fit()
    with pytest.warns(InferenceWarning) as caught:
        drawn = result.bootstrap(99, seed=0)
    assert any("no estimate of 'rare'." in str(each.message) for each in caught)
    assert drawn.bse["d"] == pytest.approx(result.bse["d"], rel=0.35)


def test_the_tests_find_endogeneity_and_an_invalid_instrument():
    data = endogenous(1000)
    tests = mmstats.quantreg("y ~ x | d ~ z + z2", data).fit().diagnostics["pvalue"]
    assert tests["wu_hausman"] < 1e-6 < 0.05 < tests["hansen_j"]
    data["y"] += 0.4 * data["z2"]
    assert (
        mmstats.quantreg("y ~ x | d ~ z + z2", data).fit().diagnostics["pvalue"]["hansen_j"] < 1e-6
    )


def test_the_set_inverts_the_test():
    result = mmstats.quantreg("y ~ x | d ~ z", endogenous(1000)).fit()
    found, error = result.weak_iv_interval(), result.bse["d"]
    low, high = found[0][0], found[-1][1]
    assert_allclose([low, high], result.conf_int().loc["d"], atol=0.7 * error)
    for end, outward in ((low, -0.005 * error), (high, 0.005 * error)):
        assert result.anderson_rubin(end + outward).pvalue < 0.05
        assert result.anderson_rubin(end - outward).pvalue > 0.05


def test_weak_instruments_warn_and_print_an_unbounded_set():
    with pytest.warns(InferenceWarning, match="instruments are weak"):
        result = mmstats.quantreg("y ~ x | d ~ z", endogenous(300, 1, 0.0)).fit([0.4, 0.6])
    assert "at q = 0.4, (-inf" in " ".join(str(reloaded(result).summary()).split())


def test_a_quantile_that_the_instrument_cannot_move_has_no_root():
    """The few who comply are far too few to offset what the instrument does directly."""
    data = DATA.assign(z=1.0 * (DATA["z"] > 0))
    data["d"] = data["z"] * (DATA["w"] > 1.7)
    data["y"] = DATA["x"] + DATA["z3"] + 5 * data["z"]
    with pytest.warns(ConvergenceWarning, match="found no effect"):
        result = mmstats.quantreg("y ~ x | d ~ z", data).fit()
    with pytest.warns(InferenceWarning, match="not solved"):
        assert result.bse.isna().all()


def test_a_mass_point_has_no_errors():
    model = mmstats.quantreg("hours ~ x | d ~ z", DATA.assign(hours=(DATA["hours"] - 3).clip(0)))
    result = model.fit([0.2])
    assert (result.params == 0).all().all()
    with pytest.warns(InferenceWarning, match="mass point"):
        assert result.bse.isna().all().all()


def test_results_predict_with_the_regressor_and_reload():
    result = mmstats.quantreg("y ~ x + [d ~ z + z2]", DATA).fit(0.3)
    line = result.params @ [1, 2, 3]
    for each in (result, reloaded(result), reloaded(result, keep_data=True)):
        assert each.predict({"x": [2], "d": [3]}).item() == pytest.approx(line)
        assert str(each.summary()) == str(result.summary())
    assert each.weak_iv_interval() == result.weak_iv_interval()
    assert (result.resid < 0).mean() == pytest.approx(0.3, abs=0.01)


def test_what_does_not_hold_is_refused():
    model = mmstats.quantreg("y ~ x | d ~ z", DATA)
    result = model.fit(cluster="g")
    for call, reason in [
        (lambda: model.fit(cov_type="nid"), "must be one of 'kernel'"),
        (lambda: model.fit(vcov="iid"), "do not hold with instruments"),
        (lambda: model.fit(start_params=[0, 0, 0]), "no start_params"),
        (lambda: result.bootstrap(method="wild"), "cannot refit the first stage"),
        (lambda: result.wild_cluster_test("d"), "has instruments"),
        (lambda: result.prsquared, "no R-squared"),
        (result.lr_test_terms, "minimizes no loss"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
    with pytest.raises(FormulaError, match="absorbs no effects"):
        mmstats.quantreg("y ~ x | g | d ~ z", DATA)
