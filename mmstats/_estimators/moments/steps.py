"""The three steps on arrays, and each row's influence on them."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mmstats._inference.density import half_window
from mmstats._linalg.effects import Normal
from mmstats._linalg.matrix import dense, gram
from mmstats._linalg.order import quantile
from mmstats._linalg.rows import Block
from mmstats._typing import Array

_EITHER_SIDE = np.array([-1e-10, 1e-10])
# As for exact quantiles: ties this many standard deviations of a rank wide are a mass point.
_WIDE = 3.0


class Steps:
    """Least squares of y, and then of the sizes of its residuals, on the columns and any effects.

    The block's X and y have those effects partialled out. ``inverse`` is that of X's mean square.
    """

    def __init__(self, block: Block, inverse: Array, normal: Normal | None) -> None:
        self.block, self._inverse, self._normal = block, inverse, normal
        self.weights = block.weigh(np.ones(len(block)))
        self._shares = self.weights / self.weights.sum()
        self.location, self.resid = self._regression(block.y)
        self.size = self.mean(np.abs(self.resid))
        self._noise = 1e-9 * self.size + 1e-13 * self.mean(np.abs(block.y))
        self.resid[np.abs(self.resid) <= self._noise] = 0.0
        self.scale, self.scale_resid = self._regression(self._within(np.abs(self.resid)))
        self.scales = np.abs(self.resid) - self.scale_resid
        self.scales[np.abs(self.scales) <= self._noise] = 0.0
        # A row that has a coefficient to itself is 0/0, and says nothing of the quantile.
        self._used = (self.scales != 0) & (self.weights > 0)
        self._ratios = self.resid[self._used] / self.scales[self._used]

    def mean(self, values: Array) -> float:
        return float(self._shares @ values)

    def _within(self, values: Array) -> Array:
        return values if self._normal is None else self._normal.partial_out(values)

    def _step(self, values: Array) -> Array:
        return (values * self._shares) @ self.block.X @ self._inverse

    def _regression(self, within: Array) -> tuple[Array, Array]:
        coefs = self._step(within)
        coefs += self._step(within - self.block.X @ coefs)
        return coefs, within - self.block.X @ coefs

    def _fitted(self, values: Array) -> Array:
        """The fit of (n,) or (k, n) values by the columns and the effects."""
        return values - self._within(values) + (self.block.X @ self._step(values).T).T

    @property
    def is_exact(self) -> bool:
        return not self._ratios.size

    @cached_property
    def is_flat(self) -> bool:
        """Whether the scale model fits exactly, as it does with two rows a unit."""
        return bool(self.mean(np.abs(self.scale_resid)) <= self._noise)

    @property
    def optimality(self) -> float:
        """How far another round of either regression would move its fit, in mean residuals."""
        moves = self._fitted(np.array([self.resid, self.scale_resid]))
        return float(np.sqrt(self.mean((moves**2).sum(axis=0))) / self.size)

    @cached_property
    def counts(self) -> Array:
        return np.ones(len(self.block)) if self.block.counts is None else self.block.counts

    def points(self, levels: Array | list[float]) -> Array:
        """The quantiles of the standardized residuals; the middle, where one is not unique."""
        weights = None if self.block.weights is None else self.weights[self._used]
        sides = np.add.outer(levels, _EITHER_SIDE).ravel()
        return quantile(self._ratios, sides, weights).reshape(-1, 2).mean(axis=1)

    def _window(self, level: float) -> tuple[float, float, float, float]:
        """Half a window in probability, and the quantiles at its bottom, middle and top."""
        h = half_window(level, self.counts[self._used].sum())
        low, point, high = self.points(level + np.array([-h, 0.0, h]))
        return h, low, point, high

    def mass_point(self, level: float, y: Array) -> float | None:
        """The value of the response that holds most rows about the quantile, if it is a wide tie.

        The predictors spread such a tie over many standardized residuals, which hides it there.
        """
        _, low, point, high = self._window(level)
        y, counts = y[self._used], self.counts[self._used]
        near = (self._ratios >= low - 1e-9) & (self._ratios <= high + 1e-9)
        if self.is_flat or not near.any():
            return None
        values, codes = np.unique(y[near], return_inverse=True)
        masses = np.bincount(codes, self.weights[self._used][near])
        commonest = float(values[masses.argmax()])
        wide = max(_WIDE * np.sqrt(counts.sum() * level * (1 - level)), 4)
        held = masses.max() > (0.5 + 1e-9) * masses.sum() and counts[y == commonest].sum() >= wide
        tied = counts[np.abs(self._ratios - point) <= 1e-9].sum() >= wide
        return commonest if held or tied else None

    # Influences on the coefficients, times X's mean square: (n, p), unweighted.

    @cached_property
    def location_influence(self) -> Array:
        return dense(self.block.X) * self.resid[:, None]

    @cached_property
    def scale_influence(self) -> Array:
        """A row also moves the location, and so the sizes of all the other residuals."""
        columns = dense(self.block.X).T
        through = self._fitted(columns * np.sign(self.resid))
        return (columns * self.scale_resid - through * self.resid).T

    @cached_property
    def _shifts(self) -> tuple[Array, Array]:
        """How a row moves the mean of location / s, and that of scale / s."""
        # Within its own sampling noise of zero, a scale's reciprocal means nothing.
        noise = self.mean(self.scales**2) * self.block.X.shape[1] / self.counts.sum()
        reach = self._fitted(self.scales / (self.scales**2 + noise)) / self.mean(self._used)
        through = self._fitted(reach * np.sign(self.resid))
        return reach * self.resid, reach * self.scale_resid - through * self.resid

    def point_influence(self, level: float) -> Array:
        """Each row's influence on the quantile of the standardized residuals."""
        h, low, point, high = self._window(level)
        gaps, shares = self._ratios - point, self._shares[self._used]
        above = np.where(np.abs(gaps) <= 1e-9, 0.5, gaps > 0)
        own = np.zeros(len(self.block))
        own[self._used] = (above - shares @ above / shares.sum()) / shares.sum()
        return own * (high - low) / (2 * h) - self._shifts[0] - point * self._shifts[1]

    def influence(self, level: float, point: float) -> Array:
        """On the coefficients at a quantile, which are location + point · scale."""
        along = (self._shares * (self.block.X @ self.scale)) @ self.block.X
        total = np.outer(self.point_influence(level), along)
        return total + self.location_influence + point * self.scale_influence


def reweighted(block: Block, normal: Normal | None, root: Array) -> tuple[Steps, Array, Array]:
    """The steps under a replicate's weights, on the axes of theta that it identifies.

    It also gives those axes and the others. ``root`` whitens the columns under the fit's weights.
    """
    columns, y = (block.X @ root).T, block.y
    if normal is not None:
        columns, y = normal.partial_out(columns), normal.partial_out(y)
    shares, axes = np.linalg.eigh(gram(columns.T, block.weights) / block.total_weight())
    free = shares > 1e-10
    narrow = Block(columns.T @ axes[:, free], y, block.weights)
    steps = Steps(narrow, np.diag(1 / shares[free]), normal)
    return steps, root @ axes[:, free], root @ axes[:, ~free]
