"""One reading of any fitted result, ours or another library's, as tidy columns of estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from mmstats._report.equation import Equation
from mmstats._report.markup import Markup
from mmstats._report.readers import linearmodels, own, pyfixest, statsmodels


def named_results(results: Any, names: Any = None) -> list[tuple[str, Any]]:
    """One result, a list or a dict of them, each with its name: (1), (2), ... by default."""
    if isinstance(results, Mapping):
        names = list(results) if names is None else names
        results = results.values()
    else:
        single = hasattr(results, "params") or isinstance(results, str) or not np.iterable(results)
        # pyfixest gives several fits in one object.
        given = [results] if single else results
        results = [
            fit for each in given for fit in (each.to_list() if _is_several(each) else [each])
        ]
    results = list(results)
    if not results:
        raise ValueError("There are no results to show.")
    if names is None:
        names = [f"({number})" for number in range(1, len(results) + 1)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != len(results):
        raise ValueError(f"Give one name a result: got {len(names)} for {len(results)} results.")
    names = [name if isinstance(name, Markup) else str(name) for name in names]
    return list(zip(names, results, strict=True))


def _is_several(result: Any) -> bool:
    return hasattr(result, "all_fitted_models")


def _reader(result: Any) -> ModuleType:
    libraries = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    if hasattr(result, "_footer"):
        return own
    if "pyfixest" in libraries and hasattr(result, "_depvar"):
        return pyfixest
    if "linearmodels" in libraries and hasattr(result, "std_errors") and hasattr(result, "model"):
        return linearmodels
    if hasattr(result, "params") and hasattr(result, "model"):
        return statsmodels
    mend = " Call its fit() first." if hasattr(result, "fit") else ""
    mend = " Pass its to_list()." if _is_several(result) else mend
    raise TypeError(
        "Expected a result of mmstats, statsmodels, linearmodels or pyfixest, "
        f"not {type(result).__name__}.{mend}"
    )


def equations(result: Any, alpha: float = 0.05) -> list[Equation]:
    """A result's equations, with intervals at level ``1 - alpha``, indexed by term."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1 (0.05 for 95% intervals), not {alpha}.")
    return _reader(result).equations(result, alpha)


def first_stages(result: Any, alpha: float) -> list[Equation]:
    """The regression of each endogenous regressor on the instruments; none without instruments."""
    return [
        replace(each, label="First stage", response=str(name))
        for name, stage in _reader(result).first_stages(result).items()
        for each in equations(stage, alpha)
    ]


def which_ratios(eform: Any, models: list[list[Equation]]) -> list[bool]:
    """Whether each result is exponentiated. True picks those whose coefficients are logarithms."""
    if not isinstance(eform, bool | np.bool_):
        flags = list(eform) if np.iterable(eform) else []
        if len(flags) != len(models) or not all(isinstance(f, bool | np.bool_) for f in flags):
            raise ValueError(f"eform must be True, False or a list of {len(models)} of them.")
        return flags
    flags = [bool(eform and model[0].ratio) for model in models]
    if eform and not any(flags):
        raise ValueError(
            "eform=True gives odds, rate, hazard or time ratios, and none of these fits has a log "
            f"or logit link. To exponentiate them all the same, pass eform={[True] * len(models)}."
        )
    return flags
