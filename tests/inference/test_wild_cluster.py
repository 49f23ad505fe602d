"""The wild cluster test, against refits of every pattern of signs."""

import io
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mmstats
from mmstats.errors import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")


def sample(clusters=7, rows=140, seed=0):
    rng = np.random.default_rng(seed)
    g = (clusters * np.linspace(0, 0.999, rows) ** 1.3).astype(int)
    x, z, e = rng.normal(size=(3, clusters))[:, g] * 0.7 + rng.normal(size=(3, rows))
    y = 0.3 * x + 0.5 * z + e
    frame = pd.DataFrame({"g": g, "x": x, "z": z, "y": y, "w": rng.uniform(0.5, 2, rows)})
    return frame.assign(
        t=rng.integers(5, size=rows),
        firm=2 * g + rng.integers(2, size=rows),
        binary=1 * (y > 0),
        count=rng.poisson(np.exp(y / 2 + rng.normal(size=rows) / 2)),
        kind=np.digitize(y, [-0.7, 0.7]),
        time=np.exp(-y),
        event=1,
    )


def refitted(frame, factors, R, r, weights):
    """The p-value from a least-squares fit, with dummies, of each bootstrap sample."""
    dummies = [pd.get_dummies(frame[name]).to_numpy(float) for name in factors]
    X = np.column_stack([frame.x, frame.z, np.ones(len(frame)), *dummies])
    X, y = X * np.sqrt(weights)[:, None], frame.y.to_numpy() * np.sqrt(weights)
    solver, g = np.linalg.pinv(X), frame.g.to_numpy()
    pull = np.array(R) @ solver[:2]
    resid = y - X @ solver @ y + pull.T @ np.linalg.solve(pull @ pull.T, pull @ y - r)

    def statistic(drawn):
        parts = (pull * (drawn - X @ (solver @ drawn))) @ np.eye(g.max() + 1)[g]
        return (pull @ drawn - r) @ np.linalg.solve(parts @ parts.T, pull @ drawn - r)

    signs = np.array(list(product([-1, 1], repeat=g.max() + 1)))
    drawn = np.array([statistic(y - resid + resid * each[g]) for each in signs])
    return np.mean(drawn >= statistic(y) * (1 - 1e-9))


@pytest.mark.parametrize(
    ("factors", "weighted"),
    [([], False), ([], True), (["firm"], False), (["t"], False), (["firm", "t"], True)],
)
def test_the_enumerated_test_equals_refits(factors, weighted):
    frame = sample(8)
    formula = "y ~ x + z" + (" | " + " + ".join(factors) if factors else "")
    fit = mmstats.wls(formula, frame, weights="w") if weighted else mmstats.ols(formula, frame)
    fit, weights = fit.fit(cluster="g"), frame.w.to_numpy() ** weighted
    cases = {f"x = {value}": ([[1, 0]], [value]) for value in (0.1, 0.2, 0.4)}
    cases |= {"x = z": ([[1, -1]], [0]), "x = 0.2, z = 0.4": (np.eye(2), [0.2, 0.4])}
    for text, (R, r) in cases.items():
        test = fit.wild_cluster_test(text, weights="rademacher")
        assert (test.reps, test.pvalue) == (256, refitted(frame, factors, R, r, weights))
        assert abs(test.statistic) ** (3 - test.df) == pytest.approx(fit.f_test(text).fvalue)
    assert fit.wild_cluster_test("x").statistic == pytest.approx(fit.tvalues["x"])


def test_a_logit_perturbs_the_scores_of_the_restricted_fit():
    frame = sample(8)
    X = np.column_stack([frame.x, frame.z, np.ones(len(frame))])
    p = sm.Logit(frame.binary.to_numpy(), X[:, 1:], offset=0.1 * X[:, 0]).fit(disp=0).predict()
    spread = np.sqrt(p * (1 - p))
    working = frame.assign(y=(frame.binary - p) / spread**2)
    fit = mmstats.logit("binary ~ x + z", frame).fit(cluster="g")
    expected = refitted(working, [], [[1, 0]], [0], spread**2)
    assert fit.wild_cluster_test("x = 0.1", weights="rademacher").pvalue == expected


MODELS = {
    "ols": (mmstats.ols, "y ~ x + z", {}),
    "probit": (mmstats.probit, "binary ~ x + z", {}),
    "poisson": (mmstats.poisson, "count ~ x + z", {}),
    "negative binomial": (mmstats.negativebinomial, "count ~ x + z", {}),
    "multinomial": (mmstats.mnlogit, "kind ~ x + z", {}),
    "cox": (mmstats.phreg, "Surv(time, event) ~ x + z", {}),
    "l2e": (mmstats.l2e, "y ~ x + z", {}),
    "huber": (mmstats.rlm, "y ~ x + z", {}),
    "bisquare": (lambda *given: mmstats.rlm(*given, M="bisquare"), "y ~ x + z", {}),
    "quantile": (mmstats.quantreg, "y ~ x + z", {"q": 0.3}),
    "quantile, one column": (mmstats.quantreg, "y ~ x - 1", {}),
    "smoothed": (mmstats.quantreg, "y ~ x + z", {"smooth": "gaussian"}),
    "composite": (mmstats.composite_quantreg, "y ~ x + z", {}),
    "moments": (mmstats.mmqreg, "y ~ x + z", {"q": 0.7}),
    "absorbed poisson": (mmstats.poisson, "count ~ x | t", {}),
    "absorbed negative binomial": (mmstats.negativebinomial, "count ~ x + z | t", {}),
    "absorbed l2e": (mmstats.l2e, "y ~ x + z | t", {}),
    "absorbed median": (mmstats.quantreg, "y ~ x + z | g", {}),
}


@pytest.mark.parametrize("name", MODELS)
def test_with_many_clusters_the_interval_is_near_the_usual_one(name):
    model, formula, options = MODELS[name]
    fit = model(formula, sample(40, 600)).fit(cluster="g", **options)
    term, row = "2:x" if name == "multinomial" else "x", fit.tidy().query("term == 'x'").iloc[-1]
    low, high = fit.wild_cluster_test(term, 399, seed=1).conf_int()
    assert [low, high] == pytest.approx([row.conf_low, row.conf_high], abs=0.9 * row.std_error)

    def pvalue(value):
        return fit.wild_cluster_test({term: value}, 399, seed=1).pvalue

    step = 1e-3 * row.std_error
    assert max(pvalue(low - step), pvalue(high + step)) <= 0.05 < pvalue(high - step)
    assert pvalue(high + 30 * row.std_error) < 0.02


def test_weights_seeds_and_printing():
    few, more = (mmstats.ols("y ~ x + z", sample(n)).fit(cluster="g") for n in (12, 13))
    test = few.wild_cluster_test("x")
    assert "H0: x = 0" in repr(test)
    assert "9,999 draws of Webb weights on 12 clusters" in repr(test)
    assert tuple(test) == tuple(few.wild_cluster_test("x", seed=test.seed))
    assert "all 8,192 draws of Rademacher" in repr(more.wild_cluster_test("x"))
    exact = more.wild_cluster_test("x = 0.2").pvalue
    assert more.wild_cluster_test("x = 0.2", 8000, seed=0).pvalue == pytest.approx(exact, abs=0.02)


def test_frequency_weights_and_units_change_nothing():
    frame = sample().assign(n=lambda d: d.t + 1)
    moved = frame.loc[frame.index.repeat(frame.n)].assign(x=lambda d: 1e-6 * d.x + 1)
    tests = [
        model.fit(cluster="g").wild_cluster_test("x", seed=0)
        for model in (
            mmstats.poisson("count ~ x + z", frame, freq_weights="n"),
            mmstats.poisson("count ~ x + z", moved.reset_index()),
        )
    ]
    assert tuple(tests[0]) == pytest.approx(tuple(tests[1]), rel=1e-5)


def test_too_few_patterns_give_an_unbounded_interval():
    fit = mmstats.ols("y ~ x", sample(4)).fit(cluster="g")
    with pytest.warns(InferenceWarning, match="unbounded"):
        limits = fit.wild_cluster_test("x", weights="rademacher").conf_int()
    assert limits.tolist() == [-np.inf, np.inf]


def test_a_null_too_far_off_to_fit_is_rejected():
    fit = mmstats.poisson("count ~ x", sample(10, 300)).fit(cluster="g")
    assert fit.wild_cluster_test("x = 500", 199, seed=0).pvalue < 0.05


def test_one_treated_cluster_is_noted():
    fit = mmstats.ols("y ~ x + d", sample(12).eval("d = 1 * (g == 5)")).fit(cluster="g")
    assert "One cluster holds" in repr(fit.wild_cluster_test("d", seed=0))
    assert not fit.wild_cluster_test("x", seed=0).notes


@pytest.mark.parametrize("kind", ["CR2", "CR3"])
def test_other_tests_follow_the_small_sample_covariances(kind):
    frame = sample()
    model, plain = mmstats.ols("y ~ x + z", frame), mmstats.ols("y ~ z", frame).fit()
    fit, usual = model.fit(cov_type=kind, cluster="g"), model.fit(cluster="g")
    assert fit.compare_lr_test(plain).pvalue == pytest.approx(fit.pvalues["x"])
    assert ["too often" in repr(each.compare_lr_test(plain)) for each in (fit, usual)] == [0, 1]
    assert fit.nlcom(["x", "z"]).pvalues.tolist() == pytest.approx(fit.pvalues[1:].tolist())
    assert fit.wild_cluster_test("x", seed=0) == usual.wild_cluster_test("x", seed=0)


def test_refusals():
    frame = sample()
    model = mmstats.ols("y ~ x + z", frame)
    fit = model.fit(cluster="g")
    others = {
        "no clusters": model.fit(),
        "two ways": model.fit(cluster=["g", "t"]),
        "penalized": model.fit_regularized(alpha=0.01),
        "constrained": model.fit_constrained("z = 1", cluster="g"),
        "shape terms": mmstats.ols("y ~ x + increasing(z)", frame).fit(cluster="g"),
        "one quantile": mmstats.quantreg("y ~ x", frame).fit(q=[0.3, 0.5], cluster="g"),
        "rank-based": mmstats.aft("Surv(time, event) ~ x", frame).fit(cluster="g"),
    }
    for message, other in others.items():
        with pytest.raises(ValueError, match=message):
            other.wild_cluster_test("x")
    for message, call in {
        "'q' is not one": lambda: fit.wild_cluster_test("q"),
        "equalities": lambda: fit.wild_cluster_test("x > 0"),
        "contradict": lambda: fit.wild_cluster_test("x = 0, x = 1"),
        "weights": lambda: fit.wild_cluster_test("x", weights="normal"),
        "reps": lambda: fit.wild_cluster_test("x", reps=0),
        "one restriction": lambda: fit.wild_cluster_test("x, z").conf_int(),
        "alpha": lambda: fit.wild_cluster_test("x").conf_int(95),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(ValueError, match="no variation"):
        mmstats.ols("y ~ C(g)", frame).fit(cluster="g").wild_cluster_test("C(g)[T.1]")


@pytest.mark.parametrize("keep_data", [False, True])
def test_a_loaded_result_needs_its_rows(keep_data):
    fit, file = mmstats.quantreg("y ~ x + z", sample()).fit(cluster="g"), io.BytesIO()
    fit.save(file, keep_data=keep_data)
    loaded = mmstats.load(io.BytesIO(file.getvalue()))
    if keep_data:
        assert loaded.wild_cluster_test("x", seed=0) == fit.wild_cluster_test("x", seed=0)
    else:
        with pytest.raises(AttributeError, match="keep_data"):
            loaded.wild_cluster_test("x")
