"""The bootstrap of a control function, in which each replicate fits both stages."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mmstats._estimators.absorbed.replicates import solved
from mmstats._estimators.instruments.control_stages import TwoStages, trust
from mmstats._estimators.instruments.resampling import unidentified
from mmstats._inference.bootstrap import Plan, one_by_one, resample
from mmstats._inference.fit import Fit
from mmstats._inference.held_scale import for_replicates
from mmstats._linalg.matrix import dense, gram
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._solvers.objective import Objective
from mmstats._typing import Array


def _bare(fit: Fit) -> Fit:
    """What a replicate needs of a fit, and can carry to another process."""
    bare = Fit(fit.objective, fit.solution, fit.coordinates, fit.solve, effects=fit.effects)
    return bare if fit.effects is not None else for_replicates(bare)


def _again(fit: Fit, block: Block) -> tuple[Array, Array, Array] | None:
    """Theta on these rows, their residuals, and the whitened Gram matrix of their columns."""
    design = fit.objective.design
    objective = Objective(design.with_rows(MemoryRows(block)), fit.objective.loss)
    if fit.effects is not None:
        if (within := solved(fit.effects, fit.theta, design.root, objective)) is None:
            return None
        flat = np.linalg.solve(design.root, within.flat)
        return within.theta, block.y - within.eta, np.eye(len(flat)) - flat @ flat.T
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        found = fit.solve(objective, fit.theta)
    if not found.convergence.converged:
        return None
    crosses = design.root.T @ gram(block.X, block.weights) @ design.root / fit.nobs
    return found.theta, block.y - objective.predictor(block, found.theta)[0], crosses


@dataclass(frozen=True)
class _Replicate:
    firsts: tuple[Fit, ...]
    second: Fit
    controls: Array
    scales: Array
    loadings: Array
    to_params: Array

    def __call__(self, replicate: Objective) -> Array | None:
        weights, controls = replicate.design.rows.whole().weights, np.zeros(self.controls.shape)
        for first, row in zip(self.firsts, controls, strict=True):
            block = replace(first.objective.design.rows.whole(), weights=weights)
            if (found := _again(first, block)) is None:
                return None
            row[:] = found[1]
        block, width = self.second.objective.design.rows.whole(), self.second.objective.n_coefs
        X = dense(block.X) + (controls - self.controls).T @ self.loadings[:, :width]
        block = replace(block, X=X, weights=weights * trust(controls, self.scales))
        if (found := _again(self.second, block)) is None:
            return None
        to_params = self.to_params[:, :width] @ self.second.objective.design.root
        return np.append(found[0], unidentified(found[2], to_params))


def both_stages_again(both: TwoStages, to_params: Array, plan: Plan) -> tuple[Array, Array]:
    """The second stage's theta in each replicate, and the params that it cannot identify."""
    firsts, second, last = tuple(map(_bare, both.firsts)), both.second, _bare(both.second)
    task = _Replicate(firsts, last, both.controls, both.scales, both.loadings, dense(to_params))
    solve = one_by_one(task, last.theta.size + to_params.shape[0])
    thetas, lost = np.hsplit(
        resample(firsts[0].objective, np.zeros_like, plan, solve, 8), [last.theta.size]
    )
    held = np.tile(second.theta[last.theta.size :], (len(thetas), 1))
    return np.hstack([thetas, held]), lost > 0
