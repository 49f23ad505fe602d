"""What the likelihoods of a binary response share, and those of a count."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import entr, xlogy

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss, Sampler
from mmstats._losses.links import LOG
from mmstats._typing import Array
from mmstats.errors import DataError


class Family(Loss):
    """Minus the log-likelihood of one number a row, whose mean is the link's."""

    likelihood = True

    def variance(self, eta: Array, aux: Array) -> Array:
        raise NotImplementedError

    def half_deviance(self, y: Array, eta: Array, aux: Array) -> Array:
        """Each row's loss above that of a mean equal to y."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, y: Array, mean: Array, variance: Array) -> Array:
        """Responses like ``y``, with this mean and about this variance."""
        raise NotImplementedError

    def sampler(self, y: Array, eta: Array, aux: Array, uniforms: Sampler) -> Sampler:
        mean, variance = self.link.mean(eta), self.variance(eta, aux)
        # Rows whose variance has vanished say little of the data's own dispersion.
        pearson = np.sum((y - mean) ** 2 / np.maximum(variance, 0.05 * variance.mean()))
        dispersion = pearson / np.sum(np.minimum(20 * variance / variance.mean(), 1.0))
        return lambda rng: self.draw(rng, y, mean, dispersion * variance)


class Binary(Family):
    """The likelihood of y in [0, 1]. ``predictor`` is the link itself, from a probability."""

    saturation, limits = 0.99, (0.0, 1.0)
    predictor: Callable[[Array], Array]

    def intercepts(self, design: Design) -> Array:
        share, offset = design.rows.sum(_binary_totals) / design.total_weight
        return np.array([type(self).predictor(np.clip(share, 1e-10, 1 - 1e-10)) - offset])

    def variance(self, eta: Array, aux: Array) -> Array:
        mean = self.link.mean(eta)
        return np.maximum(mean * (1 - mean), 1e-17)

    def half_deviance(self, y: Array, eta: Array, aux: Array) -> Array:
        return self.value(y, eta, aux) - entr(y) - entr(1 - y)

    def saturated(self, block: Block) -> float:
        return float(block.total(entr(block.y) + entr(1 - block.y)))

    def short_panel_bias(self) -> str:
        return "the slopes away from zero"

    def strata(self, block: Block) -> Array:
        return np.round(block.y)

    def draw(self, rng: np.random.Generator, y: Array, mean: Array, variance: Array) -> Array:
        if np.isin(y, (0, 1)).all():
            return 1.0 * (rng.random(y.size) < mean)
        size = 1 / np.clip(variance.sum() / (mean @ (1 - mean)), 1e-9, 0.99) - 1
        return rng.beta(size * mean + 1e-12, size * (1 - mean) + 1e-12)


def _binary_totals(block: Block) -> Array:
    offset = 0.0 if block.offset is None else block.total(block.offset)
    return np.array([block.total(block.y), offset])


def total_offset(offset: Array | None, exposure: Array | None) -> Array | None:
    if exposure is None:
        return offset
    if (bad := exposure[exposure <= 0]).size:
        raise DataError(f"exposure must be positive, but it holds {bad[0]:g}. Drop those rows.")
    return np.log(exposure) + (0.0 if offset is None else offset)


class Count(Family):
    """The likelihood of y ≥ 0 with mean exp(η). ``mean``, that of y, sets the typical curvature."""

    link, limits = LOG, (0.0,)

    def __init__(self, mean: float = 1.0) -> None:
        self.mean = mean

    @classmethod
    def of(cls, design: Design) -> Count:
        design.rows.foresee(lambda: log_rate(design))
        return cls(float(design.rows.sum(lambda block: block.total(block.y))) / design.total_weight)

    @classmethod
    def prepare(cls, block: Block) -> Block:
        if (negative := block.y[block.y < 0]).size:
            raise DataError(
                f"A count response cannot be negative, but it holds {negative[0]:g}. "
                "If that is a code for a missing value, replace it by NaN."
            )
        offset = total_offset(block.extra.get("offset"), block.extra.get("exposure"))
        return replace(block, offset=offset)

    def intercepts(self, design: Design) -> Array:
        return log_rate(design)

    def half_deviance(self, y: Array, eta: Array, aux: Array) -> Array:
        return xlogy(y, y) - y * eta - y + np.exp(eta)

    def bound(self, aux: Array) -> float:
        return self.mean

    def unit(self, aux: Array) -> float:
        return self.mean

    def draw(self, rng: np.random.Generator, y: Array, mean: Array, variance: Array) -> Array:
        if variance.sum() <= mean.sum():
            step = variance.sum() / mean.sum()
            return step * rng.poisson(mean / step)
        excess = np.maximum(variance / np.maximum(mean, 1e-300) - 1, 1e-9)
        return 1.0 * rng.poisson(rng.gamma(mean / excess, excess))


def log_rate(design: Design) -> Array:
    """The constant that gives the responses their total under a log link."""
    counts, exposure = design.rows.sum(_count_totals)
    if not 0 < exposure < np.inf:
        raise DataError(
            "The offset is too large to be the logarithm of an exposure. "
            "Pass its logarithm, or pass it as exposure=."
        )
    return np.log([max(counts, 1e-300) / exposure])


def _count_totals(block: Block) -> Array:
    with np.errstate(over="ignore"):
        exposure = (
            block.total_weight() if block.offset is None else block.total(np.exp(block.offset))
        )
    return np.array([block.total(block.y), exposure])
