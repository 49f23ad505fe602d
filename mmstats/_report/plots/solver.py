"""Plots of how a fit was reached: the solver's descent, and a penalty's path."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._messages import strict_keywords
from mmstats._report.plots import canvas
from mmstats._report.terms import Selectors, chosen_slopes, labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_LINES = 12
_CRITERIA = {"cv": "Cross-validated loss", "aic": "AIC", "bic": "BIC", "ebic": "Extended BIC"}


@strict_keywords
def convergence(result: Any, *, ax: Axes | None = None) -> Axes:
    """The objective's excess over its lowest value, step by step."""
    from matplotlib.ticker import MaxNLocator

    records = {
        getattr(fit, "q", None): fit.convergence for fit in getattr(result, "_parts", [result])
    }
    ax = canvas.axes(ax)
    entries = []
    for number, (q, record) in enumerate(records.items()):
        history = np.asarray(record.history, dtype=float)
        excess = history - history.min(initial=np.inf)
        (steps,) = np.nonzero(excess > 0)
        if steps.size:
            style = canvas.line_style(number, len(records), ordered=True)
            marker = "o" if steps.size <= 100 else None
            (line,) = ax.semilogy(steps, excess[steps], marker=marker, markersize=3, **style)
            entries.append((line, f"q = {q}"))
    if not entries:
        ax.text(
            0.5, 0.5, "The solver recorded no descent steps", ha="center", transform=ax.transAxes
        )
        ax.set(xticks=[], yticks=[])
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(records) > 1:
        canvas.legend(ax, entries)
    methods = ", ".join(dict.fromkeys(record.method for record in records.values()))
    state = "converged" if all(r.converged for r in records.values()) else "NOT converged"
    worst = max(record.optimality for record in records.values())
    ax.set_title(f"{methods}: {state}, optimality {worst:.1e}", fontsize="medium")
    ax.set(xlabel="Iteration", ylabel="Objective above its lowest value")
    return ax


@strict_keywords
def path(
    path: Any,
    *,
    terms: Selectors | None = None,
    drop: Selectors | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each coefficient against the penalty's level. The first to enter are named."""
    params = path.params
    if isinstance(params.columns, pd.MultiIndex):
        params = params.set_axis([":".join(map(str, key)) for key in params.columns], axis=1)
    terms = chosen_slopes(list(params.columns), terms, drop)
    values = params[terms].to_numpy()
    active = values != 0
    by_entry = np.lexsort((-np.abs(values[-1]), -active.sum(axis=0)))
    by_entry = by_entry[active.any(axis=0)[by_entry]]
    named, unnamed = by_entry[:_MOST_NAMED_LINES], by_entry[_MOST_NAMED_LINES:]
    ax = canvas.axes(ax, (7.6, 4.8))
    levels = _penalty_axis(ax, path)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    if unnamed.size:
        ax.plot(levels, values[:, unnamed], color=canvas.GREY, linewidth=0.6, alpha=0.6)
    entries = [
        (ax.plot(levels, values[:, j], **canvas.line_style(n))[0], labelled(terms[j], labels or {}))
        for n, j in enumerate(named)
    ]
    canvas.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_ylabel("Coefficient")
    return ax


@strict_keywords
def cv(path: Any, *, ax: Axes | None = None) -> Axes:
    """The score that chooses the penalty's level, with one standard error either side."""
    scores = path.scores
    name = next(name for name in _CRITERIA if name in scores)
    ax = canvas.axes(ax)
    levels = _penalty_axis(ax, path)
    ax.plot(levels, scores[name], "o-", color=canvas.BLUE, markersize=3)
    ax.set_ylabel(_CRITERIA[name])
    return ax


def _penalty_axis(ax: Axes, path: Any) -> Any:
    ax.set(xscale="log", xlabel="alpha")
    return np.asarray(path.alphas)
