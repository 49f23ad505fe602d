"""Penalties and constraints on the coefficients as a whole: counts, rank and differences."""

from __future__ import annotations

from typing import Any

import numpy as np

from mmstats._messages import whole_number
from mmstats._typing import Array
from mmstats.penalties._base import Penalty


class Projecting(Penalty):
    """A function of a vector of sizes: the coefficients' own, or their singular values."""

    convex = False
    _spectral = False

    def _total(self, sizes: Array, level: float) -> float:
        """The penalty, at ``level``: alpha, or the k of a constraint."""
        raise NotImplementedError

    def _shrink(self, sizes: Array, level: float, step: float) -> Array:
        """The proximal map of ``step`` times the penalty."""
        raise NotImplementedError


class AtMost(Projecting):
    """The constraint that at most k sizes are non-zero."""

    k: int | None

    def __init__(self, k: int | None = None) -> None:
        self._set(k=None if k is None else whole_number("k", k, 0))

    def _total(self, sizes: Array, level: float) -> float:
        return 0.0

    def _shrink(self, sizes: Array, level: float, step: float) -> Array:
        kept = sizes.copy()
        kept[np.argsort(-sizes, kind="stable")[int(level) :]] = 0.0
        return kept


class L0(Projecting):
    """α for each non-zero coefficient."""

    name = "l0"

    def _total(self, sizes: Array, level: float) -> float:
        return level * np.count_nonzero(sizes)

    def _shrink(self, sizes: Array, level: float, step: float) -> Array:
        return np.where(sizes**2 > 2 * level * step, sizes, 0.0)


class Sparse(AtMost):
    """At most k non-zero coefficients.

    Parameters
    ----------
    k : int, optional
        By default it is chosen by the fit's ``select``.
    """

    name = "sparse"


class Rank(AtMost):
    """A multinomial model's matrix of slopes has rank at most k.

    Parameters
    ----------
    k : int, optional
        By default it is chosen by the fit's ``select``.
    """

    name = "rank"
    _spectral = True


class Nuclear(Projecting):
    """α × the sum of the singular values of a multinomial model's matrix of slopes.

    The matrix has a column for every class, so the fit does not depend on the base class.
    """

    name = "nuclear"
    convex = True
    _spectral = True

    def _total(self, sizes: Array, level: float) -> float:
        return level * float(sizes.sum())

    def _shrink(self, sizes: Array, level: float, step: float) -> Array:
        return np.maximum(sizes - level * step, 0.0)


class Fused(Penalty):
    """α × the ℓ1 norm of Dβ (Tibshirani and Taylor, 2011).

    Parameters
    ----------
    D : array_like or sparse matrix, optional
        One column for each penalized column of the design, in its order. By default each row is
        the difference of two neighbours.
    """

    name = "fused"
    D: Array | None

    def __init__(self, D: Any = None) -> None:
        if D is not None:
            D = np.array(D.toarray() if hasattr(D, "toarray") else D, dtype=float, ndmin=2)
            if D.ndim != 2 or not np.isfinite(D).all() or not D.any():
                raise ValueError("D must be a matrix of finite numbers that are not all zero.")
        self._set(D=D)
