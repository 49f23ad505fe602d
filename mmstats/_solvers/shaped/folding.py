"""Large piecewise-linear programs, solved on the few rows and nodes that decide them.

An interior point needs ever more steps as a curve's nodes grow denser. So a fit to a subsample
says which rows lie near the curve; the others keep their signs and fold into a linear term, as
in Portnoy and Koenker (1997). Only the nodes of the near rows may be knots. Rows whose signs
turn out wrong, and knots that the duals ask for, join the next round.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mmstats._solvers.shaped.active_set import worst_violators
from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.program import Optimum, Piecewise, certificate, jump_duals, total
from mmstats._solvers.shaped.space import Space
from mmstats._typing import Array

Solver = Callable[[Space, Piecewise], Optimum]

_FEWEST_ROWS = 6000
_THINNING = 6
_MOST_ROUNDS = 20
_ROWS_TO_A_GUARD = 16


def solve_folded(space: Space, cost: Piecewise, solve: Solver) -> Optimum | None:
    """The exact optimum of the whole program, or None where folding would not pay."""
    if space.n_rows < _FEWEST_ROWS or cost.tilt is not None or not _is_nested(space):
        return None
    count = space.n_rows // _THINNING
    places = (np.arange(count) + np.random.default_rng(0).random(count)) * _THINNING
    rows = np.argsort(space.codes[0], kind="stable")[places.astype(np.intp)]
    sample = _Restriction(space, rows, np.zeros(space.size, dtype=bool))
    scale = np.where(np.arange(sample.rows.size) < rows.size, _THINNING, 1.0)
    lo, hi = cost.lo[sample.rows] * scale, cost.hi[sample.rows] * scale
    pilot = solve(sample.space, Piecewise(cost.target[sample.rows], lo, hi))
    freedom = space.n_linear + sum(sample.space.freedom(pilot.zero))
    share = 3 * np.sqrt(freedom / count)
    if share > 0.45:
        return None

    theta = sample.widen(pilot.theta)
    eta, history = space.predictor(theta), [total(space, cost, theta)]
    knots = space.is_jump & (theta != 0)
    near = np.zeros(space.n_rows, dtype=bool)
    settled = False
    for _ in range(_MOST_ROUNDS):
        distance = np.abs(eta - cost.target)
        if not settled:
            near[:] = False
        band = np.quantile(distance[:: max(space.n_rows // 5000, 1)], share)
        near |= distance <= band
        if near.mean() > 0.6:
            return None
        optimum = _solve_near(space, cost, eta, near, knots, 4 * band, solve)
        if optimum is None:
            return None
        eta = space.predictor(optimum.theta)
        history.append(total(space, cost, optimum.theta))
        if certificate(space, cost, optimum) < 1e-10:
            return replace(optimum, history=history)
        resid = eta - cost.target
        wrong = ~near & (resid * optimum.row_duals < 0)
        knots |= _wanted_knots(space, optimum, cost.force(eta)) | (space.is_jump & ~optimum.zero)
        if not settled and wrong.sum() < 0.05 * near.sum():
            # The fit has stopped moving: a thin band around it will do, and from now on only grows.
            settled, share, near = True, share / 5, wrong
        near |= wrong
    return None


def _is_nested(space: Space) -> bool:
    """Whether a curve on fewer nodes has the same cost on all of them."""
    return not any(
        curve.shape.grid or (curve.order == 2 and curve.levels(kinked)[1].any())
        for curve, kinked in space.parts(space.kinked)
    )


def _wanted_knots(space: Space, optimum: Optimum, force: float) -> Array:
    """Jumps whose duals are out of bounds; of a long stretch, a few, with the worst."""
    assert optimum.slot_duals is not None
    duals, jumps = optimum.slot_duals, space.is_jump & space.kinked
    outside = np.flatnonzero(jumps & (np.maximum(duals - space.hi, space.lo - duals) > 0))
    wanted = np.zeros(space.size, dtype=bool)
    wanted[outside[:: outside.size // 500 + 1]] = True
    wanted[worst_violators(space, duals, jumps, force)] = True
    return wanted


def _solve_near(
    space: Space,
    cost: Piecewise,
    eta: Array,
    near: Array,
    knots: Array,
    reach: float,
    solve: Solver,
) -> Optimum | None:
    """Solve with the far rows folded and the fit held within ``reach`` of eta at some rows."""
    part = _Restriction(space, np.flatnonzero(near), knots, guarded=True)
    kept, guards = part.rows[: part.n_real], part.rows[part.n_real :]
    near[kept] = True
    row_duals = np.where(near, 0.0, np.where(eta > cost.target, cost.hi, cost.lo))
    tilt = part.narrow(space.reduced(row_duals, np.zeros(space.size)))
    steep = np.full(guards.size, cost.force(eta) / kept.size * _ROWS_TO_A_GUARD * 4)
    sides = np.repeat([-1.0, 1.0], guards.size // 2)
    reach = max(reach, 0.1 * float(np.abs(eta - cost.target).mean()))
    reaches = np.maximum(reach, 2 * np.abs(eta - cost.target)[guards])
    small = Piecewise(
        np.r_[cost.target[kept], eta[guards] + sides * reaches],
        np.r_[cost.lo[kept], -steep],
        np.r_[cost.hi[kept], steep],
        tilt,
    )
    optimum = solve(part.space, small)
    if not certificate(part.space, small, optimum) < 1e-6:
        return None
    assert optimum.slot_duals is not None
    row_duals[kept] = optimum.row_duals[: kept.size]
    duals = jump_duals(space, row_duals, part.share_out(optimum.slot_duals))[0]
    theta = part.widen(optimum.theta)
    return Optimum(theta, row_duals, duals, (theta == 0) | part.spread(optimum.zero))


class _Restriction:
    """The space of some rows, whose free slots are a subset of those of the whole space.

    ``rows`` are the chosen ones, then one for each further node that must be present, and then,
    past ``n_real``, two copies of the rows that carry guards.
    """

    def __init__(self, whole: Space, chosen: Array, knots: Array, guarded: bool = False) -> None:
        self._whole = whole
        needed = [whole.X.argmin(axis=0), whole.X.argmax(axis=0)]
        ends = list(needed)
        for curve, block, codes in zip(whole.curves, whole.blocks, whole.codes, strict=True):
            row_at = np.empty(curve.n_nodes, dtype=np.intp)
            row_at[codes] = np.arange(whole.n_rows)
            order = curve.order
            firsts, lasts = curve.starts[:-1, None], curve.starts[1:, None] - 1
            steps = np.arange(order + 2)
            edge = np.r_[np.minimum(firsts + steps, lasts), np.maximum(lasts - steps, firsts)]
            signs = np.isinf(curve.levels(whole.lo[block])[1]).view(np.int8)
            turns = np.flatnonzero(np.diff(signs - np.isinf(curve.levels(whole.hi[block])[1])))
            before = np.r_[np.flatnonzero(curve.levels(knots[block])[order + 1]), turns]
            if order == 2:
                before = np.r_[before, codes[chosen[::4]] - 1]
            after = np.minimum(before[:, None] + 1 + np.arange(max(order, 1)), curve.n_nodes - 1)
            ends.append(row_at[edge.ravel()])
            needed += [ends[-1], row_at[after.ravel()]]
        self.rows = np.r_[chosen, np.setdiff1d(np.concatenate(needed), chosen)]
        self.n_real = self.rows.size
        if guarded:
            along = chosen[np.argsort(whole.codes[0][chosen])][::_ROWS_TO_A_GUARD]
            guards = np.unique(np.concatenate([along, *ends]))
            self.rows = np.r_[self.rows, guards, guards]
        self._build()

    def _build(self) -> None:
        whole, rows = self._whole, self.rows
        shapes = [
            replace(curve.shape, x=curve.x[codes[rows]], groups=curve.piece[codes[rows]])
            for curve, codes in zip(whole.curves, whole.codes, strict=True)
        ]
        part = Space(whole.X[rows], [Curve(shape) for shape in shapes])
        part.compiled, part.ridge = whole.compiled, whole.ridge
        # For each slot of the part, the first of the slots of the whole that share its value.
        firsts = [np.arange(whole.n_linear)]
        free, usable = [np.ones(whole.n_linear, dtype=bool)], [np.ones(whole.n_linear, dtype=bool)]
        for curve, small, block, codes in zip(
            whole.curves, part.curves, whole.blocks, whole.codes, strict=True
        ):
            nodes, order = np.unique(codes[rows]), curve.order
            places = np.tile(nodes, (order + 2, 1))
            places[-1, :-1] = nodes[1:] - 1
            firsts.append(
                (block.start + curve.n_nodes * np.arange(order + 2)[:, None] + places).ravel()
            )
            marks = np.zeros(places.shape, dtype=bool)
            marks[:, small.starts[:-1]] = marks[-1] = True
            free.append(marks.ravel())
            marks = np.ones(places.shape, dtype=bool)
            marks[-1] = small.to_end > order
            if order == 2:  # a knot of a quadratic is a pair of neighbouring nodes
                marks[-1, :-2] &= np.diff(nodes)[1:] == 1
            usable.append(marks.ravel())
        self._firsts, self._free = np.concatenate(firsts), np.concatenate(free)
        lo, hi = (
            np.where(
                part.is_jump,
                side[self._firsts],
                np.add.reduceat(np.where(whole.is_jump, 0.0, side), self._firsts),
            )
            for side in (whole.lo, whole.hi)
        )
        self.space = part.with_slopes(lo, hi).freezing(~np.concatenate(usable))

    def narrow(self, gradient: Array) -> Array:
        return np.where(self._free, gradient[self._firsts], 0.0)

    def widen(self, theta: Array) -> Array:
        whole = np.zeros(self._whole.size)
        whole[self._firsts[self._free]] = theta[self._free]
        return self._whole.integrated(whole)

    def spread(self, values: Array) -> Array:
        """For each slot of the whole, the value of the slot that stands for it."""
        return np.repeat(values, np.diff(self._firsts, append=self._whole.size))

    def share_out(self, duals: Array) -> Array:
        """Divide each dual among the slots that it stands for, by their own bounds."""
        whole = self._whole
        bounds = np.where(self.spread(duals > 0), whole.hi, -whole.lo)
        bounds[whole.is_jump] = 0.0
        unlimited = np.isinf(bounds)
        bounds = np.where(
            self.spread(np.add.reduceat(unlimited, self._firsts) > 0), unlimited, bounds
        )
        totals = np.add.reduceat(bounds, self._firsts)
        return bounds * self.spread(duals / np.where(totals > 0, totals, np.inf))
