"""`walk`, compiled. Import this module late: it imports Numba."""

from __future__ import annotations

import numpy as np

from mmstats._jit import jit
from mmstats._solvers.linear.walk import DUAL_TOLERANCE, FREE
from mmstats._typing import Array


@jit
def walk(
    rows: Array, resid: Array, floor: Array, edges: Array, theta: Array, basis: Array, limit: int
) -> int:
    """The same pivots as the interpreted `walk`."""
    size, n_rows = rows.shape
    gradient, direction = np.empty(size), np.empty(size)
    rate, urgency, passed = np.empty(n_rows), np.empty(n_rows), np.empty(n_rows + 1, np.intp)
    n_waiting = 0
    for j in range(size):
        total = floor[j]
        for i in range(n_rows):
            total += rows[j, i] * (resid[i] > 0)
        for row in basis:
            total -= 0.5 * rows[j, row] * (row >= 0)
        gradient[j] = total
        n_waiting += basis[j] == FREE

    for count in range(limit):
        slot, best, need, sign, least = -1, -np.inf, 0.0, 1.0, 0.0
        for j in range(size):
            if n_waiting and basis[j] != FREE:
                continue
            excess = square = 0.0
            for k in range(size):
                excess += edges[j, k] * gradient[k]
                square += edges[j, k] * edges[j, k]
            violation, length = abs(excess) - 0.5 * (n_waiting == 0), np.sqrt(square)
            if violation / length > best:
                slot, best, need, least = j, violation / length, violation, 1e-11 * length
                sign = -1.0 if excess < 0 else 1.0
        if not need > DUAL_TOLERANCE:
            return count
        for i in range(n_rows):
            rate[i] = 0.0
        for j in range(size):
            direction[j] = along = sign * edges[slot, j]
            for i in range(n_rows):
                rate[i] += along * rows[j, i]
        for i in range(n_rows):
            urgency[i] = rate[i] / resid[i]
        n_passed = _line_search(rate, urgency, max(need - least, least), passed)
        if n_passed < 0:
            return count

        entering, leaving = passed[n_passed], basis[slot]
        speed = rate[entering]
        step = resid[entering] / speed
        for at in range(n_passed + 1):
            row = passed[at]
            share = (1.0 if rate[row] > 0 else -1.0) * (0.5 if at == n_passed else 1.0)
            for j in range(size):
                gradient[j] -= share * rows[j, row]
        for i in range(n_rows):
            resid[i] -= step * rate[i]
        if leaving >= 0:
            resid[leaving] = -sign * (step if step > 1e-300 else 1e-300)
            for j in range(size):
                gradient[j] -= 0.5 * sign * rows[j, leaving]
        else:
            n_waiting -= 1
        resid[entering], basis[slot] = np.inf, entering
        for j in range(size):
            theta[j] += step * direction[j]
            direction[j] /= speed
        for j in range(size):
            pivot = 0.0
            for k in range(size):
                pivot += edges[j, k] * rows[k, entering]
            for k in range(size):
                edges[j, k] = direction[k] if j == slot else edges[j, k] - pivot * direction[k]
    return limit


@jit
def _line_search(rate: Array, urgency: Array, need: float, passed: Array) -> int:
    """List the most urgent rows, just enough to meet the need; give the last one's place, or -1."""
    held, total, bar = 0, 0.0, 0.0
    for row in range(rate.size):
        if urgency[row] > bar:
            at = held
            while at > 0 and urgency[passed[at - 1]] < urgency[row]:
                passed[at] = passed[at - 1]
                at -= 1
            passed[at] = row
            held, total = held + 1, total + abs(rate[row])
            while held > 1 and total - abs(rate[passed[held - 1]]) >= need:
                held -= 1
                total -= abs(rate[passed[held]])
            if total >= need:
                bar = urgency[passed[held - 1]]
    return held - 1 if total >= need else -1
