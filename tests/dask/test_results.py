"""What a fit on Dask data gives, what it keeps lazy, and what it refuses."""

import copy
import pickle
import sys

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback

import mmstats
from mmstats import _progress
from tests.support.partitioned import assert_same_fit, cut, firms, gathered

RESPONSES = {
    "ols": "y",
    "quantreg": "y",
    "composite_quantreg": "y",
    "l2e": "y",
    "rlm": "y",
    "logit": "event",
    "poisson": "count",
    "mnlogit": "choice",
}
# Levels at which no whole number of rows lies below the plane, so that the optimum is unique.
OPTIONS = {"quantreg": {"q": 0.4111}, "composite_quantreg": {"q": [0.3111, 0.6111]}}


@pytest.fixture
def pieces(frame):
    return cut(frame, 1100, 0)


def fit(model, data, right="x1 + x2 + sector", **options):
    built = getattr(mmstats, model)(f"{RESPONSES[model]} ~ {right}", data)
    return built.fit(**OPTIONS.get(model, {}) | options)


def assert_same_rows(lazy, expected):
    assert dask.is_dask_collection(lazy)
    equal = pd.testing.assert_series_equal if expected.ndim == 1 else pd.testing.assert_frame_equal
    equal(lazy.compute(), expected, atol=1e-6)


def without_solver(summary):
    return [
        line
        for line in str(summary).splitlines()
        if "Optimality" not in line and "Iterations" not in line
    ]


@pytest.mark.parametrize("model", RESPONSES)
def test_summaries_tests_and_lazy_rows_match_memory(frame, pieces, model, caplog):
    ours, expected = fit(model, pieces), fit(model, frame)
    assert without_solver(ours.summary()) == without_solver(expected.summary())
    tests = [
        full.compare_lr_test(fit(model, d, "x1 + x2"))
        for full, d in ((ours, pieces), (expected, frame))
    ]
    np.testing.assert_allclose(*map(tuple, tests), rtol=1e-5)

    caplog.clear()
    lazy = ours.resid, ours.fittedvalues, ours.predict(), ours.predict(pieces)
    assert not gathered(caplog)
    eager = expected.resid, expected.fittedvalues, expected.predict(), expected.predict(frame)
    for pair in zip(lazy, eager, strict=True):
        assert_same_rows(*pair)


@pytest.mark.parametrize("model", ["quantreg", "l2e", "rlm"])
def test_weights_and_outliers_match_memory(frame, pieces, model):
    ours, expected = fit(model, pieces), fit(model, frame)
    assert_same_rows(ours.weights, expected.weights)
    pd.testing.assert_frame_equal(ours.outliers(), expected.outliers())
    assert ours.outliers(threshold=1e3).empty


def test_further_inference_matches_memory(frame, pieces):
    ours, expected = (fit("logit", data, cluster=["firm", "year"]) for data in (pieces, frame))
    assert_same_fit(ours, expected)
    pd.testing.assert_frame_equal(ours.lr_test_terms(), expected.lr_test_terms())
    margins = [result.get_margeff().summary_frame() for result in (ours, expected)]
    pd.testing.assert_frame_equal(*margins)
    ours, expected = (fit("quantreg", data, q=[0.3111, 0.7111]) for data in (pieces, frame))
    assert ours.test_equal_slopes().pvalue == pytest.approx(expected.test_equal_slopes().pvalue)
    assert_same_rows(ours.predict(pieces), expected.predict(frame))
    assert_same_fit(*(fit("quantreg", data, cov_type="kernel") for data in (pieces, frame)))


def test_the_two_ways_of_a_clustering_are_never_mixed_up(frame, pieces, monkeypatch):
    # As when Python gives a new object the address of one that it has just freed.
    monkeypatch.setattr("mmstats._dask.data.id", lambda _: 0, raising=False)
    expected = fit("ols", frame, cluster=["firm", "year"])
    for ways in (["firm", "year"], [pieces["firm"], pieces["year"]]):
        assert_same_fit(fit("ols", pieces, cluster=ways), expected)


def test_exposure_is_read_from_the_partitions(frame, pieces):
    ours, expected = (mmstats.poisson("count ~ x1", d, exposure="w").fit() for d in (pieces, frame))
    assert_same_fit(ours, expected)
    assert_same_rows(ours.predict(pieces), expected.predict(frame))


def test_fits_on_other_rows_or_columns_are_not_compared(frame, pieces):
    full = fit("ols", pieces, "x1 + x2")
    with pytest.raises(ValueError, match="not on the same rows"):
        full.compare_lr_test(fit("ols", pieces, "x1"))
    with pytest.raises(ValueError, match="not nested"):
        fit("ols", pieces, "x1 + sector").compare_lr_test(fit("ols", pieces, "w"))


def test_lazy_rows_join_their_data_though_its_labels_repeat(frame, tmp_path):
    dd.from_pandas(frame, npartitions=4).to_parquet(tmp_path, write_index=False)
    data = dd.read_parquet(tmp_path)
    result = mmstats.l2e("y ~ x1 + x2", data, weights=2 * data.w).fit()
    joined = data.assign(resid=result.resid, new=result.predict(data)).compute()
    assert joined.resid.isna().sum() == frame.x2.isna().sum()
    np.testing.assert_allclose(joined.resid, joined.y - joined.new)


def test_a_fit_from_memory_predicts_lazily_and_checks_the_columns_at_once(frame, pieces):
    result = fit("l2e", frame)
    lazy = result.predict(pieces)
    assert_same_rows(lazy, result.predict(frame))
    assert len(pickle.dumps(lazy.expr.func)) < frame.y.nbytes / 2
    with pytest.raises(mmstats.DataError, match="no column 'x2'"):
        result.predict(pieces.drop(columns="x2"))


@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize("model", ["ols", "quantreg", "l2e", "mnlogit"])
def test_multiplier_draws_have_the_right_spread_however_the_rows_are_cut(frame, model, groups):
    draws = [
        fit(model, data, "x1").bootstrap(200, "multiplier", groups, seed=3).draws
        for data in (cut(frame, 1100, 0), cut(frame, 5, 2222))
    ]
    pd.testing.assert_frame_equal(*draws, atol=1e-5)
    expected = fit(model, frame, "x1").bootstrap(400, "multiplier", groups, seed=3).draws
    np.testing.assert_allclose(draws[0].std(), expected.std(), rtol=0.25)


def test_multipliers_count_repeated_rows(frame, pieces):
    result = mmstats.ols("y ~ x1", pieces, freq_weights="times").fit(cov_type="HC0")
    np.testing.assert_allclose(
        result.bootstrap(150, "multiplier", seed=0).bse, result.bse, rtol=0.2
    )


def test_all_replicates_share_each_pass(pieces, caplog):
    result = fit("logit", pieces)
    caplog.clear()
    result.bootstrap(300, "multiplier", seed=0)
    assert len(gathered(caplog)) <= 12


@pytest.mark.parametrize("penalty", ["lasso", "elastic_net", "adaptive_lasso", "scad"])
@pytest.mark.parametrize("model", ["ols", "logit", "mnlogit"])
def test_penalized_fits_match_memory(frame, pieces, model, penalty):
    formula = f"{RESPONSES[model]} ~ x1 + x2 + sector + w + year"
    ours, expected = (
        getattr(mmstats, model)(formula, data).fit_regularized(penalty, alpha=0.04)
        for data in (pieces, frame)
    )
    assert ours.convergence.converged
    assert list(ours.selected) == list(expected.selected)
    assert 0 < len(ours.selected) < 7
    np.testing.assert_allclose(ours.params, expected.params, atol=1e-6)


@pytest.mark.parametrize("model", ["quantreg", "l2e", "mnlogit"])
def test_a_large_fit_takes_few_passes_and_gathers_few_rows(model, caplog):
    frame = firms(600_000)[["x1", "x2", "w", RESPONSES[model]]].sort_values(RESPONSES[model])
    ours = fit(model, dd.from_pandas(frame, npartitions=3, sort=False), "x1 + x2 + w")
    ours.summary()
    assert_same_fit(ours, fit(model, frame, "x1 + x2 + w"))
    assert len(gathered(caplog)) <= 8
    *others, pilot = sorted(gathered(caplog))
    assert pilot < 8 * frame.size / 3
    assert sum(others) < 8 * frame.size / 10


def test_gathered_rows_never_meet_on_one_worker(frame, caplog):
    sizes = []

    def after_task(key, value, *_):
        if getattr(value, "value", None) is not None:
            sizes.append(value.n_bytes)

    data = dd.from_pandas(frame, npartitions=10)
    with Callback(posttask=after_task):
        flagged = fit("ols", data).outliers(threshold=0)
    assert len(flagged) > 0.9 * len(frame)
    assert 0 < max(sizes) < max(gathered(caplog)) / 5


def test_a_pass_that_would_gather_too_much_stops_and_says_how_to_allow_it(pieces):
    result = fit("ols", pieces)
    with dask.config.set({"mmstats.gather-limit": "80 kB"}):
        assert len(result.outliers()) > 0
        with pytest.raises(mmstats.DataError, match=r"more than 78.12 kiB.*gather-limit"):
            result.outliers(threshold=0)


@pytest.mark.parametrize(
    "build",
    [
        lambda d: mmstats.phreg("w ~ x1", d, status="event"),
        lambda d: mmstats.aft("w ~ x1", d, status="event"),
        lambda d: mmstats.Cox(d.w, d[["x1"]], status=d.event),
        lambda d: mmstats.ols("y ~ increasing(x1)", d),
    ],
)
def test_unsupported_models_say_so_before_any_pass(pieces, build, caplog):
    with pytest.raises(NotImplementedError, match="not supported on Dask"):
        build(pieces)
    assert not gathered(caplog)


@pytest.mark.parametrize(
    "ask",
    [
        lambda r: r.model.fit(method="ip"),
        lambda r: r.model.fit(cov_type="HAC"),
        lambda r: r.model.fit(cov_type="iid"),
        lambda r: r.model.fit(vcov="robust"),
        lambda r: r.bootstrap(),
        lambda r: r.get_prediction(),
        lambda r: r.plot_fit("x1"),
        lambda r: r.plot_weights(),
        lambda r: r.plot_diagnostics(),
        lambda r: np.asarray(r.model.exog),
        lambda r: r.model.endog == 0,
        lambda r: r.save("never written", keep_data=True),
    ],
)
def test_unsupported_requests_say_so_before_any_pass(pieces, ask, caplog):
    result = fit("quantreg", pieces)
    caplog.clear()
    with pytest.raises(NotImplementedError, match="not supported on Dask"):
        ask(result)
    assert not gathered(caplog)


def test_a_result_is_saved_copied_and_pickled(frame, tmp_path):
    data = dd.from_pandas(frame, npartitions=2)
    result = mmstats.l2e("y ~ x1 + sector", data, weights="w").fit(cluster="firm")
    twins = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result)]
    result.save(tmp_path / "fit.mmstats")
    for twin in (*twins, mmstats.load(tmp_path / "fit.mmstats")):
        assert str(twin.summary()) == str(result.summary())
        pd.testing.assert_series_equal(twin.predict(frame), result.predict(frame))


def test_progress_shows_unless_it_is_turned_off(pieces, monkeypatch, capsys):
    model = mmstats.l2e("y ~ x1", pieces)
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model.fit(progress=False).summary()
    assert capsys.readouterr().err == ""
    model.fit(cluster="firm")
    assert "Pass " in capsys.readouterr().err
