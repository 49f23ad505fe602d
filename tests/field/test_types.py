"""The types that other programs' files bring, and columns that serve two purposes."""

import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmstats
from mmstats import CollinearityWarning, DataWarning


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 300))
    return pd.DataFrame(
        {
            "y": x + z + noise,
            "x": x,
            "z": z,
            "dose": rng.choice([0.1, 0.2, 0.3, 0.7], 300).astype("float32"),
            "k": rng.integers(1, 9, 300),
            "g": rng.choice(["a", "b", "c"], 300),
            "date": pd.date_range("1990-01-01", periods=300, freq="MS"),
        }
    )


def column(term, data):
    return mmstats.ols(f"y ~ {term}", data).exog[:, 1]


def low(values):
    return values <= 0.2


def cube(values):
    return values**3


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float16"])
@pytest.mark.parametrize(
    "condition",
    [
        "dose <= 0.2",
        "dose == 0.3",
        "0.7 > dose",
        "dose.between(0.2, 0.3)",
        "dose * 10 >= 7",
        "low(dose)",
    ],
)
def test_a_narrow_float_meets_a_literal_as_in_pandas(df, condition, dtype):
    df["dose"] = df["dose"].astype(dtype)
    chosen = eval(condition, {"dose": df["dose"], "low": low}).to_numpy(bool)
    assert mmstats.ols("y ~ x", df, subset=condition).fit().nobs == chosen.sum()
    for term in (f"I({condition})", f"C({condition})", f"np.where({condition}, 1, 0)"):
        assert_array_equal(column(term, df), chosen)
    assert_array_equal(column(f"I(({condition}) * x)", df), chosen * df["x"])


def test_float32_is_rounded_as_in_pandas_and_otherwise_widened(df):
    assert_array_equal(column("np.floor(dose * 10)", df), np.floor(df["dose"] * 10))
    for term in ("I(dose**3)", "cube(dose)"):
        assert_array_equal(column(term, df), df["dose"].astype(float) ** 3)


def test_a_float32_level_is_named_by_its_literal(df):
    result = mmstats.ols("y ~ C(dose, Treatment(0.2))", df).fit()
    assert_allclose(result.predict({"dose": 0.2}), df["y"][df["dose"] == 0.2].mean())
    result = mmstats.ols("y ~ C(dose) + x:I((dose <= 0.2) * 1)", df).fit()
    means = [result.predict(df.assign(dose=each)).mean() for each in (0.1, 0.2)]
    assert_allclose(result.get_margeff(by="variable").margeff[0], means[1] - means[0])


def with_shares(df, count=3):
    parts = np.random.default_rng(1).gamma(2, size=(len(df), count)).astype("float32")
    shares = parts / parts.sum(axis=1, keepdims=True)
    return df.join(pd.DataFrame(shares).add_prefix("s")).assign(t=np.exp(df["y"]))


@pytest.mark.parametrize("count", [2, 3, 40])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_float32_shares_lose_a_column(df, count, dtype):
    names = [f"s{j}" for j in range(count)]
    data = with_shares(df, count).astype(dict.fromkeys(names, dtype))
    expected = mmstats.ols(f"y ~ x + {' + '.join(names[:-1])}", data).fit().params
    formula = mmstats.ols(f"y ~ x + {' + '.join(names)}", data)
    for model in (formula, mmstats.OLS(data["y"], data.assign(one=1)[["one", "x", *names]])):
        with pytest.warns(CollinearityWarning, match=names[-1]):
            assert_allclose(model.fit().params, expected)


@pytest.mark.parametrize(
    ("function", "formula"),
    [
        ("ols", "y ~ center(s0) + I(100 * s1) + standardize(s2)"),
        ("ols", "y ~ 0 + g + s0 + s1 + s2"),
        ("quantreg", "y ~ s0 + s1 + s2"),
        ("phreg", "t ~ s0 + s1 + s2"),
    ],
)
def test_float32_shares_in_other_models(df, function, formula):
    with pytest.warns(CollinearityWarning, match="s2"):
        assert getattr(mmstats, function)(formula, with_shares(df)).fit().params.abs().max() < 9


@pytest.mark.parametrize(
    "terms", ["t + I(t**2) + I(t**3)", "I(t**3) + I(t**2) + t", "far + near + s"]
)
def test_float32_columns_that_are_only_close_are_kept(df, terms):
    df["t"], df["far"] = np.float32(2000 + df.index / 24), np.float32(1e6 + df["x"])
    df["s"], df["near"] = np.float32(df["z"]), np.float32(df["z"] + 1e-5 * df["k"])
    assert len(mmstats.ols(f"y ~ {terms}", df).fit().params) == 4


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_add_up(df, dtype):
    df["a"], df["b"] = (df["x"] > 0).astype(dtype), (df["z"] > 0).astype(dtype)
    a, b = 1 * (df["x"] > 0), 1 * (df["z"] > 0)
    for term in ("I((x > 0) + (z > 0))", "I(a + b)", "np.add(a, b)", "a.add(b)"):
        assert_array_equal(column(term, df), a + b)
    assert_array_equal(column("I(a - b)", df), a - b)
    assert_array_equal(column("I((a + b) & (k > 2))", df), (a | b) & (df["k"] > 2))
    assert mmstats.ols("y ~ x", df, subset="(x > 0) + (z > 0)").fit().nobs == (a | b).sum()


@pytest.mark.parametrize(
    ("term", "power"),
    [
        ("I(date.dt.year**3)", 3),
        ("I(date.dt.year**7)", 7),
        ("I(date.dt.year * date.dt.year * date.dt.year)", 3),
        ("np.power(date.dt.year, 7)", 7),
        ("date.dt.year.pow(7)", 7),
        ("cube(date.dt.year)", 3),
        ("cube(cube(year))", 9),
        ("I(date.dt.year**-1)", -1),
    ],
)
def test_integers_do_not_wrap(df, term, power):
    df["year"] = df["date"].dt.year.astype("int16")
    assert_allclose(column(term, df), df["year"].astype(float) ** power, rtol=1e-14)


def test_integers_that_fit_stay_integers(df):
    names = mmstats.ols("y ~ C(date.dt.year * 10 + 1)", df).exog_names
    assert names[1] == "C(date.dt.year * 10 + 1)[T.19911]"


def through_stata(df, **options):
    file = io.BytesIO()
    df.to_stata(file, write_index=False, **options)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def test_blank_text_is_reported(df):
    df["firm"] = [f"f{i % 40}" for i in df.index]
    df.loc[:20, ["g", "firm"]] = None
    data = through_stata(df)
    for formula in ("y ~ g", "y ~ C(g)", "y ~ I(g == 'a')"):
        with pytest.warns(DataWarning, match="g.*blank label"):
            mmstats.ols(formula, data)
    with pytest.warns(DataWarning, match="blank label"):
        mmstats.mnlogit("g ~ x", data)
    with pytest.warns(DataWarning, match="cluster has the blank label"):
        mmstats.ols("y ~ x", data).fit(cluster="firm")
    mmstats.ols("y ~ I(g == '')", data)
    mmstats.ols("y ~ g", data, subset="g != ''").fit(cluster="firm")


@pytest.mark.parametrize("dtype", ["int32", "float64"])
def test_a_number_with_a_value_label_is_reported(df, dtype):
    data = through_stata(df.astype({"k": dtype}), value_labels={"k": {8: "8 or more"}})
    for subset in (None, data["k"] != "8 or more"):
        with pytest.warns(DataWarning, match="'k'.*'8 or more'.*convert_categoricals"):
            mmstats.ols("y ~ k", data, subset=subset)
    mmstats.ols("y ~ C(k)", data)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_long_labels_with_a_null_stay_distinct(df, library):
    module = pytest.importorskip(library)
    labels = [None, *(10**17 + i % 50 for i in range(1, 300))]
    columns = {"y": [None, *df["y"][1:]], "x": list(df["x"]), "id": labels}
    table = module.DataFrame(columns) if library == "polars" else module.table(columns)
    expected = mmstats.ols("y ~ x", df[1:]).fit(cluster=df.index[1:] % 50).bse
    masked = np.ma.masked_equal([label or 0 for label in labels], 0)
    for cluster in ("id", table["id"], labels, masked):
        assert_allclose(mmstats.ols("y ~ x", table).fit(cluster=cluster).bse, expected)
    assert len(mmstats.ols("y ~ C(id)", table).exog_names) == 50


def test_long_labels_that_are_already_floats_are_reported(df):
    with pytest.warns(DataWarning, match="too long"):
        mmstats.ols("y ~ x", df).fit(cluster=1e17 + 5.0 * df.index.to_numpy())


def test_a_dot_that_takes_in_folds_clusters_or_weights_warns(df):
    data = df[["y", "x"]].assign(firm=df.index % 40, fold=df.index % 3, w=df["k"])
    model = mmstats.ols("y ~ .", data)
    for cluster in ("firm", ["firm"], data["firm"], data["firm"].to_numpy()):
        with pytest.warns(DataWarning, match="'firm'.*serves as cluster"):
            model.fit(cluster=cluster)
    with pytest.warns(DataWarning, match="'fold'.*serves as folds"):
        model.fit_regularized(folds="fold")
    for name in ("weights", "freq_weights", "offset", "exposure"):
        assert "w" not in mmstats.poisson("fold ~ .", data, **{name: "w"}).exog_names
        for value in (data["w"], data["w"].to_numpy()):
            with pytest.warns(DataWarning, match=f"'w'.*serves as {name}"):
                mmstats.poisson("fold ~ .", data, **{name: value})
    for formula in ("y ~ . - firm", "y ~ . + firm"):
        mmstats.ols(formula, data, weights=1 / data["w"]).fit(cluster="firm")


@pytest.mark.skipif(sys.platform != "linux", reason="limits the address space")
def test_a_huge_factor_is_refused_under_any_contrast():
    program = """
import resource, numpy as np, mmstats
data = {"y": np.arange(60_000.0), "id": np.arange(60_000) // 2}
mmstats.ols("y ~ id", data)
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
for contrast in ("Sum", "Helmert", "Diff", "Poly", "Sum(omit=3)", "Treatment(3)"):
    try:
        mmstats.ols(f"y ~ C(id, {contrast})", data)
    except mmstats.DataError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.count("alone has 29,999 columns") == 6, run.stderr
