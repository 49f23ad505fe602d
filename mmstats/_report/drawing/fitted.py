"""The fit, drawn over the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._report.drawing import canvas
from mmstats._report.drawing.outliers import mark_outliers
from mmstats._report.drawing.profile import Profile, grid, levels, typical
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 20
_MOST_GROUPS = 24
_MOST_HELD_NAMED = 4


def fit(
    result: Any,
    x: str | None,
    by: str | None,
    at: Mapping[str, Any] | None,
    band: bool,
    alpha: float,
    threshold: float,
    ax: Axes | None,
) -> Axes:
    """Predictions along ``x``, with the other predictors at their medians or modes, or ``at``."""
    profile = Profile.of(result, x, by, at or {})
    groups = [None] if profile.by is None else levels(profile.predictors[profile.by])
    if len(groups) > _MOST_GROUPS:
        raise ValueError(
            f"{profile.by!r} has {len(groups)} values, too many for a curve each. "
            f"Choose one with at={{{profile.by!r}: ...}}."
        )
    ax = canvas.axes(ax)
    column = profile.column
    if profile.is_continuous():
        values = places = grid(column)
        spots, dotted = column.to_numpy(dtype=float), False
    else:
        values = levels(column)
        places, dotted = np.arange(len(values)), True
        reach = 0.0 if result.model.data.spec.response == "binary" else 0.2
        jitter = np.random.default_rng(0).uniform(-reach, reach, len(column))
        spots = pd.Index(values).get_indexer(pd.Index(column)) + jitter
        step = len(values) // _MOST_GROUPS + 1
        names = [canvas.plain(value) for value in values[::step]]
        crowded = len(names) * max(map(len, names)) > 45
        slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if crowded else {}
        ax.set_xticks(places[::step], names, **slant)
    ylabel, entries = _draw_data(ax, profile, spots, groups, threshold)
    curves = []
    for number, group in enumerate(groups):
        rows = profile.along(values, group)
        curves += _draw_curves(ax, profile, rows, places, dotted, number, alpha if band else None)
    ax.set(xlabel=canvas.plain(profile.x), ylabel=canvas.plain(ylabel))
    ax.set_title(canvas.plain(_held_at(profile.held)), fontsize="small")
    canvas.legend(ax, curves + entries)
    return ax


def _draw_data(
    ax: Axes, profile: Profile, spots: Array, groups: list[Any], threshold: float
) -> tuple[str, list[Any]]:
    """Draw the rows, and return the label of the vertical axis and the legend's entries."""
    result = profile.result
    data = result.model.data
    label, y = data.response_name, np.asarray(data.y, dtype=float)
    if data.spec.response in ("classes", "ordered", "survival"):
        ax.plot(
            spots,
            np.full(len(spots), 0.015),
            "|",
            color=canvas.GREY,
            alpha=0.3,
            transform=ax.get_xaxis_transform(),
            rasterized=True,
        )
        if data.spec.response != "survival":
            return f"Probability of each {label}", []
        if profile.is_relative:
            group = "" if profile.by is None else f", {profile.by} = {groups[0]}"
            return (
                f"Log hazard ratio against {profile.x} = {_shown(typical(profile.column))}{group}",
                [],
            )
        return f"log {label}", []
    if data.spec.response == "binary":
        return f"Probability that {label} = {data.classes[1]}", _draw_shares(ax, spots, y)
    if profile.neutral:
        y = y / data.rows.get("exposure", 1.0) / np.exp(data.rows.get("offset", 0.0))
        label = f"{label} per unit of exposure"
    elif profile.held and (hasattr(result, "outliers") or hasattr(result, "q")):
        # Partial residuals: each row keeps its residual, and moves with the held predictors.
        shift = (
            profile.predict(profile.observed()) - profile.predict(profile.predictors)
        ).to_numpy()
        y, label = y + np.median(shift, axis=1), f"{label}, adjusted for the other predictors"
    rows = result._diagnostics() if hasattr(result, "_diagnostics") else None
    near = (
        np.ones(len(y), bool) if rows is None else rows["std_resid"].abs().to_numpy() <= threshold
    )
    if profile.by is None:
        canvas.scatter(ax, spots[near], y[near])
    else:
        for number, group in enumerate(groups):
            own = near & (profile.predictors[profile.by] == group).to_numpy(dtype=bool)
            canvas.scatter(ax, spots[own], y[own], color=canvas.colour(number), alpha=0.3)
    return label, [] if rows is None else mark_outliers(ax, spots, y, rows, threshold)


def _draw_shares(ax: Axes, spots: Array, y: Array) -> list[Any]:
    """Draw the share of events in bins of x, as zeros and ones alone show little."""
    edges = np.unique(np.quantile(spots, np.linspace(0, 1, _BINS + 1)[:-1], method="lower"))
    bins = np.searchsorted(edges, spots, side="right") - 1
    counts = np.bincount(bins)
    centres, shares = (np.bincount(bins, values) / counts for values in (spots, y))
    points = ax.scatter(centres, shares, 10 + 50 * counts / counts.max(), canvas.GREY, linewidths=0)
    ax.set_ylim(-0.04, 1.04)
    return [(points, "Observed share, unadjusted")]


def _draw_curves(
    ax: Axes,
    profile: Profile,
    rows: pd.DataFrame,
    places: Array,
    dotted: bool,
    number: int,
    alpha: float | None,
) -> list[Any]:
    """Draw the predictions for one group, and return their legend entries."""
    result = profile.result
    predicted = profile.predict(rows)
    count, quantiles = predicted.shape[1], hasattr(result, "q")
    group = [] if profile.by is None else [f"{profile.by} = {rows[profile.by].iloc[0]}"]
    places = places + 0.08 * number * dotted
    entries: list[tuple[Any, str]] = []
    for at, (output, curve) in enumerate(predicted.items()):
        if count == 1:
            style, names = canvas.line_style(number), group or [result._footer()["Model"]]
        else:
            style = canvas.line_style(at, count, ordered=quantiles)
            style |= {"linestyle": canvas.dashes(number)} if group else {}
            names = [f"q = {output:g}" if quantiles else str(output), *group]
        style |= {"linestyle": "none", "marker": "s"} if dotted else {}
        (line,) = ax.plot(places, curve.to_numpy(), zorder=3, **style)
        entries.append((line, ", ".join(names)))
    if count == 1 and alpha is not None and (limits := profile.limits(rows, alpha)) is not None:
        if dotted:
            ax.vlines(places, *limits, color=line.get_color(), zorder=3)
        else:
            shade = ax.fill_between(places, *limits, color=line.get_color(), alpha=0.2, lw=0)
            entries = [((shade, line), f"{entries[0][1]}, {canvas.level(alpha)} band")]
    return entries


def _shown(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _held_at(held: Mapping[str, Any]) -> str:
    shown = [f"{name} = {_shown(value)}" for name, value in held.items()][:_MOST_HELD_NAMED]
    more = f", and {len(held) - len(shown)} more" if len(held) > len(shown) else ""
    return f"At {', '.join(shown)}{more}" if held else ""


def surface(values: pd.DataFrame, label: str, ax: Axes | None) -> Axes:
    """A function fitted on a grid, as an image with a colour bar."""
    ax = canvas.axes(ax)
    mesh = ax.pcolormesh(
        values.columns, values.index, values.to_numpy(), cmap="viridis", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=canvas.plain(label))
    ax.set(xlabel=canvas.plain(values.columns.name), ylabel=canvas.plain(values.index.name))
    return ax
