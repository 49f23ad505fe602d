"""Robust fits that could collapse, or wander from one minimum to another."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats

LMROB = json.loads((Path(__file__).parents[1] / "reference" / "robust.json").read_text())
FORMULA = "y ~ a + b + c + d"
SPREAD = 0.185  # of an L2E slope on 60 clean rows, by simulation


def clean(seed, n=60):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=list("abcd"))
    return data.assign(y=data.sum(axis=1) + rng.normal(size=n))


def said(fit, *arguments, **options):
    """The result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fit(*arguments, **options), " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild", "block"])
@pytest.mark.parametrize("constraint", [None, "a = 1"])
def test_small_l2e_bootstraps_are_near_the_true_spread(method, constraint):
    draws = []
    for seed in range(6):
        model = mmstats.l2e(FORMULA, clean(seed))
        result = model.fit_constrained(constraint) if constraint else model.fit()
        draws.append(said(result.bootstrap, 99, method, seed=seed)[0].draws[["b", "c", "d"]])
    errors = np.array([each.std() for each in draws]) / SPREAD
    assert 0.7 < np.median(errors) < 1.5
    assert errors.max() < 3.5
    assert np.isnan(draws).mean() < 0.05


def test_wild_replicates_respect_counts_and_clusters():
    data = clean(1, 40)
    copies = data.loc[data.index.repeat(2)].reset_index()
    counted = mmstats.l2e(FORMULA, data, freq_weights=np.full(40, 2)).fit()
    expanded = mmstats.l2e(FORMULA, copies).fit()
    errors = expanded.bootstrap(600, "wild", seed=0).bse
    assert_allclose(counted.bootstrap(600, "wild", seed=0).bse, errors, rtol=0.2)
    assert np.mean(expanded.bootstrap(600, "wild", "index", seed=0).bse / errors) > 1.1


def test_a_small_mm_fit_keeps_its_wild_replicates():
    for seed in range(4):
        result = mmstats.rlm(FORMULA, clean(seed, 25)).fit(start="robust")
        assert said(result.bootstrap, 99, "wild", seed=0)[0].draws["a"].isna().mean() < 0.05


def test_the_bootstrap_lr_test_finds_a_slope_on_few_rows():
    data = clean(0)
    full, restricted = (mmstats.l2e(each, data).fit() for each in (FORMULA, "y ~ a + b + c"))
    test, _ = said(full.compare_lr_test, restricted, method="bootstrap", reps=199, seed=0)
    assert test.pvalue < 0.02


@pytest.mark.parametrize(("units", "rows"), [(100, 3), (40, 4), (40, 5), (20, 15)])
def test_a_dummy_for_every_few_rows_gives_the_scale_or_a_warning(units, rows):
    rng, n = np.random.default_rng(rows), units * rows
    data = pd.DataFrame({"i": np.arange(n) // rows, "x": rng.normal(size=n)})
    data["y"] = data["x"] + rng.normal(size=n) + 10 * (rng.random(n) < 0.1)
    result, text = said(mmstats.l2e("y ~ x + C(i)", data).fit)
    assert ("collapsed" in text) == (result.scale < 0.7) == (rows < 15)


def test_rejecting_rows_that_mm_keeps_is_said():
    rng = np.random.default_rng(0)
    x = rng.integers(5, size=200)
    y = x + rng.normal(size=200) * np.where(np.arange(200) < 90, 0.03, 1)
    with pytest.warns(mmstats.DegenerateFitWarning, match=r"which MM keeps.*rlm"):
        result = mmstats.l2e("y ~ x", {"x": x, "y": y}).fit()
    assert "collapsed" in result.summary().as_text()


def test_a_curve_that_hugs_a_few_rows_is_said():
    rng = np.random.default_rng(0)
    x = rng.integers(5, size=200)
    y = x + rng.normal(size=200) * np.where(np.arange(200) < 90, 0.03, 1)
    with pytest.warns(mmstats.DegenerateFitWarning, match="collapsed"):
        mmstats.l2e("y ~ increasing(x)", {"x": x, "y": y}).fit()


def test_clean_data_and_gross_outliers_pass_in_silence():
    for seed in range(10):
        data = clean(seed, 100)
        data.loc[: 3 * seed, "y"] += 30
        assert not said(mmstats.l2e(FORMULA, data).fit, seed=seed)[1]


def discrete(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(3, size=(36, 4)), columns=list("abcd"))
    return data.assign(y=np.round(data.sum(axis=1) + 4 * rng.standard_t(1, 36)))


@pytest.mark.parametrize("function", [mmstats.l2e, mmstats.rlm])
def test_seeds_and_orders_agree_or_warn(function):
    for sample in range(4):
        data, silent = discrete(sample), []
        for seed in range(4):
            model = function(FORMULA, data.sample(frac=1, random_state=seed))
            result, text = said(model.fit, start="robust", seed=seed // 2 * seed)
            silent += [] if text else [result.params]
        assert not silent or np.ptp(silent, axis=0).max() < 0.1


def test_a_level_whose_two_rows_disagree_has_rival_minima():
    data = clean(0).assign(rare=np.arange(60) < 2)
    data.loc[0, "y"] += 30
    with pytest.warns(mmstats.DegenerateFitWarning, match="rival minima"):
        mmstats.l2e(f"{FORMULA} + rare", data).fit()


@pytest.mark.parametrize(
    "solver",
    [{"method": each} for each in ("auto", "mm", "irls", "newton")]
    + [{"acceleration": each} for each in ("squarem", "nesterov")],
)
def test_every_solver_gives_lmrobs_estimate_among_two_basins(solver):
    result = mmstats.rlm("medv ~ .", pd.DataFrame(LMROB["data"])).fit(start="robust", **solver)
    assert_allclose(result.params, LMROB["params"], rtol=3e-4)
    assert result.scale == pytest.approx(LMROB["scale"], rel=1e-6)


def test_a_shaped_mm_fit_does_not_depend_on_the_order_of_the_rows():
    wages = mmstats.datasets.load("wages")
    formula = "log(wage) ~ experience + tv(education, alpha=0.01)"
    given, ordered = (
        mmstats.rlm(formula, data).fit(start="robust")
        for data in (wages, wages.sort_values("wage"))
    )
    assert ordered.scale == pytest.approx(given.scale, rel=1e-6)
    assert given.scale == pytest.approx(0.46, abs=0.03)
    assert_allclose(ordered.params, given.params, rtol=1e-5)
