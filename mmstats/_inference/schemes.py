"""Resampling schemes. Each turns a fit's objective into a batch of perturbed ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from mmstats._inference.clusters import cluster_scores
from mmstats._inference.fit import Fit, Scores
from mmstats._linalg.matrix import squared_row_norms
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import damped_inverse_hessian
from mmstats._typing import Array

METHODS = ("pairs", "multiplier", "wild", "block")
_WEBB = np.sqrt([0.5, 1.0, 1.5])


@dataclass(frozen=True)
class Scheme:
    """``groups`` holds a cluster code for each row, from 0 to ``n_groups`` − 1."""

    method: str
    groups: Any = None
    n_groups: int = 0
    block_length: int = 1

    @property
    def drops_rows(self) -> bool:
        return self.method in ("pairs", "block")

    def perturb(self, objective: Objective, scores: Scores, seed: int, count: int) -> Objective:
        """``count`` replicates. The same seed gives the same ones for every loss on these rows."""
        design = objective.design
        if self.method == "wild":
            total = self._signed_sum(objective, scores, np.random.default_rng(seed), count)
            return Objective(design, objective.loss, total / design.total_weight)
        rows = design.rows if self.groups is None else design.rows.with_extra("unit", self.groups)
        reweigh = _reweigh if rows.in_memory else _reweigh_by_position
        draw = partial(reweigh, replace(self, groups=None), seed, count)
        return Objective(design.with_rows(rows.transformed(draw)), objective.loss)

    def flip(self, both: Objective, seed: int, count: int) -> Objective:
        """Wild replicates that put each row on one side of the fit, given its `mirrored` rows.

        Unlike a tilt, this always leaves a bounded loss a minimum.
        """
        rng, block = np.random.default_rng(seed), both.design.rows.whole()
        n = len(block) // 2
        if self.groups is not None:
            heads = 1.0 * rng.integers(2, size=(count, self.n_groups))[:, self.groups]
        else:
            repeats = np.ones(n, dtype=int) if block.counts is None else block.counts[:n]
            heads = rng.binomial(repeats.astype(int), 0.5, (count, n)) / repeats
        weights = block.weigh(np.hstack([heads, 1 - heads]))
        return Objective(both.design.transformed(partial(replace, weights=weights)), both.loss)

    def _signed_sum(
        self, objective: Objective, scores: Scores, rng: np.random.Generator, count: int
    ) -> Array:
        """Σ ±score: for least squares the wild bootstrap itself, else Hagemann's (2017) form."""
        rows = objective.design.rows
        if self.groups is not None:
            sums = cluster_scores(rows, scores, (self.groups,))[0]
            signs = 2.0 * rng.integers(2, size=(count, len(sums))) - 1
            # Two signs give too few distinct replicates from a dozen clusters (Webb, 2023).
            return (signs * rng.choice(_WEBB, signs.shape) if len(sums) <= 12 else signs) @ sums

        def total(block: Block) -> Array:
            repeats = np.ones(len(block)) if block.counts is None else block.counts
            heads: Array
            if block.counts is None:
                heads = rng.integers(2, size=(count, len(block)), dtype=np.int8)
            else:
                heads = rng.binomial(repeats.astype(int), 0.5, (count, len(block)))
            return block.weigh(2.0 * heads / repeats - 1) @ scores(block)

        return rows.sum(total, count)


def mirrored(fit: Fit) -> Objective:
    """Each row twice: with its residual, inflated by leverage as in HC3, and with minus that."""
    objective, block = fit.objective, fit.objective.design.rows.whole()
    root = np.linalg.cholesky(damped_inverse_hessian(objective, objective.evaluate(fit.theta)))
    pull = block.weigh(fit.working_weights()(block)) * squared_row_norms(block.X, root) / fit.nobs
    leverage = pull if block.counts is None else pull / block.counts
    eta = objective.predictor(block, fit.theta)[0]
    resid = (block.y - eta) / (1 - np.minimum(leverage, 0.5))
    both = replace(block.take(np.tile(np.arange(len(block)), 2)), y=np.r_[eta + resid, eta - resid])
    return Objective(objective.design.with_rows(MemoryRows(both)), objective.loss)


def _reweigh(scheme: Scheme, seed: int, count: int, block: Block) -> Block:
    if scheme.n_groups:
        draws = _draw(scheme, np.random.default_rng(seed), count, scheme.n_groups, None)
        draws = draws[:, block.extra["unit"]]
    else:
        rng = np.random.default_rng([seed, block.start])
        # The rows of a conditional likelihood are drawn by its groups.
        first: Any = slice(None)
        units: Any = first
        if "groups" in block.extra:
            _, first, units = np.unique(block.extra["groups"], True, True)
        repeats = None if block.counts is None else block.counts[first]
        draws = _draw(scheme, rng, count, block.y[..., first].shape[-1], repeats)
        draws = (draws if repeats is None else draws / repeats)[:, units]
    return replace(block, weights=block.weigh(draws))


def _reweigh_by_position(scheme: Scheme, seed: int, count: int, block: Block) -> Block:
    """Multipliers that do not depend on how the rows are cut, which differs from pass to pass."""
    units = block.extra["unit"] if scheme.n_groups else block.start + np.arange(len(block))
    uniform = _uniform_at(seed, count * units.astype(np.int64) + np.arange(count)[:, None])
    if scheme.n_groups or block.counts is None:
        draws = -np.log(uniform)
    else:
        draws = gammaincinv(block.counts, uniform) / block.counts
    return replace(block, weights=block.weigh(draws))


def _uniform_at(seed: int, places: Array) -> Array:
    """Any entries of the SplitMix64 stream (Steele, Lea and Flood, 2014), inside (0, 1)."""
    bits = places.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(seed)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    bits ^= bits >> np.uint64(31)
    return ((bits >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def _draw(
    scheme: Scheme, rng: np.random.Generator, count: int, units: int, repeats: Array | None
) -> Array:
    """How many times each unit counts in each replicate; ``repeats`` times that on average."""
    if scheme.method == "multiplier":
        if repeats is None:
            return rng.standard_exponential((count, units))
        return rng.standard_gamma(repeats, (count, units))
    if scheme.method == "pairs" and repeats is not None:
        return 1.0 * rng.multinomial(round(repeats.sum()), repeats / repeats.sum(), count)
    if repeats is not None:
        expanded = _draw(scheme, rng, count, round(repeats.sum()), None)
        return np.add.reduceat(expanded, (np.cumsum(repeats) - repeats).astype(int), axis=1)
    length = scheme.block_length
    chosen = rng.integers(units - length + 1, size=(count, -(-units // length)), dtype=np.int32)
    if length > 1:
        chosen = (chosen[..., None] + np.arange(length)).reshape(count, -1)[:, :units]
    draws = np.empty((count, units))
    for replicate, rows in zip(draws, chosen, strict=True):
        replicate[:] = np.bincount(rows, minlength=units)
    return draws
