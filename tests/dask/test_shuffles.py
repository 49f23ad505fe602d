"""After a shuffle the rows of a partition come in another order at every pass."""

import itertools

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from tests.support.partitioned import assert_same_fit

FORMULA = "y ~ x + z"
PASSES = itertools.count()


def jumbled(piece):
    """Stands for the timing of workers, which one thread would repeat exactly."""
    return piece.sample(frac=1, random_state=next(PASSES))


@pytest.fixture(scope="module")
def tables():
    rng, n = np.random.default_rng(0), 600
    groups = pd.DataFrame({"g": range(30), "z": rng.normal(size=30), "u": rng.normal(size=30)})
    rows = pd.DataFrame({"g": rng.integers(30, size=n), "x": rng.normal(size=n), "id": range(n)})
    rows["w"], rows["fold"] = rng.uniform(0.5, 2, n), rng.integers(2, size=n)
    rows["y"] = rows.x + groups.u[rows.g].to_numpy() + rng.normal(size=n) + 12 * (rows.id % 50 == 0)
    return rows, groups


@pytest.fixture
def merged(tables):
    rows, groups = (dd.from_pandas(each, npartitions=2) for each in tables)
    rows = rows.map_partitions(jumbled, meta=rows._meta)
    return rows.merge(groups, on="g", broadcast=False, shuffle_method="disk")


@pytest.fixture
def whole(tables):
    return tables[0].merge(tables[1], on="g")


@pytest.mark.parametrize("model", [mmstats.ols, mmstats.quantreg])
def test_clusters_travel_with_their_rows(merged, whole, model):
    assert_same_fit(*(model(FORMULA, d).fit(cluster="g") for d in (merged, whole)))


def test_series_travel_with_their_rows(merged, whole):
    for build in (
        lambda d: mmstats.ols(FORMULA, d, weights=d.w * 2, subset=d.x > -1).fit(
            cluster=[d.g, "id"]
        ),
        lambda d: mmstats.OLS(d.y, d[["x", "z"]]).fit(cluster=d.g),
    ):
        assert_same_fit(build(merged), build(whole))


def test_arrays_of_separate_shuffles_are_refused(merged):
    with pytest.raises(mmstats.DataError, match="one shuffle"):
        mmstats.OLS(merged.y.to_dask_array(), merged[["x", "z"]].to_dask_array())


def test_folds_travel_with_their_rows(merged, whole):
    def scores(data):
        fit = mmstats.ols(FORMULA, data).fit_regularized("ridge", alphas=[0.1], folds="fold")
        return fit.path.scores

    assert_allclose(scores(merged), scores(whole), rtol=1e-5)


@pytest.mark.parametrize("groups", [None, "g"])
def test_a_row_keeps_its_multiplier(merged, whole, groups):
    fit = mmstats.ols(FORMULA, merged).fit()
    first, second = (fit.bootstrap(99, "multiplier", groups, seed=0) for _ in range(2))
    assert_allclose(first.draws, second.draws, atol=1e-8)
    expected = mmstats.ols(FORMULA, whole).fit(cluster=groups or "id")
    assert_allclose(first.bse, expected.bse, rtol=0.3)


def test_labels_stay_with_their_rows(merged, whole):
    indexed = merged.set_index("id", divisions=[0, 300, 599], shuffle_method="disk")
    ours, expected = (mmstats.rlm(FORMULA, d).fit() for d in (indexed, whole.set_index("id")))
    assert_allclose(ours.resid.compute().sort_index(), expected.resid.sort_index(), atol=1e-5)
    pd.testing.assert_frame_equal(*(f.outliers().sort_index() for f in (ours, expected)), atol=1e-4)


def test_residuals_can_be_assigned_to_the_merged_frame(merged):
    fit = mmstats.ols(FORMULA, merged).fit()
    both = merged.assign(resid=fit.resid, fitted=fit.predict(merged))[["y", "resid", "fitted"]]
    both = both.compute()
    assert_allclose(both.y, both.resid + both.fitted)


def test_a_split_after_the_shuffle_is_warned_of(merged):
    with pytest.warns(mmstats.DataWarning, match=r"persist\(\)"):
        mmstats.ols(FORMULA, merged.repartition(npartitions=4))


def test_a_merge_between_workers(tables, whole):
    from distributed import Client

    options = {"processes": False, "n_workers": 2, "dashboard_address": None}
    with Client(**options) as client, dask.config.set(scheduler=client):
        rows, groups = (dd.from_pandas(each, npartitions=3) for each in tables)
        merged = rows.merge(groups, on="g", broadcast=False, shuffle_method="p2p")
        assert_same_fit(*(mmstats.ols(FORMULA, d).fit(cluster="g") for d in (merged, whole)))
