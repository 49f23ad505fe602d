"""Running replicates in batches, and the intervals that are read from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mmstats._inference.clusters import cluster_scores
from mmstats._inference.distributions import critical_value
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.held_scale import for_replicates
from mmstats._inference.schemes import Scheme, mirrored
from mmstats._linalg.matrix import gram
from mmstats._linalg.rows import Block
from mmstats._losses.coupled import centred
from mmstats._messages import listed, warn
from mmstats._parallel import in_parallel
from mmstats._progress import progress_bar
from mmstats._solvers.linear.exact import band_size
from mmstats._solvers.objective import Objective
from mmstats._solvers.replicates import ReweightingReplicator, replicator
from mmstats._solvers.shaped.curve import CurveTable
from mmstats._solvers.smooth import pilot_size
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

INTERVALS = ("percentile", "basic", "normal", "bca")
_GATHERED_CELLS = 1 << 24
_BATCH_CELLS = 1 << 19


@dataclass(frozen=True)
class Plan:
    """How many replicates of which kind, and how to run them."""

    scheme: Scheme
    reps: int
    seed: int
    n_jobs: int = 1
    progress: bool = True


class Replicates(NamedTuple):
    """Each replicate's params, NaN if it failed; which it cannot identify; its curves' errors."""

    params: Array
    lost: Array
    curves: tuple[CurveTable, ...] | None = None
    aux: Array | None = None  # for a likelihood whose aux is not among its params

    @classmethod
    def of(cls, params: Array, curves: tuple[CurveTable, ...] | None = None) -> Replicates:
        return cls(params, np.zeros(params.shape, dtype=bool), curves)

    @classmethod
    def at(cls, fit: Fit, thetas: Array, lost: Array | None = None) -> Replicates:
        """From each replicate's theta."""
        loss, found = fit.objective.loss, cls.of(fit.coordinates.params(thetas))
        if loss.likelihood and loss.n_aux and not fit.coordinates.matrix[:, [-1]].sum():
            found = found._replace(aux=thetas[:, -loss.n_aux :])
        return found if lost is None else found._replace(lost=lost)


# From a batch of perturbed objectives, and their count, to a row of numbers for each.
BatchSolver = Callable[[Objective, int], Array]


def resample(
    objective: Objective, scores: Scores, plan: Plan, solve: BatchSolver, batch: int | None = None
) -> Array:
    """Perturb the objective as the plan says, and solve every replicate."""

    def task(seed: int, count: int) -> Array:
        return solve(plan.scheme.perturb(objective, scores, seed, count), count)

    return run_batches(task, plan, batch or batch_size(objective, plan.reps))


def one_by_one(solve: Callable[[Objective], Array | float | None], width: int) -> BatchSolver:
    """For replicates that share no work. ``solve`` gives None for one that fails."""

    def solve_batch(replicates: Objective, count: int) -> Array:
        found = (solve(replicates.replicates(which)) for which in range(count))
        return np.array([np.full(width, np.nan if each is None else each) for each in found])

    return solve_batch


def covariance(draws: Array) -> Array:
    """Each entry comes from the replicates that have both of its params."""
    known = ~np.isnan(draws)
    pairs = known.T.astype(float) @ known
    means = np.where(known, draws, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, draws - means, 0.0)
    return centred.T @ centred / np.where(pairs > 1, pairs - 1, np.nan)


def run_batches(task: Callable[[int, int], Array], plan: Plan, batch: int) -> Array:
    """Stack ``task(seed, count)`` over batches whose seeds and sizes do not depend on n_jobs."""
    counts = [min(batch, plan.reps - at) for at in range(0, plan.reps, batch)]
    seeds = np.random.SeedSequence(plan.seed).generate_state(len(counts), np.uint64).tolist()
    done = []
    with progress_bar("Bootstrap", plan.reps, plan.progress) as progress:
        for part in in_parallel(task, zip(seeds, counts, strict=True), plan.n_jobs):
            done.append(part)
            progress.advance(len(part))
    return np.concatenate(done)


def batch_size(objective: Objective, reps: int) -> int:
    rows = objective.design.rows
    if not rows.in_memory:
        if objective.loss.smooth:
            return reps
        # An exact replicate gathers its own rows near the plane, and weights for a sample.
        size = objective.size
        cells = size * band_size(rows.n_rows * (objective.loss.n_aux + 1), size)
        return int(np.clip(_GATHERED_CELLS // (cells + pilot_size(objective)), 1, reps))
    cells = rows.n_rows * (objective.loss.n_outputs + objective.loss.n_aux)
    return int(np.clip(_BATCH_CELLS // cells, 8, 256))


def draw_thetas(fit: Fit, plan: Plan) -> tuple[Array, Array]:
    """A theta for each replicate (NaN if it failed), and the params that it cannot identify."""
    whole, fit = fit.theta, for_replicates(fit)
    objective, scores, scheme = fit.objective, fit.scores(), plan.scheme
    perturb = partial(scheme.perturb, objective, scores)
    cramped = fit.theta.size < whole.size
    # On few rows a tilt often leaves a bounded loss no minimum.
    if (
        scheme.method == "wild"
        and not objective.loss.convex
        and (cramped or fit.nobs < 10 * objective.size)
    ):
        perturb, cramped = partial(scheme.flip, mirrored(fit)), True
    solve = (
        ReweightingReplicator(objective, fit.theta, fit.solve)
        if cramped
        else replicator(objective, fit.theta, fit.solve, plan.reps)
    )
    fragile = scheme.drops_rows and _may_lose_columns(objective, scheme)
    to_params = fit.coordinates.matrix

    def task(seed: int, count: int) -> Array:
        replicates = perturb(seed, count)
        lost = np.zeros((count, len(to_params)))
        if fragile:
            lost = _unidentified(replicates, to_params)
        return np.hstack([solve(replicates, count), lost])

    found = run_batches(task, plan, batch_size(objective, plan.reps))
    held = np.tile(whole[objective.size :], (len(found), 1))
    return np.hstack([found[:, : objective.size], held]), found[:, objective.size :] > 0


def _may_lose_columns(objective: Objective, scheme: Scheme) -> bool:
    """Whether a direction rests on so few rows, or clusters, that a replicate may lack them all."""
    design = objective.design
    block = design.rows.whole()
    # Some direction holds this much of a row's leverage only if few other rows share it.
    shares: Array = block.weigh(design.rows.per_row(design.leverage)) / design.total_weight
    if scheme.groups is not None:
        shares = np.bincount(scheme.groups, shares)
    return bool(shares.max() * scheme.block_length > 0.05)


def _unidentified(replicates: Objective, to_params: Array) -> Array:
    design, block = replicates.design, replicates.design.rows.whole()
    assert block.weights is not None
    Z, width = block.X @ design.root, design.n_columns
    if not replicates.loss.sees_constant:
        # Where no constant counts, a level that is lost leaves its column constant.
        counted = block.weights * block.extra.get("informative", 1.0)
        each = (replace(block, X=Z, weights=weights) for weights in counted)
        grams = np.array([gram(centred(one), one.weights) for one in each])
    elif width <= 12:
        grams = block.weights @ (Z[:, :, None] * Z[:, None, :]).reshape(len(Z), -1)
    else:
        grams = np.array([gram(Z, weights) for weights in block.weights])
    grams = grams.reshape(-1, width, width) / design.total_weight
    loadings = to_params @ replicates.whitener()
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    by_output = loadings[:, : replicates.n_coefs].reshape(len(loadings), -1, width)
    lost = np.zeros((len(grams), len(to_params)))
    for which in np.flatnonzero(np.linalg.eigvalsh(grams)[:, 0] < 1e-10):
        values, axes = np.linalg.eigh(grams[which])
        lost[which] = np.abs(by_output @ axes[:, values < 1e-10]).max(axis=(1, 2)) > 1e-6
    return lost


def checked_against(
    errors: Array, draws: Array, names: tuple[str, ...], fit: Fit
) -> tuple[Array, tuple[str, ...]]:
    """The draws, NaN where they vary by rounding alone, and how they belie the analytic errors."""
    known = np.ma.masked_invalid(draws)
    spread, size = known.std(axis=0).filled(np.nan), np.abs(known.mean(axis=0).filled(0.0))
    # An analytic error of zero belongs to a coefficient that a constraint fixes.
    still = ((spread <= 1e-10 * size) | (spread < 1e-6 * errors)) & (errors != 0)
    fold = 3 if len(draws) >= 50 else 10
    # On few rows a coefficient, the analytic errors of a non-convex fit are often the far larger.
    # Among many coefficients, some of any fit's are so by chance.
    steady = (fit.objective.loss.convex and len(names) <= 12) or fit.nobs >= 50 * (len(names) + 1)
    wider, narrower = (~still & (errors > 0)) & [spread > fold * errors, fold * spread < errors]
    apart = wider | (narrower & steady)
    labels, doubts = np.array(names, dtype=object), []
    if still.any():
        doubts.append(
            f"The replicates of {listed(labels[still])} differ by rounding alone, as when a "
            "coefficient rests on one row or a mass point. Their bootstrap errors are not defined."
        )
    if apart.any():
        doubts.append(
            f"The bootstrap errors of {listed(labels[apart])} are more than threefold apart from "
            "the fit's own. A few rows or replicates decide them, so trust neither; the percentile "
            "interval is the safer summary."
        )
    notes = tuple(warn(message, InferenceWarning) for message in doubts)
    if narrower.any() and not steady:
        notes += (
            f"The fit's own errors of {listed(labels[narrower])} are more than threefold the "
            "bootstrap's. On so few rows a coefficient they err on the large side.",
        )
    return np.where(still, np.nan, draws), notes


def acceleration(fit: Fit, hessian: Array, groups: Any) -> Array:
    """BCa's acceleration for each parameter: a sixth of the skewness of its influence."""
    influence = -np.linalg.solve(hessian, fit.coordinates.matrix.T)
    scores, rows = fit.scores(), fit.objective.design.rows

    def moments(block: Block) -> tuple[Array, Array]:
        counts = np.ones(len(block)) if block.counts is None else block.counts
        values = scores(block) @ influence * (block.weigh(1 / counts))[:, None]
        return counts @ values**2, counts @ values**3

    if groups is None:
        second, third = rows.sum(moments, len(hessian))
    else:
        values = cluster_scores(rows, scores, (groups,))[0] @ influence
        second, third = (values**2).sum(axis=0), (values**3).sum(axis=0)
    return third / (6 * np.maximum(second, 1e-200) ** 1.5)


def interval(
    method: str,
    estimates: Array,
    draws: Array,
    alpha: float,
    n_groups: int = 0,
    accelerations: Array | None = None,
) -> Array:
    """Percentile, basic or BCa limits, (k, 2), from draws that may hold NaN.

    Resampling G clusters spreads too little, so their levels are widened to what Student's t
    with G − 1 degrees of freedom would give (Hesterberg, 2015).
    """
    z = critical_value(alpha, None)
    if n_groups:
        z = critical_value(alpha, n_groups - 1) * np.sqrt(n_groups / (n_groups - 1))
    limits = np.full((estimates.size, 2), np.nan)
    for k, (estimate, values) in enumerate(zip(estimates, draws.T, strict=True)):
        values, ends = values[~np.isnan(values)], np.array([-z, z])
        if values.size < 2:
            continue
        if accelerations is not None:
            below = np.mean(values < estimate) + 0.5 * np.mean(values == estimate)
            bias = special.ndtri(np.clip(below, 0.5 / values.size, 1 - 0.5 / values.size))
            ends = bias + (bias + ends) / np.maximum(1 - accelerations[k] * (bias + ends), 1e-3)
        limits[k] = np.quantile(values, special.ndtr(ends), method="weibull")
    return 2 * estimates[:, None] - limits[:, ::-1] if method == "basic" else limits
