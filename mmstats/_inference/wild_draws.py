"""The draws of the wild cluster test, made from sums over clusters alone.

See Roodman, MacKinnon, Nielsen and Webb (2019).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mmstats._typing import Array

POINTS = {
    "rademacher": np.array([-1.0, 1.0]),
    "webb": np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * [-1, -1, -1, 1, 1, 1],
}
MOST_WEBB_CLUSTERS = 12
_CELLS = 1 << 20


@dataclass(frozen=True)
class NullScores:
    """A fit under the null, as least squares on clusters, for q restrictions.

    A draw multiplies each cluster's ``scores``, (G, size), by a weight. ``pulls``, (q, size), turn
    their sum into the tested estimates. Refitting then takes from each cluster's part of those
    ``takes``, (q, G, size), times that sum, and absorbed effects ``leaks``, (q, G, G), times the
    weights.
    """

    scores: Array
    pulls: Array
    takes: Array
    leaks: Array | None = None

    def moments(self, weights: Array) -> tuple[Array, Array]:
        """For each row of weights, the tested estimates and their clustered covariance."""
        own = self.pulls @ self.scores.T
        parts = weights * own[:, None]
        for at, part in enumerate(parts):
            part -= np.linalg.multi_dot([weights, self.scores, self.takes[at].T])
            if self.leaks is not None:
                part -= weights @ self.leaks[at].T
        return weights @ own.T, np.einsum("jbg,kbg->bjk", parts, parts)

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """The moments of the sample itself, which is the draw that changes nothing."""
        return self.moments(np.ones((1, len(self.scores))))

    @property
    def varies(self) -> bool:
        """Whether the sample's covariance is of full rank, and not just by rounding."""
        covariance = self.observed[1][0]
        errors = np.sqrt(np.diagonal(covariance))
        sizes = np.linalg.norm(np.abs(self.pulls) @ np.abs(self.scores).T, axis=1)
        if not np.all(errors > 1e-12 * sizes):
            return False
        return bool(np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] > 1e-11)


def wald(effects: Array, covariances: Array) -> Array:
    """Each draw's Wald statistic; infinite where its covariance is singular."""
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt(np.einsum("bjj->bj", covariances))
        ratios = np.nan_to_num(effects / spread, nan=0.0, posinf=1e150, neginf=1e150)
        if effects.shape[1] == 1:
            return ratios[:, 0] ** 2
        scaled = np.nan_to_num(covariances / spread[:, None] / spread[..., None])
    solved = np.linalg.solve(scaled + 1e-13 * np.eye(effects.shape[1]), ratios[..., None])
    return np.einsum("bj,bj->b", ratios, solved[..., 0])


@dataclass(frozen=True)
class Multipliers:
    """A weight for each cluster in each draw: the same ones on every pass."""

    kind: str
    n_groups: int
    most: int
    seed: int

    @property
    def enumerated(self) -> bool:
        return self.n_groups < 63 and len(POINTS[self.kind]) ** self.n_groups <= self.most

    @property
    def reps(self) -> int:
        return len(POINTS[self.kind]) ** self.n_groups if self.enumerated else self.most

    def _chunks(self) -> Iterator[Array]:
        points, rng = POINTS[self.kind], np.random.default_rng(self.seed)
        for at in range(0, self.reps, step := max(_CELLS // self.n_groups, 1)):
            draws = np.arange(at, min(at + step, self.reps))
            if self.enumerated:
                yield points[
                    draws[:, None] // len(points) ** np.arange(self.n_groups) % len(points)
                ]
            else:
                yield points[rng.integers(len(points), size=(draws.size, self.n_groups))]

    @cached_property
    def _kept(self) -> list[Array] | None:
        return list(self._chunks()) if self.reps * self.n_groups <= 4 * _CELLS else None

    def pvalue(self, null: NullScores) -> float:
        """The share of draws as extreme as the sample, which counts as one of random draws."""
        # Weights that are all alike give the sample's own statistic, but for rounding.
        bar = wald(*null.observed)[0] * (1 - 1e-9)
        chunks = self._kept or self._chunks()
        count = sum(np.count_nonzero(wald(*null.moments(each)) >= bar) for each in chunks)
        return float(count / self.reps if self.enumerated else (count + 1) / (self.reps + 1))


def limit(accepts: Callable[[float], bool], centre: float, step: float) -> float:
    """Where values stop being accepted, going out from the centre in the direction of the step."""
    inside, outside = 0.0, 1.0
    while accepts(centre + outside * step):
        inside, outside = outside, outside * (1.5 if outside < 10 else 4)
        if outside > 1000:
            return float(np.copysign(np.inf, step))
    while outside - inside > 1e-5:
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(centre + middle * step) else (inside, middle)
    return centre + (inside + outside) / 2 * step
