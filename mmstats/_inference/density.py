"""The density of the response at a fitted quantile, which is the Hessian of the check loss."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from statistics import NormalDist, median
from typing import cast

import numpy as np

from mmstats._inference.fit import Fit
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import gram, positive_inverse
from mmstats._linalg.order import interpolated_quantile
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._linalg.selection import quantile_over
from mmstats._losses.check import Check
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import finish_exactly
from mmstats._solvers.objective import Objective
from mmstats._typing import Array

NORMAL = NormalDist()
_MOST_CROSSED = 0.25


def hall_sheather(q: float, n: float) -> float:
    """Hall and Sheather's (1988) bandwidth, in probability, for 95% intervals."""
    z = NORMAL.inv_cdf(q)
    shape = 1.5 * NORMAL.pdf(z) ** 2 / (2 * z * z + 1)
    return (NORMAL.inv_cdf(0.975) ** 2 * shape / n) ** (1 / 3)


def half_window(q: float, n: float) -> float:
    """That bandwidth, halved until q ± h are both quantiles."""
    h = hall_sheather(q, n)
    while h >= min(q, 1 - q):
        h /= 2
    return h


def levels_of(fit: Fit) -> Array:
    return cast(Check, fit.objective.loss).levels


def residuals_of(fit: Fit) -> Callable[[Block], Array]:
    """A function for a block's (K, n) residuals, which are exactly zero on the plane."""
    objective, predictor, theta = fit.objective, fit.objective.predictor, fit.theta
    loss = cast(Check, objective.loss)
    noise = _rounding(fit, np.abs(theta))

    def residuals(block: Block) -> Array:
        resid = np.array([each for _, each in loss.residuals(block.y, *predictor(block, theta))])
        resid[np.abs(resid) <= noise + 1e-12 * np.abs(block.y)] = 0.0
        return resid

    return residuals


def _rounding(fit: Fit, reach: Array) -> float:
    """The rounding error of fitted values, which remains where they and y are zero."""
    design = fit.objective.design
    sizes = np.abs(design.rows.sample(100_000).y)
    sizes = sizes[sizes > 0]
    typical = np.sort(sizes[:: sizes.size // 500 + 1])
    terms = reach[: design.n_columns] @ np.sqrt(np.diagonal(design.gram))
    return 1e-12 * float(terms + (typical[typical.size // 2] if typical.size else 0.0))


def split_axes(root: Array, matrix: Array) -> tuple[Array, Array]:
    """W with WWᵀ a generalised inverse of a semidefinite matrix, and its null space."""
    values, axes = np.linalg.eigh(root.T @ matrix @ root)
    used = values > 1e-11 * values[-1]
    return root @ axes[:, used] / np.sqrt(values[used]), root @ axes[:, ~used]


def own_weights(block: Block) -> Array:
    """Each row's weight apart from its count."""
    weights = block.weigh(np.ones(len(block)))
    return weights if block.counts is None else weights / block.counts


def weighted_hessian(objective: Objective, densities: Callable[[Block], Array]) -> Array:
    """The mean over rows and levels of f·zzᵀ, for densities f of shape (K, n)."""
    contrasts = cast(Check, objective.loss).contrasts

    def total(block: Block) -> Array:
        weights = block.weigh(densities(block)) / len(contrasts)
        cross = contrasts.T @ (weights @ block.X)
        corner = gram(contrasts, weights.sum(axis=1))
        return np.block([[gram(block.X, weights.sum(axis=0)), cross.T], [cross, corner]])

    return objective.design.rows.sum(total, len(contrasts)) / objective.design.total_weight


def is_informative(objective: Objective, hessian: Array) -> bool:
    """Whether the densities are positive in every direction, and not just by rounding."""
    root = objective.whitener()
    whitened = root.T @ hessian @ root
    try:
        inverse = positive_inverse(whitened)
    except np.linalg.LinAlgError:
        return False
    return bool(inverse.diagonal().max() * median(whitened.diagonal().tolist()) < 1e8)


def difference_hessian(
    fit: Fit, lower: Array, upper: Array, h: float, steady: bool = False
) -> Array | None:
    """Hendricks and Koenker's (1992) estimate, from the fits at q − h and q + h.

    None where those fits cross or coincide on too many rows to say anything. Rows where they
    nearly cross get huge densities, and so small errors; ``steady`` keeps the distance between
    the fits above its own sampling noise, or half its mean if that is less.
    """
    objective = fit.objective
    step, reach = upper - lower, np.abs(upper) + np.abs(lower)
    size = float(np.sqrt(step @ objective.design.gram @ step))
    noise = 1e-9 * size + _rounding(fit, reach)
    least = 0.0
    if steady:
        mean = float(objective.design.constant @ objective.design.gram @ step)
        least = mean * min(math.sqrt(2 * objective.size / (h * fit.nobs)), 0.5)

    def totals(block: Block, filler: float = 0.0) -> tuple[Array, Array]:
        spread = block.X @ step
        crossed = spread <= noise
        spread = np.maximum(spread, least)
        density = np.where(spread <= noise, filler, 2 * h / np.maximum(spread, noise + 1e-300))
        return gram(block.X, block.weigh(density)), block.total(1.0 * crossed)

    total, crossed = objective.design.rows.sum(totals)
    if crossed > _MOST_CROSSED * fit.nobs:
        return None
    if not is_informative(objective, total):
        # Both fits pass through the only row of a level; it is given the typical density.
        total, _ = objective.design.rows.sum(partial(totals, filler=2 * h / size))
    return total / fit.nobs


def window_hessian(fit: Fit) -> Array | None:
    """For a composite fit: the share of the rows between the planes at q − h and q + h."""
    objective, predictor, theta = fit.objective, fit.objective.predictor, fit.theta
    levels = levels_of(fit)
    # The windows of the levels pool their rows, so each can be narrower than it would be alone.
    h = np.array([half_window(q, fit.nobs * levels.size) for q in levels])

    def centred(block: Block) -> Array:
        return block.y - predictor(block, theta)[0]

    edges = quantile_over(objective.design.rows, centred, np.array([levels - h, levels + h]))
    low, high = edges[..., None]
    width = high - low
    if not np.all(width > 1e-9 * np.abs(edges).max() + _rounding(fit, np.abs(theta))):
        return None

    def densities(block: Block) -> Array:
        resid = centred(block)
        # The rows that are the window's edges count half, whichever way they are rounded.
        inside = np.minimum(resid - low, high - resid) / width
        return (0.5 * (inside > 1e-9) + 0.5 * (inside > -1e-9)) / width

    hessian = weighted_hessian(objective, densities)
    return hessian if is_informative(objective, hessian) else None


def kernel_densities(fit: Fit, narrowing: float = 1.0) -> Callable[[Block], Array] | None:
    """A function for the normal kernel at each residual, with the bandwidth of R's ``"ker"``."""
    if fit.ends:
        # Midway between two optima, a level may have no row near the plane.
        found = [each for end in fit.ends if (each := kernel_densities(fit.at(end), narrowing))]
        return (lambda block: np.mean([each(block) for each in found], axis=0)) if found else None
    residuals, sample = residuals_of(fit), fit.objective.design.rows.sample(100_000)
    weighted = residuals(sample)[0] * own_weights(sample)
    counts = sample.counts
    deviation = math.sqrt(
        np.average((weighted - np.average(weighted, weights=counts)) ** 2, weights=counts)
        * fit.nobs
        / max(fit.nobs - 1, 1)
    )
    first, third = interpolated_quantile(weighted, np.array([0.25, 0.75]), counts)
    spread = min(deviation, (third - first) / 1.34) or deviation
    if spread == 0:
        return None
    windows = [(q, half_window(q, fit.nobs)) for q in levels_of(fit)]
    widths = spread * np.array(
        [[NORMAL.inv_cdf(q + h) - NORMAL.inv_cdf(q - h)] for q, h in windows]
    )

    def densities(block: Block) -> Array:
        rates = own_weights(block) * narrowing / widths
        z = np.clip(residuals(block) * rates, -30, 30)
        return np.exp(-0.5 * z * z) * rates / math.sqrt(2 * math.pi)

    return densities


def kernel_hessian(fit: Fit) -> Array | None:
    """Powell's (1991) estimate."""
    densities = kernel_densities(fit)
    if densities is None:
        return None
    hessian = weighted_hessian(fit.objective, densities)
    return hessian if is_informative(fit.objective, hessian) else None


def sparsities(fit: Fit) -> Array | None:
    """One over a density common to all rows, at each level, as R's ``se="iid"`` defines it.

    It is the median-regression slope of the smallest non-zero residuals on their ranks.
    """
    block, width = fit.objective.design.rows.whole(), fit.objective.design.n_columns
    weighted = residuals_of(fit)(block) * own_weights(block)
    if block.counts is not None:
        weighted = np.repeat(weighted, block.counts.astype(int), axis=1)
    n, found = weighted.shape[1], []
    for q, resid in zip(levels_of(fit), weighted, strict=True):
        off_plane = resid[resid != 0]
        count = max(width + 1, math.ceil(n * hall_sheather(q, n))) + 1
        nearest = np.sort(off_plane[np.argsort(np.abs(off_plane), kind="stable")[:count]])
        if nearest.size < 3 or nearest[0] == nearest[-1]:
            return None
        ranks = np.arange(nearest.size) / (n - width)
        line = Block(np.column_stack([np.ones(ranks.size), ranks]), nearest)
        median_line = Objective(Design(MemoryRows(line)), Check(0.5))
        start = median_line.least_squares()[None]
        found.append(finish_exactly(CheckTerms(median_line), start).thetas[0, 1])
    return np.array(found) if min(found) > 1e-9 * np.abs(weighted).mean() else None
