"""linearmodels' panel, instrumental-variable and system results as columns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mmstats._report import statistics
from mmstats._report.equation import EFFECTS, VALUES, Equation, attributes, available, evaluated

_ERRORS = {"unadjusted": "nonrobust", "clustered": "cluster", "driscoll-kraay": "Driscoll-Kraay"}


def equations(result: Any, alpha: float) -> list[Equation]:
    if not hasattr(result, "equation_labels"):
        return [_equation(result, result, alpha)]
    parts = []
    for label, part in result.equations.items():
        found = _equation(part, result, alpha)
        parts.append(replace(found, label=str(label), response=str(part.dependent)))
    return parts


def first_stages(result: Any) -> dict[str, Any]:
    return dict(result.first_stage.individual) if _has_instruments(result) else {}


def _has_instruments(result: Any) -> bool:
    return hasattr(type(result), "first_stage") and result.model.endog.shape[1] > 0


def _equation(result: Any, whole: Any, alpha: float) -> Equation:
    """``whole`` is the system of which ``result`` is an equation, or else the result itself."""
    model, terms = whole.model, list(map(str, result.params.index))
    columns = result.params, result.std_errors, result.tstats, result.pvalues
    values = np.column_stack([*columns, result.conf_int(1 - alpha)])
    effects, fit = _effects(model), {"R-squared": "rsquared"}
    if effects:
        # A panel's rsquared is that of the data less their effects; AbsorbingLS' counts them.
        panel = hasattr(result, "rsquared_inclusive")
        fit["R-squared"] = "rsquared_inclusive" if panel else "rsquared"
        fit["Within R-squared"] = "rsquared" if panel else "absorbed_rsquared"
    name = type(model).__name__.lstrip("_")
    footer: dict[str, object] = {
        "Model": "OLS" if name == "IV2SLS" and not _has_instruments(result) else name,
        "Observations": int(result.nobs),
        **evaluated(attributes(result, fit)),
        **{f"{EFFECTS}{effect}": "Yes" for effect in effects},
    }
    optional = attributes(result, {"Adj. R-squared": "rsquared_adj", "Log-likelihood": "loglik"})
    optional[statistics.MEAN] = lambda: _mean(model)
    if _has_instruments(result):
        footer |= _strength(result)
        optional["Sargan p-value"] = lambda: float(result.sargan.pval)
        optional["Hansen J p-value"] = lambda: float(result.j_stat.pval)
        optional["Wu-Hausman p-value"] = lambda: float(result.wu_hausman().pval)
    kind = str(getattr(whole, "_cov_type", ""))
    footer["Std. errors"] = _ERRORS.get(kind.lower(), "robust" if kind == "Robust" else kind)
    footer["Std. errors"] = str(footer["Std. errors"]).removesuffix(" Standard Cov")
    if footer["Std. errors"] == "cluster":
        footer |= evaluated({statistics.CLUSTERS: lambda: _clusters(whole)})
    response = available(lambda: str(_frame(model.dependent).columns[0])) or ""
    return Equation("", pd.DataFrame(values, terms, VALUES), footer, response, optional=optional)


def _frame(data: Any) -> pd.DataFrame:
    return data.dataframe if hasattr(data, "dataframe") else data.pandas


def _mean(model: Any) -> float:
    y, weights = (_frame(each).to_numpy().ravel() for each in (model.dependent, model.weights))
    return float(np.average(y, weights=weights))


def _effects(model: Any) -> list[str]:
    if isinstance(absorbed := getattr(model, "_absorb", None), pd.DataFrame):
        return list(map(str, absorbed.columns))
    if not hasattr(model, "entity_effects"):
        return []
    entity, time = model.dependent.index.names
    names = [entity or "entity"] * model.entity_effects + [time or "time"] * model.time_effects
    return names + (list(model._other_effect_cats.vars) if model.other_effects else [])


def _strength(result: Any) -> dict[str, object]:
    table, count = result.first_stage.diagnostics, result.model.instruments.shape[1]
    # Under a robust covariance its "f.stat" is a chi-squared, not yet divided by its df.
    scale = np.where(table["f.dist"].str.startswith("chi2"), count, 1)
    return statistics.first_stage_rows((table["f.stat"] / scale).to_dict())


def _clusters(result: Any) -> str:
    if hasattr(result, "cov_config"):
        groups = np.asarray(result.cov_config["clusters"])
    else:
        groups = np.asarray(result._deferred_cov.__self__._clusters)
    return " x ".join(str(len(pd.unique(way))) for way in groups.reshape(len(groups), -1).T)
