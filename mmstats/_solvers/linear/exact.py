"""The exact finish: solve the rows near a good guess, and check the signs of the rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mmstats._solvers.linear.program import Program, Vertex
from mmstats._solvers.linear.simplex import simplex
from mmstats._solvers.linear.vertex import solve_program
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array

GAP_TOLERANCE = 1e-9
_MOST_ROUNDS = 40
# Beyond this many parameters, pivoting programs together loses to the interior point on each.
MOST_TOGETHER = 32
# Terms times parameters, over all the objectives, from which compiled pivots repay their loading.
_FEWEST_COMPILED_CELLS = 30_000_000


class Foldable(Protocol):
    """Piecewise-linear objectives, one for each row of the thetas that its methods are given.

    ``n_terms`` is the number of terms in each. ``root`` makes their columns roughly orthonormal.
    ``noise`` is the size of the rounding error in a value.
    """

    n_terms: int
    root: Array
    noise: float

    def fold(self, centres: Array, count: int, suspects: list[Array]) -> Program:
        """Programs in θ − centre of about ``count`` terms each, the rest folded by their signs.

        They hold the terms nearest their kink at the centre, and those whose sign differs at any
        of the suspects. With one centre the program has no leading axis, and may be sparse.
        """

    def audit(self, centres: Array, thetas: Array) -> tuple[Array, Array]:
        """Each value at theta, and Σ (upper − lower)|r| over the terms that changed sign."""

    def select(self, which: Array) -> Foldable:
        """Some of the objectives."""


@dataclass(frozen=True)
class Optima:
    """A row, or an entry, for each objective. ``descents`` are measured from the centres."""

    thetas: Array
    values: Array
    descents: Array
    gaps: Array
    unique: Array
    iterations: Array

    def solution(self, which: int, method: str, tol: float | None = None) -> Solution:
        value, gap = float(self.values[which]), float(self.gaps[which])
        converged = gap <= (tol or GAP_TOLERANCE)
        history = (value + float(self.descents[which]), value)
        record = Convergence(method, converged, int(self.iterations[which]), gap, history)
        return Solution(self.thetas[which], value, record, bool(self.unique[which]))


def band_size(n_terms: int, size: int) -> int:
    """How many terms to keep around a smoothed fit."""
    return int(1.5 * np.sqrt(n_terms * size)) + 4 * size


def repays_compiling(n_objectives: int, n_terms: int, size: int) -> bool:
    """The sizes alone decide, so that a result never depends on what ran before it."""
    many = n_objectives >= 10 and size <= MOST_TOGETHER
    return many and n_objectives * n_terms * size >= _FEWEST_COMPILED_CELLS


def finish_exactly(
    objectives: Foldable,
    centres: Array,
    count: int | None = None,
    prove_unique: bool = True,
    compiled: bool = False,
) -> Optima:
    """Minimize each objective from a nearby centre (Portnoy and Koenker, 1997).

    Folding a term by its sign can only lower the objective, so the small program's dual bound
    holds for the whole problem, and is reached when no folded term changes sign. Otherwise the
    band widens and takes in the terms that did.
    """
    total, size = centres.shape
    count = count or band_size(objectives.n_terms, size)
    thetas, values, gaps = centres.copy(), np.full(total, np.inf), np.full(total, np.inf)
    unique, iterations = np.ones(total, dtype=bool), np.zeros(total, dtype=int)
    pending, descents = np.arange(total), np.zeros(total)
    suspects: list[Array] = []
    for _ in range(_MOST_ROUNDS):
        program = objectives.fold(centres, count, suspects)
        if len(centres) == 1:
            vertex = solve_program(program, objectives.root, compiled)
        else:
            vertex = _solve_each(program, objectives.root, prove_unique, compiled)
        solved = np.atleast_1d(vertex.solved)
        found = centres + np.where(solved[:, None], vertex.theta, 0.0)
        value, crossed = objectives.audit(centres, found)
        resid = program.residuals(vertex.theta)
        inside = (program.upper - program.lower) * np.abs(resid)
        outside = crossed - (inside * ((resid > 0) != (program.target > 0))).sum(axis=-1)
        gap = program.gap(vertex.theta, vertex.duals) + np.abs(outside) - objectives.noise
        gap = np.maximum(gap, 0.0) / np.maximum(np.abs(value), objectives.noise + 1e-300)
        gap = np.where(solved, gap, np.inf)
        iterations[pending] += vertex.iterations
        better = (gap < gaps[pending]) | (value < values[pending])
        improved = pending[better]
        thetas[improved], values[improved], gaps[improved] = (
            each[better] for each in (found, value, gap)
        )
        descents[improved] = np.atleast_1d(program.gap(0 * vertex.theta, vertex.duals))[better]
        unique[improved] = np.atleast_1d(vertex.unique)[better]
        # Judged apart from the value, which one wild response could inflate past any wrong sign.
        again = ~solved | (outside > 1e-9 * crossed + objectives.noise)
        if not again.any() or count >= objectives.n_terms:
            break
        if not again.all():
            objectives = objectives.select(np.flatnonzero(again))
        pending, centres = pending[again], centres[again]
        suspects = [earlier[again] for earlier in (*suspects[-2:], found)]
        count *= 2
    return Optima(thetas, values, descents, gaps, unique, iterations)


def _solve_each(programs: Program, root: Array, prove_unique: bool, compiled: bool) -> Vertex:
    count, n_rows, size = programs.rows.shape
    if size <= MOST_TOGETHER and n_rows * size <= 1000 * count:
        found = simplex(programs, root, compiled=compiled)
        doubtful = np.flatnonzero(found.solved & ~found.unique & prove_unique)
    else:
        solved, unique = np.zeros((2, count), dtype=bool)
        duals, iterations = np.zeros((count, n_rows)), np.zeros(count, dtype=int)
        found = Vertex(np.zeros((count, size)), duals, solved, unique, iterations)
        doubtful = np.arange(count)
    for which in doubtful.tolist():
        vertex = solve_program(programs.single(which), root, compiled)
        found.duals[which] = vertex.duals
        found.theta[which], found.solved[which] = vertex.theta, vertex.solved
        found.unique[which], found.iterations[which] = vertex.unique, vertex.iterations
    return found
