"""Penalties on the slopes beside absorbed effects, against the same fit with dummies."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from mmstats.errors import CollinearityWarning, DataError

COLUMNS = ["a", "b", "c", "d"]
RIGHT = " + ".join(COLUMNS)
DUMMIES = ["C(firm)", "C(year)"]


def panel(firms=16, years=9, more=0):
    rng = np.random.default_rng(3)
    n, names = firms * years, COLUMNS + [f"n{k}" for k in range(more)]
    firm, level = np.arange(n) // years, rng.normal(size=firms)
    data = pd.DataFrame(rng.normal(size=(n, len(names))) + level[firm, None], columns=names)
    data = data.assign(firm=firm, year=np.arange(n) % years, w=rng.uniform(0.5, 2, n))
    eta = 0.8 * data["a"] - 0.5 * data["b"] - 0.2 * level[firm] + 0.03 * data["year"]
    return data.assign(
        b=3 * data["b"] + 10,
        y=eta + 0.5 * rng.normal(size=n),
        count=rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n)),
        event=1 * (eta + 2 * rng.logistic(size=n) > 0),
        size=level[firm],
    )


DATA = panel()
MODELS = {
    "ols": (mmstats.ols, "y", {}),
    "poisson": (mmstats.poisson, "count", {}),
    "negativebinomial": (mmstats.negativebinomial, "count", {}),
    "logit": (mmstats.logit, "event", {}),
    "probit": (mmstats.probit, "event", {}),
    "quantreg": (mmstats.quantreg, "y", {"q": 0.43}),
    "smoothed": (mmstats.quantreg, "y", {"smooth": "gaussian", "smooth_bandwidth": 0.3}),
    "composite": (mmstats.composite_quantreg, "y", {"q": [0.27, 0.71]}),
    "huber": (mmstats.rlm, "y", {"start_scale": 0.5}),
    "bisquare": (lambda *given, **more: mmstats.rlm(*given, M="bisquare", **more), "y", {}),
    "l2e": (mmstats.l2e, "y", {}),
}
CONVEX = [name for name in MODELS if name not in ("bisquare", "l2e")]


def fit(name, penalty="lasso", right=f"{RIGHT} | firm + year", data=DATA, **options):
    build, response, own = MODELS[name]
    model = build(f"{response} ~ {right}", data, weights="w")
    return model.fit_regularized(penalty, **{"alpha": 0.02} | own | options)


def with_dummies(name, penalty="lasso", right=RIGHT, **options):
    return fit(name, penalty, " + ".join([right, *DUMMIES]), unpenalized=DUMMIES, **options)


def assert_alike(ours, theirs):
    assert ours.convergence.converged and ours.selected == theirs.selected
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-7)
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=2e-5)
    if "Intercept[0.27]" not in theirs.params:  # Absorbed, the quantiles' shifts are no params.
        assert ours.df_resid == pytest.approx(theirs.df_resid, abs=1e-3)
    assert ours.df_model == pytest.approx(theirs.df_model, abs=1e-3)


@pytest.mark.parametrize("name", CONVEX)
def test_a_lasso_equals_that_with_dummies(name):
    ours, theirs = fit(name), with_dummies(name)
    assert_alike(ours, theirs)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-4)


@pytest.mark.parametrize(
    "penalty", ["ridge", "elastic_net", "adaptive_lasso", "scad", "mcp", "log"]
)
@pytest.mark.parametrize("name", ["ols", "poisson", "smoothed"])
def test_other_penalties_equal_those_with_dummies(name, penalty):
    assert_alike(fit(name, penalty, alpha=0.04), with_dummies(name, penalty, alpha=0.04))


@pytest.mark.parametrize("name", ["ols", "poisson", "quantreg"])
def test_more_columns_than_rows(name):
    data = panel(8, 5, 50)
    right = " + ".join(data.columns[:54])
    options = {"data": data, "alpha": 0.3 if name == "poisson" else 0.08}
    ours = fit(name, right=f"{right} | firm + year", **options)
    assert_alike(ours, with_dummies(name, right=right, **options))
    assert_allclose(ours.predict(data), ours.predict())
    with pytest.raises(ValueError, match="needs 10 rows a column"):
        ours.debias()


@pytest.mark.parametrize("name", ["ols", "poisson"])
@pytest.mark.parametrize(
    ("absorbed", "free"),
    [("firm[year]", ["C(firm)", "C(firm):year"]), ("firm[[year]]", ["C(firm):year"])],
)
def test_varying_slopes(name, absorbed, free):
    theirs = fit(name, right=" + ".join([RIGHT, *free]), unpenalized=free)
    assert_alike(fit(name, right=f"{RIGHT} | {absorbed}"), theirs)


@pytest.mark.parametrize("name", ["ols", "logit"])
def test_a_path_and_its_criteria_equal_those_with_dummies(name):
    options = {"alpha": None, "n_alphas": 6, "select": "bic"}
    ours, theirs = fit(name, **options).path, with_dummies(name, **options).path
    assert_allclose(ours.alphas, theirs.alphas, rtol=1e-5)
    assert not ours.params.iloc[0].any()
    shown = ["df", "aic", "bic"]
    assert_allclose(ours.scores[shown], theirs.scores[shown], atol=1e-3)


@pytest.mark.parametrize("name", ["ols", "poisson"])
def test_a_held_out_loss_has_its_own_effects(name):
    folds, losses, weights = DATA["firm"] % 2, [], []
    for fold in (0, 1):
        slopes, held = fit(name, data=DATA[folds != fold]).params, DATA[folds == fold]
        known, right = held[COLUMNS] @ slopes, " + ".join(DUMMIES)
        if name == "ols":
            again = mmstats.ols(f"y ~ {right}", held.assign(y=held["y"] - known), weights="w")
        else:
            again = mmstats.poisson(f"count ~ {right}", held, weights="w", offset=known)
        losses.append(again.fit().objective)
        weights.append(held["w"].sum())
    score = fit(name, alpha=None, alphas=[0.02], folds=folds).path.scores["cv"].item()
    assert score == pytest.approx(np.average(losses, weights=weights), rel=1e-4)


def test_drawn_folds_hold_whole_levels():
    options = {"right": f"{RIGHT} | firm", "alpha": None, "n_alphas": 3}
    given = fit("ols", folds="firm", **options).path.scores
    for more in ({}, {"cluster": "year"}):
        assert_allclose(fit("ols", folds=16, **options, **more).path.scores, given)


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
@pytest.mark.parametrize("name", ["ols", "negativebinomial", "logit", "composite", "bisquare"])
def test_each_kind_of_loss_chooses_resamples_refits_debiases_and_saves(name):
    result = fit(name, alpha=None, n_alphas=3, folds=2)
    assert result.convergence.converged and {"a", "b"} <= set(result.selected)
    assert not result.path.params[COLUMNS].iloc[0].any()
    assert np.isfinite(result.path.scores).all(axis=None)
    drawn = result.bootstrap(3, seed=0)
    assert drawn.selection_frequency["a"] == 1 and drawn.draws.notna().all(axis=None)

    build, response, own = MODELS[name]
    plain = build(f"{response} ~ {RIGHT} | firm + year", DATA, weights="w").fit(**own)
    debiased = result.debias()
    assert_allclose(debiased.params, plain.params, atol=1e-7)
    assert_allclose(debiased.conf_int(), plain.conf_int(), atol=2e-3)

    refit = fit(name, alpha=result.path.alphas[0] / 4, refit=True)
    narrow = build(f"{response} ~ {' + '.join(refit.selected)} | firm + year", DATA, weights="w")
    assert len(refit.selected) < 4 and not refit.dropped_columns
    assert_allclose(refit.bse, narrow.fit(**own).bse, rtol=1e-5)
    assert "firm" in str(mmstats.table([result, refit, debiased]))
    for each in (result, refit, debiased):
        for keep_data in (False, True):
            each.save(file := io.BytesIO(), keep_data=keep_data)
            loaded = mmstats.load(io.BytesIO(file.getvalue()))
            assert str(loaded.summary()) == str(each.summary())
            assert_allclose(loaded.predict(DATA), each.predict(), atol=1e-8)
            assert_allclose(loaded.effects["year"], each.effects["year"])
        assert_allclose(loaded.fittedvalues, each.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("more", [0, 40])
@pytest.mark.parametrize("name", ["bisquare", "l2e"])
def test_a_robust_fit_resists_outliers(name, more):
    data = panel(16, 8, more)
    data.loc[::9, "y"] += 30
    right = " + ".join(data.columns[: 4 + more])
    options = {"alpha": 0.1 if name == "l2e" else 0.2}
    result = fit(name, "mcp", f"{right} | firm", data, **options)
    assert result.selected == ["a", "b"]
    assert_allclose(result.params[["a", "b"]], [0.8, -0.5 / 3], rtol=0.2)


@pytest.mark.parametrize("name", ["ols", "logit", "l2e"])
def test_an_explained_column_is_zero_with_a_warning(name):
    with pytest.warns(CollinearityWarning, match="absorbed effects: 'size'"):
        result = fit(name, "ridge", f"size + {RIGHT} | firm + year")
    assert result.params["size"] == 0
    assert_allclose(result.params.drop("size"), fit(name, "ridge").params, atol=1e-6)


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
@pytest.mark.parametrize("name", ["OLS", "L2E"])
def test_a_column_of_ones_is_left_to_the_effects(name):
    def fitted(X, **options):
        model = getattr(mmstats, name)(DATA["y"] + 100, X, absorb=DATA["firm"])
        return model.fit_regularized(alpha=0.05, **options)

    ones = DATA[COLUMNS].assign(const=1.0)[["const", *COLUMNS]]
    for options in ({}, {"refit": True}):
        ours, plain = fitted(ones, **options), fitted(DATA[COLUMNS], **options)
        assert_allclose(ours.params, plain.params, atol=1e-6)
        assert_allclose(ours.effects["firm"], plain.effects["firm"], atol=1e-5)
    assert_allclose(ours.debias().bse, plain.debias().bse, rtol=1e-5)


def test_nothing_selected_leaves_the_effects():
    result = fit("ols", right=f"{RIGHT} | firm", alpha=10.0, refit=True)
    means = (DATA["y"] * DATA["w"]).groupby(DATA["firm"]).sum() / DATA.groupby("firm")["w"].sum()
    assert_allclose(result.effects["firm"], means)


@pytest.mark.parametrize(
    ("name", "penalty", "options"),
    [
        ("ols", "group_lasso", {}),
        ("ols", "fused", {}),
        ("ols", "l0", {}),
        ("ols", "lasso", {"screen": "sis"}),
        ("ols", "lasso", {"constraints": "a >= 0"}),
        ("quantreg", "elastic_net", {}),
    ],
)
def test_what_no_solver_takes_is_refused(name, penalty, options):
    with pytest.raises(ValueError, match=r"No solver takes .* absorbed effects"):
        fit(name, penalty, **options)


def test_folds_that_the_effects_fit_exactly_are_refused():
    with pytest.raises(DataError, match="fit every held-out row"):
        fit("ols", alpha=None, n_alphas=3, folds="year")
