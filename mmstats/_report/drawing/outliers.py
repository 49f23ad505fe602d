"""Plots that single out rows: robustness weights, and residuals against leverage."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._report.drawing import canvas
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mark_outliers(ax: Axes, x: Array, y: Array, rows: pd.DataFrame, threshold: float) -> list[Any]:
    """Mark and name the rows beyond ``threshold``, and return their legend entry, if any."""
    size = rows["std_resid"].abs().to_numpy()
    far = np.flatnonzero(size > threshold)
    far = far[np.argsort(-size[far], kind="stable")]
    if not far.size:
        return []
    # The outline sets them apart from any group that is drawn in the same colour.
    style = {"marker": "D", "markeredgecolor": ax.xaxis.label.get_color(), "markeredgewidth": 0.7}
    points = canvas.scatter(ax, x[far], y[far], color=canvas.RED, alpha=0.9, **style)
    canvas.name_points(ax, x[far], y[far], rows.index[far[:100]].tolist())
    return [(points, f"Beyond {threshold:g} robust scales ({far.size:,})")]


def _draw_rows(ax: Axes, x: Array, y: Array, rows: pd.DataFrame, threshold: float) -> None:
    near = rows["std_resid"].abs().to_numpy() <= threshold
    canvas.scatter(ax, x[near], y[near], color=canvas.BLUE)
    canvas.legend(ax, mark_outliers(ax, x, y, rows, threshold))


def weights(result: Any, threshold: float, ax: Axes | None) -> Axes:
    """Each row's robustness weight, in the order of the data."""
    rows = result._diagnostics()
    ax = canvas.axes(ax)
    numbered = pd.api.types.is_integer_dtype(rows.index) and rows.index.is_unique
    x = rows.index.to_numpy() if numbered else np.arange(len(rows))
    ax.set(xlabel="Row" if numbered else "Position in the data", ylabel="Robustness weight")
    ax.set(ylim=(-0.05, 1.15), yticks=np.linspace(0, 1, 6))
    _draw_rows(ax, x, rows["weight"].to_numpy(), rows, threshold)
    return ax


def diagnostics(result: Any, threshold: float, ax: Axes | None) -> Axes:
    """Residuals against robust distances: the outlier map of Rousseeuw and van Zomeren."""
    rows = result._diagnostics()
    ax = canvas.axes(ax)
    guide: dict[str, Any] = {"color": canvas.GREY, "linestyle": "--", "linewidth": 0.8}
    column, label = "std_resid", "Residual, in robust scales"
    if np.isfinite(rows[column]).all():
        ax.axhline(threshold, **guide)
        ax.axhline(-threshold, **guide)
    else:
        column, label = "resid", "Residual (the robust scale is zero)"
    if 0 < rows.attrs["cutoff"] < np.inf:
        ax.axvline(rows.attrs["cutoff"], **guide)
    ax.set(xlabel="Robust distance of the predictors", ylabel=label)
    _draw_rows(ax, rows["distance"].to_numpy(), rows[column].to_numpy(), rows, threshold)
    return ax
