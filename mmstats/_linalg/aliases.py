"""Which rows a design with redundant columns can predict."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmstats._linalg.design import Basis, Design
from mmstats._linalg.matrix import dense, scale_rows
from mmstats._linalg.rows import Block, Rows
from mmstats._messages import listed, warn
from mmstats._typing import Array, Matrix
from mmstats.errors import InferenceWarning

_ROUNDING = 1e-10


@dataclass(frozen=True)
class Aliases:
    """In every fitted row, ``X[:, columns] @ relations`` lies between ``low`` and ``high``.

    There is a relation for each ``dropped`` column. The prediction of a row that breaks one would
    change with the choice of the column to drop, so the data do not identify it.
    """

    columns: Array
    dropped: Array
    relations: Array
    low: Array
    high: Array

    @classmethod
    def of(
        cls, rows: Rows, design: Design, basis: Basis, visible: Callable[[Block], Array]
    ) -> Aliases:
        """``design`` is ``rows`` conditioned; ``visible`` gives the part of X that a loss sees."""
        kept, columns = basis.kept, np.arange(rows.n_columns)
        dropped = np.delete(columns, kept)
        relations, root = 1.0 * (columns[:, None] == dropped), basis.to_columns @ design.root

        def cross(block: Block) -> Array:
            return block.weigh(visible(replace(block, X=block.X @ relations)).T) @ block.X

        def extent(block: Block) -> tuple[Array, Array, Array]:
            values = block.X @ relations
            return values.min(axis=0), values.max(axis=0), abs(block.X).sum(axis=0)

        for _ in range(2):  # Least squares, and then its rounding.
            relations[kept] -= root @ (root.T @ rows.sum(cross).T[kept]) / design.total_weight
        lows, highs, sizes = zip(*rows.map(extent), strict=True)
        low, high = np.min(lows, axis=0), np.max(highs, axis=0)
        noise = _ROUNDING * np.ravel(sum(sizes)) @ np.abs(relations) / rows.n_rows
        # A relation that holds only to the data's precision is a little looser in new rows.
        noise += np.where(high - low < 1e6 * noise, 4 * (high - low), 0.0)
        return cls(columns, dropped, relations, low - noise, high + noise)

    def among(self, positions: Array) -> Aliases:
        """For a wider design, in which the columns stand at ``positions``."""
        return replace(self, columns=positions[self.columns], dropped=positions[self.dropped])

    def blanked(self, X: Matrix, names: Sequence[str]) -> Matrix:
        """X with NaN in the rows that are not identified, of which it warns."""
        used = X[:, self.columns]
        values, noise = used @ self.relations, _ROUNDING * (abs(used) @ np.abs(self.relations))
        broken = (values < self.low - noise) | (values > self.high + noise)
        if not broken.any():
            return X
        needed = [names[at] for at in self.dropped[broken.any(axis=0)]]
        warn(
            "Some values are NaN because the data do not identify them: they need the coefficient "
            f"of {listed(needed)}, which was dropped as collinear. A combination of levels with no "
            "rows does that. Merge levels, or leave the term out.",
            InferenceWarning,
        )
        factors = np.where(broken.any(axis=1), np.nan, 1.0)
        # A sparse row of zeros has no entry to hold a NaN.
        empty = np.isnan(factors) & (np.ravel(abs(X).sum(axis=1)) == 0)
        return scale_rows(dense(X) if empty.any() else X, factors)
