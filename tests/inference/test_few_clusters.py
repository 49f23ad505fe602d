"""CR2 and CR3, and the warnings that clusters are few."""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from tests.support.catalog import MODELS, sample

FROZEN = json.loads((Path(__file__).parents[1] / "reference/clustered.json").read_text())
DATA, SLOPES = pd.DataFrame(FROZEN["data"]), ["x", "z", "v"]
ALL_ZERO = "x = 0, z = 0, v = 0"


def model(name, more="", data=DATA, **arguments):
    response = {"logit": "hit", "poisson": "count"}.get(name, "y")
    return getattr(mmstats, name)(f"{response} ~ x + z + v{more}", data, **arguments)


@pytest.mark.parametrize(
    ("kind", "case", "more"),
    [
        *[(k, c, "") for k in ("CR2", "CR3") for c in ("ols", "weighted", "logit", "poisson")],
        *[(k, "crossing", more) for k in ("CR2", "CR3") for more in (" + C(year)", " | year")],
        ("CR2", "nested", " + C(firm)"),
        ("CR2", "nested", " | firm"),
        ("CR2", "both", " | firm + year"),
        ("CR2", "both", " + C(year) | firm"),
    ],
)
def test_equal_to_clubsandwich(kind, case, more):
    name, frozen = case if case in ("logit", "poisson") else "ols", FROZEN[kind][case]
    built = model(name, more, weights="w" if case == "weighted" else None)
    result = built.fit(cov_type=kind, cluster="firm", tol=1e-12)
    table, joint = result.tidy().set_index("term").loc[SLOPES], result.wald_test(ALL_ZERO)
    assert_allclose(result.cov_params().loc[SLOPES, SLOPES], frozen["cov"], 1e-6)
    assert_allclose(table["df"], frozen["df"], 1e-6)
    assert_allclose(table["p_value"], frozen["p"], 1e-6)
    assert_allclose(result.t_test(ALL_ZERO).pvalue, frozen["p"], 1e-6)
    assert_allclose([joint.statistic, joint.df_denom, joint.pvalue], frozen["joint"], 1e-6)


@pytest.mark.parametrize("more", ["", " | year", " | firm + year"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_cr3_is_the_refits_without_each_cluster(more, weights):
    own = {"weights": weights, "singletons": "keep"}
    result = model("ols", more, **own).fit(cov_type="CR3", cluster="firm")
    rests = (model("ols", more, DATA[DATA.firm != g], **own).fit() for g in DATA.firm.unique())
    moves = np.array([rest.params - result.params for rest in rests])
    assert_allclose(result.cov_params(), moves.T @ moves, 1e-7)


def test_cox_leaves_each_cluster_out():
    data, formula = DATA.assign(t=np.exp(DATA.y)), "Surv(t, hit) ~ x + z"
    result = mmstats.phreg(formula, data).fit(cov_type="CR3", cluster="firm")
    rests = (mmstats.phreg(formula, data[data.firm != g]).fit() for g in data.firm.unique())
    moves = np.array([rest.params - result.params for rest in rests])
    assert_allclose(result.cov_params(), moves.T @ moves, 1e-5)


def test_everything_uses_the_same_degrees_of_freedom():
    result = model("ols").fit(cov_type="CR2", cluster="firm")
    limits = result.conf_int().to_numpy()
    assert_allclose(result.t_test(np.eye(4)).conf_int(), limits)
    assert_allclose(result.get_margeff().conf_int(), limits[1:])
    origin = pd.DataFrame({"x": [0.0], "z": 0.0, "v": 0.0})
    assert_allclose(result.get_prediction(origin).conf_int(), limits[:1])
    assert_allclose(result.wald_test_terms().table["pvalue"], result.pvalues)
    assert_allclose(result.f_pvalue, FROZEN["CR2"]["ols"]["joint"][2], 1e-6)
    assert "CR2 (firm)" in str(result.summary()) and " df" in str(result.summary())
    assert "p-value" not in str(result.t_test(ALL_ZERO))
    assert (result.conf_int(uniform=True)[1] > limits[:, 1]).all()


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_cr3_serves_every_model_and_is_saved(name):
    built, own = MODELS[name].build("x + z", sample(400)), MODELS[name].own
    result = built.fit(cov_type="CR3", cluster=np.arange(400) % 25, **own)
    ratio = np.ravel(result.bse / built.fit(cluster=np.arange(400) % 25, **own).bse)
    assert np.all((ratio > 0.8) & (ratio < 1.3))
    assert result.tidy()["df"].between(12, 24.01).all() and str(result.summary())
    result.save(file := io.BytesIO())
    pd.testing.assert_frame_equal(mmstats.load(io.BytesIO(file.getvalue())).tidy(), result.tidy())


@pytest.mark.parametrize("more", ["", " | year"])
def test_each_quantile_keeps_its_errors_among_several(more):
    built, errors = model("quantreg", more), {"cov_type": "CR3", "cluster": "firm"}
    several, one = built.fit([0.33, 0.53], **errors), built.fit(0.53, **errors)
    assert_allclose(several.pvalues[0.53], one.pvalues, 1e-6)
    assert_allclose(several[0.53].pvalues, one.pvalues, 1e-6)
    assert 0 < several.test_equal_slopes("z").pvalue < 1


def test_an_equality_is_like_leaving_the_column_out():
    errors = {"cov_type": "CR2", "cluster": "firm"}
    held = model("ols").fit_constrained("v = 0", **errors)
    assert_allclose(held.pvalues[:3], mmstats.ols("y ~ x + z", DATA).fit(**errors).pvalues)


def test_pairs_of_columns_cluster_together():
    paired = model("ols").fit(cluster="firm:year")
    assert_allclose(paired.bse, model("ols").fit(cluster=DATA.firm * 10 + DATA.year).bse)
    with pytest.raises(mmstats.DataError, match="'yaer' is not a column"):
        model("ols").fit(cluster="firm:yaer")


def test_what_cannot_be_corrected_is_refused_or_said():
    with pytest.raises(ValueError, match="need their groups"):
        model("ols").fit(cov_type="CR2")
    with pytest.raises(ValueError, match="one way of clustering"):
        model("ols").fit(cov_type="CR2", cluster=["firm", "year"])
    with pytest.raises(mmstats.DataError, match="at least two groups"):
        model("ols").fit(cov_type="CR3", cluster=np.ones(len(DATA)))
    with (
        pytest.raises(ValueError, match="too few in effect"),
        pytest.warns(mmstats.InferenceWarning),
    ):
        model("ols").fit(cov_type="CR2", cluster=DATA.firm % 2).f_test(np.eye(4))
    lone = model("ols", " + one", DATA.assign(one=1.0 * (DATA.firm == 7)))
    with pytest.warns(mmstats.InferenceWarning, match="'one' are too small"):
        lone.fit(cov_type="CR2", cluster="firm").summary()


@pytest.mark.parametrize("rows", [1000, 20_000])
def test_few_clusters_in_effect_are_warned_of(rows):
    rng, firm = np.random.default_rng(0), np.arange(rows) % 50
    data = pd.DataFrame({"firm": firm, "x": rng.normal(size=rows), "y": rng.normal(size=rows)})
    data = data.assign(few=1.0 * (firm < 3), half=1.0 * (firm < 25))
    with pytest.warns(
        mmstats.InferenceWarning, match="3.4 clusters in effect, of 50, behind 'few'"
    ):
        mmstats.ols("y ~ x + few", data).fit(cluster="firm")
    with pytest.warns(mmstats.InferenceWarning, match='in effect.*wild_cluster_test.*"CR3"'):
        mmstats.quantreg(
            "y ~ x", data.assign(huge=np.where(np.arange(rows) % 7 < 4, -1, firm))
        ).fit(cluster="huge")
    with pytest.warns(mmstats.InferenceWarning, match='only 2 clusters.*"CR2" or wild_cluster'):
        mmstats.ols("y ~ x", data).fit(cluster="half")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mmstats.ols("y ~ x + half", data).fit(cluster="firm")
        mmstats.ols("y ~ x + C(firm)", data).fit(cluster="firm")
        mmstats.ols("y ~ x + few", data).fit(cov_type="CR2", cluster="firm").summary()
