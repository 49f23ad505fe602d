"""A penalty's fits over a range of levels, scored by cross-validation or by a criterion."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.cross_validation import Folds, HeldOut, balanced, cross_validate
from mmstats._estimators.penalized.problem import PenalizedProblem, reweighted
from mmstats._linalg.effects import Effects
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.base import Loss
from mmstats._messages import warn
from mmstats._progress import progress_bar
from mmstats._record.schema import Path
from mmstats._solvers.penalized.criteria import CRITERIA, criteria
from mmstats._solvers.penalized.path import Recipe, Trace, Tracer
from mmstats._typing import Array
from mmstats.errors import ConvergenceWarning, DataError, DegenerateFitWarning, SeparationWarning
from mmstats.penalties._structured import AtMost

SELECTIONS = ("cv", "cv_1se", *CRITERIA)
_PATH_TOLERANCE = 1e-7
# A held-out score moves by far less than its own noise within this tolerance.
_FOLD_TOLERANCE = 1e-4


def level_name(problem: PenalizedProblem) -> str:
    return "k" if isinstance(problem.recipe.penalty, AtMost) else "alpha"


def stop_note(problem: PenalizedProblem, trace: Trace, warned: bool) -> tuple[str, ...]:
    """Why a trace ended early, if it did; an error if it has no fit at all."""
    if trace.stopped is None:
        return ()
    name, degenerate = level_name(problem), problem.loss.degenerate_share is not None
    cause = (
        "tau starts to run away, as too many residuals can be zero together"
        if degenerate
        else "the fit nears saturation, and coefficients that the penalty does not hold back run "
        "to infinity"
    )
    if not trace.solutions:
        mend = "rlm() or quantreg() suit such data" if degenerate else "Penalize every column"
        raise DataError(f"There is no finite fit: at {name} = {trace.stopped:.4g} {cause}. {mend}.")
    message = f"The path stops at {name} = {trace.levels[-1]:.4g}: at {trace.stopped:.4g} {cause}."
    category = DegenerateFitWarning if degenerate else SeparationWarning
    return (warn(message, category) if warned else message,)


def _unconverged_note(count: int, where: str) -> tuple[str, ...]:
    message = f"{count} of the fits {where} did not converge. Raise maxiter or try another method."
    return (warn(message, ConvergenceWarning),) if count else ()


def follow_path(
    problem: PenalizedProblem,
    levels: Array | int,
    select: str,
    folds: Folds,
    depth: float = 0.5,
    notes: tuple[str, ...] = (),
) -> tuple[Path, Trace, Callable[[], Path]]:
    """Fit at the given levels, or at so many from the one that zeroes everything.

    Levels that were not given end where a fit passes through the share ``depth`` of the rows. The
    function gives the same path with its scores.
    """
    tracer, given = problem.tracer, not isinstance(levels, int)
    grid = tracer.grid(levels) if isinstance(levels, int) else levels
    with progress_bar("Path", grid.size, folds.progress) as bar:
        tol = problem.recipe.controls.tol or _PATH_TOLERANCE
        trace = tracer.follow(grid, tol, bar, np.inf if given else depth)
    notes += stop_note(problem, trace, given)
    if trace.stopped is None and trace.levels.size < grid.size:
        notes += (
            f"The path stops at alpha = {trace.levels[-1]:.4g}, where the fit passes through "
            "half of the rows. alphas= can go lower.",
        )
    records = [solution.convergence for solution in trace.solutions]
    thetas = np.array([problem.reported(tracer.original(each.theta)) for each in trace.solutions])
    path = Path(
        repr(problem.recipe.penalty),
        level_name(problem),
        trace.levels,
        problem.coordinates.params(thetas),
        np.array([solution.value for solution in trace.solutions]),
        np.array([each.optimality for each in records]),
        select,
        notes + _unconverged_note(sum(not each.converged for each in records), "on the path"),
    )
    return path, trace, partial(_scored, path, problem, trace, folds)


def _scored(path: Path, problem: PenalizedProblem, trace: Trace, folds: Folds) -> Path:
    """Each fold repeats the scaling, the screening and the pilot on its own training rows."""
    scores, notes = information(problem.tracer, trace), path.notes
    if not path.select.startswith("cv"):
        return replace(path, scores=scores)
    rows, fold_of = _assigned(problem, folds)
    if isinstance(problem.sample, AbsorbedSample):
        _check_room(problem.sample.effects, fold_of(rows.whole()))
    score = partial(_score_fold, rows, fold_of, problem.tracer.recipe, trace.depth)
    losses, weights, unconverged = cross_validate(score, trace.levels, folds)
    if problem.loss.degenerate_share is not None:
        losses, weights = _held_at_last_fit(losses, weights)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.average(losses, axis=0, weights=weights)
        spread = np.average((losses - mean) ** 2, axis=0, weights=weights)
    error = np.where(np.isfinite(mean), np.sqrt(spread / max(len(losses) - 1, 1)), np.inf)
    notes += _unconverged_note(unconverged, "in the folds")
    if trace.levels.size > 1 and not np.isfinite(mean[1:]).any():
        message = (
            "The folds have no finite fit beyond the strongest penalty, so cross-validation "
            'cannot choose. Use select="ebic", more folds, or another penalty.'
        )
        notes += (warn(message, DegenerateFitWarning),)
    return replace(path, scores={"cv": mean, "cv_se": error} | scores, notes=notes)


def _check_room(effects: Effects, folds: Array) -> None:
    held_out = (np.flatnonzero(folds == fold) for fold in np.unique(folds))
    if all(effects.take(rows).rank >= rows.size for rows in held_out):
        raise DataError(
            "The absorbed effects fit every held-out row exactly, so these folds cannot choose "
            "alpha. Use fewer folds, each with whole levels of the factor that has the most, or "
            'select="bic".'
        )


def _fold_of(table: Array | None, block: Block) -> Array:
    units = block.extra["unit"] if "unit" in block.extra else block.start + np.arange(len(block))
    return units if table is None else table[units % table.size]


def _assigned(problem: PenalizedProblem, folds: Folds) -> tuple[Rows, Callable[[Block], Array]]:
    """The rows, and a function for the fold of each row of a block."""
    rows, rng = problem.rows, np.random.default_rng(problem.seed)
    if folds.codes is not None:
        return rows.with_extra("unit", folds.codes), partial(_fold_of, None)
    if folds.units is not None:
        rows, strata = rows.with_extra("unit", folds.units), np.zeros(int(folds.units.max()) + 1)
    elif rows.in_memory:
        strata = problem.loss.strata(rows.whole())
    else:
        strata = np.zeros(min(rows.n_rows, 1 << 16))
    return rows, partial(_fold_of, balanced(strata, folds.count, rng))


def _sparing(fold_of: Callable[[Block], Array], loss: Loss, kinds: Array, block: Block) -> Array:
    """No fold, for the kinds of rows that the training rows cannot do without."""
    return np.where(kinds[loss.strata(block)], -1, fold_of(block))


def _score_fold(
    rows: Rows,
    fold_of: Callable[[Block], Array],
    recipe: Recipe,
    depth: float,
    fold: int,
    levels: Array,
    _: None,
) -> HeldOut:
    """A level at which the fold has no finite fit scores infinity.

    A loss that couples rows counts what the held-out ones add to the training rows' own (Verweij
    and van Houwelingen, 1993), so that small folds still have risk sets and pairs.
    """
    loss = recipe.loss
    training = reweighted(rows, lambda block: 1.0 * (fold_of(block) != fold), loss.separable)
    if (lacking := loss.lacks(training)).any():
        fold_of = partial(_sparing, fold_of, loss, lacking)
        training = reweighted(rows, lambda block: 1.0 * (fold_of(block) != fold), loss.separable)
    tracer = Tracer(training, recipe)
    tol = max(recipe.controls.tol or 0, _FOLD_TOLERANCE)
    solutions = tracer.follow(levels, tol, depth=depth).solutions
    losses, weight = np.full(levels.size, np.inf), 1.0
    if solutions and loss.separable:
        held = reweighted(rows, lambda block: 1.0 * (fold_of(block) == fold), True)
        losses[: len(solutions)] = tracer.mean_losses(solutions, held)
        weight = held.sum(Block.total_weight)
    elif solutions:
        whole, part = (tracer.mean_losses(solutions, each) for each in (rows, training))
        more, less = (each.sum(Block.total_weight) for each in (rows, training))
        weight, more, less = more - less, more**loss.degree, less**loss.degree
        with np.errstate(invalid="ignore"):
            losses[: len(solutions)] = (whole * more - part * less) / (more - less)
    unconverged = sum(not solution.convergence.converged for solution in solutions)
    return HeldOut(np.where(np.isnan(losses), np.inf, losses), weight, unconverged)


def _held_at_last_fit(scores: Array, weights: Array) -> tuple[Array, Array]:
    """Let a fold whose path has ended keep its last score, for as long as a third of them go on.

    With fewer rows τ runs away sooner, and one such fold would rule out every useful level.
    """
    finite = np.isfinite(scores)
    if not finite.any():
        return scores, weights
    last = np.maximum.accumulate(finite * np.arange(scores.shape[1]), axis=1)
    held = np.where(3 * finite.mean(axis=0) >= 1, np.take_along_axis(scores, last, 1), np.inf)
    return held[finite[:, 0]], weights[finite[:, 0]]


def information(tracer: Tracer, trace: Trace) -> dict[str, Array]:
    """The degrees of freedom and the criteria at each level."""
    route, objective = tracer.route, tracer.route.problem.objective
    pairs = zip(trace.solutions, trace.levels, strict=True)
    sizes = np.array([route.size(solution.theta, level) for solution, level in pairs])
    most = tracer.recipe.layout.penalized.size * max(objective.loss.n_outputs - 1, 1)
    values, nobs = tracer.mean_losses(trace.solutions), objective.design.total_weight
    return {"df": sizes, **criteria(objective.loss, values, sizes, nobs, most, route.n_effects)}
