"""The part of a formula after '|', and absorb= for arrays: grammar, codes, new rows, files."""

import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import mmstats
from mmstats._formula import from_arrays, from_formula
from mmstats._formula.serialize import spec_from_json, spec_to_json
from mmstats.errors import DataError, DataWarning, FormulaError

pytestmark = pytest.mark.filterwarnings("error")


def labels(term):
    return term.levels.take(term.codes).tolist()


def reloaded(spec, **namespace):
    return spec_from_json(json.loads(json.dumps(spec_to_json(spec))), namespace)


@pytest.mark.parametrize(
    ("part", "expected"),
    [
        ("g + k", ["g", "k"]),
        ("g ^ k + g:h:k", ["g:k", "g:h:k"]),
        ("g[z] + k[z,w] + h[[z]]", ["g[z]", "k[z, w]", "h[[z]]"]),
        ("g^k[[z, I(z**2)]] + h", ["g:k[[z, I(z ** 2)]]", "h"]),
        ("g + k + g[z]", ["g[z]", "k"]),
        ("g[[z]] + g + g[[w]]", ["g[z, w]"]),
        ("C(g, Sum) + I(b | (k > 2)) + g.str[:1]", ["C(g, Sum)", "I(b | (k > 2))", "g.str[:1]"]),
        ("`a|b + c`[`t:[0]`]", ["a|b + c[t:[0]]"]),
    ],
)
def test_terms(df, part, expected):
    data = from_formula(f"y ~ x | {part}", df.assign(**{"a|b + c": df.g, "t:[0]": df.z}))
    assert [term.label for term in data.absorbed] == expected
    assert data.columns == ("x",)
    assert data.intercept is None


def test_pairs_and_slopes(df):
    pair, alone = from_formula("y ~ x | g:k:b[z, w] + h[[k]]", df[:30]).absorbed
    rows = list(zip(df.g[:30], df.k, df.b, strict=False))
    assert (pair.factor, pair.intercept, pair.slope_names) == ("g:k:b", True, ("z", "w"))
    assert labels(pair) == rows
    assert pair.levels.tolist() == sorted(set(rows))
    assert pair.levels.names == ["g", "k", "b"]
    assert_array_equal(pair.slopes, df[["z", "w"]][:30].T)
    assert (alone.intercept, alone.slopes.dtype) == (False, float)
    assert alone.levels.tolist() == ["lo", "hi"]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ 1 | k", ()),
        ("y ~ g | k", ("g[T.b]", "g[T.c]")),
        ("y ~ 0 + g | k", ("g[T.b]", "g[T.c]")),
        ("y ~ x | k[[z]]", ("Intercept", "x")),
        ("y ~ 0 + x | k[[z]]", ("x",)),
        ("y ~ . - w | g:h + C(k)[z]", ("b[T.True]", "x")),
        ("y ~ I(b | (k > 2)) | g", ("I(b | (k > 2))[T.True]",)),
        ("y ~ I(1.0 * (g != '|'))", ("Intercept", "I(1.0 * (g != '|'))")),
        ("b | (k > 2) ~ x", ("Intercept", "x")),
    ],
)
def test_columns(df, formula, columns):
    data = from_formula(formula, df)
    assert data.columns == columns
    assert data.X.shape == (len(df), len(columns))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x |", "stray"),
        ("y ~ x || g", "stray"),
        ("y ~ | g", r"y ~ 1 \| g"),
        ("y ~ x | g +", "empty term"),
        ("y ~ x | g::k", "empty term"),
        ("y ~ x | g + g", "repeated"),
        ("y ~ x | g:k + k^g", "repeated"),
        ("y ~ x | g[z] + g[[z]]", "repeated"),
        ("y ~ x | g:g", "repeats"),
        ("y ~ x | g | k", "third part"),
        ("y ~ x | 0", "constant"),
        ("y ~ x | k*b", "a:b for pairs"),
        ("y ~ x | (k + b)", "a:b for pairs"),
        ("y ~ (x > 2) | (z > 0)", "logical or"),
        ("y ~ x + (1 | g)", "random effects"),
        ("y ~ x | g[z + w]", r"f\[t, u\]"),
        ("y ~ x | g[[]]", "slopes"),
        ("y ~ x | g[z][w]", "slopes"),
        ("y ~ x | g[z]:k", "after the last"),
        ("y ~ x | g[z", "Cannot read"),
        ("y ~ x | .", "all other columns"),
        ("y ~ x | g[increasing(z)]", "before the"),
        ("y ~ x | gg", "gg"),
        ("y ~ x^2 | g", "exclusive-or"),
    ],
)
def test_errors_name_the_cause(df, formula, message):
    with pytest.raises(FormulaError, match=message):
        from_formula(formula, df)


def test_a_slope_must_be_finite_numbers(df):
    with pytest.raises(DataError, match="varying slope"):
        from_formula("y ~ x | k[g]", df)
    with pytest.raises(DataError, match="infinite"):
        from_formula("y ~ x | g[log(k - 1)]", df)


DAY = pd.Timestamp("2020-01-01")
TYPES = {
    "int8": lambda k: (60 * (k - 2)).astype("int8"),
    "far apart": lambda k: -k * 2**60,
    "uint64": lambda k: k.astype("uint64") + np.uint64(2**63),
    "nullable": lambda k: (k + 2**60).astype("Int64"),
    "float": lambda k: k / 10,
    "whole float": lambda k: k * 1e6,
    "float32": lambda k: (k / 10).astype("float32"),
    "bool": lambda k: k > 2,
    "text": lambda k: (3 * k).astype(str),
    "object": lambda k: (3 * k).astype(str).astype(object),
    "string": lambda k: (3 * k).astype("string"),
    "categorical": lambda k: pd.Series(pd.Categorical(k, range(9))),
    "decimal": lambda k: k.map(Decimal),
    "tuple": lambda k: k.map(lambda each: (each, "a")),
    "timestamp": lambda k: DAY + pd.to_timedelta(k, unit="D"),
    "zoned": lambda k: (DAY + pd.to_timedelta(k, unit="D")).dt.tz_localize("UTC"),
    "date": lambda k: (DAY + pd.to_timedelta(k, unit="D")).dt.date,
    "period": lambda k: (DAY + pd.to_timedelta(k, unit="D")).dt.to_period("D"),
}


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("part", ["f", "C(f)"])
def test_factors_of_any_type(df, kind, part):
    df["f"] = TYPES[kind](df.k)
    data = from_formula(f"y ~ x | {part}", df)
    (term,) = data.absorbed
    assert term.codes.dtype == np.intp
    assert labels(term) == df.f.tolist()
    assert term.levels.tolist() == sorted(set(df.f.tolist()))
    assert_array_equal(data.per_row(df.f, "cluster"), term.codes)
    new = data.spec.build(df[:2]).absorbed[0]
    assert_array_equal(new.codes_in(term.levels), term.codes[:2])


@pytest.mark.parametrize("kind", TYPES)
def test_many_rows_get_the_cluster_codes_of_few(df, kind):
    df["f"] = TYPES[kind](df.k)
    few, many = (from_formula("y ~ x", pd.concat([df] * copies)) for copies in (1, 50))
    assert_array_equal(many.per_row("f", "cluster"), np.tile(few.per_row("f", "cluster"), 50))


def test_mixed_labels(df):
    df["f"] = [1, "a", 2.5] * 40
    assert labels(from_formula("y ~ x | f", df).absorbed[0]) == df.f.tolist()


def test_missing_labels_and_slopes_drop_their_rows(df):
    df["d"] = DAY + pd.to_timedelta(400 * df.k, unit="D")
    df.loc[0, "g"], df.loc[1, "z"], df.loc[2, "d"] = None, np.nan, pd.NaT
    df.loc[1, "g"] = "only here"
    data = from_formula("y ~ x | g[z] + d.dt.year", df)
    assert data.n_missing == 3
    assert data.absorbed[0].levels.tolist() == ["a", "b", "c"]
    assert labels(data.absorbed[1]) == df.d.dt.year[3:].tolist()
    assert_array_equal(data.absorbed[0].slopes[0], df.z[3:])
    with pytest.raises(DataError, match="missing"):
        from_formula("y ~ x | g", df, missing="raise")
    with pytest.raises(DataError, match="No rows are left"):
        from_formula("y ~ x | g:k", df.assign(g=None))


@pytest.mark.parametrize("saved", [False, True])
def test_new_rows(df, saved):
    df["f"] = (df.k / 10).astype("float32")
    data = from_formula("y ~ x | k[z] + h:k + f", df)
    spec = reloaded(data.spec) if saved else pickle.loads(pickle.dumps(data.spec))
    new = {"x": 1, "z": [5, 6, 7, 8], "k": [2.0, np.nan, 9, 1], "h": ["hi", "lo", "lo", "no"]}
    terms = spec.build(new | {"f": [0.1, 0.2, 0.4, 0.45]}).absorbed
    found = [own.codes_in(t.levels).tolist() for own, t in zip(terms, data.absorbed, strict=True)]
    assert found == [[1, -1, -2, 0], [5, -1, -2, -2], [0, -1, 3, -2]]
    assert_array_equal(terms[0].slopes, [[5, np.nan, 7, 8]])
    for rows in (df[:0], df[:2].assign(k=None)):
        pair = spec.build(rows).absorbed[1]
        assert pair.codes_in(data.absorbed[1].levels).tolist() == [-1] * len(rows)
    with pytest.raises(DataError, match="no column 'k'"):
        spec.build(df.drop(columns="k"))


@pytest.mark.parametrize(
    ("fitted", "given"), [("date", "timestamp"), ("timestamp", "date"), ("text", "object")]
)
def test_new_labels_of_another_type(df, fitted, given):
    data = from_formula("y ~ x | f", df.assign(f=TYPES[fitted](df.k)))
    for column in (TYPES[given](df.k), TYPES[given](df.k).astype("category")):
        (new,) = data.spec.build(df.assign(f=column)).absorbed
        assert_array_equal(new.codes_in(data.absorbed[0].levels), data.absorbed[0].codes)


def test_a_file_has_no_levels_and_obeys_the_allow_list(df):
    def halved(k):
        return k // 2

    df["g"] = "secret " + df.g
    spec = from_formula("y ~ x | g + C(g):halved(k)", df).spec
    assert "secret" not in json.dumps(spec_to_json(spec))
    with pytest.raises(FormulaError, match="halved"):
        reloaded(spec).build(df)
    assert len(reloaded(spec, halved=halved).build(df).absorbed) == 2


def test_arrays(df):
    exog = df[["x"]].assign(const=1.0)
    for absorb, names in [
        (df.g[::-1], ["g"]),
        (df.g.tolist(), ["absorb"]),
        (df[["g", "k"]], ["g", "k"]),
        ([df.g, df.k], ["g", "k"]),
        ({"g": df.g.tolist(), "k": df.k.tolist()}, ["g", "k"]),
        (df[["g", "k"]].to_numpy(), ["absorb1", "absorb2"]),
    ]:
        data = from_arrays(df.y, exog, absorb=absorb)
        assert [term.label for term in data.absorbed] == names
        assert labels(data.absorbed[0]) == df.g.tolist()
        assert data.columns == ("x", "const")
    assert from_arrays(df.y, exog, absorb=df.g.where(df.index > 1)).n_missing == 2
    for absorb in (df.g.tolist()[1:], "g", df[[]], df[["g", "g"]]):
        with pytest.raises(DataError, match="absorb"):
            from_arrays(df.y, exog, absorb=absorb)


@pytest.mark.parametrize("named", [True, False])
def test_new_rows_of_an_array_model(df, named):
    exog = df[["x", "z"]]
    data = from_arrays(df.y, exog if named else exog.to_numpy(), absorb=df.g)
    spec, (term,) = reloaded(data.spec), data.absorbed
    for new in (df[["g", "x", "z"]], data.variables()):
        rows = spec.build(new)
        assert_array_equal(rows.X, exog)
        assert_array_equal(rows.absorbed[0].codes_in(term.levels), term.codes)
    with pytest.raises(DataError, match="absorbed factor 'g'"):
        spec.build(exog)


def test_without_rows_equals_a_subset(df):
    df.loc[:4, "x"] = np.nan
    df.index = df.index // 2
    formula, rows = "y ~ x + increasing(z, by=h) | g:k + k[z]", {"weights": "w"}
    whole = from_formula(formula, df, rows=rows)
    data = whole.without_rows(df.k[5:].to_numpy() == 2, "One.")
    data = data.without_rows(data.y > 1, "Two.")
    expected = from_formula(formula, df[(df.k != 2) & (df.y <= 1)], rows=rows)
    assert data.notes == ("One.", "Two.")
    assert data.index.equals(expected.index)
    assert data.X.flags.f_contiguous
    for part in (
        lambda d: d.X,
        lambda d: d.y,
        lambda d: d.rows["weights"],
        lambda d: d.shapes[0].places,
        lambda d: [term.codes for term in d.absorbed],
        lambda d: d.absorbed[0].levels,
        lambda d: d.absorbed[1].slopes,
    ):
        assert_array_equal(part(data), part(expected))
    codes = expected.per_row("g", "cluster")
    for given in ("g", df.g, df.g.to_numpy(), df.g[5:], df.g[5:].tolist(), codes):
        assert_array_equal(data.per_row(given, "cluster"), codes)
    assert len(whole.y) == 115
    with pytest.raises(DataError, match=r"No rows are left to fit\. Why"):
        data.without_rows(np.ones(len(data.y), bool), "Why.")


def test_clusters_reuse_the_codes(df):
    data = from_formula("y ~ x | k[z] + g^h", df)
    assert data.per_row("k", "cluster") is data.absorbed[0].codes
    assert data.per_row("g:h", "cluster") is data.absorbed[1].codes
    data = from_formula("y ~ x | g:h", df.assign(**{"g:h": df.k}))
    assert_array_equal(data.per_row("g:h", "cluster"), df.k - 1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["Ohio", "ohio"], "case"),
        (["CA", "CA "], "spaces"),
        (["", "a"], "blank"),
        ([1e17, 1], "long"),
    ],
)
def test_doubtful_labels(df, values, message):
    with pytest.warns(DataWarning, match=message):
        assert from_formula("y ~ x | f:k", df.assign(f=values * 60)).notes


def test_identifiers_are_not_doubtful(df):
    for values in (["aB3", "Ab3", "a", "A", "xYzw", "xyZw"], ["001", "1", "1,5", "2", "3", "4"]):
        assert not from_formula("y ~ x | f", df.assign(f=values * 20)).notes


def test_many_dummies_point_to_the_bar():
    ids = np.arange(400) // 2
    df = pd.DataFrame({"y": np.sin(np.arange(400)), "id": ids, "my id": [f"u{i}" for i in ids]})
    assert "'| id'" in from_formula("y ~ C(id)", df).notes[0]
    assert "'| `my id`'" in from_formula("y ~ `my id`", df).notes[0]
    assert not from_formula("y ~ C(id)", df[2:]).notes
    assert not from_formula("I(id % 3) ~ C(id)", df, response="classes").notes
    huge = pd.DataFrame({"y": 1.0, "id": np.arange(400_000)})
    for formula in ("y ~ C(id)", "y ~ C(id, Sum)"):
        with pytest.raises(DataError, match=r"'\| id'"):
            mmstats.ols(formula, huge)


def test_dask_is_refused(df):
    lazy = pytest.importorskip("dask.dataframe").from_pandas(df, npartitions=2)
    with pytest.raises(NotImplementedError, match=r"Absorbing g.*Dask"):
        mmstats.quantreg("y ~ x | g", lazy)
    with pytest.raises(DataError, match="Dask"):
        from_arrays(df.y, df[["x"]], absorb=lazy.g)
