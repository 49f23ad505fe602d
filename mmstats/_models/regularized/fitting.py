"""From a request to a penalized result or a path."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.penalized.selection import best_level
from mmstats._inference.penalized.study import Study
from mmstats._losses.base import Loss
from mmstats._models.base import Model
from mmstats._models.composite import CompositeQuantReg
from mmstats._models.regularized.request import (
    ERRORS,
    Request,
    check_refit,
    read_level,
    read_request,
)
from mmstats._results.mixing import specialised
from mmstats._results.penalized import PenalizedResults
from mmstats._results.penalty_path import (
    PathRecord,
    PenaltyPath,
    follow_path,
    score_path,
    stop_note,
)
from mmstats._results.selected import Choice, RefitResults, on_columns
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.routes import SpectralRoute
from mmstats._solvers.smooth import TOLERANCE, Controls, joined
from mmstats._solvers.solution import Solution
from mmstats.penalties import Lasso
from mmstats.penalties._convex import Adaptive
from mmstats.penalties._structured import AtMost

_RULES = {
    "cv": "{}-fold cross-validation",
    "cv_1se": "{}-fold cross-validation (one standard error)",
}


def _coordinates(model: Model, loss: Loss) -> Coordinates:
    """The map from a theta in the user's columns. It is sparse, as the columns may be many."""
    from scipy import sparse

    columns, labels = model.data.columns, model._equations()
    names = tuple(f"{label}:{name}" for label in labels for name in columns) or columns
    matrix = sparse.eye_array(len(names), len(names) + loss.n_aux, format="csr")
    if isinstance(model, CompositeQuantReg):
        at = model.data.intercept
        assert at is not None
        own = model._coordinates(loss, (columns[at],), np.eye(1), np.zeros(1))
        spots = sparse.eye_array(matrix.shape[1], format="csr")[
            [at, *range(len(names), matrix.shape[1])]
        ]
        slopes = np.delete(np.arange(len(names)), at)
        matrix = sparse.csr_array(
            sparse.vstack([sparse.csr_array(own.matrix) @ spots, matrix[slopes]])
        )
        names = (*own.names, *(columns[each] for each in slopes))
    return Coordinates(tuple(names), matrix, np.zeros(len(names)))


def _with_pilot(model: Model, request: Request) -> tuple[Request, tuple[str, ...]]:
    """Settle an adaptive penalty's pilot: the unpenalized fit where it is well determined."""
    study = request.study
    if not isinstance(study.recipe.penalty, Adaptive):
        return request, ()
    lasso = study.changed(penalty=Lasso(), controls=Controls())
    problem = lasso.tracer.route.problem
    if problem.objective.design.total_weight >= 2 * problem.n_columns:
        gram = problem.objective.design.gram / np.outer(problem.spread, problem.spread)
        varying = gram.diagonal() > 0
        if np.linalg.eigvalsh(gram[np.ix_(varying, varying)]).min(initial=1.0) > 1e-10:
            plain = lasso.tracer.direct(0.0, 1e-7)
            if plain.convergence.converged and not lasso.tracer.route.runs_away(plain, 0.0):
                return request, ("The adaptive weights come from the unpenalized fit.",)
    record, trace = follow_path(lasso, _coordinates(model, study.model_loss), 40, "cv", False, 0.25)
    scores = score_path(record, lasso, trace, request.folds).scores or {}
    alpha = float(record.levels[best_level(scores, "cv")])
    note = f"The adaptive weights come from a cross-validated lasso, at alpha = {alpha:.4g}."
    return replace(request, study=study.changed(pilot_alpha=alpha)), (note,)


def fit_path(model: Model, penalty: Any = "lasso", **options: Any) -> PenaltyPath:
    """See `Model.fit_path`."""
    request, notes = _with_pilot(model, read_request(model, "fit_path", penalty, options, ()))
    study, levels = request.study, request.levels
    if (k := getattr(study.recipe.penalty, "k", None)) is not None and isinstance(levels, int):
        levels = k + 1
    coordinates = _coordinates(model, study.model_loss)
    record, trace = follow_path(study, coordinates, levels, request.select, request.folds.progress)
    record, labels = replace(record, notes=notes + record.notes), model._equations()
    columns = pd.Index(coordinates.names)
    if labels:
        columns = pd.MultiIndex.from_product([labels, model.data.columns], names=["outcome", None])
    return PenaltyPath(record, columns, partial(score_path, record, study, trace, request.folds))


def _given_level(request: Request, options: Mapping[str, Any]) -> float | None:
    penalty, alpha = request.study.recipe.penalty, options.get("alpha")
    if alpha is not None and options.get("alphas") is not None:
        raise ValueError("Pass alpha for one fit, or alphas to choose among; not both.")
    if not isinstance(penalty, AtMost):
        return None if alpha is None else read_level("alpha", alpha)
    if alpha is not None:
        raise ValueError(
            f"The {penalty.name} penalty is a constraint, and has no alpha. Give its size as "
            f"mmstats.penalties.{type(penalty).__name__}(k=...), or leave that to select."
        )
    return penalty.k


def _at_level(study: Study, level: float, tol: float) -> tuple[float, Solution, tuple[str, ...]]:
    trace = study.tracer.single(level, tol)
    notes, solution = stop_note(study, trace, True), trace.solutions[-1]
    if notes:
        notes += (f"These estimates are from there, as {level:.4g} has no finite fit.",)
        solution = replace(solution, convergence=replace(solution.convergence, converged=False))
    return float(trace.levels[-1]), solution, notes


def _at_best_level(
    request: Request, coordinates: Coordinates, tol: float
) -> tuple[float, Solution, PathRecord]:
    study, folds = request.study, request.folds
    record, trace = follow_path(study, coordinates, request.levels, request.select, folds.progress)
    record = score_path(record, study, trace, folds)
    best = best_level(record.scores or {}, request.select)
    level, solution = float(trace.levels[best]), trace.solutions[best]
    if solution.convergence.optimality > tol:
        solution = joined(solution, study.tracer.route.solver.solve(level, solution.theta, tol))
    if 0 < best == trace.levels.size - 1 and record.level_name == "alpha" and trace.stopped is None:
        note = "The chosen alpha is the smallest that was tried; alphas= can go lower."
        record = replace(record, notes=(*record.notes, note))
    return level, solution, record


def fit_regularized(model: Model, penalty: Any = "lasso", **options: Any) -> Any:
    """See `Model.fit_regularized`."""
    request = read_request(model, "fit_regularized", penalty, options, ("alpha", "refit"))
    level = _given_level(request, options)
    if options.get("refit"):
        check_refit(request.study.recipe.penalty)
    request, notes = _with_pilot(model, request)
    study, record, chosen_by = request.study, None, None
    coordinates, tol = _coordinates(model, study.model_loss), study.recipe.controls.tol or TOLERANCE
    stopped: tuple[str, ...] = ()
    if level is None:
        level, solution, record = _at_best_level(request, coordinates, tol)
        chosen_by = _RULES.get(request.select, request.select.upper()).format(request.folds.count)
        notes += record.notes
    else:
        level, solution, stopped = _at_level(study, level, tol)

    tracer, route = study.tracer, study.tracer.route
    if study.settings.screen:
        kept = np.count_nonzero(tracer.layout.penalized)
        notes += (f"{study.settings.screen.upper()} screening kept {kept:,} of the columns.",)
    scaled = np.atleast_2d(route.scaled(solution.theta))
    theta = tracer.original(solution.theta)
    choice = Choice(
        study.settings,
        level,
        "k" if isinstance(study.recipe.penalty, AtMost) else "alpha",
        chosen_by,
        tracer.widened((scaled * route.scaling.factor).any(axis=0)) > 0,
        tracer.widened(tracer.layout.weights, np.inf),
        route.size(solution.theta, level),
        route.rank(solution.theta) if isinstance(route, SpectralRoute) else None,
        float(route.problem.objective.value(solution.theta)),
        record,
        theta.reshape(len(scaled), -1) if len(scaled) > 1 else None,
    )
    reported = replace(solution, theta=study.reported(theta))
    objective = Objective(model._design, study.model_loss)
    fit = Fit(objective, reported, coordinates, partial(model._resolve, request.own))
    # The models' own diagnoses are of unpenalized fits; only the certificate's applies.
    notes += stopped or Model._diagnose(model, fit)[1]
    about = model._about(np.arange(len(model.data.columns)))
    kind = specialised(PenalizedResults, model._results_type)
    result = kind(model, about, fit, request.covariance, notes, request.own)
    vars(result).update(_choice=choice, _debiased=None)
    return _refitted(result, options) if options.get("refit") else result


def _refitted(result: PenalizedResults, options: Mapping[str, Any]) -> Any:
    """The model's ordinary fit on the selected columns, as a result of the whole model."""
    model, choice = result.model, result._choice
    kept = np.flatnonzero(choice.nonzero | ~choice.settings.layout.penalized)
    if not kept.size:
        note = "Nothing was selected, so there is nothing to refit."
        return result._replace(_fit_notes=(*result._fit_notes, note))
    own = dict(result._own)
    if not result._fit.objective.loss.convex:
        own |= {"start": "robust", "seed": choice.settings.seed}
    given = {name: options[name] for name in ERRORS if name in options}
    plain = on_columns(model, kept).fit(**own, **given)
    about = model._about(kept[plain._about.kept], plain._about.has_constant)
    aliases = plain._about.aliases
    refit = object.__new__(specialised(RefitResults, type(plain)))
    vars(refit).update(
        vars(plain),
        model=model,
        _about=replace(about, aliases=aliases and aliases.among(kept)),
        _fit_notes=result._fit_notes + plain._fit_notes,
        _choice=choice,
        _origin=result,
    )
    return refit
