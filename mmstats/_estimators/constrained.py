"""Any estimator under linear equalities and inequalities."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit, without_parameters
from mmstats._estimators.sample import Sample
from mmstats._inference.equalities import free_directions, substitution
from mmstats._inference.restrictions import restrictions
from mmstats._messages import listed
from mmstats._record.schema import Constraints
from mmstats._solvers.constrained import minimize_within, search_faces
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import InfeasibleError, Polyhedron
from mmstats._solvers.solution import Solution, lowest
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError, SeparationWarning

_LARGEST = 1e100
# With less information than this in all the rows, a coefficient is on its way to infinity.
_FLAT = 1e-4


def fit_constrained(estimator: Estimator, sample: Sample, given: Any) -> ModelFit:
    """Minimize the estimator's mean loss under the constraints."""
    objective = Objective(sample.conditioned.design, estimator.loss(sample))
    coordinates = estimator.conditioned_coordinates(objective.loss, sample)
    constraints = read_constraints(given, coordinates.names, sample.dropped)
    solver = _Solver(estimator, objective, estimator.first_theta(objective, sample))
    try:
        solution, relaxed = solver.solve(coordinates.in_theta(constraints.allowed))
    except InfeasibleError as error:
        raise _infeasible([constraints.labels[row] for row in error.rows]) from None
    fit = within(estimator.fit_at(sample, objective.loss, solution), constraints)
    if relaxed is not solution:
        fit = with_relaxed(fit, relaxed.theta * (1 if relaxed.convergence.converged else np.nan))
    fit = _diagnose(fit, constraints.allowed)
    held = ["The scale is held at that of the fit without constraints."]
    return fit.noting(*held * estimator.estimates_scale)


def with_relaxed(fit: ModelFit, theta: Array) -> ModelFit:
    """The fit, given its theta under the equalities alone; NaN if that has no finite one."""
    assert fit.constraints is not None
    relaxed = fit.unconverged()
    if not np.isnan(theta).any():
        value = float(fit.objective.value(theta))
        relaxed = replace(fit, solution=replace(fit.solution, theta=theta, value=value))
    return replace(fit, relaxed=relaxed, constraints=replace(fit.constraints, relaxed=theta))


def within(fit: ModelFit, constraints: Constraints, sizes: Array | None = None) -> Any:
    """The fit with these constraints, and their slack at it."""
    sizes = entry_sizes(fit.objective, fit.theta) if sizes is None else sizes
    sizes = abs(fit.coordinates.linear_at(fit.theta).matrix) @ sizes
    slack = constraints.allowed.slack(fit.coordinates.params(fit.theta), sizes)
    return replace(fit, constraints=replace(constraints, slack=slack))


class Stated(NamedTuple):
    """Constraints that were read for params of these names; any that a fit lacks are zero."""

    constraints: Constraints
    names: tuple[str, ...]

    def on(self, names: Sequence[str]) -> Constraints:
        allowed, labels = self.constraints.allowed, np.array(self.constraints.labels, object)
        matrix = allowed.matrix[:, [self.names.index(name) for name in names]]
        rows = matrix.any(axis=1)
        allowed = Polyhedron(matrix[rows], allowed.values[rows], allowed.equal[rows])
        return Constraints(allowed, tuple(labels[rows]), np.zeros(rows.sum()))


def read_constraints(given: Any, names: Sequence[str], dropped: Sequence[str] = ()) -> Constraints:
    """The set of params that the constraints allow, which is not empty, and a label for each."""
    if isinstance(given, Stated):
        return given.on(names)
    read = restrictions(given, [*names, *dropped] if _is_text(given) else names)
    if read.matrix[:, len(names) :].any():
        used = np.array(dropped)[read.matrix[:, len(names) :].any(axis=0)]
        raise DataError(
            f"The constraints name {listed(used)}, which was dropped as collinear with other "
            "terms. State them in the coefficients that remain."
        )
    signs = np.where(np.array(read.senses) == "<=", -1.0, 1.0)
    matrix, equal = read.matrix[:, : len(names)] * signs[:, None], np.array(read.senses) == "="
    largest = np.abs(matrix).max(axis=1)
    usable = (largest > 1 / _LARGEST) & (largest < _LARGEST)
    usable[usable] = np.abs(read.values[usable]) < _LARGEST * largest[usable]
    if not usable.all():
        raise FormulaError(
            f"The constraint {read.labels[int(np.argmin(usable))]!r} involves no parameter, or "
            "holds a number that is missing or out of range."
        )
    seen: Counter[str] = Counter()
    labels = []
    for label in read.labels:
        seen[label] += 1
        labels.append(f"{label} ({seen[label]})" if read.labels.count(label) > 1 else label)
    allowed = Polyhedron(matrix, read.values * signs, equal)
    if (rows := allowed.conflict()).size:
        raise _infeasible([read.labels[row] for row in rows])
    return Constraints(allowed, tuple(labels), np.zeros(len(labels)))


def _is_text(given: Any) -> bool:
    return isinstance(given, str | Mapping) or (
        isinstance(given, list | tuple) and any(isinstance(each, str) for each in given)
    )


def _infeasible(labels: Sequence[str]) -> FormulaError:
    return FormulaError(
        "The constraints are infeasible: no coefficients satisfy "
        f"{listed(dict.fromkeys(labels), 10)} together. Remove or loosen one of them."
    )


def entry_sizes(objective: Objective, theta: Array) -> Array:
    """For each entry of theta, the size at which it alone would move the fit as all of them do."""
    root = objective.whitener()
    return 1e-2 * np.linalg.norm(root, axis=1) * np.linalg.norm(np.linalg.solve(root, theta))


class _Solver:
    def __init__(self, estimator: Estimator, objective: Objective, start: Array) -> None:
        self._estimator, self._objective, self._start = estimator, objective, start

    def solve(self, allowed: Polyhedron) -> tuple[Solution, Solution]:
        """The minimum under all the constraints, and under the equalities alone."""
        objective, controls = self._objective, self._estimator.controls
        relaxed = self._on(allowed.face(allowed.equal))
        if allowed.equal.all() or (
            relaxed.convergence.converged and not self._outside(allowed, relaxed).any()
        ):
            return relaxed, relaxed
        start = relaxed.theta if relaxed.convergence.converged else self._start
        found = minimize_within(objective, allowed, start, controls)
        if not objective.loss.convex:
            # The model's own start on the face that binds may lead to a lower minimum.
            binding = allowed.slack(found.theta, entry_sizes(objective, found.theta)) == 0
            if (other := self._on(allowed.face(binding))).convergence.converged:
                found = lowest(found, minimize_within(objective, allowed, other.theta, controls))
        if not (found.convergence.converged or objective.loss.smooth):

            def solve_on(rows: Array) -> tuple[float, Array, Solution]:
                solution = self._on(allowed.face(rows))
                return solution.value, self._outside(allowed, solution), solution

            found = search_faces(allowed, solve_on) or found
        return found, relaxed

    def _outside(self, allowed: Polyhedron, solution: Solution) -> Array:
        return allowed.violated(solution.theta, entry_sizes(self._objective, solution.theta))

    def _on(self, plane: Polyhedron) -> Solution:
        """The minimum under equalities: by the estimator's own solver, after a substitution."""
        estimator, objective, controls = self._estimator, self._objective, self._estimator.controls
        if not plane.values.size:
            found = estimator.solve(objective, self._start, controls)
            return Solution(found.theta, found.value, found.convergence, found.unique)
        null = substitution(objective, plane, self._start)
        if null is None or (objective.loss.n_aux and not null.free.size):
            return minimize_within(objective, plane, self._start, controls)
        if not null.free.size:
            return without_parameters(objective, null.anchor, controls)
        narrow = null.restrict(objective)
        start = null.start(objective) if objective.loss.convex else estimator.start(narrow)
        found = estimator.solve(narrow, start, controls)
        theta = null.theta(objective, found.theta)
        return Solution(theta, found.value, found.convergence, found.unique)


def _diagnose(fit: ModelFit, allowed: Polyhedron) -> ModelFit:
    """The estimator's own checks, and for a likelihood that of separation within the set."""
    objective, coordinates = fit.objective, fit.coordinates
    if not objective.loss.likelihood:
        return fit.estimator.diagnose(fit)
    in_theta = coordinates.in_theta(allowed)
    binding = in_theta.slack(fit.theta, entry_sizes(objective, fit.theta)) == 0
    free = free_directions(objective, in_theta.face(binding))
    unit = objective.loss.predictor_unit(fit.aux)
    free[: objective.n_coefs] *= unit
    shares, axes = np.linalg.eigh(free.T @ objective.hessian(fit.theta) @ free)
    flat = shares * objective.design.n_rows < _FLAT * objective.loss.unit(fit.aux)
    moved = np.linalg.norm(coordinates.matrix @ free @ axes[:, flat], axis=1)
    moved /= unit * np.linalg.norm(coordinates.matrix @ objective.whitener(), axis=1)
    moved[moved.size - coordinates.n_logged :] = 0.0
    if not np.any(moved > 0.05):
        return fit.estimator.diagnose(fit)
    return fit.unconverged().warning(
        f"The outcome is separated: {listed(np.array(coordinates.names)[moved > 0.05])} can grow "
        "without limit within the constraints, so no finite estimate exists. Bound them, or use "
        "fit_regularized().",
        SeparationWarning,
    )
