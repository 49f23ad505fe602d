"""The scores of a fit whose columns hold the residuals of earlier fits (Newey, 1984)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.fit import Fit
from mmstats._inference.influence import Influence
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._linalg.rows import Block
from mmstats._messages import quietly
from mmstats._typing import Array


class Step(NamedTuple):
    """A fit on all its rows, with the Hessian that its own errors use."""

    fit: Fit
    block: Block
    weights: Array
    hessian: Array

    @classmethod
    def of(cls, fit: Fit, covariance: Callable[[CovarianceOptions], Covariance]) -> Step:
        block, loss, hessian = fit.objective.design.rows.whole(), fit.objective.loss, None
        if not loss.quadratic:
            with quietly():
                hessian = covariance(CovarianceOptions("HC1", True)).hessian
        hessian = fit.hessian() if hessian is None else hessian
        return cls(fit, block, block.weigh(np.ones(len(block))), hessian)

    @property
    def at(self) -> tuple[Array, Array, Array]:
        """The arguments of the loss."""
        return self.block.y, *self.fit.objective.predictor(self.block, self.fit.theta)

    def influence(self) -> Array:
        """Each row's weighted influence on theta, whose mean is theta's error."""
        scores = self.fit.scores()(self.block) * self.weights[:, None]
        return -_solve(self.hessian, scores.T).T

    def moves(self, pulls: Array) -> Array:
        """Each row's influence on the mean of ``pulls`` times the fit's residuals."""
        fit, loss, X = self.fit, self.fit.objective.loss, dense(self.block.X)
        found = -self.influence()[:, : X.shape[1]] @ (X.T @ pulls) / fit.nobs
        if fit.effects is None:
            return found
        # The effects are estimated too. A bounded loss's curvature is replaced by one that is
        # positive, and has the same mean.
        working = self.weights * loss.working_weights(*self.at)
        working *= (self.weights @ loss.second(*self.at)) / working.sum()
        alphas = fit.effects.normal(working + 1e-12 * working.mean()).solve_weighted(pulls.T)
        fitted = np.array([fit.effects.times(alpha) for alpha in alphas])
        return found + (fitted * (self.weights * loss.slope(*self.at))).T


def _solve(hessian: Array, right: Array) -> Array:
    size = np.sqrt(np.abs(np.diagonal(hessian)))[:, None] + 1e-150
    return np.linalg.pinv(hessian / size / size.T, 1e-14) @ (right / size) / size


def stacked_scores(last: Step, earlier: Sequence[Step], loadings: Array) -> Array:
    """The last fit's unweighted scores, with what the earlier fits' errors add to them.

    A row of ``loadings`` maps its theta to the coefficient of each earlier fit's residuals.
    """
    fit, loss, block = last.fit, last.fit.objective.loss, last.block
    X, slope, curvature = dense(block.X), loss.slope(*last.at), loss.second(*last.at)
    along = X * curvature[:, None]
    if loss.n_aux:
        mixed = loss.aux_second(block, *last.at[1:])[0]
        along = np.hstack([along, (mixed - block.extra.get("followed", 0.0) * curvature).T])
    added = sum(
        step.moves((along * (row @ fit.theta) + np.outer(slope, row)) * last.weights[:, None])
        for step, row in zip(earlier, loadings, strict=True)
    )
    if not np.array_equal(last.hessian, own := fit.hessian()):
        # Where the errors use another Hessian than the loss's own, this part follows suit.
        added = (last.hessian @ _solve(own, np.transpose(added))).T
    return fit.scores()(block) + added / last.weights[:, None]


def mean_covariance(values: Array, step: Step, options: CovarianceOptions) -> Array:
    """That of the means of weighted influences on the step's rows."""
    scores, fit = values / step.weights[:, None], step.fit
    influence = Influence.of(fit, options)
    influence = replace(influence, scores=lambda b: scores[b.start : b.start + len(b)])
    return influence.meat(options) / fit.nobs**2


def _power(matrix: Array, power: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    used = values > 1e-13 * max(values[-1], 1e-300)
    return (axes[:, used] * values[used] ** power) @ axes[:, used].T


def joint_covariance(
    steps: Sequence[Step], maps: Sequence[Array], own: Sequence[Array], options: CovarianceOptions
) -> Array:
    """That of each fit's ``map @ theta``: their ``own``, joined by their influences' correlation.

    The last step has the rows' own weights.
    """
    values = [step.influence() @ onto.T for step, onto in zip(steps, maps, strict=True)]
    plain, stretches, at = mean_covariance(np.hstack(values), steps[-1], options), [], 0
    for target in own:
        block, at = plain[at : at + len(target), at : at + len(target)], at + len(target)
        back = _power(block, -0.5)
        stretches.append(_power(block, 0.5) @ _power(back @ target @ back, 0.5) @ back)
    stretch = dense(block_diagonal(stretches))
    return stretch @ plain @ stretch.T
