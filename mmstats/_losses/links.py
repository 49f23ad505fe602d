"""From the linear predictor to the mean."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mmstats._typing import Array


class Link(NamedTuple):
    """The inverse link and its derivative. Both travel to workers, so they hold no data."""

    mean: Callable[[Array], Array]
    rate: Callable[[Array], Array]


def _logistic_density(eta: Array) -> Array:
    rarer = expit(-np.abs(eta))
    return rarer * (1 - rarer)


IDENTITY = Link(np.positive, np.ones_like)
LOG = Link(np.exp, np.exp)
LOGIT = Link(expit, _logistic_density)
