"""Which linear columns stand beside the curves, and how the two share a level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmstats._linalg.design import Design, condition
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._solvers.shaped.curve import Curve
from mmstats._typing import Array

_EXPLAINED = 1e-9


@dataclass(frozen=True)
class Columns:
    """The parts that the columns of X play.

    The solver sees ``(X[:, free] − centre) @ whiten``. ``levels[k]`` holds the combinations of
    columns that are constant along each piece of curve k, such as the intercept or the dummies of
    its groups: they take that curve's mean. A column that is neither is not ``kept``, and the
    other fields count only those that are.
    """

    kept: Array
    free: Array
    centre: Array
    whiten: Array
    levels: tuple[Array, ...]

    def for_solver(self, X: Array) -> Array:
        return (X[:, self.free] - self.centre) @ self.whiten

    def split(
        self, X: Array, solved: Array, curves: Sequence[Curve], values: list[Array], weights: Array
    ) -> tuple[Array, list[Array]]:
        """Coefficients for all of X from the free ones, and the curves less their levels."""
        coefs = np.zeros(X.shape[1])
        coefs[self.free] = solved
        values = [values[0] - self.centre @ coefs[self.free], *values[1:]]
        if len(curves) > 1:
            means = [
                np.average(f[c.codes], weights=weights) for c, f in zip(curves, values, strict=True)
            ]
            values = [
                values[0] + sum(means[1:]),
                *(f - m for f, m in zip(values[1:], means[1:], strict=True)),
            ]
        centred, root = [], np.sqrt(weights)
        for curve, heights, level in zip(curves, values, self.levels, strict=True):
            carriers = X @ level
            shares = np.linalg.lstsq(
                carriers * root[:, None], heights[curve.codes] * root, rcond=None
            )[0]
            coefs += level @ shares
            by_piece = np.zeros(curve.groups.size)
            by_piece[_pieces(curve)] = carriers @ shares
            centred.append(heights - by_piece[0 if curve.shape.grid else curve.piece])
        return coefs, centred


def _pieces(curve: Curve) -> Array:
    """For each row, the part of the curve whose level is free: a grid has one."""
    return curve.piece[curve.codes] * (not curve.shape.grid)


def arrange(X: Array, curves: Sequence[Curve]) -> Columns:
    """Sort the columns of a full-rank X by what the curves can do in their place."""
    centre = X.mean(axis=0)
    spread = np.sqrt(np.mean((X - centre) ** 2, axis=0))
    beside_levels = _unexplained(X, spread, curves, with_trends=False)
    beside_trends = _unexplained(X, spread, curves, with_trends=True)
    for curve in curves:
        beside_trends[:, [_voids(curve, column) for column in X.T]] = 0.0
    free = _independent(beside_trends)
    levels = tuple(
        _null_space(beside_levels if len(curves) == 1 else _unexplained(X, spread, [curve], False))
        for curve in curves
    )
    kept = np.asarray(np.hstack(levels).any(axis=1))
    kept[np.setdiff1d(_independent(beside_levels), free)] = False
    kept[free] = True
    if not kept.all():
        inner = arrange(X[:, kept], curves)
        return replace(inner, kept=np.flatnonzero(kept)[inner.kept])
    scaled = (X[:, free] - centre[free]) / spread[free]
    whiten = np.eye(0)
    if free.size:
        whiten = np.linalg.inv(np.linalg.qr(scaled, mode="r")) * np.sqrt(len(X))
    return Columns(np.arange(kept.size), free, centre[free], whiten / spread[free, None], levels)


def _unexplained(X: Array, spread: Array, curves: Sequence[Curve], with_trends: bool) -> Array:
    """X less its fit by the polynomials that cost the curves nothing and break no shape."""
    rest = X - X.mean(axis=0)
    bases = [each for curve in curves for each in _polynomials(curve, with_trends)]
    if len(bases) > 1 or bases[0][0].any():
        from scipy import sparse

        rows = np.arange(len(X))
        N = sparse.hstack([sparse.csr_array((power, (rows, piece))) for piece, power in bases])
        inverse = np.linalg.pinv((N.T @ N).toarray(), 1e-12, hermitian=True)
        for _ in range(2):
            rest = rest - N @ (inverse @ (N.T @ rest))
    rest[:, np.sqrt(np.mean(rest**2, axis=0)) <= _EXPLAINED * spread] = 0.0
    rest[:, np.ptp(X, axis=0) == 0] = 0.0
    return rest


def _polynomials(curve: Curve, with_trends: bool) -> list[tuple[Array, Array]]:
    shape = curve.shape
    degree = abs(shape.bend) if shape.tv_order is None else shape.tv_order
    x = (shape.x - shape.x.mean()) / curve.span
    return [(_pieces(curve), x**power) for power in range(degree * with_trends + 1)]


def _voids(curve: Curve, column: Array) -> bool:
    """Whether the column has the curve's shape strictly, so that enough of it hides any other."""
    shape = curve.shape
    if shape.tv_order is not None or curve.n_nodes < 3:
        return False
    values = np.empty(curve.n_nodes)
    values[curve.codes] = column
    if not np.array_equal(values[curve.codes], column):
        return False
    within = curve.to_end[:-1] > 0
    steps = np.diff(values) / np.where(within, np.diff(curve.x), 1.0)
    steps = np.diff(steps)[curve.to_end[:-2] > 1] if shape.bend else steps[within]
    return bool(steps.size) and bool(np.all(steps > 0) or np.all(steps < 0))


def _independent(X: Array) -> Array:
    used = np.flatnonzero(X.any(axis=0))
    if used.size < 2:
        return used
    design = Design(MemoryRows(Block(X[:, used], np.zeros(len(X)))))
    return used[condition(design, None)[1].kept]


def _null_space(X: Array) -> Array:
    """A combination that vanishes for each column that the independent ones explain."""
    free = _independent(X)
    others = np.setdiff1d(np.arange(X.shape[1]), free)
    null = np.eye(X.shape[1])[:, others]
    if free.size and X[:, others].any():
        scale = np.linalg.norm(X[:, free], axis=0)
        shares = np.linalg.lstsq(X[:, free] / scale, X[:, others], rcond=None)[0]
        shares[np.abs(shares) < _EXPLAINED * np.abs(shares).max(axis=0)] = 0.0
        null[free] = -shares / scale[:, None]
    return null
