"""Two groups: their differences across the quantiles, and the overlap of their scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mmstats._report.drawing import canvas
from mmstats._report.drawing.estimates import quantiles
from mmstats._report.terms import Selectors
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = np.linspace(0, 1, 26)


def differences(
    result: Any,
    terms: Selectors | None,
    labels: Mapping[str, str] | None,
    unit: str,
    alpha: float,
    uniform: bool,
    ax: Any,
) -> Array:
    """A panel a param. All are in the same ``unit``, so they share a scale that holds zero."""
    panels = quantiles(result, terms, None, labels, alpha, None, uniform, ax)
    ends = [0.0, *(end for panel in panels for end in panel.get_ylim())]
    margin = 0.03 * np.ptp(ends)
    for panel in panels:
        if not panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
            panel.axhline(0, color=canvas.GREY, linewidth=0.8, zorder=0)
        panel.set(ylim=(min(ends) - margin, max(ends) + margin), ylabel="")
    panels[0].set_ylabel(canvas.plain(unit))
    panels[0].get_legend().get_texts()[0].set_text(f"Estimate, {canvas.level(alpha)} band")
    return panels


def overlap(groups: Sequence[tuple[str, Array, Array | None]], ax: Axes | None) -> Axes:
    """Each group's name, scores and weights: the second's histogram up, and the first's down."""
    ax, entries = canvas.axes(ax), []
    for sign, colour, (name, scores, weights) in zip(
        (1, -1), (canvas.BLUE, canvas.RED), groups[::-1], strict=True
    ):
        heights = np.histogram(scores, _BINS, weights=weights)[0]
        bars = ax.stairs(sign * heights / heights.sum(), _BINS, fill=True, color=colour, alpha=0.6)
        entries.append((bars, name))
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * abs(share):g}%")
    ax.set(xlabel="Propensity score", ylabel="Share of the group", xlim=(0, 1))
    canvas.legend(ax, entries)
    return ax
