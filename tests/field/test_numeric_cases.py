"""Collinear, badly scaled and thin designs against every model and every way to fit it."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmstats
from tests.support.catalog import MODELS, ROUTES, sample

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")
every_route = pytest.mark.parametrize(("name", "entry"), ROUTES)
UNPENALIZED = [route for route in ROUTES if "regularized" not in route]
LOCATION = ("ols", "l2e", "rlm", "quantreg", "composite")


@functools.cache
def clean(name, entry):
    return MODELS[name].fit("x + z + g", sample(), entry)


def text_of(result):
    return " ".join(result.summary().as_text().split())


def redundant():
    df = sample()
    return df.assign(trap=1.0 * (df["g"] == "a"), twin=df["x"], level=3.7)


@pytest.mark.parametrize(("name", "entry"), UNPENALIZED)
def test_later_collinear_columns_are_dropped(name, entry):
    with pytest.warns(mmstats.CollinearityWarning, match="'trap', 'twin', 'level'"):
        result = MODELS[name].fit("x + z + g + trap + twin + level", redundant(), entry)
    assert result.dropped_columns == ["trap", "twin", "level"]
    assert "collinear" in text_of(result)
    assert result.params.index.equals(clean(name, entry).params.index)
    assert_allclose(result.params, clean(name, entry).params, atol=1e-5)
    assert_allclose(result.predict(redundant()), clean(name, entry).predict(sample()), atol=1e-4)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::mmstats.errors.CollinearityWarning")
def test_a_penalty_copes_with_repeated_and_constant_columns(name):
    result = MODELS[name].fit("x + z + g + twin + level", redundant(), "regularized")
    assert "level" not in result.selected
    assert_allclose(result.objective, clean(name, "regularized").objective, rtol=1e-6)
    assert np.abs(result.params.to_numpy()).max() < 10


@pytest.mark.parametrize(("name", "entry"), UNPENALIZED)
def test_a_raw_cubic_in_calendar_years(name, entry):
    df = sample().assign(year=lambda df: (1985 + 7 * df["x"]).astype(int))
    df["t"] = (df["year"] - 2005) / 10
    raw, scaled = (
        MODELS[name].fit(f"z + {t} + I({t}**2) + I({t}**3)", df, entry) for t in ("year", "t")
    )
    assert raw.dropped_columns == []
    assert raw.convergence.converged
    assert_allclose(raw.objective, scaled.objective, rtol=1e-7)
    assert_allclose(raw.params.loc["I(year ** 3)"] * 1e3, scaled.params.loc["I(t ** 3)"], atol=1e-4)


@every_route
def test_columns_of_very_different_sizes(name, entry):
    df, expected = sample(), clean(name, entry)
    result = MODELS[name].fit("x + z + g", df.assign(x=df["x"] * 1e9, z=df["z"] * 1e-6), entry)
    units = [{"x": 1e9, "z": 1e-6}.get(term, 1.0) for term in result.params.index]
    assert result.dropped_columns == []
    assert result.convergence.converged
    assert_allclose(result.params.mul(units, axis=0), expected.params, atol=1e-5)
    if entry == "fit":
        assert_allclose(result.bse.mul(units, axis=0), expected.bse, rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "entry"), [route for route in UNPENALIZED if route[0] in LOCATION]
)
@pytest.mark.parametrize("unit", [1e-9, 1e11])
def test_a_response_in_billions_or_cents(name, entry, unit):
    df, expected = sample(), clean(name, entry)
    result = MODELS[name].fit("x + z + g", df.assign(y=df["y"] * unit), entry)
    assert result.convergence.converged
    assert_allclose(result.params / unit, expected.params, atol=1e-5)
    if entry == "fit":
        assert_allclose(result.bse / unit, expected.bse, rtol=1e-4)


@pytest.mark.parametrize("name", LOCATION)
def test_a_chosen_penalty_follows_the_units_of_the_response(name):
    df, options = sample(), {"alpha": None, "select": "bic"}
    small, large = (
        MODELS[name].fit("x + z + g", df.assign(y=df["y"] * unit), "regularized", options)
        for unit in (1e-9, 1e11)
    )
    assert_allclose(small.params / 1e-9, large.params / 1e11, atol=1e-4)


def with_a_lone_level():
    df = sample()
    row = (df["time"] - df["time"].median()).abs().idxmin()
    df.loc[row, ["g", "status", "count", "grade"]] = "d", 1, 2, 1
    return df


OF_CLASSES = ["logit", "probit", "mnlogit"]


@pytest.mark.parametrize("name", [name for name in MODELS if name not in OF_CLASSES])
def test_a_level_seen_in_one_row(name):
    result = MODELS[name].fit("x + z + g", with_a_lone_level())
    assert np.isfinite(result.params).all()
    assert_allclose(result.bse[["x", "z"]], clean(name, "fit").bse[["x", "z"]], rtol=0.35)
    drawn = result.bootstrap(reps=100, seed=0)
    assert 22 <= drawn.draws["g[T.d]"].isna().sum() <= 52  # a replicate lacks a row 37% of the time
    assert_allclose(drawn.bse[["x", "z"]], result.bse[["x", "z"]], rtol=0.35)
    assert "g[T.d]" in text_of(drawn).partition("Notes")[2]


@pytest.mark.parametrize("name", ["ols", "l2e", "rlm", "poisson"])
def test_a_sandwich_error_that_rests_on_one_row_is_named(name):
    options = {"options": {"cov_type": "HC1"}}
    lone = text_of(MODELS[name].fit("x + z + g", with_a_lone_level(), **options))
    assert "errors of 'g[T.d]' are too small" in " ".join(lone.split())
    assert "too small" not in text_of(MODELS[name].fit("x + z + g", sample(), **options))


@pytest.mark.parametrize("name", OF_CLASSES)
def test_a_level_seen_in_one_row_separates_classes(name):
    with pytest.warns(mmstats.SeparationWarning, match=r"g\[T.d\]"):
        result = MODELS[name].fit("x + z + g", with_a_lone_level())
    assert np.isfinite(result.params.to_numpy()).all()
    assert_allclose(result.bse.loc[["x", "z"]], clean(name, "fit").bse.loc[["x", "z"]], rtol=0.1)


@pytest.mark.parametrize(("name", "entry"), [route for route in ROUTES if route[1] != "fit"])
@pytest.mark.filterwarnings("ignore::mmstats.errors.SeparationWarning")
def test_a_level_seen_in_one_row_by_other_routes(name, entry):
    result = MODELS[name].fit("x + z + g", with_a_lone_level(), entry)
    assert_allclose(result.params.loc["x"], clean(name, entry).params.loc["x"], atol=0.1)
    if result.convergence.converged:
        assert np.isfinite(
            result.bootstrap(reps=6, seed=0).draws.filter(regex="x").to_numpy()
        ).all()


@every_route
def test_a_misspelt_keyword(name, entry):
    spec, result = MODELS[name], clean(name, entry)
    for call, right in [
        (lambda: spec.fit("x + z", sample(), entry, {"maxitr": 5}), "maxiter"),
        (lambda: spec.build("x", sample(), wieghts="w"), "weights"),
        (lambda: result.bootstrap(rep=5), "reps"),
        (lambda: result.predict(exgo=sample()), "exog"),
        (lambda: result.summary(alpah=0.1), "alpha"),
        (lambda: result.save("unwritten", keepdata=True), "keep_data"),
        (lambda: mmstats.table([result], digit=2), "digits"),
    ]:
        with pytest.raises(TypeError, match=f"Did you mean '{right}'"):
            call()
