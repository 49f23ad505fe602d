"""L2E: the reference fits, its start, its outliers and its degenerate cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats

load = mmstats.datasets.load
STARS = mmstats.l2e("log_light ~ log_te", load("stars"))
HBK = mmstats.l2e("y ~ x1 + x2 + x3", load("hbk"))
ENGEL = mmstats.l2e("foodexp ~ income", load("engel"))


# From an implementation apart from this one, to the digits shown.
@pytest.mark.parametrize(
    ("model", "params", "tau", "loss"),
    [
        (STARS, [-8.76584, 3.10944], 2.41469, -0.601111145),
        (HBK, [-0.28076, 0.12573, 0.04799, -0.07063], 1.46663, -0.358415635),
        (ENGEL, [42.927, 0.618217], 0.0135543, -0.00339165924),
    ],
)
def test_reference_fits_for_any_seed(model, params, tau, loss):
    for seed in range(8):
        result = model.fit(seed=seed)
        assert_allclose(result.params, params, rtol=1e-5, atol=5e-6)
        assert result.tau == pytest.approx(tau, rel=5e-6)
        assert result.objective == pytest.approx(loss, rel=2e-9)


def test_reference_errors_and_the_small_sample_correction():
    assert_allclose(STARS.fit(cov_type="HC0").bse, [2.652, 0.5953], rtol=2e-4)
    assert_allclose(ENGEL.fit(cov_type="HC0").bse, [33.63, 0.05155], rtol=2e-4)
    assert np.all(STARS.fit().bse > 1.05 * STARS.fit(cov_type="HC0").bse)


def test_reference_outliers():
    result = STARS.fit()
    found = result.outliers()
    assert sorted(found.index + 1) == [7, 11, 20, 30, 34]
    assert found["resid"].abs().is_monotonic_decreasing
    assert_allclose(found["std_resid"], result.resid[found.index] * result.tau)
    assert_allclose(result.weights, np.exp(-0.5 * (result.tau * result.resid) ** 2))
    assert "Outliers (> 3 scales): 5" in " ".join(result.summary().as_text().split())
    assert sorted(HBK.fit().outliers().index + 1) == list(range(1, 11))
    assert set(HBK.fit().outliers()["kind"]) == {"leverage"}
    assert len(ENGEL.fit().outliers()) == 13


def test_the_start_decides_the_minimum():
    assert STARS.fit(start="ols").params["log_te"] == pytest.approx(-0.56, abs=0.005)
    assert HBK.fit(start="best").objective == pytest.approx(-0.36367, abs=5e-6)
    minima = HBK.fit().local_minima
    assert list(minima["objective"].round(5)[:2]) == [-0.36367, -0.35842]
    assert list(minima["chosen"][:2]) == [False, True]


@pytest.mark.parametrize(("n", "p"), [(100, 2), (400, 8), (3000, 30), (3000, 80), (120_000, 4)])
def test_a_tight_cloud_of_leverage_points_does_not_move_the_fit(n, p):
    rng, bad = np.random.default_rng(p), n // 5
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y = X.sum(axis=1) + rng.normal(size=n)
    X[:bad, 1:] = 8 + 0.1 * rng.normal(size=(bad, p - 1))
    y[:bad] = -10 * p + 0.5 * rng.normal(size=bad)
    model = mmstats.L2E(y, X)
    assert np.all(model.fit().weights[:bad] < 1e-6)
    assert np.all(model.fit(start="ols").weights[:bad].median() > 0.1)


def test_many_dummies_with_outliers_and_tiny_levels():
    rng = np.random.default_rng(0)
    level = np.concatenate([rng.integers(60, size=1500), [60, 61, 61]])
    data = pd.DataFrame({"g": level, "x": rng.normal(size=level.size)})
    data["y"] = 2 * data["x"] + 5 * level + rng.normal(size=level.size)
    data.loc[:149, "y"] += 1e4
    data.loc[data.index[-1], "y"] += 40
    with pytest.warns(mmstats.DegenerateFitWarning, match="rival minima"):
        result = mmstats.l2e("y ~ x + C(g)", data).fit()
    assert result.params["x"] == pytest.approx(2, abs=0.15)
    assert set(range(150)) <= set(result.outliers().index)
    assert result.weights.iloc[-2:].max() == pytest.approx(1), "one of two far rows is followed"
    assert np.all(np.isfinite(result.bse))


def test_polynomial_terms_do_not_make_leverage_points():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 40, 500), "y": rng.normal(size=500)})
    rows = mmstats.l2e("y ~ x + I(x**2)", data).fit().outliers(threshold=0)
    assert (rows["kind"] == "leverage").mean() < 0.02


@pytest.mark.parametrize("share", [0.6, 1.0])
@pytest.mark.parametrize("start", ["robust", "ols", "best"])
def test_rows_exactly_on_a_line_give_that_line(share, start):
    rng = np.random.default_rng(1)
    x = rng.normal(size=100)
    y = 0.3 + 1.7 * x + rng.normal(size=100) * (np.arange(100) >= 100 * share)
    with pytest.warns(mmstats.DegenerateFitWarning, match=f"{share:.0%} of the rows"):
        result = mmstats.l2e("y ~ x", {"x": x, "y": y}).fit(start=start)
    assert_allclose(result.params, [0.3, 1.7], rtol=1e-10)
    assert (result.tau, result.convergence.converged) == (np.inf, False)
    assert result.weights.sum() == 100 * share
    with pytest.warns(mmstats.InferenceWarning, match="not defined"):
        assert "degenerate" in result.summary().as_text()
    with pytest.raises(ValueError, match="cannot be resampled"):
        result.bootstrap()


def test_a_discrete_response_is_degenerate():
    rng = np.random.default_rng(2)
    data = {"x": rng.normal(size=300), "y": rng.binomial(2, 0.3, 300)}
    with pytest.warns(mmstats.DegenerateFitWarning, match="discrete response"):
        mmstats.l2e("y ~ x", data).fit()


def test_tiny_noise_is_not_degenerate():
    rng = np.random.default_rng(3)
    x = rng.normal(size=200)
    result = mmstats.l2e("y ~ x", {"x": x, "y": 100 * x + 1e-5 * rng.normal(size=200)}).fit()
    assert result.scale == pytest.approx(1e-5, rel=0.25)


def test_replicates_stay_in_the_basin_of_the_fit():
    with pytest.warns(mmstats.InferenceWarning, match="no optimum in the basin"):
        slopes = STARS.fit().bootstrap(400, "multiplier", seed=0).draws["log_te"]
    assert slopes.min() > 0, "the other minimum has slope -0.56"
    assert slopes.isna().mean() < 0.04
