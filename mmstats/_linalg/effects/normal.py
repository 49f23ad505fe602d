"""Weighted least squares on the effects."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from mmstats._linalg.effects.cells import Cells
from mmstats._linalg.effects.schur import LARGEST_DENSE, Plan, Schur
from mmstats._linalg.effects.term import Basis, Term, chunks, product
from mmstats._typing import Array

EXACT = 1e-12
_MOST_LEVERAGE_WORK = 5e9


class Pattern:
    """The effects' matrix, and what its normal equations share under all weights."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self.terms, self.n_rows = terms, terms[0].codes.size
        ends = np.cumsum([0, *(term.size for term in terms)]).tolist()
        self.size, self.parts = ends[-1], [slice(*pair) for pair in pairwise(ends)]
        # The first in this order, the lead, is eliminated exactly.
        self.order = sorted(range(len(terms)), key=lambda t: -terms[t].size)
        self.plan = Plan()

    @cached_property
    def cells(self) -> dict[tuple[int, int], Cells]:
        terms = [self.terms[t] for t in self.order]
        return {(s, t): Cells(terms[s], terms[t]) for s, t in combinations(range(len(terms)), 2)}

    def times(self, alpha: Array) -> Array:
        """Each row's sum of effects."""
        total = self.terms[0].times(alpha[self.parts[0]])
        for term, part in zip(self.terms[1:], self.parts[1:], strict=True):
            total += term.times(alpha[part])
        return total

    def subtract(self, values: Array, alpha: Array, rows: slice) -> Array:
        for term, part in zip(self.terms, self.parts, strict=True):
            term.subtract(values, alpha[:, part], rows)
        return values

    def sums(self, values: Array) -> Array:
        """The transposed matrix times a vector."""
        return np.concatenate([term.sums(values) for term in self.terms])


class Normal:
    """The normal equations of the effects under one set of weights.

    Effects that the weights leave undetermined get arbitrary finite values. ``tol`` is the relative
    error allowed to an iterative solver.
    """

    def __init__(self, pattern: Pattern, weights: Array | None) -> None:
        self._pattern, self.weights = pattern, weights
        self._bases = [Basis(pattern.terms[t], weights) for t in pattern.order]
        self.lead = self._bases[0]

    @cached_property
    def schur(self) -> Schur:
        bases, pattern = self._bases, self._pattern
        tables = {
            (s - 1, t - 1): cells.cross(bases[s], bases[t], self.weights)
            for (s, t), cells in pattern.cells.items()
        }
        links = [tables.pop((-1, t)) for t in range(len(bases) - 1)]
        masses = [basis.mass for basis in bases[1:]]
        return Schur(self.lead.inverse, links, masses, tables, pattern.n_rows, pattern.plan)

    @property
    def is_direct(self) -> bool:
        """Whether the solves so far were exact whatever their ``tol``."""
        return self._pattern.plan.method in (None, "dense")

    def inverse(self, sums: Array, typical: Array | float, tol: float = EXACT) -> Array:
        """Solve for (k, size) right sides, each summed from terms of a ``typical`` size."""
        parts = [self._pattern.parts[t] for t in self._pattern.order]
        own, *others = (b.inward(sums[:, at]) for b, at in zip(self._bases, parts, strict=True))
        coefs = [own * self.lead.inverse]
        if others:
            schur, rhs = self.schur, np.concatenate([other.T for other in others])
            mean = 1.0 if self.weights is None else abs(float(self.weights.mean())) or 1.0
            noise = 1e-13 * np.abs(rhs) + 1e-14 * np.sqrt(schur.mass / mean)[:, None] * typical
            rhs = np.ascontiguousarray(rhs - schur.from_lead(coefs[0].T))
            found = schur.solve(rhs, tol, noise)
            coefs[0] -= schur.to_lead(found).T
            coefs += np.split(found.T, np.cumsum([other.shape[1] for other in others])[:-1], axis=1)
        alpha = np.empty_like(sums)
        for basis, part, each in zip(self._bases, parts, coefs, strict=True):
            alpha[:, part] = basis.outward(each)
        return alpha

    def _solve(self, values: Array, weights: Array | None, tol: float) -> Array:
        rows = np.atleast_2d(values)
        sums, typical = np.empty((len(rows), self._pattern.size)), np.empty(len(rows))
        for j, row in enumerate(rows):
            weighted = product(row, weights)
            sums[j] = self._pattern.sums(weighted)
            typical[j] = np.abs(weighted[:: weighted.size // 1000 | 1]).mean()
        alpha = self.inverse(sums, typical, tol) if len(rows) else sums
        return alpha if values.ndim == 2 else alpha[0]

    def solve(self, values: Array, tol: float = EXACT) -> Array:
        """The effects that best fit (n,) values, or each of (k, n)."""
        return self._solve(values, self.weights, tol)

    def solve_weighted(self, values: Array, tol: float = EXACT) -> Array:
        """`solve` for values that carry their weights already, as a gradient does."""
        return self._solve(values, None, tol)

    def sweep(self, values: Array, tol: float = EXACT) -> Array:
        """Take their fit out of (k, n) values in place, and return its effects."""
        alpha = self.solve(values, tol)
        for rows in chunks(self._pattern.n_rows):
            self._pattern.subtract(values[:, rows], alpha, rows)
        return alpha

    def partial_out(self, values: Array) -> Array:
        """The values less their fit."""
        resid = np.array(values, dtype=float, order="C")
        self.sweep(np.atleast_2d(resid))
        return resid

    def leverage(self) -> Array:
        """The diagonal of the weighted hat matrix."""
        lead, n_rows = self.lead, self._pattern.n_rows
        total = np.zeros(n_rows)
        for column, inverse in zip(
            lead.columns, lead.inverse.reshape(lead.term.width, -1), strict=True
        ):
            total += product(lead.term.spread(inverse), product(column, column))
        others = self._pattern.size - lead.term.size
        if others > LARGEST_DENSE or others * n_rows > _MOST_LEVERAGE_WORK:
            raise NotImplementedError(
                f"Leverages are too costly with {n_rows:,} rows and {others:,} effects beside "
                "those of the largest factor. Use a covariance that needs none, such as HC1 or "
                "a clustered one."
            )
        for axis in self.schur.inverse_root().T if others else ():
            coefs = np.append(-self.schur.to_lead(axis[:, None]), axis)
            fitted, at = np.zeros(n_rows), 0
            for basis in self._bases:
                for column in basis.columns:
                    fitted += product(basis.term.spread(coefs[at:]), column)
                    at += basis.term.n_levels
            total += fitted * fitted
        return product(total, self.weights)
