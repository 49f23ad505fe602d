"""From an estimator, a sample and a penalty to a fit at a given or chosen level, or to a path."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed.penalized import AbsorbedPenalizedFit, explained_note
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import Estimator
from mmstats._estimators.constrained import read_constraints, within
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.penalized.arguments import given_level, read_layout, read_levels
from mmstats._estimators.penalized.fit import TALL, PenalizedFit
from mmstats._estimators.penalized.path import (
    SELECTIONS,
    follow_path,
    level_name,
    stop_note,
)
from mmstats._estimators.penalized.problem import PenalizedProblem
from mmstats._estimators.sample import Sample
from mmstats._estimators.shaped.columns import arrange
from mmstats._estimators.shaped.fitting import fit_shaped
from mmstats._estimators.solvers import penalized_method
from mmstats._inference.fit import Coordinates
from mmstats._linalg.matrix import dense
from mmstats._losses.base import Loss
from mmstats._messages import choose, listed, whole_number
from mmstats._record.schema import Path, Record, Selection
from mmstats._solvers.penalized.absorbed import WithinRoute
from mmstats._solvers.penalized.path import Recipe
from mmstats._solvers.penalized.routes import SpectralRoute
from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.smooth import TOLERANCE, Controls, joined
from mmstats._solvers.solution import Solution
from mmstats.errors import DataError
from mmstats.penalties import Lasso, Penalty
from mmstats.penalties._convex import Adaptive
from mmstats.penalties._structured import AtMost

_RULES = {
    "cv": "{}-fold cross-validation",
    "cv_1se": "{}-fold cross-validation (one standard error)",
}


def _coordinates(estimator: Estimator, sample: Sample, loss: Loss) -> Coordinates:
    """The map from a theta in the user's columns. It is sparse, as the columns may be many."""
    from scipy import sparse

    identity = sparse.eye_array(len(sample.data.columns), format="csr")
    return estimator.coordinates(loss, sample, sample.candidates, identity[sample.candidates])


def _loss(estimator: Estimator, sample: Sample, width: float | None) -> Loss:
    """Beside absorbed effects a robust loss holds its scale, which `_posed` then sets."""
    held = estimator.at_scale(width or 1.0) if sample.data.absorbed else None
    return held or estimator.loss(sample, width)


def _fit_type(sample: Sample) -> type[PenalizedFit]:
    return AbsorbedPenalizedFit if sample.data.absorbed else PenalizedFit


def _posed(
    estimator: Estimator, sample: Sample, penalty: Penalty, options: Mapping[str, Any], folds: Folds
) -> tuple[PenalizedProblem, tuple[str, ...]]:
    screen, given = options.get("screen"), options.get("constraints")
    screen = None if screen is None else choose("screen", screen, ("sis", "isis"))
    layout = read_layout(sample.data, penalty, options)
    loss = _loss(estimator, sample, estimator.given_width)
    recipe = Recipe(loss.symmetric(), penalty, layout, estimator.controls, screen)
    asked = recipe.controls.method, screen is not None, given is not None
    method = penalized_method(sample, recipe.loss, penalty, *asked)
    recipe = replace(recipe, controls=replace(recipe.controls, method=method))
    coordinates, centre = _coordinates(estimator, sample, loss), 0.0
    if loss.location and layout.intercept is not None:
        centre = float(np.median(sample.design.rows.sample(10_000).y))
    elif not loss.starts_at_zero and layout.intercept is not None:
        centre = float(loss.intercepts(sample.design)[0])
    seed = None if folds.seed is None else whole_number("seed", folds.seed, 0)
    constraints = None if given is None else read_constraints(given, coordinates.names)
    problem = PenalizedProblem(sample, loss, coordinates, recipe, seed, centre, constraints)
    notes: tuple[str, ...] = ()
    if isinstance(sample, AbsorbedSample):
        notes = explained_note(sample)
        if estimator.beside("absorbed effects").at_scale(1.0) and estimator.given_width is None:
            problem = problem.changed(estimator.at_scale(problem.absorbed_start[2]))
            notes += ("The scale comes from differences within units, and is held.",)
    elif problem.terms:
        problem = _beside_curves(estimator, problem)
    elif loss.width is not None and estimator.given_width is None and not loss.likelihood:
        problem = _with_sparse_width(problem)
    problem, pilot = _with_pilot(problem, folds) if isinstance(penalty, Adaptive) else (problem, ())
    return problem, notes + pilot


def _beside_curves(estimator: Estimator, problem: PenalizedProblem) -> PenalizedProblem:
    """Refuse what the curves leave undetermined, and take a residual scale from their own fit."""
    sample, layout = problem.sample, problem.recipe.layout
    if any(term.cross_validated for term in problem.terms):
        raise ValueError(
            "Beside a penalty, a tv term needs its own alpha, as in tv(x, alpha=0.01)."
        )
    free = np.flatnonzero(~layout.penalized & (sample.candidates != layout.intercept))
    curves = [Curve(term.shape) for term in problem.terms]
    X = dense(sample.design.rows.whole().X[:, free])
    columns = arrange(X, curves) if free.size else None
    if columns and (lost := np.delete(free, columns.kept[columns.free])).size:
        raise DataError(
            f"The curves can stand in for {listed(sample.names(lost))}, so an unpenalized "
            "coefficient is not determined. Leave it out, or let it be penalized."
        )
    if not estimator.estimates_scale or estimator.given_width is not None:
        return problem
    tall = sample.nobs >= TALL * sample.candidates.size
    kept = sample if tall else sample.on_columns(np.flatnonzero(~layout.penalized))
    plain = fit_shaped(replace(estimator, controls=Controls()), kept, None, Folds(5))
    return problem.changed(plain.objective.loss)


def _with_sparse_width(problem: PenalizedProblem) -> PenalizedProblem:
    """With few rows a column, take a loss's scale or bandwidth from the robust sparse start."""
    loss, design = problem.loss, problem.sample.design
    tall = design.total_weight >= TALL * design.n_columns
    if tall or not design.rows.in_memory or not problem.robust.scale:
        return problem
    rate = (math.log(max(design.n_columns, 2)) / design.total_weight) ** 0.25
    return problem.changed(loss.with_width(loss.sparse_width(rate) * problem.robust.scale))


def _with_pilot(
    problem: PenalizedProblem, folds: Folds
) -> tuple[PenalizedProblem, tuple[str, ...]]:
    """Settle an adaptive penalty's pilot: the unpenalized fit where it is well determined."""
    lasso = problem.changed(penalty=Lasso(), controls=Controls())
    prepared = lasso.tracer.route.problem
    if (
        prepared.objective.design.total_weight - lasso.tracer.route.n_effects
        >= 2 * prepared.n_columns
    ):
        gram = prepared.objective.design.gram / np.outer(prepared.spread, prepared.spread)
        varying = gram.diagonal() > 0
        if np.linalg.eigvalsh(gram[np.ix_(varying, varying)]).min(initial=1.0) > 1e-10:
            plain = lasso.tracer.direct(0.0, 1e-7)
            if plain.convergence.converged and not lasso.tracer.route.runs_away(plain, 0.0):
                return problem, ("The adaptive weights come from the unpenalized fit.",)
    path = follow_path(lasso, 40, "cv", folds, 0.25)[2]()
    alpha = float(path.levels[path.best])
    note = f"The adaptive weights come from a cross-validated lasso, at alpha = {alpha:.4g}."
    return problem.changed(pilot_alpha=alpha), (note,)


def penalized_path(
    estimator: Estimator, sample: Sample, penalty: Penalty, options: Mapping[str, Any], folds: Folds
) -> tuple[Path, tuple[str, ...], Callable[[], Path]]:
    """The path, the names of its params, and a function for it with its scores."""
    select = choose("select", options.get("select", "cv"), SELECTIONS)
    levels = read_levels(penalty, options)
    if isinstance(penalty, AtMost) and penalty.k is not None and isinstance(levels, int):
        levels = penalty.k + 1
    problem, notes = _posed(estimator, sample, penalty, options, folds)
    path, _, scored = follow_path(problem, levels, select, folds, notes=notes)
    return path, problem.coordinates.names, scored


def _at_level(problem: PenalizedProblem, level: float, tol: float) -> tuple[float, Solution, Any]:
    trace = problem.tracer.single(level, tol)
    notes, solution = stop_note(problem, trace, True), trace.solutions[-1]
    if notes:
        notes += (f"These estimates are from there, as {level:.4g} has no finite fit.",)
        solution = replace(solution, convergence=replace(solution.convergence, converged=False))
    return float(trace.levels[-1]), solution, notes


def _at_best_level(
    problem: PenalizedProblem, levels: Any, select: str, folds: Folds, tol: float
) -> tuple[float, Solution, Path]:
    _, trace, scored = follow_path(problem, levels, select, folds)
    path = scored()
    best = path.best
    level, solution = float(trace.levels[best]), trace.solutions[best]
    if solution.convergence.optimality > tol:
        solution = joined(solution, problem.tracer.route.solver.solve(level, solution.theta, tol))
    if 0 < best == trace.levels.size - 1 and path.level_name == "alpha" and trace.stopped is None:
        note = "The chosen alpha is the smallest that was tried; alphas= can go lower."
        path = replace(path, notes=(*path.notes, note))
    return level, solution, path


def fit_penalized(
    estimator: Estimator, sample: Sample, penalty: Penalty, options: Mapping[str, Any], folds: Folds
) -> PenalizedFit:
    """Minimize the mean loss plus the penalty, under any shapes and constraints."""
    select = choose("select", options.get("select", "cv"), SELECTIONS)
    level, levels = given_level(penalty, options), read_levels(penalty, options)
    problem, notes = _posed(estimator, sample, penalty, options, folds)
    recipe, path, chosen_by, stopped = problem.recipe, None, None, ()
    tol = recipe.controls.tol or TOLERANCE
    if level is None:
        level, solution, path = _at_best_level(problem, levels, select, folds, tol)
        chosen_by, notes = (
            _RULES.get(select, select.upper()).format(folds.count),
            notes + path.notes,
        )
    else:
        level, solution, stopped = _at_level(problem, level, tol)
    tracer, route = problem.tracer, problem.tracer.route
    if recipe.screen:
        kept = np.count_nonzero(tracer.layout.penalized)
        notes += (f"{recipe.screen.upper()} screening kept {kept:,} of the columns.",)
    scaled, theta = np.atleast_2d(route.scaled(solution.theta)), tracer.original(solution.theta)
    selection = Selection(
        penalty.name,
        dict(vars(penalty)),
        repr(penalty),
        recipe.layout,
        recipe.screen,
        problem.seed,
        problem.centre,
        recipe.pilot_alpha,
        level,
        level_name(problem),
        chosen_by,
        tracer.widened((scaled * route.scaling.factor).any(axis=0)) > 0,
        tracer.widened(tracer.layout.weights, np.inf),
        route.rank(solution.theta) if isinstance(route, SpectralRoute) else None,
        path,
        theta.reshape(len(scaled), -1) if len(scaled) > 1 else None,
    )
    curves = tuple(
        term.fitted(sample.data.shapes[term.position], table, df, term.shape.alpha)
        for term, (table, df) in zip(problem.terms, tracer.curves(solution), strict=True)
    )
    fit = _fit_type(sample).of(
        replace(estimator, controls=recipe.controls),
        replace(problem),  # without its tracer, which holds a copy of the columns
        replace(solution, theta=problem.reported(theta)),
        selection=selection,
        size=route.size(solution.theta, level),
        mean_loss=float(tracer.mean_losses([solution])[0]),
        curves=curves,
        notes=notes + stopped,
    )
    if isinstance(fit, AbsorbedPenalizedFit):
        eta = cast(WithinRoute, route).predictor(solution.theta)
        fit = fit.with_predictor(eta + problem.centre)
    if problem.constraints is not None:
        fit = within(fit, problem.constraints, 1e-2 * np.abs(fit.theta))
    # The estimators' own diagnoses are of unpenalized fits; only the certificate's applies.
    return fit if stopped else fit.certified()


def restore_penalized(
    estimator: Estimator, sample: Sample, penalty: Penalty, record: Record, solution: Solution
) -> PenalizedFit:
    saved, loss = record.selection, _loss(estimator, sample, record.width)
    assert saved is not None
    recipe = Recipe(
        loss.symmetric(), penalty, saved.layout, record.controls, saved.screen, saved.pilot_alpha
    )
    given = _coordinates(estimator, sample, loss), recipe, saved.seed, saved.centre
    problem = PenalizedProblem(sample, loss, *given, record.constraints)
    own = {name: getattr(record, name) for name in ("selection", "mean_loss", "curves")}
    fit = _fit_type(sample).of(
        estimator, problem, solution, size=record.df, constraints=record.constraints, **own
    )
    if not isinstance(fit, AbsorbedPenalizedFit):
        return fit
    assert record.effects is not None
    alpha = np.concatenate([table.mean(axis=0).ravel() for table in record.effects.tables])
    return fit.with_effects(fit.sample.effects.times(alpha))
