"""``fit_constrained()``: any model under linear equalities and inequalities."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._inference.covariance import few_clusters_note
from mmstats._inference.equalities import free_directions, substitution
from mmstats._inference.fit import Fit
from mmstats._inference.restrictions import restrictions
from mmstats._losses.robust import MLoss
from mmstats._messages import listed, reject_unknown, warn
from mmstats._models.base import Model, without_parameters
from mmstats._models.options import COMMON, read_options
from mmstats._models.quantile import QuantReg
from mmstats._results.constrained import ConstrainedResults, Constraints
from mmstats._results.mixing import specialised
from mmstats._solvers.constrained import minimize_within, search_faces
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import InfeasibleError, Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError, SeparationWarning

_QUANTILE_ARGUMENTS = ("q", "smooth", "smooth_bandwidth", "max_iter", "folds", "seed")
_LARGEST = 1e100
# With less information than this in all the rows, a coefficient is on its way to infinity.
_FLAT = 1e-4


def fit_constrained(model: Model, constraints: Any, **given: Any) -> Any:
    """Minimize the model's mean loss under the constraints; ``given`` are those of its ``fit``."""
    own, given = _checked_arguments(model, given)
    if model.data.shapes:
        from mmstats._models.shaped import fit_shaped

        return fit_shaped(model, constraints, **own, **given)
    options = read_options(model, given)
    notes = model._design_notes() + few_clusters_note(*options.covariance.n_groups)
    objective = Objective(model._conditioned[0], model._loss(**own))
    coordinates = model._own_coordinates(objective.loss)
    dropped = np.delete(model.data.columns, model._conditioned[1].kept)
    allowed, labels = read_constraints(constraints, coordinates.names, dropped.tolist())
    solver = _Solver(
        model, objective, own, options.controls, model._first_theta(objective, options, own)
    )
    try:
        solution, relaxed = solver.solve(allowed.mapped(coordinates.matrix, coordinates.shift))
    except InfeasibleError as error:
        raise _infeasible([labels[row] for row in error.rows]) from None
    fit, found = _diagnose(model, model._as_fit(objective, solution, own), allowed)
    if isinstance(objective.loss, MLoss):
        found += ("The scale is held at that of the fit without constraints.",)
    kind = specialised(ConstrainedResults, model._results_type)
    result = kind(model, model._about(), fit, options.covariance, notes + found, own)
    sizes = np.abs(coordinates.matrix) @ entry_sizes(objective, fit.theta)
    record = settled(allowed, labels, fit.coordinates.params(fit.theta), sizes)
    usable = relaxed.convergence.converged
    relaxed = relaxed if usable else replace(relaxed, theta=fit.theta, value=solution.value)
    return result._replace(_constraints=record, _relaxed=_plain(relaxed))


def _checked_arguments(model: Model, given: Mapping[str, Any]) -> tuple[Any, Any]:
    """The model's own arguments and the common ones, as its ``fit`` would hand them on."""
    if isinstance(model, QuantReg):
        reject_unknown("fit_constrained()", given, (*COMMON, *_QUANTILE_ARGUMENTS))
        model._levels(**given)
    reader = copy.copy(model)
    vars(reader)["_fit"] = lambda own, common: (own, common)
    return reader.fit(**given)  # type: ignore[attr-defined]


def read_constraints(
    given: Any, names: Sequence[str], dropped: Sequence[str]
) -> tuple[Polyhedron, tuple[str, ...]]:
    """The set of params that the constraints allow, which is not empty, and a label for each."""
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
    return allowed, tuple(labels)


def _is_text(given: Any) -> bool:
    return isinstance(given, str | Mapping) or (
        isinstance(given, list | tuple) and any(isinstance(each, str) for each in given)
    )


def _infeasible(labels: Sequence[str]) -> FormulaError:
    return FormulaError(
        "The constraints are infeasible: no coefficients satisfy "
        f"{listed(dict.fromkeys(labels), 10)}"
        " together. Remove or loosen one of them."
    )


def settled(
    allowed: Polyhedron, labels: tuple[str, ...], params: Array, sizes: Array
) -> Constraints:
    """The record of a fit, with rounding taken out of each coefficient that is at its bound."""
    slack, params = allowed.slack(params, sizes), params.copy()
    for row, value in zip(allowed.matrix[slack == 0], allowed.values[slack == 0], strict=True):
        if (used := np.flatnonzero(row)).size == 1:
            params[used] = value / row[used] + 0.0
    return Constraints(allowed, labels, slack, params)


def entry_sizes(objective: Objective, theta: Array) -> Array:
    """For each entry of theta, the size at which it alone would move the fit as all of them do."""
    root = objective.whitener()
    return 1e-2 * np.linalg.norm(root, axis=1) * np.linalg.norm(np.linalg.solve(root, theta))


def _plain(solution: Solution) -> Solution:
    return Solution(solution.theta, solution.value, solution.convergence, solution.unique)


class _Solver:
    def __init__(
        self,
        model: Model,
        objective: Objective,
        own: Mapping[str, Any],
        controls: Controls,
        start: Array,
    ) -> None:
        self._model, self._objective, self._own = model, objective, own
        self._controls, self._start = controls, start

    def solve(self, allowed: Polyhedron) -> tuple[Solution, Solution]:
        """The minimum under all the constraints, and under the equalities alone."""
        objective, controls = self._objective, self._controls
        relaxed = self._on(allowed.face(allowed.equal))
        if allowed.equal.all() or (
            relaxed.convergence.converged and not self._outside(allowed, relaxed).any()
        ):
            return relaxed, relaxed
        start = relaxed.theta if relaxed.convergence.converged else self._start
        found = minimize_within(objective, allowed, start, controls)
        if not objective.loss.convex:
            # The model's own start on the face that binds may lead to a lower minimum.
            other = self._on(
                allowed.face(allowed.slack(found.theta, entry_sizes(objective, found.theta)) == 0)
            )
            if other.convergence.converged:
                found = _lower(found, minimize_within(objective, allowed, other.theta, controls))
        if not (found.convergence.converged or objective.loss.smooth):

            def solve_on(rows: Array) -> tuple[float, Array, Solution]:
                solution = self._on(allowed.face(rows))
                return solution.value, self._outside(allowed, solution), solution

            found = search_faces(allowed, solve_on) or found
        return found, relaxed

    def _outside(self, allowed: Polyhedron, solution: Solution) -> Array:
        return allowed.violated(solution.theta, entry_sizes(self._objective, solution.theta))

    def _on(self, plane: Polyhedron) -> Solution:
        """The minimum under equalities: by the model's own solver, after a substitution."""
        model, objective, controls = self._model, self._objective, self._controls
        if not plane.values.size:
            return _plain(model._solve(objective, self._start, controls))
        null = substitution(objective, plane, self._start)
        if null is None or (objective.loss.n_aux and not null.free.size):
            return minimize_within(objective, plane, self._start, controls)
        if not null.free.size:
            return without_parameters(objective, null.anchor, controls)
        narrow = null.restrict(objective)
        start = (
            null.start(objective) if objective.loss.convex else model._start(narrow, **self._own)
        )
        found = _plain(model._solve(narrow, start, controls))
        return replace(found, theta=null.theta(objective, found.theta))


def _lower(*solutions: Solution) -> Solution:
    return min(solutions, key=lambda each: (not each.convergence.converged, each.value))


def _diagnose(model: Model, fit: Fit, allowed: Polyhedron) -> tuple[Fit, tuple[str, ...]]:
    """The model's own checks, and for a likelihood that of separation within the constraints."""
    objective, coordinates = fit.objective, fit.coordinates
    if not objective.loss.likelihood:
        return model._diagnose(fit)
    in_theta = allowed.mapped(coordinates.matrix, coordinates.shift)
    binding = in_theta.slack(fit.theta, entry_sizes(objective, fit.theta)) == 0
    free = free_directions(objective, in_theta.face(binding))
    shares, axes = np.linalg.eigh(free.T @ objective.hessian(fit.theta) @ free)
    flat = shares * objective.design.n_rows < _FLAT * objective.loss.unit(np.zeros(0))
    if not flat.any():
        return model._diagnose(fit)
    moved = np.linalg.norm(coordinates.matrix @ free @ axes[:, flat], axis=1)
    moved /= np.linalg.norm(coordinates.matrix @ objective.whitener(), axis=1)
    message = (
        f"The outcome is separated: {listed(np.array(coordinates.names)[moved > 0.05])} can grow "
        "without limit within the constraints, so no finite estimate exists. Bound them, or use "
        "fit_regularized()."
    )
    record = replace(fit.solution.convergence, converged=False)
    fit = replace(fit, solution=replace(fit.solution, convergence=record))
    return fit, (warn(message, SeparationWarning),)
