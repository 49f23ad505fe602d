"""Quantiles by moments, against the three steps taken with statsmodels and dummies."""

import io
from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import mmstats

LEVELS = [0.23, 0.5, 0.81]
SLOPES = ["x", "z"]
ABSORBED = "y ~ x + z | unit + year"
DUMMIES = {"": "", "| unit + year": "+ C(unit) + C(year)", "| unit[z]": "+ C(unit) + C(unit):z"}


@cache
def panel(units=41, periods=9, seed=0):
    rng, n = np.random.default_rng(seed), units * periods
    unit, year = np.divmod(np.arange(n), periods)
    x, z = rng.uniform(-2, 2, n), rng.normal(size=n)
    y = rng.normal(size=units)[unit] + x - z + (1 + 0.3 * x) * (rng.gamma(4, 0.5, n) - 2)
    weights = {"w": rng.uniform(0.5, 2, n), "f": rng.integers(1, 4, n)}
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": unit, "year": year, **weights})


def by_hand(right, data, levels, weights=1.0):
    """The location and scale fits, and the quantiles of the standardized residuals."""
    weights = weights + np.zeros(len(data))
    location = smf.wls(f"y ~ {right}", data, weights=weights).fit()
    scale = smf.wls(f"y ~ {right}", data.assign(y=location.resid.abs()), weights=weights).fit()
    ratios = (location.resid / scale.fittedvalues).to_numpy()
    order = np.argsort(ratios)
    shares = np.cumsum(weights[order]) / weights.sum()
    ends = [ratios[order[np.searchsorted(shares, np.add(levels, d))]] for d in (-1e-11, 1e-11)]
    return location, scale, np.mean(ends, axis=0)


def reloaded(result, keep_data):
    result.save(file := io.BytesIO(), keep_data=keep_data)
    return mmstats.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("effects", DUMMIES)
def test_the_three_steps(effects, weighted):
    data, terms = panel(), "x" if "[" in effects else "x + z"
    weights = data["w"].to_numpy() if weighted else 1.0
    location, scale, points = by_hand(f"{terms} {DUMMIES[effects]}", data, LEVELS, weights)
    model = mmstats.mmqreg(f"y ~ {terms} {effects}", data, weights="w" if weighted else None)
    result = model.fit(LEVELS)
    names = result.params.index
    for ours, theirs in ((result.location, location), (result.scale_model, scale)):
        assert_allclose(ours.params, theirs.params[names], atol=1e-9)
        assert_allclose(ours.predict(data), theirs.fittedvalues, atol=1e-8)
        assert_allclose(ours.resid, theirs.resid, atol=1e-8)
    for q, point in zip(LEVELS, points, strict=True):
        assert_allclose(result.params[q], (location.params + point * scale.params)[names])
        fitted = location.fittedvalues + point * scale.fittedvalues
        assert_allclose(result.fittedvalues[q], fitted, atol=1e-8)
        assert_allclose(result[q].predict(data), fitted, atol=1e-8)
        assert_allclose(model.fit(q).bse, result.bse[q])
    assert result.convergence.converged


@pytest.mark.parametrize("formula", ["y ~ x + z", ABSORBED])
@pytest.mark.parametrize(
    "errors",
    [
        {"cov_type": "HC1"},
        {"cluster": "unit"},
        {"cluster": ["unit", "year"]},
        {"cov_type": "HAC"},
        {"cov_type": "hac-panel", "cov_kwds": {"groups": "unit", "time": "year", "maxlags": 2}},
    ],
)
def test_the_location_has_the_errors_of_least_squares(formula, errors):
    ours, theirs = (
        function(formula, panel(21, 21), weights="w").fit(**errors)
        for function in (mmstats.mmqreg, mmstats.ols)
    )
    assert_allclose(ours.location.bse, theirs.bse)


@pytest.mark.parametrize("formula", ["y ~ x + z", ABSORBED])
def test_the_errors_of_the_scale_are_its_derivatives_in_the_weights(formula):
    data = panel(21, 6)

    def scale(unit, step):
        weights = 1 + step * (data["unit"] == unit)
        return mmstats.mmqreg(formula, data, weights=weights).fit().scale_model.params

    moves = np.array([(scale(unit, 1e-6) - scale(unit, 0)) / 1e-6 for unit in range(21)])
    result = mmstats.mmqreg(formula, data).fit(cluster="unit", cov_kwds={"use_correction": False})
    assert_allclose(result.scale_model.cov_params(), moves.T @ moves, rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ x + z", ABSORBED])
def test_the_errors_are_those_of_the_bootstrap(formula):
    result = mmstats.mmqreg(formula, panel(200, 6)).fit([0.2, 0.8])
    drawn = result.bootstrap(300, seed=0)
    assert_allclose(drawn.bse, result.bse, rtol=0.15)
    assert_allclose(
        drawn.test_equal_slopes().statistic, result.test_equal_slopes().statistic, rtol=0.25
    )
    assert_allclose(result.bootstrap(400, "wild", seed=0).bse, result.bse, rtol=0.15)
    assert_allclose(drawn.conf_int(method="bca"), result.conf_int(), atol=0.06)


def test_a_unit_drawn_twice_counts_twice():
    data = panel(3, 30)
    with pytest.warns(mmstats.InferenceWarning):
        draws = mmstats.mmqreg("y ~ x | unit", data).fit(0.31).bootstrap(20, seed=0).draws["x"]
    possible = []
    for drawn in {tuple(sorted(each)) for each in np.ndindex(3, 3, 3)}:
        rows = pd.concat(data[data["unit"] == u].assign(unit=k) for k, u in enumerate(drawn))
        location, scale, point = by_hand("x + C(unit)", rows.reset_index(drop=True), 0.31)
        possible.append(location.params["x"] + point * scale.params["x"])
    assert draws.round(8).nunique() > 4
    assert np.abs(np.subtract.outer(draws.to_numpy(), possible)).min(axis=1).max() < 1e-9


def test_turning_the_response_over_mirrors_the_quantiles():
    ours, mirrored = (
        mmstats.mmqreg(ABSORBED, panel(40, 5).eval(f"y = {sign} * y")).fit(q)
        for sign, q in ((1, 0.25), (-1, 0.75))
    )
    assert_allclose(ours.params, -mirrored.params)
    assert_allclose(ours.bse, mirrored.bse)


def test_arrays_counts_and_kept_singletons():
    data = panel()
    repeated = mmstats.mmqreg(ABSORBED, data.loc[data.index.repeat(data["f"])]).fit(LEVELS)
    given = {"absorb": data[["unit", "year"]], "freq_weights": data["f"]}
    counted = mmstats.MMQuantReg(data["y"], data[SLOPES], **given).fit(LEVELS)
    assert_allclose(counted.params, repeated.params)
    assert_allclose(counted.bse, repeated.bse)
    more = pd.concat([data, data[:30].assign(unit=100 + np.arange(30))], ignore_index=True)
    kept = mmstats.mmqreg(ABSORBED, more, singletons="keep").fit(LEVELS)
    assert_allclose(kept.params, mmstats.mmqreg(ABSORBED, data).fit(LEVELS).params)


@pytest.mark.parametrize("periods", [4, 10])
def test_the_split_panel_jackknife(periods):
    data = panel(41, periods)
    result = mmstats.mmqreg(ABSORBED, data).fit([0.5, 0.81])
    assert "split_panel_jackknife" in str(result[0.81].summary())
    assert "split_panel_jackknife" not in str(result[0.5].summary())
    halves = []
    for _, half in data.groupby(data["year"] < periods / 2):
        location, scale, point = by_hand("x + z + C(unit) + C(year)", half, 0.81)
        halves.append((location.params + point * scale.params)[SLOPES])
    corrected = reloaded(result.split_panel_jackknife("year"), True)
    assert_allclose(corrected.params[0.81], 2 * result.params[0.81] - sum(halves) / 2)
    assert np.all((corrected.bse > 0.7 * result.bse) & (corrected.bse < 3 * result.bse))


@pytest.mark.parametrize("keep_data", [False, True])
@pytest.mark.parametrize("formula", ["y ~ x + z", ABSORBED])
def test_saving(formula, keep_data):
    result = mmstats.mmqreg(formula, panel()).fit(LEVELS).bootstrap(20, seed=0)
    again = reloaded(result, keep_data)
    level, scale = reloaded(again[0.5], keep_data), reloaded(result.scale_model, keep_data)
    pairs = [(result, again), (result[0.5], level), (result.location, again.location)]
    for ours, loaded in (
        *pairs,
        (result.scale_model, level.scale_model),
        (again.scale_model, scale),
    ):
        assert str(loaded.summary()) == str(ours.summary())
        assert_allclose(loaded.predict(panel()[:5]), ours.predict(panel()[:5]))


def test_it_reports_as_quantreg_does():
    result = mmstats.mmqreg(ABSORBED, panel()).fit(LEVELS)
    assert "cluster (unit)" in str(result.summary())
    assert result.test_equal_slopes("x").pvalue < 0.01 < result.test_equal_slopes("z").pvalue
    assert result.test_equal_slopes().df == 2
    assert list(result.wald_test_terms().table["df_constraint"]) == [2, 2]
    assert result.t_test("0.81:x = 0.23:x").pvalue < 0.01
    assert result.effects["unit"].shape == (41, 3)
    assert len(result.tidy()) == 6
    assert_allclose(result[0.5].get_margeff().margeff_se, result.bse[0.5])
    assert "MMQuantReg" in str(mmstats.table([result.location, result.scale_model, result]))
    result.plot(terms="x", ax=Figure().subplots())


def test_scales_that_are_not_positive_are_counted():
    data = panel().eval("y = x + z * exp(1.5 * x)")
    count = (by_hand("x", data, 0.5)[1].fittedvalues <= 0).sum()
    with pytest.warns(mmstats.InferenceWarning, match=f"{count} of 369 fitted scales"):
        mmstats.mmqreg("y ~ x", data).fit(LEVELS)
    short = mmstats.mmqreg(ABSORBED, panel(200, 3)).fit()
    assert f"{(short.scale_model.fittedvalues <= 0).sum()} of 600 fitted" in str(short.summary())


@pytest.mark.filterwarnings("ignore:.*fitted scales")
@pytest.mark.parametrize("right", ["x", "I(x > 0)", "x | unit"])
def test_a_mass_point_gets_no_stars(right):
    data = panel().assign(y=lambda d: (0.3 * d["x"] + d["z"] - 0.5).clip(0))
    result = mmstats.mmqreg(f"y ~ {right}", data).fit([0.3, 0.95])
    with pytest.warns(mmstats.InferenceWarning, match="q = 0.3 .* mass point"):
        found = [result.pvalues, result.bootstrap(20, seed=0).pvalues]
        assert result[0.3].bse.isna().all()
    for pvalues in found:
        assert pvalues[0.3].isna().all() and pvalues[0.95].notna().all()
    assert result.scale_model.bse.notna().all()


def test_a_level_seen_once_is_noted_and_lost_by_some_replicates():
    result = mmstats.mmqreg("y ~ x + once", panel().assign(once=np.arange(369) == 7)).fit(LEVELS)
    assert "rest on a single row" in " ".join(str(result.summary()).split())
    with pytest.warns(mmstats.InferenceWarning) as caught:
        draws = result.bootstrap(20, seed=0).draws[0.5]
    assert "lost every row" in str(caught[0].message)
    assert draws["once[T.True]"].isna().any() and draws["x"].notna().all()


def test_refusals():
    data = panel()
    model = mmstats.mmqreg("y ~ x + z", data)
    plain = mmstats.quantreg("y ~ x + z", data).fit()
    for match, call in [
        ("no penalty", model.fit_regularized),
        ("no penalty", model.fit_path),
        ("no constraints", lambda: model.fit_constrained("x = 1")),
        ("no shape terms", lambda: mmstats.mmqreg("y ~ increasing(x)", data)),
        ("minimize no loss", model.fit().lr_test_terms),
        ("different models", lambda: plain.compare_lr_test(model.fit())),
        ("two rows a unit", mmstats.mmqreg(ABSORBED, panel(41, 2)).fit),
        ("fitted exactly", mmstats.mmqreg("I(2 * x) ~ x", data).fit),
        ("strictly between", lambda: model.fit(1)),
    ]:
        with pytest.raises(ValueError, match=match):
            call()
    with pytest.raises(NotImplementedError, match="mmqreg needs all the rows"):
        mmstats.mmqreg("y ~ x", dd.from_pandas(data, npartitions=2))
