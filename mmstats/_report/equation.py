"""A column of a table, as it is read from a result of any library."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

VALUES = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
EFFECTS = "Fixed effects: "
ODDS, RATES, HAZARDS, TIMES = "Odds ratios", "Rate ratios", "Hazard ratios", "Time ratios"
EXPONENTIALS = "Exponentiated coefficients"
Lazy: TypeAlias = Mapping[str, Callable[[], Any]]


@dataclass(frozen=True)
class Equation:
    """The estimates of one quantile or outcome, or of a whole single-equation fit.

    ``footer`` has the rows that show by default, and ``optional`` computes those that show on
    request. ``ratio`` names the exponentials of the coefficients, where they have a name;
    ``auxiliary`` are the terms, such as a dispersion, that are no coefficients. ``base`` is the
    class that the others are compared with, and ``cautions`` are what a reader must be told.
    """

    label: str
    estimates: pd.DataFrame
    footer: Mapping[str, object]
    response: str = ""
    converged: bool = True
    optional: Lazy = field(default_factory=dict)
    ratio: str = ""
    auxiliary: tuple[str, ...] = ()
    base: str | None = None
    cautions: tuple[str, ...] = ()

    def statistic(self, name: str) -> object:
        """The value of a footer row, or None if this fit has none."""
        if name in self.footer or name not in self.optional:
            return self.footer.get(name)
        return available(self.optional[name])

    def exponentiated(self) -> Equation:
        """Ratios with delta-method errors. The tests stay those of the coefficients."""
        frame, rows = self.estimates.copy(), ~self.estimates.index.isin(self.auxiliary)
        moved = ["estimate", "conf_low", "conf_high"]
        with np.errstate(over="ignore", invalid="ignore"):
            frame.loc[rows, moved] = np.exp(frame.loc[rows, moved])
            frame.loc[rows, "std_error"] *= frame.loc[rows, "estimate"]
        return replace(self, estimates=frame, ratio=self.ratio or EXPONENTIALS)


def log_link_ratio(family: str) -> str:
    """What the exponentials of a generalized model with a log link are called."""
    names = {"Poisson": RATES, "NegativeBinomial": RATES, "Binomial": "Risk ratios"}
    return names.get(family.partition("(")[0].strip(), "Ratios of means")


def available(compute: Callable[[], Any]) -> Any:
    """What ``compute`` gives, or None if the result lacks it or it is not finite."""
    try:
        value = compute()
    except (AttributeError, LookupError, NotImplementedError, ValueError):
        return None
    return None if isinstance(value, float) and not math.isfinite(value) else value


def attributes(result: Any, names: Mapping[str, str]) -> dict[str, Callable[[], Any]]:
    """For each row's label, a reader of the number in that attribute."""

    def reader(name: str) -> Callable[[], float | None]:
        return lambda: None if (value := getattr(result, name)) is None else float(value)

    return {label: reader(name) for label, name in names.items()}


def evaluated(rows: Lazy) -> dict[str, object]:
    values = {label: available(compute) for label, compute in rows.items()}
    return {label: value for label, value in values.items() if value is not None}
