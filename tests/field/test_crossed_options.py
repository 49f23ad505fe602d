"""Options that each work alone must work together."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats as mm
from mmstats.errors import FormulaError, InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.CollinearityWarning")
COXPH = json.loads((Path(__file__).parents[1] / "reference/rounded_times.json").read_text())


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 300
    x, z = rng.normal(size=(2, n))
    y = x + rng.normal(size=n)
    columns = {"x": x, "z": z, "y": y, "twice": 2 * x, "b": 1 * (y + rng.logistic(size=n) > 0)}
    columns |= {"g": rng.choice(list("abc"), n), "h": rng.choice(list("uv"), n)}
    columns |= {"k": rng.integers(1, 4, n), "c": rng.poisson(np.exp(0.3 * x + 1))}
    columns |= {"t": rng.exponential(np.exp(-x / 2)), "e": 1 * (rng.random(n) < 0.8)}
    columns |= {"m": rng.choice(list("pqr"), n), "id": np.arange(n) // 6}
    return pd.DataFrame(columns)


# Likelihood-ratio and Wald tests.


@pytest.mark.parametrize("base", ["p", "q", "r"])
def test_lr_test_ignores_the_base_class(data, base):
    full, small = (
        mm.mnlogit("m ~ x + z", data, base="q").fit(),
        mm.mnlogit("m ~ x", data, base=base),
    )
    test = full.compare_lr_test(small.fit())
    assert_allclose([test.statistic, test.df], [2 * (full.llf - small.fit().llf), 2])


@pytest.mark.parametrize("base", ["p", "r"])
def test_lr_test_against_a_constrained_multinomial_fit(data, base):
    full = mm.mnlogit("m ~ x + z", data, base=base).fit()
    tied = mm.mnlogit("m ~ x + z", data).fit_constrained("q:z = r:z, q:x = 0.1")
    test = full.compare_lr_test(tied)
    assert_allclose([test.statistic, test.df], [2 * (full.llf - tied.llf), 2])
    robust = full.model.fit(cov_type="HC0").compare_lr_test(tied)
    drawn = full.compare_lr_test(tied, method="bootstrap", reps=199, seed=0)
    assert_allclose([robust.pvalue, drawn.pvalue], test.pvalue, atol=0.1)


@pytest.mark.parametrize(
    ("ours", "theirs", "named"),
    [
        ({"strata": "g"}, {}, "'strata'"),
        ({"strata": "g"}, {"strata": "h"}, "'strata'"),
        ({"weights": "k"}, {"freq_weights": "k"}, "'freq_weights', 'weights'"),
        ({}, {"weights": "k"}, "'weights'"),
        ({"offset": "y"}, {}, "'offset'"),
        ({"ties": "efron"}, {}, "ties"),
    ],
)
def test_lr_test_names_the_difference(data, ours, theirs, named):
    full = mm.phreg("Surv(t, e) ~ x + z", data, **ours).fit()
    with pytest.raises(ValueError, match=named):
        full.compare_lr_test(mm.phreg("Surv(t, e) ~ x", data, **theirs).fit())


def test_wald_tests_of_a_constrained_fit_are_those_of_the_smaller_model(data):
    fit = mm.ols("y ~ x + z + g", data).fit_constrained("z = 0, g[T.b] = g[T.c]")
    smaller = mm.ols("y ~ x + rest", data.assign(rest=1 * (data.g != "a"))).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = fit.wald_test_terms().table
    assert_allclose(table.loc[["g", "x"]], smaller.wald_test_terms().table.loc[["rest", "x"]])
    assert table.df_constraint["z"] == 0 and np.isnan(table.pvalue["z"])
    assert_allclose(fit.f_test("z = 0, x = 1").pvalue, smaller.f_test("x = 1").pvalue)
    assert np.isnan(fit.t_test("z = 1").pvalue)
    with pytest.raises(ValueError, match="already settle"):
        fit.f_test("z = 1, x = 1")


@pytest.mark.parametrize(
    "text", ["(x = 1), (z = 0)", "(x = 1, z = 0)", "((x) = 1), (z)", "(((x - 1) * 2 = 0), (z = 0))"]
)
def test_restrictions_in_brackets(data, text):
    fit = mm.ols("y ~ x + z", data).fit()
    assert_allclose(fit.f_test(text).fvalue, fit.f_test("x = 1, z = 0").fvalue)
    with pytest.raises(FormulaError):
        fit.f_test("(" + text)


# Shapes with clusters.


@pytest.mark.filterwarnings("ignore::mmstats.errors.SeparationWarning")
@pytest.mark.parametrize(("model", "y"), [(mm.quantreg, "y"), (mm.poisson, "c"), (mm.ols, "y")])
def test_bootstrap_of_a_clustered_shape_keeps_clusters_whole(data, model, y):
    once, formula = data.head(100).assign(id=range(100)), f"{y} ~ increasing(x) + z"
    plain = model(formula, once).fit(cluster="id").bootstrap(25, seed=0)
    # Exact copies of a quantile's rows would be a mass point.
    copies = pd.concat([once.assign(y=once["y"] + 1e-3 * k) for k in range(6)])
    copied = model(formula, copies).fit(cluster="id").bootstrap(25, seed=0)
    assert_allclose(copied.bse["z"], plain.bse["z"], rtol=0.25)
    assert f"cluster {'wild' if model is mm.ols else 'pairs'} bootstrap" in str(copied.summary())


def test_folds_of_a_shape_keep_clusters_whole(data):
    # Copies on both sides of a split reward a curve that passes through every row.
    model = mm.ols("y ~ tv(x)", pd.concat([data.head(60).assign(id=range(60))] * 5))
    assert model.fit(cluster="id").cv_scores().score.min() > 0.3
    assert model.fit().cv_scores().score.min() < 0.1


# Survival.


@pytest.fixture(scope="module")
def spells():
    i = np.arange(200)
    born, steps = 7.25 * (i % 23), 1 + i * i % 5 + (np.sin(i) < 0)
    columns = {"x": np.sin(i), "a": i % 2, "b": i % 3, "event": 1 * (i % 7 > 0)}
    times = {"time": (born + steps / 10) - born, "start": (born + i % steps / 10) - born}
    return pd.DataFrame(columns | times)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize(
    ("case", "formula", "strata"),
    [
        ("plain", "Surv(time, event) ~ x", None),
        ("late", "Surv(start, time, event) ~ x", None),
        ("strata", "Surv(time, event) ~ x", ["a", "b"]),
        ("null", "Surv(time, event) ~ 1", None),
    ],
)
def test_times_tied_but_for_rounding_give_coxph(spells, ties, case, formula, strata):
    assert spells.time.nunique() > spells.time.round(6).nunique()
    fit = mm.phreg(formula, spells, strata=strata, ties=ties).fit()
    assert_allclose(fit.params, COXPH[ties][case]["params"] or [], rtol=1e-7)
    assert_allclose(fit.llf, COXPH[ties][case]["llf"], rtol=1e-9)


@pytest.mark.filterwarnings("ignore::mmstats.errors.MMStatsWarning")
def test_rounding_is_mended_in_aft_and_in_entry(spells):
    clean = spells.round({"time": 6, "start": 6})
    for build in (
        lambda d: mm.aft("Surv(time, event) ~ x + b", d),
        lambda d: mm.phreg("time ~ x", d, status="event", entry="start"),
    ):
        assert_allclose(build(spells).fit().params, build(clean).fit().params, atol=1e-8)


@pytest.mark.parametrize("change", [lambda t: t * 1e-9, lambda t: t**8, lambda t: t.rank() + 2e9])
def test_distinct_times_stay_distinct(data, change):
    fits = (mm.phreg("Surv(t, e) ~ x", d).fit() for d in (data, data.assign(t=change(data.t))))
    assert_allclose(*(fit.params for fit in fits))


def test_survival_models_without_predictors(spells, tmp_path):
    null = mm.phreg("Surv(time, event) ~ 1", spells).fit()
    assert_allclose(null.baseline_survival.cumulative_hazard, COXPH["hazard"])
    assert_allclose(
        mm.phreg("Surv(time, event) ~ x", spells).fit().compare_lr_test(null)[0],
        2 * (COXPH["breslow"]["plain"]["llf"] - COXPH["breslow"]["null"]["llf"]),
    )
    null.save(tmp_path / "null")
    curves = mm.load(tmp_path / "null").predict_survival(spells.head(1))
    assert_allclose(-np.log(curves[0]), COXPH["hazard"])
    assert "Events" in str(null.summary())
    uncensored = mm.aft("time ~ 1", spells).fit()
    assert_allclose(uncensored.predict(spells.head(2)), np.log(spells.time).mean(), rtol=1e-6)
    assert "Events" in str(uncensored.summary())


def test_several_columns_of_strata(data, tmp_path):
    data = data.assign(k=data.k.where(data.index != 7)).set_axis(data.index[::-1] // 2)
    joined = data.assign(s=data.g + data.k.map({1: "x", 2: "y", 3: "z"}))
    expected = mm.phreg("Surv(t, e) ~ x", joined, strata="s").fit()
    for strata in (data[["g", "k"]], [data.g, data.k], data[["g", "k"]].to_numpy(), ["g", "k"]):
        fit = mm.phreg("Surv(t, e) ~ x", data, strata=strata).fit()
        assert_allclose([*fit.params, fit.nobs], [*expected.params, 299])
    fit.save(tmp_path / "fit")
    new = joined.head(5).astype({"k": int})
    assert_allclose(mm.load(tmp_path / "fit").predict_survival(new), expected.predict_survival(new))
    with pytest.raises(ValueError, match="'kk' is not a column"):
        mm.phreg("Surv(t, e) ~ x", data, strata=["g", "kk"])


# Dropped columns.

MODELS = [
    (mm.ols, "y"),
    (mm.quantreg, "y"),
    (mm.logit, "b"),
    (mm.poisson, "c"),
    (mm.mnlogit, "m"),
    (mm.phreg, "Surv(t, e)"),
    (mm.aft, "Surv(t, e)"),
]
CELLS = pd.DataFrame({"g": list("aabbcc"), "h": list("uvuvuv"), "x": 0.5})


def without_cell(data, at):
    return data[(data.g != CELLS.g[at]) | (data.h != CELLS.h[at])]


@pytest.mark.parametrize("empty", [0, 1, 5])
@pytest.mark.parametrize(("model", "y"), MODELS)
def test_an_empty_cell_has_no_prediction(data, tmp_path, model, y, empty):
    rows = without_cell(data, empty)
    fit = model(f"{y} ~ g * h + x", rows).fit()
    fit.save(tmp_path / "fit")
    for result in (fit, mm.load(tmp_path / "fit")):
        with pytest.warns(InferenceWarning, match="do not identify"):
            predicted = pd.DataFrame(result.predict(CELLS))
            table = result.get_prediction(CELLS).summary_frame()
        assert ((CELLS.index == empty) == predicted.isna().T).all(axis=None)
        assert ((table.index.get_level_values(-1) == empty) == table.isna().T).all(axis=None)
    assert_allclose(fit.predict(rows), fit.predict(), atol=1e-12)


@pytest.mark.parametrize(
    "fit",
    [
        lambda d: mm.ols("y ~ g * h + increasing(x)", d).fit(),
        lambda d: mm.ols("y ~ g * h + x", d).fit_constrained("x >= 0"),
        lambda d: mm.quantreg("y ~ g * h + x", d).fit(q=[0.3, 0.6]),
        lambda d: mm.composite_quantreg("y ~ g * h + x", d).fit(),
        lambda d: mm.ols("y ~ 0 + g:h + x", d).fit(),
    ],
)
def test_an_empty_cell_in_other_kinds_of_fit(data, fit):
    result = fit(without_cell(data, 2))
    with pytest.warns(InferenceWarning, match="do not identify"):
        assert ((CELLS.index == 2) == pd.DataFrame(result.predict(CELLS)).isna().T).all(axis=None)


@pytest.mark.parametrize("empty", [1, 5])
def test_margins_that_need_an_empty_cell_are_not_given(data, empty):
    rows, effects = without_cell(data, empty), []
    for last in ("g * h", "h * g"):
        fit = mm.logit(f"b ~ x + {last}", rows).fit()
        with pytest.warns(InferenceWarning, match="do not identify"):
            effects.append(fit.get_margeff(by="variable").tidy().set_index("term").sort_index())
    pd.testing.assert_frame_equal(*effects, rtol=1e-4)
    assert effects[0].loc["h: v vs u"].isna().all() and effects[0].loc["x"].notna().all()
    assert_allclose(fit.get_margeff(atexog=fit.model.exog).margeff, fit.get_margeff().margeff)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_rows_that_keep_a_collinearity_are_predicted(data, scale):
    data = data.assign(x=(data.x + 2000) * scale, total=lambda d: d.x / 3 + scale * d.z)
    fit = mm.ols("y ~ x + z + total", data.head(50)).fit()
    assert_allclose(fit.predict(data), mm.ols("y ~ x + z", data.head(50)).fit().predict(data))
    with pytest.warns(InferenceWarning, match="'total'"):
        assert fit.predict(data.assign(z=data.z + 0.01)).isna().all()


def test_exog_matches_its_names(data):
    design = data[["x", "twice", "z"]]
    for model in (mm.ols("y ~ x + twice + z", data), mm.OLS(data.y, design.to_numpy())):
        fit = model.fit()
        assert_allclose(fit.model.exog @ fit.params, fit.fittedvalues)
        assert model.exog.shape[1] == len(model.exog_names) == len(fit.model.exog_names) + 1
    assert_allclose(fit.predict(fit.model.exog), fit.fittedvalues)


# Attributes and messages.


def test_pred_table_of_proportions_is_that_of_the_expanded_rows(data):
    grouped = data.assign(x=data.x.round())
    shares = grouped.groupby("x").b.agg(["mean", "size"]).reset_index()
    table = mm.logit("mean ~ x", shares, freq_weights="size").fit().pred_table()
    assert_allclose(table, mm.logit("b ~ x", grouped).fit().pred_table())


def test_hasattr_never_raises(data):
    penalized = mm.ols("y ~ x + z", data).fit_regularized("ridge", alpha=0.1)
    assert not hasattr(penalized, "bse")
    with pytest.raises(ValueError, match="debias"):
        _ = penalized.bse
    for result in (
        penalized,
        penalized.debias(),
        mm.ols("y ~ 1", data).fit(),
        mm.ols("y ~ x + z", data).fit_constrained("z = 0"),
        mm.logit("b ~ x", data, weights="k").fit(),
        mm.l2e("y ~ increasing(x)", data).fit(),
    ):
        for name in dir(result):
            assert name.startswith("_") or hasattr(result, name) in (True, False)


@pytest.mark.parametrize("given", ["robust", "Robust", "robst", "robust_se"])
def test_robust_errors_are_never_offered_as_nonrobust(data, given):
    with pytest.raises(ValueError, match="HC1") as error:
        mm.ols("y ~ x", data).fit(cov_type=given)
    assert "mean 'nonrobust'" not in str(error.value)


# The machine.


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_multiprocessing_backend(data):
    fit = mm.ols("y ~ x", data).fit()
    with joblib.parallel_config("multiprocessing"):
        draws = fit.bootstrap(600, seed=0, n_jobs=2).draws
    assert_allclose(draws, fit.bootstrap(600, seed=0).draws)


FIRST_FIT = """
import os, shutil, sys, numpy as np, mmstats
import mmstats._solvers.penalized.kernels
sys.stderr.isatty = lambda: True
# The cache was there at import, and is a plain file by the time that it is written.
shutil.rmtree(os.environ["NUMBA_CACHE_DIR"])
open(os.environ["NUMBA_CACHE_DIR"], "w").close()
X = np.random.default_rng(0).normal(size=(200_001, 2))
mmstats.ols("y ~ unimodal(x)", {"x": X[:, 0], "y": X[:, 1]}).fit(progress=False)
print("was quiet", file=sys.stderr)
fit = mmstats.OLS(X[:50, 0], X[:50]).fit_regularized(alpha=0.1, method="cd")
print(fit.convergence.converged)
"""


def test_a_first_lasso_says_that_it_compiles_and_needs_no_cache(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_OPT": "0"}
    done = subprocess.run(
        [sys.executable, "-c", FIRST_FIT], env=env, capture_output=True, text=True
    )
    assert done.stdout == "True\n", done.stderr
    before, after = done.stderr.split("was quiet")
    assert "Compiling" in after and "Compiling" not in before
