"""Information criteria for any loss."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln

from mmstats._losses.base import Loss
from mmstats._typing import Array

CRITERIA = ("aic", "bic", "ebic")


def criteria(loss: Loss, values: Array, sizes: Array, nobs: float, most: float) -> dict[str, Array]:
    """AIC, BIC and Chen and Chen's (2008) extended BIC with γ = 1, out of ``most`` coefficients.

    When the columns could fit every row, a fit that uses more than half of the rows' degrees of
    freedom scores infinity: there the criteria fall without bound and mean nothing.
    """
    misfit = loss.misfit(values, nobs)
    room = nobs * max(loss.n_outputs - 1, 1)
    if most > 0.9 * room:
        misfit = np.where((sizes > room / 2) & (sizes > sizes.min()), np.inf, misfit)
    # Past half of the columns the count of models falls again, which must not be a reward.
    chosen = np.minimum(sizes, most / 2)
    models = gammaln(most + 1) - gammaln(chosen + 1) - gammaln(most - chosen + 1)
    bic = misfit + math.log(nobs) * sizes
    return {"aic": misfit + 2 * sizes, "bic": bic, "ebic": bic + 2 * models}
