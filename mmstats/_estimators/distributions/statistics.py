"""Statistics of a distribution, their influence functions, and the sampling error of those."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mmstats._estimators.distributions.outcome import Distribution
from mmstats._inference.density import half_window
from mmstats._linalg.matrix import dense
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError

ALL = slice(None)
# As for exact quantiles: ties this many standard deviations of a rank wide are a mass point.
_WIDE = 3.0
_FEW_BEYOND = 10
# Beyond this many bandwidths the kernel is below 1e-9 of its peak.
REACH = 6.5


def normal_kernel(gaps: Array, width: Array | float) -> Array:
    return np.exp(-0.5 * (gaps / width) ** 2) / (width * math.sqrt(2 * math.pi))


class Statistic(ABC):
    """A ``value`` and its influence function, which is itself estimated.

    Through that estimate, a row moves the mean of z·influence over all the rows by
    ``factors.T @ loadings + pairwise``.
    """

    value: float

    def __init__(self, law: Distribution) -> None:
        self.law = law

    @abstractmethod
    def influence(self, rows: slice = ALL) -> Array:
        """The derivative of the value in each row's share. Its weighted mean is zero."""

    def factors(self, rows: slice = ALL) -> Array:
        """(r, n), of which the first is the influence."""
        return self.influence(rows)[None]

    def loadings(self, moments: Array, means: Array) -> Array:
        """(r, p), given the means of factor·z and of z."""
        return -means[None]

    def pairwise(self, Z: Matrix) -> Array | None:
        return None

    @property
    def deciding_rows(self) -> float:
        """How many rows of equal influence would share its sampling variance as unevenly."""
        counts = self.law.outcome.block.counts
        counts = np.ones(self.law.y.size) if counts is None else counts
        pulls = np.abs(self.influence()) * self.law.shares / counts
        if not pulls.any():
            return math.inf
        squares = (pulls / pulls.max()) ** 2
        return float((counts @ squares) ** 2 / (counts @ squares**2))

    @property
    def quantiles(self) -> tuple[Quantile, ...]:
        """Those that it rests on."""
        return ()


class Mean(Statistic):
    def __init__(self, law: Distribution) -> None:
        self.law, self.value = law, law.mean

    def influence(self, rows: slice = ALL) -> Array:
        return self.law.y[rows] - self.value


class Variance(Statistic):
    def __init__(self, law: Distribution) -> None:
        self.law, self.value = law, law.variance

    def influence(self, rows: slice = ALL) -> Array:
        return (self.law.y[rows] - self.law.mean) ** 2 - self.value

    def factors(self, rows: slice = ALL) -> Array:
        return np.array([self.influence(rows), self.law.y[rows] - self.law.mean])

    def loadings(self, moments: Array, means: Array) -> Array:
        return np.array([-means, -2 * moments[1]])


class Gini(Statistic):
    """Half the mean distance between two rows, over the mean."""

    def __init__(self, law: Distribution) -> None:
        if not law.mean > 0:
            raise DataError("The response is zero in every row of a group, so it has no Gini.")
        self.law, distances = law, self._distances(law, np.ones((law.y.size, 1)))[:, 0]
        self.value = float(law.shares @ distances) / (2 * law.mean)
        self._influence = (distances - self.value * law.y) / law.mean - self.value

    @staticmethod
    def _distances(law: Distribution, Z: Array) -> Array:
        """For each row, the mean over all the rows of z times their distance from it."""
        order, y = law.outcome.order, (law.outcome.ordered - law.mean)[:, None]
        weighted = Z[order] * law.ordered_shares[:, None]
        below, moment = np.cumsum(weighted, axis=0), np.cumsum(weighted * y, axis=0)
        weighted[order] = y * (2 * below - below[-1]) - (2 * moment - moment[-1])
        return weighted

    def influence(self, rows: slice = ALL) -> Array:
        return self._influence[rows]

    def factors(self, rows: slice = ALL) -> Array:
        return np.array([self.influence(rows), self.law.y[rows] / self.law.mean - 1])

    def loadings(self, moments: Array, means: Array) -> Array:
        return np.array([-2 * means - moments[1], -moments[0] - self.value * means])

    def pairwise(self, Z: Matrix) -> Array:
        distances = self._distances(self.law, dense(Z)) / self.law.mean
        return distances - self.law.shares @ distances


class Quantile(Statistic):
    """Its density is a normal kernel's. Rows at the quantile count as below it in the proportion
    that makes the share below exactly ``level``.
    """

    def __init__(self, law: Distribution, level: float, bandwidth: float | str | None) -> None:
        self.law, self.level, self._asked = law, level, bandwidth
        self.value = float(law.quantiles([level])[0])
        below, upto = law.span(self.value)
        self.tie = float((level - below) / (upto - below)) if upto > below else 0.0

    @cached_property
    def _nearest_mass(self) -> tuple[float, float]:
        """How far, in probability, the nearest mass point is, and its value."""
        outcome, level = self.law.outcome, self.level
        values, sizes = outcome.ties
        values = values[sizes >= _WIDE * math.sqrt(outcome.count * level * (1 - level))]
        if not values.size:
            return math.inf, math.nan
        below, upto = self.law.span(values)
        gaps = np.maximum(below - level, level - upto)
        return float(gaps.min()), float(values[gaps.argmin()])

    @property
    def mass_point(self) -> float | None:
        """The value of one that lies within two standard errors of the quantile's rank."""
        gap, value = self._nearest_mass
        return value if gap < 2 * math.sqrt(self.level * (1 - self.level) / self.law.size) else None

    @property
    def beyond(self) -> float | None:
        """The effective number of rows beyond the quantile, if they are too few."""
        count = self.law.size * min(self.level, 1 - self.level)
        return count if count < _FEW_BEYOND - 1e-6 else None

    @cached_property
    def bandwidth(self) -> float:
        """By default the kernel spreads as the nearer half of Hall and Sheather's window does.

        That follows the local density, keeps off mass points, and leaves skewed tails little bias.
        """
        law, level = self.law, self.level
        if not isinstance(self._asked, str | None):
            return self._asked
        if self._asked is None and self.mass_point is None:
            reach = min(half_window(level, law.size), self._nearest_mass[0] / 2)
            low, high = law.quantiles([level - reach, level + reach])
            if (half := min(high - self.value, self.value - low)) > 0:
                return float(half) / math.sqrt(3)
        low, high = law.quantiles([0.25, 0.75])
        deviation = math.sqrt(law.variance)
        spread = min(deviation, float(high - low) / 1.34) or deviation or 1.0
        return float(0.9 * spread * law.size**-0.2)

    def _kernel(self, y: Array) -> Array:
        reach = REACH * self.bandwidth
        return normal_kernel((y - self.value).clip(-reach, reach), self.bandwidth)

    @cached_property
    def _mean_and_slope(self) -> tuple[float, float]:
        ordered, width = self.law.outcome.ordered, self.bandwidth
        near = slice(*ordered.searchsorted(self.value + REACH * width * np.array([-1, 1])))
        masses = self._kernel(ordered[near]) * self.law.ordered_shares[near]
        if not (density := float(masses.sum())) > 0:
            raise DataError(
                f"At q = {self.level:g} no row lies within reach of a bandwidth of {width:.3g}, so "
                "the density there is zero. Give a wider bandwidth, in the units of the response."
            )
        return density, float(masses @ (ordered[near] - self.value)) / width**2

    @property
    def kernel_mean(self) -> float:
        return self._mean_and_slope[0]

    @cached_property
    def density(self) -> float:
        """Under the default bandwidth, less the kernel of the row that the quantile itself is."""
        own = (self._asked is None) / (self.law.size * self.bandwidth * math.sqrt(2 * math.pi))
        return max(self.kernel_mean - own, self.kernel_mean / 2)

    def influence(self, rows: slice = ALL) -> Array:
        y = self.law.y[rows]
        values = np.subtract(self.level, y < self.value)
        if self.tie:
            values[y == self.value] = self.level - self.tie
        values *= 1 / self.density
        return values

    def factors(self, rows: slice = ALL) -> Array:
        return np.array([self.influence(rows), self._kernel(self.law.y[rows]) - self.kernel_mean])

    def loadings(self, moments: Array, means: Array) -> Array:
        """A row moves the quantile, and the density both through its kernel and through that."""
        mean, slope = self._mean_and_slope
        by_density = -moments[0] / self.density
        crossing = (moments[1] + mean * means) / self.density
        return np.array([slope * by_density - crossing, by_density])

    @property
    def quantiles(self) -> tuple[Quantile, ...]:
        return (self,)


class InterquartileRange(Statistic):
    def __init__(self, law: Distribution, bandwidth: float | str | None) -> None:
        self.law = law
        self._low, self._high = (Quantile(law, level, bandwidth) for level in (0.25, 0.75))
        self.value = self._high.value - self._low.value

    def influence(self, rows: slice = ALL) -> Array:
        return self._high.influence(rows) - self._low.influence(rows)

    def factors(self, rows: slice = ALL) -> Array:
        return np.vstack([self.influence(rows), self._high.factors(rows), self._low.factors(rows)])

    def loadings(self, moments: Array, means: Array) -> Array:
        high, low = self._high.loadings(moments[1:3], means), self._low.loadings(moments[3:], means)
        return np.vstack([0 * means, high, -low])

    @property
    def quantiles(self) -> tuple[Quantile, ...]:
        return self._low, self._high


# What a summary calls each.
STATISTICS = {
    "quantile": "quantile",
    "mean": "mean",
    "variance": "variance",
    "gini": "Gini coefficient",
    "iqr": "interquartile range",
}


def statistics_of(
    law: Distribution, name: str, levels: list[float], bandwidth: float | str | None
) -> list[Statistic]:
    """One for each level of a quantile, and else one."""
    if name == "quantile":
        return [Quantile(law, level, bandwidth) for level in levels]
    if name == "iqr":
        return [InterquartileRange(law, bandwidth)]
    kinds: dict[str, type[Statistic]] = {"mean": Mean, "variance": Variance, "gini": Gini}
    return [kinds[name](law)]
