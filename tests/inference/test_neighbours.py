"""Panel and spatial covariances, and another covariance without a refit."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mmstats
from tests.support.catalog import MODELS, sample

pytestmark = pytest.mark.filterwarnings("ignore:There are only 2. periods")
PANEL = {"groups": "unit", "time": "t", "maxlags": 3}
SPACE = {"lat": "lat", "lon": "lon", "cutoff": 150}
KINDS = {"hac-panel": PANEL, "hac-groupsum": PANEL, "conley": SPACE}


def placed(rows):
    """A panel of 25 periods, scattered across the date line."""
    rng, (unit, t) = np.random.default_rng(0), np.divmod(np.arange(rows), 25)
    lon = (rng.uniform(160, 200, rows) + 180) % 360 - 180
    return {"unit": unit, "t": t, "lat": rng.uniform(40, 60, rows).round(), "lon": lon.round(1)}


def panel(rows=300):
    x, noise = np.random.default_rng(1).normal(size=(2, rows))
    return pd.DataFrame({"x": x, "y": x + noise, "hit": 1 * (x + noise > 0), **placed(rows)})


DATA = panel()


def direct(data, weights):
    X = np.column_stack([np.ones(len(data)), data.x])
    pulls = np.linalg.pinv(X) * mmstats.ols("y ~ x", data).fit().resid.to_numpy()
    return pulls @ weights @ pulls.T


@pytest.mark.parametrize(("name", "formula"), [("ols", "y ~ x"), ("logit", "hit ~ x")])
@pytest.mark.parametrize(
    ("kind", "key"), [("hac-panel", "groups"), ("hac-panel", "time"), ("hac-groupsum", "time")]
)
@pytest.mark.parametrize(
    "more",
    [{}, {"use_correction": False}, {"use_correction": "cluster"}, {"use_correction": "hac"}],
)
def test_panels_equal_statsmodels(name, formula, kind, key, more):
    keywords = {key: DATA[PANEL[key]].to_numpy(), "maxlags": 3, **more}
    ours = getattr(mmstats, name)(formula, DATA).fit(cov_type=kind, cov_kwds=keywords)
    theirs = getattr(smf, name)(formula, DATA).fit(cov_type=kind, cov_kwds=keywords, disp=0)
    assert_allclose(ours.cov_params(), theirs.cov_params(), 1e-6)
    assert_allclose(ours.pvalues, theirs.pvalues, 1e-4)


@pytest.mark.parametrize("kind", ["hac-panel", "hac-groupsum"])
def test_gaps_count_in_any_order_and_any_calendar(kind):
    data = DATA[~DATA.t.isin([4, 5, 11])].sample(230, random_state=0)
    t, unit = data.t.to_numpy(), data.unit.to_numpy()
    weights = (1 - np.abs(t - t[:, None]) / 4).clip(0)
    expected = direct(data, weights * ((unit == unit[:, None]) | (kind == "hac-groupsum")))
    months = pd.period_range("2001-01", periods=25, freq="M")[t]
    days = pd.date_range("2021-03-20", periods=25, tz="Europe/Paris")[t]
    for time in (t, 1900.0 + 5 * t, months, months.to_timestamp(how="end"), days):
        keywords = PANEL | {"use_correction": False}
        result = mmstats.ols("y ~ x", data.assign(t=time)).fit(cov_type=kind, cov_kwds=keywords)
        assert_allclose(result.cov_params(), expected, 1e-9)


@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
def test_conley_is_the_sum_over_all_pairs(kernel):
    data = panel(2600)
    lat, lon = np.radians(data[["lat", "lon"]].to_numpy().T)
    across = np.outer(np.cos(lat), np.cos(lat)) * np.sin((lon - lon[:, None]) / 2) ** 2
    reach = 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat - lat[:, None]) / 2) ** 2 + across)) / 150
    expected = direct(data, (reach <= 1) * (1 - reach * (kernel == "bartlett")))
    result = mmstats.ols("y ~ x", data).fit(cov_type="conley", cov_kwds=SPACE | {"kernel": kernel})
    assert_allclose(result.cov_params(), expected, 1e-8)


def test_an_indefinite_covariance_is_mended_and_says_so():
    data = DATA.assign(y=DATA.y + 5 * (-1) ** DATA.t)
    keywords = {"time": "t", "maxlags": 1, "kernel": "uniform"}
    result = mmstats.ols("y ~ x", data).fit(cov_type="hac-groupsum", cov_kwds=keywords)
    with pytest.warns(mmstats.InferenceWarning, match="not positive semidefinite"):
        assert np.linalg.eigvalsh(result.cov_params())[0] > -1e-12
    assert "not positive semidefinite" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize(
    ("name", "right"),
    [*((n, "x + z") for n in MODELS), *((n, "x | unit") for n in ("ols", "quantreg"))],
)
@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_every_model_has_them_without_a_refit_and_saves_them(name, right):
    built, own = MODELS[name].build(right, sample(400).assign(**placed(400))), MODELS[name].own
    plain = built.fit(**own)
    for kind, keywords in KINDS.items():
        result = plain.get_robustcov_results(kind, **keywords)
        assert result.cov_type == kind and np.all(np.abs(np.log(result.bse / plain.bse)) < 0.9)
        for keep_data in (False, True):
            result.save(file := io.BytesIO(), keep_data=keep_data)
            loaded = mmstats.load(io.BytesIO(file.getvalue()))
            assert str(loaded.summary()) == str(result.summary())
    assert_allclose(built.fit(cov_type=kind, cov_kwds=keywords, **own).bse, result.bse)
    assert_allclose(
        loaded.get_robustcov_results(
            plain.cov_type if "|" not in right else kind, **keywords if "|" in right else {}
        ).bse,
        (result if "|" in right else plain).bse,
        1e-6,
    )


def test_other_errors_follow_statsmodels_and_drop_the_old_ones():
    with pytest.warns(mmstats.InferenceWarning, match="only 12 clusters"):
        ours = mmstats.ols("y ~ x", DATA).fit().get_robustcov_results("cluster", groups=DATA.unit)
    theirs = smf.ols("y ~ x", DATA).fit()
    assert_allclose(ours.pvalues, theirs.get_robustcov_results("cluster", groups=DATA.unit).pvalues)
    assert_allclose(ours.get_robustcov_results().pvalues, theirs.get_robustcov_results().pvalues)
    assert "only 12" not in str(ours.get_robustcov_results("CR2", cluster="unit").summary())
    built = mmstats.quantreg("y ~ x", DATA)
    again = built.fit([0.31, 0.61]).bootstrap(5, seed=0).get_robustcov_results(cluster="t")
    assert_allclose(again[0.61].bse, built.fit(0.61, cluster="t").bse)
    with pytest.raises(ValueError, match="errors of its own"):
        mmstats.ols("y ~ x", DATA).fit_regularized(alpha=0.1).get_robustcov_results()


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("conley", {"lat": "lon"}, "lat is out of range in rows 0"),
        ("conley", {"cutoff": None}, "need cutoff"),
        ("conley", {"cutoff": -1}, "positive number of kilometres"),
        ("conley", {"cutoff": 1e4}, "all the rows neighbours"),
        ("conley", {"lon": DATA.lon.where(DATA.t > 0)}, "lon is missing"),
        ("hac-panel", {"time": DATA.t // 2}, "time is repeated within a unit, in rows 0, 1"),
        ("hac-panel", {"time": "x"}, "whole numbers, dates or periods"),
        ("hac-panel", {"time": DATA.t.astype(str)}, "whole numbers, dates or periods"),
        ("hac-groupsum", {"time": None}, "need cov_kwds"),
        ("hac-groupsum", {"time": 0 * DATA.t}, "one value"),
    ],
)
def test_bad_input_is_named(kind, change, message):
    with pytest.raises(ValueError, match=message):
        mmstats.ols("y ~ x", DATA).fit(cov_type=kind, cov_kwds=KINDS[kind] | change)


def test_shared_shocks_need_many_periods():
    with pytest.warns(mmstats.InferenceWarning, match="only 25 periods. With fewer than 100"):
        mmstats.ols("y ~ x", DATA).fit(cov_type="hac-groupsum", cov_kwds=PANEL)
