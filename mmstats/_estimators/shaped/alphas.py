"""Choosing the weights of total variation by cross-validation."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mmstats._estimators.cross_validation import Folds, HeldOut, balanced, cross_validate
from mmstats._estimators.shaped.design import ShapedDesign
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.modes import fit_shapes
from mmstats._solvers.shaped.path import falling_alphas, flattest
from mmstats._typing import Array
from mmstats.errors import DataError

_STEPS_PAST_THE_BEST = 4


def choose_alphas(
    design: ShapedDesign, whole: Problem, folds: Folds
) -> tuple[Problem, tuple[Array | None, ...]]:
    """The problem at the best alphas: chosen together first, if several, then one at a time.

    Also gives, for each curve, rows of the alphas tried, their losses and those losses' errors.
    """
    problem, rows = design.expanded(whole)
    codes, problem = _fold_of_rows(problem, rows, folds), problem.rough()
    splits = [
        (problem.take(np.flatnonzero(codes != fold)), problem.take(np.flatnonzero(codes == fold)))
        for fold in range(folds.count)
    ]
    score = partial(_score, splits, np.bincount(codes, problem.weights))
    which = np.array([term.cross_validated for term in design.terms])
    alphas, tried = np.array(problem.space.alphas), list[Array | None]([None] * which.size)
    alone = [np.arange(which.size) == position for position in np.flatnonzero(which)]
    for moving in [which] * (len(alone) > 1) + alone:
        path = falling_alphas(problem, flattest(problem.with_alphas(alphas), moving)[1], moving)
        losses, shares, _ = cross_validate(score, path, replace(folds, n_jobs=1), _has_turned)
        losses = losses[:, ~np.isnan(losses).any(axis=0)]
        scores = np.average(losses, axis=0, weights=shares)
        alphas, position = path[np.argmin(scores)], int(np.argmax(moving))
        errors = losses.std(axis=0, ddof=1) / np.sqrt(folds.count)
        tried[position] = np.array([path[: scores.size, position], scores, errors])
    return whole.with_alphas(tuple(alphas.tolist())), tuple(tried)


def _fold_of_rows(problem: Problem, rows: Array, folds: Folds) -> Array:
    """Drawn folds are even along the first curve: each run of rows gives one to each."""
    count, rng = folds.count, np.random.default_rng(folds.seed)
    if folds.codes is not None:
        return folds.codes[rows]
    if rows.size < 2 * count:
        raise DataError(
            f"{rows.size} rows are too few to choose alpha by {count}-fold cross-validation. "
            "Give the tv term an alpha."
        )
    if folds.units is not None:
        return balanced(np.zeros(folds.units.max() + 1), count, rng)[folds.units[rows]]
    order = np.argsort(problem.space.codes[0] + rng.random(rows.size))
    runs = rng.permuted(np.tile(np.arange(count), (-(-rows.size // count), 1)), axis=1)
    codes = np.empty(rows.size, dtype=np.intp)
    codes[order] = runs.ravel()[: rows.size]
    return codes


def _score(
    splits: list[tuple[Problem, Problem]],
    shares: Array,
    fold: int,
    alphas: Array,
    near: ShapedFit | None,
) -> HeldOut:
    """A fold's loss at one row of alphas; NaN once its fit degenerates."""
    train, test = splits[fold]
    fit = fit_shapes(train.with_alphas(alphas[0]), near, exhaustive=False)
    eta = test.predictor(test.space.adopted(train.space, fit.theta))
    with np.errstate(over="ignore", invalid="ignore"):
        total = float(test.loss.totals(test.rows, eta, fit.aux).value)
    loss = min(total / len(test.rows), 1e100) if np.isfinite(total) else 1e100
    return HeldOut(np.array([np.nan if near and fit.degenerate else loss]), shares[fold], 0, fit)


def _has_turned(losses: Array, shares: Array) -> bool:
    """Whether the loss has turned up for good, or a fit has degenerated."""
    if np.isnan(losses[:, -1]).any():
        return True
    best = int(np.argmin(np.average(losses, axis=0, weights=shares)))
    # Large alphas can all give much the same poor fit, so a rise counts only if it is clear.
    rise = losses[:, -1] - losses[:, best]
    clear = rise.mean() > 2 * rise.std(ddof=1) / np.sqrt(rise.size)
    return losses.shape[1] - best > _STEPS_PAST_THE_BEST * (1 if clear and best else 3)
