"""Each public attribute of a statsmodels result is ours too, or is in the manual's table."""

import functools
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.sandbox.regression.gmm import IV2SLS

import mmstats
from tests.support.catalog import sample

PAGE = (Path(__file__).parents[2] / "docs" / "from-statsmodels.md").read_text(encoding="utf-8")
DATA = sample(120).assign(pair=np.arange(120) // 4)
DATA["choice"] = pd.factorize(DATA["choice"], sort=True)[0]
CASES = {
    "ols": ("y", {}),
    "wls": ("y", {"weights": DATA["w"]}),
    "IV2SLS": ("y", {}),
    "rlm": ("y", {}),
    "quantreg": ("y", {}),
    "logit": ("event", {}),
    "probit": ("event", {}),
    "poisson": ("count", {}),
    "negativebinomial": ("visits", {}),
    "mnlogit": ("choice", {}),
    "glm": ("time", {"family": sm.families.Gamma(sm.families.links.Log())}),
    "phreg": ("time", {"status": DATA["status"]}),
    "ordered": ("choice", {}),
    "conditional_logit": ("event", {"groups": DATA["pair"]}),
}
LIKELIHOODS = set(CASES) - {"ols", "wls", "IV2SLS", "rlm", "quantreg"}
# Those whose values are meant to differ: the manual's other table says why.
DIFFERENT = {
    "quantreg": {"bse", "tvalues", "pvalues", "cov_type"},
    "ordered": {"params", "bse", "tvalues", "pvalues", "normalized_cov_params"},
    "phreg": {"martingale_residuals"},
}

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Conditional models should")


@functools.cache
def pair(name):
    response, arguments = CASES[name]
    formula = f"{response} ~ x + z"
    if name == "IV2SLS":
        data = DATA.assign(near=DATA["x"] + DATA["w"], one=1.0)
        theirs = IV2SLS(data["y"], data[["one", "z", "x"]], data[["one", "z", "near", "dose"]])
        return mmstats.ols("y ~ z | x ~ near + dose", data).fit(), theirs.fit()
    ours = getattr(mmstats, name)(formula, DATA, **arguments).fit()
    options = {"quantreg": {"p_tol": 1e-10}, "glm": {"tol": 1e-13}}.get(name, {})
    if name in LIKELIHOODS - {"glm"}:
        options = {"start_params": np.ravel(ours.params, "F"), "method": "newton", "disp": 0}
    if name == "ordered":
        theirs = OrderedModel.from_formula(formula, DATA, distr="logit")
        return ours, theirs.fit(method="newton", disp=0)
    if name == "conditional_logit":
        used, formula = DATA.loc[ours.resid.index], f"{response} ~ 0 + x + z"
        return ours, smf.conditional_logit(formula, used, groups=used["pair"]).fit(**options)
    return ours, getattr(smf, name)(formula, DATA, **arguments).fit(**options)


def public(result):
    return {name for name in dir(result) if not name.startswith("_")}


def rows():
    """Of the manual's table: the models, the attributes that they lack, and what to use."""
    lines = PAGE.partition("## Attributes")[2].partition("\n## ")[0].splitlines()
    for line in [line for line in lines if line.startswith("|")][2:]:
        models, names, advice = (cell.strip() for cell in line.strip("|").split("|"))
        groups = {"all": set(CASES), "likelihoods": LIKELIHOODS}
        models = groups.get(models, set(re.findall(r"`(\w+)`", models)))
        yield models, re.findall(r"`([\w*]+)`", names), advice


def matching(pattern, names):
    return {name for name in names if re.fullmatch(pattern.replace("*", ".*"), name)}


def lacking(name):
    ours, theirs = pair(name)
    return {each for each in public(theirs) if not hasattr(ours, each)}


@pytest.mark.parametrize("name", CASES)
def test_every_attribute_is_there_or_listed(name):
    patterns = [each for models, names, _ in rows() if name in models for each in names]
    listed = {each for pattern in patterns for each in matching(pattern, lacking(name))}
    assert lacking(name) == listed


def test_no_listed_attribute_is_there():
    """A name that this version of statsmodels has must be lacking in one of its row's models."""
    for models, patterns, _ in rows():
        assert models and models <= set(CASES) and patterns
        theirs = set().union(*(public(pair(name)[1]) for name in models))
        absent = set().union(*map(lacking, models))
        for pattern in patterns:
            assert matching(pattern, theirs) <= absent, pattern
            assert matching(pattern, theirs) or sm.__version__ < "0.15", pattern


def test_what_the_manual_sends_to_a_converted_result_is_there():
    sent = [(models, names) for models, names, advice in rows() if "to_statsmodels" in advice]
    assert sent
    for models, patterns in sent:
        for name in models:
            ours, theirs = pair(name)
            converted = ours.to_statsmodels()
            for each in {each for pattern in patterns for each in matching(pattern, lacking(name))}:
                value = getattr(converted, each)
                if isinstance(value, float | np.ndarray | pd.Series | pd.DataFrame):
                    assert_allclose(value, getattr(theirs, each), 1e-4, 1e-6, err_msg=each)


@pytest.mark.parametrize("name", CASES)
def test_the_shared_attributes_have_statsmodels_values(name):
    (ours, theirs), differing, compared = pair(name), set(), 0
    for each in public(theirs) - lacking(name) - {"model", "family", "mle_retvals"}:
        value = getattr(ours, each)
        # statsmodels 0.15 cannot label a multinomial's fittedvalues, and 0.14 has the older BIC.
        if inspect.isroutine(value) or (name, each) == ("glm", "bic"):
            continue
        if name == "IV2SLS" and "HC" in each:  # These fail there.
            continue
        expected = getattr(getattr(theirs, "_results", theirs), each)
        if isinstance(value, str):
            same = value == expected
        else:
            floor = 1e-5 if each == "resid" else 1e-9 * (each != "pvalues")
            same = np.allclose(np.ravel(value), np.ravel(expected), 1e-4, floor, equal_nan=True)
        differing, compared = differing | ({each} if not same else set()), compared + 1
    assert differing == DIFFERENT.get(name, set()) and compared >= 10


def test_the_deliberate_differences():
    ours, theirs = pair("logit")
    for kind in ("HC0", "HC1", "HC3"):
        ratios = ours.get_robustcov_results(kind).bse / theirs.model.fit(disp=0, cov_type=kind).bse
        if kind == "HC3":
            assert (ratios > np.sqrt(120 / 117)).all()
        else:
            assert_allclose(ratios, np.sqrt(120 / 117) if kind == "HC1" else 1.0)
    assert pair("phreg")[0].martingale_residuals.sum() == pytest.approx(0, abs=1e-8)
    frames = [each.get_prediction(DATA[:2]).summary_frame() for each in (ours, theirs)]
    assert_allclose(frames[0].iloc[:, :2], frames[1].iloc[:, :2])
    assert all(f"`{frame.columns[0]}`, `{frame.columns[1]}`" in PAGE for frame in frames)
