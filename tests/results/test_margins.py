"""Marginal effects against statsmodels, and against differences of predictions."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import mmstats
from tests.support.likelihood import assert_close, load

DATA = load("wages").assign(
    member=lambda d: 1 * (d.union == "yes"),
    job=lambda d: d.occupation.map({"worker": 0, "office": 1, "services": 1}).fillna(2).astype(int),
    dollars=lambda d: d.wage.round(),
)
RESPONSES = {"logit": "member", "poisson": "dollars", "mnlogit": "job"}


@cache
def both(name):
    formula = f"{RESPONSES[name]} ~ gender + education + np.log(age)"
    options = {"disp": 0, "cov_type": "cluster", "cov_kwds": {"groups": DATA.g}}
    extra = {"exposure": DATA.w} if name == "poisson" else {}
    return [getattr(each, name)(formula, DATA, **extra).fit(**options) for each in (mmstats, smf)]


@pytest.mark.parametrize("method", ["dydx", "eydx", "dyex", "eyex"])
@pytest.mark.parametrize("at", ["overall", "mean", "median", "zero"])
@pytest.mark.parametrize("name", RESPONSES)
def test_derivatives_equal_statsmodels(name, at, method):
    if name == "mnlogit" and method.endswith("ex"):
        # statsmodels fails on these, but has each row's derivative.
        ours, theirs = both(name)
        X = theirs.model.exog
        X = {"mean": X.mean(0), "median": np.median(X, 0), "zero": np.eye(4)[0]}.get(at, X)
        X = np.atleast_2d(X)
        slopes = theirs.get_margeff("all", method[:2] + "dx", X).margeff
        assert_close(ours.get_margeff(at, method).margeff, (slopes * X[:, 1:, None]).mean(axis=0))
        return
    ours, theirs = (each.get_margeff(at, method) for each in both(name))
    assert_close(ours.margeff, theirs.margeff)
    assert_close(ours.margeff_se, theirs.margeff_se)


@pytest.mark.parametrize(
    "options",
    [
        {"dummy": True},
        {"dummy": True, "at": "mean"},
        {"atexog": {2: 16.0}},
        {"atexog": np.array([[1, 0, 12, 3.5], [1, 1, 16, 3.0]])},
        {"count": True, "dummy": True},
    ],
)
@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_discrete_changes_and_fixed_values_equal_statsmodels(name, options):
    ours, theirs = (each.get_margeff(**options) for each in both(name))
    assert_close(ours.summary_frame(), theirs.summary_frame(), atol=1e-7)
    assert_close(ours.margeff_cov, theirs.margeff_cov)


@pytest.mark.parametrize("name", RESPONSES)
def test_the_layout_is_statsmodels(name):
    ours, theirs = (each.get_margeff() for each in both(name))
    assert list(ours.summary_frame()) == list(theirs.summary_frame())
    for field in ("margeff", "margeff_se", "tvalues", "pvalues"):
        assert_close(getattr(ours, field), getattr(theirs, field), atol=1e-7)
    assert_close(ours.conf_int(0.1), theirs.conf_int(0.1))
    assert_close(ours.tidy()["estimate"], theirs.summary_frame()["dy/dx"])
    assert "Marginal Effects" in repr(ours)
    assert "<table" in ours._repr_html_()
    each_row, expected = (each.get_margeff(at="all") for each in both(name))
    assert_close(each_row.margeff, expected.margeff)
    with pytest.raises(ValueError, match="only margeff"):
        each_row.summary()


@pytest.mark.parametrize("name", RESPONSES)
def test_a_variable_moves_through_all_its_terms(name):
    formula = f"{RESPONSES[name]} ~ ethnicity * age + I(age**2) + np.sqrt(experience)"
    result = getattr(mmstats, name)(formula, DATA).fit()
    theirs = getattr(smf, name)(formula, DATA).fit(disp=0)
    effects = result.get_margeff(by="variable").tidy().set_index("term")
    comparisons = {
        "ethnicity: other vs cauc": ({"ethnicity": "cauc"}, {"ethnicity": "other"}, 1),
        "age": ({"age": DATA.age - 1e-3}, {"age": DATA.age + 1e-3}, 2e-3),
    }
    params = np.asarray(theirs.params)
    steps = 1e-4 * np.diag(np.ravel(theirs.bse, "F"))
    for label, (low, high, span) in comparisons.items():
        designs = [
            mmstats.ols(formula, pd.concat([DATA.assign(**end), DATA])).exog[: len(DATA)]
            for end in (low, high)
        ]

        def effect(shift, designs=designs, span=span):
            at = params + np.reshape(shift, params.shape, order="F")
            return (
                np.diff([theirs.model.predict(at, X).mean(axis=0) for X in designs], axis=0) / span
            )

        slopes = np.array([np.ravel(effect(h) - effect(-h)) / (2 * h.sum()) for h in steps])
        errors = np.sqrt(np.diag(slopes.T @ np.asarray(theirs.cov_params()) @ slopes))
        assert_close(effects.loc[[label], "estimate"], np.ravel(effect(0 * steps[0])), 1e-5, 1e-8)
        assert_close(effects.loc[[label], "std_error"], errors, 1e-4)


@pytest.mark.parametrize("method", ["dydx", "eydx", "eyex"])
@pytest.mark.parametrize("at", ["overall", "mean"])
def test_plain_variables_have_the_effects_of_their_columns(at, method):
    result = mmstats.logit("member ~ age + education + gender", DATA, weights="w").fit()
    variables = result.get_margeff(at, method, by="variable").tidy().set_index("term")
    columns = result.get_margeff(at, method, dummy=method != "eyex").tidy().set_index("term")
    assert_close(variables.loc[["age", "education"]], columns.loc[["age", "education"]], 1e-5)
    if method != "eyex":
        assert_close(variables.loc["gender: male vs female"], columns.loc["gender[T.male]"])


def test_a_multinomial_dummy_is_a_change_in_each_probability():
    result = both("mnlogit")[0]
    men, women = (result.predict(DATA.assign(gender=each)).mean() for each in ("male", "female"))
    columns, variables = result.get_margeff(dummy=True), result.get_margeff(by="variable")
    assert_close(columns.margeff[0], men - women)
    assert_close(columns.margeff_se[0], variables.margeff_se[0])


def test_a_variable_that_is_cut_into_steps_is_left_out_with_a_note():
    result = mmstats.logit("member ~ I(age > 40) + C(job) + bs(education, 4)", DATA).fit()
    effects = result.get_margeff(by="variable", atexog={"education": 12})
    assert list(effects.tidy()["term"]) == ["job: 1 vs 0", "job: 2 vs 0", "education"]
    assert "No effect is given for 'age'" in str(effects)


def test_linear_models_have_their_slopes_as_effects():
    result = mmstats.quantreg("wage ~ age + I(age**2)", DATA).fit(q=[0.25, 0.75])
    assert_close(result.get_margeff().margeff, result.params[1:])
    assert_close(result.get_margeff().margeff_se, result.bse[1:])
    slopes = result.params.iloc[1] + 2 * DATA.age.mean() * result.params.iloc[2]
    assert_close(result.get_margeff(by="variable").margeff[0], slopes, 1e-5)


def test_memory_is_of_the_order_of_the_design():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(150_000), rng.normal(size=(150_000, 15))])
    result = mmstats.Multinomial(rng.integers(0, 3, len(X)), X).fit()
    tracemalloc.start()
    result.get_margeff()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"at": "means"}, "Did you mean 'mean'"),
        ({"method": "eyex", "dummy": True}, "discrete change"),
        ({"atexog": {"educaton": 1}}, "Did you mean 'education'"),
        ({"atexog": {"educaton": 1}, "by": "variable"}, "Did you mean 'education'"),
        ({"atexog": [1, 2]}, "all 4 columns"),
        ({"at": "zero", "by": "variable"}, "overall"),
    ],
)
def test_bad_arguments_name_the_mend(options, words):
    with pytest.raises(ValueError, match=words):
        both("logit")[0].get_margeff(**options)
