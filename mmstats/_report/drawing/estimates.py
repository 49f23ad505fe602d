"""Coefficients across the quantiles, with their bands."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mmstats._report.drawing import canvas
from mmstats._report.extract import equations
from mmstats._report.terms import Selectors, chosen, labelled
from mmstats._typing import Array

if TYPE_CHECKING:
    pass

_MOST_PANELS = 36


def quantiles(
    result: Any,
    terms: Selectors | None,
    drop: Selectors | None,
    labels: Mapping[str, str] | None,
    alpha: float,
    least_squares: Any,
    uniform: bool,
    ax: Any,
) -> Array:
    """A panel a coefficient: its value across quantiles, its bands, and least squares'."""
    tidy = result.tidy(alpha=alpha)
    if uniform := uniform and len(result) > 1 and tidy["std_error"].notna().any():
        tidy[["uniform_low", "uniform_high"]] = result.conf_int(alpha, uniform=True).to_numpy()
    tidy = tidy.sort_values("q", kind="stable")
    shown = chosen(list(result.params.index), terms, drop)
    panels = make_panels(ax, len(shown))
    mean_fit = least_squares and equations(least_squares, alpha)[0].estimates
    for term, panel in zip(shown, panels, strict=True):
        rows = tidy[tidy["term"] == term]
        band = panel.fill_between(
            rows["q"], rows["conf_low"], rows["conf_high"], color=canvas.BLUE, alpha=0.2, lw=0
        )
        (line,) = panel.plot(rows["q"], rows["estimate"], "o-", color=canvas.BLUE, markersize=3)
        entries: list[tuple[Any, str]] = [
            ((band, line), f"Quantile fit, {canvas.level(alpha)} band")
        ]
        if uniform:
            ends = rows["uniform_low"], rows["uniform_high"]
            whole = panel.fill_between(rows["q"], *ends, color=canvas.BLUE, alpha=0.1, lw=0)
            entries.append((whole, "Uniform band"))
        if mean_fit is not None and term in mean_fit.index:
            mean = mean_fit.loc[term]
            name = "2SLS" if least_squares._record.data.instruments else "OLS"
            entries.append((panel.axhline(mean["estimate"], color=canvas.RED, ls="--"), name))
            for end in ("conf_low", "conf_high"):
                panel.axhline(mean[end], color=canvas.RED, ls=":", linewidth=0.8)
        low, high = panel.get_ylim()
        if low < 0 < high:
            panel.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
        panel.set_title(canvas.plain(labelled(term, labels or {})), fontsize="medium")
        panel.set(xlabel="Quantile", ylabel="Coefficient", xlim=(0, 1))
        if panel is panels[0]:
            canvas.legend(panel, entries)
    return panels


def make_panels(ax: Any, count: int) -> Array:
    if not 0 < count <= _MOST_PANELS:
        raise ValueError(f"There are {count} coefficients to draw. Choose a few with terms=.")
    if ax is not None:
        given = np.ravel(np.asarray(ax, dtype=object))
        if len(given) < count:
            raise ValueError(
                f"ax holds {len(given)} axes for {count} coefficients. "
                "Give one for each, or choose coefficients with terms=."
            )
        return given[:count]
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (3.6 * columns + 0.6, 2.8 * rows + 0.3)
    made = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)[1].ravel()
    for spare in made[count:]:
        spare.remove()
    return made[:count]
