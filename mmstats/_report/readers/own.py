"""Our own results, marginal effects and combinations, as columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmstats._losses.links import IDENTITY, LOG, LOGIT
from mmstats._messages import Unavailable, listed
from mmstats._report import equation, statistics
from mmstats._report.equation import VALUES, Equation, attributes, available
from mmstats._typing import Array

_RATIOS = {
    "hazard_ratios": equation.HAZARDS,
    "time_ratios": equation.TIMES,
    "odds_ratios": equation.ODDS,
    "rate_ratios": equation.RATES,
}
_DIAGNOSTICS = {
    "first_stage_f": (statistics.FIRST_STAGE_F, "statistic"),
    "effective_f": ("Effective F", "statistic"),
    "conditional_f": ("Conditional F", "statistic"),
    "wu_hausman": ("Wu-Hausman p-value", "pvalue"),
    "sargan": ("Sargan p-value", "pvalue"),
    "hansen_j": ("Hansen J p-value", "pvalue"),
}


def equations(result: Any, alpha: float) -> list[Equation]:
    tidy = result.tidy(alpha=alpha)

    def indexed(rows: pd.DataFrame) -> pd.DataFrame:
        return rows.set_index("term").reindex(columns=VALUES).astype(float)

    if "outcome" in tidy:
        whole = _equation(result, "", indexed(tidy))
        return [
            replace(whole, label=str(outcome), estimates=indexed(rows))
            for outcome, rows in tidy.groupby("outcome", sort=False, observed=True)
        ]
    if "q" in tidy and len(tidy):
        parted = hasattr(result, "__getitem__")
        return [
            _equation(result[q] if parted else result, f"q = {q:g}", indexed(rows))
            for q, rows in tidy.groupby("q", sort=False)
        ]
    return [_equation(result, "", indexed(tidy))]


def first_stages(result: Any) -> dict[str, Any]:
    return getattr(result, "first_stage", None) or {}


def outcome_mean(result: Any) -> float:
    """The mean of the response on the rows that were used, under their weights."""
    data = result._record.data
    timed = _ratio(result) in (equation.HAZARDS, equation.TIMES)
    if timed or "status" in data.rows or len(data.classes or ()) > 2:
        raise Unavailable("Classes and censored times have no mean.")

    def totals(y: Array, extra: Mapping[str, Array]) -> tuple[float, float]:
        weights = np.ones(len(y)) * extra.get("weights", 1.0) * extra.get("freq_weights", 1.0)
        return float(weights @ y), float(weights.sum())

    source = getattr(data, "source", None)
    total, mass = (
        totals(data.y, data.rows)
        if source is None
        else source.sum(lambda block: totals(block.y, block.extra))
    )
    return float(total / mass)


def _equation(result: Any, label: str, estimates: pd.DataFrame) -> Equation:
    optional = attributes(result, statistics.ATTRIBUTES | {statistics.MEAN: "_outcome_mean"})
    diagnostics = _diagnostics(result)
    strength = {k: read for k, read in diagnostics.items() if statistics.FIRST_STAGE_F in k}
    fitted = hasattr(result, "convergence")  # and not derived from a fit, as marginal effects are
    return Equation(
        label,
        estimates,
        result._footer() | equation.evaluated(strength),
        response=result._record.data.response_name,
        converged=result.convergence.converged if fitted else result._converged,
        optional=optional | diagnostics,
        ratio=_ratio(result),
        auxiliary=_auxiliary(result),
        base=_base(result) if fitted else None,
        cautions=_cautions(result) if fitted else (),
    )


def _diagnostics(result: Any) -> dict[str, Callable[[], Any]]:
    table, readers = available(lambda: result.diagnostics), {}
    for row in () if table is None else table.index:
        name, _, variable = row.removesuffix("]").partition("[")
        if name in _DIAGNOSTICS:
            label, column = _DIAGNOSTICS[name]
            label = statistics.of_variable(label, variable) if variable else label
            readers[label] = partial(float, table.loc[row, column])
    return dict(readers)


def _ratio(result: Any) -> str:
    link = getattr(result, "_link", None)
    if link not in (IDENTITY, LOG, LOGIT):  # An ordered probit has the method, which refuses.
        return ""
    by_link = equation.ODDS if link == LOGIT else ""
    if link == LOG:
        by_link = equation.log_link_ratio(str(result._footer().get("Family")))
    return next((name for method, name in _RATIOS.items() if hasattr(result, method)), by_link)


def _auxiliary(result: Any) -> tuple[str, ...]:
    """The parameters of a likelihood that multiply no column: a dispersion, or cut points."""
    is_likelihood = hasattr(type(result), "llf")
    return tuple(result._record.names[result._layout.size :]) if is_likelihood else ()


def _base(result: Any) -> str | None:
    outputs = result._record.equations
    bases = [label for label in result._outcomes if label not in outputs]
    return str(bases[0]) if outputs and len(bases) == 1 else None


def _cautions(result: Any) -> tuple[str, ...]:
    record, dropped = result._record, result.dropped_columns
    notes = [*record.notes, *(note for part in result._parts for note in part._notes([]))]
    cautions = {
        "The optimum is not unique": any("optimum is not unique" in n for n in notes),
        "The instruments are weak": any("instruments are weak" in n for n in notes),
        "Errors ignore that the data chose the terms": record.origin is not None,
        "Estimates are shrunk by a penalty": result._is_shrunk,
        "Bias-corrected by the split-panel jackknife": record.correction is not None,
        f"Dropped as collinear: {listed(dropped)}": bool(dropped) and not record.selection,
    }
    return tuple(text for text, holds in cautions.items() if holds)
