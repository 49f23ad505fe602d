"""Errors and tests of instrumented quantiles. The tests need no strong instrument."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mmstats._inference.covariance import DEPENDENT, CovarianceOptions
from mmstats._inference.density import NORMAL, half_window
from mmstats._inference.influence import Influence
from mmstats._inference.reduced_form import whitener
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import gram
from mmstats._linalg.order import robust_scale
from mmstats._linalg.rows import MemoryRows
from mmstats._losses.check import Check
from mmstats._solvers.instrumented_quantile import Equations
from mmstats._solvers.objective import Objective
from mmstats._solvers.quantile import minimize_check, rough_least_squares, shift_to_levels
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array

# In standard errors from the estimate: the trials of a confidence set, and its ends' precision.
_TRIALS = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6.5, 8, 11, 15, 22, 35, 60, 150, 1e3, 1e6])
_PRECISION = 2e-3


def bandwidth(resid: Array, weights: Array, q: float, nobs: float) -> float:
    """Half the distance between normal quantiles at q ± Hall and Sheather's window."""
    h = half_window(q, nobs)
    return 0.5 * robust_scale(resid, weights) * (NORMAL.inv_cdf(q + h) - NORMAL.inv_cdf(q - h))


def densities(resid: Array, width: float) -> Array:
    """Powell's (1991) normal kernel at each residual."""
    z = np.clip(resid / (width or 1.0), -30, 30)
    return np.exp(-0.5 * z * z) / (np.sqrt(2 * np.pi) * (width or 1.0))


def balanced_signs(resid: Array, columns: Array, weights: Array, q: float) -> Array:
    """ψ of an exact fit, with the values on its plane that bring mean columnsᵀψ to zero."""
    on_plane = np.abs(resid) <= 1e-8 * robust_scale(resid, weights)
    psi = np.where(on_plane, q - 0.5, q - (resid < 0))
    if on_plane.any() and columns.size:
        tied = columns[on_plane]
        move = np.linalg.lstsq(gram(tied, weights[on_plane]), (weights * psi) @ columns, 1e-12)[0]
        psi[on_plane] = np.clip(q - 0.5 - tied @ move, q - 1, q)
    return psi


class Moments(NamedTuple):
    """Each row's ``columns`` times its ``psi``, which has the variance of a sign at level ``q``."""

    columns: Array
    psi: Array
    q: float
    smooth: bool = False


def variance(
    parts: Sequence[Moments], design: Design, n_params: int, options: CovarianceOptions
) -> Array:
    """The covariance of the means of the moments, side by side, on the design's rows."""
    rows, n = design.rows, design.total_weight
    if options.kind in DEPENDENT:
        values = np.hstack([part.columns * part.psi[:, None] for part in parts])
        scores = Influence(rows, lambda b: values[b.start : b.start + len(b)], n, n_params)
        return scores.meat(options) / n**2
    levels, block = np.array([part.q for part in parts]), rows.whole()
    signs = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    if parts[0].smooth:
        signs = gram(np.column_stack([part.psi for part in parts]), block.weights) / (n - n_params)
    width = parts[0].columns.shape[1]
    products = gram(np.hstack([part.columns for part in parts]), block.squared_weights())
    return np.kron(signs, np.ones((width, width))) * products / n**2


def _less_fit(values: Array, columns: Array, weights: Array) -> Array:
    if not columns.size:
        return values
    weights = weights + 1e-9 * weights.mean()
    return values - columns @ np.linalg.solve(
        gram(columns, weights), (columns.T * weights) @ values
    )


def efficient(equations: Equations, density: Array, design: Design) -> Equations:
    """With the combinations of the instruments that their least Wald statistic sets to zero."""
    (C, Z), weights = np.hsplit(equations.W, [equations.n_exogenous]), equations.weights * density
    Z = _less_fit(Z, C, weights)
    strengths = (Z.T * weights) @ equations.X[:, equations.n_exogenous :]
    spread = gram(Z, design.rows.whole().squared_weights())
    return equations.combined(np.linalg.solve(spread, strengths))


class RankScores(NamedTuple):
    """The signs of a quantile regression on ``n_params`` columns, beside those it left out."""

    moments: Moments
    density: Array
    n_params: int


def rank_scores(y: Array, kept: Array, left_out: Array, q: float, design: Design) -> RankScores:
    """Regress y on the ``kept`` columns (Gutenbrunner, Jurečková, Koenker and Portnoy, 1993)."""
    block, n = design.rows.whole(), design.total_weight
    weights, resid = block.weigh(np.ones(len(block))) / n, y
    if kept.size:
        objective = Objective(Design(MemoryRows(replace(block, X=kept, y=y)), n), Check(q))
        start = shift_to_levels(objective, rough_least_squares(objective))
        resid = y - kept @ minimize_check(objective, start, Controls()).theta
    # Only the density's changes from row to row matter here, so a wide kernel serves.
    density = densities(resid, 2 * bandwidth(resid, weights, q, n))
    columns, psi = (
        _less_fit(left_out, kept, weights * density),
        balanced_signs(resid, kept, weights, q),
    )
    return RankScores(Moments(columns, psi, q), density, kept.shape[1])


def score_statistic(
    parts: Sequence[RankScores], design: Design, options: CovarianceOptions, free: Array | None
) -> float:
    """Chi-squared for all the parts; at its least over the coefficients of any ``free`` columns."""
    block, moments = design.rows.whole(), [part.moments for part in parts]
    root = whitener(variance(moments, design, parts[0].n_params, options)) / design.total_weight
    scores = np.concatenate([block.weigh(each.psi) @ each.columns for each in moments]) @ root
    if free is not None:
        moves = root.T @ block.weigh(moments[0].columns.T * parts[0].density) @ free
        scores = scores - moves @ np.linalg.lstsq(moves, scores, None)[0]
    return float(scores @ scores)


def not_rejected(
    excess: Callable[[float], float], estimate: float, error: float
) -> list[tuple[float, float]]:
    """The stretches where ``excess`` is not positive: found on a widening grid, then bisected.

    The farthest trials stand for infinity.
    """
    trials = estimate + error * np.concatenate([-_TRIALS[::-1], [0.0], _TRIALS])
    inside = [bool(excess(float(trial)) <= 0) for trial in trials]
    ends = [-np.inf] * inside[0]
    for (low, first), (high, second) in pairwise(zip(trials, inside, strict=True)):
        if first == second:
            continue
        while high - low > _PRECISION * max(error, 0.5 * abs(low - estimate)):
            middle = 0.5 * (low + high)
            low, high = (middle, high) if (excess(middle) <= 0) == first else (low, middle)
        ends.append(float(0.5 * (low + high)))
    ends += [np.inf] * inside[-1]
    return list(zip(ends[::2], ends[1::2], strict=True))
