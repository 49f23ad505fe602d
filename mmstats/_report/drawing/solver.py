"""Plots of how a fit was reached: the solver's descent, and a penalty's path."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._report.drawing import canvas
from mmstats._report.terms import Selectors, chosen_slopes, labelled
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_LINES = 11
_CRITERIA = {"cv": "Cross-validated loss", "aic": "AIC", "bic": "BIC", "ebic": "Extended BIC"}


def convergence(result: Any, ax: Axes | None) -> Axes:
    """The objective's excess over its lowest value, step by step."""
    from matplotlib.ticker import MaxNLocator

    records = {getattr(fit, "q", None): fit.convergence for fit in result._levels or [result]}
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


def path(
    path: Any,
    terms: Selectors | None,
    drop: Selectors | None,
    labels: Mapping[str, str] | None,
    ax: Axes | None,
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
    # Choosing a level may need a cross-validation, which a plot of the path should not start.
    if path._record.scores is not None:
        entries.append(_mark_choice(ax, path))
    canvas.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set_ylabel("Coefficient")
    return ax


def cv(path: Any, ax: Axes | None) -> Axes:
    """The score that chooses the penalty's level; for cross-validation, with its standard error."""
    scores, name = path.scores.replace(np.inf, np.nan), path.select.removesuffix("_1se")
    ax = canvas.axes(ax)
    levels, score = _penalty_axis(ax, path), scores[name].to_numpy()
    (line,) = ax.plot(levels, score, "o-", color=canvas.BLUE, markersize=3)
    entries: list[Any] = []
    if name == "cv":
        error = scores["cv_se"].to_numpy()
        shade = ax.fill_between(
            levels, score - error, score + error, color=canvas.BLUE, alpha=0.2, lw=0
        )
        entries.append(((shade, line), "Mean over folds ± one standard error"))
    canvas.legend(ax, [*entries, _mark_choice(ax, path)])
    ax.set_ylabel(_CRITERIA[name])
    return ax


def _penalty_axis(ax: Axes, path: Any) -> Array:
    """Set up an axis on which the penalty weakens to the right, and return its levels."""
    from matplotlib.ticker import MaxNLocator

    levels = np.asarray(path.alphas)
    if path.params.index.name == "k":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("k")
    else:
        ax.set(xscale="log" if levels.min() > 0 else "linear", xlabel="alpha (weaker to the right)")
        ax.xaxis.set_inverted(True)
    return levels


def _mark_choice(ax: Axes, path: Any) -> tuple[Any, str]:
    line = ax.axvline(path.alpha, color=canvas.GREY, linestyle="--")
    return line, f"{path.params.index.name} = {path.alpha:.3g}, by {path.select}"
