"""Shaped fits against CVXPY, SciPy and exhaustive searches."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import isotonic_regression

import mmstats
from tests.support.shaped import CONVEX_MODELS, Term, fit, optimum, reported_objective, sample

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

DATA = sample()
LINEAR = np.column_stack([np.ones(len(DATA)), DATA.z])
CASES = {
    "increasing": [Term("increasing")],
    "decreasing": [Term("decreasing")],
    "convex": [Term("convex")],
    "concave": [Term("concave")],
    "increasing and concave": [Term("increasing concave")],
    "decreasing and convex": [Term("decreasing convex")],
    "tv 0": [Term(order=0)],
    "tv 1": [Term(order=1, alpha=0.003)],
    "tv 2": [Term(order=2, alpha=0.0003)],
    "increasing tv": [Term("increasing", order=1, alpha=0.003)],
    "concave tv": [Term("concave", order=0)],
    "by group": [Term("concave", order=1, alpha=0.001, by="g")],
    "two curves": [Term("concave"), Term(x="u", order=0)],
    "grid": [Term(x="row", by="col", grid=True, alpha=0.004)],
    "monotone grid": [Term("increasing", x="row", by="col", grid=True, alpha=0.004)],
}


def right(terms):
    return " + ".join([*map(str, terms), "z"])


def assert_optimal(model, terms, result, weights=None):
    scale = result.scale if model == "rlm" else None
    best = optimum(model, terms, DATA, LINEAR, weights, scale)
    assert result.convergence.converged
    assert result.objective == pytest.approx(best, rel=1e-6)
    again = reported_objective(model, result, terms, DATA, weights)
    assert again == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("model", CONVEX_MODELS)
def test_reaches_the_conic_optimum(model, case):
    assert_optimal(model, CASES[case], fit(model, right(CASES[case]), DATA))


@pytest.mark.parametrize("case", ["increasing", "concave", "tv 1", "grid"])
@pytest.mark.parametrize("model", CONVEX_MODELS)
def test_with_weights(model, case):
    result = fit(model, right(CASES[case]), DATA, weights="w")
    assert_optimal(model, CASES[case], result, DATA.w)


@pytest.mark.parametrize("case", ["increasing", "concave", "tv 1", "grid"])
@pytest.mark.parametrize("method", ["ip", "mm", "distance"])
@pytest.mark.parametrize("model", ["ols", "quantreg"])
def test_every_solver_agrees(model, method, case):
    terms = right(CASES[case])
    found = fit(model, terms, DATA, {"method": method})
    assert found.convergence.converged
    assert found.objective == pytest.approx(fit(model, terms, DATA).objective, rel=1e-7)


@pytest.mark.parametrize("model", [*CONVEX_MODELS, "l2e"])
def test_constraints_hold_exactly(model):
    curve = fit(model, "increasing(x) + concave(x) + z", DATA).curve("x")
    steps = np.diff(curve)
    assert steps.min() >= 0
    assert np.diff(steps / np.diff(curve.index)).max() <= 1e-11
    assert curve[DATA.x].mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("increasing", [True, False])
def test_isotonic_least_squares_equals_scipy(increasing):
    rng = np.random.default_rng(0)
    x = np.sort(rng.exponential(size=500))
    y, w = (2 * increasing - 1) * np.sqrt(x) + rng.normal(size=500), rng.uniform(0.2, 3, 500)
    shape = "increasing" if increasing else "decreasing"
    result = mmstats.wls(f"y ~ {shape}(x)", {"y": y, "x": x}, weights=w).fit()
    expected = isotonic_regression(y, weights=w, increasing=increasing).x
    np.testing.assert_allclose(result.fittedvalues, expected, atol=1e-12)


@pytest.mark.parametrize("model", CONVEX_MODELS)
def test_unimodal_equals_a_search_over_all_modes(model):
    result = fit(model, "unimodal(u) + z", DATA)
    scale, terms = result.scale if model == "rlm" else None, [Term("unimodal", x="u")]
    each = [optimum(model, terms, DATA, LINEAR, scale=scale, modes=[mode]) for mode in range(8)]
    assert result.objective == pytest.approx(min(each), rel=1e-6)
    assert max(each) > min(each) * (1 + 1e-4)


def test_unimodal_columns_of_a_grid_equal_a_search_over_all_modes():
    data = DATA[(DATA.col < 2) & (DATA.row < 5)]
    terms = [Term("unimodal", x="row", by="col", grid=True, alpha=0.004)]
    each = [optimum("ols", terms, data, modes=modes) for modes in product(range(4), repeat=2)]
    assert fit("ols", str(terms[0]), data).objective == pytest.approx(min(each), rel=1e-6)


@pytest.mark.parametrize("model", ["ols", "quantreg"])
def test_long_curves_reach_the_same_optimum_by_their_shortcuts(model):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.random(4000), "u": rng.random(4000)})
    data["y"] = np.sin(5 * data.x) + data.u**2 + rng.normal(size=4000)
    terms = "tv(x, order=1, alpha=0.001)"
    found, plain = fit(model, terms, data), fit(model, terms, data, {"method": "ip"})
    assert found.objective == pytest.approx(plain.objective, rel=1e-8)
    both = fit(model, f"{terms} + increasing(u)", data[:700])
    assert both.convergence.converged
    assert np.diff(both.curve("u")).min() >= 0


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_huge_alpha_leaves_a_polynomial(order):
    shaped = fit("ols", f"tv(x, order={order}, alpha=1e9) + z", DATA)
    plain = fit("ols", ["z", "x + z", "x + I(x**2) + z"][order], DATA)
    np.testing.assert_allclose(shaped.fittedvalues, plain.fittedvalues, atol=1e-7)


@pytest.mark.parametrize("model", ["ols", "quantreg", "rlm", "l2e"])
def test_units_and_row_order_do_not_matter(model):
    moved = DATA.assign(y=5e3 + 1e3 * DATA.y, x=1e6 * DATA.x).sample(frac=1, random_state=0)
    first, second = (fit(model, "concave(x) + z", data) for data in (DATA, moved))
    np.testing.assert_allclose(second.curve() / 1e3, first.curve(), atol=1e-5)
    assert second.params["z"] / 1e3 == pytest.approx(first.params["z"], abs=1e-5)


def isotonic_error(seed, outliers):
    """Liu, Chi and Lange's simulation: a cubic, with a run of rows shifted by 14."""
    x = np.linspace(-2.5, 2.5, 1000)
    y = x**3 + np.random.default_rng(seed).normal(size=1000)
    y[250 : 250 + outliers] += 14
    result = mmstats.l2e("y ~ increasing(x)", {"y": y, "x": x}).fit()
    return np.mean((result.fittedvalues - x**3) ** 2), set(result.outliers().index)


def test_isotonic_l2e_resists_shifted_rows_and_flags_them():
    clean, dirty = ([isotonic_error(seed, count) for seed in range(5)] for count in (0, 100))
    assert sum(error for error, _ in dirty) < 3 * sum(error for error, _ in clean)
    for _, flagged in dirty:
        assert flagged >= set(range(250, 350))
        assert len(flagged) < 140
