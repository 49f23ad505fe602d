"""The exact minimizer of a quadratic plus a lasso, from a Cholesky factor that is kept current.

The factor is the upper triangle R, with R'R the curvature in the ``members``, in their order.
A coordinate joins or leaves it at the cost of about one sweep of coordinate descent.
"""

from __future__ import annotations

import math

import numpy as np

from mmstats._jit import jit, jit_sums
from mmstats._typing import Array

# A column with less than this share of its own is a combination of the members.
_LEAST_PIVOT = 1e-9
_MOST_ROUNDS = 50


@jit_sums
def dot(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(left.size):
        total += left[k] * right[k]
    return total


@jit_sums
def add_multiple(target: Array, row: Array, multiple: float) -> None:
    for k in range(target.size):
        target[k] += multiple * row[k]


@jit_sums
def _eliminate(targets: Array, count: int, factor: Array, end: int) -> None:
    """Solve R'z = t in place for the first ``count`` rows t, reading the factor only once."""
    j = 0
    while j + 4 <= end:
        a, b = factor[j, j + 4 : end], factor[j + 1, j + 4 : end]
        c, d = factor[j + 2, j + 4 : end], factor[j + 3, j + 4 : end]
        for t in range(count):
            for i in range(j, j + 4):
                targets[t, i] /= factor[i, i]
                for k in range(i + 1, j + 4):
                    targets[t, k] -= targets[t, i] * factor[i, k]
            p, q, r, s = targets[t, j], targets[t, j + 1], targets[t, j + 2], targets[t, j + 3]
            rest = targets[t, j + 4 : end]
            for k in range(rest.size):
                rest[k] -= p * a[k] + q * b[k] + r * c[k] + s * d[k]
        j += 4
    for t in range(count):
        for i in range(j, end):
            targets[t, i] /= factor[i, i]
            for k in range(i + 1, end):
                targets[t, k] -= targets[t, i] * factor[i, k]


@jit
def join(
    hessian: Array, extra: Array, factor: Array, members: Array, count: int, total: int
) -> bool:
    """Extend the factor from ``count`` members to ``total``, unless that makes it singular."""
    columns = np.empty((min(total - count, 16), total))
    while count < total:
        batch = min(total - count, 16)
        for t in range(batch):
            row = hessian[members[count + t]]
            for i in range(count + t + 1):
                columns[t, i] = row[members[i]]
        _eliminate(columns, batch, factor, count)
        for t in range(batch):
            at = count + t
            for s in range(t):
                inner = dot(columns[t, : count + s], columns[s, : count + s])
                columns[t, count + s] = (columns[t, count + s] - inner) / columns[s, count + s]
            own = columns[t, at] + extra[members[at]]
            pivot = own - dot(columns[t, :at], columns[t, :at])
            if not pivot > _LEAST_PIVOT * abs(own):
                return False
            columns[t, at] = math.sqrt(pivot)
        for i in range(count + batch):
            for t in range(max(i - count, 0), batch):
                factor[i, count + t] = columns[t, i]
        count += batch
    return True


@jit_sums
def _rotate(upper: Array, lower: Array, carried: Array, cosine: float, sine: float) -> None:
    for k in range(upper.size):
        above, below = carried[k], lower[k]
        upper[k], carried[k] = cosine * above + sine * below, cosine * below - sine * above


@jit
def _leave(factor: Array, members: Array, count: int, at: int, solved: Array) -> None:
    """Take out one member by Givens rotations, which also keep ``solved`` equal to R'⁻¹b."""
    last, carried = count - 1, np.empty(count)
    for i in range(at + 1):
        source, target = factor[i, at + 1 : count], factor[i, at:last]
        for k in range(source.size):
            carried[k] = source[k]
        for k in range(source.size):
            target[k] = carried[k]
    for i in range(at, last):
        above, below = carried[i - at], factor[i + 1, i + 1]
        length = math.sqrt(above * above + below * below)
        cosine, sine = above / length, below / length
        _rotate(factor[i, i:last], factor[i + 1, i + 1 : count], carried[i - at :], cosine, sine)
        above, below = solved[i], solved[i + 1]
        solved[i], solved[i + 1] = cosine * above + sine * below, cosine * below - sine * above
        members[i] = members[i + 1]


@jit
def minimize_model(
    hessian: Array,
    extra: Array,
    x: Array,
    slope: Array,
    caps: Array,
    tolerances: Array,
    factor: Array,
    members: Array,
    count: int,
) -> int:
    """Move x to the minimizer of a quadratic plus Σ caps·|x| (Osborne, Presnell and Turlach, 2000).

    The quadratic has the gradient ``slope`` at x, and as its curvature the leading block of
    ``hessian`` plus diag(``extra``). Returns the number of members, or −1 if the curvature is not
    positive on them or they do not settle. The factor is then of no further use.
    """
    size = x.size
    signs, inside = np.empty(size), np.empty(size)
    solved, direction, before = np.empty((1, size)), np.empty(size), np.empty(size)
    for j in range(size):
        inside[j] = solved[0, j] = 0.0
    for at in range(count - 1, -1, -1):
        if x[members[at]] == 0.0 and caps[members[at]] > 0.0:
            _leave(factor, members, count, at, solved[0])
            count -= 1
    for at in range(count):
        inside[members[at]] = 1.0
    for attempt in range(_MOST_ROUNDS):
        total = count
        for j in range(size):
            signs[j], before[j] = math.copysign(1.0, x[j] if x[j] != 0.0 else -slope[j]), x[j]
            if inside[j] == 0.0 and (x[j] != 0.0 or caps[j] == 0.0):
                members[total], inside[j] = j, 1.0
                total += 1
        # The likeliest to leave again come last, where leaving is cheapest.
        for j in range(size):
            if inside[j] == 0.0 and abs(slope[j]) > caps[j] + tolerances[j]:
                members[total], inside[j] = j, 1.0
                total += 1
        if attempt > 0 and total == count:
            return count
        if not join(hessian, extra, factor, members, count, total):
            return -1
        count = total
        for at in range(count):
            j = members[at]
            solved[0, at] = -slope[j] - caps[j] * signs[j]
        _eliminate(solved, len(solved), factor, count)
        while True:
            share, first = 1.0, -1
            for at in range(count - 1, -1, -1):
                known = dot(factor[at, at + 1 : count], direction[at + 1 : count])
                direction[at] = move = (solved[0, at] - known) / factor[at, at]
                j = members[at]
                if caps[j] > 0.0 and signs[j] * (x[j] + share * move) < 0.0:
                    share, first = max(-x[j] / move, 0.0), at
                    if share == 0.0:
                        break
            if share > 0.0:
                for at in range(count):
                    x[members[at]] += share * direction[at]
                    solved[0, at] *= 1 - share
            if first < 0:
                break
            x[members[first]] = inside[members[first]] = 0.0
            _leave(factor, members, count, first, solved[0])
            count -= 1
        for j in range(size):
            before[j] = x[j] - before[j]
        for j in range(size):
            if inside[j] == 0.0:
                slope[j] += dot(before, hessian[j, :size]) + extra[j] * before[j]
            else:
                slope[j] = -caps[j] * signs[j]
    return -1


class Factor:
    """The factor of a Hessian that keeps its entries as it grows, from one lasso to the next."""

    def __init__(self) -> None:
        self._upper, self._members, self._count = np.empty((0, 0)), np.zeros(0, np.int64), 0

    def minimize(
        self, hessian: Array, start: Array, gradient: Array, caps: Array, tolerances: Array
    ) -> Array | None:
        """`minimize_model`'s answer; None once the Hessian has proved singular."""
        count, x = self._count, start.copy()
        if count < 0:
            return None
        if len(self._upper) < x.size:
            upper = np.empty((len(hessian), len(hessian)))
            upper[:count, :count] = self._upper[:count, :count]
            self._upper, self._members = upper, np.resize(self._members, len(hessian))
        model = hessian, np.zeros(x.size), x, gradient.copy(), caps, tolerances
        self._count = minimize_model(*model, self._upper, self._members, count)
        return x if self._count >= 0 else None
