"""Perturbed copies of a solved objective, all solved from its solution."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mmstats._losses.check import Check
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import GAP_TOLERANCE, MOST_TOGETHER, finish_exactly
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
        for which in np.flatnonzero(~settled):
            # A tilted objective may have no minimum, and then overflows on its way out.
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                solution = self._solve(replicates.replicates(int(which)), self._theta)
            thetas[which] = solution.theta if solution.convergence.converged else np.nan
        if replicates.size and not replicates.loss.convex:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                thetas[self._strays(thetas)] = np.nan
        return thetas

    def _strays(self, thetas: Array) -> list[int]:
        """The far replicates from which the fit's own objective descends to another minimum."""
        objective, point = self._objective, self._objective.evaluate(self._theta)
        reach = objective.reach(point, thetas - self._theta)
        known = reach[~np.isnan(reach)]
        limit = max(0.5, 2 * float(np.median(known))) if known.size else np.inf
        far = np.flatnonzero(reach > limit).tolist()
        returned = ((at, self._solve(objective, thetas[at]).theta - self._theta) for at in far)
        return [at for at, miss in returned if not objective.reach(point, miss) <= 1e-3]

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


class CheckReplicator(Replicator):
    """A few smoothed steps for all replicates, then the exact finish on the rows near each."""

    def __init__(
        self, objective: Objective, theta: Array, solve: Callable[[Objective, Array], Solution]
    ) -> None:
        super().__init__(objective, theta, solve)
        assert isinstance(objective.loss, Check)
        n_terms, size = objective.design.n_rows * objective.loss.n_levels, objective.size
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
            found = [finish_exactly(terms, starts, self._count, prove_unique=False)]
        else:
            found = [
                finish_exactly(terms.select(np.array([k])), starts[k : k + 1])
                for k in range(len(starts))
            ]
        thetas = np.vstack([optima.thetas for optima in found])
        thetas[np.hstack([optima.gaps for optima in found]) > GAP_TOLERANCE] = np.nan
        return thetas, np.ones(len(starts), dtype=bool)


def replicator(
    objective: Objective, theta: Array, solve: Callable[[Objective, Array], Solution]
) -> Replicator:
    loss = objective.loss
    if objective.size and loss.separable and loss.smooth:
        return SmoothReplicator(objective, theta, solve)
    if objective.size and isinstance(loss, Check):
        return CheckReplicator(objective, theta, solve)
    return Replicator(objective, theta, solve)
