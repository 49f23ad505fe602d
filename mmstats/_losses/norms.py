"""The ρ functions of M-estimators, with the method names of statsmodels' norms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mmstats._typing import Array


@dataclass(frozen=True)
class Norm:
    """ρ(z), ψ = ρ', ψ' and the weights ψ(z)/z, for a standardized residual z.

    Default tuning constants give 95% efficiency on normal errors.
    """

    tuning: float
    name: ClassVar[str]
    convex: ClassVar[bool] = True
    bounded: ClassVar[bool] = True  # of its weights

    def __str__(self) -> str:
        return f"{self.name} ({self.tuning:g})"

    def rho(self, z: Array) -> Array:
        raise NotImplementedError

    def weights(self, z: Array) -> Array:
        raise NotImplementedError

    def psi(self, z: Array) -> Array:
        return z * self.weights(z)

    def psi_deriv(self, z: Array) -> Array:
        raise NotImplementedError

    def rho_and_psi(self, z: Array) -> tuple[Array, Array]:
        return self.rho(z), self.psi(z)

    def curvature(self, z: Array, n: float) -> Array:
        """The ψ' to average over n rows in a covariance."""
        return self.psi_deriv(z)


@dataclass(frozen=True)
class Huber(Norm):
    tuning: float = 1.345
    name = "huber"

    def rho(self, z: Array) -> Array:
        return self.rho_and_psi(z)[0]

    def weights(self, z: Array) -> Array:
        return self.tuning / np.maximum(np.abs(z), self.tuning)

    def psi(self, z: Array) -> Array:
        return np.clip(z, -self.tuning, self.tuning)

    def psi_deriv(self, z: Array) -> Array:
        return 1.0 * (np.abs(z) <= self.tuning)

    def rho_and_psi(self, z: Array) -> tuple[Array, Array]:
        psi = self.psi(z)
        return psi * (z - 0.5 * psi), psi


@dataclass(frozen=True)
class Bisquare(Norm):
    tuning: float = 4.685
    name = "bisquare"
    convex = False

    def _room(self, z: Array) -> Array:
        return 1 - np.clip(z / self.tuning, -1.0, 1.0) ** 2

    def rho(self, z: Array) -> Array:
        return self.rho_and_psi(z)[0]

    def weights(self, z: Array) -> Array:
        return self._room(z) ** 2

    def psi_deriv(self, z: Array) -> Array:
        room = self._room(z)
        return room * (5 * room - 4)

    def rho_and_psi(self, z: Array) -> tuple[Array, Array]:
        room = self._room(z)
        weights = room * room
        return self.tuning**2 / 6 * (1 - weights * room), z * weights


@dataclass(frozen=True)
class Cauchy(Norm):
    tuning: float = 2.3849
    name = "cauchy"
    convex = False

    def rho(self, z: Array) -> Array:
        return 0.5 * self.tuning**2 * np.log1p((z / self.tuning) ** 2)

    def weights(self, z: Array) -> Array:
        return 1 / (1 + (z / self.tuning) ** 2)

    def psi_deriv(self, z: Array) -> Array:
        weights = self.weights(z)
        return weights * (2 * weights - 1)


@dataclass(frozen=True)
class GemanMcClure(Norm):
    tuning: float = 3.7874
    name = "geman_mcclure"
    convex = False

    def _damping(self, z: Array) -> Array:
        return 1 / (1 + (z / self.tuning) ** 2)

    def rho(self, z: Array) -> Array:
        return 0.5 * z * z * self._damping(z)

    def weights(self, z: Array) -> Array:
        return self._damping(z) ** 2

    def psi_deriv(self, z: Array) -> Array:
        damping = self._damping(z)
        return damping**2 * (4 * damping - 3)


@dataclass(frozen=True)
class LogCosh(Norm):
    tuning: float = 1.2047
    name = "log_cosh"

    def rho(self, z: Array) -> Array:
        size = np.abs(z) / self.tuning
        tail = np.log1p(np.exp(-2 * np.minimum(size, 40.0)))
        return self.tuning**2 * (size + tail - math.log(2))

    def weights(self, z: Array) -> Array:
        size = np.maximum(np.abs(z) / self.tuning, 1e-10)
        return np.tanh(size) / size

    def psi(self, z: Array) -> Array:
        return self.tuning * np.tanh(z / self.tuning)

    def psi_deriv(self, z: Array) -> Array:
        return 1 - np.tanh(z / self.tuning) ** 2


@dataclass(frozen=True)
class Power(Norm):
    """|z|^q / q with q = ``tuning``, as (z² + ε²)^(q/2) / q (Bissantz et al., 2009).

    ε keeps the weights finite at a zero residual, and moves the loss by at most ε^q.
    """

    tuning: float = 1.5
    name = "lq"
    bounded = False
    _EPSILON: ClassVar[float] = 1e-6

    def rho(self, z: Array) -> Array:
        return (z * z + self._EPSILON**2) ** (self.tuning / 2) / self.tuning

    def weights(self, z: Array) -> Array:
        return (z * z + self._EPSILON**2) ** (self.tuning / 2 - 1)

    def psi_deriv(self, z: Array) -> Array:
        share = z * z / (z * z + self._EPSILON**2)
        return self.weights(z) * (1 + (self.tuning - 2) * share)

    def curvature(self, z: Array, n: float) -> Array:
        # ψ' has a pole at zero, where fitted residuals gather, so its plain mean is wild.
        width = 2 * n ** (-1 / 3)
        return (self.psi(z + width) - self.psi(z - width)) / (2 * width)


class Foreign(Norm):
    """Any object with the methods of a statsmodels norm. A saved file has none ``present``."""

    source: Any

    def __init__(self, source: Any, present: bool = True) -> None:
        object.__setattr__(self, "source", source)
        object.__setattr__(self, "tuning", math.nan)
        convex = present and np.all(np.diff(self.psi(np.linspace(-100, 100, 2001))) >= -1e-12)
        object.__setattr__(self, "convex", bool(convex))

    def __str__(self) -> str:
        return type(self.source).__name__

    def _call(self, method: str, z: Array) -> Array:
        # Some of them take vectors only.
        values = getattr(self.source, method)(np.ravel(z))
        return np.asarray(values, dtype=float).reshape(np.shape(z))

    def rho(self, z: Array) -> Array:
        return self._call("rho", z)

    def weights(self, z: Array) -> Array:
        return self._call("weights", z)

    def psi(self, z: Array) -> Array:
        return self._call("psi", z)

    def psi_deriv(self, z: Array) -> Array:
        return self._call("psi_deriv", z)


NORMS: dict[str, Any] = {
    norm.name: norm for norm in (Huber, Bisquare, Cauchy, GemanMcClure, LogCosh, Power)
}
