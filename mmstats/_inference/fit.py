"""A solved objective, and how its parameters map to the ones that users see."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mmstats._inference.effect_counts import count_effects
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import scale_rows
from mmstats._linalg.rows import Block
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import FormulaError

Scores = Callable[[Block], Array]


@dataclass(frozen=True)
class Coordinates:
    """``params = matrix @ theta + shift``, with a name for each.

    Covariances stay in theta, where they are well conditioned, until the last step.
    """

    names: tuple[str, ...]
    matrix: Array
    shift: Array
    # A parameter smaller than this is rounding error, and is reported as zero.
    noise: Array | float = 0.0
    # So many of the last params are the exponentials of those values.
    n_logged: int = 0

    def params(self, theta: Array) -> Array:
        params = theta @ self.matrix.T + self.shift
        if self.n_logged:
            params[..., -self.n_logged :] = np.exp(params[..., -self.n_logged :])
        return np.where(np.abs(params) < self.noise, 0.0, params)

    def linear_at(self, theta: Array) -> Coordinates:
        """A map whose matrix is this one's Jacobian at theta."""
        if not self.n_logged:
            return self
        rates = np.where(self._logged, self.params(theta), 1.0)
        return replace(self, matrix=scale_rows(self.matrix, rates), n_logged=0)

    @property
    def _logged(self) -> Array:
        return np.arange(len(self.names)) >= len(self.names) - self.n_logged

    def in_theta(self, allowed: Polyhedron) -> Polyhedron:
        """The set of thetas whose params are allowed."""
        values, signs = allowed.values.copy(), allowed.matrix[:, self._logged].sum(axis=1)
        for row in np.flatnonzero(allowed.matrix[:, self._logged].any(axis=1)):
            if np.count_nonzero(allowed.matrix[row]) > 1 or not values[row] / signs[row] > 0:
                raise FormulaError(
                    f"{self.names[-1]!r} can only be compared with a positive number."
                )
            values[row] = signs[row] * np.log(values[row] / signs[row])
        return replace(allowed, values=values).mapped(self.matrix, self.shift)

    @property
    def inverse(self) -> Array:
        """The map back to theta, with zeros for the entries that params do not determine."""
        used = self.matrix.any(axis=0)
        inverse = np.zeros(self.matrix.T.shape)
        inverse[used] = np.linalg.inv(self.matrix[:, used])
        return inverse

    def theta(self, params: Array) -> Array:
        if np.any(params[self._logged] <= 0):
            raise ValueError(f"{self.names[-1]!r} must be positive.")
        return self.inverse @ (np.log(params, out=params.copy(), where=self._logged) - self.shift)


@dataclass(frozen=True)
class Fit:
    """What inference needs of any model.

    ``solve(objective, start)`` is the model's solver, for the same loss on other weights or on
    fewer columns; with ``start=None`` it begins where the model itself would.
    """

    objective: Objective
    solution: Solution
    coordinates: Coordinates
    solve: Callable[[Objective, Array | None], Solution]
    # Where theta was chosen from many optima, the two that it lies between.
    ends: tuple[Array, ...] = field(default=(), kw_only=True)
    # What stands in for the loss's own scores, where rows lie on its corner.
    given_scores: Scores | None = field(default=None, kw_only=True)
    # Absorbed effects, which have been partialled out of the objective's columns.
    effects: Effects | None = field(default=None, kw_only=True)

    def at(self, *ends: Array) -> Self:
        """This fit, moved to the given optimum or to the middle of several."""
        solution = replace(self.solution, theta=np.mean(ends, axis=0), unique=True)
        return replace(self, solution=solution, ends=ends if len(ends) > 1 else ())

    @property
    def theta(self) -> Array:
        return self.solution.theta

    @property
    def aux(self) -> Array:
        return self.theta[self.objective.n_coefs :]

    @property
    def nobs(self) -> float:
        """Weights are scaled so that their total is the number of observations."""
        return self.objective.design.total_weight

    @property
    def curve_df(self) -> int:
        """The free values of the curves that stand in the offset of a shaped fit, or zero."""
        return 0

    def n_effects(self, ways: Sequence[Array] = ()) -> int:
        """How many parameters any absorbed effects count for, under these ways of clustering."""
        return 0 if self.effects is None else count_effects(self.effects, ways)

    def hessian(self) -> Array:
        """Of the mean loss, with any absorbed effects profiled out."""
        return self.objective.hessian(self.theta)

    def scores(self) -> Scores:
        """A function for each row's unweighted gradient, which holds no data."""
        predictor, theta = self.objective.predictor, self.theta
        return self.given_scores or (
            lambda block: predictor.loss.scores(block, *predictor(block, theta))
        )

    def working_weights(self) -> Callable[[Block], Array]:
        """A function for each row's IRLS weight, which holds no data."""
        predictor, theta = self.objective.predictor, self.theta
        return lambda block: predictor.loss.working_weights(block.y, *predictor(block, theta))
