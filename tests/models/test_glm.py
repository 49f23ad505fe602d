"""Generalized linear models against statsmodels, and on the inputs that users bring."""

import io
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import mmstats
from tests.support.likelihood import assert_close, is_separated, warns_of_separation

F, L = sm.families, sm.families.links
N = 400


@cache
def data():
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1, 1, (2, N))
    g = np.arange(N) % 8
    mean = np.exp(1 + 0.4 * x - 0.2 * z + 0.03 * g)
    trials = rng.integers(1, 9, N)
    won = rng.binomial(trials, 0.4 + 0.2 * x)
    columns = {
        "real": mean + rng.normal(size=N),
        "cost": rng.gamma(4, mean / 4),
        "count": rng.poisson(mean * rng.gamma(5, 0.2, N)),
        "claims": rng.gamma(rng.poisson(mean / 2) + 1e-300, 2),
        "event": 1.0 * (rng.random(N) < 0.4 + 0.2 * x),
        "won": won,
        "lost": trials - won,
        "share": won / trials,
        "trials": trials,
        "w": rng.uniform(0.5, 4, N),
        "f": rng.integers(1, 4, N),
        "wait": rng.wald((0.15 + 0.05 * x) ** -0.5, 30),
    }
    return pd.DataFrame({"x": x, "z": z, "g": g, "firm": np.arange(N) % 40, **columns})


def _families():
    positive = [L.Log(), L.Identity(), L.InversePower()]
    chances = [L.Logit(), L.Probit(), L.Cauchy(), L.Log(), L.LogC(), L.CLogLog(), L.LogLog()]
    chances += [L.Identity(), L.CDFLink(stats.t(4))]
    counts = [L.Log(), L.Identity(), L.Sqrt()]
    yield from (("real", F.Gaussian(link)) for link in positive)
    yield from (("event", F.Binomial(link)) for link in chances)
    yield from (("count", F.Poisson(link)) for link in counts)
    yield from (("cost", F.Gamma(link)) for link in positive)
    yield from (("wait", F.InverseGaussian(link)) for link in [*positive, L.InverseSquared()])
    for link in [*counts, L.NegativeBinomial(0.3), L.Power(0.25)]:
        yield "count", F.NegativeBinomial(link, alpha=0.3)
    yield from (("claims", F.Tweedie(link, var_power=1.5)) for link in (L.Log(), L.Power(0.3)))


FAMILIES = {f"{type(f).__name__}-{type(f.link).__name__}": (y, f) for y, f in _families()}
SOME = ["Gaussian-Log", "Binomial-CLogLog", "Poisson-Log", "Gamma-InversePower", "Tweedie-Log"]


def theirs(formula, family, arguments=None, frame=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = smf.glm(
            formula, data() if frame is None else frame, family=family, **arguments or {}
        )
        # From its own start, statsmodels leaves the range of some links.
        start = np.eye(model.exog.shape[1])[0] * family.link(model.endog.mean())
        return model.fit(start, tol=1e-12, tol_criterion="params", maxiter=500, **options)


def assert_same(ours, peer, names=("params", "bse", "scale", "deviance", "pearson_chi2", "llf")):
    for name in names:
        np.testing.assert_allclose(
            getattr(ours, name), getattr(peer, name), 1e-6, 1e-7, err_msg=name
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_and_link_equals_statsmodels(name):
    y, family = FAMILIES[name]
    model, peer = mmstats.glm(f"{y} ~ x + z", data(), family=family), theirs(f"{y} ~ x + z", family)
    ours = model.fit()
    assert_same(ours, peer)
    assert_same(ours, peer, ["llnull", "null_deviance", "aic", "bic_llf", "bic_deviance", "null"])
    rows = ["pearson", "deviance", "working", "response", "anscombe_scaled"]
    assert_same(ours, peer, ["fittedvalues", *(f"resid_{each}" for each in rows)])
    assert_close(ours.pseudo_rsquared(), peer.pseudo_rsquared())
    assert_close(ours.get_prediction().se_mean, peer.get_prediction().se_mean, 1e-5)
    limits = np.sort(peer.get_prediction().conf_int())
    assert_close(ours.get_prediction().conf_int(), limits, 1e-5)
    robust = theirs(f"{y} ~ x + z", family, cov_type="HC0")
    assert_close(model.fit(cov_type="HC0").bse, robust.bse, 1e-5)
    for method in ("IRLS", "newton", "mm"):
        assert_close(model.fit(method=method).params, ours.params, 1e-6, 1e-7)


@pytest.mark.parametrize("name", SOME)
def test_weights_offsets_scales_and_clusters_equal_statsmodels(name):
    (y, family), frame = FAMILIES[name], data()
    formula, offset = f"{y} ~ x + z", 0.02 * frame["w"]
    arguments = {"var_weights": frame["w"], "freq_weights": frame["f"], "offset": offset}
    model = mmstats.glm(formula, frame, family=family, **arguments)
    for scale in (None, "X2", "dev", 2.5):
        ours, peer = model.fit(scale=scale), theirs(formula, family, arguments, scale=scale)
        assert_same(ours, peer)
    assert_same(ours, peer, ["null_deviance", "resid_pearson", "resid_deviance"])
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": frame["firm"]}}
    ours = mmstats.glm(formula, frame, family=family).fit(**clustered)
    peer = theirs(formula, family, **clustered)
    assert_close(ours.bse, peer.bse, 1e-5)
    assert_same(ours.get_margeff(), peer.get_margeff(), ["margeff", "margeff_se"])


def test_successes_and_failures_are_a_response():
    frame, peer = data(), theirs("won + lost ~ x + z", F.Binomial())
    for left in ("won + lost", "cbind(won, `lost`)"):
        assert_same(mmstats.glm(f"{left} ~ x + z", frame, family="binomial").fit(), peer)
    X = sm.add_constant(frame[["x", "z"]])
    for counts in (frame[["won", "lost"]], frame[["won", "lost"]].to_numpy()):
        assert_same(mmstats.GLM(counts, X, F.Binomial()).fit(), peer)
    shares = mmstats.glm("share ~ x + z", frame, family="binomial", var_weights="trials").fit()
    assert_same(shares, peer, ["params", "bse", "deviance"])
    assert_close(shares.llr_pvalue, stats.chi2.sf(peer.null_deviance - peer.deviance, 2))
    some = frame.assign(won=frame["won"] * (frame.g > 0), lost=frame["lost"] * (frame.g > 0))
    ours = mmstats.glm("won + lost ~ x", some, family="binomial", subset="f > 1").fit()
    assert_same(ours, theirs("won + lost ~ x", F.Binomial(), None, frame.query("g > 0 and f > 1")))


@pytest.mark.parametrize("name", FAMILIES)
def test_absorbed_effects_equal_dummies(name):
    y, family = FAMILIES[name]
    ours = mmstats.glm(f"{y} ~ x + z | g + f", data(), family=family).fit(scale="X2")
    peer = theirs(f"{y} ~ x + z + C(g) + C(f)", family, scale="X2")
    assert ours.convergence.converged
    assert_close(ours.params, peer.params[["x", "z"]], 1e-6, 1e-8)
    assert_close(ours.bse, peer.bse[["x", "z"]], 1e-5)
    assert_same(ours, peer, ["scale", "deviance", "null_deviance", "llf", "fittedvalues"])


@pytest.mark.parametrize(("own", "y"), [("logit", "event"), ("poisson", "count")])
@pytest.mark.parametrize("right", ["x + z", "x + z | firm", "z + increasing(x)"])
def test_it_equals_the_models_of_those_families(own, y, right):
    frame = data().assign(**{y: data()[y] * (data()["firm"] != 3)})
    family = "binomial" if own == "logit" else own
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmstats.SeparationWarning)
        ours = mmstats.glm(f"{y} ~ {right}", frame, family=family).fit()
        other = getattr(mmstats, own)(f"{y} ~ {right}", frame).fit()
    assert_same(ours, other, ["params", "bse", "llf", "nobs"])


@pytest.mark.parametrize("name", [*SOME, "Gaussian-Identity", "InverseGaussian-InverseSquared"])
def test_tests_penalties_and_files(name):
    y, family = FAMILIES[name]
    model = mmstats.glm(f"{y} ~ x + z", data(), family=family)
    full, small = model.fit(), mmstats.glm(f"{y} ~ z", data(), family=family).fit()
    expected = (small.deviance - full.deviance) / full.scale
    assert_close(full.compare_lr_test(small).statistic, expected)
    assert_close(full.lr_test_terms().loc["x", "statistic"], expected)
    assert_close(model.fit_constrained("x = 0").deviance, small.deviance)
    assert_close(model.fit_regularized("lasso", alpha=1e-10).params, full.params, 1e-4, 1e-6)
    assert_close(model.fit_regularized("ridge", alpha=1e-10).params, full.params, 1e-4, 1e-6)
    assert "x" in model.fit_regularized("scad", n_alphas=15, folds=3).selected
    assert_close(full.bootstrap(99, seed=0).bse, model.fit(cov_type="HC0").bse, 0.3)
    for keep in (True, False):
        full.save(file := io.BytesIO(), keep_data=keep)
        loaded = mmstats.load(io.BytesIO(file.getvalue()))
        assert loaded.summary().as_text() == full.summary().as_text()
        assert_close(loaded.predict(data()[:3]), full.predict()[:3])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("right", ["x + z", "x + z | g"])
def test_the_units_of_the_response_do_not_matter(unit, right):
    for name, (y, family) in FAMILIES.items():
        if name.startswith(("Gaussian", "Gamma", "InverseGaussian", "Tweedie")):
            scaled = data().assign(**{y: data()[y] * unit})
            first, second = (
                mmstats.glm(f"{y} ~ {right}", each, family=family).fit()
                for each in (data(), scaled)
            )
            assert_close(second.tvalues[["x", "z"]], first.tvalues[["x", "z"]], 1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog", "cauchit"])
@pytest.mark.parametrize("right", ["x + mark", "x + mark | g"])
def test_separation_warns(link, right):
    for mark in (data()["event"] * (data()["z"] > 0.5), data()["event"] + 0.3 * data()["z"]):
        model = mmstats.glm(
            f"event ~ {right}", data().assign(mark=mark), family="binomial", link=link
        )
        with pytest.warns(mmstats.SeparationWarning, match="mark"):
            assert not model.fit().convergence.converged


@pytest.mark.parametrize("link", ["logit", "cloglog", "cauchit"])
def test_separation_is_found_exactly_where_it_is(link):
    verdicts = []
    for seed in [*range(15), 105]:
        rng = np.random.default_rng(seed)
        X = np.c_[np.ones(20), rng.normal(size=20), np.arange(20) < 4]
        y = 1.0 * (X @ [0, 2, 1] + rng.logistic(size=20) > 0)
        verdicts.append(is_separated(X * (2 * y - 1)[:, None]))
        assert warns_of_separation(mmstats.GLM(y, X, "binomial", link=link)) == verdicts[-1], seed
    assert 0 < np.mean(verdicts) < 1


@pytest.mark.parametrize("name", ["Poisson-Log", "NegativeBinomial-Log", "Tweedie-Log"])
def test_a_level_of_zeros_is_separation(name):
    y, family = FAMILIES[name]
    frame = data().assign(y=np.where(data()["g"] == 2, 0, data()[y]))
    with pytest.warns(mmstats.SeparationWarning, match=r"C\(g\)\[T.2\]"):
        mmstats.glm("y ~ x + C(g)", frame, family=family).fit()
    assert mmstats.glm("y ~ x | g", frame, family=family).fit().nobs == N - N // 8


def test_a_mean_on_the_edge_of_its_range_warns():
    frame = data().assign(y=data()["count"] * (data()["x"] > 0))
    with pytest.warns(mmstats.ConvergenceWarning, match="edge of the family's range"):
        result = mmstats.glm("y ~ x", frame, family="poisson", link="identity").fit()
    assert not result.convergence.converged


def test_a_start_is_found_where_a_constant_has_no_mean():
    frame = data().assign(shift=0.5 * data()["z"])
    ours = mmstats.glm("cost ~ x + z", frame, family="gamma", offset="shift").fit()
    assert_close(ours.params + np.array([0, 0, 0.5]), theirs("cost ~ x + z", F.Gamma()).params)
    with pytest.raises(mmstats.DataError, match="No start was found"):
        mmstats.glm("cost ~ x - 1", frame, family="gamma").fit()


def test_an_interval_past_the_pole_of_a_link_is_unbounded():
    result = mmstats.glm("cost ~ x", data(), family="gamma").fit()
    pole = -result.params["Intercept"] / result.params["x"]
    low, high = result.get_prediction({"x": [0.98 * pole]}).conf_int()[0]
    assert 0 < low < high == np.inf


@pytest.mark.parametrize(
    "family", ["poisson", "negative_binomial", "gamma", F.Tweedie(var_power=1.5)]
)
@pytest.mark.parametrize("level", [2e3, 1e9])
def test_large_responses_that_vary_little(family, level):
    frame = data().assign(y=lambda d: np.round(level * np.exp(0.002 * d["real"])))
    result = mmstats.glm(
        "y ~ x + z", frame, family=family, link=None if family != "gamma" else "log"
    ).fit()
    assert result.convergence.converged
    assert_close(result.params, mmstats.ols("np.log(y) ~ x + z", frame).fit().params, 0, 1e-5)
    assert_close(result.deviance, result.pearson_chi2, 1e-2)


def test_a_normal_response_far_from_zero():
    far, near = (mmstats.glm(f"I(real + {k}) ~ x + z", data()).fit() for k in (1e9, 0))
    assert_close(far.tvalues[1:], near.tvalues[1:], 1e-5)
    assert_close(far.params["Intercept"] - 1e9, near.params["Intercept"], 1e-5)


def test_a_penalty_needs_a_mean_at_its_origin():
    with pytest.raises(ValueError, match="Add an intercept"):
        mmstats.glm("cost ~ w - 1", data(), family="gamma").fit_regularized()


def test_a_family_without_a_likelihood_says_so():
    result = mmstats.glm("cost ~ x", data(), family=F.Tweedie(var_power=2.5)).fit()
    assert_same(result, theirs("cost ~ x", F.Tweedie(var_power=2.5)), ["params", "bse", "deviance"])
    with pytest.raises(ValueError, match="no finite likelihood"):
        _ = result.aic
    assert "Deviance" in str(result.summary())


@pytest.mark.parametrize(
    ("left", "arguments", "error", "words"),
    [
        ("count", {"family": "gamma"}, mmstats.DataError, "'count' must be positive.*holds 0"),
        ("x", {"family": "poisson"}, mmstats.DataError, "'x' must not be negative"),
        ("x", {"family": "tweedie"}, mmstats.DataError, "tweedie family"),
        ("count", {"family": "binomial"}, mmstats.DataError, "0 or 1"),
        ("I(-cost)", {"link": "log"}, mmstats.DataError, "which this link cannot give"),
        ("cost", {"family": "gama"}, ValueError, "Did you mean 'gamma'"),
        ("cost", {"family": "quasipoisson"}, ValueError, 'scale="X2"'),
        ("cost", {"family": F.Gamma}, TypeError, r"Gamma\(\)"),
        ("cost", {"family": F.Gamma(), "link": "log"}, ValueError, "its own link"),
        ("cost", {"family": "gamma", "exposure": "w"}, ValueError, "log link"),
        ("cost", {"weights": "w", "var_weights": "w"}, ValueError, "one of weights"),
        ("x + won", {"family": "binomial"}, mmstats.DataError, "cannot be negative"),
    ],
)
def test_bad_input_names_its_cause(left, arguments, error, words):
    with pytest.raises(error, match=words):
        mmstats.glm(f"{left} ~ z", data(), **arguments).fit()
