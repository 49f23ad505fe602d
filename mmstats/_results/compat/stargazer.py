"""Our results in the tables of the Stargazer package, which keeps a register of classes."""

from __future__ import annotations

import math
import sys
from typing import Any


def register(kind: type) -> None:
    """Enter a class of results, if the user has imported Stargazer. We never import it."""
    classes = getattr(sys.modules.get("stargazer.stargazer"), "RESULTS_CLASSES", None)
    if classes is not None:
        classes.setdefault(kind, column)


def _statistic(result: Any, name: str) -> Any:
    try:
        return getattr(result, name, None)
    except ValueError:  # A test that this covariance cannot make.
        return None


def column(result: Any) -> dict[str, Any]:
    record = result._record
    if record.equations:
        raise ValueError(
            "Stargazer has one column a result, and this fit has several. Use mmstats.table(), or "
            "give it one quantile at a time, as in list(res)."
        )
    if result._is_shrunk:
        raise ValueError("Stargazer needs p-values. Give it debias(), or use mmstats.table().")
    limits, variance = result.conf_int(), _statistic(result, "mse_resid")
    # Stargazer prints df_model and df_resid beside F, which are not those of a test of slopes.
    plain_f = not (record.data.absorbed or record.selection)
    return {
        "dependent_variable": record.data.response_name,
        "cov_names": result.params.index.to_numpy(),
        "cov_values": result.params,
        "cov_std_err": result.bse,
        "p_values": result.pvalues,
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "nobs": round(result.nobs),
        "r2": _statistic(result, "rsquared"),
        "r2_adj": _statistic(result, "rsquared_adj"),
        "within_r2": _statistic(result, "rsquared_within"),
        "pseudo_r2": _statistic(result, "prsquared"),
        "resid_std_err": None if variance is None else math.sqrt(variance),
        "f_statistic": _statistic(result, "fvalue") if plain_f else None,
        "f_p_value": _statistic(result, "f_pvalue") if plain_f else None,
        "degree_freedom": result.df_model,
        "degree_freedom_resid": result.df_resid,
    }
