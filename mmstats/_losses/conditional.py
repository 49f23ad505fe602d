"""Minus the log-likelihood of which rows of a group are its events, given how many are."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense, gram
from mmstats._linalg.rows import Block
from mmstats._losses.coupled import CoupledLoss
from mmstats._losses.links import LOGIT
from mmstats._losses.logistic import probability
from mmstats._typing import Array

_BATCH_ROWS = 8192
# Terms under exp(−this) are lost in rounding.
_NEGLIGIBLE = 40.0


class _Batch(NamedTuple):
    """Groups of about one size, a column each. Past its end, a group repeats its first row."""

    rows: Array
    real: Array
    events: Array
    counts: Array


def _batches(y: Array, groups: Array) -> Iterator[_Batch]:
    order = np.argsort(groups, kind="stable")
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    sizes, counts = np.diff(starts, append=y.size), np.add.reduceat(y[order], starts)
    kinds = 2 * np.ceil(3 * np.log2(sizes)) + (counts > 1)
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds == kind)
        places = np.arange(sizes[alike].max())[:, None]
        for some in np.array_split(
            alike, min(1 + alike.size * len(places) // _BATCH_ROWS, alike.size)
        ):
            real = places < sizes[some]
            rows = order[starts[some] + places * real]
            yield _Batch(rows, real, real & (y[rows] > 0), counts[some])


class _Law(NamedTuple):
    """Each group's loss, and each row's chance of being an event.

    The events' covariance is diag(``diagonal``) + Σ sign·u uᵀ over the ``factors`` u.
    """

    losses: Array
    chances: Array
    covariance: Callable[[], tuple[Array, Array, Array]]


def _choice(batch: _Batch, eta: Array) -> _Law:
    """Of groups with one event."""
    eta = eta - eta.max(axis=0)
    shares = np.exp(np.maximum(eta, -600.0)) * batch.real
    total = shares.sum(axis=0)
    shares /= total
    losses = np.log(total) - (eta * batch.events).sum(axis=0)
    return _Law(losses, shares, lambda: (shares, shares[None], -np.ones(1)))


def _tilted(batch: _Batch, eta: Array) -> tuple[Array, Array]:
    """Log odds, moved in each group until about its own count is expected, and their chances."""
    sizes = batch.real.sum(axis=0)
    even = np.log(batch.counts / (sizes - batch.counts))
    low, high, tilt = even - eta.max(axis=0), even - eta.min(axis=0), even - eta.mean(axis=0)
    for _ in range(200):
        chances = probability(eta + tilt) * batch.real
        excess = chances.sum(axis=0) - batch.counts
        if not (far := np.abs(excess) > 0.4).any():
            break
        low, high = np.where(excess < 0, tilt, low), np.where(excess > 0, tilt, high)
        newton = tilt - excess / np.maximum((chances * (1 - chances)).sum(axis=0), 1e-9)
        inside = np.abs(2 * newton - low - high) < 0.9 * (high - low)
        tilt = np.where(far, np.where(inside, newton, (low + high) / 2), tilt)
    return eta + tilt, chances


def _frequencies(batch: _Batch, variances: Array) -> tuple[Array, Array]:
    """Angles and weights of an inverse Fourier transform that is exact for the groups' counts.

    The period exceeds any gap from the count that has a probability, by Bernstein's bound. In large
    groups the transform falls as a bell, so that some 25 angles serve whatever their size.
    """
    third = _NEGLIGIBLE / 3
    likely = third + np.sqrt(third**2 + 2 * _NEGLIGIBLE * variances.max())
    possible = np.maximum(batch.counts, batch.real.sum(axis=0) - batch.counts).max()
    # An odd period avoids the angle π, at which an even chance has a zero.
    period = int(min(likely + 1, possible) + 1) | 1
    angles = 2 * np.pi / period * np.arange(period // 2 + 1)
    angles = angles[variances.min() * (1 - np.cos(angles)) < _NEGLIGIBLE]
    return angles, np.where(angles > 0, 2.0, 1.0) / period


def _subsets(batch: _Batch, eta: Array) -> _Law:
    """Of groups with any count: independent events, given their sum (Fernández and Williams, 2010).

    The chance of that sum comes from its characteristic function, which is a product over the rows.
    """
    odds, chances = _tilted(batch, eta)
    if not np.isfinite(odds).all():
        return _choice(batch, eta * np.nan)
    variances = chances * (1 - chances)
    angles, weights = _frequencies(batch, variances.sum(axis=0))
    turns = np.exp(1j * angles)[:, None]
    mixture = weights[:, None] * np.exp(-1j * np.outer(angles, batch.counts))
    mixture[1:] *= [(1 + chances * (turn - 1)).prod(axis=0) for turn in turns[1:, 0]]
    total = mixture.real.sum(axis=0)
    mixture /= total
    # At a turn t, a row's chance p becomes pt / (1 − p + pt), which is (p² + p(1 − p)t) × this.
    inverse = 1 / (1 + variances * (2 * turns.real - 2)[:, None])
    given = chances**2 * np.einsum("kg,ktg->tg", mixture.real.copy(), inverse)
    given += variances * np.einsum("kg,ktg->tg", (mixture * turns).real.copy(), inverse)
    against = np.where(batch.events, -odds, odds)
    alone = (np.log1p(np.exp(-np.abs(against))) + against.clip(0)) * batch.real

    def covariance() -> tuple[Array, Array, Array]:
        roots = (chances**2 + variances * turns[:, None]) * inverse * np.sqrt(mixture)[:, None]
        signs = np.repeat([1.0, -1.0], [len(roots), len(roots) + 1])
        factors = np.concatenate([roots.real, roots.imag, given[None]])
        return given - (roots * roots).real.sum(axis=0), factors, signs

    return _Law(alone.sum(axis=0) + np.log(total), given, covariance)


class ConditionalLogistic(CoupledLoss):
    """Σ over groups of log Σ_s exp(Σ_{i in s} η_i) − Σ yη, for s each subset with as many events.

    ``extra["groups"]`` holds the codes. Every group has both outcomes, and one weight.
    """

    likelihood, link = True, LOGIT
    saturation = 0.99

    def __init__(self, typical: float = 0.25) -> None:
        self.typical = typical
        self._known: list[tuple[Array, Array, list[_Batch]]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return ConditionalLogistic, (self.typical,)

    @classmethod
    def of(cls, design: Design) -> ConditionalLogistic:
        block = design.rows.whole()
        share = float(block.total(block.y)) / design.total_weight
        return cls(share * (1 - share))

    @classmethod
    def prepare(cls, block: Block) -> Block:
        extra = {**block.extra, "status": block.y, "strata": block.extra["groups"]}
        return replace(block, offset=extra.get("offset"), extra=extra)

    def bound(self, aux: Array) -> float:
        return self.typical

    def saturated(self, block: Block) -> float:
        return 0.0

    def _laws(self, block: Block, eta: Array) -> Iterator[tuple[_Batch, Array, _Law]]:
        """Each batch with its groups' weights. Blocks that share their arrays are sorted once."""
        y, groups = block.y, block.extra["groups"]
        batches = next((own for a, b, own in self._known if a is y and b is groups), None)
        if batches is None:
            batches = list(_batches(y, groups))
            self._known = [(y, groups, batches), *self._known[:2]]
        for batch in batches:
            first = batch.rows[0]
            weights = np.ones(first.size) if block.weights is None else block.weights[first]
            law = _choice if batch.counts[0] == 1 else _subsets
            yield batch, weights, law(batch, eta[batch.rows])

    def chances(self, block: Block, eta: Array) -> Array:
        """Each row's chance of being an event, given its group's count."""
        return self._losses_and_chances(block, eta)[1]

    def _losses_and_chances(self, block: Block, eta: Array) -> tuple[float, Array]:
        total, chances = 0.0, np.empty(eta.size)
        for batch, weights, law in self._laws(block, eta):
            total += float(weights @ law.losses)
            chances[batch.rows[batch.real]] = law.chances[batch.real]
        return total, chances

    def coupled_totals(self, block: Block, eta: Array) -> tuple[float, Array]:
        total, chances = self._losses_and_chances(block, eta)
        return total, block.weigh(chances - block.y)

    def curvature(self, block: Block, eta: Array) -> Callable[[Array], Array]:
        parts = [
            (batch, weights, law.covariance()) for batch, weights, law in self._laws(block, eta)
        ]

        def multiply(vector: Array) -> Array:
            product = np.empty(vector.size)
            for batch, weights, (diagonal, factors, signs) in parts:
                values = vector[batch.rows]
                along = np.einsum("ftg,tg->fg", factors, values) * signs[:, None]
                values = weights * (diagonal * values + np.einsum("ftg,fg->tg", factors, along))
                product[batch.rows[batch.real]] = values[batch.real]
            return product

        return multiply

    def hessian(self, block: Block, eta: Array, aux: Array, working: bool = False) -> Array:
        X, width = dense(block.X), block.X.shape[1]
        total = np.zeros((width, width))
        for batch, weights, law in self._laws(block, eta) if width else ():
            (diagonal, factors, signs), rows = law.covariance(), X[batch.rows.T]
            along = np.ascontiguousarray(factors.transpose(2, 0, 1)) @ rows
            total += gram(rows.reshape(-1, width), (diagonal * weights).T.ravel())
            total += gram(along.reshape(-1, width), np.outer(weights, signs).ravel())
        return (total + total.T) / 2

    def scores(self, block: Block, eta: Array, aux: Array) -> Array:
        """A group's score stands on its first row, since groups are what is independent."""
        X, scores = dense(block.X), np.zeros(block.X.shape)
        for batch, _, law in self._laws(block, eta):
            gaps = law.chances - batch.events
            scores[batch.rows[0]] = np.einsum("tg,tgj->gj", gaps, X[batch.rows])
        return scores
