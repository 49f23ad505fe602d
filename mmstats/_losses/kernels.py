"""Ways to round the corner of the check function, at bandwidth one.

Each gives the derivative ψ(u) at level q, the remainder ρ(u) − uψ(u), and the density ψ'(u).
"""

from __future__ import annotations

import math

import numpy as np

from mmstats._typing import Array


class Kernel:
    peak: float  # the largest value of the density

    def derivative(self, u: Array, q: Array) -> Array:
        raise NotImplementedError

    def derivative_in_place(self, resid: Array, q: Array, bandwidth: float | Array) -> Array:
        resid *= 1 / bandwidth
        return self.derivative(resid, q)

    def remainder(self, u: Array, derivative: Array, q: Array) -> Array:
        raise NotImplementedError

    def density(self, u: Array, q: Array) -> Array:
        raise NotImplementedError


class Uniform(Kernel):
    peak = 0.5

    def derivative(self, u: Array, q: Array) -> Array:
        return self.derivative_in_place(u.copy(), q, 1.0)

    def derivative_in_place(self, resid: Array, q: Array, bandwidth: float | Array) -> Array:
        resid.clip(-bandwidth, bandwidth, out=resid)
        resid *= 0.5 / bandwidth
        resid += q - 0.5
        return resid

    def remainder(self, u: Array, derivative: Array, q: Array) -> Array:
        remainder = q - derivative
        remainder *= derivative - (q - 1)
        return remainder

    def density(self, u: Array, q: Array) -> Array:
        return 0.5 * (np.abs(u) < 1)


class Moreau(Kernel):
    peak = 1.0

    def derivative(self, u: Array, q: Array) -> Array:
        return np.clip(u, q - 1, q)

    def remainder(self, u: Array, derivative: Array, q: Array) -> Array:
        return -0.5 * derivative**2

    def density(self, u: Array, q: Array) -> Array:
        return 1.0 * ((u > q - 1) & (u < q))


class Gaussian(Kernel):
    peak = 1 / math.sqrt(2 * math.pi)

    def derivative(self, u: Array, q: Array) -> Array:
        from scipy.special import ndtr

        return q - ndtr(-u)

    def remainder(self, u: Array, derivative: Array, q: Array) -> Array:
        return self.density(u, q)

    def density(self, u: Array, q: Array) -> Array:
        return self.peak * np.exp(-0.5 * np.clip(u, -26.0, 26.0) ** 2)


class Logistic(Kernel):
    peak = 0.25

    def derivative(self, u: Array, q: Array) -> Array:
        return 0.5 * np.tanh(0.5 * u) + (q - 0.5)

    def remainder(self, u: Array, derivative: Array, q: Array) -> Array:
        size = np.minimum(np.abs(u), 300.0)
        tail = np.exp(-size)
        return np.log1p(tail) + size * tail / (1 + tail)

    def density(self, u: Array, q: Array) -> Array:
        return 0.25 * (1 - np.tanh(0.5 * u) ** 2)


KERNELS: dict[str, Kernel] = {
    "uniform": Uniform(),
    "gaussian": Gaussian(),
    "logistic": Logistic(),
    "moreau": Moreau(),
}
