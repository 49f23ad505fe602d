"""Proximal Newton steps for a small dense problem, compiled whole.

A coordinate has a row in ``columns``; that of the aux, which comes last if there is one, is zero.
The Hessian has a slot for each coordinate that has been active, in the order of ``slots``.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from mmstats._jit import jit
from mmstats._losses.compiled import MIXED, SECOND, SLOPE, WORKING, Form, row_terms, scales
from mmstats._solvers.penalized.active_set import add_multiple, dot, join, minimize_model
from mmstats._solvers.penalized.kernels import descend_coordinates
from mmstats._typing import Array

_ROUNDING = 1e-13
# A row keeps its place in a convex loss's Hessian until its weight has changed by this share.
_STALE = 0.01
_SHARES = (1.0, 0.3, 0.05)
# The columns of a trail; theta fills the last ones.
VALUE, LOSS, VIOLATION, DAMPING, THETA = range(5)


class Data(NamedTuple):
    """``metric`` and ``unit`` are those of the certificate, at an aux of zero."""

    columns: Array
    y: Array
    offset: Array
    shares: Array
    metric: Array
    unit: float
    has_aux: bool


class Memory(NamedTuple):
    """What one level leaves to the next. ``hessian`` has each row at the weight ``held``."""

    hessian: Array
    factor: Array
    held: Array
    slots: Array
    used: Array


@jit
def _refresh(
    columns: Array, hessian: Array, held: Array, slots: Array, done: int, new: Array, stale: float
) -> None:
    """Bring the first ``done`` slots to the ``new`` weights, and fill those after them."""
    rows, count, changed = np.empty(held.size, np.int64), 0, np.empty(held.size)
    for i in range(held.size):
        if abs(new[i] - held[i]) > stale * abs(new[i]):
            rows[count], changed[count], held[i] = i, new[i] - held[i], new[i]
            count += 1
    if 3 * count > held.size:
        done = 0
    gathered = np.empty((count, done))
    for a in range(done if count else 0):
        for t in range(count):
            gathered[t, a] = columns[slots[a], rows[t]]
        for t in range(count):
            add_multiple(hessian[a, : a + 1], gathered[t], changed[t] * gathered[t, a])
    for a in range(done, slots.size):
        column = columns[slots[a]]
        for i in range(held.size):
            changed[i] = held[i] * column[i]
        for b in range(a + 1):
            hessian[a, b] = dot(changed, columns[slots[b]])
    for a in range(0 if count else done, slots.size):
        for b in range(a):
            hessian[b, a] = hessian[a, b]


@jit
def _set_aux(
    columns: Array, hessian: Array, slots: Array, mixed: Array, share: float, own: float
) -> None:
    """The aux is in the first slot. ``share`` is zero to leave out the mixed derivatives."""
    for a in range(slots.size):
        hessian[0, a] = hessian[a, 0] = share * dot(mixed, columns[slots[a]])
    hessian[0, 0] = own


@jit
def _sweep(
    hessian: Array,
    extra: Array,
    x: Array,
    slope: Array,
    caps: Array,
    tolerances: Array,
    ridge: Array,
    slots: Array,
    most: int,
) -> bool:
    """Move x towards `minimize_model`'s answer by coordinate descent; true if that stalls."""
    size = x.size
    own, bends, bounds = np.empty(size), np.empty(size), np.empty(size + 1, np.int64)
    bounds[size] = size
    for a in range(size):
        own[a], bounds[a] = ridge[slots[a]], a
        extra[a] -= own[a]
        slope[a] -= own[a] * x[a]
        bends[a] = max(hessian[a, a], 0.0) + extra[a] + 1e-300
    found, sweeps = descend_coordinates(
        hessian, x, slope[:size], extra, bends, bounds, caps, own, 0.0, 0.0, tolerances, most
    )
    for a in range(size):
        x[a] = found[a]
    return sweeps == most


@jit
def _penalized(
    form: Form, data: Data, theta: Array, caps: Array, ridge: Array, eta: Array, terms: Array
) -> tuple[float, float, float, float]:
    """The loss, the penalty, and the derivatives in the aux. It fills ``terms``."""
    penalty = 0.0
    for i in range(eta.size):
        eta[i] = data.offset[i]
    for j in range(theta.size):
        if theta[j] != 0.0:
            add_multiple(eta, data.columns[j], theta[j])
            penalty += caps[j] * abs(theta[j]) + 0.5 * ridge[j] * theta[j] * theta[j]
    aux = theta[-1] if data.has_aux else 0.0
    loss, aux_slope, aux_second = row_terms(form, data.y, eta, aux, data.shares, terms)
    return loss, penalty, aux_slope, aux_second


@jit
def newton_steps(
    form: Form,
    data: Data,
    memory: Memory,
    theta: Array,
    caps: Array,
    ridge: Array,
    tol: float,
    most_sweeps: int | None,
    damping: float,
    trail: Array,
) -> int:
    """Move theta towards the optimum, and return the number of steps.

    ``trail`` is given a row for each point, and ends the search when it is full. An optimum that
    may not be the only one has an infinite `VIOLATION`.

    The loss with an aux is not convex, so that the steps decide which minimum is reached. They are
    those of `CoordinateSolver`: sweeps on the IRLS model, and Newton's on the support whenever
    those are slow. A convex loss has None for ``most_sweeps``, and is spared compiling them.
    """
    columns, hessian, held, size = data.columns, memory.hessian, memory.held, theta.size
    eta, terms, kept = np.empty(held.size), np.empty((4, held.size)), np.empty((4, held.size))
    gradient, metric, trial = np.empty(size), np.empty(size), np.empty(size)
    x, slope, extra, limits = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    tolerances, members, seen = np.empty(size), np.empty(size, np.int64), np.empty(size)
    # A literal 0 would have each function that is given it compiled a second time.
    none: Any = np.int64(0)  # A literal 0 would have each kernel that takes it compiled twice.
    convex = not data.has_aux
    accuracy = 1e-3 if convex else 1e-2
    used = done = memory.used[0]
    for j in range(size):
        seen[j] = 0.0
    for a in range(used):
        seen[memory.slots[a]] = 1.0
    loss, penalty, aux_slope, aux_second = _penalized(form, data, theta, caps, ridge, eta, terms)
    steps, patience, strict, stalled, before = none, none, True, False, np.inf
    while True:
        value = loss + penalty
        bound, unit, aux_metric = scales(form, theta[-1], aux_second)
        unit, violation, curvature = unit * data.unit, 0.0, aux_second
        for j in range(size):
            gradient[j] = dot(terms[SLOPE], columns[j]) + ridge[j] * theta[j]
            metric[j] = bound * data.metric[j]
            trial[j] = trail[steps, THETA + j] = theta[j]
            if data.has_aux and j == size - 1:
                gradient[j], metric[j] = aux_slope, aux_metric
            excess = abs(gradient[j]) - caps[j]
            if theta[j] != 0.0:
                excess = abs(gradient[j] + math.copysign(caps[j], theta[j]))
            violation = max(violation, excess / math.sqrt(metric[j] * unit))
            if seen[j] == 0.0 and (theta[j] != 0.0 or excess > 0.0 or not convex):
                memory.slots[used], seen[j] = j, 1.0
                used += 1
        slots = memory.slots[:used]
        if not math.isfinite(value):
            violation = np.inf
        trail[steps, VALUE], trail[steps, LOSS] = value, loss
        trail[steps, VIOLATION], trail[steps, DAMPING] = violation, damping
        if violation <= tol and not strict:
            count = none
            for a in range(done):
                extra[a], members[count] = ridge[slots[a]], a
                count += theta[slots[a]] != 0.0 or caps[slots[a]] == 0.0
            if not join(hessian, extra, memory.factor, members, none, count):
                trail[steps, VIOLATION] = np.inf
        if not tol < violation < np.inf or steps + 1 == len(trail):
            return steps
        slow = stalled or (steps >= 3 and violation > 0.3 * before)
        on_support, stalled = not convex and steps >= patience and slow, False
        before, kept, terms = np.inf if on_support else violation, terms, kept
        for attempt in range(40):
            if attempt <= (not convex):
                weights = kept[SECOND if convex or on_support else WORKING]
                _refresh(columns, hessian, held, slots, done, weights, _STALE * convex)
                done = memory.used[0] = used
                if not convex:
                    own = curvature if on_support else aux_metric
                    _set_aux(columns, hessian, slots, kept[MIXED], 1.0 * on_support, own)
            damped = 0.0 if on_support else damping
            slack = np.inf if on_support else max(0.3 * tol, accuracy * violation)
            for a in range(used):
                j = slots[a]
                x[a], slope[a], limits[a] = theta[j], gradient[j], caps[j]
                extra[a] = ridge[j] + damped * metric[j]
                tolerances[a] = slack * math.sqrt(metric[j] * unit)
            count, at = none, x[:used]
            if most_sweeps is not None and not on_support:
                stalled = _sweep(
                    hessian, extra, at, slope, limits, tolerances, ridge, slots, most_sweeps
                )
            else:
                count = minimize_model(
                    hessian, extra, at, slope, limits, tolerances, memory.factor, members, none
                )
            reach, share, lower = 0.0, 1.0, False
            for a in range(0 if convex else used):
                reach += metric[slots[a]] * (x[a] - theta[slots[a]]) ** 2 / unit
            for cut in range(0 if count < 0 else 3 if convex or on_support else 1):
                share = min(_SHARES[cut], 1 / math.sqrt(reach))
                for a in range(used):
                    trial[slots[a]] = (1 - share) * theta[slots[a]] + share * x[a]
                found = _penalized(form, data, trial, caps, ridge, eta, terms)
                loss, penalty, aux_slope, aux_second = found
                lower = loss + penalty <= value + _ROUNDING * abs(value)
                if lower:
                    break
            if lower:
                strict = damped == 0.0
                if not on_support and (share == 1.0 or not convex):
                    damping = damping / 5 if damping > 1e-7 else 0.0
                break
            if on_support:
                on_support, patience = False, steps + 4
            else:
                damping = max(8 * damping, 1e-4)
        else:
            return steps
        for j in range(size):
            theta[j] = trial[j]
        steps += 1
