"""Two products that every level of a wide path needs, and that memory traffic bounds."""

from __future__ import annotations

import numpy as np

from mmstats._jit import jit_sums
from mmstats._typing import Array

_LARGEST = 32767


@jit_sums
def rounded(X: Array) -> tuple[Array, Array]:
    """Whole numbers of 16 bits, and for each column the step that takes them back to X."""
    n_rows, width = X.shape
    steps, scales, whole = np.empty(width), np.empty(width), np.empty(X.shape, np.int16)
    for j in range(width):
        steps[j] = 1e-300
    for i in range(n_rows):
        for j in range(width):
            size = abs(X[i, j])
            steps[j] = size if size > steps[j] else steps[j]
    for j in range(width):
        scales[j], steps[j] = _LARGEST / steps[j], steps[j] / _LARGEST
    for i in range(n_rows):
        for j in range(width):
            whole[i, j] = np.int32(np.rint(X[i, j] * scales[j]))
    return whole, steps


@jit_sums
def add_rows(whole: Array, weights: Array, total: Array) -> None:
    """Add ``weights @ whole`` to the total, in the precision of those two."""
    n_rows, single = len(whole), np.float32
    for i in range(0, n_rows - 3, 4):
        a, b, c, d = whole[i], whole[i + 1], whole[i + 2], whole[i + 3]
        p, q, r, s = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(total.size):
            total[j] += p * single(a[j]) + q * single(b[j]) + r * single(c[j]) + s * single(d[j])
    for i in range(n_rows - n_rows % 4, n_rows):
        for j in range(total.size):
            total[j] += weights[i] * single(whole[i, j])


@jit_sums
def few_by_many(few: Array, many: Array) -> Array:
    """``few @ many.T``. BLAS would first repack the many rows, which takes most of its time."""
    product, last, end = np.empty((len(few), len(many))), len(few) - 1, len(many) - 1
    for k0 in range(0, len(many), 3):
        k1, k2 = min(k0 + 1, end), min(k0 + 2, end)
        for f0 in range(0, len(few), 3):
            f1, f2 = min(f0 + 1, last), min(f0 + 2, last)
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = 0.0
            for i in range(few.shape[1]):
                a, b, c = few[f0, i], few[f1, i], few[f2, i]
                x, y, z = many[k0, i], many[k1, i], many[k2, i]
                a0, a1, a2 = a0 + a * x, a1 + a * y, a2 + a * z
                b0, b1, b2 = b0 + b * x, b1 + b * y, b2 + b * z
                c0, c1, c2 = c0 + c * x, c1 + c * y, c2 + c * z
            product[f0, k0], product[f0, k1], product[f0, k2] = a0, a1, a2
            product[f1, k0], product[f1, k1], product[f1, k2] = b0, b1, b2
            product[f2, k0], product[f2, k1], product[f2, k2] = c0, c1, c2
    return product
