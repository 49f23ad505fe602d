"""From a program to an optimal vertex, by whichever method suits its size."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mmstats._linalg.matrix import dense, gram, is_sparse
from mmstats._linalg.order import middle
from mmstats._solvers.linear.interior import Interior, interior_point
from mmstats._solvers.linear.program import MatrixOperator, Program, Vertex
from mmstats._solvers.linear.simplex import simplex
from mmstats._typing import Array


def solve_program(program: Program, root: Array, compiled: bool = False) -> Vertex:
    """An optimal vertex of one program, and whether it is the only optimum.

    ``root`` makes the columns roughly orthonormal. θ = 0 should be a good guess. Pivots are tried
    first if they are few or ``compiled``; among many optima the interior point always chooses.
    """
    used = program.upper > program.lower
    if not used.all():
        # A row with equal bounds is linear already: padding, or a row that has no weight.
        duals = program.lower.copy()
        linear = program.linear + np.where(used, 0.0, duals) @ program.rows
        parts = (program.rows, program.target, program.lower, program.upper)
        rows, target, lower, upper = (values[used] for values in parts)
        vertex = solve_program(Program(rows, target, lower, upper, linear), root, compiled)
        duals[used] = vertex.duals
        basis = np.where(vertex.basis < 0, vertex.basis, np.flatnonzero(used)[vertex.basis])
        return replace(vertex, duals=duals, basis=basis)
    n_rows, size = program.rows.shape
    pivoted = None
    if (compiled or (size <= 4 and n_rows <= 2000)) and not is_sparse(program.rows):
        pivoted = _pivot_from(program, root, np.zeros(size), compiled)
        if pivoted.unique:
            return pivoted
    inner = interior_point(MatrixOperator(program.rows), program, tol=1e-11, maxiter=60)
    unbounded = inner.gaps[-1] > inner.gaps[0] and program.linear.any()
    if not inner.solved and (pivoted is not None or unbounded):
        no = np.array(False)
        return pivoted or Vertex(inner.theta, inner.duals, no, no, np.array(len(inner.gaps)))
    vertex = _cross_over(program, root, inner)
    return replace(vertex, iterations=vertex.iterations + len(inner.gaps) - 1)


def _pivot_from(program: Program, root: Array, start: Array, compiled: bool = False) -> Vertex:
    moved = replace(program, rows=dense(program.rows), target=program.residuals(start))
    found = simplex(moved.stacked(), root, compiled=compiled)
    return Vertex(
        start + found.theta[0],
        found.duals[0],
        found.solved[0],
        found.unique[0] & found.solved[0],
        found.iterations[0],
        found.basis[0],
    )


def _cross_over(program: Program, root: Array, inner: Interior) -> Vertex:
    """Move from the centre of the optimal face to one of its vertices.

    The rows whose duals are strictly inside their bounds are on the plane at every optimum, so
    the optimum is unique exactly when they span all the columns.
    """
    span = program.upper - program.lower
    resid = program.residuals(inner.theta)
    inside = np.minimum(inner.duals - program.lower, program.upper - inner.duals) / span
    tight = np.flatnonzero(inside * program.typical_residual() > np.abs(resid))
    rows = program.rows[tight]
    inverse, free = _pseudo_inverse(root.T @ gram(rows) @ root)
    inverse, free = root @ inverse @ root.T, root @ free

    theta, duals = inner.theta, np.where(resid > 0, program.upper, program.lower)
    duals[tight] = inner.duals[tight]
    for _ in range(3):
        theta = theta + inverse @ ((program.target[tight] - rows @ theta) @ rows)
        imbalance = duals @ program.rows + program.linear
        duals[tight] -= rows @ (inverse @ imbalance)
    steps = 0
    if free.shape[1]:
        loose = np.delete(np.arange(span.size), tight)
        face = Program(
            program.rows[loose] @ free,
            program.residuals(theta)[loose],
            program.lower[loose],
            program.upper[loose],
            program.linear @ free,
        )
        if loose.size:
            corner = _pivot_from(face, np.eye(free.shape[1]), np.zeros(free.shape[1]))
            theta, steps = theta + free @ corner.theta, int(corner.iterations)

    duals = np.clip(duals, program.lower, program.upper)
    imbalance = (duals @ program.rows + program.linear) @ root
    unique = np.bool_(free.shape[1] == 0)
    balanced = np.abs(imbalance).max() <= 1e-11 * span.sum()
    size = np.abs(program.target)
    scale = max(middle(size), size[tight].mean() if tight.size else 0.0)
    if balanced and program.gap(theta, duals) <= 1e-11 * scale * span.sum():
        return Vertex(theta, duals, np.array(True), np.array(unique), np.array(steps))
    pivoted = _pivot_from(program, root, inner.theta)
    return replace(pivoted, unique=pivoted.unique | (unique & inner.solved))


def _pseudo_inverse(matrix: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of a semidefinite matrix, and a basis of its null space."""
    try:
        inverse = np.linalg.inv(matrix)
        if np.abs(inverse).max() * np.abs(matrix).max() < 1e10:
            return inverse, np.zeros((len(matrix), 0))
    except np.linalg.LinAlgError:
        pass
    values, axes = np.linalg.eigh(matrix)
    null = values <= 1e-13 * values[-1]
    return (axes[:, ~null] / values[~null]) @ axes[:, ~null].T, axes[:, null]
