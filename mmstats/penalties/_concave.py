"""Folded-concave penalties, which shrink large coefficients less than the lasso does."""

from __future__ import annotations

import numpy as np

from mmstats._typing import Array
from mmstats.penalties._base import Separable, number


class Concave(Separable):
    """A concave penalty, with an optional ridge·t²/2 that does not depend on α."""

    convex = False
    ridge: float

    def _quadratic(self, alpha: float) -> float:
        return self.ridge


class SCAD(Concave):
    """Slope α up to t = α, falling linearly to zero at t = a·α (Fan and Li, 2001).

    Parameters
    ----------
    a : float
        Greater than 2.
    ridge : float
        Adds ridge·t²/2.
    """

    name = "scad"
    a: float

    def __init__(self, a: float = 3.7, ridge: float = 0) -> None:
        self._set(a=number("a", a, 2, above=True), ridge=number("ridge", ridge, 0))

    def value(self, size: Array, alpha: float) -> Array:
        size = np.minimum(size, self.a * alpha)
        return alpha * size - np.maximum(size - alpha, 0) ** 2 / (2 * (self.a - 1))

    def slope(self, size: Array, alpha: float) -> Array:
        return np.clip((self.a * alpha - size) / (self.a - 1), 0, alpha)

    def _taper(self, alpha: float) -> tuple[float, float]:
        return self.a * alpha / (self.a - 1), 1 / (self.a - 1)


class MCP(Concave):
    """Slope α at zero, falling linearly to zero at t = a·α (Zhang, 2010).

    Parameters
    ----------
    a : float
        Greater than 1.
    ridge : float
        Adds ridge·t²/2.
    """

    name = "mcp"
    a: float

    def __init__(self, a: float = 3.7, ridge: float = 0) -> None:
        self._set(a=number("a", a, 1, above=True), ridge=number("ridge", ridge, 0))

    def value(self, size: Array, alpha: float) -> Array:
        size = np.minimum(size, self.a * alpha)
        return alpha * size - size**2 / (2 * self.a)

    def slope(self, size: Array, alpha: float) -> Array:
        return np.maximum(alpha - size / self.a, 0)

    def _taper(self, alpha: float) -> tuple[float, float]:
        return alpha, 1 / self.a


class Saturating(Concave):
    """A concave penalty of slope α·δ at zero that bends near t = 1/δ."""

    delta: float

    def __init__(self, delta: float = 1, ridge: float = 0) -> None:
        self._set(delta=number("delta", delta, 0, above=True), ridge=number("ridge", ridge, 0))


class GemanReynolds(Saturating):
    """α·δt / (1 + δt) (Geman and Reynolds, 1992).

    Parameters
    ----------
    delta : float
        Positive; a larger one is nearer to counting non-zeros.
    ridge : float
        Adds ridge·t²/2.
    """

    name = "geman_reynolds"

    def value(self, size: Array, alpha: float) -> Array:
        return alpha * self.delta * size / (1 + self.delta * size)

    def slope(self, size: Array, alpha: float) -> Array:
        return alpha * self.delta / (1 + self.delta * size) ** 2


class Log(Saturating):
    """α·log(1 + δt).

    Parameters
    ----------
    delta : float
        Positive; a smaller one is nearer to the lasso.
    ridge : float
        Adds ridge·t²/2.
    """

    name = "log"

    def value(self, size: Array, alpha: float) -> Array:
        return alpha * np.log1p(self.delta * size)

    def slope(self, size: Array, alpha: float) -> Array:
        return alpha * self.delta / (1 + self.delta * size)
