"""The likelihood-ratio test for any loss, with or without a likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mmstats._inference.bootstrap import Plan, resample
from mmstats._inference.fit import Fit
from mmstats._inference.held_scale import for_replicates
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import block_diagonal, positive_inverse
from mmstats._linalg.rows import Block
from mmstats._solvers.objective import Objective, Predictor
from mmstats._solvers.replicates import ReweightingReplicator, replicator
from mmstats._solvers.solution import Solution, lowest
from mmstats._typing import Array


@dataclass(frozen=True)
class Null:
    """Coefficients restricted to ``anchor + free @ γ`` in each output; ``tested`` is the rest.

    The columns of ``free`` are orthonormal under the design's Gram matrix, and
    ``tested @ free = 0``. The anchor is a whole theta, whose aux is only a start.
    """

    anchor: Array
    free: Array
    tested: Array

    def restrict(self, objective: Objective) -> Objective:
        """The objective as a function of (γ, aux)."""
        design = objective.design
        move = partial(_restricted_block, objective.predictor, self.anchor, self.free)
        narrow = Design(design.rows.transformed(move), design.total_weight)
        narrow.gram = np.eye(self.free.shape[1])
        narrow.constant = design.constant @ design.gram @ self.free
        tilt = None if objective.tilt is None else objective.tilt @ self._embedding(objective)
        return Objective(narrow, objective.loss, tilt)

    def _embedding(self, objective: Objective) -> Array:
        loss = objective.loss
        return block_diagonal([*[self.free] * loss.n_outputs, np.eye(loss.n_aux)])

    def start(self, objective: Objective) -> Array:
        gamma = np.zeros(self.free.shape[1] * objective.loss.n_outputs)
        return np.concatenate([gamma, objective.split(self.anchor)[1]])

    def theta(self, objective: Objective, restricted: Array) -> Array:
        """The full theta of a restricted one, or of each row of many."""
        return self.anchor + (restricted - self.start(objective)) @ self._embedding(objective).T

    def contrasts(self, objective: Objective) -> Array:
        """The tested directions, as rows that act on a whole theta."""
        loss = objective.loss
        return block_diagonal([*[self.tested] * loss.n_outputs, np.zeros((0, loss.n_aux))])


def _restricted_block(predictor: Predictor, anchor: Array, free: Array, block: Block) -> Block:
    return replace(block, X=block.X @ free, offset=predictor(block, anchor)[0])


def null_of(design: Design, anchor: Array, span: Array) -> Null:
    """The null under which the coefficients move from the anchor only along ``span``'s columns."""
    whiten = design.root.T @ design.gram
    axes = np.linalg.qr(whiten @ span, mode="complete")[0]
    return Null(anchor, design.root @ axes[:, : span.shape[1]], axes[:, span.shape[1] :].T @ whiten)


def solve_null(fit: Fit, null: Null, fresh: bool) -> tuple[Solution, Solution]:
    """The restricted and the full minimum, both under the full fit's loss.

    A non-convex full fit is also started from the restricted one, so that it is never the higher.
    With ``fresh``, a non-convex restricted fit is also tried from the model's own start.
    """
    objective, full = fit.objective, fit.solution
    narrow, start = null.restrict(objective), null.start(objective)
    if narrow.size == 0 and fit.effects is None:
        return replace(full, theta=start, value=float(narrow.value(start))), full
    restricted = fit.solve(narrow, start)
    if not objective.loss.convex:
        if fresh and narrow.n_coefs:
            restricted = lowest(restricted, fit.solve(narrow, None))
        full = lowest(full, fit.solve(objective, null.theta(objective, restricted.theta)))
    return restricted, full


def mixture_weights(contrasts: Array, hessian: Array, tested: Array, n: float) -> Array:
    """The λ of 2n × (the rise in mean loss) → Σ λ_j χ²₁, given the contrasts' covariance."""
    root = np.linalg.cholesky(positive_inverse(contrasts @ positive_inverse(hessian) @ contrasts.T))
    weights = np.linalg.eigvalsh(root.T @ tested @ root) * n
    return weights.clip(0)


def bootstrap_rises(fit: Fit, null: Null, plan: Plan) -> Array:
    """The rise in mean loss in each replicate, under the null that holds among the replicates.

    That null is the tested one moved to pass through the fit. A failed replicate gives NaN.
    """
    size, fit = fit.theta.size, for_replicates(fit)
    solver = ReweightingReplicator if fit.theta.size < size else replicator
    objective, scores = fit.objective, fit.scores()
    null = replace(null, anchor=fit.theta)
    start = null.start(objective)
    solve_full = solver(objective, fit.theta, fit.solve)
    solve_narrow = solver(null.restrict(objective), start, fit.solve)

    def solve(replicates: Objective, count: int) -> Array:
        narrow = (
            solve_narrow(null.restrict(replicates), count) if start.size else np.zeros((count, 0))
        )
        full, restricted = solve_full(replicates, count), null.theta(objective, narrow)
        failed = np.isnan(full + restricted).any(axis=1)
        full[failed] = restricted[failed] = fit.theta
        rises = _values(replicates, restricted) - _values(replicates, full)
        if replicates.tilt is not None:
            rises -= np.einsum("ij,ij->i", replicates.tilt, restricted - full)
        return np.where(failed, np.nan, rises)

    return resample(objective, scores, plan, solve)


def _values(replicates: Objective, thetas: Array) -> Array:
    if replicates.loss.separable:
        return replicates.value(thetas)
    return np.array([replicates.replicates(k).value(theta) for k, theta in enumerate(thetas)])
