"""What a shaped fit gives beyond its optimum, and what it refuses."""

import numpy as np
import pandas as pd
import pytest

import mmstats
from tests.support.shaped import MODELS, fit, sample

DATA = sample()


def sine(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z = rng.uniform(0, 6, n), rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "y": np.sin(x) + 0.5 * z + 0.3 * rng.normal(size=n)})


def test_predict_interpolates_and_holds_a_step_curve_level_outside():
    result = fit("ols", "increasing(u)", DATA)
    curve = result.curve("u") + result.params["Intercept"]
    predicted = result.predict({"u": [-5, 7, 99, np.nan]})
    np.testing.assert_allclose(predicted, [curve[0], (curve[5] + curve[9]) / 2, curve[14], np.nan])


def test_predict_continues_a_curve_with_slopes_in_a_straight_line():
    result = fit("ols", "tv(u, order=1, alpha=0.01)", DATA)
    inner, last, outer = result.predict({"u": [10, 14, 18]})
    assert outer - last == pytest.approx(last - inner)


def test_by_gives_the_fits_of_the_groups():
    joint = fit("ols", "increasing(x, by=g)", DATA)
    for group, rows in DATA.groupby("g"):
        alone = fit("ols", "increasing(x)", rows)
        np.testing.assert_allclose(joint.fittedvalues[rows.index], alone.fittedvalues, atol=1e-9)
        assert joint.curve()[group].index.equals(alone.curve().index)


def test_degrees_of_freedom_count_the_levels_of_an_isotonic_fit():
    result = fit("ols", "increasing(u) + z", DATA)
    levels = result.curve().round(10).nunique()
    assert result.df_resid == len(DATA) - levels - 1
    assert "Effective df" in result.summary().as_text()


def test_errors_are_those_of_the_regression_on_the_fitted_steps():
    result = fit("ols", "increasing(u) + z", DATA)
    steps = DATA.assign(step=result.curve().round(10)[DATA.u].to_numpy())
    assert result.bse["z"] == pytest.approx(fit("ols", "C(step) + z", steps).bse["z"])


@pytest.mark.parametrize("model", ["ols", "quantreg", "rlm", "l2e"])
def test_cross_validation_recovers_a_smooth_curve(model):
    data = sine()
    result = fit(model, "tv(x, order=1) + z", data)
    curve, scores = result.curve(), result.cv_scores()
    assert np.std(curve - np.sin(curve.index)) < 0.12
    assert result.alpha == scores["score"].idxmin()
    fixed = fit(model, f"tv(x, order=1, alpha={result.alpha!r}) + z", data)
    assert fixed.objective == pytest.approx(result.objective)


def test_several_alphas_and_given_folds():
    result = fit("ols", "tv(x) + tv(u)", DATA, {"folds": np.arange(len(DATA)) % 3})
    assert list(result.alpha.index) == ["tv(x)", "tv(u)"]
    assert "3-fold" in result.summary().as_text()


@pytest.mark.parametrize("model", MODELS)
def test_bootstrap_errors_are_near_the_formula(model):
    result = fit(model, "concave(x) + z", DATA)
    boot = result.bootstrap(39, seed=0)
    assert 0.5 < boot.bse["z"] / result.bse["z"] < 2
    band, wide = boot.curve_band(), boot.curve_band(simultaneous=True)
    assert (band.conf_low < band.conf_high).all()
    assert (wide.conf_high - wide.conf_low).mean() >= (band.conf_high - band.conf_low).mean()
    assert (boot.get_prediction(DATA[:3]).summary_frame()["mean_se"] > 0).all()


def test_bands_cover_an_increasing_curve():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        x = np.linspace(0, 1, 200)
        data = {"x": x, "y": 2 * x + 0.5 * rng.normal(size=200)}
        band = fit("ols", "increasing(x)", data).bootstrap(79, seed=seed).curve_band().iloc[20:-20]
        covered.append((band.conf_low < 2 * band.index - 1) & (2 * band.index - 1 < band.conf_high))
    assert 0.87 < np.mean(covered) < 0.99


@pytest.mark.parametrize("method", ["pairs", "multiplier", "block"])
def test_other_schemes_are_seeded(method):
    result = fit("quantreg", "increasing(x) + z", DATA)
    first, second = (result.bootstrap(12, method, seed=1).draws for _ in range(2))
    pd.testing.assert_frame_equal(first, second)
    assert first["z"].std() > 0


def test_several_quantiles():
    path = fit("quantreg", "concave(x) + z", DATA, {"q": [0.27, 0.73]})
    alone = fit("quantreg", "concave(x) + z", DATA, {"q": 0.73})
    np.testing.assert_allclose(path.curve()[0.73], alone.curve())
    np.testing.assert_allclose(path.bse[0.73], alone.bse)
    np.testing.assert_allclose(path.fittedvalues[0.73] + path.resid[0.73], DATA.y)
    assert (np.diff(path.predict(DATA), axis=1) >= 0).all()
    assert 0 < path.bootstrap(19, seed=0).test_equal_slopes().pvalue < 1
    assert "Shape, q=0.73" in path.summary().as_text()


def test_frequency_weights_equal_repeated_rows():
    counts = 1 + np.arange(len(DATA)) % 3
    terms = "tv(x, order=1, alpha=0.002) + z"
    weighted = fit("ols", terms, DATA, freq_weights=counts)
    repeated = fit("ols", terms, DATA.loc[DATA.index.repeat(counts)])
    np.testing.assert_allclose(weighted.curve(), repeated.curve(), atol=1e-8)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-6)


def test_a_linear_term_that_the_curve_spans_is_dropped():
    with pytest.warns(mmstats.CollinearityWarning, match=r"convex\(x\) cannot be told from them"):
        assert list(fit("ols", "convex(x) + x + z", DATA).dropped_columns) == ["x"]


def test_an_infinite_end_of_a_logit_curve_is_said():
    data = DATA.assign(event=DATA.event * (DATA.u > 0))
    with pytest.warns(mmstats.SeparationWarning, match=r"increasing\(u\) is infinite at"):
        result = fit("logit", "increasing(u) + z", data)
    rest = fit("logit", "increasing(u) + z", data[data.u > 0])
    assert result.params["z"] == pytest.approx(rest.params["z"], abs=1e-5)


def test_a_curve_through_every_row_is_degenerate():
    data = {"x": np.arange(30.0), "y": np.arange(30.0) ** 1.5}
    for model in ("ols", "l2e"):
        with pytest.warns(mmstats.DegenerateFitWarning, match=r"increasing\(x\)"):
            fit(model, "increasing(x)", data)


@pytest.mark.parametrize(
    ("terms", "error", "words"),
    [
        ("increasing(g)", mmstats.DataError, "'g' must be numeric.*A shape term needs"),
        ("increasing(x) + decreasing(x)", mmstats.FormulaError, r"increasing\(x\) and decreasing"),
        ("convex(x) + concave(x)", mmstats.FormulaError, "only a straight line is both"),
        ("convex(x) + unimodal(x)", mmstats.FormulaError, "no peak"),
        ("tv(x, order=3)", mmstats.FormulaError, "order"),
        ("tv(x, alpha=-1)", mmstats.FormulaError, "alpha"),
        ("increasing(x):z", mmstats.FormulaError, r"increasing\(x\)"),
        ("tv(z, y, alpha=1)", mmstats.DataError, "do not lie on a grid"),
        ("increasing(I(0 * x))", mmstats.DataError, "has no shape"),
    ],
)
def test_bad_shapes_are_named(terms, error, words):
    with pytest.raises(error, match=words):
        fit("ols", terms, DATA)


def test_what_is_not_valid_for_shapes_is_refused():
    result = fit("ols", "increasing(x) + z", DATA)
    with pytest.raises(ValueError, match=r"Call bootstrap\(\) first"):
        result.curve_band()
    with pytest.raises(ValueError, match="shape terms"):
        result.lr_test_terms()
    with pytest.raises(ValueError, match="'z' has no shape term"):
        result.curve("z")
    with pytest.raises(mmstats.FormulaError, match="takes no shape terms"):
        mmstats.mnlogit("g ~ increasing(x)", DATA).fit()
