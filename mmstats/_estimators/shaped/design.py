"""A model with shape terms as the solver's problem, and the solver's answer as the model's."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmstats._estimators.base import Estimator
from mmstats._estimators.sample import Sample
from mmstats._estimators.shaped.columns import arrange
from mmstats._estimators.shaped.terms import read_curves
from mmstats._inference.fit import Coordinates
from mmstats._inference.shaped_face import linearized_columns
from mmstats._linalg.design import Basis, Design, condition
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import Loss
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array, Matrix


@dataclass(frozen=True)
class Curves:
    """A fit in the user's terms. ``finite`` marks the rows whose predictor is."""

    theta: Array
    curves: list[Array]
    eta: Array
    finite: Array


class ShapedDesign:
    """The arrays of a model with shape terms. The solver's own columns are centred and white."""

    def __init__(self, sample: Sample) -> None:
        self.sample, self.terms = sample, read_curves(sample.data.shapes)
        raw, estimable = sample.design.rows.whole(), sample.conditioned.basis.kept
        X = dense(raw.X)[:, estimable]
        self.curves = [Curve(term.shape) for term in self.terms]
        self.columns = arrange(X, self.curves)
        self.kept, self.X = estimable[self.columns.kept], X[:, self.columns.kept]
        self.dropped = np.setdiff1d(estimable, self.kept)
        self.rows = replace(raw, X=self.X)
        # Whatever the size of y, the solver sees residuals with all their digits.
        self.centre = (
            float(np.median(raw.y[:: len(raw) // 1000 + 1])) if sample.loss_type.location else 0.0
        )
        self.fixed = np.zeros(self.columns.free.size)

    def restricted(self, plane: Polyhedron) -> ShapedDesign:
        """This design, with equalities on the coefficients of the free columns."""
        other, whiten = copy.copy(self), self.columns.whiten
        point, basis = plane.mapped(whiten, self.fixed).plane()
        other.fixed, other.columns = whiten @ point, replace(self.columns, whiten=whiten @ basis)
        return other

    def free_coefs(self, theta: Array) -> Array:
        return self.columns.whiten @ theta[: self.columns.whiten.shape[1]] + self.fixed

    def problem(self, loss: Loss, controls: Controls) -> Problem:
        rows, X = self.rows, self.columns.for_solver(self.X)
        weights = None if rows.weights is None else rows.weights / rows.weights.mean()
        y, offset = rows.y - self.centre, rows.offset
        if self.fixed.any():
            known = (self.X[:, self.columns.free] - self.columns.centre) @ self.fixed
            if self.sample.loss_type.location:
                y = y - known
            else:
                offset = known if offset is None else offset + known
        block = Block(X, y, weights, offset, rows.extra)
        return Problem(Space(X, self.curves), loss, block, controls)

    def expanded(self, problem: Problem) -> tuple[Problem, Array]:
        """The problem with each row as often as its frequency weight says, and those rows."""
        counts, rows = self.rows.counts, np.arange(len(self.rows))
        if counts is None:
            return problem, rows
        rows = np.repeat(rows, counts.astype(np.intp))
        return problem.take(rows, 1 / counts[rows]), rows

    def theta(self, coefs: Array, aux: Array) -> Array:
        return np.r_[self._conditioned[1].from_columns @ coefs, aux]

    def estimate(self, problem: Problem, fit: ShapedFit) -> Curves:
        eta, finite = problem.predictor(fit.theta), problem.finite_rows(fit)
        if self.sample.loss_type.location:
            eta = eta + (self.rows.y - problem.rows.y)
        weights = problem.weights * finite if finite.any() else problem.weights
        coefs, curves = self.split(problem.space, fit.theta, weights)
        return Curves(self.theta(coefs, fit.aux), curves, eta, finite)

    def split(self, space: Space, theta: Array, weights: Array) -> tuple[Array, list[Array]]:
        """The kept columns' coefficients, and the curves centred under the weights."""
        values = [table.values for table in space.tables(theta)]
        values[0] += self.centre
        return self.columns.split(self.X, self.free_coefs(theta), self.curves, values, weights)

    @cached_property
    def _conditioned(self) -> tuple[Design, Basis]:
        if not self.dropped.size:
            return self.sample.conditioned[:2]
        intercept = np.flatnonzero(self.kept == self.sample.data.intercept)
        design = Design(MemoryRows(self.rows), self.sample.nobs)
        return condition(design, int(intercept[0]) if intercept.size else None)

    def coordinates(self, estimator: Estimator, loss: Loss) -> Coordinates:
        return estimator.coordinates(loss, self.sample, self.kept, self._conditioned[1].to_columns)

    @property
    def label(self) -> str:
        return " + ".join(term.label for term in self.terms)

    def objective(self, loss: Loss, estimate: Curves, X: Matrix | None = None) -> Objective:
        """The loss over the linear columns (or X in their place), with the rest as an offset."""
        design = self._conditioned[0]
        X = design.rows.whole().X if X is None else X
        offset = estimate.eta - X @ estimate.theta[: X.shape[1]]
        block = replace(self.rows, X=X, offset=offset)
        return Objective(Design(MemoryRows(block), design.total_weight), loss)

    def linearized(self, problem: Problem, fit: ShapedFit, estimate: Curves) -> Objective:
        """The objective over columns freed of the curves: its covariance is the linear terms'."""
        loss, curvature = problem.loss, problem.weights
        if loss.likelihood:
            second = loss.second(self.rows.y, estimate.eta, fit.aux)
            curvature = curvature * np.maximum(second, 1e-12 * second.mean())
        carriers = (self.X @ np.hstack(self.columns.levels)).T * (problem.weights * estimate.finite)
        X = dense(self._conditioned[0].rows.whole().X)
        X = linearized_columns(problem.space, fit.optimum.zero, X, curvature, carriers)
        return self.objective(loss, estimate, X)
