"""The few operations on which dense and sparse matrices differ."""

from __future__ import annotations

import numpy as np

from mmstats._typing import Array, Matrix


def is_sparse(X: Matrix) -> bool:
    return hasattr(X, "tocsr")


def dense(X: Matrix) -> Array:
    return X.toarray() if is_sparse(X) else X


def _is_quicker_one_by_one(X: Matrix, vectors: Array) -> bool:
    """BLAS repacks X for a matrix product, which a few vectors do not repay while X is in cache."""
    few = vectors.ndim == 2 and len(vectors) <= 4
    return few and not is_sparse(X) and X.shape[1] >= 16 and X.size <= 1 << 20


def times(X: Matrix, coefs: Array) -> Array:
    """``X @ b`` for each b along the last axis: (..., p) gives (..., n)."""
    if coefs.ndim == 1:
        return X @ coefs
    if _is_quicker_one_by_one(X, coefs):
        return (X @ coefs[:, :, None])[..., 0]
    flat = coefs.reshape(-1, coefs.shape[-1])
    return (flat @ X.T).reshape(*coefs.shape[:-1], X.shape[0])


def transpose_times(X: Matrix, values: Array) -> Array:
    """``X.T @ r`` for each r along the last axis: (..., n) gives (..., p)."""
    if _is_quicker_one_by_one(X, values):
        return (values[:, None] @ X)[:, 0]
    if values.ndim <= 2:
        return values @ X
    return (values.reshape(-1, values.shape[-1]) @ X).reshape(*values.shape[:-1], X.shape[1])


def take_rows(X: Matrix, rows: slice | Array) -> Matrix:
    """``X[rows]``. Where rows lie whole in memory, ``take`` copies them several times faster."""
    by_row = isinstance(X, np.ndarray) and X.flags.c_contiguous
    if by_row and isinstance(rows, np.ndarray) and rows.dtype.kind == "i":
        return X.take(rows, axis=0)
    return X[rows]


def scale_rows(X: Matrix, factors: Array) -> Matrix:
    if not is_sparse(X):
        return X * factors[:, None]
    scaled = X.tocsr(copy=True)
    scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
    return scaled


def gram(X: Matrix, weights: Array | None = None) -> Array:
    """``X.T @ diag(weights) @ X`` as a dense array. Weights may have either sign."""
    if weights is not None:
        if is_sparse(X) or (weights.size and weights.min() < 0):
            return dense(X.T @ scale_rows(X, weights))
        # A product of a matrix with itself takes BLAS half the work.
        used = np.flatnonzero(weights)
        if 2 * used.size < weights.size:
            X, weights = take_rows(X, used), weights[used]
        X = scale_rows(X, np.sqrt(weights))
    return dense(X.T @ X)


def stack_rows(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    if not is_sparse(parts[0]):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack(parts, format="csr")


def append_columns(X: Matrix, columns: Array) -> Matrix:
    if columns.shape[1] == 0:
        return X
    if not is_sparse(X):
        return np.hstack([X, columns])
    from scipy import sparse

    return sparse.hstack([X, sparse.csr_array(columns)], format="csr")


def side_by_side(left: Matrix, right: Matrix) -> Matrix:
    """The columns of both, sparse if either is."""
    if is_sparse(left) or is_sparse(right):
        from scipy import sparse

        return sparse.hstack([sparse.csr_array(left), sparse.csr_array(right)], format="csr")
    return np.vstack([left.T, right.T]).T


def squared_row_norms(X: Matrix, root: Array) -> Array:
    """The squared length of each row of ``X @ root``."""
    if is_sparse(X) and X.shape[0] > len(root) >= 10 * np.diff(X.indptr).max():
        return _sparse_quadratic_forms(X, root @ root.T)
    mapped = X @ root
    return np.einsum("ij,ij->i", mapped, mapped)


def _sparse_quadratic_forms(X: Matrix, matrix: Array) -> Array:
    """xᵀ matrix x for each row, from the pairs of its few non-zero entries."""
    lengths = np.diff(X.indptr)
    slots = np.arange(lengths.max())[:, None]
    places = np.minimum(X.indptr[:-1] + slots, X.nnz - 1)
    values, columns = X.data[places] * (slots < lengths), X.indices[places].astype(np.intp)
    forms = np.zeros(X.shape[0])
    for j, starts in enumerate(columns * len(matrix)):
        for k in range(j + 1):
            forms += (2 - (j == k)) * values[j] * values[k] * matrix.take(starts + columns[k])
    return forms.clip(0)


def inverse_root(matrix: Array) -> Array:
    """An upper-triangular W with ``W @ W.T`` the inverse; LinAlgError unless positive definite."""
    return _invert_lower(np.linalg.cholesky(matrix)).T


def _invert_lower(lower: Array) -> Array:
    # NumPy has no triangular inverse, and SciPy's would wake a second BLAS thread pool.
    size = len(lower)
    if size <= 48:
        unit = np.diagonal(lower)
        return np.linalg.inv((lower / unit[:, None]).T).T / unit
    half = size // 2
    inverse = np.zeros_like(lower)
    top = inverse[:half, :half] = _invert_lower(lower[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


def positive_inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix; LinAlgError for any other."""
    root = inverse_root(matrix)
    return root @ root.T


def block_diagonal(blocks: list[Matrix]) -> Matrix:
    if len(blocks) == 1:
        return blocks[0]
    if is_sparse(blocks[0]):
        from scipy import sparse

        return sparse.csr_array(sparse.block_diag(blocks))
    whole = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return whole
