"""Fills the design matrix, dense or sparse, with one copy of the data."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mmstats._formula.frame import ModelFrame, row_spans
from mmstats._formula.layout import Block, Layout, Part
from mmstats._formula.limits import check_memory, too_wide
from mmstats._formula.parse import Key
from mmstats._typing import Array, Matrix
from mmstats.errors import DataError

_SPARSE_MIN_COLUMNS = 50
_SPARSE_MIN_CELLS = 1_000_000
_SPARSE_MAX_DENSITY = 0.1
_BYTES_A_NAME = 200


def is_mostly_zero(layout: Layout, n_rows: int) -> bool:
    return (
        layout.width > _SPARSE_MIN_COLUMNS
        and layout.width * n_rows > _SPARSE_MIN_CELLS
        and layout.filled < _SPARSE_MAX_DENSITY * layout.width
    )


def check_size(
    layout: Layout,
    n_rows: int,
    rows_held: int | None = None,
    absorbable: Mapping[Key, str] | None = None,
) -> None:
    """Refuse a design that, with the Gram matrix of its fit, cannot fit in memory."""
    held, width = n_rows if rows_held is None else rows_held, layout.width
    if width * max(held, width) < _SPARSE_MIN_CELLS:
        return
    design = 24 * held * layout.filled if is_mostly_zero(layout, held) else 8 * held * width
    needed = design + 3 * 8 * width * min(n_rows, width) + _BYTES_A_NAME * width
    # A contrast's columns are gathered apart, before they enter the design.
    coded = (p.width for block in layout.blocks for p in block.parts if p.factor.contrasts)
    needed = max(needed, design + 8 * held * max(coded, default=0))
    widest = max(layout.blocks, key=lambda block: block.width)
    if 2 * widest.width > width or widest.width > _SPARSE_MIN_COLUMNS:
        factors = [(absorbable or {}).get(part.key, "") for part in widest.parts]
        culprit = too_wide(widest.term, widest.width, ":".join(factors) if all(factors) else None)
    else:
        culprit = "Use fewer terms or rows, or pass a Dask DataFrame."
    check_memory(needed, (n_rows, width), culprit)


def design_matrix(layout: Layout, frame: ModelFrame, sparse: bool | None = None) -> Matrix:
    """The design on the frame's kept rows: Fortran-ordered, or CSR if it is mostly zeros."""
    if sparse is None:
        sparse = is_mostly_zero(layout, frame.n_rows)
    if frame.n_rows == 0:
        return np.zeros((0, len(layout.columns)), order="F")
    matrix = _sparse(layout, frame) if sparse else _dense(layout, frame)
    if layout.kept is None:
        return matrix
    return matrix[:, layout.kept] if sparse else np.asfortranarray(matrix[:, layout.kept])


def _dense(layout: Layout, frame: ModelFrame) -> Array:
    n_rows, positions = frame.n_rows, frame.positions
    allocate = np.empty if layout.filled == layout.width == len(layout.blocks) else np.zeros
    matrix = allocate((n_rows, layout.width), order="F")
    plain: dict[int, Any] = {}
    for block in layout.blocks:
        if not block.parts:
            matrix[:, block.start] = 1.0
        elif len(block.parts) == 1 == block.width and block.parts[0].factor.levels is None:
            plain[block.start] = frame.variables[block.parts[0].key]
        else:
            for columns, values in _entries(block, frame):
                if isinstance(columns, int):
                    matrix[:, columns] = values
                else:
                    matrix[np.arange(n_rows), columns] = values
    for span in row_spans(list(plain.values()), n_rows):
        rows = span if positions is None else positions[span]
        for column, values in plain.items():
            matrix[span, column] = values[rows]
    return matrix


def _sparse(layout: Layout, frame: ModelFrame) -> Matrix:
    from scipy.sparse import csr_array

    n_rows, filled = frame.n_rows, layout.filled
    index_type: Any = np.int32 if max(n_rows * filled, layout.width) < 2**31 else np.int64
    indices, data = np.empty((n_rows, filled), index_type), np.empty((n_rows, filled))
    entries = itertools.chain.from_iterable(_entries(block, frame) for block in layout.blocks)
    for slot, (columns, values) in enumerate(entries):
        indices[:, slot], data[:, slot] = columns, values
    starts = np.arange(n_rows + 1, dtype=index_type) * index_type(filled)
    matrix = csr_array((data.ravel(), indices.ravel(), starts), shape=(n_rows, layout.width))
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return matrix


def _entries(block: Block, frame: ModelFrame) -> Iterator[tuple[int | Array, Any]]:
    """The block as layers that hold one cell of each row: its column, and its value.

    All the dummies of a block make one layer, since at most one of them is not zero.
    """
    if block.width == 0:
        return
    offsets: Any = block.start
    indicator: Any = 1.0
    choices, stride = [], 1
    for part in block.parts:
        if part.is_dummies:
            codes = _codes(part, frame)
            if not part.full:
                indicator = indicator * (codes != part.factor.reference)
                codes = np.maximum(codes - (codes >= part.factor.reference), 0)
            offsets = offsets + stride * codes
        else:
            choices.append([(stride * j, column) for j, column in enumerate(_columns(part, frame))])
        stride *= part.width
    for choice in itertools.product(*choices):
        values = indicator
        try:
            with np.errstate(over="raise", under="ignore"):
                for _, column in choice:
                    values = np.multiply(values, column, dtype=float)
        except FloatingPointError:
            raise DataError(f"The term {block.term} is infinite: rescale its variables.") from None
        yield offsets + sum(shift for shift, _ in choice), values


def _codes(part: Part, frame: ModelFrame) -> Array:
    return frame[part.key].codes_in(part.factor.levels, repr(part.label))


def _columns(part: Part, frame: ModelFrame) -> Array:
    """The part's columns, as the rows of an array."""
    if part.factor.contrasts is not None:
        return part.factor.contrasts[part.full].matrix.T[:, _codes(part, frame)]
    values = frame[part.key]
    return values[None] if values.ndim == 1 else values.T
