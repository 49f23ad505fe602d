"""Both spellings of instruments, and the columns and rows that they give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmstats
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.sample import Sample
from mmstats._formula import first_stage_data, from_arrays, from_formula
from mmstats._losses.squared import Squared
from mmstats.errors import CollinearityWarning, DataError, DataWarning, FormulaError


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 6)), columns=["y", "x", "d", "e", "z", "w"])
    return frame.assign(g=np.arange(60) % 4, k=list("abc") * 20)


def stages(formula, frame):
    data = from_formula(formula, frame)
    return Stages.of((AbsorbedSample if data.absorbed else Sample)(data, Squared))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x | d ~ z + w",
        "y~x|d~z+w",
        "y ~ x + [d ~ z + w]",
        "y ~ [d ~ z + w] + x",
        "y ~ 1 + [d ~ 1 + z + w] + x",
        "y ~ . - e - g - k | d ~ z + w",
    ],
)
def test_the_spellings_agree(df, formula):
    data = from_formula(formula, df)
    assert data.columns == ("Intercept", "x", "d") and data.formula == formula
    assert data.instruments.endogenous == (2,) and data.instruments.columns == ("z", "w")
    assert_array_equal(data.instruments.Z, df[["z", "w"]])
    assert_array_equal(data.spec.build(df[["x", "d"]]).X, data.X)


@pytest.mark.parametrize(
    ("formula", "columns", "instruments"),
    [
        ("y ~ x | g | d ~ z", ("x", "d"), ("z",)),
        ("y ~ x + [d ~ z] | g", ("x", "d"), ("z",)),
        ("y ~ [d ~ z] - 1", ("d",), ("z",)),
        ("y ~ 1 | d ~ k", ("Intercept", "d"), ("k[T.b]", "k[T.c]")),
        ("y ~ 0 | d ~ k", ("d",), ("k[a]", "k[b]", "k[c]")),
        ("y ~ x | k ~ z + w", ("Intercept", "x", "k[T.b]", "k[T.c]"), ("z", "w")),
        ("y ~ x | d + d:x ~ z + z:x", ("Intercept", "x", "d", "d:x"), ("z", "z:x")),
        ("y ~ 1 | d ~ I(1 * ~(z > 0))", ("Intercept", "d"), ("I(1 * ~(z > 0))",)),
    ],
)
def test_columns(df, formula, columns, instruments):
    data = from_formula(formula, df)
    assert (data.columns, data.instruments.columns) == (columns, instruments)
    for position in data.instruments.endogenous:
        stage = first_stage_data(data, position)
        assert stage.response_name == columns[position] and stage.formula
        assert_array_equal(stage.y, data.X[:, position])
        assert_array_equal(stage.spec.build(df).X, stage.X)


def test_rows_missing_in_either_stage_leave_both(df):
    df = df.rename(columns={"z": "my z"}).assign(v=1.0)
    df.loc[1, "my z"], df.loc[2, "d"], df.loc[3, "y"], df.loc[4, "v"] = np.nan, np.nan, np.nan, 0
    kept = df.index.difference([1, 2, 3, 4])
    by_formula = from_formula("y ~ x | d ~ `my z`", df, rows={"weights": "v"}, subset="g < 3")
    assert_array_equal(by_formula.instruments.Z[:, 0], df.loc[kept].query("g < 3")["my z"])
    given = {"endogenous": "d", "instruments": df["my z"][::-1], "rows": {"weights": df["v"]}}
    data = from_arrays(df["y"], df[["d", "x"]], **given)
    assert data.n_missing == 3 and data.instruments.endogenous == (0,)
    assert_array_equal(data.instruments.Z[:, 0], df.loc[kept, "my z"])
    fewer = data.without_rows(np.arange(56) < 6, "")
    assert_array_equal(fewer.instruments.Z, data.instruments.Z[6:])


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x | d + e ~ z", DataError, r"fewer instruments \('z'\).*'d', 'e'"),
        ("y ~ x + d | d ~ z", FormulaError, "'d' is both endogenous and a control"),
        ("y ~ x | d ~ z + d", FormulaError, "'d' is both endogenous and an instrument"),
        ("y ~ x | d ~ z + x", FormulaError, "'x' is both a control and an instrument"),
        ("y ~ x | d ~ y", FormulaError, "'y' is both the response"),
        ("y ~ x | d ~ z + I(2 * x + 1)", DataError, r"instrument 'I\(2 \* x \+ 1\)' has no"),
        ("y ~ x | g | d ~ z + I(g**2)", DataError, r"'I\(g .. 2\)'.*absorbed effects"),
        ("y ~ x | g | I(g * 1.5) ~ z", DataError, r"endogenous 'I\(g \* 1.5\)'"),
        ("y ~ x | d + e ~ z + I(2 * z)", DataError, "fewer instruments"),
        ("y ~ x | d ~ zz", FormulaError, "zz"),
        ("y ~ x | d ~ ", FormulaError, "needs endogenous"),
        ("y ~ | d ~ z", FormulaError, "y ~ 1"),
        ("y ~ x | d ~ z | g", FormulaError, "go last"),
        ("y ~ x | g | (d ~ z)", FormulaError, "go last"),
        ("y ~ x + (d ~ z)", FormulaError, "Cannot read the instruments"),
        ("y ~ [d ~ z]:x", FormulaError, "Cannot read the instruments"),
        ("y ~ [d ~ z] + [e ~ w]", FormulaError, "several sets"),
        ("y ~ x + d ~ z", FormulaError, "For instruments"),
        ("y ~ x | d ~ z - 1", FormulaError, "named terms"),
        ("y ~ x | d ~ .", FormulaError, "named terms"),
        ("y ~ increasing(x) | d ~ z", FormulaError, "Shape terms"),
    ],
)
def test_bad_formulas(df, formula, error, message):
    with pytest.raises(error, match=message):
        stages(formula, df)


@pytest.mark.parametrize(
    ("endogenous", "instruments", "error", "message"),
    [
        ("d", None, TypeError, "go together"),
        ("e", ["z"], DataError, "'e', which is not a column"),
        (2, ["z"], DataError, "positions"),
        ([1, "d"], ["z", "w"], DataError, "repeats"),
        ([0, 1], ["z"], DataError, "fewer instruments"),
        ("d", ["x", "z"], DataError, "'x' is both a control"),
        ("d", ["k"], DataError, "instrument 'k'"),
    ],
)
def test_bad_arrays(df, endogenous, instruments, error, message):
    with pytest.raises(error, match=message):
        given = {"endogenous": endogenous, "instruments": instruments and df[instruments]}
        from_arrays(df["y"], df[["x", "d"]], **given)


@pytest.mark.parametrize("right", ["I(d**2) | d ~ z", "x + x:d | d ~ z", "x | d ~ z + I(d > 0)"])
def test_a_function_of_an_endogenous_regressor_draws_a_warning(df, right):
    with pytest.warns(DataWarning, match="function of the endogenous 'd'"):
        assert from_formula(f"y ~ {right}", df).notes


def test_a_lag_is_a_fair_instrument(df):
    assert not from_formula("y ~ x | d ~ d.shift()", df).notes


def test_dummies_that_the_effects_explain_are_dropped(df):
    found = stages("y ~ x | g | d ~ k:C(g)", df)
    with pytest.warns(CollinearityWarning, match="Instruments dropped"):
        found.notes()
    assert found.used.size == 8
    assert_allclose(found.excluded @ found.excluded.T / 60, np.eye(8), atol=1e-12)
    assert_allclose(found.excluded @ df["x"], 0, atol=1e-12)


def test_a_model_without_instruments_refuses_them(df):
    with pytest.raises(FormulaError, match="takes no instruments"):
        mmstats.mnlogit("k ~ x | d ~ z", df)
