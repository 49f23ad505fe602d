"""Weighted least squares over a space: the linear algebra of every shaped solver."""

from __future__ import annotations

import numpy as np

from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.space import Space
from mmstats._typing import Array, Matrix

# Keeps directions that no row determines from moving; iteration removes its bias.
_RIDGE = 1e-13


class LeastSquares:
    """Minimizes ½Σ row_weights·eta² + ½Σ slot_weights·theta² − pull·theta, plus the ridge.

    The jumps that the space freezes stay at zero. The curves are solved by their structure, and
    the linear terms by the Schur complement of that.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        chain = len(space.curves) == 1 and space.compiled and not space.curves[0].shape.grid
        self._curves = _Chain(space) if chain else _Sparse(space)

    def factor(self, row_weights: Array, slot_weights: Array) -> None:
        space, width = self.space, self.space.n_linear
        self._curves.factor(row_weights, slot_weights)
        if not width:
            return
        # The complement is formed from residuals, which keeps it positive despite rounding.
        self._shadows = np.empty((width, space.size))
        for j, column in enumerate(space.X.T):
            pull = space.add_transpose(np.zeros(space.size), row_weights * column)
            self._shadows[j] = -self._curves.solve(pull)
            self._shadows[j, j] = 1.0
        self.residual_columns = np.array([space.predictor(shadow) for shadow in self._shadows])
        complement = (self.residual_columns * row_weights) @ self.residual_columns.T
        complement += (self._shadows * slot_weights) @ self._shadows.T + np.diag(space.ridge)
        self._scale = 1 / np.sqrt(np.diagonal(complement) + _RIDGE * row_weights.min() + 1e-300)
        self._complement = complement * np.outer(self._scale, self._scale) + 1e-15 * np.eye(width)

    def solve(self, pull: Array) -> Array:
        theta = self._curves.solve(pull)
        if self.space.n_linear:
            scaled = np.linalg.solve(self._complement, self._scale * (self._shadows @ pull))
            theta += (self._scale * scaled) @ self._shadows
        return theta


def _anchor(curve: Curve, weights: Array, typical: float) -> None:
    """Give a weight to the first slopes of pieces too short to determine them, and a ridge."""
    for level, row in enumerate(curve.levels(weights)[: curve.order + 1]):
        firsts = curve.starts[:-1]
        row[firsts] += typical * np.where(curve.to_end[firsts] < level, 1.0, _RIDGE)


def _typical(row_weights: Array) -> float:
    """A weight that the few huge ones of an interior point's last steps do not sway."""
    return float(np.median(row_weights[:: max(row_weights.size // 64, 1)])) + 1e-290


class _Chain:
    def __init__(self, space: Space) -> None:
        from mmstats._solvers.shaped import riccati

        self._space, self._kernels = space, riccati
        self._curve = curve = space.curves[0]
        self._width = (0,) * (curve.order + 1)
        self._frozen = np.flatnonzero(space.frozen[space.blocks[0]])
        self._factors = (
            curve.steps,
            curve.starts,
            np.empty((curve.n_nodes, curve.order + 2)),
            np.empty((curve.groups.size, curve.order + 1, curve.order + 1)),
        )

    def factor(self, row_weights: Array, slot_weights: Array) -> None:
        curve, space = self._curve, self._space
        weights = slot_weights[space.blocks[0]].copy()
        weights[: curve.n_nodes] += np.bincount(space.codes[0], row_weights, curve.n_nodes)
        weights[self._frozen] = np.inf
        _anchor(curve, weights, _typical(row_weights))
        self._kernels.factor(self._width, curve.levels(weights), *self._factors)

    def solve(self, pull: Array) -> Array:
        theta, block, levels = np.zeros(pull.size), self._space.blocks[0], self._curve.levels
        self._kernels.solve(self._width, levels(pull[block]), *self._factors, levels(theta[block]))
        return theta


class _Sparse:
    """Sparse LU in the states at the knots only: the nodes after jumps that are not frozen."""

    def __init__(self, space: Space) -> None:
        from scipy import sparse

        self._space = space
        maps = [_knot_maps(curve, frozen) for curve, frozen in space.parts(space.frozen)]
        spread, links, jumps = (
            sparse.block_diag(each, format="csr") for each in zip(*maps, strict=True)
        )
        linear = sparse.csr_array((space.n_linear, spread.shape[1]))
        self._spread = sparse.vstack([linear, spread], format="csr")
        self._gather = self._spread.T.tocsr()
        pairs = zip(space.blocks, space.codes, strict=True)
        self._rows = sum(self._spread[block.start + codes] for block, codes in pairs)
        self._jumps = np.flatnonzero(space.is_jump & ~space.frozen)
        across = np.zeros(space.size, dtype=bool)
        for curve, marks in space.parts(across):
            curve.levels(marks)[-1, : -curve.height] = curve.shape.grid
        self._jumps = np.r_[self._jumps, np.flatnonzero(across)]
        # A jump, or a step across a grid, has its own equation with 1/weight on the diagonal:
        # squaring a huge weight into its two states would round away what the data say of them.
        self._ties = sparse.vstack([links, jumps, self._spread[across]], format="csr")
        self._n_links = links.shape[0]
        self._squared = sparse.vstack([self._rows, self._spread], format="csr")
        self._squared_t = self._squared.T.tocsr()

    def factor(self, row_weights: Array, slot_weights: Array) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        space, weights, typical = self._space, slot_weights.copy(), _typical(row_weights)
        for position, (curve, part) in enumerate(space.parts(weights)):
            _anchor(curve, part, typical)
            if position:
                part[0] += row_weights.max()  # the first curve carries the constant
        stiffness = weights[self._jumps]
        weights[self._jumps] = 0.0
        scaled = self._squared.copy()
        scaled.data *= np.repeat(np.r_[row_weights, weights], np.diff(scaled.indptr))
        self._stiffness = stiffness = stiffness + typical * 1e-30
        self._stiff = stiffness > 1e4 * typical
        slack = sparse.diags_array(np.r_[np.zeros(self._n_links), -1 / stiffness])
        blocks = [[self._squared_t @ scaled, self._ties.T.tocsr()], [self._ties, slack.tocsr()]]
        self._matrix = sparse.block_array(blocks, format="csr").T
        try:
            self._lu = splu(self._matrix)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

    def solve(self, pull: Array) -> Array:
        right = np.r_[self._gather @ pull, np.zeros(self._ties.shape[0])]
        solution = self._lu.solve(right)
        solution += self._lu.solve(right - self._matrix @ solution)
        count, stiff = self._spread.shape[1], self._stiff
        theta = self._spread @ solution[:count]
        # A stiff jump is too small to be the difference of two states; its force gives it in full.
        forces = solution[count + self._n_links :]
        theta[self._jumps[stiff]] = forces[stiff] / self._stiffness[stiff]
        return theta


def _knot_maps(curve: Curve, frozen: Array) -> tuple[Matrix, Matrix, Matrix]:
    """From the states at a curve's knots to its slots, its gaps in continuity, and its jumps."""
    from scipy import sparse

    order, count = curve.order, curve.n_nodes
    before = np.flatnonzero(~curve.levels(frozen)[order + 1])
    is_knot = np.zeros(count, dtype=bool)
    is_knot[curve.starts[:-1]] = is_knot[before + 1] = True
    knots, owner = np.flatnonzero(is_knot), np.cumsum(is_knot) - 1
    x, following = curve.x, curve.ahead(1)

    def continued(nodes: Array, segment: Array, level: int) -> Matrix:
        """One level at the nodes, of the polynomial that starts at each one's knot."""
        knot = knots[segment]
        run = (x[nodes] - x[knot]) / curve.span
        if level == 0:
            terms = [run, run * (x[nodes] - following[knot]) / (2 * curve.span)]
        else:
            terms = [(run + (following[nodes] - following[knot]) / curve.span) / 2]
        width = order + 1 - level
        values = np.column_stack([np.ones(nodes.size), *terms][:width])
        columns = (segment * (order + 1) + level)[:, None] + np.arange(width)
        return sparse.csr_array(
            (values.ravel(), columns.ravel(), width * np.arange(nodes.size + 1)),
            shape=(nodes.size, knots.size * (order + 1)),
        )

    states = [continued(np.arange(count), owner, level) for level in range(order + 1)]
    gaps = [
        states[level][before + 1] - continued(before + 1, owner[before], level)
        for level in range(order + 1)
    ]
    place = (np.ones(before.size), (before, np.arange(before.size)))
    slots = [*states, sparse.csr_array(place, shape=(count, before.size)) @ gaps[order]]
    if curve.shape.grid:
        across = states[0][curve.height :] - states[0][: -curve.height]
        slots += [across, sparse.csr_array((curve.height, across.shape[1]))]
    links = sparse.vstack([sparse.csr_array((0, states[0].shape[1])), *gaps[:order]])
    return sparse.vstack(slots), links, gaps[order]
