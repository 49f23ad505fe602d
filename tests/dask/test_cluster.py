"""On two worker processes, every model gives what it gives in memory."""

import logging
import os
import sys
from functools import partial

import dask
import joblib
import numpy as np
import pandas as pd
import pytest

import mmstats
from benchmarks.cluster import loopback_client
from mmstats import _progress
from mmstats._dask import partitions
from tests.support.partitioned import assert_same_fit, cut

RIGHT = " ~ x1 + x2 + sector"
MODELS = {
    "ols": ("ols", "y", {}),
    "exact quantile": ("quantreg", "y", {"q": 0.71}),
    "smoothed quantile": ("quantreg", "y", {"q": 0.71, "smooth": "gaussian"}),
    "several quantiles": ("quantreg", "y", {"q": [0.31, 0.71]}),
    "composite": ("composite_quantreg", "y", {"q": [0.2111, 0.5111, 0.7111]}),
    "l2e": ("l2e", "y", {}),
    "rlm": ("rlm", "y", {}),
    "logit": ("logit", "event", {}),
    "poisson": ("poisson", "count", {}),
    "mnlogit": ("mnlogit", "choice", {}),
}


@pytest.fixture(scope="module")
def cluster():
    with loopback_client() as client:
        yield client


@pytest.fixture
def client(cluster, in_this_thread):
    # By name: a restarted worker is sent the configuration, which must not hold a client.
    with cluster.as_current(), dask.config.set(scheduler="dask.distributed"):
        yield cluster


@pytest.mark.parametrize("model", MODELS)
def test_a_cluster_matches_memory_with_a_level_in_one_partition(client, frame, model):
    name, response, options = MODELS[model]
    build = partial(getattr(mmstats, name), response + RIGHT)
    assert_same_fit(build(cut(frame, 2000, 0)).fit(**options), build(frame).fit(**options))


@pytest.mark.parametrize("model", MODELS)
def test_a_cluster_matches_memory_sorted_by_y_with_clustered_errors(client, frame, model):
    name, response, options = MODELS[model]
    build, options = (
        partial(getattr(mmstats, name), response + RIGHT),
        options | {"cluster": "firm"},
    )
    ordered = cut(frame.sort_values(response), 700)
    assert_same_fit(build(ordered).fit(**options), build(frame).fit(**options))


def test_a_local_function_in_the_formula_reaches_the_workers(client, frame):
    def shrunk(x):
        return np.tanh(x / knee)

    knee, formula = 2.0, "y ~ shrunk(x1) + center(x2)"
    result = mmstats.ols(formula, cut(frame, 1000)).fit()
    expected = mmstats.ols(formula, frame).fit()
    assert_same_fit(result, expected)
    pd.testing.assert_series_equal(result.resid.compute(), expected.resid)


def test_progress_shows_and_errors_keep_their_type(client, frame, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    mmstats.ols("y ~ x1", cut(frame, 1000)).fit()
    assert "Pass 2" in capsys.readouterr().err
    with pytest.raises(mmstats.DataError, match="'x2' is missing in rows"):
        mmstats.ols("y ~ x2", cut(frame, 1000), missing="raise")


def test_joblib_spreads_replicates_and_folds_over_the_cluster(client, frame):
    model = mmstats.quantreg("y ~ x1", frame.iloc[:301])
    result = model.fit(q=0.4)
    ran = partial(client.run, lambda dask_worker: dask_worker.state.executed_count)
    with joblib.parallel_config(backend="dask", client=client):
        before = sum(ran().values())
        draws = result.bootstrap(600, seed=1, n_jobs=-1).draws
        between = sum(ran().values())
        lasso = mmstats.ols("y ~ x1 + x2 + w", frame).fit_regularized(folds=3, n_jobs=-1)
        assert before < between < sum(ran().values())
    pd.testing.assert_frame_equal(draws, result.bootstrap(600, seed=1).draws)
    alone = mmstats.ols("y ~ x1 + x2 + w", frame).fit_regularized(folds=3)
    pd.testing.assert_series_equal(lasso.params, alone.params)


def test_losing_a_worker_in_the_middle_of_a_pass_changes_nothing(client, frame, tmp_path):
    fuse = tmp_path / "fuse"

    def end_this_worker_once(piece):
        try:
            fuse.unlink()
        except FileNotFoundError:
            return piece
        os._exit(1)

    class LightTheFuse(logging.Handler):
        def emit(self, record):
            if record.args[0] == 2:
                fuse.touch()

    data = cut(frame, 1000, 1000).map_partitions(end_this_worker_once, meta=frame.iloc[:0])
    before = set(client.run(os.getpid).values())
    logger, handler = logging.getLogger("mmstats.dask"), LightTheFuse()
    logger.addHandler(handler)
    try:
        result = mmstats.l2e("y" + RIGHT, data).fit()
    finally:
        logger.removeHandler(handler)
    assert len(before - set(client.run(os.getpid).values())) == 1
    assert_same_fit(result, mmstats.l2e("y" + RIGHT, frame).fit())
    # Closing a cluster while it is restarting a worker can hang.
    client.wait_for_workers(2, timeout=60)


def test_effects_merge_on_the_client_within_its_limit(client, frame, monkeypatch):
    monkeypatch.setattr(partitions, "_HELD_BYTES", 1)
    formula, data = "count ~ x1 | firm + year", cut(frame, 1000, 1000)
    ours, expected = (mmstats.poisson(formula, each).fit(cluster="firm") for each in (data, frame))
    assert_same_fit(ours, expected)


def test_paused_workers_end_the_fit_with_advice(client, frame):
    def limit(share, dask_worker):
        manager = dask_worker.memory_manager
        old, manager.memory_pause_fraction = manager.memory_pause_fraction, share
        return old

    usual, *_ = client.run(limit, 1e-6).values()
    try:
        while set(client.run(lambda dask_worker: dask_worker.status.name).values()) != {"paused"}:
            pass
        with (
            dask.config.set({"mmstats.patience": "2s"}),
            pytest.raises(mmstats.DataError, match=r"paused 2 of 2 workers.*memory_limit"),
        ):
            mmstats.ols("y ~ x1", cut(frame, 1000))
    finally:
        client.run(limit, usual)
    assert_same_fit(mmstats.ols("y ~ x1", cut(frame)).fit(), mmstats.ols("y ~ x1", frame).fit())
