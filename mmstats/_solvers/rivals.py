"""Signs that a robust fit has collapsed, or is one of several minima. Each gives a message."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from mmstats._linalg.matrix import gram, squared_row_norms
from mmstats._linalg.order import NORMAL_MAD, quantile
from mmstats._linalg.rows import Block
from mmstats._losses.norms import Bisquare
from mmstats._losses.robust import MLoss
from mmstats._solvers.high_breakdown import s_estimate
from mmstats._solvers.m_estimator import minimize_at_scale
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array

_SAMPLE = 5000
_SMALL = 10_000  # rows up to which the luck of the subsets is checked


def _sizes(objective: Objective, block: Block, theta: Array) -> Array:
    return np.abs(block.y - objective.predictor(block, theta)[0])


def collapse(objective: Objective, theta: Array, scale: float) -> str | None:
    """Whether the scale is far under the MM-estimate's, or rejects many rows that it keeps."""
    design, n = objective.design, objective.design.total_weight
    block = design.rows.sample(_SAMPLE)
    sizes = _sizes(objective, block, theta)
    # Both limits allow for the noise of a small sample.
    least, most = 0.75 * math.exp(-3.6 / math.sqrt(n)), 0.15 + 0.9 / math.sqrt(n)

    def lost(kept: Array) -> float:
        return float(block.total(1.0 * (kept & (sizes > 3 * scale)))) / block.total_weight()

    # A high quantile of the fit's own residuals spares ordinary fits the second search.
    crowding = design.n_columns / n
    rough = quantile(sizes, min(0.5 + 0.5 * crowding, 0.9), block.weights) / NORMAL_MAD
    if scale > (1.1 + 2 * crowding) * least * rough and lost(sizes < 4 * rough) < 0.8 * most:
        return None
    start = s_estimate(design, 0)
    if not start.scale:
        return None
    mm = Objective(design, MLoss(Bisquare(), start.scale))
    coefs = minimize_at_scale(mm, start.coefs, Controls(tol=1e-3)).theta
    share = lost(_sizes(mm, block, coefs) <= 3 * start.scale)
    if scale > least * start.scale and share < most:
        return None
    return (
        f"The fit has collapsed onto part of the data: its scale is {scale:.3g} where the "
        f"MM-estimate's is {start.scale:.3g}, and it rejects {share:.0%} of the rows, which MM "
        "keeps. This comes of few rows a column, discrete values or a mixture of groups. "
        'Compare it with rlm(...).fit(start="robust").'
    )


def curve_collapse(resid: Array, weights: Array | None, scale: float, spare: float) -> str | None:
    """Whether a shaped fit, which has no MM-estimate to stand against, hugs a few of the rows.

    ``spare`` is the share of the rows that is left after one for each free value.
    """
    sizes = np.abs(resid)
    rejected = np.average(sizes > 3 * scale, weights=weights)
    # On normal errors these are 0.67 and 1.04 scales. Gross outliers may put the second far out.
    middle, upper = quantile(sizes, np.array([0.5, 0.7]), weights)
    if middle < 2 * scale and not 3 * scale < upper < 4 * middle and rejected <= spare / 2:
        return None
    return (
        f"The fit has collapsed onto part of the data: its scale is {scale:.3g}, and it rejects "
        f"{rejected:.0%} of the rows. Compare it with "
        'rlm(...).fit(start="robust"), or stiffen the curve with a tv term.'
    )


def _lone_followers(objective: Objective, theta: Array) -> str | None:
    """Whether the fit follows one row of a small group alone, when another would do as well."""
    design, loss = objective.design, objective.loss
    if loss.convex or not (design.n_rows <= _SMALL and design.rows.in_memory and design.is_uneven):
        return None
    block, n = design.rows.whole(), design.total_weight
    eta, aux = objective.predictor(block, theta)
    single = block.weigh(np.ones(len(block)) if block.counts is None else 1 / block.counts) / n
    kept = loss.working_weights(block.y, eta, aux) / loss.bound(aux)
    normal = gram(block.X, block.weigh(kept)) / n + 1e-9 * design.gram
    root = np.linalg.inv(np.linalg.cholesky(normal)).T
    alone = np.flatnonzero(single * kept * squared_row_norms(block.X, root) > 0.99)
    if not alone.size or not np.any(single[alone] * design.leverage(block.take(alone)) < 0.6):
        return None
    return (
        "There are rival minima: in some small group, such as a rare level, the fit follows one "
        "row and rejects the others, and could as well follow one of those. That group's "
        "coefficient is arbitrary; merge rare levels."
    )


def rival_minima(
    objective: Objective, theta: Array, scale: float, seed: int | None, refit: Callable[[], Array]
) -> str | None:
    """Whether another minimum has as good a claim. ``refit`` gives the default seed's theta.

    Every seed is compared with that one, so all those that pass in silence agree.
    """
    design = objective.design
    if seed == 0 or design.n_rows > _SMALL:
        return _lone_followers(objective, theta)
    miss = (refit() - theta)[: objective.n_coefs]
    # No coefficient is then more than a fifth of its least-squares error away.
    if design.total_weight * (miss @ design.gram @ miss) <= (0.2 * scale) ** 2:
        return _lone_followers(objective, theta)
    return (
        f"There are rival minima: the search ends at one with seed={seed} and at another with "
        "seed=0, so the data do not settle the fit. Compare the two, and quantreg(), which has "
        "no local minima."
    )
