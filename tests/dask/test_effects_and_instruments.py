"""Absorbed effects and instruments on Dask give what they give in memory."""

import numpy as np
import pandas as pd
import pytest

import mmstats
from tests.support.partitioned import assert_same_fit, cut, gathered


@pytest.fixture(scope="module")
def panel(frame):
    rng, panel = np.random.default_rng(1), frame.iloc[-900:].copy()
    z1, z2, noise = rng.standard_normal((3, len(panel)))
    panel = panel.assign(z1=z1, z2=z2, d=1000 + z1 - z2 + noise, y=panel["y"] + noise)
    panel.iloc[:3, panel.columns.get_loc("firm")] = ["alone", "only", "single"]
    panel.loc[panel["firm"] == "f7", "count"] = 0
    return panel.assign(
        size=panel["firm"].str.len(),
        region=panel["firm"].str.replace("f1", "f2"),
    )


def both(model, formula, panel, arguments=None, **options):
    # The first partition is empty once its singletons are gone.
    data = cut(panel, 3, 0, 400), panel
    return [getattr(mmstats, model)(formula, d, **arguments or {}).fit(**options) for d in data]


def lines(result):
    solver = ("Solver", "Iterations", "Optimality")
    return [line for line in str(result.summary()).splitlines() if not any(map(line.count, solver))]


WEIGHTS = {"weights": "w", "freq_weights": "times"}


@pytest.mark.parametrize(
    ("model", "formula", "arguments", "options"),
    [
        ("ols", "y ~ x1 + x2 | firm", {}, {}),
        ("ols", "y ~ x1 + x2 | firm + year", WEIGHTS, {"cluster": "region"}),
        ("ols", "y ~ x1 | firm + sector:year", {"singletons": "keep"}, {"cov_type": "HC1"}),
        ("poisson", "count ~ x1 + x2 | firm", {"exposure": "w"}, {}),
        ("poisson", "count ~ x1 | firm + year + sector", WEIGHTS, {"cluster": ["firm", "year"]}),
        ("ols", "y ~ x1 + sector | d ~ z1 + z2", {}, {}),
        ("ols", "y ~ x1 | d ~ z1 + z2", WEIGHTS, {"estimator": "liml", "cov_type": "HC1"}),
        ("ols", "y ~ x1 | firm + year | d ~ z1 + z2", {}, {"estimator": "gmm", "cluster": "firm"}),
    ],
)
def test_the_fit_its_summary_and_its_rows_match_memory(panel, model, formula, arguments, options):
    ours, expected = both(model, formula, panel, arguments, **options)
    assert_same_fit(ours, expected)
    assert lines(ours) == lines(expected)
    pd.testing.assert_series_equal(ours.resid.compute(), expected.resid, atol=1e-7)
    used = panel.loc[expected.resid.index]
    pd.testing.assert_series_equal(ours.predict(used), expected.predict(used), atol=1e-7)
    for name, effects in getattr(expected, "effects", {}).items():
        pd.testing.assert_series_equal(ours.effects[name], effects, check_index_type=False)


def test_first_stages_and_weak_instrument_sets_match_memory(panel):
    ours, expected = both("ols", "y ~ x1 | firm | d ~ z1 + z2", panel, cluster="firm")
    assert_same_fit(ours.first_stage["d"], expected.first_stage["d"])
    pd.testing.assert_frame_equal(ours.diagnostics, expected.diagnostics)
    np.testing.assert_allclose(ours.weak_iv_interval(), expected.weak_iv_interval())


def test_the_wild_cluster_test_of_an_instrumented_fit_matches_memory(panel):
    fits = both("ols", "y ~ x1 | d ~ z1 + z2", panel, cluster="firm")
    ours, expected = (fit.wild_cluster_test("d = 0.05", reps=199, seed=0) for fit in fits)
    assert (ours.statistic, ours.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_a_column_that_the_effects_explain_is_dropped_and_guards_predictions(panel):
    with pytest.warns(mmstats.CollinearityWarning, match="size"):
        ours, expected = both("ols", "y ~ size + x1 | firm + year", panel)
    assert_same_fit(ours, expected)
    new = panel.iloc[10:12].assign(size=lambda d: d["size"] + np.arange(2))
    with pytest.warns(mmstats.InferenceWarning):
        pd.testing.assert_series_equal(ours.predict(new), expected.predict(new))


def test_a_saved_fit_keeps_its_effects(panel, tmp_path):
    result = mmstats.ols("y ~ x1 | firm | d ~ z1", cut(panel, 400)).fit(cluster="firm")
    result.save(tmp_path / "fit")
    loaded, new = mmstats.load(tmp_path / "fit"), panel.iloc[10:20]
    assert lines(loaded) == lines(result)
    pd.testing.assert_series_equal(loaded.predict(new), result.predict(new))


def test_a_column_that_separates_zero_counts_is_named(panel):
    data = panel.assign(closed=1.0 * (panel["count"] == 0) * (panel["w"] > 1.8))
    with pytest.raises(mmstats.DataError, match=r"Separation.*closed"):
        mmstats.poisson("count ~ x1 + closed | year", cut(data, 400)).fit()


def test_what_needs_the_rows_is_refused(panel):
    data = cut(panel, 400)
    absorbed = mmstats.ols("y ~ x1 | year", data)
    instrumented = mmstats.ols("y ~ x1 | d ~ z1", data)
    for work in (
        lambda: mmstats.logit("event ~ x1 | year", data),
        lambda: mmstats.poisson("count ~ x1 | d ~ z1", data),
        lambda: mmstats.ols("y ~ x1 | firm[w]", data),
        lambda: absorbed.fit_regularized(alpha=0.1),
        lambda: absorbed.fit_constrained("x1 >= 1"),
        lambda: absorbed.fit().bootstrap(20, method="multiplier"),
        lambda: instrumented.fit(cov_type="HC3"),
        lambda: instrumented.fit().bootstrap(20, method="multiplier"),
        lambda: absorbed.fit(cluster="firm").wild_cluster_test("x1"),
    ):
        with pytest.raises(NotImplementedError, match="Dask"):
            work()


@pytest.mark.parametrize("formula", ["y ~ x1 | firm + year", "y ~ x1 | firm | d ~ z1 + z2"])
def test_least_squares_takes_at_most_eight_passes(panel, caplog, formula):
    mmstats.ols(formula, cut(panel, 400)).fit(cluster="firm").summary()
    assert len(gathered(caplog)) <= 8
