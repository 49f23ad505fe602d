"""Information criteria for any loss."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import gammaln

from mmstats._losses.base import Loss
from mmstats._losses.l2e import L2ELoss
from mmstats._losses.robust import MLoss
from mmstats._losses.squared import Squared
from mmstats._typing import Array

CRITERIA = ("aic", "bic", "ebic")
# On normal errors a needless column lowers 2n·log(1/|L2E loss|) by this much on average.
_L2E_OPTIMISM = 8 / (3 * math.sqrt(3))


def _misfit(loss: Loss, values: Array, nobs: float) -> Array:
    """Twice minus a log-likelihood, or what stands for it, but for a constant."""
    if loss.likelihood or isinstance(loss, MLoss):
        return 2 * nobs * values
    if isinstance(loss, L2ELoss):
        return -2 * nobs * np.log(np.maximum(-values, 1e-300)) / _L2E_OPTIMISM
    # The scale is profiled out: of a normal law, or of a Laplace one (Machado, 1993).
    return (1 if isinstance(loss, Squared) else 2) * nobs * np.log(np.maximum(values, 1e-300))


def criteria(loss: Loss, values: Array, sizes: Array, nobs: float, most: float) -> dict[str, Array]:
    """AIC, BIC and Chen and Chen's (2008) extended BIC with γ = 1, out of ``most`` coefficients.

    When the columns could fit every row, a fit that uses more than half of the rows' degrees of
    freedom scores infinity: there the criteria fall without bound and mean nothing.
    """
    misfit = _misfit(loss, values, nobs)
    room = nobs * max(loss.n_outputs - 1, 1)
    if most > 0.9 * room:
        misfit = np.where((sizes > room / 2) & (sizes > sizes.min()), np.inf, misfit)
    # Past half of the columns the count of models falls again, which must not be a reward.
    chosen = np.minimum(sizes, most / 2)
    models = gammaln(most + 1) - gammaln(chosen + 1) - gammaln(most - chosen + 1)
    bic = misfit + math.log(nobs) * sizes
    return {"aic": misfit + 2 * sizes, "bic": bic, "ebic": bic + 2 * models}
