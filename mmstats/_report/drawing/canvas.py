"""The axes, colours and labels that every plot shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mmstats._report.markup import one_line
from mmstats._typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, RED, GREY = "#0072B2", "#D55E00", "#8C8C8C"
_PALETTE = (BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "osD^vP*X<>"
_MOST_IN_LEGEND = 12
_MOST_NAMED = 8
_MANY_POINTS = 5000


def axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plain(name: object) -> str:
    """A name that Matplotlib shows as typed, and does not read as mathematics."""
    return one_line(name).replace("$", r"\$")


def colour(number: int) -> str:
    return _PALETTE[number % len(_PALETTE)]


def dashes(number: int) -> str:
    return _DASHES[number % len(_DASHES)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def line_style(number: int, count: int = 1, ordered: bool = False) -> dict[str, Any]:
    """A style for one of ``count`` lines: dark to light if they are ordered, else distinct."""
    if ordered and count > 1:
        from matplotlib import colormaps

        return {"color": colormaps["viridis"](0.05 + 0.8 * number / (count - 1))}
    return {"color": colour(number), "linestyle": dashes(number // len(_PALETTE))}


def scatter(ax: Axes, x: Any, y: Any, **style: Any) -> Any:
    """Points that stay legible, and a file that stays small, however many there are."""
    many = len(x) > _MANY_POINTS
    defaults = {"color": GREY, "marker": "o", "markersize": 1.5 if many else 4, "alpha": 0.6}
    style = defaults | {"markeredgewidth": 0} | style
    return ax.plot(x, y, linestyle="none", rasterized=many, **style)[0]


def name_points(ax: Axes, x: Array, y: Array, names: Sequence[object]) -> None:
    """Name the first few points, passing over any whose name would cover another's."""
    ax.autoscale_view()
    x, y = np.asarray(ax.convert_xunits(x), dtype=float), np.asarray(y, dtype=float)
    spots = (ax.transData + ax.transAxes.inverted()).transform(np.column_stack([x, y]))
    named: list[Array] = []
    for row, spot in enumerate(spots[: 10 * _MOST_NAMED]):
        crowded = any((np.abs(spot - other) < (0.07, 0.05)).all() for other in named)
        if crowded or len(named) == _MOST_NAMED:
            continue
        named.append(spot)
        side = -1 if spot[0] > 0.85 else 1
        ax.annotate(
            plain(names[row]),
            (x[row], y[row]),
            xytext=(5 * side, 0),
            textcoords="offset points",
            fontsize="x-small",
            ha="left" if side > 0 else "right",
            va="center",
        )


def legend(ax: Axes, entries: Sequence[tuple[Any, object]], **options: Any) -> None:
    """A legend of (artist, name) pairs, thinned evenly if they are many."""
    if entries:
        picks = np.unique(np.linspace(0, len(entries) - 1, _MOST_IN_LEGEND).round().astype(int))
        artists, names = zip(*(entries[pick] for pick in picks), strict=True)
        ax.legend(artists, map(plain, names), fontsize="small", **options)


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"
