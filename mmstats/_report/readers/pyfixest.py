"""pyfixest's results as columns. It has public readers for the estimates alone."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mmstats._report import equation, statistics
from mmstats._report.equation import EFFECTS, VALUES, Equation, attributes, evaluated

_MODELS = {
    "feols": ("OLS", ""),
    "fepois": ("Poisson", equation.RATES),
    "feglm-logit": ("Logit", equation.ODDS),
    "feglm-probit": ("Probit", ""),
    "feglm-gaussian": ("Gaussian", ""),
    "quantreg": ("QuantReg", ""),
}
_FOOTER = {
    "R-squared": "_r2",
    "Within R-squared": "_r2_within",
    "Pseudo R-squared": "_pseudo_r2",
    "Log-likelihood": "_loglik",
}
_ERRORS = {"iid": "nonrobust", "hetero": "HC1", "CRV1": "cluster", "CRV3": "CR3"}
_LEVEL = re.compile(r"([^:]+)::([^:]+)")


def equations(result: Any, alpha: float) -> list[Equation]:
    tidy = result.tidy(alpha=alpha)
    # The levels of i(year) take the names that they have in our formulas, and share their rows.
    terms = [_LEVEL.sub(r"C(\1)[T.\2]", str(term)) for term in tidy.index]
    name, ratio = _MODELS.get(result._method.partition("_")[0], (result._method, ""))
    effects = [each.strip().replace("^", ":") for each in (result._fixef or "").split("+") if each]
    footer: dict[str, object] = {
        "Model": "2SLS" if result._is_iv else name,
        "Observations": int(result._N),
        **evaluated(attributes(result, _FOOTER)),
        **{f"{EFFECTS}{effect}": "Yes" for effect in effects},
        **evaluated(attributes(result, {statistics.FIRST_STAGE_F: "_f_stat_1st_stage"})),
        "Std. errors": _ERRORS.get(result._vcov_type_detail, result._vcov_type_detail),
    }
    if result._is_clustered:
        ways = result._clustervar
        footer["Std. errors"] = f"{footer['Std. errors']} ({', '.join(ways)})"
        footer |= evaluated({statistics.CLUSTERS: lambda: _clusters(result)})
    optional = attributes(result, {"Adj. R-squared": "_adj_r2", "Effective F": "_eff_F"})
    optional[statistics.MEAN] = lambda: _mean(result)
    return [
        Equation(
            f"q = {result._quantile:g}" if hasattr(result, "_quantile") else "",
            pd.DataFrame(tidy.iloc[:, : len(VALUES)].to_numpy(float), terms, VALUES),
            footer,
            response=result._depvar,
            converged=bool(getattr(result, "_convergence", getattr(result, "_has_converged", 1))),
            optional=optional,
            ratio=ratio,
        )
    ]


def first_stages(result: Any) -> dict[str, Any]:
    stage = getattr(result, "_model_1st_stage", None)
    return {} if stage is None else {stage._depvar: stage}


def _clusters(result: Any) -> str:
    if len(ways := result._clustervar) == 1:
        return str(result._G[0])
    # Its own counts are all the smallest, which is what its degrees of freedom use.
    return " x ".join(str(result._data[way].nunique()) for way in ways)


def _mean(result: Any) -> float:
    weights = result._data[result._weights_name] if result._has_weights else None
    named = result._depvar in result._data
    y = result._data[result._depvar] if named else result._Y_untransformed
    return float(np.average(np.ravel(y), weights=weights))
