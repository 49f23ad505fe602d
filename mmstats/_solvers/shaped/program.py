"""The two convex programs to which every shaped fit reduces, and their certificate."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mmstats._solvers.shaped.space import Space
from mmstats._typing import Array


@dataclass(frozen=True)
class Quadratic:
    """Rows that cost slope·d + curvature·d²/2, where d = eta − anchor."""

    anchor: Array
    slope: Array
    curvature: Array

    def gradient(self, eta: Array) -> Array:
        return self.slope + self.curvature * (eta - self.anchor)

    def value(self, eta: Array) -> float:
        move = eta - self.anchor
        return float(move @ (self.slope + 0.5 * self.curvature * move))

    def force(self, eta: Array) -> float:
        """The total size of the rows' gradients, kept from vanishing at a perfect fit."""
        floor = 1e-6 * (np.abs(self.slope).sum() + self.curvature @ np.abs(eta))
        return float(np.abs(self.gradient(eta)).sum() + floor) + 1e-100

    def greatest_force(self, eta: Array) -> float:
        """A bound on `force` wherever the rows cost no more than at eta."""
        squares = self.gradient(eta) ** 2 @ (1 / self.curvature)
        return float(np.sqrt(squares * self.curvature.sum())) + self.force(eta)

    def size(self, eta: Array) -> float:
        """What the rows would cost as least squares: the unit of a duality gap."""
        return self.force(eta) ** 2 / float(self.curvature.sum())


@dataclass(frozen=True)
class Piecewise:
    """Rows that cost max(lo·r, hi·r), where r = eta − target and lo < 0 < hi.

    ``tilt`` adds tilt·theta, for rows that are left out because their signs are known.
    """

    target: Array
    lo: Array
    hi: Array
    tilt: Array | None = None

    def value(self, eta: Array) -> float:
        resid = eta - self.target
        return float(np.maximum(self.lo * resid, self.hi * resid).sum())

    def force(self, eta: Array) -> float:
        return float(np.minimum(-self.lo, self.hi).sum())

    def greatest_force(self, eta: Array) -> float:
        return float(np.maximum(-self.lo, self.hi).sum())

    def size(self, eta: Array) -> float:
        return self.value(eta) + 1e-5 * float((self.hi - self.lo) @ np.abs(self.target)) + 1e-100


Cost = Quadratic | Piecewise


@dataclass(frozen=True)
class Optimum:
    """A feasible theta with the duals of its rows and slots, and the slots that are zero."""

    theta: Array
    row_duals: Array
    slot_duals: Array | None  # None where the rows' duals imply them
    zero: Array
    history: list[float] = field(default_factory=list)

    def moved(self, before: Array, after: Array) -> Optimum:
        """A start for other linear columns, given masks of the old and the new ones."""

        def placed(slots: Array, fill: float) -> Array:
            linear = np.full(before.size, fill, dtype=slots.dtype)
            linear[before] = slots[: before.sum()]
            return np.append(linear[after], slots[before.sum() :])

        duals = None if self.slot_duals is None else placed(self.slot_duals, 0)
        return Optimum(placed(self.theta, 0), self.row_duals, duals, placed(self.zero, True))


def total(space: Space, cost: Cost, theta: Array) -> float:
    return cost.value(space.predictor(theta)) + space.penalty(theta)


def jump_duals(space: Space, row_duals: Array, slot_duals: Array) -> tuple[Array, Array]:
    """The duals with those of the jumps set to balance the rest, and what stays unbalanced."""
    duals = np.where(space.is_jump, 0.0, slot_duals)
    gradient = space.reduced(row_duals, duals)
    duals[space.is_jump] = -gradient[space.is_jump]
    gradient[space.is_jump] = 0.0
    return duals, gradient


def certificate(space: Space, cost: Cost, optimum: Optimum) -> float:
    """The larger of the relative duality gap and the relative infeasibility of the duals."""
    theta, row_duals, slot_duals = optimum.theta, optimum.row_duals, optimum.slot_duals
    if slot_duals is None:
        slot_duals = jump_duals(space, row_duals, np.zeros(space.size))[0]
    eta = space.predictor(theta)
    duals = np.clip(slot_duals, space.lo, space.hi)
    tilted = duals + cost.tilt if isinstance(cost, Piecewise) and cost.tilt is not None else duals
    residual = np.abs(space.add_ridge(space.reduced(row_duals, tilted), theta)[~space.frozen]).max()
    gap = space.penalty(theta) - space.ridge @ theta[: space.n_linear] ** 2 / 2 - duals @ theta
    if isinstance(cost, Piecewise):
        gap += cost.value(eta) - row_duals @ (eta - cost.target)
    else:
        gap += 0.5 * np.sum((cost.gradient(eta) - row_duals) ** 2 / cost.curvature)
    return float(max(gap / (cost.size(eta) + space.penalty(theta)), residual / cost.force(eta)))
