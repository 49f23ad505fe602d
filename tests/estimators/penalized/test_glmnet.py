"""Lasso fits on real data against glmnet's, frozen by tests/reference/penalized.R."""

import json
from pathlib import Path

import numpy as np
import pytest

import mmstats

FROZEN = json.loads((Path(__file__).parents[2] / "reference" / "penalized.json").read_text())
VOTERS = "ideology + age + education + income + tv_news + population"
CASES = {
    "ols": ("wages", "log(wage) ~ education + experience + gender + union + occupation"),
    "logit": ("election", f"vote ~ {VOTERS}"),
    "poisson": ("articles", "articles ~ gender + married + kids + prestige + mentor"),
    "mnlogit": ("election", f"party ~ {VOTERS}"),
    "phreg": (
        "recidivism",
        "Surv(week, arrest) ~ aid + age + race + worked + married + parole + priors",
    ),
}


def model(name, weighted=False):
    dataset, formula = CASES[name]
    data = mmstats.datasets.load(dataset)
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), object))
    weights = 0.5 + np.arange(len(data)) % 4 / 2 if weighted else None
    return getattr(mmstats, name)(formula, data, weights=weights)


def in_written_order(name, columns):
    """Patsy puts factors first, and R keeps the formula's order."""
    terms = ["Intercept", *(term.strip() for term in CASES[name][1].split("~")[1].split("+"))]
    return sorted(columns, key=lambda column: terms.index(column.split("[")[0]))


@pytest.mark.parametrize("variant", ["plain", "weighted", "raw"])
@pytest.mark.parametrize("name", CASES)
def test_lasso_equals_glmnet(name, variant):
    built = model(name, variant == "weighted")
    for alpha, expected in zip(FROZEN["alphas"], FROZEN["fits"][name][variant], strict=True):
        params = built.fit_regularized(alpha=alpha, standardize=variant != "raw").params
        ours = params.loc[in_written_order(name, params.index)].to_numpy().ravel(order="F")
        np.testing.assert_allclose(ours, expected, atol=1e-5)
        np.testing.assert_array_equal(ours == 0, np.equal(expected, 0))


@pytest.mark.parametrize("name", CASES)
def test_the_path_starts_at_glmnets_largest_lambda(name):
    top = model(name).fit_path(n_alphas=2).alphas[0]
    assert top == pytest.approx(FROZEN["fits"][name]["top"], rel=1e-6)
