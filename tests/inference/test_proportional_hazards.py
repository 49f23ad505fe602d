"""The test of proportional hazards against R's cox.zph, and its level under clusters."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats

R = json.loads((Path(__file__).parents[1] / "reference" / "censored.json").read_text())["zph"]
PLAIN = "Surv(week, arrest) ~ aid + age + priors"
CASES = {
    "plain": (PLAIN, {}),
    "factor": ("Surv(week, arrest) ~ band + priors", {}),
    "strata": (PLAIN, {"strata": "worked"}),
    "offset": (PLAIN, {"offset": "w"}),
    "expanded": (PLAIN, {"freq_weights": "k"}),
    "late": ("Surv(start, stop, event) ~ age + year + transplant", {"strata": "surgery"}),
}


@pytest.fixture(scope="module")
def rossi():
    frame, at = mmstats.datasets.load("recidivism"), np.arange(432)
    band = pd.cut(frame["age"], [0, 20, 25, 99], labels=list("abc"))
    return frame.assign(w=0.5 + at % 4 / 2, k=1 + at % 3, band=band)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
@pytest.mark.parametrize("case", CASES)
def test_it_equals_cox_zph(rossi, ties, case):
    formula, arguments = CASES[case]
    frame = mmstats.datasets.load("heart") if case == "late" else rossi
    result = mmstats.phreg(formula, frame, ties=ties, **arguments).fit()
    for name, expected in R[ties][case].items():
        options = {"terms": False} if name == "columns" else {"transform": name}
        found = result.test_proportional_hazards(**options)
        assert_allclose(found[["statistic", "df", "pvalue"]], expected, rtol=1e-5)
    assert found.index[-1] == "GLOBAL"


def test_the_origin_and_units_of_a_column_do_not_matter(rossi):
    moved = rossi.assign(age=1e6 * (rossi["age"] + 1e5)).sample(frac=1, random_state=0)
    first, second = (mmstats.phreg(PLAIN, each).fit() for each in (rossi, moved))
    assert_allclose(first.test_proportional_hazards(), second.test_proportional_hazards(), 1e-6)


def test_copies_of_a_row_in_one_cluster_add_no_evidence(rossi):
    once = mmstats.phreg(PLAIN, rossi).fit(cov_type="HC0").test_proportional_hazards()
    copies = pd.concat([rossi.assign(person=np.arange(432))] * 3)
    thrice = mmstats.phreg(PLAIN, copies).fit(cluster="person").test_proportional_hazards()
    assert_allclose(thrice, once, rtol=1e-6)


def test_it_keeps_its_level_under_weights():
    rejected = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        x, weights = rng.normal(size=(200, 1)), rng.choice([1, 8], 200, p=[0.7, 0.3])
        model = mmstats.Cox(rng.exponential(np.exp(-x[:, 0] / 2)), x, weights=weights)
        rejected.append(model.fit().test_proportional_hazards()["pvalue"].iloc[-1] < 0.05)
    assert 0.01 <= np.mean(rejected) <= 0.11


def test_what_it_cannot_test_is_said(rossi):
    model = mmstats.phreg(PLAIN, rossi)
    for result in (model.fit_regularized(alpha=0.01), model.fit_constrained("age = 0")):
        with pytest.raises(ValueError, match="plain fit"):
            result.test_proportional_hazards()
    with pytest.raises(ValueError, match="must be one of"):
        model.fit().test_proportional_hazards("sqrt")
    with pytest.raises(ValueError, match="above zero"):
        mmstats.phreg(PLAIN, rossi.eval("week = week - 1")).fit().test_proportional_hazards("log")
    with pytest.raises(ValueError, match="at one time"):
        mmstats.phreg(PLAIN, rossi.eval("week = 2 - arrest")).fit().test_proportional_hazards()


def test_a_column_seen_at_one_event_time_has_no_test(rossi):
    frame = rossi.assign(early=1.0 * (np.arange(432) < 4))
    frame.loc[:5, "week"], frame.loc[:5, "arrest"] = 1, [1, 1, 0, 0, 1, 1]
    result = mmstats.phreg(f"{PLAIN} + early", frame).fit()
    with pytest.warns(mmstats.InferenceWarning, match="too few event times"):
        found = result.test_proportional_hazards()
    assert found["pvalue"].isna().tolist() == [False, False, False, True, True]
