"""Messy data against every model and every way to fit it."""

import functools
import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from mmstats import DataError, DataWarning, FormulaError
from tests.support.catalog import MODELS, ROUTES, sample

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")
every_route = pytest.mark.parametrize(("name", "entry"), ROUTES)
every_model = pytest.mark.parametrize("name", MODELS)
GAPS = [2, 9, 30, 31, 77, 100, 140]


@functools.cache
def clean(name, entry):
    return MODELS[name].fit("x + z + g", sample().drop(GAPS), entry, weights="w")


def messy(response):
    """The sample, with a different reason to drop each row of `GAPS`."""
    df = sample()
    df["x"] = pd.Series([Decimal(repr(value)) for value in df["x"].tolist()], dtype=object)
    df = df.astype({"z": "Float64", "w": "float64[pyarrow]", "count": "Int64", "event": "boolean"})
    df["g"] = pd.Categorical(df["g"], ["unused", "a", "vanishes", "b", "c"])
    df.loc[2, "x"], df.loc[9, "x"], df.loc[30, "z"] = None, pd.NaT, pd.NA
    df.loc[31, "g"], df.loc[77, "w"], df.loc[100, "w"] = np.nan, None, 0
    df.loc[140, response], df.loc[140, "g"] = None, "vanishes"
    return df


@every_route
def test_missing_values_of_every_kind(name, entry):
    df = messy(MODELS[name].response)
    before = df.copy()
    result = MODELS[name].fit("x + z + g", df, entry, weights="w")
    assert result.params.equals(clean(name, entry).params)
    assert result.nobs == 143
    text = " ".join(result.summary().as_text().split())
    assert "6 rows were dropped for missing values" in text
    assert "1 row was dropped for zero weight" in text
    pd.testing.assert_frame_equal(df, before)


@every_route
def test_awkward_names_labels_and_functions_through_every_use(name, entry):
    def same(values):
        return values

    spec, expected = MODELS[name], clean(name, entry)
    df = messy(spec.response).rename(columns={"x": "größe in m.", "firm": "class"}).assign(C=1)
    df.index = pd.MultiIndex.from_arrays([df["class"].to_numpy(), np.arange(150)[::-1] // 60])
    right = "same(`größe in m.`) + z + C(g)" + " + increasing(dose)" * (entry == "shape")
    model = getattr(mmstats, spec.function)(
        f"{spec.response} ~ {right}", df, weights=df["w"].array, **spec.arguments
    )
    result = spec.fit_model(model, entry)
    assert_allclose(result.params, expected.params, rtol=1e-12)
    assert result.fittedvalues.index.equals(df.index.take(np.delete(np.arange(150), GAPS)))
    assert "same(größe in m.)" in mmstats.table([result]).as_text()

    firms = sample()["firm"].drop(GAPS)
    drawn = result.bootstrap(3, "pairs", seed=0, groups=df["class"].to_numpy())
    assert_allclose(
        drawn.draws, expected.bootstrap(3, "pairs", seed=0, groups=firms).draws, atol=1e-9
    )

    file = io.BytesIO()
    result.save(file)
    new = df.iloc[[1, 2, 3, 30]]
    for each in (result, mmstats.load(io.BytesIO(file.getvalue()), namespace={"same": same})):
        predicted = each.predict(new)
        assert predicted.index.equals(new.index)
        assert pd.DataFrame(predicted).isna().all(axis=1).tolist() == [False, True, False, True]
        assert_allclose(predicted.iloc[[0, 2]], expected.predict(sample().iloc[[1, 3]]))
        assert_allclose(each.predict(new.iloc[:1]), predicted.iloc[:1])
        with pytest.raises(DataError, match=r"C\(g\)' has the level 'vanishes'"):
            each.predict(new.assign(g="vanishes"))


@every_model
def test_cluster_labels_are_trimmed_with_the_rows(name):
    spec, df = MODELS[name], messy(MODELS[name].response)
    expected = clean(name, "fit").model.fit(cluster="firm", **spec.own).bse
    model = spec.build("x + z + g", df, weights="w")
    for cluster in ("firm", df["firm"][::-1], df["firm"].tolist()):
        assert model.fit(cluster=cluster, **spec.own).bse.equals(expected)


@pytest.mark.parametrize("name", ["ols", "l2e", "rlm", "quantreg", "composite"])
def test_outliers_carry_the_labels(name):
    df = sample().sample(frac=1, random_state=0)
    df.index = [f"unit {label // 2}" for label in df.index]
    df.iloc[17, 0] += 30
    assert MODELS[name].fit("x + z", df).outliers().index[0] == df.index[17]


def with_x(spell):
    return lambda df: df.assign(x=df["x"].map(spell))


def comma(value):
    return f"{value:.3f}".replace(".", ",")


REFUSALS = {
    "decimal comma": ("x + z", with_x(comma), DataError, r"'x' is text.*\d,\d{3}.*decimal="),
    "stray text": ("x + z", with_x(lambda v: "n/a" if v > 4.9 else v), DataError, "'x'.*'n/a'"),
    "inf": (
        "x + z",
        with_x(lambda v: np.inf if v > 4.9 else v),
        DataError,
        "'x' is infinite in row",
    ),
    "log of 0": ("np.log(x) + z", with_x(lambda v: v // 2), DataError, r"np.log\(x\)' is infinite"),
    "date": ("x + z", with_x(lambda v: pd.Timestamp(v, unit="D")), DataError, "'x' holds dates"),
    "misspelt": ("z + frim", None, FormulaError, "'frim'.*Did you mean 'firm'"),
    "caret": ("z + x^2", None, FormulaError, r"I\(x\*\*2\)"),
    "factor": ("z + factor(g)", None, FormulaError, r"C\(g\)"),
    "no rows": ("x + z", with_x(lambda v: np.nan), DataError, "No rows are left.*'x' is missing"),
}


@every_model
@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_when_the_model_is_built(name, case):
    """These come before any entry point can be chosen, with or without a shape term."""
    right, spoil, error, message = REFUSALS[case]
    df = spoil(sample()) if spoil else sample()
    for terms in (right, f"{right} + increasing(dose)")[: 1 + MODELS[name].shapes]:
        with pytest.raises(error, match=message):
            MODELS[name].build(terms, df)


@every_model
def test_more_refusals(name):
    spec, df = MODELS[name], sample()
    with pytest.raises(FormulaError, match="no '~'"):
        getattr(mmstats, spec.function)("y = x", df)
    with pytest.raises(DataError, match="weights='z' is negative"):
        spec.build("x", df, weights="z")
    with pytest.warns(DataWarning, match="'g'.*'Male', 'male '"):
        spec.build("g", df.assign(g=df["g"].map({"a": "Male", "b": "male ", "c": "Female"})))
    huge = {
        column: np.resize(df[column].to_numpy(), 120_000) for column in (spec.response, "status")
    }
    with pytest.raises(DataError, match=r"GB of memory.*C\(id\) alone has 119,999"):
        spec.build("C(id)", huge | {"id": np.arange(120_000)})


@pytest.mark.parametrize(
    "name", [name for name in MODELS if MODELS[name].response not in ("event", "choice", "grade")]
)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_labels_are_no_numeric_response(name, dtype):
    df = sample().assign(**{MODELS[name].response: lambda df: df["g"].astype(dtype)})
    with pytest.raises(DataError, match=f"'{MODELS[name].response}' must be numeric.*'a', 'b'"):
        MODELS[name].build("x", df)


@every_route
@pytest.mark.filterwarnings("ignore:No row is censored")
def test_a_constant_response(name, entry):
    spec, df = MODELS[name], sample()
    df[spec.response] = df[spec.response].max()
    with pytest.raises(DataError, match=f"'{spec.response}' is constant"):
        spec.fit("x + z", df, entry)


def wide(n_rows, n_columns):
    columns = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, n_columns)))
    return sample(n_rows).join(columns.add_prefix("v")), " + ".join(
        f"v{j}" for j in range(n_columns)
    )


@pytest.mark.parametrize(
    ("name", "entry"), [route for route in ROUTES if "regularized" not in route]
)
def test_fewer_rows_than_columns(name, entry):
    df, right = wide(20, 30)
    with pytest.raises(DataError, match=r"fewer rows \(20\) than columns.*fit_regularized"):
        MODELS[name].fit(f"z + {right}", df, entry)


@every_model
def test_two_thousand_terms(name):
    df, right = wide(60, 2000)
    result = MODELS[name].fit(f"x + {right}", df, "regularized", {"alpha": 10.0})
    assert len(result.params) >= 2001
    assert list(result.selected) == []


@pytest.mark.parametrize("entry", ["fit", "regularized", "constrained", "shape"])
@pytest.mark.parametrize("labels", [(False, True), ("no", "yes")])
def test_the_summary_says_which_label_is_the_event(entry, labels):
    df = sample()
    labelled = df.assign(event=np.array(labels)[df["event"].astype(int)])
    result, expected = (MODELS["logit"].fit("x + z", data, entry) for data in (labelled, df))
    assert result.params.equals(expected.params)
    assert re.search(f"(?i)event.*{labels[1]}", result.summary().as_text())
