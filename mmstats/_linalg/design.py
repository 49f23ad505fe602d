"""The design matrix: its products, its Gram matrix and the one factorization of that."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mmstats._linalg.matrix import dense, gram, inverse_root, scale_rows, squared_row_norms
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._typing import Array

# Past this variance inflation the Gram matrix has lost too many digits to be used as it is.
_MOST_INFLATION = 1e6
# A column is redundant when the earlier ones leave less than this share of its spread.
_COLLINEAR = 1e-9
_ROUNDING = 8 * np.finfo(float).eps
_SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
# Rounding to float32 is never blamed for more than this share of a column's spread.
_MOST_ROUNDED = 1e-3


class Design:
    """Rows, with the factorization of their mean weighted Gram matrix, made on first use."""

    def __init__(self, rows: Rows, total_weight: float | None = None) -> None:
        self.rows = rows
        self.n_rows, self.n_columns = rows.n_rows, rows.n_columns
        self.total_weight: float = (
            rows.sum(Block.total_weight) if total_weight is None else total_weight
        )

    @cached_property
    def gram(self) -> Array:
        """The weighted mean of x xᵀ over the rows."""
        return self.rows.sum(lambda block: gram(block.X, block.weights)) / self.total_weight

    @cached_property
    def root(self) -> Array:
        """W such that ``X @ W`` has orthonormal columns under the weighted mean."""
        return inverse_root(self.gram)

    @cached_property
    def inverse(self) -> Array:
        return self.root @ self.root.T

    @cached_property
    def constant(self) -> Array:
        """The coefficients that best fit a column of ones."""
        return self.rows.sum(_column_totals) @ self.inverse / self.total_weight

    @cached_property
    def is_uneven(self) -> bool:
        """Whether some rows may hold far more leverage than others, as those of a rare level do."""
        if self.n_rows <= 1000:
            return True
        sample = self.rows.sample(100_000 if not self.rows.in_memory else self.n_rows)
        probe = sample.take(slice(None, None, len(sample) // 400))
        leverage, width = self.leverage(probe), self.n_columns
        # A column that the probe finds almost empty is a rare dummy, whatever its leverage there.
        rare = np.count_nonzero(dense(probe.X), axis=0).min(initial=len(probe)) < 8
        return bool(rare or leverage.max() > 4 * width + 40)

    def leverage(self, block: Block) -> Array:
        """xᵀ G⁻¹ x for each row; its weighted mean is the number of columns."""
        return squared_row_norms(block.X, self.root)

    def with_rows(self, rows: Rows, total_weight: float | None = None) -> Design:
        """Other rows of the same columns, which borrow this factorization as their metric."""
        _ = self.inverse, self.constant
        other = copy.copy(self)
        other.rows, other.n_rows = rows, rows.n_rows
        other.total_weight = self.total_weight if total_weight is None else total_weight
        return other

    def transformed(self, function: Callable[[Block], Block]) -> Design:
        """The same X and factorization with other responses or weights."""
        return self.with_rows(self.rows.transformed(function))

    def sample(self, count: int) -> Design:
        block = self.rows.sample(count)
        if len(block) == self.n_rows and self.rows.in_memory:
            return self
        return self.with_rows(MemoryRows(block), block.total_weight())


@dataclass(frozen=True)
class Basis:
    """How a conditioned design stands to the user's columns.

    ``kept`` are the columns that are not redundant. Their coefficients are ``to_columns @ b``,
    for b the coefficients of the conditioned design. ``condition`` is the condition number of
    the kept columns once centred and scaled, where it was large enough to be computed.
    """

    kept: Array
    to_columns: Array
    from_columns: Array
    condition: float | None = None


def condition(
    design: Design,
    intercept: int | None,
    single: Callable[[], list[int]] = list,
    uncentred: Rows | None = None,
) -> tuple[Design, Basis]:
    """A design of full rank whose Gram matrix is safe to factorize.

    Ordinary columns are used where they lie, with no copy: a Cholesky factor is blind to their
    units. Otherwise a QR factorization finds the redundant columns, the later of each set, and
    what is still ill-conditioned is replaced by an orthonormal basis.

    Columns that hold float32 values are judged at that precision. ``single`` lists those computed
    from such values, and ``uncentred`` has the values if the design's own have been centred.
    """
    rows = design.rows
    kept = np.arange(rows.n_columns)
    if is_safe(design):
        identity = np.eye(kept.size)
        if intercept is not None:
            design.constant = identity[intercept]
        return design, Basis(kept, identity, identity)

    centre, order = np.zeros(kept.size), kept
    if intercept is not None:
        centre = rows.sum(_column_totals) / design.total_weight
        centre[intercept] = 0.0
        # Centring leans on the intercept, so it is kept wherever it stands.
        order = np.append(intercept, np.delete(kept, intercept))
    factors = rows.map(lambda block: _triangular_factor(block, centre))
    triangle = np.linalg.qr(np.vstack(factors), mode="r") / np.sqrt(design.total_weight)
    doubles, rounded, squares = (rows if uncentred is None else uncentred).sum(_precisions)
    narrow, rounded = doubles == 0, (doubles == 0) & (rounded > 0)
    narrow[single()] = rounded[single()] = True
    if rounded.any():
        # Among themselves only: a power of a float32 column, taken in float64, is exact.
        errors = rounded * _SINGLE_ROUNDING * np.sqrt(squares / design.total_weight)
        among = order[narrow[order]]
        found = among[_independent_columns(triangle[:, among], centre[among], errors[among])]
        order = order[~narrow[order] | np.isin(order, found)]
    kept = np.sort(order[_independent_columns(triangle[:, order], centre[order])])
    if kept.size < rows.n_columns:
        rows = rows.transformed(lambda block: replace(block, X=block.X[:, kept]))
        design = Design(rows, design.total_weight)
        if kept.size == 0 or is_safe(design):
            identity = np.eye(kept.size)
            return design, Basis(kept, identity, identity)

    triangle, shift = np.linalg.qr(triangle[:, kept], mode="r"), centre[kept]
    spread = np.linalg.norm(triangle, axis=0)
    whiten = np.linalg.inv(triangle / spread) / spread[:, None]
    rows = rows.transformed(lambda block: replace(block, X=_whitened(block, shift, whiten)))
    uncentre = np.outer(kept == intercept, shift)
    return Design(rows, design.total_weight), Basis(
        kept,
        to_columns=whiten - uncentre @ whiten,
        from_columns=triangle + triangle @ uncentre,
        condition=float(np.linalg.cond(triangle / spread)),
    )


def is_safe(design: Design, squares: Array | None = None) -> bool:
    """Whether the Gram matrix keeps enough digits of the columns' mean ``squares``."""
    squares = np.diagonal(design.gram) if squares is None else squares
    try:
        with np.errstate(all="ignore"):
            inflation = squares * np.diagonal(design.inverse)
    except np.linalg.LinAlgError:
        return False
    return bool(np.all(inflation < _MOST_INFLATION))


def _column_totals(block: Block) -> Array:
    return block.weigh(np.ones(len(block))) @ block.X


def _precisions(block: Block) -> Array:
    """For each column, on some rows: values that float32 cannot hold, and that use its last bits.

    Last comes the total of the squares, as those rows estimate it.
    """
    part = block.take(slice(None, None, 1 + len(block) // 1000))
    X = dense(part.X)
    with np.errstate(over="ignore"):
        single = X.astype(np.float32)
        squares = part.weigh(np.ones(len(part))) @ X**2 * (len(block) / max(len(part), 1))
    rounded = (single.view(np.uint32) & 15 > 0) & ((np.rint(X) != X) | (np.abs(X) > 2**24))
    return np.array([(single != X).sum(axis=0), rounded.sum(axis=0), squares])


def _triangular_factor(block: Block, centre: Array) -> Array:
    triangle = np.zeros((0, centre.size))
    step = max(8 * centre.size, 8192)
    for at in range(0, len(block), step):
        part = block.take(slice(at, at + step))
        X = dense(part.X) - centre
        if part.weights is not None:
            X = scale_rows(X, np.sqrt(part.weights))
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, X]), mode="r"))
    return triangle


def _whitened(block: Block, centre: Array, whiten: Array) -> Array:
    whitened = np.empty(block.X.shape)
    for at in range(0, len(block), 8192):
        whitened[at : at + 8192] = (dense(block.X[at : at + 8192]) - centre) @ whiten
    return whitened


def _independent_columns(triangle: Array, centre: Array, errors: Array | None = None) -> Array:
    """Gram-Schmidt from the left, skipping each column that the kept ones explain.

    ``errors`` is how far the stored values of each column may be from the true ones.
    """
    spread = np.linalg.norm(triangle, axis=0)
    size = np.hypot(spread, centre)
    most = min(triangle.shape)
    basis, inverse = np.zeros((most, len(triangle))), np.zeros((most, most))
    kept: list[int] = []
    for position, column in enumerate(triangle.T):
        rank = len(kept)
        shares = basis[:rank] @ column
        rest = column - shares @ basis[:rank]
        rest -= (basis[:rank] @ rest) @ basis[:rank]
        length = np.linalg.norm(rest)
        coefs = inverse[:rank, :rank] @ shares
        # Rounding in large columns survives into a small difference of them.
        noise = _ROUNDING * (size[position] + np.abs(coefs) @ size[kept])
        if errors is not None:
            stored = errors[position] + np.abs(coefs) @ errors[kept]
            noise += min(stored, _MOST_ROUNDED * spread[position])
        if rank < most and length > _COLLINEAR * spread[position] + noise:
            basis[rank] = rest / length
            inverse[:rank, rank], inverse[rank, rank] = -coefs / length, 1 / length
            kept.append(position)
    return np.array(kept, dtype=np.intp)
