import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from mmstats._formula import from_arrays
from mmstats.errors import DataError


@pytest.fixture
def X(df):
    return np.c_[df["x"], np.ones(120), df["z"]]


def test_only_arrays_that_can_be_edited_are_copied(df, X):
    for exog in (X.copy(), np.asfortranarray(X)):
        assert not np.shares_memory(from_arrays(df["y"], exog).X, exog)
        exog.flags.writeable = False
        data = from_arrays(df["y"].to_numpy(), exog)
        assert np.shares_memory(data.X, exog)
        assert (data.columns, data.intercept, data.response_name) == (("x1", "const", "x2"), 1, "y")
    X[-1, 1] = 2
    assert from_arrays(df["y"], X).intercept is None


@pytest.mark.parametrize("wrap", [np.array, np.ma.masked_invalid, sparse.coo_matrix, pd.DataFrame])
def test_missing_and_infinite_values(df, X, wrap):
    X[2, 0], df.loc[4, "y"], df.loc[6, "w"] = np.nan, np.nan, 0
    data = from_arrays(df["y"], wrap(X), rows={"weights": df["w"]})
    assert (data.n_missing, data.n_zero_weight, data.intercept) == (2, 1, 1)
    assert data.index.equals(df.index.drop([2, 4, 6]))
    assert sparse.issparse(data.X) == (wrap is sparse.coo_matrix)
    assert_array_equal(data.variables(), X[data.index])
    assert np.flatnonzero(np.isnan(data.spec.build(wrap(X)).X @ np.ones(3))).tolist() == [2]
    if wrap is not np.ma.masked_invalid:
        X[9, 2] = np.inf
        with pytest.raises(DataError, match=r"2.* is infinite in row 9"):
            from_arrays(df["y"], wrap(X))


def test_pandas_names_and_labels_are_kept(df):
    df.index = df.index.map("r{}".format)
    exog = df[["x", "k", "b"]].convert_dtypes()
    data = from_arrays(df["g"][::-1], exog, response="classes")
    assert (data.columns, data.response_name, data.classes) == (("x", "k", "b"), "g", tuple("abc"))
    assert data.index.equals(df.index)
    assert_array_equal(np.array(data.classes)[data.y], df["g"])
    assert_array_equal(data.spec.build(df[["b", "z", "k", "x"]]).X, data.X)
    assert_array_equal(data.spec.build(data.X[3]).X, data.X[[3]])
    assert_array_equal(
        from_arrays(pl.Series(df["y"]), pl.from_pandas(df[["x", "k", "b"]])).X, data.X
    )
    with pytest.raises(DataError, match="lack the model's column 'k'"):
        data.spec.build(df[["x", "z", "b"]])
    with pytest.raises(DataError, match="2 columns, but the model has 3"):
        data.spec.build(data.X[:, :2])


def test_bad_arrays(df, X):
    for endog, exog, message in [
        (df["y"].values[:9], X, "endog has 9 values"),
        (df[["y", "z"]], X, "must be one column"),
        (df["y"], df[["x", "g"]], r"exog\['g'\] must be numeric.*formula"),
        (df["y"], df[["x", "x"]], "two columns named 'x'"),
        (df["y"], X * 1j, "complex"),
        (df["y"], None, "exog must be a matrix"),
    ]:
        with pytest.raises(DataError, match=message):
            from_arrays(endog, exog)
