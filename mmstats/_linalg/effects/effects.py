"""All the absorbed terms of a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._linalg.effects.cells import connected_sets
from mmstats._linalg.effects.normal import Normal, Pattern
from mmstats._linalg.effects.term import Basis, Term
from mmstats._typing import Array


class Effects:
    """A matrix with a column for each coefficient of each level, term after term."""

    def __init__(self, terms: Iterable[Term]) -> None:
        self.terms = tuple(terms)
        self._pattern = Pattern(self.terms)
        self.n_rows, self.size = self._pattern.n_rows, self._pattern.size
        # The largest term, and where its coefficients lie.
        self.lead = self.terms[self._pattern.order[0]]
        self.lead_part = self._pattern.parts[self._pattern.order[0]]

    def __reduce__(self) -> tuple[Any, ...]:
        return Effects, (self.terms,)

    def times(self, alpha: Array) -> Array:
        return self._pattern.times(alpha)

    def sums(self, values: Array) -> Array:
        """The transposed matrix times a vector."""
        return self._pattern.sums(values)

    def subtract(self, values: Array, alpha: Array, rows: slice) -> Array:
        """Some rows' (k, ·) values, with the fits of (k, size) effects taken out in place."""
        return self._pattern.subtract(values, alpha, rows)

    def take(self, rows: Array | slice) -> Effects:
        return Effects(term.take(rows) for term in self.terms)

    def normal(self, weights: Array | None = None) -> Normal:
        return self._unweighted if weights is None else Normal(self._pattern, weights)

    @cached_property
    def _unweighted(self) -> Normal:
        return Normal(self._pattern, None)

    @cached_property
    def _references(self) -> list[tuple[int, int, int, Array, Array]]:
        """Each later intercept's term, the earlier with which it has most sets, and those sets."""
        level = [t for t, term in enumerate(self.terms) if term.intercept]
        return [
            max(
                ((s, t, *connected_sets(self.terms[s], self.terms[t])) for s in level[:at]),
                key=lambda found: found[2],
            )
            for at, t in enumerate(level[1:], 1)
        ]

    def split(self, alpha: Array) -> list[Array]:
        """Each term's (n_levels, width) effects.

        The first term carries the level. In each connected set, the first level of a later one has
        an intercept of zero.
        """
        tables = [
            alpha[part].reshape(term.n_levels, term.width).copy()
            for term, part in zip(self.terms, self._pattern.parts, strict=True)
        ]
        for s, t, _, earlier_sets, sets in reversed(self._references):
            shifts = tables[t][np.unique(sets, return_index=True)[1], 0]
            tables[t][:, 0] -= shifts[sets]
            tables[s][:, 0] += shifts[earlier_sets]
        return tables

    @cached_property
    def rank(self) -> int:
        """The free coefficients.

        It is exact for two factors, and for any terms with up to about a thousand coefficients
        beside the largest's. Beyond, it knows only what pairs of intercepts share, and may be high.
        """
        if len(self.terms) > 2 or any(term.slopes is not None for term in self.terms):
            normal = self._unweighted
            others = normal.schur.rank() if len(self.terms) > 1 else 0
            if others is not None:
                return int(np.count_nonzero(normal.lead.mass)) + others
        free = sum(int(np.count_nonzero(Basis(term, None).mass)) for term in self.terms)
        return min(free - sum(count for _, _, count, _, _ in self._references), self.n_rows)

    def singletons(self, counts: Array | None = None) -> Array:
        """The rows that go when those alone in a level are dropped, again and again."""

        def is_alone(term: Term, rows: Array | slice) -> Array:
            totals = term.totals(None if counts is None else counts[rows])
            return (totals > 0) & (totals <= 1)

        return self.peel(is_alone)

    def peel(self, is_lost: Callable[[Term, Array | slice], Array]) -> Array:
        """The rows of the levels that ``is_lost`` marks, until it marks none among those left.

        It is given the term of each intercept on some rows, and which rows those are.
        """
        terms = [term for term in self.terms if term.intercept]
        dropped = np.zeros(self.n_rows, dtype=bool)
        rows: Array | slice = slice(None)
        settled = turn = 0
        while settled < len(terms):
            whole = terms[turn % len(terms)]
            term = Term(whole.codes[rows], whole.n_levels)
            levels = is_lost(term, rows)
            settled, turn = settled + 1, turn + 1
            if levels.any() and (lost := term.spread(levels)).any():
                dropped[rows] = lost
                rows, settled = np.flatnonzero(~dropped), 1
        return dropped
