"""Freezes linearmodels' LIML, Fuller and GMM. Run it from the repository's root."""

import json
from pathlib import Path

import linearmodels
import pandas as pd
from linearmodels.iv import IVGMM, IVLIML

card = pd.read_csv("datasets/card.csv")
region = card.filter(like="reg66").to_numpy().argmax(axis=1) * 100 + card["age"]
FORMULAS = (
    "lwage ~ 1 + exper + expersq + black + smsa + south + [educ ~ nearc2 + nearc4 + momdad14]",
    "lwage ~ 1 + black + south + [educ + smsa ~ nearc2 + nearc4 + smsa66 + momdad14]",
)
# Our covariance, and linearmodels' name and settings for it.
KINDS = {
    "nonrobust": ("unadjusted", True, {}),
    "HC0": ("robust", False, {}),
    "HC1": ("robust", True, {}),
    "cluster": ("clustered", True, {"clusters": region}),
    "HAC": ("kernel", False, {"kernel": "bartlett", "bandwidth": 3}),
}


def frozen(formula, weighted, estimator, kind):
    (name, debiased, own), weights = KINDS[kind], card["weight"] if weighted else None
    if estimator == "gmm":
        model = IVGMM.from_formula(formula, card, weights=weights, weight_type=name, **own)
    else:
        model = IVLIML.from_formula(formula, card, weights=weights, fuller=estimator == "fuller")
    fit = model.fit(cov_type=name, debiased=debiased, **own)
    more = {"hansen_j": fit.j_stat.stat} if estimator == "gmm" else {"kappa": fit.kappa}
    given = {"formula": formula, "weighted": weighted, "estimator": estimator, "kind": kind}
    return given | more | {"params": fit.params.to_dict(), "bse": fit.std_errors.to_dict()}


if __name__ == "__main__":
    fits = [
        frozen(formula, weighted, estimator, kind)
        for formula, weighted in zip(FORMULAS, (False, True), strict=True)
        for estimator in ("liml", "fuller", "gmm")
        for kind in KINDS
        # Its classical GMM centres the weighted residuals, whose mean is not zero.
        if not (weighted and (estimator, kind) == ("gmm", "nonrobust"))
    ]
    document = json.dumps({"linearmodels": linearmodels.__version__, "fits": fits})
    Path(__file__).with_suffix(".json").write_text(document + "\n")
