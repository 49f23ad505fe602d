"""Absorbed effects, against frozen fixest output and against the same fits with dummies."""

import io
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from mmstats import DataError, DataWarning, FormulaError, InferenceWarning

FIXEST = json.loads((Path(__file__).parents[1] / "reference" / "absorbed.json").read_text())
WAGES = mmstats.datasets.load("wagepan")
RESPONSES = {"logit": "event", "probit": "event", "poisson": "count", "negativebinomial": "count"}
MODELS = ["ols", "quantreg", "composite_quantreg", "l2e", "rlm", *RESPONSES]


def panel(units=30, periods=12, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * periods), periods)
    effects = 0.4 * (rng.normal(size=units)[unit] + rng.normal(size=periods)[year])
    x, z = rng.normal(size=(2, unit.size)) + effects
    eta = 0.5 * x - 0.3 * z + effects
    outcomes = {
        "y": eta + rng.standard_t(6, unit.size),
        "event": 1.0 * (0.5 * eta + rng.logistic(size=unit.size) > 0),
        "count": 1.0 * rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, unit.size)),
    }
    w = rng.uniform(0.5, 2, unit.size)
    return pd.DataFrame(outcomes | {"x": x, "z": z, "unit": unit, "year": year, "w": w})


DATA = panel()


def build(name, right="x + z | unit + year", data=DATA, **arguments):
    return getattr(mmstats, name)(f"{RESPONSES.get(name, 'y')} ~ {right}", data, **arguments)


def with_dummies(name, **arguments):
    rows = build(name, **arguments).data.index
    return build(name, "x + z + C(unit) + C(year)", DATA.loc[rows], **arguments)


def text(result):
    return " ".join(str(result.summary()).split())


def reopened(result, keep_data):
    result.save(file := io.BytesIO(), keep_data=keep_data)
    return mmstats.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", FIXEST["fits"])
@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_fits_equal_fixests(name):
    theirs = FIXEST["fits"][name]
    data, kept = pd.DataFrame(FIXEST["data"][theirs["data"]]), "keep" if "kept" in name else "drop"
    given = {"weights": theirs["weights"], "singletons": kept}
    model = getattr(mmstats, theirs["model"])(theirs["formula"], data, **given)
    ours = model.fit()
    assert ours.convergence.converged
    assert_allclose(
        ours.params[["x1", "x2"]], theirs["params"], atol=3e-7 if "probit" in name else 1e-8
    )
    assert (
        list(data.index.difference(ours.fittedvalues.index)) == np.ravel(theirs["dropped"]).tolist()
    )
    if "rsquared_within" in theirs:
        assert_allclose(ours.rsquared_within, theirs["rsquared_within"], rtol=1e-8)
    if "alpha" in theirs:
        assert_allclose(ours.params["alpha"], theirs["alpha"], rtol=1e-6)
    for kind, errors in theirs.get("errors", {}).items():
        own = {"iid": {"cov_type": "nonrobust"}, "hetero": {"cov_type": "HC1"}}
        result = model.fit(**own.get(kind, {"cluster": kind.split("_")}))
        expected = np.array(errors["bse"])
        if kind == "iid" and theirs["weights"] and theirs["model"] != "ols":
            # fixest takes a likelihood's weights as counts. Ours have no scale.
            expected *= np.sqrt(data["w"][ours.fittedvalues.index].mean())
        if name.endswith(("disconnected", "pair")) and errors["K"] == theirs["K"]:
            # fixest counts a constant for each connected set, which the dummies' rank does not.
            assert result.df_resid > ours.nobs - theirs["K"]
            expected *= np.sqrt((ours.nobs - theirs["K"]) / result.df_resid)
        if not any("negative" in note for note in result._covariance.notes):
            assert_allclose(result.bse, expected, rtol=1e-6, err_msg=kind)


@pytest.mark.parametrize(
    ("effects", "options", "expected"),
    [
        ("nr + year", {}, (0.083369679, 0.019439307)),
        ("nr + year", {"cluster": "nr"}, (0.083369679, 0.023060332)),
        ("nr + year", {"cluster": ["nr", "year"]}, (0.083369679, 0.023976562)),
        ("nr[exper] + year", {"cluster": "nr"}, (0.080827520, 0.023135583)),
    ],
)
@pytest.mark.filterwarnings("ignore:There are only 8 clusters")
def test_the_union_premium_is_fixests(effects, options, expected):
    result = mmstats.ols(f"lwage ~ union + married | {effects}", WAGES).fit(**options)
    assert_allclose([result.params["union"], result.bse["union"]], expected, atol=1e-9)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("quantreg", {"q": 0.5}),
        ("quantreg", {"q": 0.27}),
        ("quantreg", {"smooth": "gaussian", "smooth_bandwidth": 0.3}),
        ("composite_quantreg", {"n_quantiles": 3}),
        ("rlm", {"start_scale": 1.1, "update_scale": False}),
    ],
)
def test_the_objective_is_that_of_the_fit_with_dummies(name, options, weights):
    ours, theirs = (make(name, weights=weights).fit(**options) for make in (build, with_dummies))
    assert ours.convergence.converged
    assert_allclose(ours.objective, theirs.objective, rtol=1e-8)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3", "HAC"])
@pytest.mark.parametrize("name", ["ols", *RESPONSES])
def test_sandwiches_are_those_of_the_fit_with_dummies(name, kind):
    ours, theirs = (make(name, weights="w").fit(cov_type=kind) for make in (build, with_dummies))
    assert_allclose(ours.params, theirs.params[ours.params.index], atol=1e-7)
    rough = name == "negativebinomial" and kind in ("HC2", "HC3")  # Its leverage leaves out alpha.
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=0.02 if rough else 1e-5)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, atol=1e-6)
    assert (ours.df_resid, ours.df_model) == (theirs.df_resid, theirs.df_model)


@pytest.mark.parametrize("name", ["ols", "poisson", "logit", "quantreg"])
def test_constraints_are_those_of_the_fit_with_dummies(name):
    given = "z >= 0, x <= 5" if name == "logit" else "x + z = 0.1, z >= 0"
    ours, theirs = (make(name).fit_constrained(given) for make in (build, with_dummies))
    assert_allclose(ours.objective, theirs.objective, rtol=1e-8)
    assert ours.params["z"] == 0 and ours.bse["z"] > 0
    assert_allclose(
        reopened(ours, True).bootstrap(5, seed=0).draws, ours.bootstrap(5, seed=0).draws, atol=1e-6
    )


def test_margins_count_how_the_effects_follow_the_slopes():
    ours, theirs = (
        make("logit").fit(cov_type="HC0").get_margeff() for make in (build, with_dummies)
    )
    names = ["x", "z"]
    assert_allclose(ours.margeff, theirs.summary_frame().loc[names].iloc[:, 0], rtol=1e-6)
    assert_allclose(ours.margeff_se, theirs.summary_frame().loc[names].iloc[:, 1], rtol=0.02)


def test_likelihood_ratios():
    ours, theirs = (make("poisson").fit() for make in (build, with_dummies))
    test = ours.compare_lr_test(build("poisson", "x | unit + year").fit())
    assert_allclose(test.statistic, theirs.lr_test_terms().loc["z", "statistic"], rtol=1e-7)
    single = build("ols", "z | unit", panel(300, 2)).fit()
    assert_allclose(single.lr_test_terms()["statistic"], single.tvalues**2, rtol=0.05)
    assert ours.lr_test_terms(method="bootstrap", reps=19, seed=0)["pvalue"]["x"] == 0.05
    with pytest.raises(ValueError, match="absorb the same effects"):
        ours.compare_lr_test(build("poisson", "x | unit").fit())


def test_a_unit_drawn_twice_is_two_units():
    result = build("quantreg").fit(q=0.37).bootstrap(2, seed=3)
    seed = np.random.SeedSequence(3).generate_state(1, np.uint64).tolist()[0]
    drawn = np.random.default_rng(seed).integers(30, size=(2, 30), dtype=np.int32)[0]
    copies = pd.concat(DATA[DATA["unit"] == each].assign(unit=k) for k, each in enumerate(drawn))
    assert_allclose(
        result.draws.iloc[0], build("quantreg", data=copies).fit(q=0.37).params, atol=1e-5
    )


@pytest.mark.parametrize("name", MODELS)
def test_results_predict_and_survive_saving(name):
    result = build(name, "x + z | unit[w] + year" if name == "ols" else "x + z | unit + year").fit()
    assert "Intercept" not in result.params and "Absorbed effects: unit" in text(result)
    clustered = name not in ("ols", *RESPONSES)
    assert ("cluster (unit)" in text(result)) == clustered
    rows, scale = (
        DATA.loc[result.fittedvalues.index[::7]],
        {"which": "linear"} if name in RESPONSES else {},
    )
    for each in (result, reopened(result, False), reopened(result, True)):
        assert_allclose(each.predict(rows, **scale), result.fittedvalues.loc[rows.index], atol=1e-8)
        assert text(each) == text(result) and each.effects["year"].iloc[0] == 0
    with pytest.warns(DataWarning, match="levels 99 of 'unit'"):
        predicted = result.predict(rows.iloc[:2].assign(unit=[99, rows["unit"].iloc[1]]))
    assert np.isnan(np.asarray(predicted)[0]).all() and np.isfinite(np.asarray(predicted)[1]).all()


def test_effects_add_up_to_the_fit():
    result = build("ols", "x | unit[z] + year").fit()
    own, years = result.effects["unit[z]"].loc[DATA["unit"]], result.effects["year"]
    total = own["Intercept"].to_numpy() + own["z"].to_numpy() * DATA["z"] + DATA["year"].map(years)
    assert_allclose(total + result.params["x"] * DATA["x"], result.fittedvalues, atol=1e-10)
    several = build("quantreg").fit(q=[0.3, 0.7])
    assert_allclose(several.effects["unit"][0.7], several[0.7].effects["unit"], atol=1e-9)
    assert_allclose(several.bse[0.7], build("quantreg").fit(q=0.7).bse, rtol=1e-8)


def test_arrays_take_the_factors():
    exog = DATA[["x", "z"]].assign(const=1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = mmstats.Poisson(DATA["count"], exog, absorb=DATA[["unit", "year"]]).fit()
    assert_allclose(result.params, build("poisson").fit().params)


def test_predictions_that_the_data_do_not_identify_are_nan():
    data = DATA.assign(year=DATA["year"] + 100 * (DATA["unit"] > 14), size=DATA["unit"] % 7)
    with pytest.warns(mmstats.CollinearityWarning, match="absorbed effects.*'size'"):
        result = build("ols", "x + size | unit + year", data).fit()
    assert result.df_resid == len(data) - 1 - (30 + 24 - 2)
    new = data.iloc[[0, 0, 0]].assign(year=[1, 101, 1], size=[0, 0, 3])
    with pytest.warns(InferenceWarning, match="do not identify"):
        assert list(result.predict(new).isna()) == [False, True, True]


def test_dropped_rows_are_counted():
    data = pd.concat([DATA, DATA.iloc[:2].assign(unit=[50, 51])], ignore_index=True)
    data.loc[data["unit"] == 0, "count"], data.loc[20, "year"] = 0.0, np.nan
    found = text(build("poisson", data=data).fit())
    assert "2 rows were dropped as singletons" in found and "1 row was dropped for missing" in found
    assert "12 rows were dropped as fitted perfectly" in found
    assert build("ols", data=data, singletons="keep").fit().nobs == len(data) - 1


@pytest.mark.parametrize("name", ["logit", "probit"])
def test_separation_by_a_column_is_named(name):
    data = DATA.assign(sure=DATA["event"] * (DATA["w"] > 1.8))
    with pytest.warns(mmstats.SeparationWarning, match="sure"):
        result = build(name, "x + sure | unit", data).fit()
    assert not result.convergence.converged and not result.pvalues["sure"] < 0.5


@pytest.mark.parametrize("name", ["quantreg", "l2e"])
def test_a_discrete_response_gets_no_stars(name):
    data = panel(100, 8).assign(y=lambda data: 1.0 * (data["y"] > 1.2))
    with pytest.warns(mmstats.MMStatsWarning, match="mass point|degenerate"):
        result = build(name, data=data).fit()
        assert result.pvalues.isna().all() and result.bootstrap(5, seed=0).pvalues.isna().all()


def test_an_exact_quantile_fit_gets_no_stars():
    data = DATA.assign(y=DATA["x"] + 0.3 * DATA["unit"])
    with pytest.warns(InferenceWarning, match="many residuals are zero"):
        assert build("quantreg", data=data).fit().pvalues.isna().all()


@pytest.mark.parametrize("name", ["l2e", "rlm"])
def test_outliers_get_no_weight(name):
    wild = np.arange(len(DATA)) % 11 == 0
    data = DATA.assign(y=DATA["y"] + 40 * wild * np.sign(DATA["x"]))
    result = build(name, data=data, **({"M": "bisquare"} if name == "rlm" else {})).fit()
    assert result.weights[wild].max() < 1e-6 and abs(result.params["x"] - 0.5) < 0.2
    assert set(DATA.index[wild]) <= set(result.outliers().index)


def test_the_jackknife_is_twice_the_fit_less_its_halves_and_removes_bias():
    data = panel(1500, 10)
    result = build("logit", data=data).fit()
    assert "split_panel_jackknife" in text(result) and "jackknife" not in text(
        build("poisson").fit()
    )
    halves = [
        build("logit", data=data[(data["year"] < 5) == early]).fit() for early in (True, False)
    ]
    corrected = result.split_panel_jackknife("year")
    assert_allclose(corrected.params, 2 * result.params - (halves[0].params + halves[1].params) / 2)
    assert abs(corrected.params["x"] - 0.25) < abs(result.params["x"] - 0.25)
    assert np.all((corrected.bse > 0.9 * result.bse) & (corrected.bse < 1.5 * result.bse))
    assert text(reopened(corrected, True)) == text(corrected)
    with pytest.raises(DataError, match=r"cannot estimate 'late'"):
        late = DATA.assign(late=(DATA["year"] > 7) * DATA["x"])
        build("ols", "x + late | unit", late).fit().split_panel_jackknife("year")


def test_an_event_plot_draws_each_level_with_the_reference_at_zero():
    data = DATA.assign(since=np.where(DATA["unit"] < 15, (DATA["year"] - 5).clip(-3, 2), -1))
    result = build("ols", "C(since, Treatment(-1)) + x | unit + year", data).fit(cluster="unit")
    ax = result.plot_event("since")
    estimates, reference = ax.lines[1:]
    assert list(estimates.get_xdata()) == [-3, -2, 0, 1, 2] and list(reference.get_xydata()[0]) == [
        -1,
        0,
    ]
    assert_allclose(estimates.get_ydata(), result.params.iloc[:5])
    uniform, pointwise = (
        np.ptp(np.array(c.get_segments())[..., 1], axis=1) for c in ax.collections
    )
    assert np.all((uniform > 1.15 * pointwise) & (uniform < 1.4 * pointwise))
    with pytest.raises(ValueError, match="does not name one factor term"):
        result.plot_event("x")


def test_a_table_has_a_row_for_each_factor():
    table = mmstats.table([build("ols").fit(), build("ols", "x | unit").fit()]).as_text()
    rows = {line.split()[2]: line.split()[3:] for line in table.splitlines() if "Fixed" in line}
    assert rows == {"unit": ["Yes", "Yes"], "year": ["Yes", "No"]}


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mmstats.mnlogit("event ~ x | unit", DATA), FormulaError, r"C\(name\)"),
        (lambda: mmstats.phreg("w ~ x | unit", DATA), FormulaError, "strata="),
        (lambda: mmstats.aft("w ~ x | unit", DATA), FormulaError, "strata="),
        (lambda: build("ols", "x | w"), DataError, "'w' has a level for every row"),
        (lambda: build("ols", "1 | unit").fit(), (DataError, FormulaError), "estimate"),
        (lambda: build("ols", "year | year").fit(), DataError, "effects explain 'year'"),
        (lambda: build("ols", "increasing(x) | unit"), FormulaError, "Shape terms"),
        (lambda: build("ols", singletons="no"), ValueError, "singletons"),
        (lambda: build("ols").fit().get_prediction(), ValueError, "no errors"),
        (lambda: build("poisson", data=DATA.assign(count=-DATA["count"])), DataError, "negative"),
    ],
)
def test_refusals_name_the_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()
