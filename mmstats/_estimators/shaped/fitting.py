"""From an estimator and a sample with shape terms to a fit, under any linear constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._estimators.base import Estimator
from mmstats._estimators.constrained import read_constraints, within
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.sample import Sample
from mmstats._estimators.shaped.alphas import choose_alphas
from mmstats._estimators.shaped.design import ShapedDesign
from mmstats._estimators.shaped.fit import CurvedFit
from mmstats._estimators.shaped.scale import fit_with_scale, with_first_scale
from mmstats._inference.fit import Coordinates
from mmstats._messages import listed, warn
from mmstats._record.schema import Constraints
from mmstats._solvers.constrained import search_faces
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.path import fit_at_alphas
from mmstats._typing import Array
from mmstats.errors import CollinearityWarning, FormulaError


def fit_shaped(
    estimator: Estimator, sample: Sample, given: Any, alphas: Folds | tuple[float, ...]
) -> CurvedFit:
    """Minimize the mean loss plus total variation, under the shapes and the ``given`` constraints.

    ``alphas`` are the curves' own, or the folds that choose those which the formula leaves open.
    """
    whole = design = ShapedDesign(sample)
    loss, constraints = estimator.loss(sample), None
    if given is not None:
        constraints, allowed = _read_constraints(given, whole, whole.coordinates(estimator, loss))
        design = whole.restricted(allowed.face(allowed.equal))
    problem = design.problem(loss, estimator.controls)
    if estimator.estimates_scale:
        problem = with_first_scale(estimator, problem)
    tried: tuple[Array | None, ...] = ()
    if not isinstance(alphas, Folds):
        problem = problem.with_alphas(alphas)
    elif any(term.cross_validated for term in whole.terms):
        problem, tried = choose_alphas(design, problem, alphas)
    if estimator.estimates_scale:
        problem, found = fit_with_scale(estimator, sample, problem)
    else:
        found = fit_at_alphas(problem)
    fit = CurvedFit.of(estimator, design, problem, found)
    if constraints is not None:
        fit = within(_under_inequalities(fit, whole, allowed), constraints)
    return replace(fit, tried=tried)


def dropped_note(fit: CurvedFit) -> tuple[str, ...]:
    if not (names := fit.sample.names(fit.design.dropped)):
        return ()
    message = f"Dropped because {fit.design.label} cannot be told from them: {listed(names, 10)}."
    return (warn(message, CollinearityWarning),)


def _read_constraints(
    given: Any, design: ShapedDesign, coordinates: Coordinates
) -> tuple[Constraints, Polyhedron]:
    """The constraints, which may name only slopes; and the same on the solver's free columns."""
    sample, names = design.sample, np.array(coordinates.names, object)
    dropped = np.delete(sample.data.columns, design.kept).tolist()
    constraints = read_constraints(given, coordinates.names, dropped)
    slopes = sample.names(design.kept[~np.hstack(design.columns.levels).any(axis=1)])
    named = names[constraints.allowed.matrix.any(axis=0)]
    if others := [name for name in named if name not in slopes]:
        raise FormulaError(
            f"{listed(others)} cannot be constrained beside shape terms: it is the mean level of "
            "a curve, not a coefficient of its own. Constrain the other linear terms."
        )
    free = np.array(sample.names(design.kept[design.columns.free]), object)
    chosen = 1.0 * np.equal.outer(names, free)
    return constraints, constraints.allowed.mapped(chosen, np.zeros(len(chosen)))


def _under_inequalities(relaxed: CurvedFit, whole: ShapedDesign, allowed: Polyhedron) -> CurvedFit:
    """The fit under all the constraints, given the one under the equalities alone."""
    earlier = relaxed.problem

    def solve_on(rows: Array) -> tuple[float, Array, CurvedFit]:
        fit = relaxed
        if rows.size > allowed.equal.sum():
            design = whole.restricted(allowed.face(rows))
            problem = design.problem(earlier.loss, earlier.controls)
            problem = problem.with_alphas(earlier.space.alphas)
            fit = CurvedFit.of(relaxed.estimator, design, problem, fit_at_alphas(problem))
            fit = replace(fit, relaxed=relaxed)
        return fit.found.value, allowed.violated(fit.design.free_coefs(fit.found.theta)), fit

    found = search_faces(allowed, solve_on)
    if found is None:
        raise FormulaError(
            "Too many inequalities bind to search beside shape terms. State as equalities those "
            "that surely bind."
        )
    return found
