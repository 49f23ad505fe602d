"""Total-variation weights: the largest that matters, paths down from it, and cross-validation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.modes import fit_shapes
from mmstats._typing import Array

_MOST_STEPS = 40


def falling_alphas(problem: Problem, top: Array, which: Array) -> Array:
    """Rows of alphas from ``top`` on, in which those of ``which`` curves fall."""
    # A higher order needs a larger factor for the same change.
    ratios = np.array([1.5 + 0.5 * (curve.shape.tv_order or 0) for curve in problem.space.curves])
    return top / np.where(which, ratios, 1.0) ** np.arange(_MOST_STEPS)[:, None]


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


def fit_at_alphas(
    problem: Problem, exhaustive: bool = True, near: ShapedFit | None = None
) -> ShapedFit:
    """The fit at the problem's alphas. A non-convex loss is followed there from a flat curve."""
    penalized = np.array([curve.shape.tv_order is not None for curve in problem.space.curves])
    if near is None and penalized.any() and not problem.loss.convex:
        near, top = flattest(problem.rough(), penalized)
        wanted = np.array(problem.space.alphas)
        for alphas in falling_alphas(problem, top, penalized):
            if not np.any(alphas > wanted):
                break
            near = fit_shapes(problem.rough().with_alphas(np.maximum(alphas, wanted)), near, False)
            if near.degenerate:
                break
    return fit_shapes(problem, near, exhaustive)
