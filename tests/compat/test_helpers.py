"""statsmodels' helpers on our results, and our results as its own."""

import io
import pickle
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.sandbox.regression.gmm import IV2SLS
from statsmodels.stats import diagnostic

import mmstats
from tests.support.catalog import MODELS, sample

DATA = sample(90).assign(k=1 + np.arange(90) % 3, unit=np.arange(90) % 11)
DATA["choice"] = pd.factorize(DATA["choice"], sort=True)[0]
FORMULA = "y ~ x * g + z"
CONVERTED = [
    "ols",
    "rlm",
    "quantreg",
    "logit",
    "probit",
    "poisson",
    "negativebinomial",
    "mnlogit",
    "cox",
]

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def reopened(result, keep_data=True):
    file = io.BytesIO()
    result.save(file, keep_data=keep_data)
    file.seek(0)
    return mmstats.load(file)


def unlike_statsmodels():
    model = mmstats.ols("y ~ x + z", DATA)
    return {
        "penalized": model.fit_regularized(alpha=0.01),
        "constrained": model.fit_constrained("x >= 1"),
        "absorbs effects": mmstats.ols("y ~ x + z | unit", DATA).fit(),
        "instruments": mmstats.ols("y ~ z | x ~ time + count", DATA).fit(estimator="liml"),
        "shape terms": mmstats.ols("y ~ x + increasing(dose)", DATA).fit(),
    }


@pytest.mark.parametrize("options", [{}, {"typ": 2}, {"typ": 3}, {"typ": 2, "robust": "hc3"}])
def test_anova_equals_statsmodels(options):
    ours, theirs = (each.ols(FORMULA, DATA).fit() for each in (mmstats, smf))
    for result in (ours, reopened(ours), ours.to_statsmodels()):
        pd.testing.assert_frame_equal(*(sm.stats.anova_lm(r, **options) for r in (result, theirs)))


@pytest.mark.filterwarnings("ignore::mmstats.CollinearityWarning")
@pytest.mark.parametrize("typ", [1, 2, 3])
def test_anova_leaves_out_dropped_columns(typ):
    ours = mmstats.ols("y ~ g + x + I(2 * x) + z", DATA).fit()
    theirs = smf.ols("y ~ g + x + z", DATA).fit()
    pd.testing.assert_frame_equal(*(sm.stats.anova_lm(r, typ=typ) for r in (ours, theirs)))


def test_a_weighted_anova_has_weighted_sums_of_squares():
    def fit(right):
        return mmstats.wls(f"y ~ {right}", DATA, weights="w").fit()

    with pytest.raises(ValueError, match="to_statsmodels"):
        sm.stats.anova_lm(fit("x + z"))
    table = sm.stats.anova_lm(fit("x + z").to_statsmodels())
    assert_allclose(table["sum_sq"], -np.diff([fit(r).ssr for r in ("1", "x", "x + z")] + [0]))


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_helpers_refuse_fits_that_they_would_misread():
    helpers = [sm.stats.anova_lm, lambda r: r.to_statsmodels()]
    helpers += [diagnostic.acorr_breusch_godfrey] * (sm.__version__ >= "0.15")  # by k_constant
    for reason, result in unlike_statsmodels().items():
        for helper in [*helpers, lambda r: sm.graphics.plot_regress_exog(r, "x")]:
            with pytest.raises(ValueError, match=reason):
                helper(result)
    plt.close("all")
    again = unlike_statsmodels()["penalized"].model.fit()
    assert len(sm.stats.anova_lm(again)) == 3


def test_diagnostics_equal_statsmodels():
    ours, theirs = (each.ols(FORMULA, DATA).fit() for each in (mmstats, smf))
    assert_allclose(*(diagnostic.acorr_breusch_godfrey(r, 3)[:4] for r in (ours, theirs)))
    pair = ours.to_statsmodels(), theirs
    assert_allclose(*(diagnostic.linear_reset(r, use_f=True).pvalue for r in pair))
    assert_allclose(*(diagnostic.linear_rainbow(r) for r in pair))


def drawn(figure):
    points = [line.get_xydata() for ax in figure.axes for line in ax.lines]
    points += [np.asarray(each.get_offsets()) for ax in figure.axes for each in ax.collections]
    texts = [text.get_text() for ax in figure.axes for text in ax.texts]
    plt.close(figure)
    return np.vstack(points), texts


@pytest.mark.parametrize("name", ["plot_regress_exog", "influence_plot", "plot_leverage_resid2"])
def test_plots_draw_what_they_do_for_statsmodels(name):
    plot, column = getattr(sm.graphics, name), ["z"] * (name == "plot_regress_exog")
    ours, theirs = (drawn(plot(m.ols(FORMULA, DATA).fit(), *column)) for m in (mmstats, smf))
    assert_allclose(ours[0], theirs[0], atol=1e-8)
    assert ours[1] == theirs[1]


def test_partial_residuals_are_drawn_for_any_linear_fit():
    result = mmstats.rlm("y ~ x + z | firm", DATA).fit()
    points = drawn(sm.graphics.plot_ccpr(result, "z"))[0][: len(DATA)]
    assert_allclose(points[:, 1], result.resid + result.params["z"] * DATA["z"])


@pytest.mark.parametrize("name", CONVERTED)
def test_a_converted_result_is_the_one_that_statsmodels_fits(name):
    spec = MODELS[name]
    ours = spec.fit("x + g", DATA)
    converted, model = ours.to_statsmodels(), getattr(smf, spec.function)
    start = {"start_params": np.ravel(ours.params, "F"), "method": "newton", "disp": 0}
    options = {"ols": {}, "rlm": {}, "quantreg": {"q": 0.43, "p_tol": 1e-9}}.get(name, start)
    theirs = model(ours.model.formula, DATA, **spec.arguments).fit(**options)
    assert type(converted) is type(theirs) and type(converted.model) is type(theirs.model)
    assert_allclose(converted.params, theirs.params, 1e-4)
    assert (converted.df_resid, converted.df_model) == (theirs.df_resid, theirs.df_model)
    if name not in ("rlm", "quantreg"):
        assert converted.llf == pytest.approx(theirs.llf)
    if name != "cox":
        assert_allclose(converted.predict(DATA[:7]), theirs.predict(DATA[:7]), 1e-4)
    if hasattr(theirs, "get_margeff"):
        assert_allclose(*(r.get_margeff().margeff_se for r in (converted, theirs)), 1e-4)
    assert "g[T.b]" in str(converted.summary())


@pytest.mark.parametrize("name", [*CONVERTED, "glm"])
@pytest.mark.parametrize("kind", ["clustered", "repeated", "loaded", "bootstrap", "refit"])
def test_a_converted_result_keeps_our_inference(name, kind):
    spec, options = MODELS[name], {"cluster": "firm", "use_t": True} if kind == "clustered" else {}
    model = spec.build("x + z", DATA, **({"freq_weights": "k"} if kind == "repeated" else {}))
    if kind == "refit":
        ours = model.fit_regularized(alpha=0.01, refit=True, **spec.own)
    else:
        ours = model.fit(**spec.own, **options)
    ours = reopened(ours) if kind == "loaded" else ours
    ours = ours.bootstrap(20, seed=0) if kind == "bootstrap" else ours
    converted = ours.to_statsmodels()
    for member in ("params", "bse", "pvalues"):
        assert_allclose(getattr(converted, member), getattr(ours, member), 1e-9, err_msg=member)
    assert_allclose(np.reshape(converted.conf_int(), (-1, 2)), ours.conf_int(method="normal"))
    assert len(converted.model.endog) == ours.nobs
    if hasattr(ours, "llf"):
        assert converted.llf == pytest.approx(ours.llf)


@pytest.mark.parametrize(
    "build",
    [
        lambda: mmstats.poisson("count ~ x", DATA, offset="z", exposure="w"),
        lambda: mmstats.logit("I(g == 'a') ~ x", DATA, offset="z"),
        lambda: mmstats.mnlogit("g ~ x", DATA, base="b"),
        lambda: mmstats.glm("count + visits ~ x", DATA.query("count > 0"), family="binomial"),
        lambda: mmstats.glm("time ~ x", DATA, family="gamma", link="log", var_weights="w"),
        lambda: mmstats.ordered("dose ~ x + g", DATA, link="probit", offset="z", freq_weights="k"),
        lambda: mmstats.wls("y ~ x", DATA, weights="w", freq_weights="k"),
        lambda: mmstats.phreg("Surv(k - 1, k + dose, status) ~ x", DATA, strata="g", ties="efron"),
        lambda: mmstats.OLS(DATA["y"].to_numpy(), np.vander(2000 + 5 * DATA["x"], 4)),
    ],
)
def test_a_converted_model_has_our_likelihood(build):
    ours = build().fit()
    assert ours.to_statsmodels().llf == pytest.approx(ours.llf, rel=1e-7)
    assert ours.to_statsmodels().df_model == ours.df_model


@pytest.mark.filterwarnings("ignore::mmstats.CollinearityWarning")
def test_a_converted_result_predicts_by_our_formula():
    data = DATA.rename(columns={"w": "my w"}).query("not (g == 'c' and dose == 2)")
    ours = mmstats.ols("y ~ bs(x, df=4) + log(`my w`) + g * C(dose) + center(z)", data).fit()
    assert ours.dropped_columns
    new = data[:12].assign(z=lambda frame: frame["z"].mask(frame["dose"] == 1))
    converted = ours.to_statsmodels()
    assert_allclose(converted.predict(new), ours.predict(new))
    design = pickle.loads(pickle.dumps(converted.model.data.design_info))
    assert_allclose(design(new)[1] @ ours.params, ours.predict(new))


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_two_stage_least_squares_converts():
    ours = mmstats.ols("y ~ g | x ~ time + count", DATA).fit()
    Z = smf.ols("x ~ g + time + count", DATA).exog
    converted, theirs = ours.to_statsmodels(), IV2SLS(DATA["y"], ours.model.exog, Z).fit()
    assert type(converted._results) is type(theirs._results)
    for name in ("params", "bse", "pvalues", "resid", "rsquared", "fvalue"):
        assert_allclose(getattr(converted, name), getattr(theirs, name), 1e-7, err_msg=name)
    assert_allclose(converted.spec_hausman(1), theirs.spec_hausman(1), 1e-6)
    assert_allclose(converted.predict(DATA[["g", "x"]]), ours.predict())
    assert converted.model.formula == "y ~ 1 + g + x"
    assert sm.stats.anova_lm(converted)["F"].isna().all()
    scores = theirs.exog_hat * theirs.resid.to_numpy()[:, None] @ theirs.normalized_cov_params
    assert_allclose([ours.HC0_se, converted.HC0_se], [np.linalg.norm(scores, axis=0)] * 2)
    for refused in (ours.get_influence, lambda: sm.graphics.plot_fit(ours, "x")):
        with pytest.raises(ValueError, match="instruments"):
            refused()
    plt.close("all")
    short = mmstats.ols("y ~ 1 | x ~ time + count", DATA).fit()
    for full in (ours, mmstats.ols("y ~ g + x", DATA).fit()):
        for test in (full.compare_f_test, full.compare_lm_test):
            with pytest.raises(ValueError, match="not valid"):
                test(short)


def test_an_ordered_model_converts_to_their_cut_points():
    ours = mmstats.ordered("dose ~ x + g", DATA).fit()
    converted = ours.to_statsmodels()
    theirs = OrderedModel.from_formula("dose ~ x + g", DATA, distr="logit")
    theirs = theirs.fit(method="newton", disp=0)
    assert_allclose(converted.params, theirs.params, atol=1e-5)
    assert_allclose(converted.cov_params(), theirs.cov_params(), atol=1e-5)
    assert_allclose(converted.predict(DATA[:5]), ours.predict(DATA[:5]))
    assert "2/3" in str(converted.summary())


@pytest.mark.filterwarnings("ignore::mmstats.DataWarning")
def test_a_conditional_logit_converts():
    ours = mmstats.conditional_logit("event ~ x + g", DATA, groups="firm", offset="z")
    ours = ours.fit(cluster="firm", use_t=False)
    converted = ours.to_statsmodels()
    assert_allclose(converted.model.score(ours.params.to_numpy()), 0, atol=1e-6)
    assert_allclose([converted.llf, *converted.pvalues], [ours.llf, *ours.pvalues])
    assert "g[T.b]" in str(converted.summary())


def test_a_converted_result_has_the_rows_used_as_marginaleffects_takes_them():
    data = sample(90).assign(x=lambda frame: frame["x"].mask(frame["dose"] == 0))
    ours = mmstats.mnlogit("choice ~ log(x) + g", data).fit()
    given = ours.to_statsmodels().model.data
    assert given.frame.index.equals(data.dropna().index)
    assert list(given.frame.select_dtypes("category")) == ["choice", "g"]
    assert_allclose(given.design_info(given.frame)[1], ours.model.exog)


def test_conversion_refuses_what_statsmodels_would_get_wrong():
    refused = {
        "has no L2E": mmstats.l2e("y ~ x", DATA).fit(),
        r"res\[0.5\]": mmstats.quantreg("y ~ x", DATA).fit(q=[0.3, 0.5]),
        "no weights": mmstats.logit("event ~ x", DATA, weights="w").fit(),
        "keep_data": reopened(mmstats.ols("y ~ x", DATA).fit(), False),
    }
    for reason, result in refused.items():
        with pytest.raises(ValueError, match=reason):
            result.to_statsmodels()
    corrected = mmstats.ols("y ~ x", DATA).fit(cov_type="CR2", cluster="unit")
    with pytest.warns(mmstats.InferenceWarning, match="fewest"):
        assert (corrected.to_statsmodels().pvalues >= corrected.pvalues * (1 - 1e-9)).all()


def test_a_converted_result_shares_no_memory_with_ours():
    ours = mmstats.ols("y ~ x", DATA).fit()
    before, converted = (ours.params, ours.resid), ours.to_statsmodels()._results
    for values in (converted.params, converted.model.endog, converted.model.exog):
        if values.flags.writeable:
            values[:] = 0
    assert ours.params.equals(before[0]) and ours.resid.equals(before[1])


def test_results_enter_the_register_of_stargazer(monkeypatch):
    register = {}
    monkeypatch.setitem(
        sys.modules, "stargazer.stargazer", SimpleNamespace(RESULTS_CLASSES=register)
    )
    result = mmstats.wls("y ~ x | unit", DATA, weights="w").fit()
    (read,) = (register[kind] for kind in type(result).__mro__ if kind in register)
    column = read(result)
    assert column["cov_std_err"].equals(result.bse) and column["f_statistic"] is None
    assert column["resid_std_err"] ** 2 == pytest.approx(result.scale)
    with pytest.raises(ValueError, match="debias"):
        read(unlike_statsmodels()["penalized"])
