"""Constraints on the linear terms of a formula that has shape terms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from mmstats._inference.fit import Coordinates
from mmstats._messages import listed
from mmstats._models.constrained import read_constraints
from mmstats._models.shaped.setup import Setup
from mmstats._models.shaped.solved import Solved
from mmstats._solvers.constrained import search_faces
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.fit import Problem
from mmstats._solvers.shaped.path import fit_at_alphas
from mmstats._typing import Array
from mmstats.errors import FormulaError


def read_shaped_constraints(
    given: Any, setup: Setup, coordinates: Coordinates
) -> tuple[Polyhedron, tuple[str, ...]]:
    """As `read_constraints`, which here may name only slopes: the curves set the levels."""
    columns = setup.model.data.columns
    allowed, labels = read_constraints(
        given, coordinates.names, np.delete(columns, setup.kept).tolist()
    )
    levels = np.hstack(setup.columns.levels).any(axis=1)
    slopes = {columns[position] for position in setup.kept[~levels]}
    named = [
        name
        for name, used in zip(
            coordinates.names, np.count_nonzero(allowed.matrix, axis=0), strict=True
        )
        if used
    ]
    if others := [name for name in named if name not in slopes]:
        raise FormulaError(
            f"{listed(others)} cannot be constrained beside shape terms: it is the mean level of "
            "a curve, not a coefficient of its own. Constrain the other linear terms."
        )
    return allowed, labels


def on_free_columns(allowed: Polyhedron, setup: Setup, coordinates: Coordinates) -> Polyhedron:
    free = [setup.model.data.columns[position] for position in setup.kept[setup.columns.free]]
    chosen = 1.0 * np.equal.outer(np.array(coordinates.names, object), np.array(free, object))
    return allowed.mapped(chosen, np.zeros(len(chosen)))


def solve_within(
    relaxed: Solved, whole: Setup, allowed: Polyhedron, own: Mapping[str, Any]
) -> Solved:
    """The fit under inequalities too, given the one under the equalities alone."""
    earlier: Problem = relaxed.problem

    def solve_on(rows: Array) -> tuple[float, Array, Solved]:
        solved = relaxed
        if rows.size > allowed.equal.sum():
            setup = whole.restricted(allowed.face(rows))
            problem = setup.problem(earlier.loss, earlier.controls).with_alphas(
                earlier.space.alphas
            )
            solved = Solved(setup, problem, fit_at_alphas(problem), own, relaxed)
        coefs = solved.setup.free_coefs(solved.fit.theta)
        return solved.fit.value, allowed.violated(coefs), solved

    found = search_faces(allowed, solve_on)
    if found is None:
        raise FormulaError(
            "Too many inequalities bind to search beside shape terms. State as equalities those "
            "that surely bind."
        )
    return found
