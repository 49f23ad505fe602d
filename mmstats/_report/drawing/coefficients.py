"""The coefficients of one or several fits, as points on their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from mmstats._report.drawing import canvas
from mmstats._report.drawing.estimates import make_panels
from mmstats._report.extract import equations, named_results
from mmstats._report.terms import Labels, Selectors, chosen, chosen_slopes, spellings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Series(NamedTuple):
    """One equation's estimates of the shown terms."""

    name: str
    estimates: pd.DataFrame


def coefs(
    result: Any,
    terms: Selectors | None,
    drop: Selectors | None,
    labels: Mapping[str, str] | None,
    alpha: float,
    compare: Any,
    names: Sequence[str] | None,
    ax: Axes | None,
) -> Axes:
    """A result's estimates, beside those of the results in ``compare``."""
    others = [] if compare is None else [other for _, other in named_results(compare)]
    return side_by_side([result, *others], names, terms, drop, Labels(labels), alpha, ax=ax)


def side_by_side(
    results: Any,
    names: Sequence[str] | None,
    keep: Selectors | None,
    drop: Selectors | None,
    labels: Labels,
    alpha: float,
    eform: bool = False,
    panels: bool = False,
    ax: Any = None,
) -> Any:
    named = named_results(results, names)
    models = [equations(fit, alpha) for _, fit in named]
    if not isinstance(eform, bool | np.bool_):
        raise ValueError("eform must be True or False: the fits share an axis.")
    if eform and not all(model[0].ratio for model in models):
        raise ValueError(
            "eform=True needs a log or logit link in every fit, as they share an axis."
        )
    columns = [
        (name if len(named) > 1 or (panels and not each.label) else "", each)
        for (name, _), model in zip(named, models, strict=True)
        for each in model
    ]
    frames = [(each.exponentiated() if eform else each).estimates for _, each in columns]
    auxiliary = {term for _, each in columns for term in each.auxiliary if eform}
    every = list(dict.fromkeys(t for frame in frames for t in frame.index if t not in auxiliary))
    same = spellings(every, [frame.index for frame in frames]) if labels.readable else {}
    dropped = set() if drop is None else set(every) - set(chosen(every, None, drop))
    shown = dict.fromkeys(tuple(same.get(t, [t])) for t in chosen_slopes(every, keep, None))
    rows = [group for group in shown if dropped.isdisjoint(group)]
    if not rows:  # Only the intercepts are left.
        rows = [(term,) for term in chosen(every, keep, None) if term not in dropped]
    labels.knows([*every, *(each.response for _, each in columns)])
    texts = [canvas.plain(labels.term(group[0])) for group in rows]
    series = [
        _Series(
            f"{name} {labels.name(each.label)}".strip(),
            frame.reindex([next((t for t in g if t in frame.index), g[0]) for g in rows]),
        )
        for (name, each), frame in zip(columns, frames, strict=True)
    ]
    labels.warn_of_unused()
    ratios = {each.ratio for _, each in columns}
    what = (
        (ratios.pop() if len(ratios) == 1 else "Ratio").replace("atios", "atio")
        if eform
        else "Estimate"
    )
    intervals = any(frame["conf_low"].notna().any() for frame in frames)
    title = what + f" and {canvas.level(alpha)} interval" * intervals
    return (_by_term if panels else _together)(series, texts, title, bool(eform), ax)


def _axis(ax: Axes, title: str, ratios: bool) -> None:
    ax.axvline(int(ratios), color=canvas.GREY, linewidth=0.8)
    ax.set_xlabel(title)


def _logarithmic(ax: Axes) -> None:
    """A scale on which a halving is as long as a doubling, marked with plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    steps = (1.0, 2.0, 5.0) if high / low < 1000 else (1.0,)
    narrow = high / low < 6
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10]) if narrow else ticker.LogLocator(subs=steps)
    )
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def _points(ax: Axes, frame: pd.DataFrame, rows: Any, number: int) -> Any:
    colour = canvas.colour(number)
    ax.hlines(rows, frame["conf_low"], frame["conf_high"], color=colour)
    return ax.plot(frame["estimate"], rows, canvas.marker(number), color=colour, markersize=5)[0]


def _together(series: list[_Series], terms: list[str], title: str, ratios: bool, ax: Any) -> Axes:
    count = len(series)
    ax = canvas.axes(ax, (6.4, min(1.3 + len(terms) * (0.2 + 0.1 * count), 30)))
    _axis(ax, title, ratios)
    entries = []
    for number, (name, frame) in enumerate(series):
        rows = np.arange(len(terms)) + (number - (count - 1) / 2) * min(0.7 / count, 0.2)
        entries.append((_points(ax, frame, rows, number), name))
    ax.set_yticks(range(len(terms)), terms)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    if ratios:
        _logarithmic(ax)
    if count > 1:
        canvas.legend(ax, entries, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _by_term(series: list[_Series], terms: list[str], title: str, ratios: bool, ax: Any) -> Any:
    panels = make_panels(ax, len(terms))
    for at, (term, panel) in enumerate(zip(terms, panels, strict=True)):
        _axis(panel, title, ratios)
        for number, (_, frame) in enumerate(series):
            _points(panel, frame.iloc[[at]], [number], number)
        panel.set_yticks(range(len(series)), [canvas.plain(name) for name, _ in series])
        panel.set_ylim(len(series) - 0.5, -0.5)
        panel.set_title(term, fontsize="medium")
        panel.locator_params("x", nbins=5)
        if ax is None:
            panel.tick_params(labelleft=panel.get_subplotspec().is_first_col())
        if ratios:
            _logarithmic(panel)
    return panels
