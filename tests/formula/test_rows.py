"""Indexes, subsets, per-row arguments and new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from mmstats._formula import from_formula
from mmstats.errors import DataError

INDEXES = {
    "duplicated": pd.Index(np.arange(120) // 3),
    "shuffled": pd.Index(np.random.default_rng(1).permutation(120)),
    "text": pd.Index([f"r{i}" for i in range(120)]),
    "levels": pd.MultiIndex.from_product([range(12), range(10)], names=["firm", "t"]),
}


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("given", ["name", "series", "array", "list"])
def test_per_row_arguments_follow_the_rows(df, index, given):
    df.loc[[0, 5], "x"], df.loc[6, "w"], df.loc[[7, 5], "w"] = np.nan, np.nan, 0
    df.index = INDEXES[index]

    def argument(name):
        return {"name": name, "series": df[name], "array": df[name].values}.get(
            given, list(df[name])
        )

    rows = {"weights": argument("w"), "strata": argument("g"), "offset": None}
    data = from_formula("y ~ log(x)", df, rows=rows, subset=np.arange(120) != 1)
    kept = df[~np.isin(np.arange(120), [0, 1, 5, 6, 7])]
    assert (data.n_missing, data.n_zero_weight) == (3, 1)
    assert data.index.equals(kept.index)
    assert list(data.rows) == ["weights", "strata"]
    assert_array_equal(data.rows["weights"], kept["w"])
    assert_array_equal(np.array(data.row_levels["strata"])[data.rows["strata"]], kept["g"])
    assert_array_equal(data.per_row(argument("g"), "cluster"), data.rows["strata"])
    assert_array_equal(data.per_row(kept["z"].values, "time", "numeric"), kept["z"])
    pd.testing.assert_frame_equal(data.variables(), kept[["y", "x"]])


def test_series_are_aligned_by_label(df):
    df.loc[3, "y"] = np.nan
    data = from_formula("y ~ x", df, rows={"weights": df["w"].drop(3)[::-1]})
    assert_array_equal(data.rows["weights"], df["w"].drop(3))
    with pytest.raises(DataError, match="index of weights lacks the row 4"):
        from_formula("y ~ x", df, rows={"weights": df["w"].drop(4)})


def test_index_levels_serve_as_columns(df):
    df.index = INDEXES["levels"]
    data = from_formula("y ~ C(t)", df)
    assert data.X.shape[1] == 10
    assert_array_equal(data.per_row("firm", "cluster"), np.arange(120) // 10)


def test_later_changes_to_the_frame_do_not_reach_the_model(df):
    data, before = from_formula("y ~ x", df), df.copy()
    df["k"] = df["k"].to_numpy()[::-1]
    df.iloc[0, 0] = 99.0
    assert_array_equal(data.y, before["y"])
    assert_array_equal(data.per_row("k", "cluster"), before["k"] - 1)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"weights": "z"}, "weights='z' is negative in rows"),
        ({"weights": "ww"}, "weights='ww' is not a column.*Did you mean 'w'"),
        ({"weights": np.ones(7)}, "weights has 7 values, but the data have 120 rows"),
        ({"weights": np.ones((120, 2))}, "weights must be one column"),
        ({"weights": 2.0}, "weights must have a value for each row"),
        ({"weights": np.zeros(120)}, "No rows are left.*weight is zero in 120"),
        ({"offset": np.full(120, np.inf)}, "offset is infinite"),
        ({"status": "g"}, "status='g' must be numeric.*event as 1"),
    ],
)
def test_bad_per_row_arguments(df, rows, message):
    with pytest.raises(DataError, match=message):
        from_formula("y ~ x", df, rows=rows)


def test_missing_cluster_labels_are_refused(df):
    df.loc[8, "g"] = None
    with pytest.raises(DataError, match="cluster='g' is missing in row 8"):
        from_formula("y ~ x", df).per_row("g", "cluster")


def test_subsets(df):
    df.index = INDEXES["text"]
    cut = 2
    mask = df["k"] > cut
    df["big"] = mask
    for subset in (mask, mask[::-1], mask.values, list(mask), df.index[mask], "k > cut", "big"):
        assert_array_equal(from_formula("y ~ x", df, subset=subset).y, df["y"][mask])
    with pytest.raises(DataError, match="only 0 and 1"):
        from_formula("y ~ x", df, subset=mask.astype(int))
    with pytest.raises(DataError, match="labels that the data's index lacks"):
        from_formula("y ~ x", df, subset=["r1", "nowhere"])


def test_new_rows(df):
    data = from_formula("y ~ x + g + C(k)", df, rows={"strata": "h", "offset": "z"})
    row = df.iloc[4]
    for new in (row, dict(row), [dict(row)], df.iloc[[4]].astype({"k": float})):
        assert_array_equal(data.spec.build(new).X, data.X[[4]])
    new = data.spec.build(df[df["h"] == "hi"].astype({"h": str}))
    assert set(new.per_row("h", "strata")) == {1}
    assert data.spec.row_columns == {"strata": "h", "offset": "z"}
    assert data.spec.build(df.iloc[:0]).X.shape == (0, 7)
    assert np.isnan(data.spec.build(df.assign(g=None)).X).all()


def test_bad_new_rows(df):
    spec = from_formula("y ~ bs(x, df=4) + z + g", df).spec
    for new, message in [
        (df.rename(columns={"z": "Z"}), "no column 'z'.*Did you mean 'Z'"),
        (df.assign(g="A"), "'g' has the level 'A'.*Did you mean 'a'"),
        (df.assign(z="high"), "'z' must be numeric"),
        (df.assign(z=np.inf), "'z' is infinite"),
        (df.assign(x=9.0), "outside the spline's range"),
        (np.ones((3, 3)), "named columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            spec.build(new)


def test_transforms_count_frequency_weights(df):
    df.loc[3, "k"], df.loc[5, "y"] = 0, np.nan
    formula = "y ~ center(x) + standardize(z) + bs(w, df=5) + cr(x=z, df=3, constraints='center')"
    data = from_formula(formula, df, rows={"freq_weights": "k"})
    expanded = from_formula(formula, df.loc[df.index.repeat(df["k"])])
    repeated = np.repeat(data.X, data.rows["freq_weights"].astype(int), axis=0)
    np.testing.assert_allclose(repeated, expanded.X, atol=1e-12)
    with pytest.raises(ValueError, match="Give knots="):
        from_formula(formula, df, rows={"freq_weights": df["k"] * 10**9})
