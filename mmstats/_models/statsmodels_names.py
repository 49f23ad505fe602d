"""The names that scripts take from ``statsmodels.api``, where ours differ."""

from __future__ import annotations

from typing import Any

import numpy as np

from mmstats._messages import strict_keywords
from mmstats._models.cox import Cox
from mmstats._models.least_squares import OLS
from mmstats._models.multinomial import Multinomial

MNLogit, PHReg = Multinomial, Cox


class WLS(OLS):
    """`OLS` with the precision ``weights`` in third place.

    Examples
    --------
    >>> engel = mmstats.datasets.load("engel")
    >>> X = mmstats.add_constant(engel["income"])
    >>> mmstats.WLS(engel["foodexp"], X, engel["income"] ** -2).fit().params
    """

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        weights: Any = None,
        missing: str = "drop",
        *,
        freq_weights: Any = None,
        absorb: Any = None,
        singletons: str = "drop",
        endogenous: Any = None,
        instruments: Any = None,
    ) -> None:
        if np.isscalar(weights) and not isinstance(weights, str):
            weights = None if weights == 1 else np.full(len(endog), weights)
        self._from_arrays(locals())


@strict_keywords
def add_constant(data: Any, prepend: bool = True, has_constant: str = "skip") -> Any:
    """The columns with one of ones, named "const" in a frame: statsmodels' function of this name.

    If a column is constant already, ``has_constant`` says to "skip", "add" or "raise".

    Examples
    --------
    >>> engel = mmstats.datasets.load("engel")
    >>> mmstats.OLS(engel["foodexp"], mmstats.add_constant(engel["income"])).fit().params
    """
    from statsmodels.tools import tools

    return tools.add_constant(data, prepend, has_constant)
