"""One factor's effects, and the orthogonal basis that makes their normal equations diagonal."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._typing import Array, Matrix

_MANY_ROWS = 50_000
_CHUNK = 1 << 14  # rows whose temporaries stay in cache
# A slope with this share of its square left, once its level's other columns are out, is rounding.
_DEGENERATE = 1e-24


@dataclass(frozen=True, eq=False)
class Term:
    """Each level has an intercept, if there is one, and then a coefficient for each of ``slopes``.

    ``codes`` gives each row's level, and ``slopes`` has shape (k, n).
    """

    codes: Array
    n_levels: int
    intercept: bool = True
    slopes: Array | None = None

    @property
    def columns(self) -> list[Array | None]:
        """What each coefficient of a level multiplies; None stands for ones."""
        slopes = [] if self.slopes is None else list(self.slopes)
        return [None, *slopes] if self.intercept else slopes

    @property
    def width(self) -> int:
        return self.intercept + (0 if self.slopes is None else len(self.slopes))

    @property
    def size(self) -> int:
        return self.n_levels * self.width

    def totals(self, values: Array | None) -> Array:
        """The sum over each level's rows."""
        if values is not None and self._runs is not None:
            return self._runs @ values
        return np.bincount(self.codes, values, self.n_levels).astype(float, copy=False)

    @cached_property
    def _runs(self) -> Matrix | None:
        """For many rows sorted by level, a matrix that sums them twice as fast as bincount."""
        codes = self.codes
        if not _MANY_ROWS <= codes.size < 2**31 or (codes[1:] < codes[:-1]).any():
            return None
        from scipy import sparse

        starts = np.append(0, np.bincount(codes, minlength=self.n_levels).cumsum())
        parts = np.ones(codes.size), np.arange(codes.size, dtype=np.int32), starts.astype(np.int32)
        return sparse.csr_array(parts, shape=(self.n_levels, codes.size))

    def __reduce__(self) -> tuple[Any, ...]:
        return Term, (self.codes, self.n_levels, self.intercept, self.slopes)

    def spread(self, values: Array) -> Array:
        """Each row's entry of the levels' values."""
        return values.take(self.codes, mode="clip")  # The mode spares a check of the bounds.

    def sums(self, values: Array) -> Array:
        """The transposed matrix times a vector."""
        parts = [self.totals(product(values, column)) for column in self.columns]
        return parts[0] if len(parts) == 1 else np.stack(parts, axis=1).ravel()

    def times(self, alpha: Array) -> Array:
        parts = (
            product(self.spread(alpha[j :: self.width]), column)
            for j, column in enumerate(self.columns)
        )
        return sum(parts, start=next(parts))

    def subtract(self, values: Array, alpha: Array, rows: slice) -> None:
        """Take the fits of (k, size) effects on some rows out of those rows' (k, ·) values."""
        for j, column in enumerate(self.columns):
            places = self.codes[rows] if self.width == 1 else self.codes[rows] * self.width + j
            for row, effects in zip(values, alpha, strict=True):
                fit = effects.take(places, mode="clip")
                row -= fit if column is None else fit * column[rows]

    def take(self, rows: Array | slice) -> Term:
        """Some rows, with the levels that are left numbered in their old order."""
        codes = self.codes[rows]
        present = np.bincount(codes, minlength=self.n_levels) > 0
        if not present.all():
            codes = (np.cumsum(present) - 1).take(codes)
        slopes = None if self.slopes is None else self.slopes[:, rows]
        return Term(codes, int(present.sum()), self.intercept, slopes)


def chunks(n_rows: int) -> list[slice]:
    return [slice(at, at + _CHUNK) for at in range(0, n_rows, _CHUNK)]


def product(first: Array | None, second: Array | None) -> Array:
    """The product of two vectors, of which None stands for ones."""
    if first is None or second is None:
        return second if first is None else first  # type: ignore[return-value]
    return first * second


def reciprocal(values: Array) -> Array:
    """One over what is positive, and zero elsewhere."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 1e-290)


class Basis:
    """A term's columns, made orthogonal within each level under the weights.

    Its coordinates run through the levels for one column, then for the next. ``mass`` holds their
    weighted squares, and zero for a column that a level cannot estimate.
    """

    def __init__(self, term: Term, weights: Array | None) -> None:
        self.term, self.columns = term, term.columns
        width = term.width
        self._change = None if width == 1 else np.eye(width)[..., None].repeat(term.n_levels, 2)
        masses: list[Array] = []
        for j, column in enumerate(term.columns):
            mass = whole = term.totals(product(weights, product(column, column)))
            if self._change is not None and j:
                # The second sweep takes out what the rounding of the first left.
                for i in 2 * list(range(j)):
                    overlap = term.totals(product(weights, product(column, self.columns[i])))
                    overlap *= reciprocal(masses[i])
                    column = column - product(term.spread(overlap), self.columns[i])
                    self._change[j] -= overlap * self._change[i]
                self.columns[j] = column
                mass = term.totals(product(weights, product(column, column)))
            masses.append(np.where(mass > _DEGENERATE * np.abs(whole), mass, 0.0))
        self.mass = np.concatenate(masses)
        self.inverse = reciprocal(self.mass)

    def inward(self, sums: Array) -> Array:
        """(k, size) sums of the term's own columns, as those of the orthogonal ones."""
        if self._change is None:
            return sums
        by_level = sums.reshape(len(sums), self.term.n_levels, self.term.width)
        return np.einsum("jil,kli->kjl", self._change, by_level).reshape(sums.shape)

    def outward(self, coefs: Array) -> Array:
        """(k, size) coefficients of the orthogonal columns, as those of the term's own."""
        if self._change is None:
            return coefs
        by_column = coefs.reshape(len(coefs), self.term.width, self.term.n_levels)
        return np.einsum("jil,kjl->kli", self._change, by_column).reshape(coefs.shape)

    def solve(self, sums: Array) -> Array:
        """The solution of the term's own normal equations."""
        return self.outward(self.inward(sums[None]) * self.inverse)[0]
