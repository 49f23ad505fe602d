"""A loss over a design, as a function of one flat parameter vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import times, transpose_times
from mmstats._linalg.rows import Block
from mmstats._losses.base import Loss
from mmstats._typing import Array


class Point(NamedTuple):
    theta: Array
    value: float
    gradient: Array
    aux_curvature: Array


@dataclass(frozen=True)
class Predictor:
    """The part of an objective that travels to a block: no data, so it is cheap to send."""

    loss: Loss
    n_columns: int

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Coefficients, (..., p) or (..., n_outputs, p), and the auxiliary parameters."""
        outputs = self.loss.n_outputs
        coefs, aux = theta[..., : outputs * self.n_columns], theta[..., outputs * self.n_columns :]
        return (
            coefs.reshape(*theta.shape[:-1], outputs, self.n_columns) if outputs > 1 else coefs
        ), aux

    def __call__(self, block: Block, theta: Array) -> tuple[Array, Array]:
        """The block's linear predictor, offset included, and the auxiliary parameters."""
        coefs, aux = self.split(theta)
        eta = times(block.X, coefs)
        if block.offset is not None:
            eta += block.offset
        return eta, aux

    def gradient(self, block: Block, theta: Array, slope: Array, aux_gradient: Array) -> Array:
        main = transpose_times(block.X, slope).reshape(*theta.shape[:-1], -1)
        return np.concatenate([main, aux_gradient], axis=-1) if self.loss.n_aux else main


class Objective:
    """The weighted mean loss at theta = (coefficients of each output in turn, aux).

    `value` and `gradient` also take a theta with a row for each replicate. ``tilt`` adds
    −tilt·θ, which is how the wild bootstrap perturbs an objective.
    """

    def __init__(self, design: Design, loss: Loss, tilt: Array | None = None) -> None:
        self.design, self.loss, self.tilt = design, loss, tilt
        self.predictor = Predictor(loss, design.n_columns)
        self.split = self.predictor.split
        self.n_coefs = loss.n_outputs * design.n_columns
        self.size = self.n_coefs + loss.n_aux

    def with_loss(self, loss: Loss) -> Objective:
        return Objective(self.design, loss, self.tilt)

    def sample(self, count: int) -> Objective:
        design = self.design.sample(count)
        return self if design is self.design else Objective(design, self.loss, self.tilt)

    def replicates(self, which: int | Array) -> Objective:
        design = self.design.transformed(lambda block: block.replicates(which))
        tilt = None if self.tilt is None else self.tilt[which]
        return Objective(design, self.loss.replicates(which), tilt)

    def whitener(self) -> Array:
        """W such that the parameters W⁻¹θ move the predictors independently and equally."""
        root, width = np.eye(self.size), self.design.n_columns
        for at in range(0, self.n_coefs, max(width, 1)):
            root[at : at + width, at : at + width] = self.design.root
        return root

    def least_squares(self) -> Array:
        """The theta whose coefficients fit y by least squares, with every aux at zero."""

        def moments(block: Block) -> Array:
            y = block.y if block.offset is None else block.y - block.offset
            return block.weigh(y) @ block.X

        coefs = self.design.rows.sum(moments) @ self.design.inverse / self.design.total_weight
        return np.concatenate([coefs, np.zeros(self.loss.n_aux)])

    def evaluate(self, theta: Array) -> Point:
        """Value and gradient, in one pass over the data."""
        predictor = self.predictor

        def totals(block: Block) -> tuple[Array, Array, Array]:
            # A trial step may overflow; the driver rejects it by its value.
            with np.errstate(over="ignore", invalid="ignore"):
                value, slope, aux_gradient, curvature = predictor.loss.totals(
                    block, *predictor(block, theta)
                )
                return value, predictor.gradient(block, theta, slope, aux_gradient), curvature

        value, gradient, curvature = self.design.rows.sum(totals, self.loss.n_outputs)
        weight = self.design.total_weight
        value, gradient = value / weight, gradient / weight
        if self.tilt is not None:
            value, gradient = value - self.tilt @ theta, gradient - self.tilt
        return Point(theta, float(value), gradient, curvature / weight)

    def value(self, theta: Array) -> Array:
        """The mean loss alone, with no tilt."""
        predictor = self.predictor
        return self._mean(
            lambda block: predictor.loss.totals(block, *predictor(block, theta)).value, theta
        )

    def gradient(self, theta: Array) -> Array:
        predictor = self.predictor

        def total(block: Block) -> Array:
            with np.errstate(over="ignore", invalid="ignore"):
                slopes = predictor.loss.gradients(block, *predictor(block, theta))
                return predictor.gradient(block, theta, *slopes)

        gradient = self._mean(total, theta)
        return gradient if self.tilt is None else gradient - self.tilt

    def hessian(self, theta: Array, working: bool = False) -> Array:
        predictor = self.predictor
        return self._mean(
            lambda block: predictor.loss.hessian(block, *predictor(block, theta), working), theta
        )

    def _mean(self, total: Callable[[Block], Array], theta: Array) -> Array:
        width = self.loss.n_outputs * (len(theta) if theta.ndim > 1 else 1)
        return self.design.rows.sum(total, width) / self.design.total_weight

    def precondition(self, point: Point, vector: Array) -> Array:
        """The inverse of the MM curvature at the point, times a vector (or each row of many)."""
        coefs, aux_part = self.split(vector)
        aux = point.theta[self.n_coefs :]
        bound, solved = self.loss.bound(aux), coefs @ self.design.inverse
        if self.loss.n_outputs > 1 and np.ndim(bound) == 2:
            solved = np.linalg.solve(bound, solved)
        else:
            solved /= bound
        solved = solved.reshape(*vector.shape[:-1], -1)
        if self.loss.n_aux == 0:
            return solved
        curvature = self.loss.safe_aux_curvature(aux, point.aux_curvature)
        return np.concatenate([solved, aux_part / curvature], axis=-1)

    def optimality(self, point: Point) -> float:
        """The gradient's length in the MM metric, which no change of units or basis alters."""
        squared = float(point.gradient @ self.precondition(point, point.gradient))
        return float(np.sqrt(max(squared, 0.0) / self.loss.unit(point.theta[self.n_coefs :])))

    def reach(self, point: Point, step: Array) -> Array:
        """Each step's length in the MM metric: about 1 if it moves the fit by a residual scale."""
        coefs, aux_part = self.split(step)
        aux = point.theta[self.n_coefs :]
        moved = ((coefs @ self.design.gram) * coefs).reshape(*step.shape[:-1], self.n_coefs)
        squared = np.max(self.loss.bound(aux)) * moved.sum(axis=-1)
        squared += aux_part**2 @ self.loss.safe_aux_curvature(aux, point.aux_curvature)
        return np.sqrt(np.abs(squared) / self.loss.unit(aux))
