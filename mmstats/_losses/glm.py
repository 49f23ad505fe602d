"""Half the deviance of a generalized linear model: a variance function with a link."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import entr

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.base import NO_AUX, Totals
from mmstats._losses.families import Binary, Count, Family, log_rate, total_offset
from mmstats._losses.glm_links import GLMLink
from mmstats._losses.links import IDENTITY, LOG
from mmstats._typing import Array
from mmstats.errors import DataError


@dataclass(frozen=True)
class Variance:
    """The variance μ^power + alpha·μ², up to the dispersion. With alpha, the power is one."""

    power: float
    alpha: float = 0.0

    def __call__(self, mean: Array) -> Array:
        return mean * (1 + self.alpha * mean) if self.alpha else mean**self.power

    def growth(self, mean: Array) -> Array | float:
        """The derivative of its logarithm."""
        if self.alpha:
            return 1 / mean + self.alpha / (1 + self.alpha * mean)
        return self.power and self.power / mean

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """∫ (y − t) / V(t) dt from the mean to y."""
        power, gap = self.power, y - mean
        if power == 0:
            return 0.5 * gap * gap
        if power == 3:
            return 0.5 * (gap / mean) ** 2 / y
        if self.alpha:
            size = 1 / self.alpha
            own = _log_ratio(y * (mean + size), mean * (y + size), size * gap)
            return y * own - size * _log_ratio(y + size, mean + size, gap)
        log = _log_ratio(y, mean, gap)
        if power == 1:
            return y * log - gap
        if power == 2:
            return gap / mean - log
        high = 2 - power
        grown = np.where(y > 0, np.expm1(high * log), -1.0)
        return mean**high * (grown / high - gap / mean) / (1 - power)


def _log_ratio(top: Array, bottom: Array, gap: Array) -> Array:
    """log(top / bottom) with all its digits, given their difference; finite where top is zero."""
    return np.copysign(np.log1p(np.abs(gap) / np.where(top > 0, np.minimum(top, bottom), 1.0)), gap)


class GLMLoss(Family):
    """``dispersion`` is the variance's factor, or None if the residuals are to tell it.

    `second` is the expected curvature, as in Fisher's scoring. It is positive with any link, where
    the loss's own need not be; `observed` gives that. A predictor with no mean has no loss: NaN.
    """

    starts_at_zero = False
    is_observed = False
    # The typical curvature, loss and move of the predictor, which `of` sets.
    _bound = _unit = stride = 1.0

    def __init__(self, variance: Variance, link: GLMLink, dispersion: float | None) -> None:
        self.law, self.form, self.link, self.dispersion = variance, link, link.pair, dispersion
        self.limits = link.limits[:1] if variance.power else ()
        self.location = not variance.power and self.link == IDENTITY

    def of(self, design: Design) -> Self:  # type: ignore[override]
        weight = design.total_weight
        design.rows.foresee(lambda: self.intercepts(design))
        mean = design.rows.sum(lambda block: block.total(block.y)) / weight
        spread = float(design.rows.sum(lambda block: block.total((block.y - mean) ** 2))) / weight
        # A normal response may centre on zero, so its own size is that of its spread.
        size = mean if self.law.power else np.sqrt(spread)
        typical = np.array([size if self.link == IDENTITY else mean])
        with np.errstate(all="ignore"):
            eta = self.form.predictor(typical)
            bound = float(self.working_weights(typical, eta, NO_AUX)[0])
        if not 0 < bound < np.inf:
            raise DataError(
                f"The response has the mean {mean:.4g}, which this link cannot give. Use the "
                "identity link."
            )
        fitted = copy.copy(self)
        fitted._bound, fitted._unit = bound, float(size**2 / self.law(typical)[0])
        fitted.stride = self.form.stride(float(typical[0]))
        fitted.tail_rate = self.form.tail_rate / fitted.stride
        return fitted

    def in_units_of(self, weight: float) -> Self:
        """Weights total the rows, so the mean ``weight`` of precisions goes to the dispersion."""
        other = copy.copy(self)
        other.dispersion = self.dispersion and self.dispersion / weight
        return other

    @classmethod
    def prepare(cls, block: Block) -> Block:
        extra = block.extra
        return replace(block, offset=total_offset(extra.get("offset"), extra.get("exposure")))

    @property
    def is_unbounded(self) -> bool:
        """Whether every predictor has a mean in the family's range."""
        far = self.stride * np.array([-50.0, 50.0])
        with np.errstate(all="ignore"):
            return not np.isnan(self.slope(np.ones(2), far, NO_AUX)).any()

    def observed(self) -> Self:
        """The same loss, whose `second` is its own second derivative."""
        other = copy.copy(self)
        other.is_observed = True
        return other

    def is_like(self, other: GLMLoss) -> bool:
        return (type(self), self.law, self.form) == (type(other), other.law, other.form)

    def _mean_and_pull(self, eta: Array) -> tuple[Array, Array, Array]:
        """The mean, its rate, and that over the variance."""
        mean, rate = self.form.mean_and_rate(eta)
        if not self.law.power:
            return mean, rate, rate
        if mean.size and not mean.min() > 0:
            mean = np.where(mean > 0, mean, np.nan)
        return mean, rate, rate / self.law(mean)

    def _value_and_slope(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean, _, pull = self._mean_and_pull(eta)
        return self.law.half_deviance(y, mean), (mean - y) * pull

    def _observed(self, y: Array, eta: Array) -> Array:
        mean, rate, pull = self._mean_and_pull(eta)
        return pull * (rate + (mean - y) * (self.form.bend(eta) - rate * self.law.growth(mean)))

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._value_and_slope(y, eta)[0]

    def half_deviance(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.value(y, eta, aux)

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        mean, _, pull = self._mean_and_pull(eta)
        return (mean - y) * pull

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        return self._observed(y, eta) if self.is_observed else self.working_weights(y, eta, aux)

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        _, rate, pull = self._mean_and_pull(eta)
        return rate * pull

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        with np.errstate(all="ignore"):
            value, slope = self._value_and_slope(block.y, eta)
            total = block.total(value)
        return Totals(np.where(np.isnan(total), np.inf, total), block.weigh(slope))

    def variance(self, eta: Array, aux: Array) -> Array:
        return self.law(self.link.mean(eta))

    def bound(self, aux: Array) -> float:
        return self._bound

    def unit(self, aux: Array) -> float:
        return self._unit

    def predictor_unit(self, aux: Array) -> float:
        return self.stride

    def intercepts(self, design: Design) -> Array:
        if self.link == LOG:
            return log_rate(design)
        mean, offset = design.rows.sum(_response_and_offset) / design.total_weight
        with np.errstate(all="ignore"):
            return self.form.predictor(np.array([mean])) - offset

    def misfit(self, values: Array, nobs: float) -> Array:
        if self.dispersion is None:
            return nobs * np.log(np.maximum(values, 1e-300))
        return 2 * nobs * values / self.dispersion

    def draw(self, rng: np.random.Generator, y: Array, mean: Array, variance: Array) -> Array:
        if not self.law.power:
            return rng.normal(mean, np.sqrt(variance))
        if self.law.power < 2:
            return Count().draw(rng, y, mean, variance)
        return np.maximum(rng.gamma(mean**2 / variance, variance / mean), 1e-12 * mean)


class BinomialLoss(GLMLoss):
    """For y in [0, 1], from the logarithms of the link's two tails."""

    saturation, strata, draw = Binary.saturation, Binary.strata, Binary.draw  # type: ignore[assignment]

    def __init__(self, link: GLMLink) -> None:
        super().__init__(Variance(1.0, -1.0), link, 1.0)
        self.limits = link.limits

    def _value_and_slope(self, y: Array, eta: Array) -> tuple[Array, Array]:
        (lower, upper, hazard, other), rest = self.form.tails(eta), 1 - y
        value = y * lower + rest * upper
        if (y * rest).any():
            value -= entr(y) + entr(rest)
        return value, rest * other - y * hazard

    def _observed(self, y: Array, eta: Array) -> Array:
        (_, _, hazard, other), bend = self.form.tails(eta), self.form.bend(eta)
        return (1 - y) * other * (other + bend) + y * hazard * (hazard - bend)

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        _, _, hazard, other = self.form.tails(eta)
        return (1 - y) * other - y * hazard

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        _, _, hazard, other = self.form.tails(eta)
        return hazard * other

    def variance(self, eta: Array, aux: Array) -> Array:
        lower, upper, _, _ = self.form.tails(eta)
        return np.exp(-lower - upper)

    def unit(self, aux: Array) -> float:
        return 1.0

    def saturated(self, block: Block) -> float:
        return 0.0

    def short_panel_bias(self) -> str | None:
        return "the slopes away from zero"


def _response_and_offset(block: Block) -> Array:
    offset = 0.0 if block.offset is None else block.total(block.offset)
    return np.array([block.total(block.y), offset])
