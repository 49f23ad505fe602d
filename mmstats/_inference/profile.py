"""Errors of quantile and robust fits with absorbed effects, from the slope of the profiled score.

Each level's effect rests on a few rows, so the loss's own curvature misleads: a quantile fit passes
through one row a level, and a bounded loss changes basin. Moving the slopes by a few errors, and
fitting the effects again, measures what the score really does.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import ndtri

from mmstats._inference.covariance import (
    CORRECTED,
    DEPENDENT,
    SANDWICHES,
    Covariance,
    CovarianceOptions,
    repaired,
    undefined,
)
from mmstats._inference.fit import Fit
from mmstats._inference.influence import Influence
from mmstats._inference.sandwich import sandwich
from mmstats._inference.small_sample import corrected_sandwich
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import block_diagonal, gram
from mmstats._linalg.order import median, robust_scale
from mmstats._linalg.rows import Block
from mmstats._losses.check import Check
from mmstats._solvers.absorbed import minimize_absorbed
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array

_REACH = 4.0  # in standard errors
_ENOUGH_ROWS = 100_000
# With this share of the score's change at the fit itself, ties hold the slopes in place.
_AT_THE_CORNER = 0.4
_MASS_POINT = (
    "the fit lies in a mass point of the response, where many residuals are zero and the density "
    "is not defined. Fit another quantile, or a model for counts."
)


def profile_covariance(fits: Sequence[Fit], options: CovarianceOptions) -> Covariance:
    """The joint covariance of fits to the same rows. Their aux, if any, get no error."""
    first, size = fits[0], sum(fit.objective.size for fit in fits)
    if options.kind not in SANDWICHES:
        note = (
            f"{options.kind!r} errors assume a model that absorbed effects break, so these are HC1."
        )
        found = profile_covariance(fits, replace(options, kind="HC1"))
        return replace(found, substitute="HC1", notes=(*found.notes, note))
    if first.nobs <= first.objective.n_coefs + first.n_effects():
        return undefined(size, "there are no more rows than coefficients and effects.")
    hessians = []
    for fit in fits:
        if isinstance(found_or_not := _hessian(fit, options), str):
            if len(fits) == 1:
                return undefined(size, found_or_not)
            return _without(fits, fit, options, found_or_not)
        hessians.append(found_or_not)
    if len(fits) == 1:
        return sandwich(first, options, hessians[0])
    hessian, to_params = block_diagonal(hessians), [fit.coordinates.matrix for fit in fits]
    if options.kind in CORRECTED:
        return corrected_sandwich(fits, hessian, options)
    matrix = _influence(fits, options).covariance(hessian, options)
    return repaired(Covariance(matrix, hessian), block_diagonal(to_params), options.kind)


def _without(fits: Sequence[Fit], lost: Fit, options: CovarianceOptions, why: str) -> Covariance:
    """The covariance of the other levels, beside NaN for one that has none."""
    size, level = lost.objective.size, cast(Check, lost.objective.loss).levels[0]
    own = undefined(size * len(fits), f"at q = {level:g} {why}")
    others = profile_covariance([fit for fit in fits if fit is not lost], options)
    known = np.repeat([fit is not lost for fit in fits], size)
    own.matrix[np.ix_(known, known)] = others.matrix
    freedom = others.freedom and others.freedom.mapped(np.eye(known.size)[:, known])
    return replace(own, notes=own.notes + others.notes, freedom=freedom)


def _influence(fits: Sequence[Fit], options: CovarianceOptions) -> Influence:
    # Each level has scores of its own on the same rows, so they are gathered first.
    first = fits[0]
    table = np.hstack([fit.scores()(fit.objective.design.rows.whole()) for fit in fits])
    rows = first.objective.design.rows.with_extra("scores", table.T)
    return replace(Influence.of(first, options), rows=rows, scores=lambda b: b.extra["scores"].T)


def has_ties(fit: Fit) -> bool:
    """Whether an exact quantile fit passes through more rows than it has parameters."""
    loss, block = fit.objective.loss, fit.objective.design.rows.whole()
    if loss.smooth:
        return False
    levels = cast(Check, loss).residuals(block.y, *fit.objective.predictor(block, fit.theta))
    zeros = sum(np.count_nonzero(~_is_off(resid, block.y)) for _, resid in levels)
    return bool(zeros > 1.02 * (fit.n_effects() + fit.objective.size) + 2)


def _is_off(resid: Array, y: Array) -> Array:
    return np.abs(resid) > 1e-6 * np.abs(resid).mean() + 1e-12 * np.abs(y).mean()


def _typical_curvature(fit: Fit, block: Block) -> float:
    """A first guess, which only sets the length of the steps."""
    loss, (eta, aux) = fit.objective.loss, fit.objective.predictor(block, fit.theta)
    if not loss.cornered:
        return 0.6 * float(block.total(loss.working_weights(block.y, eta, aux))) / fit.nobs
    off = _is_off(resid := block.y - eta, block.y)
    if not off.any():
        return 0.0
    resid, weights = resid[off], block.weigh(1.0 * off)[off]
    scale = max(robust_scale(resid, weights), 0.3 * median(np.abs(resid), weights))
    density = np.exp(-0.5 * ndtri(cast(Check, loss).levels) ** 2).mean() / np.sqrt(2 * np.pi)
    return float(density / np.hypot(scale, 0.5 * (loss.width or 0)))


def _hessian(fit: Fit, options: CovarianceOptions) -> Array | str:
    """The Jacobian of the mean profiled score, or why there is none."""
    objective, block, p = fit.objective, fit.objective.design.rows.whole(), fit.objective.n_coefs
    if objective.loss.convex and not objective.loss.cornered:
        return fit.hessian()
    if not (guess := _typical_curvature(fit, block)):
        return _MASS_POINT
    # The principal axes of the scores are the same in any coding of the columns.
    influence, root = Influence.of(fit, options), objective.design.root
    kind = options.kind if options.kind in DEPENDENT else "HC1"
    own, plain = (influence.meat(replace(options, kind=each))[:p, :p] for each in (kind, "HC1"))
    axes = root @ np.linalg.eigh(root.T @ (own + plain) @ root)[1]
    spreads = np.maximum(*(np.diagonal(axes.T @ meat @ axes) for meat in (own, 0.3 * plain)))
    score = _ProfiledScore(fit, block, axes)
    changes = _REACH * np.sqrt(spreads / (fit.nobs * score.weight))
    curvatures = np.full(p, guess)
    for _ in range(3):
        steps = changes / curvatures
        slopes = score.slopes(steps)
        curvatures, last = np.maximum(slopes.diagonal(), curvatures / 5), curvatures
        if np.abs(np.log(curvatures / last)).max() < np.log(1.7):
            break
    if has_ties(fit) and np.any(
        score.slopes(steps / 100).diagonal() > 100 * _AT_THE_CORNER * slopes.diagonal()
    ):
        return _MASS_POINT
    if not np.all(slopes.diagonal() > 0):
        return "the loss is flat at the fit in some direction."
    back = axes.T @ objective.design.gram
    return block_diagonal([back.T @ _steadied(slopes) @ back, np.eye(objective.loss.n_aux)])


def _steadied(slopes: Array) -> Array:
    """The symmetric part, shrunk toward the diagonal by the noise that the asymmetry shows."""
    size = np.sqrt(np.outer(slopes.diagonal(), slopes.diagonal()))
    scaled, identity = slopes / size, np.eye(len(slopes))
    off, noise = (scaled + scaled.T) / 2 - identity, np.sum((scaled - scaled.T) ** 2) / 4
    off *= max(1 - noise / max(np.sum(off**2), 1e-300), 0.0)
    off *= min(0.8 / max(-np.linalg.eigvalsh(off)[0], 1e-300), 1.0)
    return (identity + off) * size


class _ProfiledScore:
    """The mean score along some axes, with the effects fitted again. Some levels stand for many."""

    def __init__(self, fit: Fit, block: Block, axes: Array) -> None:
        effects = cast(Effects, fit.effects)
        self._loss, self._aux = fit.objective.loss, fit.aux
        whole = Block(
            block.X @ axes, block.y, block.weights, fit.objective.predictor(block, fit.theta)[0]
        )
        self._block, self._effects = whole, effects
        if (stride := len(block) // _ENOUGH_ROWS) > 1 and effects.lead.n_levels > 1000 * stride:
            part = whole.take(rows := np.flatnonzero(effects.lead.codes % stride == 0))
            if np.linalg.eigvalsh(gram(part.X, part.weights) / part.total_weight())[0] > 0.7:
                self._block, self._effects = part, effects.take(rows)
        self.weight = self._block.total_weight()

    def _at(self, move: Array) -> Array:
        block, loss = self._block, self._loss
        eta = block.offset + move
        rest = replace(block, X=block.X[:, :0], offset=eta)
        found = minimize_absorbed(loss, rest, self._effects, Controls(tol=1e-7), (self._aux, eta))
        slope = loss.weighted_slope(block, found.eta, found.theta) if loss.smooth else found.slope
        return slope @ block.X / self.weight

    def slopes(self, steps: Array) -> Array:
        moves = (step * column for step, column in zip(steps, self._block.X.T, strict=True))
        return np.array([self._at(move) - self._at(-move) for move in moves]).T / (2 * steps)
