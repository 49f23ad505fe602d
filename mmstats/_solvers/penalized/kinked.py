"""Exact penalized fits of piecewise-linear losses: check, composite and Gehan."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from mmstats._linalg.matrix import dense
from mmstats._solvers.constrained import with_walls
from mmstats._solvers.linear.exact import band_size
from mmstats._solvers.linear.program import Program
from mmstats._solvers.linear.simplex import simplex
from mmstats._solvers.linear.vertex import solve_program
from mmstats._solvers.penalized.cone import minimize_norms
from mmstats._solvers.penalized.problem import Problem, Solver
from mmstats._solvers.penalized.regularizers import Shrinkage
from mmstats._solvers.penalized.terms import Band, band, count_terms
from mmstats._solvers.penalized.working_set import WorkingSet, worst
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.penalties._base import Separable

_MAXITER = 500
_FEWEST_TERMS = 600


@dataclass(frozen=True)
class Step:
    """A move from a band's centre, the duals of the band's terms, and the duality gap."""

    move: Array
    duals: Array
    gap: float


class Banding:
    """Minimizes a piecewise-linear loss plus a penalty through bands of its terms.

    Folding a term by its sign can only lower the loss, so the band's optimum is the whole
    problem's when the two losses agree there (Portnoy and Koenker, 1997).
    """

    def __init__(self) -> None:
        self._count = 0

    def minimize(
        self,
        problem: Problem,
        centre: Array,
        penalty: Callable[[Array], float],
        solve: Callable[[Band, Program, Array], Step | None],
    ) -> tuple[Array, Array, float]:
        """The minimizer, the loss's subgradient in each row's predictor, and the relative gap."""
        objective, block = problem.objective, problem.rows.whole()
        weight, n_terms = objective.design.total_weight, count_terms(problem.loss, len(block))
        count = max(int(0.8 * self._count), band_size(n_terms, centre.size), _FEWEST_TERMS)
        here = float(objective.value(centre))
        while True:
            near = band(problem.loss, block, *objective.predictor(block, centre), count)
            program = near.program(block.X, weight)
            step = solve(near, program, centre)
            if step is None and count >= n_terms:
                return centre, np.zeros(len(block)), np.inf
            if step is not None:
                theta = centre + step.move
                there = float(objective.value(theta))
                missed = there - here - _rise(program, step.move)
                level = max(there + penalty(theta), 1e-6 * here, 1e-300)
                if missed <= 1e-12 * level or count >= n_terms:
                    self._count = count
                    gap = (max(missed, 0.0) + step.gap) / level
                    return theta, near.slope(step.duals, weight), gap
                if there + penalty(theta) < here + penalty(centre):
                    centre, here = theta, there
            count *= 2


def _rise(program: Program, move: Array) -> float:
    before, after = (
        np.maximum(program.lower * resid, program.upper * resid)
        for resid in (program.target, program.residuals(move))
    )
    return float((after - before).sum() - program.linear @ move)


def cone_step(
    program: Program, centre: Array, curvature: Array, norms: Array, groups: Array
) -> Step | None:
    """Minimize the program + θᵀ·curvature·θ/2 + Σ_g ‖(norms @ θ)_g‖, for θ = centre + move."""
    half, middle = (program.upper - program.lower) / 2, (program.upper + program.lower) / 2
    rows, count = dense(program.rows), half.size
    found = minimize_norms(
        curvature,
        curvature @ centre - program.linear - middle @ rows,
        np.vstack([rows * half[:, None], norms]),
        np.append(program.target * half, -norms @ centre),
        np.append(np.arange(count), count + groups),
    )
    if not found.gap < 1e-6:
        return None
    return Step(found.x, middle + half * found.dual[:count], found.gap * found.level)


def shrunk_step(
    problem: Problem, slopes: Array, curvature: Array, centre: Array, program: Program
) -> Step | None:
    """`cone_step` for a weighted lasso on the problem's coordinates or groups."""
    held = np.flatnonzero(slopes)
    groups = np.unique(
        held if problem.labels is None else problem.labels[held], return_inverse=True
    )
    order = np.argsort(groups[1], kind="stable")
    return cone_step(program, centre, curvature, np.diag(slopes)[held[order]], groups[1][order])


def walled_step(
    solve: Callable[[Program], Step | None],
    program: Program,
    allowed: Polyhedron,
    centre: Array,
    force: float,
    reach: float,
) -> Step | None:
    """Solve within walls that steepen until none is crossed. Their duals follow the program's.

    ``force`` and ``reach`` are the likely sizes of a dual and of a move. A wall beyond reach stays
    flat until it is crossed, as its height would swamp the digits of the rest.
    """
    steepness = force * (allowed.slack(centre) <= reach)
    for _ in range(12):
        if (step := solve(with_walls(program, allowed, centre, steepness))) is None:
            break
        slack = allowed.slack(centre + step.move)
        crossed = np.where(allowed.equal, np.abs(slack), -slack) > 1e-8 * reach
        if not crossed.any():
            return step
        steepness *= 10 if steepness[crossed].any() else 1
        steepness[crossed] = max(steepness.max(), force)
    return None


class KinkedSolver:
    """Minimize a piecewise-linear mean loss + Σ p(|β_j|), exactly, on a working set of columns.

    An ℓ1 penalty is further rows of a linear program, which the simplex method re-solves from its
    last basis. A ridge part or groups make a cone program. A concave penalty is a sequence of
    such programs (Zou and Li, 2008). ``guide`` solves the smoothed problem, for a start.
    ``gradient`` is the subgradient, of the loss and of any constraints, that proved the last
    solution optimal.
    """

    def __init__(
        self,
        problem: Problem,
        penalty: Separable,
        controls: Controls,
        guide: Solver | None = None,
        allowed: Polyhedron | None = None,
    ) -> None:
        self._allowed = allowed
        self._multipliers = np.zeros(0 if allowed is None else allowed.values.size)
        self._problem, self._penalty, self._controls = problem, penalty, controls
        self._guide, self._banding, self._working = guide, Banding(), WorkingSet(problem)
        self.gradient = np.zeros(problem.objective.size)
        # The last vertex: the terms on the plane, and the columns that are not held at zero.
        self._tight: Array | None = None
        self._loose = np.zeros(problem.n_columns, dtype=bool)
        self._method = "simplex" if controls.method == "auto" else controls.method

    def solve(self, level: float, start: Array, tol: float) -> Solution:
        problem, working = self._problem, self._working
        whole = Shrinkage(problem, self._penalty, level)
        theta, spread = start, problem.per_coordinate(problem.spread, 1.0)
        if self._guide is not None and (self._tight is None or self._controls.method != "auto"):
            theta, self._tight = self._guide.solve(level, start, 1e-3).theta, None
        if self._allowed is not None:
            theta = self._allowed.entered(theta, spread)
        slopes = whole.slopes(problem.sizes(theta))
        wanted = problem.per_column(slopes == 0)
        history = [float(problem.objective.value(theta)) + whole.value(theta)]
        optimality = np.inf
        maxiter = _MAXITER if self._controls.maxiter is None else self._controls.maxiter
        while optimality > tol and len(history) <= maxiter:
            active = problem.per_column(theta != 0) | self._loose
            near = problem.per_column(problem.sizes(self.gradient) - 0.85 * slopes)
            working.clear()
            working.add(wanted | active | worst(problem, near * ~active, active.sum() // 2))
            shrinkage = Shrinkage(working.part, self._penalty, level)
            part, slope, gap = self._solve_part(shrinkage, theta[working.positions])
            theta = problem.embed(working.columns, part)
            history.append(float(working.part.objective.value(part)) + shrinkage.value(part))
            if gap == np.inf:
                break
            self.gradient = np.append(slope @ problem.rows.whole().X, np.zeros(problem.loss.n_aux))
            if self._allowed is not None:
                self.gradient -= self._multipliers @ self._allowed.matrix
                theta = self._allowed.entered(theta, spread)
            before, slopes = slopes, whole.slopes(problem.sizes(theta))
            excess = problem.per_column((problem.sizes(self.gradient) - slopes) / spread)
            excess = excess * working.outside
            drift = np.abs(slopes - before) / spread
            optimality = max(gap, excess.max(initial=0.0), drift.max(initial=0.0))
            if optimality == gap:
                break
            # Under ties the duals wander, so what has once been let in stays for this level.
            wanted = ~working.outside | worst(problem, excess, int(active.sum()))
        record = Convergence(
            self._method, bool(optimality <= tol), len(history) - 1, optimality, tuple(history)
        )
        return Solution(theta, history[-1], record)

    def _solve_part(self, shrinkage: Shrinkage, start: Array) -> tuple[Array, Array, float]:
        part = shrinkage.problem
        slopes, ridge = shrinkage.slopes(part.sizes(start)), shrinkage.ridge
        linear = not ridge.any() and np.all(part.group_sizes * part.is_penalized <= 1)
        if not linear and self._controls.method == "auto":
            self._method = "ip"

        def penalty(theta: Array) -> float:
            return float(slopes @ (part.sizes(theta) / part.group_sizes) + ridge @ theta**2 / 2)

        def solve(near: Band, program: Program, centre: Array) -> Step | None:
            if not centre.size:
                duals = np.where(program.target > 0, program.upper, program.lower)
                return Step(centre, duals, 0.0)
            # Walls are named after every term, so that a warm basis can hold them too.
            names = np.append(near.names, (1 << 62) + np.arange(self._multipliers.size))
            if linear:
                take = partial(self._linear_step, names, slopes, centre)
            else:
                take = partial(shrunk_step, part, slopes, np.diag(ridge), centre)
            if self._allowed is None:
                step = take(program)
            else:
                allowed = self._allowed.on(self._working.positions)
                force = 1 + (slopes / part.per_coordinate(part.spread, 1.0)).max()
                reach = program.typical_residual() + np.abs(program.target).mean()
                step = walled_step(take, program, allowed, centre, force, reach)
            if step is None:
                return None
            duals, self._multipliers = np.split(step.duals, [near.names.size])
            sizes = part.sizes((centre + step.move) * part.per_coordinate(part.spread, 1.0))
            zero = ((slopes > 0) | (self._allowed is not None)) & (
                sizes <= (1e-11 if linear else 1e-8) * program.typical_residual()
            )
            return Step(np.where(zero, -centre, step.move), duals, step.gap)

        return self._banding.minimize(part, start, penalty, solve)

    def _linear_step(
        self, names: Array, slopes: Array, centre: Array, data: Program
    ) -> Step | None:
        part, columns = self._working.part, self._working.columns
        held, count = np.flatnonzero(slopes), data.target.size
        program = Program(
            np.vstack([dense(data.rows), np.eye(centre.size)[held]]),
            np.append(data.target, -centre[held]),
            np.append(data.lower, -slopes[held]),
            np.append(data.upper, slopes[held]),
            data.linear,
        )
        root = np.diag(1 / part.per_coordinate(part.spread, 1.0))
        move, duals, basis = None, np.zeros(0), np.full(1, -1)
        if self._controls.method != "ip":
            warm = self._warm_basis(names, held)
            try:
                found = simplex(program.stacked(), root, warm)
            except np.linalg.LinAlgError:
                found = simplex(program.stacked(), root)
            if found.solved[0]:
                move, duals, basis = found.theta[0], found.duals[0], found.basis[0]
            elif count < count_terms(part.loss, part.rows.n_rows) // 4:
                return None
        if move is None or not _balanced(program, duals, root):
            vertex = solve_program(program, root)
            if not vertex.solved:
                return None
            move, duals, basis = vertex.theta, vertex.duals, np.full(1, -1)
        self._tight, self._loose[:] = None, False
        if basis.min() >= 0:
            zero = held[basis[basis >= count] - count]
            move[zero] = -centre[zero]
            self._tight, self._loose[columns] = names[basis[basis < count]], True
            self._loose[columns[zero]] = False
        return Step(move, duals[:count], max(float(program.gap(move, duals)), 0.0))

    def _warm_basis(self, names: Array, held: Array) -> Array | None:
        """The last vertex as rows of the new program, if all its rows are there."""
        if self._tight is None:
            return None
        zero = np.flatnonzero(~self._loose[self._working.columns])
        if not (np.isin(self._tight, names).all() and np.isin(zero, held).all()):
            return None
        terms = np.searchsorted(names, self._tight)
        return np.append(terms, names.size + np.searchsorted(held, zero))[None]


def _balanced(program: Program, duals: Array, root: Array) -> bool:
    """Whether duals are feasible, which a nearly singular basis can undo."""
    return bool(np.abs((duals @ program.rows + program.linear) @ root).max() <= 1e-9)
