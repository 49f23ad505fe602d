"""Powell's (1986) estimator: the minimum of Σ w·ρ_q(y − clip(xθ, left, right)).

The loss is a convex one less a convex one, which bends where an uncensored row's plane meets a
limit. Replacing that part by its tangent gives a linear program that lies above the loss, and so an
MM step. Where those end, the lowest point on the whole line of each edge of the vertex is tried
(Fitzenberger, 1997). One start is Chernozhukov and Hong's (2002); no choice is left to chance, or
to the order, units or coding of the rows.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from mmstats._linalg.design import Design
from mmstats._linalg.order import quantile
from mmstats._losses.logistic import Logistic
from mmstats._losses.squared import Squared
from mmstats._solvers.censored.programs import minimize_tilted, rounding
from mmstats._solvers.linear.exact import GAP_TOLERANCE
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls, minimize_smooth
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

_TRIMS = 0.1, 0.03
# Other starts fit these shares of the rows, taking those that are least likely to be censored.
_SHARES = 0.8, 0.6, 0.45, 0.3, 0.2, 0.12, 0.06
_MOST_STEPS = 200
_GAIN = 1e-11
# With more rows the local minima differ by a vanishing share of an error, and fewer are tried.
_MANY_ROWS, _VERY_MANY_ROWS = 3000, 30_000


class Powell:
    """The loss on a dense design whose y lies within the limits, which may be infinite."""

    def __init__(self, design: Design, q: float, left: Array, right: Array) -> None:
        block = design.rows.whole()
        self.design, self.q, self.left, self.right = design, q, left, right
        self.X, self.y = np.asarray(block.X), block.y
        self.weights = block.weigh(np.ones(len(block)))
        self.below, self.above = self.y <= left, self.y >= right
        self.between = ~(self.below | self.above)
        self.noise = rounding(self.y)

    def value(self, thetas: Array, weights: Array) -> Array:
        resid = self.y - np.clip(thetas @ self.X.T, self.left, self.right)
        losses = resid * (self.q - (resid < 0))
        return np.einsum("...i,...i->...", losses, weights) / self.design.total_weight

    def room(self, thetas: Array) -> Array:
        """How far inside its limits each row's fitted quantile lies."""
        eta = thetas @ self.X.T
        return np.minimum(eta - self.left, self.right - eta)

    def minimize(self) -> Solution:
        """The lowest of the local minima that the starts lead to."""
        nobs, starts = self.design.total_weight, self._starts()
        weights = np.broadcast_to(self.weights, (len(starts), self.y.size))
        first = float(self.value(starts[0], self.weights))
        thetas, gaps, steps = self._majorize(starts, weights)
        values = self.value(thetas, weights)
        order = np.argsort(values)
        distinct = order[np.diff(values[order], prepend=-np.inf) > _GAIN * values[order]]
        chosen = distinct[: None if nobs <= _MANY_ROWS else 2 if nobs <= _VERY_MANY_ROWS else 1]
        rounds = _MOST_STEPS if nobs <= _VERY_MANY_ROWS else 2
        thetas, gaps, more = self._follow_edges(
            thetas[chosen], gaps[chosen], weights[chosen], rounds
        )
        values = self.value(thetas, self.weights)
        best = int(np.argmax(values <= values.min() * (1 + _GAIN)))
        value, gap = float(values[best]), float(gaps[best])
        record = Convergence("mm + edges", gap <= GAP_TOLERANCE, steps + more, gap, (first, value))
        return Solution(thetas[best], value, record)

    def descend(self, start: Array, weights: Array) -> Array:
        """A local minimum for each row of the weights; NaN where none was proved."""
        thetas, gaps, _ = self._majorize(np.tile(start, (len(weights), 1)), weights)
        rounds = _MOST_STEPS if self.design.total_weight <= _VERY_MANY_ROWS else 0
        thetas, gaps, _ = self._follow_edges(thetas, gaps, weights, rounds)
        return np.where(gaps[:, None] <= GAP_TOLERANCE, thetas, np.nan)

    # The starts.

    def _chance(self, censored: Array) -> Array:
        design = self.design.transformed(partial(replace, y=1.0 * censored))
        start, controls = np.zeros(design.n_columns), Controls("newton", maxiter=6)
        return expit(self.X @ minimize_smooth(Objective(design, Logistic()), start, controls).theta)

    def _highest(self, scores: Array, share: float) -> Array:
        """The rows with the highest scores that make up this share of the weight."""
        # The odd factor keeps the cut from falling exactly between two rows.
        cut = quantile(scores, 1 - share * (1 - 1e-7), self.weights)
        return scores >= cut - 1e-9 * np.abs(cut)

    def _trimmed(self, scores: Array, trim: float) -> Array:
        share = float(self.weights @ (scores > 0)) / self.design.total_weight
        return self._highest(scores, max(share * (1 - trim), self._least_share))

    @property
    def _least_share(self) -> float:
        return min(3 * self.design.n_columns / self.design.total_weight, 1.0)

    def _plain_fits(self, chosen: list[Array], centre: Array) -> Array:
        centres = np.tile(centre, (len(chosen), 1))
        weights = self.weights * np.array(chosen)
        return minimize_tilted(self.design, self.q, weights, 0 * centres, centres).thetas

    def _starts(self) -> Array:
        """The three-step estimate, and then plain fits to other sets of rows."""
        sides = (self.q, self.below), (1 - self.q, self.above)
        margins = [share - self._chance(censored) for share, censored in sides if censored.any()]
        margin = np.min(margins or [np.ones(self.y.size)], axis=0)
        chosen = [self._trimmed(margin, _TRIMS[0]), self.between]
        if self.design.total_weight <= _VERY_MANY_ROWS:
            shares = _SHARES[:: 1 if self.design.total_weight <= _MANY_ROWS else 3]
            chosen += [self._highest(margin, max(each, self._least_share)) for each in (1, *shares)]
        fits = self._plain_fits(chosen, Objective(self.design, Squared()).least_squares())
        third = self._plain_fits(
            [self._trimmed(self.room(fits[0]) - self.noise, _TRIMS[1])], fits[0]
        )
        return np.vstack([third, fits[1:]])

    # Majorization.

    def _majorize(self, starts: Array, weights: Array) -> tuple[Array, Array, int]:
        """Each start's fixed point, the duality gap of its last program, and the steps taken."""
        q, thetas, gaps = self.q, starts.copy(), np.full(len(starts), np.inf)
        # A censored row's loss is a hinge: a check loss of less weight, tilted flat on one side.
        spans = np.where(self.below, 1 - q, np.where(self.above, q, 1.0))
        pending, values = np.arange(len(starts)), self.value(starts, weights)
        sides, steps = self._sides(thetas), 0
        while pending.size and steps < _MOST_STEPS:
            own, steps = weights[pending] * spans, steps + 1
            tilts = (own * np.where(sides > 0, 1 - q, -q) * np.abs(sides)) @ self.X
            found = minimize_tilted(self.design, q, own, tilts, thetas[pending])
            lower = self.value(found.thetas, weights[pending])
            gains = lower < values[pending] * (1 - _GAIN)
            thetas[pending], values[pending] = found.thetas, lower
            before, sides = sides, self._sides(found.thetas)
            again = gains & (sides != before).any(axis=1)
            gaps[pending[~again]] = found.gaps[~again]
            pending, sides = pending[again], sides[again]
        return thetas, gaps, steps

    def _sides(self, thetas: Array) -> Array:
        """−1 for a row whose loss is taken as flat below y, and 1 for one that is flat above."""
        eta = thetas @ self.X.T
        low = self.below | (self.between & (eta < self.left - self.noise))
        high = self.above | (self.between & (eta > self.right + self.noise))
        return high.astype(np.int8) - low

    # The search along edges.

    def _follow_edges(
        self, thetas: Array, gaps: Array, weights: Array, rounds: int
    ) -> tuple[Array, Array, int]:
        pending, steps = np.arange(len(thetas)), 0
        for _ in range(rounds):
            moves = {at: self._along_edges(thetas[at], weights[at]) for at in pending}
            lower = {at: theta for at, theta in moves.items() if theta is not None}
            if not lower:
                break
            pending = np.array(list(lower))
            found = self._majorize(np.array(list(lower.values())), weights[pending])
            thetas[pending], gaps[pending], steps = found[0], found[1], steps + 1 + found[2]
        return thetas, gaps, steps

    @cached_property
    def _kinks(self) -> tuple[Array, Array, Array]:
        """Each bend's row, its place in the predictor, and the rise in the slope there."""
        q, limits = self.q, (self.left, self.right)
        others = [np.flatnonzero(np.isfinite(each) & (self.y != each)) for each in limits]
        rows = np.concatenate([np.arange(self.y.size), *others])
        places = np.concatenate([self.y, self.left[others[0]], self.right[others[1]]])
        at_y = np.where(self.below, 1 - q, np.where(self.above, q, 1.0))
        return rows, places, np.append(at_y, np.repeat([-q, q - 1], [*map(len, others)]))

    def _edges(self, eta: Array, weights: Array) -> Array:
        """Directions that each free one of the rows on which the plane rests."""
        size, root = self.design.n_columns, self.design.root
        distances = np.where(weights > 0, np.abs(self.y - eta), np.inf)
        nearest = np.argsort(distances)[: max(50 * size, np.count_nonzero(distances <= self.noise))]
        rows = self.X[nearest] @ root
        rest = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)
        basis: list[int] = []
        while len(basis) < size and (new := np.einsum("ij,ij->i", rest, rest) > 1e-12).any():
            basis.append(at := int(new.argmax()))
            rest = rest - np.outer(rest @ rest[at], rest[at] / (rest[at] @ rest[at]))
        return (root @ np.linalg.pinv(rows[basis])).T

    def _along_edges(self, theta: Array, weights: Array) -> Array | None:
        """The lowest point on the lines of the edges, if it is lower than theta."""
        eta, (rows, places, rises) = self.X @ theta, self._kinks
        edges = self._edges(eta, weights)
        rates = edges @ self.X.T
        rates[np.abs(rates) < 1e-9] = 0.0
        low, high = -self.q * np.isinf(self.left), (1 - self.q) * np.isinf(self.right)
        first = (rates * np.where(rates > 0, low, high)) @ weights
        used = np.flatnonzero(weights[rows])
        rows, rates = rows[used], rates[:, rows[used]]
        steps = (places[used] - eta[rows]) / np.where(rates == 0, np.inf, rates)
        order = np.argsort(steps, axis=1)
        steps = np.take_along_axis(steps, order, 1)
        rises = np.take_along_axis(np.abs(rates) * (rises[used] * weights[rows]), order, 1)
        # Up to a constant, the loss at a bend is the first slope's line plus the earlier hinges.
        values = steps * (first[:, None] + rises.cumsum(axis=1)) - (rises * steps).cumsum(axis=1)
        lowest = np.where(rises > 0, values, np.inf).argmin(axis=1)
        trials = theta + edges * steps[np.arange(len(edges)), lowest, None]
        found = self.value(np.vstack([theta, trials]), weights)
        return trials[found.argmin() - 1] if found.min() < found[0] * (1 - 1e3 * _GAIN) else None
