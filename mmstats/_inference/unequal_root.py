"""CR2's inverse square root for a cluster whose rows have unequal variances, as in a likelihood.

Bell and McCaffrey take the root of V(I − H)V, which is a diagonal less a low rank. The root is an
integral of inverses (Hale, Higham and Trefethen, 2008), each of which needs only cross-products.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from mmstats._typing import Array

_CELLS = 1 << 17


def _nodes(least: float) -> tuple[Array, Array]:
    """Shifts s and weights w for which Σ w / (x + s) is x^−½ to 1e-9, from ``least`` to 1."""
    half, period = int(0.55 * (3 - np.log(least))) + 1, special.ellipkm1(least)
    sn, cn, dn, _ = special.ellipj((np.arange(half) + 0.5) * period / (2 * half), 1 - least)
    roots = np.concatenate([np.sqrt(least) * sn / cn, cn / sn])
    return roots**2, roots * np.tile(dn / (sn * cn), 2) * period / (np.pi * half)


def corrected_columns(X: Array, variances: Array, weights: Array, room: float) -> Array:
    """The columns, (k, n), whose products with the rows' slopes are the corrected scores.

    ``X`` is (k, n), whitened by all clusters under ``weights``, and ``room`` is one less this
    cluster's largest leverage.
    """
    v = (variances / variances.max()).clip(1e-7)
    shifts, shares = _nodes(0.5 * room * v.min() ** 2)
    size, step = len(X), max(_CELLS // len(X) ** 2, 16)
    parts = [slice(at, at + step) for at in range(0, v.size, step)]
    upper, lower = np.triu_indices(size)
    packed = np.zeros((2 * shifts.size, upper.size))
    for part in parts:
        once = weights[part] * v[part] / (v[part] ** 2 + shifts[:, None])
        packed += np.vstack([once, once * v[part]]) @ (X[upper, part] * X[lower, part]).T
    sums = np.empty((len(packed), size, size))
    sums[:, upper, lower] = sums[:, lower, upper] = packed
    turns = np.linalg.solve(np.eye(size) - sums[shifts.size :], sums[: shifts.size])
    turns, found = turns.reshape(shifts.size, -1).T, np.empty(X.shape)
    for part in parts:
        once = shares[:, None] * v[part] / (v[part] ** 2 + shifts[:, None])
        turned = np.einsum("in,ijn->jn", X[:, part], (turns @ once).reshape(size, size, -1))
        found[:, part] = X[:, part] * once.sum(axis=0) + turned * v[part]
    return found
