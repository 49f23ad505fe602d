"""The event-study plot: a factor's coefficients over its levels."""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from mmstats._inference.uniform import uniform_critical_value
from mmstats._messages import did_you_mean, listed
from mmstats._report.drawing import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _squeezed(text: str) -> str:
    return "".join(text.split())


def _levels(result: Any, term: str) -> tuple[str, dict[Any, str | None]]:
    """The factor's variable, and the name of each level's coefficient: None for a reference."""
    data, known = result._record.data, list(result._record.term_names)
    factors = {
        data.spec.formula.variables[key]: factor.levels
        for key, factor in getattr(data.spec, "factors", {}).items()
        if key.role == "factor" and factor.levels is not None
    }
    offered = {label: [f for f in factors if f.label in label] for label in data.terms}
    offered = {label: own for label, own in offered.items() if own}
    named = [label for label in offered if _squeezed(label) == _squeezed(term)]
    named = named or [label for label, own in offered.items() if any(term in f.names for f in own)]
    if len(named) != 1:
        hint = did_you_mean(term, offered) or (offered and f" They are {listed(offered)}.") or ""
        raise ValueError(f"{term!r} does not name one factor term, such as C(period).{hint}")
    factor = max(offered[named[0]], key=lambda each: len(factors[each]))
    columns = [name for at in data.terms[named[0]] if (name := data.columns[at]) in known]
    found: dict[Any, str | None] = {}
    for level in factors[factor]:
        own = [c for c in columns if any(f"{factor.label}[{t}{level}]" in c for t in ("T.", ""))]
        if len(own) > 1:
            raise ValueError(
                f"{named[0]} has several coefficients a level. Interact with a 0/1 column."
            )
        found[level] = own[0] if own else None
    if sum(name is not None for name in found.values()) != len(columns) or not columns:
        raise ValueError(f"{named[0]} needs a coefficient for each level but a reference.")
    return next((name for name in factor.names if name in data.spec.scope.columns), term), found


def event(result: Any, term: str, alpha: float, uniform: bool, ax: Axes | None) -> Axes:
    if result._record.equations:
        raise ValueError("An event study draws one equation: take one quantile, as in res[0.5].")
    variable, columns = _levels(result, term)
    numeric = all(isinstance(level, Real) for level in columns)
    places = np.array(list(columns), float) if numeric else np.arange(len(columns))
    names = [name for name in columns.values() if name is not None]
    estimated = np.array([name is not None for name in columns.values()])
    rows, x = result.tidy(alpha=alpha).set_index("term").loc[names], places[estimated]
    ax, level = canvas.axes(ax), canvas.level(alpha)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    entries: list[tuple[Any, object]] = []
    if uniform:
        covariance = result.cov_params().loc[names, names].to_numpy()
        df = rows["df"].min() if "df" in rows else result._df_inference
        reach = uniform_critical_value(covariance, alpha, df) * rows["std_error"]
        ends = rows["estimate"] - reach, rows["estimate"] + reach
        entries.append((ax.vlines(x, *ends, color=canvas.BLUE, lw=1), f"Uniform {level} band"))
    bars = ax.vlines(x, rows["conf_low"], rows["conf_high"], color=canvas.BLUE, lw=5, alpha=0.4)
    entries.insert(0, (bars, f"Pointwise {level} interval"))
    ax.plot(x, rows["estimate"], "o", color=canvas.BLUE, markersize=5)
    if not estimated.all():
        style: dict[str, Any] = {"color": canvas.BLUE, "markerfacecolor": "white", "markersize": 5}
        at = places[~estimated]
        entries.append((ax.plot(at, 0 * at, "o", **style)[0], "Reference"))
    if not numeric or len(places) <= 15:
        labels = (f"{each:g}" if numeric else canvas.plain(each) for each in columns)
        ax.set_xticks(places, list(labels))
    response = canvas.plain(result._record.data.response_name)
    ax.set(xlabel=canvas.plain(variable), ylabel=f"Estimate, for {response}")
    canvas.legend(ax, entries, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return ax
