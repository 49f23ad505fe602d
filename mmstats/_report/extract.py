"""One reading of any fitted result, ours or statsmodels', as tidy columns of estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

_VALUES = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
_STATSMODELS_FOOTER = {
    "R-squared": "rsquared",
    "Pseudo R-squared": "prsquared",
    "Log-likelihood": "llf",
}


@dataclass(frozen=True)
class Equation:
    """The estimates of one quantile or outcome, or of a whole single-equation fit."""

    label: str
    estimates: pd.DataFrame
    footer: Mapping[str, object]


def named_results(results: Any, names: Any = None) -> list[tuple[str, Any]]:
    """One result, a list or a dict of them, each with its name: (1), (2), ... by default."""
    if isinstance(results, Mapping):
        names = list(results) if names is None else names
        results = results.values()
    elif hasattr(results, "params") or isinstance(results, str) or not np.iterable(results):
        results = [results]
    results = list(results)
    if not results:
        raise ValueError("There are no results to show.")
    if names is None:
        names = [f"({number})" for number in range(1, len(results) + 1)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != len(results):
        raise ValueError(f"Give one name a result: got {len(names)} for {len(results)} results.")
    return [(str(name), result) for name, result in zip(names, results, strict=True)]


def response_name(result: Any) -> str:
    if hasattr(result, "_record"):
        return result._record.data.response_name
    name = getattr(getattr(result, "model", None), "endog_names", None)
    return name if isinstance(name, str) else ""


def converged(result: Any) -> bool:
    if hasattr(result, "convergence"):
        return result.convergence.converged
    return bool(getattr(result, "_converged", getattr(result, "converged", True)))


def equations(result: Any, alpha: float = 0.05) -> list[Equation]:
    """A result's equations, with intervals at level ``1 - alpha``, indexed by term."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha}.")
    if hasattr(result, "_footer"):
        return _our_equations(result, alpha)
    if hasattr(result, "params") and hasattr(result, "model"):
        return _statsmodels_equations(result, alpha)
    mend = " Call its fit() first." if hasattr(result, "fit") else ""
    raise TypeError(
        f"Expected a result of mmstats or statsmodels, not {type(result).__name__}.{mend}"
    )


def _our_equations(result: Any, alpha: float) -> list[Equation]:
    tidy = result.tidy(alpha=alpha)

    def indexed(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.set_index("term").reindex(columns=_VALUES).astype(float)

    if "outcome" in tidy:
        footer = result._footer()
        outcomes = tidy.groupby("outcome", sort=False, observed=True)
        return [Equation(str(outcome), indexed(rows), footer) for outcome, rows in outcomes]
    if "q" in tidy and len(tidy):
        parted = hasattr(result, "__getitem__")
        return [
            Equation(f"q = {q:g}", indexed(rows), (result[q] if parted else result)._footer())
            for q, rows in tidy.groupby("q", sort=False)
        ]
    return [Equation("", indexed(tidy), result._footer())]


def _statsmodels_equations(result: Any, alpha: float) -> list[Equation]:
    model, params = result.model, np.asarray(result.params, dtype=float)
    terms = getattr(result.params, "index", None)
    if terms is None:
        terms = getattr(model.data, "param_names", None) or model.exog_names
    # Equation after equation, which is the order of a multinomial fit's intervals.
    values = np.full((params.size, len(_VALUES)), np.nan)
    values[:, 0] = params.T.ravel()
    if hasattr(result, "bse"):
        for column, name in enumerate(["bse", "tvalues", "pvalues"], start=1):
            values[:, column] = np.asarray(getattr(result, name)).T.ravel()
        values[:, 4:] = np.asarray(result.conf_int(alpha)).reshape(-1, 2)
    labels = [f"q = {result.q:g}" if hasattr(result, "q") else ""]
    if params.ndim == 2:
        classes = getattr(model, "_ynames_map", None)
        labels = list(classes.values())[1:] if classes else list(map(str, range(params.shape[1])))
    footer = _statsmodels_footer(result)
    return [
        Equation(str(label), pd.DataFrame(part, list(map(str, terms)), _VALUES), footer)
        for label, part in zip(labels, np.split(values, len(labels)), strict=True)
    ]


def _statsmodels_footer(result: Any) -> dict[str, object]:
    footer: dict[str, object] = {"Model": type(result.model).__name__}
    footer["Observations"] = int(getattr(result, "nobs", None) or len(result.model.endog))
    for label, name in _STATSMODELS_FOOTER.items():
        try:
            value = float(getattr(result, name))
        except (AttributeError, NotImplementedError):
            continue
        if np.isfinite(value):
            footer[label] = value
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
