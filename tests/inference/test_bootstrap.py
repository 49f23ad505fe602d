"""The bootstrap: its replicates against separate fits, and its intervals against SciPy's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mmstats
from mmstats._inference.schemes import Scheme
from mmstats._solvers.replicates import replicator
from tests.support.catalog import MODELS, sample
from tests.support.linear_programs import check_loss, optimum, problem

DATA = sample(400)
OLS = mmstats.ols("y ~ x + z", DATA)


def replicates_of(result, method, count):
    fit = result._fit
    replicates = Scheme(method).perturb(fit.objective, fit.scores(), 0, count)
    thetas = replicator(fit.objective, fit.theta, fit.solve)(replicates, count)
    return replicates.design.rows.whole().weights, fit.coordinates.params(thetas)


@pytest.mark.parametrize("kind", ["continuous", "tied", "weighted"])
@pytest.mark.parametrize(("n", "p"), [(60, 3), (1200, 4), (400, 34)])
@pytest.mark.parametrize("levels", [[0.7], [0.25, 0.6]])
def test_each_quantile_replicate_is_an_exact_optimum(kind, n, p, levels):
    y, X, weights = problem(kind, n, p, seed=0)
    result = mmstats.CompositeQuantReg(y, X, weights=weights).fit(levels)
    for counts, params in zip(*replicates_of(result, "pairs", 4), strict=True):
        resid = (y - X[:, 1:] @ params[len(levels) :])[:, None] - params[: len(levels)]
        found = check_loss(resid, np.array(levels), counts)
        assert found == pytest.approx(optimum(y, X, levels, counts), rel=1e-9)


@pytest.mark.parametrize("name", ["ols", "l2e", "logit", "poisson", "mnlogit", "cox"])
def test_each_smooth_replicate_is_the_weighted_fit(name):
    result = MODELS[name].fit("x + z", DATA)
    errors = np.ravel(result.bse, order="F")
    for weights, params in zip(*replicates_of(result, "multiplier", 5), strict=True):
        refit = MODELS[name].fit("x + z", DATA, weights=weights)
        assert np.all(np.abs(params - np.ravel(refit.params, order="F")) < 0.01 * errors)


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild", "block"])
@pytest.mark.parametrize("name", ["ols", "l2e", "quantreg", "composite"])
def test_errors_are_near_the_sandwich(name, method):
    result = MODELS[name].fit("x + z", DATA)
    resampled = result.bootstrap(400, method, seed=1)
    pd.testing.assert_series_equal(resampled.params, result.params)
    # 400 draws miss an error by 3.5%. A quantile's sandwich has the noise of a density too.
    rtol = 0.2 if name in ("quantreg", "composite") else 0.15
    assert_allclose(resampled.bse[["x", "z"]], result.bse[["x", "z"]], rtol=rtol)
    assert_allclose(resampled.cov_params(), resampled.draws.cov())
    assert f"400 {method} bootstrap" in " ".join(resampled.summary().as_text().split())
    assert result.cov_type != resampled.cov_type == "bootstrap"


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild"])
def test_clusters_and_counts_are_respected(method):
    copies = DATA.loc[DATA.index.repeat(4)].rename_axis("row").reset_index()
    single = OLS.fit(cov_type="HC0").bse
    clustered = mmstats.ols("y ~ x + z", copies).fit(cluster="row")
    assert_allclose(clustered.bootstrap(800, method, seed=0).bse, single, rtol=0.1)
    counted = mmstats.ols("y ~ x + z", DATA, freq_weights=np.full(400, 4)).fit()
    assert_allclose(counted.bootstrap(800, method, seed=0).bse, single / 2, rtol=0.1)


def test_blocks_keep_autocorrelation():
    noise = np.convolve(np.random.default_rng(0).normal(size=3004), np.ones(5), "valid")
    result = mmstats.ols("y ~ 1", {"y": noise}).fit()
    found = result.bootstrap(600, "block", seed=0, block_length=40).bse.iloc[0]
    assert found == pytest.approx(5 / np.sqrt(3000), rel=0.15)


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_intervals_are_scipys(method):
    y = np.random.default_rng(0).exponential(size=40) ** 2
    resampled = mmstats.ols("y ~ 1", {"y": y}).fit().bootstrap(4000, seed=0)
    draws = resampled.draws.to_numpy()[:, 0]
    given = type("Given", (), {"bootstrap_distribution": draws})
    theirs = stats.bootstrap((y,), np.mean, n_resamples=0, bootstrap_result=given, method=method)
    limits = resampled.conf_int(method=method).iloc[0]
    assert_allclose(limits, theirs.confidence_interval, atol=0.04 * draws.std())


def test_a_seed_gives_the_same_draws_for_any_number_of_jobs():
    result = mmstats.quantreg("y ~ x + z", DATA).fit(q=[0.3, 0.7])
    one, two = (result.bootstrap(300, seed=5, n_jobs=jobs) for jobs in (1, 2))
    assert_allclose(one.draws, two.draws, rtol=1e-12)
    assert_allclose(one[0.7].draws, result[0.7].bootstrap(300, seed=5).draws, rtol=1e-9)
    assert one.draws[0.3, "x"].corr(one.draws[0.7, "x"]) > 0.2
    assert one.conf_int(method="bca").shape == (6, 2)
    assert not np.allclose(one.draws, result.bootstrap(300, seed=6).draws)


@pytest.mark.parametrize("name", ["ols", "l2e", "quantreg"])
@pytest.mark.parametrize("rare", ["0 first", "z last"])
@pytest.mark.filterwarnings("ignore:The bootstrap errors of .*g.T.* threefold")
def test_a_lost_level_is_reported_and_spares_the_other_terms(name, rare):
    result = MODELS[name].fit("x + g", DATA.assign(g=[rare, *DATA["g"][1:]]))
    with pytest.warns(mmstats.InferenceWarning, match="lost every row of some level"):
        resampled = result.bootstrap(200, seed=0)
    assert resampled.draws["x"].notna().all()
    assert 0.25 < resampled.draws.iloc[:, -2].isna().mean() < 0.5
    assert resampled.bse["x"] == pytest.approx(result.bse["x"], rel=0.35)


def test_failed_replicates_are_counted():
    result = mmstats.l2e("y ~ x + z", DATA.head(16)).fit()
    with pytest.warns(mmstats.InferenceWarning, match=r"\d+ of 60 replicates failed"):
        resampled = result.bootstrap(60, seed=0)
    failed = resampled.draws.isna().any(axis=1).sum()
    assert f"{failed} of 60 replicates failed" in resampled.summary().as_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reps": 1}, "reps must be a whole number"),
        ({"method": "wilde"}, "Did you mean 'wild'"),
        ({"method": "block", "groups": "firm"}, "to resample clusters"),
        ({"block_length": 5}, "goes with"),
        ({"method": "block", "block_length": 300}, "at most half"),
        ({"groups": ["firm", "g"]}, "one way of clustering"),
    ],
)
def test_bad_arguments_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        OLS.fit().bootstrap(**options)


def test_few_clusters_warn_and_intervals_need_draws():
    with pytest.warns(mmstats.InferenceWarning, match="only 3 clusters"):
        OLS.fit().bootstrap(50, "wild", groups="g", seed=0)
    with pytest.raises(ValueError, match=r"call bootstrap\(\) first"):
        OLS.fit().conf_int(method="bca")
