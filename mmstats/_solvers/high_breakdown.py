"""The S-estimate: a start that up to half of the rows cannot move."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.distance import standardized_columns
from mmstats._linalg.matrix import dense, gram, positive_inverse
from mmstats._linalg.order import NORMAL_MAD
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.check import Check
from mmstats._solvers.objective import Objective
from mmstats._solvers.quantile import anneal
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array

_BISQUARE = 1.54764  # gives the bisquare scale a 50% breakdown point, and one on normal errors
_POOL = 100_000
# Pulls what a subset leaves undetermined, such as a level it lacks, towards the fit before it.
_RIDGE = 1e-9


@dataclass(frozen=True)
class SEstimate:
    """Coefficients, their M-scale, and the search's other finalists from best to worst.

    A scale of zero means that more than half of the rows lie exactly on the plane.
    """

    coefs: Array
    scale: float
    rivals: Array


class _Search:
    """Reweighting steps for many candidates at once, on rows made orthonormal."""

    def __init__(self, block: Block, root: Array, spare: float, floor: float) -> None:
        self.Z, self.y, self._floor = block.X @ root, block.y, floor
        self._shares = block.weigh(np.ones(len(block))) / block.total_weight()
        self._target = 0.5 * spare

    def scales(self, fits: Array, steps: int, scale: Array | None = None) -> tuple[Array, Array]:
        """Each candidate's M-scale, by Newton steps on its logarithm, and its residuals."""
        resid = self.y - fits @ self.Z.T
        squared = np.square(resid)
        if scale is None:
            rank = min(int((1 - self._target) * len(self.y)), len(self.y) - 1)
            scale = np.sqrt(np.partition(squared, rank, axis=1)[:, rank]) / NORMAL_MAD
        scale = np.maximum(scale, self._floor)
        for _ in range(steps):
            room = _room(squared, scale[:, None])
            weights = room * room
            second = weights @ self._shares
            weights *= room
            scale = np.maximum(
                _scale_step(scale, second, weights @ self._shares, self._target), self._floor
            )
        return scale, resid

    def refine(self, fits: Array, steps: int) -> tuple[Array, Array]:
        """The candidates after some reweighting steps, best first, with their scales."""
        scale = None
        for _ in range(steps):
            scale, resid = self.scales(fits, 1, scale)
            weights = np.square(_room(np.square(resid), scale[:, None])) * self._shares
            moves = self.weighted_fits(weights, resid)
            fits = fits + moves
            if np.all(np.linalg.norm(moves, axis=1) < 1e-3 * scale):
                break
        scale, _ = self.scales(fits, 2 if steps < 2 else 4)
        order = np.argsort(scale, kind="stable")
        return fits[order], scale[order]

    def weighted_fits(self, weights: Array, resid: Array) -> Array:
        size = self.Z.shape[1]
        if len(weights) > size and size <= 40:
            products = (self.Z[:, :, None] * self.Z[:, None, :]).reshape(len(self.Z), -1)
            grams = (weights @ products).reshape(-1, size, size)
        else:
            grams = np.array([gram(self.Z, each) for each in weights])
        return _ridge_solve(grams, (weights * resid) @ self.Z)

    def subset_fits(self, base: Array, count: int, rng: np.random.Generator) -> Array:
        size = self.Z.shape[1]
        subsets = rng.random((count, len(self.y))).argpartition(size - 1, axis=1)[:, :size]
        rows, resid = self.Z[subsets], (self.y - self.Z @ base)[subsets]
        columns = rows.transpose(0, 2, 1)
        return base + _ridge_solve(columns @ rows, (columns @ resid[..., None])[..., 0])


def _room(squared: Array, scale: float | Array) -> Array:
    """1 − (r / cs)², floored at zero: the bisquare's weight is its square, and 1 − ρ its cube."""
    room = squared * (-1 / (_BISQUARE * scale) ** 2)
    room += 1
    return np.maximum(room, 0.0, out=room)


def _scale_step(scale: Array, second: Array, third: Array, target: float) -> Array:
    rate = np.maximum(6 * (second - third), 0.05)
    return scale * np.exp(np.clip((1 - third - target) / rate, -2.0, 2.0))


def _ridge_solve(grams: Array, moments: Array) -> Array:
    size = grams.shape[-1]
    ridge = _RIDGE * (np.trace(grams, axis1=1, axis2=2) / size + 1e-3)
    grams[:, np.arange(size), np.arange(size)] += ridge[:, None]
    return np.linalg.solve(grams, moments[..., None])[..., 0]


def s_estimate(design: Design, seed: int | None, nobs: float | None = None) -> SEstimate:
    """Minimize the bisquare M-scale of the residuals (Salibián-Barrera and Yohai, 2006).

    Exact fits to seeded subsets are screened on a few hundred rows and refined on a few thousand.
    They are joined by three fits that need no luck, since subsets of many rows are seldom clean:
    the median regression, and the fits to the rows central in X and to those central in y.

    With ``nobs``, the winner is iterated to convergence on all the rows, with n − p as the scale's
    divisor; without, it is only a start.
    """
    size, root = design.n_columns, design.root
    pool = design.rows.sample(_POOL)
    if pool.offset is not None:
        pool = replace(pool, y=pool.y - pool.offset, offset=None)
    pooled = Objective(design.with_rows(MemoryRows(pool), pool.total_weight()), Check(0.5))
    start = pooled.least_squares()
    order = _canonical_order(pool, start)
    many = _spread(pool, order, max(2000, 10 * size))
    few = _spread(pool, order, max(300, 5 * size))
    columns, _, _, standardized = standardized_columns(many.X)
    # A rare level may be missing from the samples, and then keeps its value in the median fit.
    if columns.size >= size - 1:
        pooled = Objective(design.with_rows(MemoryRows(many), many.total_weight()), pooled.loss)
    median_fit = anneal(pooled, start, Controls(), 0.02).theta
    base = median_fit @ design.gram @ root

    deviations = np.abs(many.y - np.median(many.y))
    floor = 1e-12 * float(np.median(np.abs(many.y)) or np.abs(pool.y).mean() or 1.0)
    spare = max(1 - size / (nobs or design.total_weight), 0.05)
    coarse, fine = (_Search(block, root, spare, floor) for block in (few, many))
    remoteness = np.einsum("ij,ij->i", standardized, standardized), deviations
    central = np.array([each <= np.median(each) for each in remoteness]) / len(many)
    resid = fine.y - fine.Z @ base
    sure = np.vstack([base, base + fine.weighted_fits(central, resid)])

    # Enough to miss a clean subset once in 10,000 with half of the rows bad, as far as time allows.
    count = int(min(max(10 * 2.0 ** min(size, 9), 100), 500, 5000 / size, max(2e5 / size**2, 4)))
    drawn = coarse.subset_fits(base, count, np.random.default_rng(seed))
    screened = coarse.refine(drawn, 1)[0][: max(count // 20, 1)]
    rivals = coarse.refine(screened, 3)[0]
    finalists = fine.refine(np.vstack([rivals[:5], sure]), 3)[0]
    fits, scales = fine.refine(finalists[: 3 if size <= 40 else 1], 20 if len(many) < 500 else 3)
    coefs, scale = root @ fits[0], float(scales[0])
    if scale <= 1e4 * floor:
        coefs, scale = exact_plane(design, coefs, 1e5 * floor), 0.0
    elif nobs is not None:
        coefs, scale = _converge(design, coefs, scale, 0.5 * spare, floor)
    return SEstimate(coefs, scale, np.vstack([fits[1:], finalists[1:], rivals, sure]) @ root.T)


def _canonical_order(pool: Block, coefs: Array) -> Array:
    """The rows by the size of their residuals: an order that no shuffle of the data can change."""
    sizes = np.abs(pool.y - pool.X @ coefs)
    order = np.argsort(sizes)
    apart = np.diff(sizes[order]) > 1e-11 * sizes.mean()
    if np.count_nonzero(~apart) <= len(pool) // 10_000:  # a few tie by chance among many rows
        return order
    # Discrete data tie, and rounding would order them: their own values do instead.
    mixed = pool.X @ np.random.default_rng(0).random(pool.X.shape[1])
    keys = (pool.weigh(np.ones(len(pool))), mixed, pool.y)
    return order[np.lexsort([*(key[order] for key in keys), np.r_[0, np.cumsum(apart)]])]


def _spread(pool: Block, order: Array, count: int) -> Block:
    """About ``count`` rows at even steps through the ordered pool."""
    if order.size > 1.5 * count:
        order = order[((np.arange(count) + 0.5) * (order.size / count)).astype(np.intp)]
    block = pool.take(order)
    return replace(block, X=dense(block.X))


def _residuals(block: Block, coefs: Array) -> Array:
    return block.y - block.X @ coefs - (0.0 if block.offset is None else block.offset)


def _weighted_move(design: Design, normal: Array, moments: Array) -> Array:
    return positive_inverse(normal / design.total_weight + _RIDGE * design.gram) @ (
        moments / design.total_weight
    )


def exact_plane(design: Design, coefs: Array, tolerance: float) -> Array:
    """The least-squares plane through the rows within ``tolerance`` of the given one."""
    for _ in range(2):

        def totals(block: Block, coefs: Array = coefs) -> tuple[Array, Array]:
            resid = _residuals(block, coefs)
            weights = block.weigh(1.0 * (np.abs(resid) <= tolerance))
            return gram(block.X, weights), (weights * resid) @ block.X

        coefs = coefs + _weighted_move(design, *design.rows.sum(totals))
    return coefs


def _converge(
    design: Design, coefs: Array, scale: float, target: float, floor: float
) -> tuple[Array, float]:
    for _ in range(500):

        def totals(block: Block, coefs: Array = coefs, scale: float = scale) -> tuple[Array, ...]:
            resid = _residuals(block, coefs)
            room = _room(resid**2, scale)
            weights = block.weigh(room**2)
            normal, moments = gram(block.X, weights), (weights * resid) @ block.X
            return normal, moments, weights.sum(), weights @ room

        normal, moments, second, third = design.rows.sum(totals)
        move, weight = _weighted_move(design, normal, moments), design.total_weight
        previous = scale
        scale = float(_scale_step(np.array(scale), second / weight, third / weight, target))
        coefs = coefs + move
        if scale <= 1e4 * floor:
            return exact_plane(design, coefs, 1e5 * floor), 0.0
        # The scale is stationary in the coefficients, so it settles long before they do.
        if move @ design.gram @ move < (1e-5 * scale) ** 2 and abs(scale / previous - 1) < 1e-9:
            break
    return coefs, scale
