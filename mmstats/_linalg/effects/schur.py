"""The equations of the other terms, once the largest is eliminated, and three ways to solve them.

They are singular as a rule. Any solution serves, since all give the same fit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from mmstats._linalg.effects.term import reciprocal
from mmstats._linalg.matrix import dense, is_sparse, scale_rows
from mmstats._typing import Array, Matrix

_SMALL = 600  # a dense factor of this order costs milliseconds
LARGEST_DENSE = 6000
_BLAS_SPEED = 30  # dense multiplications for the price of a sparse one
# Shares of a column's own square: what is left of one that others explain, and the LU's ridge.
_ROUNDING, _RIDGE = 1e-13, 1e-12
_MOST_STEPS = 800


@dataclass
class Plan:
    """What one set of weights learns about the pattern, for the next."""

    method: str | None = None
    order: Array | None = None


class Schur:
    """S = B'WB − C' diag(inverse) C, in blocks by term.

    ``links`` are the blocks of C, ``masses`` the diagonal blocks of B'WB, which are diagonal, and
    ``crosses`` those above them.
    """

    def __init__(
        self,
        inverse: Array,
        links: list[Matrix],
        masses: list[Array],
        crosses: dict[tuple[int, int], Matrix],
        n_rows: int,
        plan: Plan,
    ) -> None:
        self._inverse, self._links, self._crosses = inverse, links, crosses
        self._n_rows, self._plan = n_rows, plan
        self.mass = np.concatenate(masses)
        self.size = self.mass.size
        self._parts = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, masses)]))]

    def to_lead(self, coefs: Array) -> Array:
        """diag(inverse) C times (size, k) coefficients."""
        parts = (link @ coefs[part] for link, part in zip(self._links, self._parts, strict=True))
        total = next(parts)
        for part in parts:
            total += part
        total *= self._inverse[:, None]
        return total

    def from_lead(self, coefs: Array) -> Array:
        return np.concatenate([link.T @ coefs for link in self._links])

    def _times(self, coefs: Array) -> Array:
        total = self.mass[:, None] * coefs - self.from_lead(self.to_lead(coefs))
        for (s, t), cross in self._crosses.items():
            total[self._parts[s]] += cross @ coefs[self._parts[t]]
            total[self._parts[t]] += cross.T @ coefs[self._parts[s]]
        return total

    @cached_property
    def _cost(self) -> float:
        """The multiplications that write S out, for each row of the data."""
        costs = (
            np.sum(np.diff(link.indptr) ** 2.0)
            if is_sparse(link)
            else link.size * link.shape[1] / _BLAS_SPEED
            for link in self._links
        )
        return float(sum(costs)) / (self._n_rows + 10_000)

    def _blocks(self, convert: Callable[[Matrix], Matrix]) -> list[list[Matrix]]:
        """S, less the masses on its diagonal."""
        count = len(self._links)
        blocks: list[list[Matrix]] = [[None] * count for _ in range(count)]
        for t, link in enumerate(self._links):
            scaled = scale_rows(link, -self._inverse)
            for s in range(t + 1):
                block = self._links[s].T @ scaled
                blocks[s][t] = convert(block if s == t else block + self._crosses[s, t])
                blocks[t][s] = blocks[s][t].T
        return blocks

    @cached_property
    def _sparse(self) -> Matrix:
        from scipy import sparse

        matrix = sparse.block_array(self._blocks(sparse.coo_array), format="csr")
        return matrix + sparse.diags_array(self.mass, format="csr")

    def _pivoted(self, tolerance: float) -> tuple[Array, Array, Array]:
        """The independent columns, their scales, and the upper Cholesky factor of those scaled."""
        from scipy.linalg.lapack import dpstrf

        scale = np.sqrt(reciprocal(self.mass))
        matrix: Array = np.block(self._blocks(dense))
        matrix[np.diag_indices(self.size)] += self.mass
        matrix *= scale
        matrix *= scale[:, None]
        # LAPACK takes its first pivot however small.
        is_void = not matrix.diagonal().max() > tolerance
        factor, pivots, rank, _ = dpstrf(matrix.T, tol=tolerance, overwrite_a=True)
        rank = 0 if is_void else rank
        kept = pivots[:rank] - 1
        return kept, scale[kept, None], np.asfortranarray(factor[:rank, :rank])

    @cached_property
    def _cholesky(self) -> tuple[Array, Array, Array]:
        return self._pivoted(_ROUNDING)

    def rank(self) -> int | None:
        """The exact rank, if that is cheap."""
        if self.size > 2 * _SMALL or self._cost > 100:
            return None
        return self._pivoted(1e-9)[0].size

    def inverse_root(self) -> Array:
        """R, with RR' a generalized inverse."""
        from scipy.linalg import solve_triangular

        kept, scale, factor = self._cholesky
        root = np.zeros((self.size, kept.size))
        if kept.size:
            root[kept] = scale * solve_triangular(factor, np.eye(kept.size), check_finite=False)
        return root

    def solve(self, rhs: Array, tol: float, noise: Array) -> Array:
        """Solve for (size, k) right sides, of which ``noise`` is the rounding."""
        plan = self._plan
        if plan.method is None:
            plan.method = self._first_method()
        if plan.method == "cg":
            found = self._conjugate_gradients(rhs, tol, noise)
            if found is not None:
                return found
            is_full = self._sparse.nnz > 30 * self.size and self._narrow_order() is None
            plan.method = "dense" if is_full and self.size <= LARGEST_DENSE else "lu"
        return self._by_cholesky(rhs) if plan.method == "dense" else self._by_lu(rhs, tol)

    def _first_method(self) -> str:
        if self.size <= _SMALL and self._cost <= 30:
            return "dense"
        return "lu" if self._cost <= 3 and self._narrow_order() is not None else "cg"

    def _by_cholesky(self, rhs: Array) -> Array:
        from scipy.linalg.blas import dtrsv

        kept, scale, factor = self._cholesky
        found = np.zeros_like(rhs)
        # Vector by vector, SciPy's BLAS wakes no threads to compete with NumPy's.
        for j, column in enumerate((scale * rhs[kept]).T if kept.size else ()):
            found[kept, j] = scale[:, 0] * dtrsv(factor, dtrsv(factor, column, trans=1))
        return found

    @cached_property
    def _jacobi(self) -> Array:
        if self._cost <= 3:
            diagonal = self._sparse.diagonal()
        else:
            diagonal = self.mass - np.concatenate([self._inverse @ c**2 for c in self._links])
        return reciprocal(np.where(diagonal > _ROUNDING * self.mass, diagonal, 0.0))[:, None]

    def _conjugate_gradients(self, rhs: Array, tol: float, noise: Array) -> Array | None:
        """All the right sides in step, or None if they stall."""
        times = self._sparse.dot if self._cost <= 3 else self._times
        found, resid, direction = np.zeros_like(rhs), rhs.copy(), self._jacobi * rhs
        size = _dots(resid, direction)
        target = np.maximum(tol**2 * size, _dots(noise, self._jacobi * noise)) + 1e-300
        least: list[float] = []
        most = float(_MOST_STEPS)
        if self._cost > 3 and self.size <= LARGEST_DENSE:
            # No more steps than a dense factor would cost.
            factoring = 5 * self._cost + self.size**3 / (3 * _BLAS_SPEED * self._n_rows)
            most = float(np.clip(factoring / 10, 50, most))
        while (is_open := size > target).any():
            least.append(min([float(np.log(np.max(size / target))), *least[-1:]]))
            steps = len(least)
            if steps >= 40:
                rate = (least[steps // 2] - least[-1]) / (steps / 2)
                if not least[-1] < rate * (most - steps):
                    return None
            image = times(direction)
            # Signed weights may curve a direction downward, and that right side then stops here.
            curvature = _dots(direction, image)
            target[is_open & (curvature <= 0)] = np.inf
            length = is_open * size * reciprocal(curvature)
            found += length * direction
            resid -= length * image
            scaled = self._jacobi * resid
            size, last = _dots(resid, scaled), size
            direction *= is_open * size * reciprocal(last)
            direction += scaled
        return found

    def _hubs_apart(self) -> tuple[Array, Array, Matrix]:
        """The columns that meet few others, those that meet many (years), and S on the first."""
        is_hub = np.diff(self._sparse.indptr) > 10 * np.sqrt(self.size)
        others = np.flatnonzero(~is_hub)
        return others, np.flatnonzero(is_hub), self._sparse[others][:, others]

    def _narrow_order(self) -> Array | None:
        """An order that proves the LU cheap, as it is where levels meet only their neighbours."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        others, hubs, inner = self._hubs_apart()
        if not others.size:
            return None
        order = reverse_cuthill_mckee(inner, symmetric_mode=True)
        places, entries = np.argsort(order), inner.tocoo()
        reach = np.zeros(others.size, dtype=np.intp)
        np.maximum.at(reach, entries.row, places[entries.row] - places[entries.col])
        if np.sum((reach + float(hubs.size)) ** 2) > 100 * self._n_rows:
            return None
        self._plan.order = np.append(others[order], hubs)
        return self._plan.order

    @cached_property
    def _lu(self) -> Any:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        ridge = np.where(self.mass > 0, _RIDGE * self.mass, 1.0)
        ridged = self._sparse + sparse.diags_array(ridge, format="csr")

        def factor(columns: Array, ordering: str) -> Any:
            matrix = sparse.csc_matrix(ridged[columns][:, columns].T)
            return splu(matrix, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})

        if self._plan.order is None:
            # Hubs would make the search for an order quadratic, and belong last anyway.
            others, hubs, _ = self._hubs_apart()
            if others.size:
                others = others[np.argsort(factor(others, "MMD_AT_PLUS_A").perm_c)]
            self._plan.order = np.append(others, hubs)
        return factor(self._plan.order, "NATURAL"), self._plan.order

    def _by_lu(self, rhs: Array, tol: float) -> Array:
        """The factor has a ridge, whose bias the refinement takes out."""
        lu, order = self._lu
        found, resid, step = np.zeros_like(rhs), rhs, np.empty_like(rhs)
        last = np.full(rhs.shape[1], np.inf)
        for _ in range(20):
            step[order] = lu.solve(resid[order])
            step[self.mass == 0] = 0.0
            found += step
            gain = np.abs(_dots(step, resid))
            if np.all((gain <= tol**2 * _dots(found, rhs)) | (gain >= 0.5 * last)):
                break
            resid, last = rhs - self._sparse @ found, np.minimum(gain, last)
        return found


def _dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->j", first, second)
