"""An interior-point solver for a quadratic plus a sum of Euclidean norms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mmstats._typing import Array

_BOUNDARY_FRACTION = 0.99
_MAX_ITERATIONS = 80


@dataclass(frozen=True)
class ConeSolution:
    """A minimizer, and for each row a dual value: a subgradient of its group's norm.

    ``gap`` is the duality gap over ``level``, the size of the objective's terms.
    """

    x: Array
    dual: Array
    gap: float
    level: float
    iterations: int


class _Cones:
    """Arithmetic on products of second-order cones, each a head and a run of tail entries."""

    def __init__(self, group: Array) -> None:
        self.group = group
        self.starts = np.flatnonzero(np.diff(group, prepend=-1))
        self.count = len(self.starts)
        self.scalar = self.count == len(group)

    def dot(self, left: Array, right: Array) -> Array:
        return left * right if self.scalar else np.add.reduceat(left * right, self.starts)

    def spread(self, heads: Array) -> Array:
        return heads if self.scalar else heads[self.group]

    def determinant(self, head: Array, tail: Array) -> Array:
        norm = np.sqrt(self.dot(tail, tail))
        return (head - norm) * (head + norm)

    def rotate(self, w0: Array, w1: Array, head: Array, tail: Array) -> tuple[Array, Array]:
        """The hyperbolic rotation that takes the cone's axis to (w0, w1)."""
        inner = self.dot(w1, tail)
        return w0 * head + inner, tail + self.spread(head + inner / (1 + w0)) * w1

    def reach(self, head: Array, tail: Array, d_head: Array, d_tail: Array) -> float:
        """One over the longest step along a direction that stays in the cones."""
        root = np.sqrt(self.determinant(head, tail))
        u0, u1 = self.rotate(head / root, -tail / self.spread(root), d_head, d_tail)
        return float(np.max((np.sqrt(self.dot(u1, u1)) - u0) / root))


class _NewtonSystem:
    """The Nesterov–Todd scaled equations at one iterate, reduced to the free variables."""

    def __init__(
        self, cones: _Cones, rows: Array, curvature: Array, bound: Array, resid: Array, dual: Array
    ) -> None:
        self.cones, self.rows = cones, rows
        s_root = np.sqrt(cones.determinant(bound, resid))
        z_root = np.sqrt(cones.determinant(np.ones(cones.count), dual))
        twice = np.sqrt(2 + 2 * (bound - cones.dot(resid, dual)) / (s_root * z_root))
        self.w0 = (bound / s_root + 1 / z_root) / twice
        self.w1 = (resid / cones.spread(s_root) + dual / cones.spread(z_root)) / cones.spread(twice)
        self.eta = np.sqrt(s_root / z_root)
        self.point = self.scale_dual(np.ones(cones.count), -dual)
        self.stretch = 2 * self.w0**2 - 1
        # Along w1 a cone's weight is 1/stretch and across it 1, both over eta squared.
        root = np.sqrt(self.stretch)
        if cones.scalar:
            scaled = rows / (self.eta * root)[:, None]
        else:
            along = np.add.reduceat(rows * self.w1[:, None], cones.starts)
            along *= (2 / (root * (root + 1)))[:, None]
            scaled = (rows - self.w1[:, None] * along[cones.group]) / self.eta[cones.group, None]
        self.matrix = curvature + scaled.T @ scaled
        self.matrix[np.diag_indices_from(self.matrix)] *= 1 + 1e-14

    def scale_dual(self, head: Array, tail: Array) -> tuple[Array, Array]:
        head, tail = self.cones.rotate(self.w0, self.w1, head, tail)
        return head * self.eta, tail * self.cones.spread(self.eta)

    def scale_primal(self, head: Array, tail: Array) -> tuple[Array, Array]:
        head, tail = self.cones.rotate(self.w0, -self.w1, head, tail)
        return head / self.eta, tail / self.cones.spread(self.eta)

    def direction(self, imbalance: Array, c0: Array, c1: Array) -> tuple[Array, ...]:
        """Steps in x, the bounds, the residuals and the duals, for a complementarity target."""
        cones, (l0, l1) = self.cones, self.point
        q0 = (l0 * c0 - cones.dot(l1, c1)) / cones.determinant(l0, l1)
        q0, q1 = self.scale_primal(q0, (c1 - cones.spread(q0) * l1) / cones.spread(l0))
        push = q1 + cones.spread(2 * self.w0 * q0 / self.stretch) * self.w1
        d_x = np.linalg.solve(self.matrix, -imbalance - push @ self.rows)
        d_resid = -(self.rows @ d_x)
        along = cones.dot(self.w1, d_resid)
        d_bound = (self.eta**2 * q0 + 2 * self.w0 * along) / self.stretch
        if cones.scalar:
            weighted = d_resid / self.stretch
        else:
            weighted = d_resid - cones.spread(2 * along / self.stretch) * self.w1
        return d_x, d_bound, d_resid, weighted / cones.spread(self.eta**2) - push


@np.errstate(all="ignore")  # at the very boundary a step may fail; the best point is kept
def minimize_norms(
    curvature: Array, linear: Array, rows: Array, targets: Array, group: Array, tol: float = 1e-11
) -> ConeSolution:
    """Minimize x'Qx/2 + c'x + Σ_g ‖(b − Ax)_g‖ by Mehrotra's predictor-corrector method.

    The scaling is Nesterov and Todd's (1998). ``group`` numbers the rows' groups 0, 1, ... in runs.
    """
    cones = _Cones(group)
    size = len(linear)
    gram = curvature + rows.T @ rows
    # Directions that nothing determines would make every Newton system singular.
    floor = np.diag(1e-13 * np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    x = np.zeros(size)
    resid, dual = targets.copy(), np.zeros(len(targets))
    norms = np.sqrt(cones.dot(resid, resid))
    reach = float(linear @ np.linalg.solve(gram + floor, linear)) if curvature.any() else 0.0
    # At a fully fused start the norms are rounding error, and say nothing of the problem's size.
    scale = max(float(norms.sum()), 1e-3 * reach) or 1.0
    bound = norms + scale / cones.count
    ones, zeros = np.ones(cones.count), np.zeros(cones.count)
    pull = np.abs(rows).sum(axis=0) + np.abs(linear) + 1e-300
    # A variable in no norm may start at its optimum, with no pull to measure its imbalance by.
    pull += np.sqrt(np.abs(np.diag(curvature)) * scale) * ~rows.any(axis=0)
    best = ConeSolution(x, dual, np.inf, scale, 0)
    for iteration in range(_MAX_ITERATIONS):
        imbalance = curvature @ x + linear - dual @ rows
        slack = float(np.sum(bound - cones.dot(resid, dual)))
        level = max(float(bound.sum()), float(x @ curvature @ x), 1e-6 * scale)
        gap = max(slack / level, float(np.max(np.abs(imbalance) / pull)))
        if gap < best.gap:
            best = ConeSolution(x, dual, gap, level, iteration)
        inside = min(cones.determinant(bound, resid).min(), cones.determinant(ones, dual).min())
        # Far from the optimum the level shrinks with the slack, and the gap shows no progress.
        stalled = best.gap < 1e-3 and iteration > best.iterations + 8
        if gap <= tol or not inside > 0 or stalled:
            break
        system = _NewtonSystem(cones, rows, curvature, bound, resid, dual)
        system.matrix += floor * (cones.count / scale * min(gap, 1.0))
        l0, l1 = system.point
        c0, c1 = -(l0**2 + cones.dot(l1, l1)), -2 * cones.spread(l0) * l1
        try:
            for corrected in (False, True):
                d_x, d_bound, d_resid, d_dual = system.direction(imbalance, c0, c1)
                s0, s1 = system.scale_primal(d_bound, d_resid)
                z0, z1 = system.scale_dual(zeros, -d_dual)
                blocked = max(cones.reach(l0, l1, s0, s1), cones.reach(l0, l1, z0, z1))
                if not corrected:
                    centring = (1 - 1 / max(blocked, 1.0)) ** 3
                    c0 = c0 - s0 * z0 - cones.dot(s1, z1) + centring * slack / cones.count
                    c1 = c1 - cones.spread(s0) * z1 - cones.spread(z0) * s1
        except np.linalg.LinAlgError:
            break
        step = _BOUNDARY_FRACTION / max(blocked, _BOUNDARY_FRACTION)
        x, bound = x + step * d_x, bound + step * d_bound
        resid, dual = resid + step * d_resid, dual + step * d_dual
    return best
