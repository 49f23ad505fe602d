"""Robust, quantile, multinomial, penalized and shape-constrained regression."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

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
    from mmstats._models.aft import AFT, aft
    from mmstats._models.censored_quantile import CensoredQuantReg, censored_quantreg
    from mmstats._models.comparisons import QTE, Decomposition, decompose, qte
    from mmstats._models.composite import CompositeQuantReg, composite_quantreg
    from mmstats._models.conditional_logit import ConditionalLogit, conditional_logit
    from mmstats._models.cox import Cox, phreg
    from mmstats._models.glm import GLM, glm
    from mmstats._models.l2e import L2E, l2e
    from mmstats._models.least_squares import OLS, ols, wls
    from mmstats._models.loading import load
    from mmstats._models.logit import Logit, logit
    from mmstats._models.moments import MMQuantReg, mmqreg
    from mmstats._models.multinomial import Multinomial, mnlogit, multinomial
    from mmstats._models.negative_binomial import NegativeBinomial, negativebinomial
    from mmstats._models.ordered import Ordered, ordered
    from mmstats._models.poisson import Poisson, poisson
    from mmstats._models.probit import Probit, probit
    from mmstats._models.quantile import QuantReg, quantreg
    from mmstats._models.rif import RIFReg, rifreg
    from mmstats._models.rlm import RLM, rlm
    from mmstats._models.statsmodels_names import WLS, MNLogit, PHReg, add_constant
    from mmstats._models.tobit import Tobit, tobit
    from mmstats._report import table
    from mmstats._report.coefplot import coefplot
    from mmstats._report.markup import Markup

__version__ = "0.1.0"

# Imported on first use, so that a program pays for the models that it fits.
_SUBMODULES = ("datasets", "penalties", "sklearn")
_EXPORTS = {
    "_models.aft": ("AFT", "aft"),
    "_models.comparisons": ("QTE", "Decomposition", "decompose", "qte"),
    "_models.censored_quantile": ("CensoredQuantReg", "censored_quantreg"),
    "_models.composite": ("CompositeQuantReg", "composite_quantreg"),
    "_models.conditional_logit": ("ConditionalLogit", "conditional_logit"),
    "_models.cox": ("Cox", "phreg"),
    "_models.glm": ("GLM", "glm"),
    "_models.l2e": ("L2E", "l2e"),
    "_models.least_squares": ("OLS", "ols", "wls"),
    "_models.loading": ("load",),
    "_models.logit": ("Logit", "logit"),
    "_models.moments": ("MMQuantReg", "mmqreg"),
    "_models.multinomial": ("Multinomial", "mnlogit", "multinomial"),
    "_models.negative_binomial": ("NegativeBinomial", "negativebinomial"),
    "_models.ordered": ("Ordered", "ordered"),
    "_models.poisson": ("Poisson", "poisson"),
    "_models.probit": ("Probit", "probit"),
    "_models.quantile": ("QuantReg", "quantreg"),
    "_models.rif": ("RIFReg", "rifreg"),
    "_models.rlm": ("RLM", "rlm"),
    "_models.tobit": ("Tobit", "tobit"),
    "_models.statsmodels_names": ("WLS", "MNLogit", "PHReg", "add_constant"),
    "_report": ("table",),
    "_report.coefplot": ("coefplot",),
    "_report.markup": ("Markup",),
}

__all__ = [
    "AFT",
    "GLM",
    "L2E",
    "OLS",
    "QTE",
    "RLM",
    "WLS",
    "CensoredQuantReg",
    "CollinearityWarning",
    "CompositeQuantReg",
    "ConditionalLogit",
    "ConvergenceWarning",
    "Cox",
    "DataError",
    "DataWarning",
    "Decomposition",
    "DegenerateFitWarning",
    "FormulaError",
    "InferenceWarning",
    "Logit",
    "MMQuantReg",
    "MMStatsWarning",
    "MNLogit",
    "Markup",
    "Multinomial",
    "NegativeBinomial",
    "Ordered",
    "PHReg",
    "Poisson",
    "Probit",
    "QuantReg",
    "RIFReg",
    "SeparationWarning",
    "Tobit",
    "add_constant",
    "aft",
    "censored_quantreg",
    "coefplot",
    "composite_quantreg",
    "conditional_logit",
    "datasets",
    "decompose",
    "glm",
    "l2e",
    "load",
    "logit",
    "mmqreg",
    "mnlogit",
    "multinomial",
    "negativebinomial",
    "ols",
    "ordered",
    "penalties",
    "phreg",
    "poisson",
    "probit",
    "qte",
    "quantreg",
    "rifreg",
    "rlm",
    "table",
    "tobit",
    "wls",
]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"mmstats.{name}")
    for module, names in _EXPORTS.items():
        if name in names:
            globals()[name] = found = getattr(import_module(f"mmstats.{module}"), name)
            return found
    raise AttributeError(f"module 'mmstats' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
