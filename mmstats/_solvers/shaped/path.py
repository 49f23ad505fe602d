"""Total-variation weights: the largest that matters, paths down from it, and cross-validation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.modes import fit_shapes
from mmstats._typing import Array

_MOST_STEPS = 40
_STEPS_PAST_THE_BEST = 4


def _ratios(problem: Problem) -> Array:
    """The factor between neighbouring alphas; a higher order needs more for the same change."""
    return np.array([1.5 + 0.5 * (curve.shape.tv_order or 0) for curve in problem.space.curves])


def flattest(problem: Problem, which: Array) -> tuple[ShapedFit, Array]:
    """The fit in which ``which`` curves have no variation, and alphas that just suffice for it."""
    space, y = problem.space, problem.rows.y
    spread = float(np.abs(y - np.median(y)).mean()) or 1.0
    pull = 1.0
    if problem.loss.smooth:
        aux = np.full(problem.loss.n_aux, -np.log(spread) + 3)
        pull = float(problem.loss.bound(aux)) * (spread + problem.loss.likelihood)
    reach = np.array([curve.span ** (curve.shape.tv_order or 0) for curve in space.curves])
    flat = problem.with_alphas(np.where(which, 10 * pull * reach, space.alphas))
    fit = fit_shapes(flat, exhaustive=False)
    slope = fit.optimum.row_duals / space.n_rows
    largest = [_largest_dual(curve, slope) for curve in space.curves]
    return fit, np.where(which, np.maximum(largest, 1e-12 * pull * reach), space.alphas)


def _largest_dual(curve: Curve, slope: Array) -> float:
    order = curve.shape.tv_order or 0
    pulls = np.bincount(curve.codes, slope, curve.n_nodes)
    if curve.shape.grid:
        columns = pulls.reshape(-1, curve.height)
        level = columns.mean(axis=1, keepdims=True)
        return float(max(np.abs((columns - level).cumsum(1)).max(), np.abs(level.cumsum()).max()))
    if order != curve.order:
        curve = Curve(replace(curve.shape, bend=0))
    gradient = np.pad(pulls, (0, curve.size - pulls.size))
    curve.reduce(gradient)
    return float(np.abs(curve.levels(gradient)[order + 1]).max() * curve.span**order)


def _descent(
    problem: Problem, alphas: Iterator[Array], near: ShapedFit | None
) -> Iterator[ShapedFit]:
    for each in alphas:
        near = fit_shapes(problem.with_alphas(each), near, exhaustive=False)
        yield near


def fit_at_alphas(
    problem: Problem, exhaustive: bool = True, near: ShapedFit | None = None
) -> ShapedFit:
    """The fit at the problem's alphas. A non-convex loss is followed there from a flat curve."""
    penalized = np.array([curve.shape.tv_order is not None for curve in problem.space.curves])
    if near is None and penalized.any() and not problem.loss.convex:
        near, top = flattest(problem.rough(), penalized)
        wanted, ratios = np.array(problem.space.alphas), _ratios(problem)
        steps = (top / ratios**count for count in range(_MOST_STEPS))
        path = (np.maximum(each, wanted) for each in steps if np.any(each > wanted))
        for each in _descent(problem.rough(), path, near):
            near = each
            if near.degenerate:
                break
    return fit_shapes(problem, near, exhaustive)


def spread_folds(problem: Problem, count: int, rng: np.random.Generator) -> Array:
    """Random folds that are even along the first curve: each run of rows gives one to each."""
    rows = np.argsort(problem.space.codes[0] + rng.random(len(problem.rows)))
    runs = rng.permuted(np.tile(np.arange(count), (-(-rows.size // count), 1)), axis=1)
    folds = np.empty(rows.size, dtype=np.intp)
    folds[rows] = runs.ravel()[: rows.size]
    return folds


def cross_validate(
    problem: Problem, which: Array, folds: Array, advance: Callable[[], None]
) -> tuple[Array, dict[int, Array]]:
    """Choose the alphas of ``which`` curves: together first, if several, then one at a time.

    Also gives, for each of them, rows of the alphas tried, their losses and those losses' errors.
    """
    problem = problem.rough()
    splits = [
        (problem.take(np.flatnonzero(folds != fold)), problem.take(np.flatnonzero(folds == fold)))
        for fold in np.unique(folds)
    ]
    shares = np.bincount(np.unique(folds, return_inverse=True)[1], problem.weights)
    alphas, records = np.array(problem.space.alphas), {}
    alone = [np.arange(which.size) == position for position in np.flatnonzero(which)]
    for moving in [which] * (len(alone) > 1) + alone:
        top = flattest(problem.with_alphas(alphas), moving)[1]
        path = top / np.where(moving, _ratios(problem), 1.0) ** np.arange(_MOST_STEPS)[:, None]
        losses = _held_out_losses(splits, path, shares, advance)
        scores = np.average(losses, axis=1, weights=shares)
        alphas, position = path[np.argmin(scores)], int(np.argmax(moving))
        errors = losses.std(axis=1, ddof=1) / np.sqrt(len(splits))
        records[position] = np.array([path[: scores.size, position], scores, errors])
    return alphas, records


def _held_out_losses(
    splits: list[tuple[Problem, Problem]], path: Array, shares: Array, advance: Callable[[], None]
) -> Array:
    """A row for each alpha, until the loss has turned up for good or a fit degenerates."""
    descents = [_descent(train, iter(path), None) for train, _ in splits]
    losses: list[list[float]] = []
    for fits in zip(*descents, strict=True):
        if losses and any(fit.degenerate for fit in fits):
            break
        losses.append([_score(fit, *split) for fit, split in zip(fits, splits, strict=True)])
        advance()
        best = int(np.argmin(np.average(losses, axis=1, weights=shares)))
        # Large alphas can all give much the same poor fit, so a rise counts only if it is clear.
        rise = np.subtract(losses[-1], losses[best])
        clear = rise.mean() > 2 * rise.std(ddof=1) / np.sqrt(rise.size)
        if len(losses) - best > _STEPS_PAST_THE_BEST * (1 if clear and best else 3):
            break
    return np.array(losses)


def _score(fit: ShapedFit, train: Problem, test: Problem) -> float:
    eta = test.predictor(test.space.adopted(train.space, fit.theta))
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(test.loss.totals(test.rows, eta, fit.aux).value)
    return min(total / len(test.rows), 1e100) if np.isfinite(total) else 1e100
