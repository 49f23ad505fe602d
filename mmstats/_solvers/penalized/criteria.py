"""Information criteria for any loss."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln

from mmstats._losses.base import Loss
from mmstats._typing import Array

CRITERIA = ("aic", "bic", "ebic")


def criteria(
    loss: Loss, values: Array, sizes: Array, nobs: float, most: float, n_effects: int = 0
) -> dict[str, Array]:
    """AIC, BIC and Chen and Chen's (2008) extended BIC with γ = 1, out of ``most`` coefficients.

    When the columns could fit every row, a fit that uses more than half of the rows' degrees of
    freedom scores infinity: there the criteria fall without bound and mean nothing. ``sizes``
    include ``n_effects`` absorbed effects, which take up rows but are not chosen.
    """
    misfit = loss.misfit(values, nobs)
    room, own = nobs * max(loss.n_outputs - 1, 1) - n_effects, sizes - n_effects
    if most > 0.9 * room:
        misfit = np.where((own > room / 2) & (own > own.min()), np.inf, misfit)
    # Past half of the columns the count of models falls again, which must not be a reward.
    chosen = np.minimum(own, most / 2)
    models = gammaln(most + 1) - gammaln(chosen + 1) - gammaln(most - chosen + 1)
    bic = misfit + math.log(nobs) * sizes
    return {"aic": misfit + 2 * sizes, "bic": bic, "ebic": bic + 2 * models}
