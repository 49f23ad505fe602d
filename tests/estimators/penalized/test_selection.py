"""Choosing alpha, what follows a penalized fit, and its bad input."""

import numpy as np
import pandas as pd
import pytest

import mmstats
from mmstats import penalties
from tests.support.penalized import MODELS, estimates, mean_loss, sample


@pytest.mark.parametrize("kind", ["ols", "logit", "quantile", "multinomial"])
def test_cross_validation_is_the_held_out_loss(kind):
    data, folds, alphas = sample(kind), np.arange(80) % 4, [0.1, 0.02]
    expected = np.zeros(2)
    for fold in range(4):
        train, test = (
            type(data)(kind, data.X[rows], data.y[rows], data.status[rows])
            for rows in (folds != fold, folds == fold)
        )
        fits = (train.fit(alpha=alpha) for alpha in alphas)
        expected += np.array([mean_loss(test, *estimates(train, fit)) for fit in fits]) / 4
    result = data.fit(alphas=alphas, folds=folds)
    np.testing.assert_allclose(result.path.scores["cv"], expected, rtol=1e-4)
    assert result.alpha == alphas[expected.argmin()]


@pytest.mark.parametrize("kind", MODELS)
def test_every_model_selects_the_true_columns(kind):
    result = sample(kind, n=200, p=8).fit(n_alphas=12, folds=3)
    assert set(result.selected) >= {"x1", "x2", "x3"}
    assert "P>" not in result.summary().as_text()


def test_stricter_rules_choose_stronger_penalties():
    data = sample("ols", n=100, p=30)
    alpha = {rule: data.fit(select=rule).alpha for rule in ("cv", "cv_1se", "aic", "bic", "ebic")}
    assert alpha["cv"] < alpha["cv_1se"]
    assert alpha["aic"] <= alpha["bic"] <= alpha["ebic"]
    assert alpha["aic"] < alpha["ebic"]


def test_bic_is_that_of_the_likelihood():
    data = sample("logit")
    path = data.path(alphas=[0.1, 0.01], select="bic")
    fits = [data.fit(alpha=alpha) for alpha in path.alphas]
    bic = [160 * mean_loss(data, *estimates(data, f)) + np.log(80) * len(f.selected) for f in fits]
    assert np.diff(path.scores["bic"]) == pytest.approx(np.diff(bic), rel=1e-4)


@pytest.mark.parametrize("penalty", ["l0", "sparse", "adaptive_lasso", "scad", "ridge", "fused"])
def test_each_kind_of_penalty_can_be_tuned(penalty):
    data = sample("ols", n=60, p=70 if penalty == "adaptive_lasso" else 10)
    result = data.fit(penalty, folds=4, n_alphas=20)
    assert result.alpha == result.path.scores["cv"].idxmin()
    assert result.path.scores["cv"].min() < 0.6 * result.path.scores["cv"].iloc[0]


@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_a_path_over_a_cycle_starts_at_the_least_alpha_that_fuses_it(kind):
    data = sample(kind, p=4)
    cycle = penalties.Fused(np.eye(4) - np.roll(np.eye(4), 1, axis=1))
    first = data.path(cycle, n_alphas=3, select="bic", standardize=False).alphas[0]
    fused, apart = (
        np.ptp(estimates(data, data.fit(cycle, alpha=alpha, standardize=False))[0][-4:])
        for alpha in (first / 1.001, 0.97 * first)
    )
    assert fused < 1e-7 < 1e-4 < apart


@pytest.mark.parametrize("kind", ["logit", "poisson", "huber"])
def test_a_sparse_fused_path_is_certified_from_its_first_alpha(kind):
    both = penalties.Fused(np.vstack([np.eye(7), np.diff(np.eye(7), axis=0)]))
    slopes = sample(kind, p=7).path(both, n_alphas=3, select="bic").params.to_numpy()[:, 1:]
    assert not slopes[0].any()
    assert slopes[1].any()


@pytest.mark.parametrize("penalty", ["nuclear", "rank"])
def test_a_multinomial_fit_does_not_depend_on_the_base_class(penalty):
    data = sample("multinomial")
    first, second = (
        mmstats.Multinomial(data.y, data.design, base=base).fit_regularized(
            penalty, folds=3, n_alphas=6
        )
        for base in (0, 2)
    )
    np.testing.assert_allclose(first.predict(), second.predict(), atol=1e-5)


def test_parallel_folds_give_the_same_scores():
    data = sample("logit")
    one, two = (data.fit(n_alphas=5, folds=4, n_jobs=jobs).path.scores for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_units_do_not_matter_when_columns_are_standardized():
    data, sizes = sample("quantile"), np.r_[1, 10.0 ** np.arange(-6, 10, 3)]
    scaled = data.model(data.design * sizes).fit_regularized("scad", alpha=0.08, **data.own)
    np.testing.assert_allclose(scaled.params * sizes, data.fit("scad", alpha=0.08).params, 1e-6)


def test_refit_is_the_plain_fit_and_says_what_it_ignores():
    data = sample("logit")
    refit = data.fit(alpha=0.08, refit=True, unpenalized=["x6"])
    kept = [0, *(int(name[1:]) for name in refit.selected), 6]
    np.testing.assert_allclose(refit.bse, data.model(data.design[:, kept]).fit().bse)
    assert "ignore selection" in " ".join(refit.summary().as_text().split())


def test_a_penalized_fit_has_no_naive_errors():
    result = sample("ols").fit(alpha=0.1)
    for name in ("bse", "pvalues", "conf_int", "t_test"):
        with pytest.raises(ValueError, match=r"Use debias\(\)"):
            getattr(result, name)
    assert result.tidy()["p_value"].isna().all()


@pytest.mark.parametrize("kind", MODELS)
def test_debiased_statistics_of_null_columns_are_standard_normal(kind):
    result = sample(kind, n=150, p=50).fit(alpha=0.1).debias()
    statistics = result.tvalues.loc["x4":].to_numpy().ravel()
    assert 0.65 < statistics.std() < 1.35
    assert np.abs(result.tvalues.loc["x1"]).max() > 2.5


def test_with_many_rows_debiasing_is_the_plain_fit():
    data = sample("poisson", n=200)
    debiased, plain = data.fit(alpha=0.1).debias(), data.model().fit()
    np.testing.assert_allclose(debiased.conf_int(), plain.conf_int(), atol=1e-7)


def test_selection_frequencies_tell_signal_from_noise():
    boot = sample("ols").fit(alpha=0.3).bootstrap(40, seed=0)
    shares = boot.selection_frequency
    np.testing.assert_allclose(shares, (boot.draws[shares.index] != 0).mean())
    assert shares["x1"] == 1
    assert shares["x6"] < 0.5


@pytest.mark.parametrize("kind", ["ols", "logit", "poisson", "multinomial", "huber", "smoothed"])
def test_a_large_alpha_leaves_the_intercept_only_fit(kind):
    data = sample(kind)
    own = data.own | ({"update_scale": False} if kind == "huber" else {})
    result, null = data.fit(alpha=1e3), data.model(data.design[:, :1]).fit(**own)
    assert result.selected == []
    np.testing.assert_allclose(np.asarray(result.params)[0], np.asarray(null.params)[0], atol=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_single_constant_and_repeated_columns(kind):
    data = sample(kind, n=100)
    alpha, first = 0.003 if kind == "l2e" else 0.03, data.design[:, : 1 + data.has_intercept]
    padded = np.column_stack([first, first[:, -1], np.full(100, 3.0)])
    alone, more = (data.model(X).fit_regularized(alpha=alpha, **data.own) for X in (first, padded))
    assert more.convergence.converged
    assert more.objective == pytest.approx(alone.objective, rel=1e-6)


@pytest.mark.parametrize("method", ["cd", "mm", "admm"])
def test_the_iteration_limit_is_said(method):
    with pytest.warns(mmstats.ConvergenceWarning, match="did not converge"):
        result = sample("logit").fit(alpha=0.001, maxiter=1, method=method)
    assert not result.convergence.converged


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("kind", ["logit", "cox"])
def test_a_concave_path_stops_before_saturation(kind, penalty):
    data = sample(kind, n=40, p=60)
    path = data.path(penalty, n_alphas=30)
    assert "nears saturation" in " ".join(path.notes)
    assert path.params.abs().max().max() < 100
    with pytest.warns(mmstats.SeparationWarning, match="nears saturation"):
        assert not data.fit(penalty, alpha=1e-4).convergence.converged


def test_an_l2e_path_stops_where_tau_runs_away():
    assert "tau starts to run away" in " ".join(sample("l2e", 50, 60).path(n_alphas=15).notes)


@pytest.mark.parametrize(
    ("penalty", "options", "error", "words"),
    [
        ("lasso", {"alpha": -1}, ValueError, "at least zero.*'cv', 'cv_1se'"),
        ("laso", {}, ValueError, "'lasso'.*'scad'"),
        ("lasso", {"L1_wt": 0.5}, TypeError, r"ElasticNet\(l1_ratio=0.5\)"),
        ("lasso", {"method": "elastic_net"}, TypeError, "not statsmodels'"),
        ("lasso", {"fold": 3}, TypeError, "folds"),
        ("lasso", {"unpenalized": ["x99"]}, ValueError, "x99"),
        ("lasso", {"alpha": 1, "alphas": [1]}, ValueError, "not both"),
        ("lasso", {"folds": 500}, ValueError, "only 80 rows"),
        ("sparse", {"alpha": 1}, ValueError, r"Sparse\(k="),
        ("ridge", {"refit": True}, ValueError, "selects none"),
        ("l0", {"method": "cd"}, ValueError, "'pd'"),
        (penalties.Fused(np.eye(2)), {}, ValueError, "D has 2 columns"),
        (penalties.Lasso([1, 2]), {}, ValueError, "2 weights"),
    ],
)
def test_bad_arguments(penalty, options, error, words):
    with pytest.raises(error, match=words):
        sample("ols").fit(penalty, **options)


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        ("SCAD", {"a": 2}),
        ("MCP", {"ridge": -1}),
        ("ElasticNet", {"l1_ratio": 2}),
        ("Sparse", {"k": 1.5}),
    ],
)
def test_bad_settings_are_named(name, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be"):
        getattr(penalties, name)(**setting)


def test_one_degenerate_fold_does_not_leave_l2e_with_the_empty_model():
    rng = np.random.default_rng(8)
    X = rng.normal(size=(200, 50))
    y = X[:, :5].sum(axis=1) + rng.normal(size=200)
    X[:10] += 5
    y[:10] += 5
    assert np.asarray(mmstats.L2E(y, X).fit_regularized(folds=5).params)[:5].all()


def test_more_pilots_widen_a_logits_intervals_and_keep_its_estimates():
    fit = sample("logit", n=150, p=50).fit(alpha=0.1)
    one, three = fit.debias(), fit.debias(pilots=3)
    np.testing.assert_array_equal(three.params, one.params)
    assert (three.bse >= one.bse).all()
    assert three.bse["x1"] > 1.01 * one.bse["x1"]
    assert "pilots=3" in " ".join(str(one.summary()).split())
    assert "pilots=3" not in " ".join(str(three.summary()).split())
    with pytest.raises(ValueError, match="pilots"):
        fit.debias(pilots=0)
