"""Perturbed copies of a solved objective, all solved from its solution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._linalg.matrix import gram
from mmstats._losses.base import NO_AUX
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import (
    GAP_TOLERANCE,
    MOST_TOGETHER,
    finish_exactly,
    repays_compiling,
)
from mmstats._solvers.objective import Objective
from mmstats._solvers.quantile import near_bandwidth
from mmstats._solvers.smooth import damped_inverse_hessian
from mmstats._solvers.solution import Solution
from mmstats._solvers.together import advance_together
from mmstats._typing import Array

# Smooth replicates take one more step once their gradient has fallen this far, which leaves them
# within about a thousandth of a standard error of their optimum.
_REDUCTION = 3e-3


class Replicator:
    """Solves replicates one at a time, with the model's own solver: right for any loss."""

    def __init__(
        self, objective: Objective, theta: Array, solve: Callable[[Objective, Array], Solution]
    ) -> None:
        self._objective, self._theta, self._solve = objective, theta, solve

    def __call__(self, replicates: Objective, count: int) -> Array:
        """A theta for each replicate; NaN for one that has no minimum near the fit's."""
        thetas, settled = self._together(replicates, np.tile(self._theta, (count, 1)))
        hopeless = np.broadcast_to(replicates.loss.lacks(replicates.design.rows).any(-1), count)
        thetas[hopeless] = np.nan
        for which in np.flatnonzero(~settled & ~hopeless):
            # A tilted objective may have no minimum, and then overflows on its way out.
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                solution = self._solve(replicates.replicates(int(which)), self._theta)
            thetas[which] = solution.theta if solution.convergence.converged else np.nan
        if replicates.size and not replicates.loss.convex:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                thetas[self._strays(thetas)] = np.nan
        return thetas

    def _strays(self, thetas: Array) -> Array:
        """The far replicates from which the fit's own objective descends to another minimum."""
        objective, point = self._objective, self._objective.evaluate(self._theta)
        reach = objective.reach(point, thetas - self._theta)
        known = reach[~np.isnan(reach)]
        limit = max(0.5, 2 * float(np.median(known))) if known.size else np.inf
        # From far enough a solver may find its way back, though no basin is so wide.
        strays = reach > 5 * limit
        if (far := np.flatnonzero((reach > limit) & ~strays)).size:
            strays[far] = ~(objective.reach(point, self._descend(thetas[far]) - self._theta) < 0.05)
        return strays

    def _descend(self, starts: Array) -> Array:
        return np.array([self._solve(self._objective, start).theta for start in starts])

    def _together(self, replicates: Objective, starts: Array) -> tuple[Array, Array]:
        return starts, np.zeros(len(starts), dtype=bool)


class SmoothReplicator(Replicator):
    """Advances all replicates together under the fit's Hessian."""

    def __init__(
        self, objective: Objective, theta: Array, solve: Callable[[Objective, Array], Solution]
    ) -> None:
        super().__init__(objective, theta, solve)
        self._inverse = damped_inverse_hessian(objective, objective.evaluate(theta))
        self._unit = objective.loss.unit(objective.split(theta)[1])
        # Short steps keep the replicates of a non-convex loss in the basin of the fit.
        self._longest = np.inf if objective.loss.convex else 0.2

    def _together(self, replicates: Objective, starts: Array) -> tuple[Array, Array]:
        return advance_together(
            replicates,
            starts,
            self._inverse,
            unit=self._unit,
            tol=1e-12,
            reduction=_REDUCTION,
            maxiter=60,
            longest=self._longest,
        )


class ReweightingReplicator(Replicator):
    """Reweighted least squares for all replicates at once, whose short steps keep to a basin."""

    def _descend(self, starts: Array) -> Array:
        if not self._objective.design.rows.in_memory:
            return super()._descend(starts)
        return self._together(self._objective, starts)[0]

    def _together(self, replicates: Objective, starts: Array) -> tuple[Array, Array]:
        design, loss, size = replicates.design, replicates.loss, replicates.size
        settled = np.zeros(len(starts), dtype=bool)
        if not (design.rows.in_memory and size):
            return starts, settled
        block, active = design.rows.whole(), np.arange(len(starts))
        Z, bound = block.X @ design.root, loss.bound(NO_AUX) * design.total_weight
        products = (Z[:, :, None] * Z[:, None]).reshape(len(Z), -1) if size <= 40 else None
        for _ in range(300):
            part = block.replicates(active)
            eta = replicates.predictor(part, starts[active])[0]
            weights = part.weigh(loss.working_weights(part.y, eta, NO_AUX)) / bound
            grams = (
                np.array([gram(Z, w) for w in weights]) if products is None else weights @ products
            )
            # The ridge holds in place what a replicate leaves undetermined.
            grams = grams.reshape(-1, size, size) + 1e-7 * np.eye(size)
            moves = np.linalg.solve(grams, ((weights * (part.y - eta)) @ Z)[..., None])[..., 0]
            # Any multiple under two of a majorization's step descends.
            starts[active] += 1.5 * moves @ design.root.T
            settled[active] = bound * (moves**2).sum(axis=1) < 1e-6 * loss.unit(NO_AUX)
            if not (active := active[~settled[active]]).size:
                break
        return starts, settled


class CheckReplicator(Replicator):
    """A few smoothed steps for all replicates, then the exact finish on the rows near each."""

    def __init__(
        self,
        objective: Objective,
        theta: Array,
        solve: Callable[[Objective, Array], Solution],
        reps: int,
    ) -> None:
        super().__init__(objective, theta, solve)
        n_terms, size = objective.design.n_rows * (objective.loss.n_aux + 1), objective.size
        self._compiled = repays_compiling(reps, n_terms, size)
        self._count = int(0.5 * np.sqrt(n_terms * size)) + 4 * size
        self._smoothed = None
        if n_terms > 4 * self._count:
            width = near_bandwidth(objective, theta, int(np.sqrt(n_terms * size)), n_terms)
            self._smoothed = objective.loss.smoothed(width)
            wide = objective.with_loss(objective.loss.smoothed(3 * width))
            self._inverse = damped_inverse_hessian(wide, wide.evaluate(theta))
        else:
            self._count = n_terms

    def _together(self, replicates: Objective, starts: Array) -> tuple[Array, Array]:
        if self._smoothed is not None:
            smoothed = replicates.with_loss(self._smoothed)
            starts, _ = advance_together(smoothed, starts, self._inverse, unit=1, maxiter=3)
        terms = CheckTerms(replicates)
        if replicates.size <= MOST_TOGETHER:
            found = [
                finish_exactly(
                    terms, starts, self._count, prove_unique=False, compiled=self._compiled
                )
            ]
        else:
            found = [
                finish_exactly(terms.select(np.array([k])), starts[k : k + 1])
                for k in range(len(starts))
            ]
        thetas = np.vstack([optima.thetas for optima in found])
        thetas[np.hstack([optima.gaps for optima in found]) > GAP_TOLERANCE] = np.nan
        return thetas, np.ones(len(starts), dtype=bool)


def replicator(
    objective: Objective, theta: Array, solve: Callable[[Objective, Array], Solution], reps: int = 1
) -> Replicator:
    """The quickest that suits the loss, for about ``reps`` replicates in all."""
    loss = objective.loss
    if objective.size and loss.separable and loss.smooth:
        return SmoothReplicator(objective, theta, solve)
    if objective.size and loss.separable and loss.cornered:
        return CheckReplicator(objective, theta, solve, reps)
    return Replicator(objective, theta, solve)
