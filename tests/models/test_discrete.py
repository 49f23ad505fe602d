"""Logit, Poisson and multinomial fits against statsmodels and R."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse

import mmstats
from tests.support.likelihood import R, assert_close, load

ELECTION = load("election").assign(dole=lambda d: 1 * (d.vote == "Dole"))
ARTICLES, SHIPS = load("articles"), load("ships")
CASES = {
    "logit": ("logit", "dole ~ ideology + age + C(education) + np.log(income)", ELECTION, {}),
    "offset": ("logit", "dole ~ ideology + age", ELECTION, {"offset": ELECTION.w}),
    "fraction": ("logit", "I(party_id / 6) ~ ideology + age", ELECTION, {}),
    "poisson": ("poisson", "articles ~ gender + married + kids + mentor", ARTICLES, {}),
    "exposure": (
        "poisson",
        "incidents ~ type + operation",
        SHIPS,
        {"exposure": SHIPS.service, "offset": SHIPS.w},
    ),
    "mnlogit": ("mnlogit", "party_id ~ ideology + age + education + income", ELECTION, {}),
    "two classes": ("mnlogit", "dole ~ ideology + age", ELECTION, {}),
}


@cache
def both(case, cov_type="nonrobust"):
    name, formula, data, arguments = CASES[case]
    keywords = {"cluster": {"groups": data.g}, "HAC": {"maxlags": 3}}.get(cov_type)
    options = {
        "disp": 0,
        "maxiter": 35,
        "cov_type": cov_type,
    }
    options |= {"cov_kwds": keywords} if keywords else {}
    return [
        getattr(each, name)(formula, data, **arguments).fit(**options) for each in (mmstats, smf)
    ]


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster", "HAC"])
@pytest.mark.parametrize("case", CASES)
def test_estimates_and_errors_equal_statsmodels(case, cov_type):
    ours, theirs = both(case, cov_type)
    assert list(ours.params.index) == list(theirs.params.index)
    for name in ("params", "bse", "tvalues"):
        assert_close(getattr(ours, name), getattr(theirs, name))
    assert_close(ours.pvalues, theirs.pvalues, atol=1e-7)
    assert_close(ours.conf_int(), theirs.conf_int(), atol=1e-7)


@pytest.mark.parametrize("case", CASES)
def test_measures_of_fit_equal_statsmodels(case):
    ours, theirs = both(case)
    names = ["df_model", "df_resid", "nobs"]
    linear = theirs.model.exog @ np.asarray(theirs.params)
    assert_close(ours.fittedvalues, linear, atol=1e-7)
    # statsmodels' log-likelihood of a proportion is not the one that it maximizes.
    if case != "fraction":
        names += ["llf", "llnull", "llr", "llr_pvalue", "prsquared", "aic", "bic"]
    for name in names:
        assert_close(getattr(ours, name), getattr(theirs, name), atol=1e-7)
    assert_close(ours.predict(), theirs.predict())
    assert_close(ours.predict(which="linear"), theirs.predict(which="linear"), atol=1e-7)
    assert_close(ours.predict(CASES[case][2][:5]), theirs.predict(CASES[case][2][:5]))
    assert ours.objective == pytest.approx(-ours.llf / ours.nobs)


@pytest.mark.parametrize("case", ["logit", "mnlogit"])
def test_pred_table_equals_statsmodels(case):
    ours, theirs = both(case)
    assert_close(ours.pred_table(), theirs.pred_table())


def test_residuals_equal_statsmodels():
    for case, names in {
        "logit": ["resid_response", "resid_pearson", "resid_dev"],
        "exposure": ["resid", "resid_pearson"],
        "mnlogit": ["resid_misclassified"],
    }.items():
        ours, theirs = both(case)
        for name in names:
            assert_close(getattr(ours, name), getattr(theirs, name), atol=1e-7)
    assert_close(both("logit")[0].pred_table(0.8), both("logit")[1].pred_table(0.8))


@pytest.mark.parametrize("case", ["logit", "poisson"])
def test_prediction_intervals_equal_statsmodels(case):
    new = CASES[case][2][:6]
    ours, theirs = (each.get_prediction(new).summary_frame() for each in both(case))
    assert_close(ours, theirs)


def test_class_probabilities_have_delta_method_errors():
    new = ELECTION[:4]
    binary = mmstats.logit("dole ~ ideology + age", ELECTION).fit().get_prediction(new)
    two = both("two classes")[0].get_prediction(new).summary_frame()
    assert_close(two.loc[1], binary.summary_frame())
    ours, theirs = both("mnlogit")
    params, X = theirs.params.to_numpy(), theirs.model.exog[:4]
    steps = 1e-6 * np.eye(params.size).reshape(-1, *params.T.shape).transpose(0, 2, 1)
    predict = theirs.model.predict
    slopes = np.array([(predict(params + h, X) - predict(params - h, X)).T.ravel() for h in steps])
    errors = np.sqrt(np.diag(slopes.T @ theirs.cov_params().to_numpy() @ slopes)) / 2e-6
    assert_close(ours.get_prediction(new).se_mean, errors, 1e-5)


def test_sampling_weights_equal_r():
    fits = {
        "logit": mmstats.logit("vote ~ ideology + age + income", ELECTION, weights="w"),
        "poisson": mmstats.poisson("articles ~ gender + kids + mentor", ARTICLES, weights="w"),
        "mnlogit": mmstats.mnlogit("party ~ ideology + age + income", ELECTION, weights="w"),
    }
    for name, model in fits.items():
        result = model.fit()
        for field, value in R["weighted"][name].items():
            assert_close(getattr(result, field), value, 1e-6, 1e-6 * (name == "mnlogit"))
        with pytest.raises(ValueError, match="weights"):
            _ = result.llr_pvalue


@pytest.mark.parametrize("method", ["auto", "mm", "irls", "newton", "bfgs"])
@pytest.mark.parametrize("case", ["logit", "exposure", "mnlogit"])
def test_every_solver_descends_to_the_same_optimum(case, method):
    name, formula, data, arguments = CASES[case]
    result = getattr(mmstats, name)(formula, data, **arguments).fit(method=method)
    assert result.convergence.converged
    assert np.diff(result.convergence.history).max() <= 1e-11
    assert_close(result.params, both(case)[1].params, atol=1e-7)


def test_any_base_class_gives_the_same_model():
    model = "party ~ ideology + age"
    first = mmstats.mnlogit(model, ELECTION).fit()
    other = mmstats.multinomial(model, ELECTION, base="Independent").fit()
    assert list(other.params) == ["Democrat", "Republican"]
    assert list(other.predict()) == ["Democrat", "Independent", "Republican"]
    assert_close(other.predict(), first.predict())
    assert_close(other.params["Democrat"], -first.params["Independent"])
    assert "base class is party = Independent" in str(other.summary())
    test = first.wald_test("Republican:age = Independent:age")
    assert test.pvalue == pytest.approx(other.pvalues.loc["age", "Republican"])
    assert other.odds_ratios().loc[("Democrat", "age"), "odds_ratio"] == pytest.approx(
        np.exp(other.params.loc["age", "Democrat"])
    )
    with pytest.raises(ValueError, match="Did you mean 'Democrat'"):
        mmstats.mnlogit(model, ELECTION, base="democrat")


def test_an_ordered_categorical_keeps_its_order():
    levels = ["Republican", "Green", "Independent", "Democrat"]
    data = ELECTION.assign(party=pd.Categorical(ELECTION.party, levels))
    assert list(mmstats.mnlogit("party ~ age", data).fit().params) == ["Independent", "Democrat"]


@pytest.mark.parametrize(("response", "event"), [("vote", "vote = Dole"), ("flag", "flag = True")])
def test_the_summary_names_the_event(response, event):
    result = mmstats.logit(f"{response} ~ age", ELECTION.assign(flag=ELECTION.dole == 1)).fit()
    assert f"The event is {event}." in str(result.summary())
    assert_close(result.params, mmstats.logit("dole ~ age", ELECTION).fit().params)
    limits = result.odds_ratios()[["conf_low", "conf_high"]]
    assert_close(limits, np.exp(result.conf_int()))


@pytest.mark.parametrize("method", ["auto", "mm"])
@pytest.mark.parametrize("function", ["logit", "poisson", "mnlogit"])
def test_unscaled_predictors_give_the_scaled_fit(function, method):
    model = getattr(mmstats, function)
    formula = f"{'dole' if function == 'logit' else 'party_id'} ~ income + age + ideology"
    raw = ELECTION.assign(income=ELECTION.income * 1e9, age=ELECTION.age * 1e-6 + 1)
    scaled, unscaled = (model(formula, data).fit(method=method) for data in (ELECTION, raw))
    assert_close(unscaled.predict(), scaled.predict())
    assert_close(unscaled.tvalues[1:], scaled.tvalues[1:], 1e-5)


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_poisson_response_may_have_any_units(factor):
    data = ARTICLES.assign(articles=ARTICLES.articles * factor)
    rescaled = mmstats.poisson(CASES["poisson"][1], data).fit(cov_type="HC0")
    assert_close(rescaled.params[1:], both("poisson")[1].params[1:])
    assert_close(rescaled.bse, both("poisson", "HC0")[1].bse)


def test_exposure_by_name_carries_over_to_new_rows():
    result = mmstats.poisson("incidents ~ type", SHIPS, exposure="service").fit()
    assert_close(result.predict(SHIPS), result.predict())
    assert_close(result.predict(SHIPS, exposure=1) * SHIPS.service, result.predict())
    assert "times the model's" in str(result.summary())
    assert_close(result.rate_ratios()["rate_ratio"], np.exp(result.params))
    with pytest.raises(mmstats.DataError, match="service"):
        result.predict(SHIPS[["type"]])
    with pytest.raises(ValueError, match="goes with new data"):
        result.predict(exposure=2)


@pytest.mark.parametrize("model", [mmstats.Logit, mmstats.Poisson, mmstats.Multinomial])
def test_dense_and_sparse_arrays_equal_the_formula(model):
    by_formula = model.from_formula("dole ~ C(education) + age", ELECTION)
    for X in (by_formula.exog, sparse.csr_array(by_formula.exog)):
        result = model(ELECTION.dole.to_numpy(), X).fit()
        assert_close(result.bse, by_formula.fit().bse)
        assert_close(result.get_margeff().margeff, by_formula.fit().get_margeff().margeff)


def test_many_rows_reach_the_optimum_from_a_sample():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(60_000), rng.normal(size=(60_000, 5)), np.arange(60_000) < 12])
    y = (X @ rng.normal(size=(7, 3)) / 2 + rng.gumbel(size=(60_000, 3))).argmax(axis=1)
    y[:12] = np.arange(12) % 3
    model = mmstats.Multinomial(y, X)
    assert_close(model.fit().params, model.fit(method="newton").params, atol=1e-6)


def test_the_iteration_limit_warns():
    with pytest.warns(mmstats.ConvergenceWarning):
        result = mmstats.logit("dole ~ ideology", ELECTION).fit(maxiter=1)
    assert (result.convergence.converged, result.convergence.iterations) == (False, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"formula": "I(incidents - 1) ~ type"}, "cannot be negative"),
        ({"formula": "incidents ~ type", "exposure": SHIPS.incidents}, "exposure must be positive"),
        ({"formula": "incidents ~ type", "offset": "service"}, "pass it as exposure"),
    ],
)
def test_bad_counts_name_the_cause(arguments, words):
    with pytest.raises(mmstats.DataError, match=words):
        mmstats.poisson(data=SHIPS, **arguments).fit()
