"""A loss over prepared columns, and which of those columns a penalty acts on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Rows
from mmstats._losses.base import Loss
from mmstats._solvers.objective import Objective, Point
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


def never(theta: Array, value: float) -> bool:
    return False


@dataclass(frozen=True)
class Problem:
    """An objective, with one entry for each column in the arrays that describe the penalty.

    ``spread`` is the root mean square. ``weights`` multiply the ℓ1 part of the penalty.
    ``groups`` labels the columns that enter together, which must be neighbours. ``runs_away``
    says, from a theta and its mean loss, that no finite minimum lies ahead.
    """

    objective: Objective
    spread: Array
    penalized: Array
    weights: Array
    groups: Array | None = None
    runs_away: Callable[[Array, float], bool] = never

    @property
    def loss(self) -> Loss:
        return self.objective.loss

    @property
    def rows(self) -> Rows:
        return self.objective.design.rows

    @property
    def n_columns(self) -> int:
        return len(self.spread)

    def per_coordinate(self, values: Array, aux: float = 0) -> Array:
        """A value for each column, laid out as theta is."""
        if self.objective.size == len(values):
            return values
        tail = np.full(self.loss.n_aux, aux, dtype=values.dtype)
        return np.concatenate([np.tile(values, self.loss.n_outputs), tail])

    def per_column(self, values: Array) -> Array:
        """Each column's largest value over the outputs."""
        coefs = self.objective.split(values)[0]
        return coefs if coefs.ndim == 1 else coefs.max(axis=0)

    def positions(self, columns: Array) -> Array:
        """Where the theta of these columns lies in the whole theta."""
        if self.objective.size == self.n_columns:
            return columns
        coefs = columns + self.n_columns * np.arange(self.loss.n_outputs)[:, None]
        return np.append(coefs, np.arange(self.objective.n_coefs, self.objective.size))

    def embed(self, columns: Array, part: Array) -> Array:
        theta = np.zeros(self.objective.size)
        theta[self.positions(columns)] = part
        return theta

    @cached_property
    def is_penalized(self) -> Array:
        return self.per_coordinate(self.penalized)

    @cached_property
    def labels(self) -> Array | None:
        """The group of each coordinate, from 1; the auxiliary parameters have 0."""
        if self.groups is None:
            return None
        return self.per_coordinate(np.unique(self.groups, return_inverse=True)[1] + 1)

    @cached_property
    def group_sizes(self) -> Array | float:
        return 1.0 if self.labels is None else np.bincount(self.labels)[self.labels]

    @cached_property
    def l1_weights(self) -> Array:
        return self.per_coordinate(self.weights * self.penalized) * np.sqrt(self.group_sizes)

    @cached_property
    def _squared_spread(self) -> Array:
        return self.per_coordinate(self.spread**2, 1.0)

    def sizes(self, values: Array) -> Array:
        """For each coordinate, the norm of the values over its group."""
        if self.labels is None:
            return np.abs(values)
        return np.sqrt(np.bincount(self.labels, values * values))[self.labels]

    def whole_groups(self, chosen: Array) -> Array:
        """A mask of columns, widened to every group that it touches."""
        return chosen if self.groups is None else np.isin(self.groups, self.groups[chosen])

    def metric(self, point: Point) -> Array:
        """The diagonal of the MM curvature."""
        aux = point.theta[self.objective.n_coefs :]
        bound = self.loss.bound(aux)
        if np.ndim(bound):
            bound = np.repeat(np.diagonal(bound), self.n_columns)
        metric = self._squared_spread * bound
        if aux.size:
            metric[-aux.size :] = self.loss.safe_aux_curvature(aux, point.aux_curvature)
        return metric

    def gradient_units(self, point: Point) -> Array:
        """What each entry of a gradient is divided by to be free of units."""
        return np.sqrt(self.metric(point) * self.loss.unit(point.theta[self.objective.n_coefs :]))

    def with_loss(self, loss: Loss) -> Problem:
        return replace(self, objective=self.objective.with_loss(loss))

    def restrict(self, columns: Array, rows: Rows | None = None) -> Problem:
        """The problem in some columns; ``rows`` are those columns, if already gathered."""
        if rows is None:
            rows = self.rows.transformed(lambda block: replace(block, X=block.X[:, columns]))
        return Problem(
            Objective(Design(rows, self.objective.design.total_weight), self.loss),
            self.spread[columns],
            self.penalized[columns],
            self.weights[columns],
            None if self.groups is None else self.groups[columns],
            self.runs_away,
        )


class Solver(Protocol):
    """A solver bound to one problem, which may keep what it learns between levels."""

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        """The fit at one alpha, or one k. Its value includes the penalty."""
