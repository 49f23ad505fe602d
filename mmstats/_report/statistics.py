"""The footer's rows: their printed names, their order, and the names that people type."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mmstats._messages import did_you_mean, listed
from mmstats._report.equation import EFFECTS, Equation

MODEL, ERRORS, CLUSTERS, OBSERVATIONS = "Model", "Std. errors", "Clusters", "Observations"
MEAN, FIRST_STAGE_F = "Outcome mean", "First-stage F"
# As statsmodels names them, and we after it.
ATTRIBUTES = {
    "R-squared": "rsquared",
    "Adj. R-squared": "rsquared_adj",
    "Within R-squared": "rsquared_within",
    "Pseudo R-squared": "prsquared",
    "Log-likelihood": "llf",
    "AIC": "aic",
    "BIC": "bic",
    "F-statistic": "fvalue",
}
# The spellings of fixest, modelsummary, Stata and statsmodels, in lower case and letters alone.
_SPELLINGS = {
    MODEL: "estimator family method",
    OBSERVATIONS: "n nobs obs numobs noobservations",
    "R-squared": "r2",
    "Adj. R-squared": "ar2 adjr2 r2adj r2a adjustedr2 r2adjusted",
    "Within R-squared": "wr2 withinr2 r2within r2w",
    "Pseudo R-squared": "pr2 pseudor2 r2pseudo r2p",
    "Log-likelihood": "ll llf loglik",
    "AIC": "",
    "BIC": "",
    "F-statistic": "f fstat fvalue",
    MEAN: "my mean ymean meany depmean depvarmean meandepvar meanofdepvar meanofy meanoutcome "
    "meanofoutcome meanofdependentvariable",
    EFFECTS: "fe fixef effects absorbed absorbedeffects",
    ERRORS: "se setype vcov vcovtype covtype standarderrors",
    CLUSTERS: "g nclusters nclust ngroups numclusters",
    FIRST_STAGE_F: "ivf ivf1 ivwald ivwald1 firststage firststagefstat firststagefstatistic",
    "Effective F": "efff",
    "Conditional F": "swf",
    "Wu-Hausman p-value": "wuhausman wh whp hausman",
    "Sargan p-value": "sargan sarganp",
    "Hansen J p-value": "hansenj hansen j jp",
}
_RANK = {
    MODEL: -4,
    OBSERVATIONS: -3,
    "R-squared": -2,
    "Within R-squared": -2,
    "Pseudo R-squared": -1,
    ERRORS: 1,
    CLUSTERS: 2,
}


def _spelling(name: object) -> str:
    letters = re.sub(r"[^a-z0-9]", "", str(name).lower().replace("²", "2"))
    return letters.replace("rsquared", "r2")


_PRINTED = {
    typed: name for name, rest in _SPELLINGS.items() for typed in (_spelling(name), *rest.split())
}


def printed_name(typed: object) -> str | None:
    return _PRINTED.get(_spelling(typed))


def of_variable(name: str, variable: str) -> str:
    """The name of a row that a fit has for each of several endogenous regressors."""
    return f"{name}: {variable}"


def by_default(columns: Sequence[Equation]) -> list[str]:
    known = dict.fromkeys(key for column in columns for key in column.footer)
    return sorted(known, key=lambda key: _RANK.get(key, -5 * key.startswith(EFFECTS)))


def chosen_rows(columns: Sequence[Equation], stats: Any, defaults: list[str]) -> list[str]:
    """The printed names of the rows that ``stats`` asks for. ``...`` stands for the defaults."""
    if stats is None:
        return defaults
    known = list(dict.fromkeys(key for each in columns for key in (*each.footer, *each.optional)))

    def present(names: Iterable[str]) -> list[str]:
        return [
            name
            for name in names
            if any(name in each.footer or each.statistic(name) is not None for each in columns)
        ]

    def rows(typed: object) -> list[str]:
        stem = (printed_name(typed) or "").removesuffix(": ")
        found = present(key for key in known if key == typed) or present(
            key for key in known if key.partition(": ")[0] == stem or _same(key, typed)
        )
        if found:
            return found
        has = present(known)
        hint = ("" if stem else did_you_mean(typed, has)) or f" They have {listed(has, 20)}."
        raise ValueError(f"stats names {typed!r}, which none of the results has.{hint}")

    named = [[] if typed is ... else rows(typed) for typed in stats]
    rest = [key for key in defaults if not any(key in each for each in named)]
    return [key for each in named for key in each or rest]


def _same(name: str, typed: object) -> bool:
    return bool(_spelling(typed)) and _spelling(name) == _spelling(typed)


def first_stage_rows(values: Mapping[str, float]) -> dict[str, object]:
    """The first-stage F of each endogenous regressor, which is named if there are several."""
    return {
        of_variable(FIRST_STAGE_F, name) if len(values) > 1 else FIRST_STAGE_F: float(value)
        for name, value in values.items()
    }
