"""The formula functions of the models that have arguments of their own."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from mmstats._messages import strict_keywords
from mmstats._models.aft import AFT
from mmstats._models.cox import Cox
from mmstats._models.functions import PARAMETERS
from mmstats._models.logit import Logit
from mmstats._models.multinomial import Multinomial
from mmstats._models.poisson import Poisson
from mmstats._models.rlm import RLM

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _public(function: _Function) -> _Function:
    """Put the shared parameters between a docstring's summary and the function's own."""
    summary, _, own = inspect.cleandoc(function.__doc__ or "").rpartition("\n\n")
    function.__module__, function.__doc__ = "mmstats", summary + PARAMETERS + own
    return strict_keywords(function)


@_public
def logit(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    *,
    offset: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
) -> Logit:
    """Logistic regression; see `Logit.fit`. ``True``, or the second label, is the event.

    offset : column name, Series or array, optional
        Added to the log odds.
    """
    return Logit.from_formula(**locals())


@_public
def poisson(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
) -> Poisson:
    """Poisson regression; see `Poisson.fit`.

    offset : column name, Series or array, optional
        Added to the log of the mean.
    exposure : column name, Series or array, optional
        Multiplies the mean.
    """
    return Poisson.from_formula(**locals())


@_public
def mnlogit(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    *,
    base: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
) -> Multinomial:
    """Multinomial logistic regression; see `Multinomial.fit`.

    base : class label, optional
        The class that the others are compared with. By default the first level.
    """
    return Multinomial.from_formula(**locals())


multinomial = mnlogit


@_public
def rlm(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    *,
    M: Any = None,
    tuning: float | None = None,
    weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
) -> RLM:
    """Robust regression by an M-estimator; see `RLM.fit`.

    M : str or statsmodels norm, optional
        "huber", "bisquare", "cauchy", "geman_mcclure", "log_cosh" or "lq". By default Huber's
        norm, and the bisquare for ``fit(start="robust")``.
    tuning : float, optional
        The constant of a norm given by name; for "lq" the power q.
    """
    return RLM.from_formula(**locals())


@_public
def phreg(
    formula: str,
    data: Any,
    status: Any = None,
    entry: Any = None,
    strata: Any = None,
    offset: Any = None,
    subset: Any = None,
    ties: str = "breslow",
    missing: str = "drop",
    *,
    drop_cols: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
) -> Cox:
    """Cox regression; see `Cox.fit`.

    The left side is a time, ``Surv(time, event)``, or ``Surv(start, stop, event)`` for rows that
    are at risk after ``start`` and up to ``stop``.

    status : column name, Series or array, optional
        1 for an event and 0 for a censored time. By default every time is an event.
    entry : column name, Series or array, optional
        The time from which a row is at risk, that instant included, as in statsmodels.
    strata : column name, Series or array, optional
        Labels of groups that each have their own baseline hazard.
    offset : column name, Series or array, optional
        Added to the log hazard.
    ties : {"breslow", "efron"}
    """
    return Cox.from_formula(**locals())


@_public
def aft(
    formula: str,
    data: Any,
    subset: Any = None,
    drop_cols: Any = None,
    *,
    status: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    missing: str = "drop",
) -> AFT:
    """The accelerated failure time model by Gehan's rank loss; see `AFT.fit`.

    The left side is a time, not its logarithm, or ``Surv(time, event)``.

    status : column name, Series or array, optional
        1 for an event and 0 for a censored time. By default every time is an event.
    """
    return AFT.from_formula(**locals())
