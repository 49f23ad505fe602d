"""The pivots of `simplex` for one program, in as few array operations as they allow."""

from __future__ import annotations

import numpy as np

from mmstats._typing import Array

FREE, FLAT = -1, -2  # basis slots that hold no row: not yet entered, and with no row to enter
DUAL_TOLERANCE = 1e-10
# Most line searches end within a few rows, which are quicker to pick than to sort.
_MOST_PICKED = 12


def walk(
    rows: Array, resid: Array, floor: Array, edges: Array, theta: Array, basis: Array, limit: int
) -> int:
    """Pivot one program of a tableau in place, and count the pivots.

    It stops where no edge seems to descend, or at one with no lowest point. The gradient is carried
    from pivot to pivot, so the caller has yet to judge the vertex, and to follow any flat edge.
    """
    ones, columns = np.ones(len(edges)), rows.T.copy()
    waiting = basis == FREE
    n_waiting = int(np.count_nonzero(waiting))
    # A basic row counts a half here, so that a feasible excess lies within a half of zero.
    gradient = rows @ (resid > 0) + floor - 0.5 * columns[basis[basis >= 0]].sum(axis=0)
    for count in range(limit):
        excess = edges.dot(gradient)
        lengths = np.sqrt((edges * edges).dot(ones))
        price = np.abs(excess)
        if n_waiting:
            price = np.where(waiting, price, -1.0)
        else:
            price -= 0.5
        slot = int((price / lengths).argmax())
        need, least = price.item(slot), 1e-11 * lengths.item(slot)
        if not need > DUAL_TOLERANCE:
            return count
        sign = -1.0 if excess.item(slot) < 0 else 1.0
        direction = sign * edges[slot]
        rate = direction.dot(rows)
        urgency = rate / resid
        passed, entering = _line_search(rate, urgency, max(need - least, least))
        if entering < 0:
            return count

        speed, leaving = rate.item(entering), basis.item(slot)
        step = resid.item(entering) / speed
        theta += step * direction
        if passed:
            gradient -= np.sign(rate.take(passed)).dot(columns.take(passed, axis=0))
        rate *= step
        resid -= rate
        column = columns[entering]
        gradient -= (0.5 if speed > 0 else -0.5) * column
        if leaving >= 0:
            resid[leaving] = -sign * max(step, 1e-300)
            gradient -= (0.5 * sign) * columns[leaving]
        else:
            waiting[slot], n_waiting = False, n_waiting - 1
        resid[entering], basis[slot] = np.inf, entering
        direction /= speed
        edges -= edges.dot(column)[:, None] * direction
        edges[slot] = direction
    return limit


def _line_search(rate: Array, urgency: Array, need: float) -> tuple[list[int], int]:
    """The rows that an edge passes while it descends, and the one at which it stops, or -1."""
    passed: list[int] = []
    for _ in range(_MOST_PICKED):
        row = int(urgency.argmax())
        if not urgency.item(row) > 0:
            return passed, -1
        need -= abs(rate.item(row))
        if need <= 0:
            return passed, row
        passed.append(row)
        urgency[row] = 0.0
    ahead = np.flatnonzero(urgency > 0)
    ahead = ahead[urgency[ahead].argsort()[::-1]]
    last = int(np.abs(rate[ahead]).cumsum().searchsorted(need))
    return passed + ahead[:last].tolist(), int(ahead[last]) if last < ahead.size else -1
