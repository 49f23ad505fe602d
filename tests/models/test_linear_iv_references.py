"""Linear instrumented fits against ivreg, fixest, clubSandwich, linearmodels and Card's figures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from mmstats.errors import InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore:The instruments are weak", "ignore:There are only")

REFERENCE = Path(__file__).parents[1] / "reference"
R = json.loads((REFERENCE / "instruments.json").read_text())
LINEARMODELS = json.loads((REFERENCE / "instruments_linearmodels.json").read_text())["fits"]
CARD = mmstats.datasets.load("card")
CARD["region"] = CARD.filter(like="reg66").to_numpy().argmax(axis=1) * 100 + CARD["age"]
CARD["agesq"] = CARD["age"] ** 2
PANEL = mmstats.datasets.load("wagepan").eval("w = 1 + nr % 3 + year % 2")
ERRORS = {
    "cluster": {"cluster": "region"},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    "nr": {"cluster": "nr"},
    "nr year": {"cluster": ["nr", "year"]},
}


def fitted(case, kind, data=CARD, weights="weight", **options):
    model = mmstats.ols(case["formula"], data, weights=weights if case["weighted"] else None)
    return model.fit(**ERRORS.get(kind, {"cov_type": kind}), **options)


def assert_named(ours, theirs):
    theirs = pd.Series({k.strip("()").removeprefix("fit_"): v for k, v in theirs.items()})
    assert_allclose(ours, theirs[ours.index], rtol=1e-7)


def test_cards_figures():
    controls = "exper + expersq + black + smsa + south + smsa66 + " + " + ".join(
        f"reg66{number}" for number in range(2, 10)
    )
    model = mmstats.ols(f"lwage ~ {controls} | educ ~ nearc2 + nearc4", CARD)
    with pytest.warns(InferenceWarning, match="effective F of 'educ' is 8.13"):
        robust = model.fit(cov_type="HC1")
    assert_allclose([robust.params["educ"], robust.bse["educ"]], [0.157059, 0.052553], atol=5e-7)
    assert round(robust.diagnostics.loc["effective_f", "statistic"], 4) == 8.1302
    assert round(model.fit().diagnostics.loc["first_stage_f", "statistic"], 4) == 7.8931
    sets = {"nearc4": [(0.024805, 0.284824)], "nearc2": [(-np.inf, -0.677643), (0.052135, np.inf)]}
    for instrument, expected in sets.items():
        res = mmstats.ols(f"lwage ~ {controls} + [educ ~ {instrument}]", CARD).fit()
        assert_allclose(res.weak_iv_interval(), expected, atol=5e-7)


@pytest.mark.parametrize("kind", list(R["ivreg"][0]["kinds"]))
@pytest.mark.parametrize("case", R["ivreg"], ids=range(5))
def test_ivreg(case, kind):
    res, theirs = fitted(case, kind), case["kinds"][kind]
    assert_named(res.params, case["params"])
    assert_named(res.bse, theirs["bse"])
    assert_allclose(res.resid[:3], case["resid"], rtol=1e-7)
    assert_allclose(res.rsquared, case["rsquared"], rtol=1e-7)
    tests = res.diagnostics.filter(regex="first_stage_f|wu_hausman|sargan", axis=0)
    assert len(tests) == sum(df > 0 for df in theirs["df"])
    # ivreg gives clustered tests the rows' degrees of freedom, and we the clusters'.
    for column in ["statistic", "df"] + ["pvalue"] * (kind != "cluster"):
        assert_allclose(tests[column], theirs[column][: len(tests)], rtol=1e-6, atol=1e-200)
    if kind == "nonrobust":
        assert_allclose(res.fvalue, case["fvalue"], rtol=1e-7)
        assert_named(res.get_robustcov_results("CR2", cluster="region").bse, case["CR2"])


@pytest.mark.parametrize("kind", list(R["fixest"][0]["kinds"]))
@pytest.mark.parametrize("case", R["fixest"], ids=range(4))
def test_fixest(case, kind):
    res, theirs = fitted(case, kind, PANEL, "w"), case["kinds"][kind]
    for name in ("params", "bse", "pvalues"):
        assert_named(getattr(res, name), theirs[name])
    assert_allclose(res.resid[:3], theirs["resid"], rtol=1e-6)
    tests = res.diagnostics["statistic"]
    assert_allclose(tests.filter(like="first_stage_f"), theirs["wald"], rtol=1e-6)
    if kind == "nonrobust":
        assert_allclose(tests["wu_hausman"], theirs["wu_hausman"], rtol=1e-6)
    if kind == "nonrobust" and not case["weighted"]:  # With weights, fixest's is negative.
        # fixest multiplies by all the rows, also those that the effects use up.
        informative = res.df_resid + len(res.params) + 1
        assert_allclose(tests["sargan"] * res.nobs / informative, theirs["sargan"], rtol=1e-6)


@pytest.mark.parametrize("case", LINEARMODELS, ids=lambda c: f"{c['estimator']}-{c['kind']}")
def test_linearmodels(case):
    res = fitted(case, case["kind"], estimator=case["estimator"])
    assert_named(res.params, case["params"])
    assert_named(res.bse, case["bse"])
    if "kappa" in case:
        assert_allclose(res.kappa - 1, case["kappa"] - 1, rtol=1e-6)
    else:
        name = "sargan" if case["kind"] == "nonrobust" else "hansen_j"
        assert_allclose(res.diagnostics.loc[name, "statistic"], case["hansen_j"], rtol=1e-7)
