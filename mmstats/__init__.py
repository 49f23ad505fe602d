"""Robust, quantile, multinomial, penalized and shape-constrained regression."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mmstats._models.aft import AFT, aft
from mmstats._models.composite import CompositeQuantReg, composite_quantreg
from mmstats._models.cox import Cox, phreg
from mmstats._models.l2e import L2E, l2e
from mmstats._models.least_squares import OLS, ols, wls
from mmstats._models.logit import Logit, logit
from mmstats._models.moments import MMQuantReg, mmqreg
from mmstats._models.multinomial import Multinomial, mnlogit, multinomial
from mmstats._models.negative_binomial import NegativeBinomial, negativebinomial
from mmstats._models.poisson import Poisson, poisson
from mmstats._models.probit import Probit, probit
from mmstats._models.quantile import QuantReg, quantreg
from mmstats._models.rlm import RLM, rlm
from mmstats._report import table
from mmstats.errors import (
    CollinearityWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    DegenerateFitWarning,
    FormulaError,
    InferenceWarning,
    MMStatsWarning,
    SeparationWarning,
)

if TYPE_CHECKING:
    from mmstats import datasets, penalties
    from mmstats._models.loading import load

__version__ = "0.1.0"

# Imported on first use, so that `import mmstats` stays quick: name -> (module, attribute).
_LAZY = {
    "datasets": ("datasets", None),
    "penalties": ("penalties", None),
    "sklearn": ("sklearn", None),
    "load": ("_models.loading", "load"),
}

__all__ = [
    "AFT",
    "L2E",
    "OLS",
    "RLM",
    "CollinearityWarning",
    "CompositeQuantReg",
    "ConvergenceWarning",
    "Cox",
    "DataError",
    "DataWarning",
    "DegenerateFitWarning",
    "FormulaError",
    "InferenceWarning",
    "Logit",
    "MMQuantReg",
    "MMStatsWarning",
    "Multinomial",
    "NegativeBinomial",
    "Poisson",
    "Probit",
    "QuantReg",
    "SeparationWarning",
    "aft",
    "composite_quantreg",
    "datasets",
    "l2e",
    "load",
    "logit",
    "mmqreg",
    "mnlogit",
    "multinomial",
    "negativebinomial",
    "ols",
    "penalties",
    "phreg",
    "poisson",
    "probit",
    "quantreg",
    "rlm",
    "table",
    "wls",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'mmstats' has no attribute {name!r}")
    module, attribute = _LAZY[name]
    found = import_module(f"mmstats.{module}")
    return found if attribute is None else getattr(found, attribute)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
