"""The few columns that a sparse fit works on, their Hessian, and the check of the others."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from mmstats._linalg.matrix import dense, is_sparse, scale_rows, transpose_times
from mmstats._linalg.rows import Block
from mmstats._losses.coupled import CoupledLoss
from mmstats._solvers.objective import Point
from mmstats._solvers.penalized.active_set import Factor
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.products import add_rows, few_by_many, rounded
from mmstats._typing import Array, Matrix

# Below this many entries, a pass over the design is too cheap to be worth a second copy.
_SINGLE_PRECISION_CELLS = 1 << 18
_SINGLE_PRECISION_ERROR = 2e-5
# From this many entries a design is out of the cache, and the compiled products repay compiling.
_UNCACHED_CELLS = 1 << 21
_FEW_COLUMNS = 40


class WorkingSet:
    """A growing list of columns, gathered side by side. ``part`` is the problem in them alone.

    ``convex`` says that the order in which columns join cannot change the fit.
    """

    def __init__(self, problem: Problem, convex: bool = False) -> None:
        self.problem, rows = problem, problem.rows
        large = rows.in_memory and rows.n_rows * rows.n_columns >= _UNCACHED_CELLS
        plain = convex and problem.loss.n_outputs == 1
        self.compiled = plain and large and not is_sparse(rows.whole().X)
        self._store = np.empty((0, 0))
        self.clear()

    def clear(self) -> None:
        self.columns = np.zeros(0, dtype=np.intp)
        self.outside = np.ones(self.problem.n_columns, dtype=bool)

    def add(self, chosen: Array) -> None:
        """Take in the columns of a mask."""
        problem, before = self.problem, self.columns.size
        new = np.flatnonzero(problem.whole_groups(chosen) & self.outside)
        self.columns = np.append(self.columns, new)
        self.outside[new] = False
        rows = problem.rows
        if new.size < problem.n_columns:
            X = self._gathered(before, new)
            rows = rows.transformed(lambda block: replace(block, X=X))
        self.part = problem.restrict(self.columns, rows)
        self.positions = problem.positions(self.columns)

    def _gathered(self, before: int, new: Array) -> Matrix:
        X, count = self.problem.rows.whole().X, self.columns.size
        if is_sparse(X):
            return self._by_column[:, self.columns].tocsr()
        if count > len(self._store) or not self._store.size:
            store = np.empty((min(4 * count + 32, X.shape[1]), len(X)))
            if before:
                store[:before] = self._store[:before]
            self._store = store
        self._store[before:count] = X[:, new].T
        return self._store[:count].T

    @cached_property
    def _by_column(self) -> Matrix:
        return self.problem.rows.whole().X.tocsc()

    @cached_property
    def _screening_copy(self) -> Matrix:
        X = self.problem.rows.whole().X
        return X if is_sparse(X) or X.size < _SINGLE_PRECISION_CELLS else X.astype(np.float32)

    @cached_property
    def _rounded(self) -> tuple[Array, Array]:
        return rounded(self.problem.rows.whole().X)

    def slope(self, theta: Array) -> Array:
        """The derivative of the mean loss in each row's predictor, at the part's theta."""
        block, objective = self.part.rows.whole(), self.part.objective
        slope = objective.loss.gradients(block, *objective.predictor(block, theta))[0]
        return slope / objective.design.total_weight

    def screen(self, slope: Array) -> tuple[Array, Array | float]:
        """The gradient in every coordinate, and a margin for its error.

        A large design is read in 32 or 16 bits, for less memory traffic. A column within the
        margin of its threshold joins the working set, where it is judged exactly.
        """
        problem, largest = self.problem, float(np.abs(slope).max()) or 1.0
        error = _SINGLE_PRECISION_ERROR * np.sqrt(slope.size * np.vdot(slope, slope))
        margin: Array | float = 0.0
        if self.compiled:
            (whole, steps), total = self._rounded, np.zeros(problem.n_columns, np.float32)
            add_rows(whole, (slope / largest).astype(np.float32), total)
            gradient, rounding = total * (largest * steps), 0.5 * np.abs(slope).sum() * steps
            margin = problem.per_coordinate(error * problem.spread + rounding)
        else:
            X = self._screening_copy
            gradient = transpose_times(X, (slope / largest).astype(X.dtype)).astype(float) * largest
            if X.dtype == np.float32:
                margin = problem.per_coordinate(error * problem.spread)
        return np.append(gradient, np.zeros(problem.loss.n_aux)), margin


def worst(problem: Problem, excess: Array, active: int) -> Array:
    """A mask of the columns with the largest positive excess: enough to about double a fit."""
    chosen, most = excess > 0, max(active, 20)
    if np.count_nonzero(chosen) > most:
        scaled = excess / problem.spread
        chosen &= scaled >= np.partition(scaled, -most)[-most]
    return chosen


class Curvature:
    """The loss's Hessian on a working set, frozen at one point and extended as the set grows.

    Its order is the auxiliary parameters, then each column's outputs, so that new columns append.
    ``order`` takes a theta to that order. A non-convex loss gives its IRLS form.
    """

    def __init__(self, working: WorkingSet) -> None:
        self._working = working
        self.matrix = np.empty((0, 0))
        self.exact = working.problem.loss.quadratic
        self.clear()

    def clear(self) -> None:
        self.size, self.work = 0, 0.0
        self.factor = Factor()

    def _lay_out(self) -> None:
        part = self._working.part
        count, size, n_aux = part.n_columns, part.objective.size, part.loss.n_aux
        coefs = np.arange(count)[:, None] + count * np.arange(part.loss.n_outputs)
        self.order = np.append(np.arange(size - n_aux, size), coefs)
        first = np.ones(size, dtype=bool)
        if part.labels is not None:
            labels = part.labels[self.order]
            first[1:] = (labels[1:] != labels[:-1]) | ~part.is_penalized[self.order[1:]]
        self.bounds = np.append(np.flatnonzero(first), size)
        if size > len(self.matrix):
            room = min(2 * size + 32, self._working.problem.objective.size)
            matrix = np.empty((room, room))
            matrix[: self.size, : self.size] = self.matrix[: self.size, : self.size]
            self.matrix = matrix
        self.size = size

    def _bound_groups(self) -> None:
        self.diagonal = self.matrix.diagonal()[: self.size].copy()
        if self.bounds.size > self.size:
            return
        for group in np.flatnonzero(np.diff(self.bounds) > 1):
            span = slice(*self.bounds[group : group + 2])
            self.diagonal[span] = np.linalg.eigvalsh(self.matrix[span, span])[-1]

    def refresh(self, point: Point, rough: bool = False) -> None:
        """A ``rough`` Hessian may be in single precision: it sets the steps, not the optimum."""
        part = self._working.part
        self.work, self.factor = 0.0, Factor()
        if self.size != part.objective.size or not self.size:
            self.size = 0
            self._lay_out()
        self._frozen = part, point.theta
        vars(self).pop("_frozen_predictor", None)
        plain = part.loss.separable and not part.loss.n_aux
        # Unstandardized columns could leave the range of single precision.
        in_range = 1e-6 < part.spread.min(initial=1) <= part.spread.max(initial=1) < 1e6
        self.is_rough = rough and self._working.compiled and plain and in_range
        if self.is_rough:
            hessian = self._single_hessian()
        else:
            hessian = part.objective.hessian(point.theta, not part.loss.convex)
        if len(hessian) < self.size:
            coefs, hessian = hessian, np.diag(part.metric(point))
            hessian[: len(coefs), : len(coefs)] = coefs
        if self.size > part.n_columns:
            hessian = hessian[np.ix_(self.order, self.order)]
        self.matrix[: self.size, : self.size] = hessian
        self._bound_groups()

    def _single_hessian(self) -> Array:
        part = self._working.part
        block = part.rows.whole()
        second = block.weigh(part.loss.second(block.y, *self._frozen_predictor)).clip(0)
        largest = float(second.max()) or 1.0
        X = np.multiply(block.X, np.sqrt(second / largest)[:, None], dtype=np.float32)
        return np.multiply(X.T @ X, largest / part.objective.design.total_weight, dtype=float)

    @cached_property
    def _frozen_predictor(self) -> tuple[Array, Array]:
        part, theta = self._frozen
        return part.objective.predictor(part.rows.whole(), theta)

    def extend(self) -> None:
        """Add the rows and columns of what joined the working set, at the frozen point."""
        part, before = self._working.part, self.size
        if before in (0, part.objective.size):
            return
        self._lay_out()
        fresh = (self.size - before) // part.loss.n_outputs
        cross = self._cross(part.rows.whole(), fresh) / part.objective.design.total_weight
        self.matrix[before : self.size, : self.size] = cross
        self.matrix[:before, before : self.size] = cross[:, :before].T
        self._bound_groups()

    def _cross(self, block: Block, fresh: int) -> Array:
        part, X = self._frozen[0], block.X
        loss, (eta, aux) = part.loss, self._frozen_predictor
        new, outputs = X[:, -fresh:], loss.n_outputs
        if not loss.separable:
            return cast(CoupledLoss, loss).hessian_times(block, eta, dense(new).T) @ X
        second = (loss.second if loss.convex else loss.working_weights)(block.y, eta, aux)
        second = block.weigh(second).reshape(outputs, outputs, -1)
        cross = np.empty((fresh, outputs, X.shape[1], outputs))
        few = self._working.compiled and fresh <= _FEW_COLUMNS and X.flags.f_contiguous
        for j in range(outputs):
            for k in range(j + 1):
                weighted = scale_rows(new, second[j, k]).T
                product = few_by_many(weighted, X.T) if few else dense(weighted @ X)
                cross[:, j, :, k] = cross[:, k, :, j] = product
        mixed = np.zeros((fresh * outputs, loss.n_aux))
        if loss.n_aux and loss.convex:
            mixed = transpose_times(new, block.weigh(loss.aux_second(block, eta, aux)[0])).T
        return np.hstack([mixed, cross.reshape(fresh * outputs, -1)])

    def times(self, vector: Array) -> Array:
        """For a loss with one output and no auxiliary parameters, whose order is theta's own."""
        return self.matrix[: self.size, : self.size] @ vector

    def record_step(self, sweeps: int) -> None:
        rows = self._working.part.objective.design.n_rows
        self.work += 2e7 + self.size * (30.0 * rows + 8.0 * sweeps * self.size)

    @property
    def due(self) -> bool:
        """Whether the steps since the last refresh have cost as much as another would."""
        part = self._working.part
        rows, coupled = part.objective.design.n_rows, not part.loss.separable
        cost = self.size * (rows * (self.size + 100.0) + 2e6 * coupled)
        return not self.exact and self.work >= cost
