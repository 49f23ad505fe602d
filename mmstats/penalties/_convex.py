"""The lasso family."""

from __future__ import annotations

from typing import Any

import numpy as np

from mmstats._typing import Array
from mmstats.penalties._base import Separable, number


class Mixture(Separable):
    """α·(l1_ratio·t + (1 − l1_ratio)·t²/2)."""

    l1_ratio: float = 1.0

    def slope(self, size: Array, alpha: float) -> Array:
        return np.full(np.shape(size), alpha * self.l1_ratio)

    def _quadratic(self, alpha: float) -> float:
        return alpha * (1.0 - self.l1_ratio)


class Lasso(Mixture):
    """α·w·t (Tibshirani, 1996).

    Parameters
    ----------
    weights : array_like, dict or Series, optional
        The w of each column: one for each penalized column in the design's order, or by name,
        with 1 for the columns not named. Zero leaves a column unpenalized and infinity leaves it
        out. They are used as given, not rescaled to sum to their count as in glmnet.
    """

    name = "lasso"
    weights: dict[str, float] | Array | None

    def __init__(self, weights: Any = None) -> None:
        if weights is not None:
            named = dict(weights.items()) if hasattr(weights, "items") else None
            values = np.array(weights if named is None else list(named.values()), dtype=float)
            if values.ndim != 1 or not np.all(values >= 0):
                raise ValueError("weights must hold one non-negative number for each column.")
            by_name = named is not None and all(isinstance(key, str) for key in named)
            weights = dict(zip(named or (), values.tolist(), strict=True)) if by_name else values
        self._set(weights=weights)


class Ridge(Mixture):
    """α·t²/2 (Hoerl and Kennard, 1970)."""

    name = "ridge"
    l1_ratio = 0.0


class ElasticNet(Mixture):
    """α·(l1_ratio·t + (1 − l1_ratio)·t²/2) (Zou and Hastie, 2005).

    Parameters
    ----------
    l1_ratio : float
        From 0 (ridge) to 1 (lasso).
    """

    name = "elastic_net"

    def __init__(self, l1_ratio: float = 0.5) -> None:
        self._set(l1_ratio=number("l1_ratio", l1_ratio, 0, 1))


class Adaptive(Mixture):
    """A mixture whose ℓ1 part is weighted by a pilot estimate's t to the power −gamma."""

    gamma: float


class AdaptiveLasso(Adaptive):
    """α·t / (the pilot's t)^gamma (Zou, 2006).

    The pilot is the unpenalized fit where that is well determined, else a cross-validated lasso.

    Parameters
    ----------
    gamma : float
        Positive; a larger one trusts the pilot more.
    """

    name = "adaptive_lasso"

    def __init__(self, gamma: float = 1) -> None:
        self._set(gamma=number("gamma", gamma, 0, above=True))


class AdaptiveElasticNet(Adaptive):
    """An elastic net with the ℓ1 weights of `AdaptiveLasso` (Zou and Zhang, 2009).

    Parameters
    ----------
    gamma : float
        Positive; a larger one trusts the pilot more.
    l1_ratio : float
        Above 0, up to 1 (the adaptive lasso).
    """

    name = "adaptive_elastic_net"

    def __init__(self, gamma: float = 1, l1_ratio: float = 0.5) -> None:
        self._set(
            gamma=number("gamma", gamma, 0, above=True),
            l1_ratio=number("l1_ratio", l1_ratio, 0, 1, above=True),
        )


class GroupLasso(Mixture):
    """α·√size × the Euclidean norm of each formula term's coefficients (Yuan and Lin, 2006).

    A factor's dummies, or a spline's basis, enter or leave together. In a multinomial model a
    term's group spans the classes, and size counts its coefficients in all of them.
    """

    name = "group_lasso"
