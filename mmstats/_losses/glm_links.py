"""The links of generalized linear models. Each is NaN where its predictor has no mean."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.special import erfcx, logit, ndtri

from mmstats._losses.links import IDENTITY, LOG, LOGIT, Link
from mmstats._losses.probit import ProbitLoss
from mmstats._typing import Array

# Minus the log of a probability F, minus that of 1 − F, and the hazards F′/F and F′/(1 − F).
Tails = tuple[Array, Array, Array, Array]


@dataclass(frozen=True)
class GLMLink:
    """``limits`` are the means that it nears as the predictor runs to −∞, and then to +∞."""

    limits: ClassVar[tuple[float, ...]] = ()
    # The most that the curvature of −log F over its slope reaches where F is almost 0 or 1.
    tail_rate: ClassVar[float] = 1.0

    @property
    def pair(self) -> Link:
        return Link(self.mean, self.rate)

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def rate(self, eta: Array) -> Array:
        raise NotImplementedError

    def mean_and_rate(self, eta: Array) -> tuple[Array, Array]:
        return self.mean(eta), self.rate(eta)

    def bend(self, eta: Array) -> Array:
        """The mean's second derivative over its first."""
        raise NotImplementedError

    def predictor(self, mean: Array) -> Array:
        raise NotImplementedError

    def stride(self, mean: float) -> float:
        """A change in the predictor that is large, but not vast, around this mean."""
        return 1.0

    def tails(self, eta: Array) -> Tails:
        mean, rate = self.mean_and_rate(eta)
        mean = np.where((mean > 0) & (mean < 1), mean, np.nan)
        return -np.log(mean), -np.log1p(-mean), rate / mean, rate / (1 - mean)


@dataclass(frozen=True)
class PowerLink(GLMLink):
    """η = μ to a power other than zero."""

    power: float

    @property
    def pair(self) -> Link:
        return IDENTITY if self.power == 1 else super().pair

    def mean(self, eta: Array) -> Array:
        if abs(self.power) != 1:
            eta = np.where(eta > 0, eta, np.nan)
        with np.errstate(divide="ignore"):
            return eta ** (1 / self.power)

    def rate(self, eta: Array) -> Array:
        return self.mean_and_rate(eta)[1]

    def mean_and_rate(self, eta: Array) -> tuple[Array, Array]:
        if self.power == 1:
            return eta, np.ones_like(eta)
        mean = self.mean(eta)
        return mean, mean / (self.power * eta)

    def bend(self, eta: Array) -> Array:
        return np.zeros_like(eta) if self.power == 1 else (1 / self.power - 1) / eta

    def predictor(self, mean: Array) -> Array:
        return mean**self.power

    def stride(self, mean: float) -> float:
        return abs(self.power) * abs(mean) ** self.power


class LogLink(GLMLink):
    limits, pair = (0.0,), LOG

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    rate = mean

    def mean_and_rate(self, eta: Array) -> tuple[Array, Array]:
        return (mean := np.exp(np.maximum(eta, -200.0))), mean

    def bend(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def predictor(self, mean: Array) -> Array:
        return np.log(mean)


class LogComplementLink(GLMLink):
    """η = log(1 − μ)."""

    def mean(self, eta: Array) -> Array:
        return -np.expm1(eta)

    def rate(self, eta: Array) -> Array:
        return -np.exp(eta)

    def bend(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def predictor(self, mean: Array) -> Array:
        return np.log1p(-mean)


@dataclass(frozen=True)
class NegativeBinomialLink(GLMLink):
    """η = log(αμ / (1 + αμ))."""

    alpha: float
    limits = (0.0,)

    def mean(self, eta: Array) -> Array:
        return 1 / (self.alpha * np.expm1(-np.where(eta < 0, np.maximum(eta, -200.0), np.nan)))

    def rate(self, eta: Array) -> Array:
        return (mean := self.mean(eta)) * (1 + self.alpha * mean)

    def bend(self, eta: Array) -> Array:
        return 1 + 2 * self.alpha * self.mean(eta)

    def predictor(self, mean: Array) -> Array:
        return -np.log1p(1 / (self.alpha * mean))


class ChanceLink(GLMLink):
    """The mean is a distribution function, whose `tails` keep their digits however far out."""

    limits = (0.0, 1.0)

    def mean(self, eta: Array) -> Array:
        return np.exp(-self.tails(eta)[0])

    def rate(self, eta: Array) -> Array:
        lower, _, hazard, _ = self.tails(eta)
        return np.exp(-lower) * hazard


class LogitLink(ChanceLink):
    pair = LOGIT

    def tails(self, eta: Array) -> Tails:
        odds = np.exp(-np.abs(eta))
        likely, rising = np.log1p(odds), eta > 0
        chance, other = np.where(rising, 1.0, odds), np.where(rising, odds, 1.0)
        odds += 1
        return likely - eta.clip(max=0), likely + eta.clip(0), other / odds, chance / odds

    def bend(self, eta: Array) -> Array:
        return -np.tanh(eta / 2)

    def predictor(self, mean: Array) -> Array:
        return logit(mean)


class ProbitLink(ChanceLink):
    pair, tail_rate = ProbitLoss.link, ProbitLoss.tail_rate

    def tails(self, eta: Array) -> Tails:
        scaled, square = erfcx(np.abs(eta) * math.sqrt(0.5)) / 2, eta * eta / 2
        bell, root = np.exp(-np.minimum(square, 700.0)), math.sqrt(2 * math.pi)
        rare = scaled * bell
        far = square - np.log(scaled), 1 / (root * scaled)
        near = -np.log1p(-rare), bell / (root * (1 - rare))
        rising = eta > 0
        lower, hazard = (np.where(rising, *each) for each in zip(near, far, strict=True))
        upper, other = (np.where(rising, *each) for each in zip(far, near, strict=True))
        return lower, upper, hazard, other

    def bend(self, eta: Array) -> Array:
        return -eta

    def predictor(self, mean: Array) -> Array:
        return ndtri(mean)


class CLogLogLink(ChanceLink):
    """η = log(−log(1 − μ))."""

    tail_rate = 30.0

    def tails(self, eta: Array) -> Tails:
        hazard = np.exp(eta.clip(-200.0, 200.0))
        chance = -np.expm1(-hazard)
        return -np.log(chance), hazard, hazard * np.exp(-hazard.clip(max=600.0)) / chance, hazard

    def bend(self, eta: Array) -> Array:
        return -np.expm1(eta.clip(max=200.0))

    def predictor(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))


class LogLogLink(CLogLogLink):
    """η = −log(−log μ): the mirror image."""

    def tails(self, eta: Array) -> Tails:
        upper, lower, other, hazard = super().tails(-eta)
        return lower, upper, hazard, other

    def bend(self, eta: Array) -> Array:
        return -super().bend(-eta)

    def predictor(self, mean: Array) -> Array:
        return -np.log(-np.log(mean))


class CauchyLink(ChanceLink):
    def tails(self, eta: Array) -> Tails:
        below, above = np.arctan2(1.0, -eta), np.arctan2(1.0, eta)
        bell = 1 / (1 + eta * eta)
        return -np.log(below / np.pi), -np.log(above / np.pi), bell / below, bell / above

    def bend(self, eta: Array) -> Array:
        return -2 * eta / (1 + eta * eta)

    def predictor(self, mean: Array) -> Array:
        return np.tan(np.pi * (mean - 0.5))


@dataclass(frozen=True)
class DistributionLink(ChanceLink):
    """The distribution function of one of SciPy's continuous laws, with its parameters set."""

    law: Any
    tail_rate = 30.0

    def tails(self, eta: Array) -> Tails:
        lower, upper, density = self.law.logcdf(eta), self.law.logsf(eta), self.law.logpdf(eta)
        return -lower, -upper, np.exp(density - lower), np.exp(density - upper)

    def bend(self, eta: Array) -> Array:
        return (self.law.logpdf(eta + 1e-5) - self.law.logpdf(eta - 1e-5)) / 2e-5

    def predictor(self, mean: Array) -> Array:
        return self.law.ppf(mean)
