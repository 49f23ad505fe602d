"""A primal-dual interior-point method for shaped programs."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmstats._solvers.shaped.program import Cost, Optimum, Piecewise, certificate, total
from mmstats._solvers.shaped.space import Space
from mmstats._solvers.shaped.systems import LeastSquares
from mmstats._typing import Array

_GAP = 1e-11


class _Step(NamedTuple):
    theta: Array
    eta: Array
    resid: Array
    dual: Array
    above: Array
    below: Array


def interior_point(
    space: Space, cost: Cost, start: Array, maxiter: int = 200, near_optimal: bool = False
) -> Optimum:
    """Minimize the rows' cost plus Σ max(lo·s, hi·s) over the slots s.

    Mehrotra's (1992) predictor-corrector, then a projection on the face that it identifies, so
    that what should be zero is zero exactly.
    """
    path = _Path(space, cost, start, 0.05 if near_optimal else 1.0)
    history = [total(space, cost, start)]
    for _ in range(maxiter):
        try:
            if not path.advance():
                break
        except np.linalg.LinAlgError:
            break
        history.append(cost.value(path.eta) + space.penalty(path.theta))
    return path.finish(history)


class _Path:
    """The iterates. A *corner* is a piecewise row or a kinked slot, with value r and dual y.

    r = above − below with both parts positive, room_above = hi − y and room_below = y − lo. A
    constraint has no part below. Corners are ordered rows, two-sided slots, constraints, and
    the sign of a slot is flipped where that makes its hi finite.
    """

    def __init__(self, space: Space, cost: Cost, start: Array, barrier: float) -> None:
        self.space, self.cost, self.system = space, cost, LeastSquares(space)
        self.theta = space.integrated(start)
        self.eta = space.predictor(self.theta)
        two_sided = space.kinked & np.isfinite(space.lo) & np.isfinite(space.hi)
        self.slots = np.r_[np.flatnonzero(two_sided), np.flatnonzero(space.kinked & ~two_sided)]
        lo, hi = space.lo[self.slots], space.hi[self.slots]
        self.signs = np.where(np.isinf(hi), -1.0, 1.0)
        lo, hi = np.where(np.isinf(hi), -hi, lo), np.where(np.isinf(hi), -lo, hi)
        self.resid = self.signs * self.theta[self.slots]
        self.n_rows = 0
        if isinstance(cost, Piecewise):
            self.n_rows = space.n_rows
            lo, hi = np.r_[cost.lo, lo], np.r_[cost.hi, hi]
            self.resid = np.r_[self.eta - cost.target, self.resid]
        self.n_two = two = self.n_rows + int(two_sided.sum())
        self.n_pairs = max(self.resid.size + two, 1)

        self.dual = np.zeros(self.resid.size)
        # Constraints below the level of the jumps act together, so they share one dual's size.
        jumps = space.is_jump[self.slots[two - self.n_rows :]]
        self.dual[two:] = -0.1 * cost.force(self.eta) / np.where(jumps, 1, np.sum(~jumps))
        self.room_above, self.room_below = hi - self.dual, -lo[:two]
        mu = barrier * cost.size(self.eta) / space.n_rows
        self.above = np.maximum(self.resid, 0) + mu / self.room_above
        self.below = np.maximum(-self.resid[:two], 0) + mu / self.room_below
        self.zero = np.zeros(self.resid.size, dtype=bool)
        self.weights = np.ones(self.resid.size)
        self.shortfall = 1.0  # the share of the first infeasibility that is left

    def _on_slots(self, values: Array, signed: bool = True) -> Array:
        full = np.zeros(self.space.size)
        full[self.slots] = values[self.n_rows :] * self.signs if signed else values[self.n_rows :]
        return full

    def _factor(self, system: LeastSquares) -> None:
        cost = self.cost
        rows = self.weights[: self.n_rows] if isinstance(cost, Piecewise) else cost.curvature
        system.factor(rows, self._on_slots(self.weights, signed=False))

    def _row_duals(self, duals: Array) -> Array:
        cost = self.cost
        return duals[: self.n_rows] if isinstance(cost, Piecewise) else cost.gradient(self.eta)

    def _direction(self, aim_above: Array | None, aim_below: Array | None) -> _Step:
        """Newton's step towards part·room = aim·room; towards zero for no aim."""
        two, rows = self.n_two, self.n_rows
        miss = self.resid.copy()
        if aim_above is not None:
            miss -= aim_above
            miss[:two] += aim_below
        force = self.weights * miss
        force += self.dual
        gradient = self.space.add_transpose(self._on_slots(force), self._row_duals(force))
        self.space.add_ridge(gradient, self.theta)
        if isinstance(self.cost, Piecewise) and self.cost.tilt is not None:
            gradient += self.cost.tilt
        theta = self.system.solve(np.negative(gradient, out=gradient))
        eta = self.space.predictor(theta)
        resid = np.concatenate([eta[:rows], theta[self.slots] * self.signs])
        dual = miss
        dual += resid
        dual *= self.weights
        above = self.give_above * dual
        above -= self.above
        below = self.give_below * dual[:two]
        below += self.below
        np.negative(below, out=below)
        if aim_above is not None:
            above += aim_above
            below += aim_below
        return _Step(theta, eta, resid, dual, above, below)

    def _lengths(self, step: _Step, share: float) -> tuple[float, float]:
        two = self.n_two
        primal = -min(
            (step.above / self.above).min(initial=0), (step.below / self.below).min(initial=0)
        )
        dual = max(
            (step.dual / self.room_above).max(initial=0),
            -(step.dual[:two] / self.room_below).min(initial=0),
        )
        if not self.n_rows or self.space.ridge.any():
            primal = dual = max(primal, dual)
        return share / max(primal, share), share / max(dual, share)

    def advance(self) -> bool:
        """Take one step, unless the gap has closed."""
        two = self.n_two
        self.give_above = self.above / self.room_above
        self.give_below = self.below / self.room_below
        give = self.give_above.copy()
        give[:two] += self.give_below
        self.weights = np.reciprocal(give, out=give)
        self._factor(self.system)
        step = self._direction(None, None)
        gap = self.above @ self.room_above + self.below @ self.room_below
        if not np.isfinite(step.eta.sum() + gap):
            return False
        size = self.cost.size(self.eta) + self.space.penalty(self.theta)
        if gap < 1e-4 * size:
            # Tapia's indicator: of a part and its room, the step removes the one that is due.
            self.zero = step.above < -0.5 * self.above
            self.zero[:two] &= step.below < -0.5 * self.below
            if gap <= _GAP * size and self.shortfall < 1e-9:
                return False

        primal, dual = self._lengths(step, 1.0)
        left = gap + primal * (step.above @ self.room_above + step.below @ self.room_below)
        left += dual * (step.dual[:two] @ self.below - step.dual @ self.above)
        left += primal * dual * (step.dual[:two] @ step.below - step.dual @ step.above)
        mu = (max(left, 0.0) / gap) ** 3 * gap / self.n_pairs if gap else 0.0
        step = self._direction(
            (mu + step.above * step.dual) / self.room_above,
            (mu - step.below * step.dual[:two]) / self.room_below,
        )
        primal, dual = self._lengths(step, 0.99)
        self.theta += primal * step.theta
        self.eta += primal * step.eta
        self.resid += primal * step.resid
        self.above += primal * step.above
        self.below += primal * step.below
        move = dual * step.dual
        self.dual += move
        self.room_above -= move
        self.room_below += move[:two]
        self.shortfall *= 1 - min(primal, dual)
        return max(primal, dual) > 1e-9

    def finish(self, history: list[float]) -> Optimum:
        space, cost = self.space, self.cost
        duals = self._row_duals(self.dual), self._on_slots(self.dual)
        zero = self._on_slots(self.zero, signed=False) > 0
        optimum = Optimum(space.integrated(self.theta), *duals, zero, history)
        with suppress(np.linalg.LinAlgError):
            exact = replace(optimum, theta=self._on_face(zero))
            gap = certificate(space, cost, exact)
            if gap <= 100 * _GAP or gap <= certificate(space, cost, optimum):
                optimum = exact
        history[-1] = total(space, cost, optimum.theta)
        return optimum

    def _on_face(self, zero: Array) -> Array:
        """The nearest point, in the last step's metric, whose zero corners are zero."""
        face = self.space.freezing(zero & self.space.is_jump)
        theta = face.integrated(self.theta)
        system = LeastSquares(face)
        self._factor(system)
        eta = face.predictor(theta)
        wanted = np.where(self.zero, -self.resid, 0.0)
        wanted -= np.r_[
            (eta - self.eta)[: self.n_rows], (theta - self.theta)[self.slots] * self.signs
        ]
        wanted *= self.weights
        rows = wanted[: self.n_rows]
        if not isinstance(self.cost, Piecewise):
            rows = self.cost.curvature * (self.eta - eta)
        pull = np.where(face.frozen, 0.0, self._on_slots(wanted))
        return face.integrated(theta + system.solve(face.add_transpose(pull, rows)))
