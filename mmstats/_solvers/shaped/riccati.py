"""Least squares along one chain in time linear in its nodes, by a Riccati recursion.

The value function is kept as L·D·Lᵀ and updated by weighted Gram-Schmidt (Thornton's form of
the square-root Kalman filter), so weights that span thirty orders of magnitude lose nothing.
``width`` is a tuple as long as the state: its length is known at compile time, which unrolls
the small loops.
"""

from __future__ import annotations

import numpy as np

from mmstats._jit import jit
from mmstats._typing import Array


@jit
def factor(
    width: tuple[int, ...], weights: Array, steps: Array, starts: Array, gains: Array, first: Array
) -> None:
    """Factorize Σ weights·slot²/2. An infinite weight holds a jump at zero.

    For node j, ``gains[j]`` receives the last row of L without its one, the share of a move of
    the next state that the jump undoes, and the jump's inverse curvature. ``first`` receives L
    and, on its diagonal, D at the start of each piece.
    """
    size = len(width)
    top = size - 1
    rows, masses = np.zeros((2 * size, size)), np.zeros(2 * size)
    lower, diagonal = np.zeros((size, size)), np.zeros(size)
    for piece in range(starts.size - 1):
        lower[:], diagonal[:] = 0.0, 0.0
        for j in range(starts[piece + 1] - 1, starts[piece] - 1, -1):
            stiffness = weights[size, j]
            inverse = 1.0 / (diagonal[top] + stiffness + 1e-300)
            for i in range(top):
                gains[j, i] = lower[top, i]
            gains[j, top], gains[j, size] = diagonal[top] * inverse, inverse
            if stiffness < np.inf:
                diagonal[top] *= stiffness * inverse
            for i in range(size):
                masses[i], masses[size + i] = diagonal[i], weights[i, j]
                for k in range(size):
                    rows[i, k] = lower[i, k] + (lower[i, k - 1] * steps[k - 1, j] if k else 0.0)
                    rows[size + i, k] = 1.0 if i == k else 0.0
            for k in range(top, -1, -1):
                total = 1e-300
                for i in range(2 * size):
                    total += masses[i] * rows[i, k] * rows[i, k]
                diagonal[k], lower[k, k] = total, 1.0
                for other in range(k):
                    share = 0.0
                    for i in range(2 * size):
                        share += masses[i] * rows[i, k] * rows[i, other]
                    share /= total
                    lower[k, other] = share
                    for i in range(2 * size):
                        rows[i, other] -= share * rows[i, k]
        for i in range(size):
            for k in range(size):
                first[piece, i, k] = diagonal[i] if i == k else lower[i, k]


@jit
def solve(
    width: tuple[int, ...],
    pull: Array,
    steps: Array,
    starts: Array,
    gains: Array,
    first: Array,
    out: Array,
) -> None:
    """Minimize Σ weights·slot²/2 − pull·slot over the chain, given its factorization."""
    size = len(width)
    top = size - 1
    state = np.zeros(size)
    for piece in range(starts.size - 1):
        state[:] = 0.0
        for j in range(starts[piece + 1] - 1, starts[piece] - 1, -1):
            force = pull[size, j] + state[top]
            out[size, j] = force * gains[j, size]
            force *= gains[j, top]
            state[top] -= force
            for i in range(top):
                state[i] -= force * gains[j, i]
            for i in range(top, 0, -1):
                state[i] += steps[i - 1, j] * state[i - 1] + pull[i, j]
            state[0] += pull[0, j]
        for i in range(top, -1, -1):
            for k in range(i):
                state[k] -= first[piece, i, k] * state[i]
            state[i] /= first[piece, i, i]
        for i in range(size):
            for k in range(i):
                state[i] -= first[piece, i, k] * state[k]
        for j in range(starts[piece], starts[piece + 1]):
            for i in range(size):
                out[i, j] = state[i]
            miss = state[top]
            for i in range(top):
                state[i] += steps[i, j] * state[i + 1]
                miss += gains[j, i] * state[i]
            out[size, j] -= gains[j, top] * miss
            state[top] += out[size, j]
