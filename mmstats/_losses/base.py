"""What a solver, a covariance or a test may ask of a loss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense, gram, transpose_times
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.links import IDENTITY
from mmstats._typing import Array

NO_AUX = np.zeros(0)
Sampler = Callable[[np.random.Generator], Array]


class Totals(NamedTuple):
    """A block's weighted sum of losses, and what its gradient is made from."""

    value: Array
    slope: Array  # weight x derivative in eta, for each row
    aux_gradient: Array = NO_AUX
    aux_curvature: Array = NO_AUX  # the diagonal that scales a step in the auxiliary parameters


class Loss:
    """The loss of a row, as a function of its linear predictor ``eta`` and of ``aux``.

    ``eta`` has shape (..., n), or (..., n_outputs, n) for a loss with several predictors.
    ``aux`` has shape (..., n_aux): parameters that belong to no column, such as L2E's log τ.
    Leading axes are replicates, so a formula written with broadcasting serves them all.

    A new loss needs `value`, `slope`, `second` and `bound`. A loss that couples its rows sets
    ``separable = False``, is given all rows in one block, and overrides `totals`, `hessian` and
    `scores` instead.
    """

    n_outputs = 1
    n_aux = 0
    separable = True
    # False where a constant in eta changes nothing, or is the aux's to fit: there is no intercept.
    sees_constant = True
    degree = 1  # the total loss grows as this power of the number of rows
    smooth = True
    convex = True
    # True when the loss is minus a log-likelihood, so that the inverse Hessian is a covariance.
    likelihood = False
    link = IDENTITY
    # It depends on y and eta only through y − eta; and is a parabola in that.
    location = False
    quadratic = False
    # It is piecewise linear, or such a loss with its corners rounded by `smoothed`.
    cornered = False
    # The last entries of aux that are reported among the params, each as its exponential.
    aux_names: tuple[str, ...] = ()
    # For an aux that moves points on the scale of eta, as cut points do: a row for each point.
    shifts: Array | None = None
    # A setting in the units of y that the data decide: a residual scale, or a bandwidth.
    width: float | None = None

    # How it runs away. With more than ``degenerate_share`` of the residuals at zero, the aux is a
    # log precision that grows without bound. Past the share ``saturation`` of the way from the
    # null fit to `saturated`, the coefficients do.
    degenerate_share: float | None = None
    saturation: float | None = None
    # The most that curvature over slope reaches on rows that a likelihood fits almost perfectly.
    tail_rate = 1.0
    # The responses that a likelihood fits perfectly as eta runs to −∞, and then to +∞.
    limits: tuple[float, ...] = ()
    # Whether a predictor of zero is a fair start, as it is not under a link such as 1/μ.
    starts_at_zero = True
    # What multiplies a likelihood's inverse Hessian; None if the residuals must tell it.
    dispersion: float | None = 1.0

    @classmethod
    def of(cls, design: Design) -> Loss:
        """The loss for these rows, which may set its typical curvature and unit."""
        return cls()

    @classmethod
    def prepare(cls, block: Block) -> Block:
        """Give a block what the loss needs, from the per-row arguments in its ``extra``."""
        return replace(block, offset=block.extra.get("offset"))

    def value(self, y: Array, eta: Array, aux: Array) -> Array:
        raise NotImplementedError

    def slope(self, y: Array, eta: Array, aux: Array) -> Array:
        """The derivative in eta."""
        raise NotImplementedError

    def second(self, y: Array, eta: Array, aux: Array) -> Array:
        """The second derivative in eta: (n,), or (n_outputs, n_outputs, n)."""
        raise NotImplementedError

    def bound(self, aux: Array) -> float | Array:
        """An upper bound on `second`: the MM curvature. A matrix for several predictors.

        Where there is none, a typical value serves: the driver backtracks.
        """
        raise NotImplementedError

    def unit(self, aux: Array) -> float:
        """The natural size of the loss, which makes the certificate free of the units of y."""
        return 1.0

    def predictor_unit(self, aux: Array) -> float:
        """For a likelihood, the move of eta that counts as one: more if eta has the units of y."""
        return 1.0

    def working_weights(self, y: Array, eta: Array, aux: Array) -> Array:
        """Non-negative IRLS weights: the sharpest quadratic majorization where one is known."""
        return self.second(y, eta, aux)

    def aux_slope(self, y: Array, eta: Array, aux: Array) -> Array:
        """Each row's derivative in aux: (n_aux, n)."""
        return np.zeros((0, y.shape[-1]))

    def aux_second(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        """Each row's mixed derivative (n_aux, n), and the block's total Hessian in aux."""
        return np.zeros((0, len(block))), np.zeros((0, 0))

    def safe_aux_curvature(self, aux: Array, curvature: Array) -> Array:
        """The mean of `Totals.aux_curvature`, made positive enough to step by."""
        return curvature

    def intercepts(self, design: Design) -> Array:
        """The fit of a constant to each output, or values near it."""
        return np.zeros(self.n_outputs)

    def start_aux(self, resid: Array, weights: Array | None) -> Array:
        """The aux that goes with these residuals, or one near it."""
        return np.zeros(self.n_aux)

    def smoothed(self, bandwidth: float, kernel: str = "uniform") -> Loss:
        raise NotImplementedError

    def with_width(self, width: float) -> Loss:
        return self

    def sparse_width(self, rate: float) -> float:
        """The width, in residual scales, for a sparse fit whose error falls as ``rate`` squared."""
        return 1.0

    def saturated(self, block: Block) -> float:
        """The lowest total loss that any eta approaches."""
        raise NotImplementedError

    def at_boundary(self, aux: Array) -> str | None:
        """What it means, if the reported aux has reached the edge of its range."""
        return None

    def short_panel_bias(self) -> str | None:
        """What an effect for every few rows biases, and which way, if anything."""
        return None

    def is_like(self, other: Self) -> bool:
        """Whether it is the same loss, but for what was taken from the data."""
        return True

    def misfit(self, values: Array, nobs: float) -> Array:
        """For information criteria: twice minus a log-likelihood, or what stands for it."""
        if self.cornered:
            # The scale of a Laplace law is profiled out (Machado, 1993).
            return 2 * nobs * np.log(np.maximum(values, 1e-300))
        return 2 * nobs * values

    def strata(self, block: Block) -> Array:
        """Kinds of rows, of each of which every fold should have its share."""
        return np.zeros(len(block))

    def lacks(self, rows: Rows) -> Array:
        """For each of the `strata` without which there is no optimum, whether it has no weight."""
        return np.zeros(0, dtype=bool)

    def symmetric(self) -> Loss:
        """The form that a penalty acts on; `from_symmetric` maps its theta back."""
        return self

    def from_symmetric(self, theta: Array) -> Array:
        return theta

    def sampler(self, y: Array, eta: Array, aux: Array, uniforms: Sampler) -> Sampler:
        """A function that draws responses like y for which eta is the truth."""
        return lambda rng: eta + np.where(uniforms(rng) < 0.5, eta - y, y - eta)

    def replicates(self, which: int | Array) -> Loss:
        """The loss of some of the replicates, for a loss whose own settings differ among them."""
        return self

    def totals(self, block: Block, eta: Array, aux: Array) -> Totals:
        """Override to share work between value and slope, and whenever there is an aux."""
        value = block.total(self.value(block.y, eta, aux))
        return Totals(value, self.weighted_slope(block, eta, aux))

    def gradients(self, block: Block, eta: Array, aux: Array) -> tuple[Array, Array]:
        """`Totals.slope` and `Totals.aux_gradient` alone, for solvers that need no value."""
        if self.separable and self.n_aux == 0:
            return self.weighted_slope(block, eta, aux), NO_AUX
        return self.totals(block, eta, aux)[1:3]

    def weighted_slope(self, block: Block, eta: Array, aux: Array) -> Array:
        slope = self.slope(block.y, eta, aux)
        if self.n_outputs > 1 and block.weights is not None:
            return slope * block.weights[..., None, :]
        return block.weigh(slope)

    def hessian(self, block: Block, eta: Array, aux: Array, working: bool = False) -> Array:
        """The block's total Hessian in (coefficients, aux), or its IRLS form in the first."""
        second = block.weigh((self.working_weights if working else self.second)(block.y, eta, aux))
        if self.n_outputs > 1:
            return _multi_output_gram(block, second)
        main = gram(block.X, second)
        if working or self.n_aux == 0:
            return main
        mixed, aux_hessian = self.aux_second(block, eta, aux)
        cross = transpose_times(block.X, block.weigh(mixed))
        return np.block([[main, cross.T], [cross, aux_hessian]])

    def scores(self, block: Block, eta: Array, aux: Array) -> Array:
        """Each row's unweighted gradient in (coefficients, aux): (n, size)."""
        X = dense(block.X)
        slopes = np.atleast_2d(self.slope(block.y, eta, aux))
        parts = [X * slope[:, None] for slope in slopes]
        if self.n_aux:
            parts.append(self.aux_slope(block.y, eta, aux).T)
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _multi_output_gram(block: Block, second: Array) -> Array:
    outputs, width = len(second), block.X.shape[1]
    total = np.empty((outputs, width, outputs, width))
    for j in range(outputs):
        for k in range(j + 1):
            sign = -1.0 if second[j, k].max(initial=0.0) <= 0 else 1.0
            total[j, :, k] = total[k, :, j] = sign * gram(block.X, sign * second[j, k])
    return total.reshape(outputs * width, -1)
