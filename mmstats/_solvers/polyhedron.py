"""Sets of linear equalities and inequalities, and the nearest point in one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmstats._typing import Array

_ROUNDING = 1e-10


class InfeasibleError(ValueError):
    """No point meets the constraints at ``rows`` together."""

    def __init__(self, rows: Array) -> None:
        super().__init__("The constraints cannot all hold.")
        self.rows = rows


@dataclass(frozen=True)
class Polyhedron:
    """``matrix @ x`` equals ``values`` in the ``equal`` rows, and is at least that in the rest."""

    matrix: Array
    values: Array
    equal: Array

    def mapped(self, matrix: Array, shift: Array) -> Polyhedron:
        """The same set in terms of u, where x = matrix @ u + shift."""
        return Polyhedron(self.matrix @ matrix, self.values - self.matrix @ shift, self.equal)

    def on(self, entries: Array) -> Polyhedron:
        """The set in some entries of x, with the others at zero."""
        return Polyhedron(self.matrix[:, entries], self.values, self.equal)

    def normalized(self, scale: Array) -> Polyhedron:
        """The same set, with each row's excess a distance in x·scale."""
        lengths = np.linalg.norm(self.matrix / scale, axis=1)
        lengths[lengths == 0] = 1.0
        return Polyhedron(self.matrix / lengths[:, None], self.values / lengths, self.equal)

    def face(self, rows: Array) -> Polyhedron:
        """Some of the rows, as equalities."""
        values = self.values[rows]
        return Polyhedron(self.matrix[rows], values, np.ones(values.size, dtype=bool))

    def slack(self, x: Array, sizes: Array | float = 0.0) -> Array:
        """Each row's excess; zero where it is within rounding of x, or of its entries' sizes."""
        excess = self.matrix @ x - self.values
        noise = _ROUNDING * (np.abs(self.matrix) @ (np.abs(x) + sizes) + np.abs(self.values))
        return np.where(np.abs(excess) <= noise, 0.0, excess)

    def violated(self, x: Array, sizes: Array | float = 0.0) -> Array:
        slack = self.slack(x, sizes)
        return (slack < 0) | (self.equal & (slack != 0))

    def _unit_rows(self) -> tuple[Array, Array]:
        largest = np.abs(self.matrix).max(axis=1, initial=0.0)
        largest[largest == 0] = 1.0
        lengths = largest * np.maximum(np.linalg.norm(self.matrix / largest[:, None], axis=1), 1)
        return self.matrix / lengths[:, None], self.values / lengths

    def plane(self) -> tuple[Array, Array]:
        """The least-squares point of the equalities nearest zero, and a basis of their plane."""
        rows, values = (each[self.equal] for each in self._unit_rows())
        if not values.size:
            return np.zeros(rows.shape[1]), np.eye(rows.shape[1])
        left, sizes, right = np.linalg.svd(rows)
        rank = int(np.sum(sizes > 1e-11 * sizes[0]))
        inverse = right[:rank].T @ (left[:, :rank] / sizes[:rank]).T
        point = inverse @ values
        return point + inverse @ (values - rows @ point), right[rank:].T

    def nearest(self, x: Array) -> tuple[Array, Array]:
        """The point of the set nearest x, and the rows that hold it there.

        Lawson and Hanson's reduction to non-negative least squares finds those rows, or a
        combination of rows that proves the set empty.
        """
        rows, values = self._unit_rows()
        needed = values - rows @ x
        point, basis = Polyhedron(rows, needed, self.equal).plane()
        miss = needed - rows @ point
        noise = 1e-13 * (np.abs(values) + np.abs(rows) @ np.abs(x) + np.abs(point).max(initial=0))
        if (clashing := self.equal & (np.abs(miss) > 100 * noise)).any():
            raise InfeasibleError(np.flatnonzero(clashing))
        active, loose = self.equal.copy(), np.flatnonzero(~self.equal)
        miss = (miss - noise)[loose]
        if miss.max(initial=0.0) > 0:
            from scipy.optimize import nnls

            within = rows[loose] @ basis
            within[np.linalg.norm(within, axis=1) < 1e-11] = 0.0
            system = np.vstack([within.T, np.maximum(miss / miss.max(), -1e12)])
            system /= np.maximum(np.linalg.norm(system, axis=0), 1e-300)
            shares, distance = nnls(system, np.eye(len(system))[-1], maxiter=50 * system.size)
            active[loose[shares > 1e-13 * shares.max()]] = True
            if distance < 1e-9:
                raise InfeasibleError(np.flatnonzero(active))
            point = Polyhedron(rows, needed, active).plane()[0]
        return x + point, active

    def entered(self, x: Array, scale: Array) -> Array:
        """A point of the set near x, in x·scale, that keeps most of the zeros of x."""
        rows, moving, x = np.flatnonzero(self.violated(x)), x != 0, x.copy()
        while rows.size:
            try:
                if moving.any():
                    part = Polyhedron((self.matrix / scale)[:, moving], self.values, self.equal)
                    near = part.nearest((x * scale)[moving])[0]
                    x[moving] = near * (np.abs(near) > 1e-14 * np.abs(near).max()) / scale[moving]
                    break
            except InfeasibleError as error:
                rows = error.rows
            if not (more := np.flatnonzero(self.matrix[rows].any(axis=0) & ~moving)).size:
                raise InfeasibleError(rows)
            moving[more[: moving.sum() + 1]] = True
        return x

    def conflict(self) -> Array:
        """Rows that cannot hold together, though any fewer can; none if the set is not empty."""
        rows = self._conflict_among(np.arange(self.values.size))
        for row in rows:
            if row in rows and (fewer := self._conflict_among(rows[rows != row])).size:
                rows = fewer
        return rows

    def _conflict_among(self, rows: Array) -> Array:
        try:
            part = Polyhedron(self.matrix[rows], self.values[rows], self.equal[rows])
            part.nearest(np.zeros(self.matrix.shape[1]))
        except InfeasibleError as error:
            return rows[np.union1d(error.rows, np.flatnonzero(self.equal[rows]))]
        return rows[:0]
