"""The simplex method, for many programs at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import lru_cache

import numpy as np

from mmstats._linalg.order import middle
from mmstats._solvers.linear.program import Program, Vertex
from mmstats._solvers.linear.walk import DUAL_TOLERANCE, FLAT, FREE, walk
from mmstats._typing import Array

_TIE_BREAK = 1e-9
# Programs share the fixed cost of a pivot, which repays moving them together only if they are many
# and small.
_FEWEST_TOGETHER = 8
_MOST_CELLS_TOGETHER = 8000


@lru_cache(maxsize=32)
def _jitter(count: int) -> Array:
    return np.random.default_rng(0).uniform(0.5, 1.5, count) * _TIE_BREAK


@dataclass
class _Tableau:
    """The unfinished programs. Rows are scaled so that every dual lies in [0, 1]."""

    index: Array
    rows: Array  # (R, d, m)
    resid: Array  # infinite for basic and empty rows, which counts their dual as 1
    floor: Array  # the gradient's constant part: rowsᵀ lower + linear
    edges: Array  # (R, d, d): edge j changes only the residual of basis slot j
    theta: Array
    basis: Array

    def keep(self, mask: Array) -> _Tableau:
        return _Tableau(*(getattr(self, each.name)[mask] for each in fields(self)))


def simplex(
    program: Program, root: Array, basis: Array | None = None, compiled: bool = False
) -> Vertex:
    """Minimize each program by edge descent with exact line searches (Barrodale and Roberts).

    The programs lie along a leading axis and pivot together. ``root`` is a matrix that makes the
    columns roughly orthonormal, which prices the edges. The search starts at θ = 0, or at the
    vertex of the given ``basis`` rows. Ties are broken by a fixed, tiny change of the target,
    which the returned vertex does not keep.

    Few or large programs first pivot one by one, as all do if ``compiled``. The rule is the same.
    """
    count, n_rows, size = program.rows.shape
    span = program.upper - program.lower
    used, magnitude = span > 0, np.abs(program.target)
    typical = np.where(used, magnitude, np.inf)
    rank = min(2 * size, n_rows // 2)
    typical = np.partition(typical, rank, axis=1)[:, rank, None]
    typical = np.where(typical < np.inf, typical, 0) + 1e-3 * middle(magnitude)[:, None]
    typical[typical == 0] = magnitude.mean() or 1.0
    target = program.target + (magnitude + typical) * _jitter(n_rows)
    weight = span.sum(axis=1, keepdims=True) / np.maximum(used.sum(axis=1, keepdims=True), 1)
    weight[weight == 0] = 1.0
    whitened = root.T @ program.rows.transpose(0, 2, 1)
    floor = ((whitened @ program.lower[..., None])[..., 0] + program.linear @ root) / weight
    shares = span / weight
    whitened *= shares[:, None, :]
    state = _Tableau(
        np.arange(count),
        whitened,
        np.where(used, target * shares, np.inf),
        floor,
        np.eye(size)[None].repeat(count, axis=0),
        np.zeros((count, size)),
        np.full((count, size), FREE),
    )
    if basis is not None:
        _start_at(state, basis)

    theta, duals = np.zeros((count, size)), np.zeros((count, n_rows))
    final_basis, iterations = state.basis.copy(), np.zeros(count, dtype=int)
    solved, unique = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    endless, limit = np.zeros(count, dtype=bool), 200 + 50 * size
    walked, apart = False, compiled or n_rows * size > _MOST_CELLS_TOGETHER
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        for iteration in range(limit + 1):
            if not walked and (len(state.index) < _FEWEST_TOGETHER or apart):
                iterations[state.index] = _walk_each(state, endless, limit, compiled)
                walked = True
            positive = (state.resid > 0).astype(float)
            gradient = (state.rows @ positive[..., None])[..., 0] + state.floor
            # Each basic dual less one; optimal when all lie in [-1, 0].
            excess = -(state.edges @ gradient[..., None])[..., 0]
            violation = np.maximum(excess, -1 - excess)
            if state.basis.min() < 0:
                violation = np.where(state.basis < 0, np.abs(excess), violation)
                violation[state.basis == FLAT] = 0.0
            optimal = (violation.max(axis=1) <= DUAL_TOLERANCE) & (state.basis != FREE).all(1)
            done = optimal | endless | (iteration == limit)
            # Dropping finished programs copies the rest, so wait until enough have finished.
            if 3 * np.count_nonzero(done) > done.size:
                which, slots = state.index[done], state.basis[done]
                held = np.nonzero(slots >= 0)
                ends = positive[done]
                ends[held[0], slots[held]] = np.minimum(np.maximum(1 + excess[done][held], 0), 1)
                duals[which] = program.lower[which] + span[which] * ends
                theta[which] = _untied(state, done, (program.target * shares)[which])
                final_basis[which] = slots
                iterations[which] += iteration
                solved[which] = optimal[done]
                unique[which] = violation[done].max(axis=1) < -1e-8
                if done.all():
                    break
                live = ~done
                state, excess, violation = state.keep(live), excess[live], violation[live]
                done, endless = done[live], endless[live]
            endless |= _pivot(state, excess, violation, ~done)
    return Vertex(theta @ root.T, duals, solved, unique, iterations, final_basis)


def _walk_each(state: _Tableau, endless: Array, limit: int, compiled: bool) -> list[int]:
    pivots: Callable[..., int] = walk
    if compiled:
        from mmstats._solvers.linear import compiled_walk

        pivots = compiled_walk.walk
    parts = (state.rows, state.resid, state.floor, state.edges, state.theta, state.basis)
    skipped = endless | (state.basis == FLAT).any(axis=1)
    programs = zip(*parts, strict=True)
    return [
        0 if skip else pivots(*each, limit) for skip, each in zip(skipped, programs, strict=True)
    ]


def _start_at(state: _Tableau, basis: Array) -> None:
    each = state.index[:, None]
    inverse = np.linalg.inv(state.rows[each, :, basis])
    state.theta = (inverse @ state.resid[each, basis][..., None])[..., 0]
    state.resid -= (state.theta[:, None, :] @ state.rows)[:, 0]
    state.resid[each, basis] = np.inf
    state.edges, state.basis = inverse.transpose(0, 2, 1).copy(), basis.copy()


def _untied(state: _Tableau, done: Array, target: Array) -> Array:
    """The vertices of the finished programs' bases, for the target as it was given."""
    theta, edges, slots = state.theta[done], state.edges[done], state.basis[done]
    rows = state.rows[np.flatnonzero(done)[:, None], :, slots]
    target = target[np.arange(len(slots))[:, None], np.maximum(slots, 0)]
    for _ in range(2):
        miss = np.where(slots >= 0, target - (rows @ theta[..., None])[..., 0], 0.0)
        theta = theta + (miss[:, None, :] @ edges)[:, 0]
    return theta


def _pivot(state: _Tableau, excess: Array, violation: Array, live: Array) -> Array:
    """Follow each live program's steepest edge to its lowest point; flag the edges with none."""
    each = np.arange(len(live))
    lengths = np.sqrt(np.einsum("rjk,rjk->rj", state.edges, state.edges))
    price = violation / lengths
    if state.basis.min() < 0:
        waiting = state.basis == FREE
        price = np.where(waiting.any(axis=1, keepdims=True) & ~waiting, -np.inf, price)
    slot = price.argmax(axis=1)
    edge, leaving = state.edges[each, slot], state.basis[each, slot]
    sign, need = np.where(excess[each, slot] > 0, -1.0, 1.0), violation[each, slot]
    direction = sign[:, None] * edge
    rate = (direction[:, None, :] @ state.rows)[:, 0]

    # A residual reaches zero at step resid / rate, and each crossing raises the slope by |rate|.
    urgency = rate / state.resid
    order = np.argsort(urgency, axis=1)[:, ::-1]
    least = 1e-11 * lengths[each, slot]
    for width in (24, order.shape[1]):
        first = order[:, :width]
        crossed = np.abs(rate[each[:, None], first]).cumsum(axis=1)
        reached = crossed >= np.maximum(need - least, least)[:, None]
        if reached[live, -1].all():
            break
    entering = first[each, reached.argmax(axis=1)]
    found = reached[:, -1] & (urgency[each, entering] > 0)
    flat = live & ~found & (leaving == FREE) & (need <= 1e3 * least)
    state.basis[each[flat], slot[flat]] = FLAT

    moved = live & found
    step = np.where(moved, 1 / urgency[each, entering], 0.0)
    state.theta += step[:, None] * direction
    rate *= step[:, None]
    state.resid -= rate
    pivots = (state.edges @ state.rows[each, :, entering][..., None])[..., 0]
    if not moved.all():
        pivots[~moved] = 0.0
        pivots[each[~moved], slot[~moved]] = 1.0
    scaled = edge / pivots[each, slot][:, None]
    state.edges -= pivots[:, :, None] * scaled[:, None, :]
    state.edges[each, slot] = scaled
    freed = moved & (leaving >= 0)
    state.resid[each[freed], leaving[freed]] = (-sign * np.maximum(step, 1e-300))[freed]
    state.resid[each[moved], entering[moved]] = np.inf
    state.basis[each[moved], slot[moved]] = entering[moved]
    return live & ~found & ~flat
