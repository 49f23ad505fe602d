"""Columns of every type and state, in every container."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mmstats._formula import from_formula
from mmstats.errors import DataError, DataWarning


def assert_same(got, expected):
    assert got.columns == expected.columns
    assert_allclose(got.X, expected.X, rtol=1e-12, atol=1e-12)
    assert_allclose(got.y, expected.y)


@pytest.mark.parametrize(
    ("name", "dtype", "gap"),
    [
        ("x", float, np.nan),
        ("x", object, None),
        ("x", object, pd.NA),
        ("x", object, pd.NaT),
        ("x", "Float64", pd.NA),
        ("x", "float64[pyarrow]", None),
        ("y", "Float64", pd.NA),
        ("k", "Int64", pd.NA),
        ("k", "UInt8", pd.NA),
        ("k", "int32[pyarrow]", None),
        ("b", "boolean", pd.NA),
        ("b", "bool[pyarrow]", None),
        ("b", object, None),
        ("g", object, None),
        ("g", "str", None),
        ("g", "string", pd.NA),
        ("g", pd.ArrowDtype(pa.string()), None),
        ("g", "category", np.nan),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + k + b + g",
        "y ~ log(x) + I(-k) + np.where(b, 1, 0) + np.where(g == 'a', 1, 0)",
        "y ~ I(x > 2) + I(k > 2) + C(b) + C(g)",
        "y ~ bs(x, df=4) + center(k):b + g",
    ],
)
def test_missing_values_drop_their_rows(df, formula, name, dtype, gap):
    messy = df.astype({name: dtype})
    messy.loc[[3, 50], name] = gap
    before = messy.copy()
    data = from_formula(formula, messy)
    assert_same(data, from_formula(formula, df.drop([3, 50])))
    assert data.n_missing == 2
    assert data.index.equals(df.index.drop([3, 50]))
    new = data.spec.build(messy.iloc[2:5]).X
    assert np.isnan(new).all(axis=1).tolist() == [False, name != "y", False]
    pd.testing.assert_frame_equal(messy, before)


def test_terms_that_handle_missing_values_keep_their_rows(df):
    df.loc[3, "x"] = np.nan
    data = from_formula("y ~ x.fillna(0) + np.isnan(x)", df)
    assert data.n_missing == 0
    assert data.X[3].tolist() == [1, 1, 0]
    lagged = from_formula("y ~ x.shift(1)", df)
    assert df.index.difference(lagged.index).tolist() == [0, 4]


@pytest.mark.parametrize("missing", ["raise", "none"])
def test_missing_values_can_be_refused(df, missing):
    df.loc[3, "x"] = np.nan
    with pytest.raises(DataError, match="'x' is missing in row 3"):
        from_formula("y ~ x", df, missing=missing)


@pytest.mark.parametrize(
    "convert",
    [
        lambda df: {name: df[name].to_numpy() for name in df} | {"h": df["h"].array},
        lambda df: {name: df[name].tolist() for name in df} | {"h": df["h"].array},
        lambda df: dict(df.items()),
        lambda df: df.convert_dtypes(),
        lambda df: pa.Table.from_pandas(df),
        lambda df: pa.RecordBatch.from_pandas(df),
        lambda df: pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype),
        lambda df: pl.from_pandas(df).cast({"h": pl.Enum(["lo", "hi"]), "g": pl.Categorical}),
        lambda df: pl.from_pandas(df).cast({"h": pl.Enum(["lo", "hi"])}).lazy(),
    ],
)
def test_containers(df, convert):
    df = df.astype({"b": object})
    df.loc[1, "x"], df.loc[2, "g"], df.loc[3, "b"] = np.nan, None, None
    formula = "y ~ log(x) + g*z + h + b + k"
    data, expected = (from_formula(formula, d, rows={"weights": "w"}) for d in (convert(df), df))
    assert_same(data, expected)
    assert_array_equal(data.rows["weights"], expected.rows["weights"])
    assert_array_equal(data.per_row("g", "cluster"), expected.per_row("g", "cluster"))
    assert_allclose(data.spec.build(convert(df)).X, expected.spec.build(df).X)


def test_foreign_series_as_per_row_arguments(df):
    for weights in (pl.Series(df["w"]), pa.array(df["w"]), pa.chunked_array([df["w"]])):
        data = from_formula("y ~ x", df, rows={"weights": weights})
        assert_array_equal(data.rows["weights"], df["w"])


def test_other_containers(df):
    expected = from_formula("y ~ x + z", df)
    assert_same(from_formula("y ~ x + z", df[["y", "x", "z"]].to_records()), expected)
    matrix = from_formula("y ~ M", {"y": df["y"], "M": df[["x", "z"]].to_numpy()})
    assert matrix.columns == ("Intercept", "M[0]", "M[1]")
    assert_array_equal(matrix.X, expected.X)
    assert_array_equal(
        from_formula("`0` ~ .", pd.DataFrame(df[["y", "x", "z"]].values)).X, matrix.X
    )
    with pytest.raises(TypeError, match="data must be a pandas DataFrame"):
        from_formula("y ~ x", df.to_numpy())
    with pytest.raises(DataError, match="2 columns named 'x'"):
        from_formula("y ~ x", df[["y", "x", "x"]])


@pytest.mark.parametrize("wrap", [float, lambda v: Decimal(repr(v))])
def test_objects_that_are_numbers(df, wrap):
    messy = df.assign(x=pd.Series([wrap(v) for v in df["x"].tolist()], dtype=object))
    assert_same(from_formula("y ~ x + log(x)", messy), from_formula("y ~ x + log(x)", df))


@pytest.mark.parametrize("dtype", ["int16", "uint16", "int64", "float32"])
def test_powers_of_narrow_types_do_not_overflow(df, dtype):
    df["year"] = (2000 + df["k"]).astype(dtype)
    data = from_formula("y ~ I(year**6) + I(1 - year) + year:I(year + 1)", df)
    year = 2000.0 + df["k"]
    assert_allclose(data.X[:, 1:], np.c_[year**6, 1 - year, year * (year + 1)], rtol=1e-15)


@pytest.mark.parametrize(
    ("spell", "odd"),
    [
        (lambda v: f"{v:.2f}".replace(".", ","), r"\d,\d\d"),
        (lambda v: f"{v * 10:.0f} %", r"\d %"),
        (lambda v: f"{v * 1000:_.0f}".replace("_", " "), r"\d \d{3}"),
        (lambda v: f"{v:.1f} kg", r"\d kg"),
        (lambda v: f"${v:.2f}", r"\$\d"),
        (lambda v: "n/a" if v > 4.8 else f"{v:.3f}", "n/a"),
        (lambda v: "refused" if v > 4.8 else v, "refused"),
        (lambda v: f"{v:.3f}", r"\d\.\d{3}"),
    ],
)
@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ log(x)", "y ~ I(x**2)", "y ~ center(x)", "x ~ z"]
)
def test_text_that_is_nearly_all_numerals(df, formula, spell, odd):
    df["x"] = df["x"].map(spell)
    with pytest.raises(DataError, match=f"'x'.*{odd}.*to_numeric"):
        from_formula(formula, df)


def test_whole_numbers_as_text_are_levels_with_a_warning(df):
    df["k"] = df["k"].astype(str)
    with pytest.warns(DataWarning, match=r"'k' holds numbers as text.*4 levels.*C\(\)") as caught:
        data = from_formula("y ~ k", df)
    assert caught[0].filename == __file__
    assert data.notes == (str(caught[0].message),)
    assert_array_equal(from_formula("y ~ C(k)", df).X, data.X)


def test_labels_that_differ_by_case_or_spaces(df):
    df["g"] = df["g"].map({"a": "Male", "b": "male ", "c": "Female"})
    with pytest.warns(DataWarning, match=r"'g' has labels.*'Male', 'male '"):
        from_formula("y ~ g", df)


@pytest.mark.parametrize("twin", ["Cafe\u0301 A", "Café\xa0A", "Café  A", "\ufeffCafé A"])
def test_labels_that_only_look_the_same(df, twin):
    with pytest.warns(DataWarning, match="unseen characters"):
        from_formula("y ~ g", df.assign(g=df["g"].replace({"a": "Café A", "b": twin})))


def test_infinite_values(df):
    df.index = df.index.map("r{}".format)
    df.loc[["r2", "r7"], "x"] = 0
    for term in ("np.log(x)", "I(1 / x)", "center(log(x))"):
        with pytest.raises(DataError, match="is infinite in rows 'r2', 'r7'") as caught:
            from_formula(f"y ~ {term}", df)
        assert term in str(caught.value)
    df.loc[["r2", "r7"], "y"] = np.nan
    assert from_formula("y ~ log(x)", df).n_missing == 2
    df.loc["r9", "z"] = -np.inf
    with pytest.raises(DataError, match="'z' is infinite in row 'r9'"):
        from_formula("y ~ z", df)
    assert from_formula("y ~ I(w * 1e200)", df).X.max() > 1e200
    with pytest.raises(DataError, match="a:c is infinite"):
        from_formula("y ~ a:c", df.assign(a=1e200, c=1e200))


def test_undefined_values_are_dropped_with_a_warning(df):
    with pytest.warns(DataWarning, match=rf"log\(z\) is not a number in {(df.z < 0).sum()} "):
        assert len(from_formula("y ~ log(z)", df).y) == (df.z > 0).sum()


DAYS = pd.date_range("2020-01-01", periods=120)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.tz_localize("UTC"),
        DAYS.date,
        DAYS.to_period("D"),
        *map(DAYS.strftime, ["%d.%m.%Y", "%B %d, %Y", "%d%b%Y"]),
    ],
)
def test_dates_are_refused(df, dates):
    with pytest.raises(DataError, match=r"'day' holds dates.*\.dt\.year"):
        from_formula("y ~ day", df.assign(day=dates))


def test_dates_are_usable_on_request(df):
    df["day"] = DAYS[df["k"] * 25].where(df.index != 4)
    data = from_formula("y ~ C(day) + day.dt.month", df)
    assert (data.X.shape, data.n_missing) == ((119, 5), 1)
    with pytest.raises(DataError, match="durations"):
        from_formula("y ~ day", df.assign(day=datetime.timedelta(1)))


def test_unused_and_vanished_levels_get_no_column(df):
    df["g"] = pd.Categorical(df["g"], ["none", "c", "b", "a"])
    df.loc[df["g"] == "c", "y"] = np.nan
    data = from_formula("y ~ g", df)
    assert data.columns == ("Intercept", "g[T.a]")
    with pytest.raises(DataError, match=r"'g' has the level 'c'.*known levels are 'b', 'a'"):
        data.spec.build(df)
    with pytest.warns(DataWarning, match="'g' has the single level 'a'"):
        assert from_formula("y ~ x + g", df[df["g"] == "a"]).columns == ("Intercept", "x")


def test_no_rows_left(df):
    with pytest.raises(DataError, match=r"No rows are left.*'x' is missing in 120"):
        from_formula("y ~ x", df.assign(x=None))
    for formula in ("y ~ x + g", "y ~ bs(x, df=4)"):
        with pytest.raises(DataError, match="No rows are left"):
            from_formula(formula, df.iloc[:0])


@pytest.mark.parametrize("name", ["g", "h"])
def test_labels_are_no_numeric_response(df, name):
    with pytest.raises(DataError, match=f"'{name}' must be numeric.*mnlogit"):
        from_formula(f"{name} ~ x", df)


def test_binary_responses(df):
    df["two"], df["share"] = df["b"] + 1.0, df["x"] / 5
    for name, classes, y in [
        ("b", (False, True), df["b"]),
        ("h", ("lo", "hi"), df["h"] == "hi"),
        ("two", (1, 2), df["b"]),
        ("share", (0, 1), df["share"]),
    ]:
        data = from_formula(f"{name} ~ x", df, response="binary")
        assert data.classes == classes
        assert_array_equal(data.y, y.astype(float))
    for name in ("g", "k"):
        with pytest.raises(DataError, match=r"two labels.*mnlogit"):
            from_formula(f"{name} ~ x", df, response="binary")
    with pytest.raises(DataError, match="constant"):
        from_formula("b ~ x", df[df["b"]], response="binary")


def test_class_responses(df):
    df["k"] = df["k"].where(df.index != 0)
    data = from_formula("k ~ x", df, response="classes")
    assert repr(data.classes) == "(1, 2, 3, 4)"
    assert_array_equal(data.y, df["k"][1:] - 1)
    with pytest.raises(DataError, match="must hold classes"):
        from_formula("y ~ x", df, response="classes")
