"""statsmodels' results as columns."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mmstats._report import equation, statistics
from mmstats._report.equation import VALUES, Equation, attributes, evaluated

_FOOTER = {"R-squared": "rsquared", "Pseudo R-squared": "prsquared", "Log-likelihood": "llf"}
_RATIOS = {
    **dict.fromkeys(["Logit", "MNLogit", "ConditionalLogit"], equation.ODDS),
    **dict.fromkeys(["Poisson", "NegativeBinomial", "NegativeBinomialP"], equation.RATES),
    **dict.fromkeys(["GeneralizedPoisson", "ConditionalPoisson"], equation.RATES),
    "PHReg": equation.HAZARDS,
}
_WITHOUT_MEAN = ("MNLogit", "OrderedModel", "PHReg")


def equations(result: Any, alpha: float) -> list[Equation]:
    model, params = result.model, np.asarray(result.params, dtype=float)
    terms = getattr(result.params, "index", None)
    if terms is None:
        terms = getattr(model.data, "param_names", None) or model.exog_names
    terms = list(map(str, terms))
    # Equation after equation, which is the order of a multinomial fit's intervals.
    values = np.full((params.size, len(VALUES)), np.nan)
    values[:, 0] = params.T.ravel()
    if hasattr(result, "bse"):
        for column, name in enumerate(["bse", "tvalues", "pvalues"], start=1):
            values[:, column] = np.asarray(getattr(result, name)).T.ravel()
        values[:, 4:] = np.asarray(result.conf_int(alpha)).reshape(-1, 2)
    labels, base = [f"q = {result.q:g}" if hasattr(result, "q") else ""], None
    if params.ndim == 2:
        classes = list(map(str, getattr(model, "_ynames_map", {}).values()))
        base = classes[0] if classes else None
        labels = classes[1:] or list(map(str, range(params.shape[1])))
    response = getattr(model, "endog_names", None)
    optional = attributes(result, statistics.ATTRIBUTES)
    if hasattr(type(getattr(result, "_results", result)), "bic_llf"):
        optional |= attributes(result, {"BIC": "bic_llf"})  # A GLM's bic may be its deviance's.
    if type(model).__name__ not in _WITHOUT_MEAN:
        optional[statistics.MEAN] = lambda: _mean(model)
    if getattr(result, "cov_type", "") == "cluster":
        optional[statistics.CLUSTERS] = lambda: _clusters(result)
    shape: Any = getattr(getattr(model, "exog", None), "shape", ())
    known = {
        "footer": _footer(result),
        "response": response if isinstance(response, str) else "",
        "converged": bool(getattr(result, "converged", True)),
        "optional": optional,
        "ratio": _ratio(model),
        "auxiliary": tuple(terms[shape[1] :]) if len(shape) == 2 else (),
        "base": base,
    }
    return [
        Equation(label, pd.DataFrame(part, terms, VALUES), **known)  # type: ignore[arg-type]
        for label, part in zip(labels, np.split(values, len(labels)), strict=True)
    ]


def first_stages(result: Any) -> dict[str, Any]:
    return {}


def _mean(model: Any) -> float:
    # Outside least squares, ``weights`` are the last working weights of the solver.
    weights = getattr(model, "weights" if hasattr(model, "whiten") else "iweights", 1.0)
    return float(np.average(model.endog, weights=weights if np.ndim(weights) == 1 else None))


def _clusters(result: Any) -> str:
    groups = np.asarray(result.cov_kwds["groups"])
    ways = groups.reshape(len(groups), -1).T
    return " x ".join(str(len(pd.unique(way))) for way in ways)


def _ratio(model: Any) -> str:
    if getattr(getattr(model, "distr", None), "name", "") == "logistic":
        return equation.ODDS
    if (family := getattr(model, "family", None)) is None or not hasattr(family, "link"):
        return _RATIOS.get(type(model).__name__, "")
    link = type(family.link).__name__.title()
    if link == "Log":
        return equation.log_link_ratio(type(family).__name__)
    return equation.ODDS if link == "Logit" else ""


def _footer(result: Any) -> dict[str, object]:
    footer: dict[str, object] = {"Model": type(result.model).__name__}
    footer["Observations"] = int(getattr(result, "nobs", None) or len(result.model.endog))
    footer |= evaluated(attributes(result, _FOOTER))
    # QuantReg and RLM carry a cov_type of "nonrobust" that is not what they computed.
    if hasattr(result, "sparsity"):
        footer["Std. errors"] = "kernel"
    elif hasattr(result, "bcov_scaled"):
        footer["Std. errors"] = result.fit_options["cov"]
    elif getattr(result.model, "groups", None) is not None and hasattr(result.model, "ties"):
        footer["Std. errors"] = "cluster"
    elif hasattr(result, "cov_type"):
        footer["Std. errors"] = result.cov_type
    return footer
