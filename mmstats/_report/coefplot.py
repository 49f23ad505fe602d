"""The coefficient plot of several fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from mmstats._messages import strict_keywords
from mmstats._report.terms import Labels, Selectors


@strict_keywords
def coefplot(
    results: Any,
    names: Sequence[str] | None = None,
    *,
    keep: Selectors | None = None,
    drop: Selectors | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    eform: bool = False,
    readable: bool = True,
    panels: bool = False,
    ax: Any = None,
) -> Any:
    """Draw the estimates of several fits side by side, each on its interval.

    Parameters
    ----------
    results, names, keep, drop, labels, alpha, readable
        As in `table`. The intercept is drawn only if ``keep`` names it.
    eform : bool
        Odds, rate, hazard or time ratios, on a logarithmic axis.
    panels : bool
        Give each coefficient a panel with its own scale.
    ax : Axes, optional
        Where to draw; with ``panels``, one for each coefficient.

    Returns
    -------
    The Matplotlib axes; with ``panels``, an array of them.

    Examples
    --------
    >>> wages = mmstats.datasets.load("wages")
    >>> formula = "log(wage) ~ education + gender + region"
    >>> fits = {"OLS": mmstats.ols(formula, wages).fit(), "L2E": mmstats.l2e(formula, wages).fit()}
    >>> ax = mmstats.coefplot(fits)
    """
    from mmstats._report.drawing.coefficients import side_by_side

    naming = Labels(labels, readable)
    return side_by_side(results, names, keep, drop, naming, alpha, eform, panels, ax)
