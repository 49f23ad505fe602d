"""Scoring the levels of a path, by cross-validation or by an information criterion."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mmstats._inference.penalized.study import Study, reweighted
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.base import Loss
from mmstats._losses.gehan import Gehan
from mmstats._losses.l2e import L2ELoss
from mmstats._losses.logistic import Logistic
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._parallel import in_parallel
from mmstats._progress import progress_bar
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.criteria import CRITERIA, criteria
from mmstats._solvers.penalized.path import Recipe, Trace, Tracer
from mmstats._typing import Array

SELECTIONS = ("cv", "cv_1se", *CRITERIA)
# A held-out score moves by far less than its own noise within this tolerance.
_FOLD_TOLERANCE = 1e-4
_SCORED_CELLS = 1 << 22


@dataclass(frozen=True)
class Folds:
    """``count`` folds: the given ``codes``, or drawn from the seed with ``units`` kept whole."""

    count: int
    codes: Any = None
    units: Any = None
    n_jobs: int = 1
    progress: bool = True


def _balanced(strata: Array, count: int, rng: np.random.Generator) -> Array:
    """Random folds of equal size, each with its share of every stratum."""
    order = np.lexsort((rng.random(strata.size), strata))
    codes = np.empty(strata.size, dtype=np.intp)
    codes[order] = np.arange(strata.size) % count
    return codes


def _by_position(table: Array, block: Block) -> Array:
    if "unit" in block.extra:
        return table[block.extra["unit"] % table.size]
    return table[(block.start + np.arange(len(block))) % table.size]


def _given(block: Block) -> Array:
    return block.extra["fold"]


def _assign(rows: Rows, loss: Loss, folds: Folds, seed: int | None) -> tuple[Rows, Any]:
    """The rows, and a function for the fold of each row of a block."""
    rng = np.random.default_rng(seed)
    if folds.codes is not None:
        return rows.with_extra("fold", folds.codes), _given
    if folds.units is not None:
        table = _balanced(np.zeros(int(folds.units.max()) + 1), folds.count, rng)
        return rows.with_extra("unit", folds.units), partial(_by_position, table)
    strata: Array = np.zeros(min(rows.n_rows, 1 << 16) if not rows.in_memory else rows.n_rows)
    if rows.in_memory and isinstance(loss, Logistic | MultinomialLoss):
        strata = np.round(rows.whole().y)
    elif not loss.separable:
        strata = rows.whole().extra["status"]
    return rows, partial(_by_position, _balanced(strata, folds.count, rng))


def mean_losses(objective: Objective, thetas: Array) -> Array:
    """The mean loss at each row of thetas, a few at a time."""
    rows = objective.design.rows
    cells = rows.n_rows * objective.loss.n_outputs if rows.in_memory else 1
    step = max(_SCORED_CELLS // cells, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        parts = [objective.value(thetas[at : at + step]) for at in range(0, len(thetas), step)]
    return np.concatenate(parts)


def _held_out(
    rows: Rows, training: Rows, held: Rows, loss: Loss, thetas: Array
) -> tuple[Array, float]:
    """The held-out rows' mean loss at each theta, and their weight.

    A loss that couples rows counts what they add to the training rows' own (Verweij and van
    Houwelingen, 1993), so that small folds still have risk sets and pairs.
    """
    if loss.separable:
        design = Design(held)
        return mean_losses(Objective(design, loss), thetas), design.total_weight
    designs, power = (Design(rows), Design(training)), 2 if isinstance(loss, Gehan) else 1
    whole, part = (mean_losses(Objective(design, loss), thetas) for design in designs)
    more, less = (design.total_weight**power for design in designs)
    weight = designs[0].total_weight - designs[1].total_weight
    with np.errstate(invalid="ignore"):
        return (whole * more - part * less) / (more - less), weight


def _score_fold(
    rows: Rows, fold_of: Any, fold: int, recipe: Recipe, levels: Array, depth: float
) -> tuple[Array, float, int]:
    split = recipe.loss.separable
    training = reweighted(rows, lambda block: 1.0 * (fold_of(block) != fold), split)
    held = reweighted(rows, lambda block: 1.0 * (fold_of(block) == fold), split)
    tracer = Tracer(training, recipe)
    tol = max(recipe.controls.tol or 0, _FOLD_TOLERANCE)
    solutions = tracer.follow(levels, tol, depth=depth).solutions
    scores, weight = np.full(levels.size, np.inf), 1.0
    if solutions:
        thetas = np.array([tracer.original(solution.theta) for solution in solutions])
        scores[: len(thetas)], weight = _held_out(rows, training, held, recipe.loss, thetas)
    unfinished = sum(not solution.convergence.converged for solution in solutions)
    return np.where(np.isnan(scores), np.inf, scores), weight, unfinished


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


def cross_validate(study: Study, trace: Trace, folds: Folds) -> tuple[dict[str, Array], int]:
    """The held-out mean loss and its standard error at each level, and the unconverged fits.

    Each fold repeats the scaling, the screening and the pilot on its own training rows. A level
    at which some fold has no finite fit scores infinity, except under L2E.
    """
    rows, fold_of = _assign(study.rows, study.loss, folds, study.settings.seed)
    tasks = [
        (rows, fold_of, fold, study.recipe, trace.levels, trace.depth)
        for fold in range(folds.count)
    ]
    done = []
    with progress_bar("Cross-validation", folds.count, folds.progress) as progress:
        for result in in_parallel(_score_fold, tasks, folds.n_jobs):
            done.append(result)
            progress.advance()
    scores, weights, unfinished = (np.array(each) for each in zip(*done, strict=True))
    if isinstance(study.loss, L2ELoss):
        scores, weights = _held_at_last_fit(scores, weights)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.average(scores, axis=0, weights=weights)
        spread = np.average((scores - mean) ** 2, axis=0, weights=weights)
    error = np.where(np.isfinite(mean), np.sqrt(spread / max(len(scores) - 1, 1)), np.inf)
    return {"cv": mean, "cv_se": error}, int(unfinished.sum())


def information(tracer: Tracer, trace: Trace) -> dict[str, Array]:
    """The degrees of freedom and the criteria at each level."""
    route, objective = tracer.route, tracer.route.problem.objective
    thetas = np.array([solution.theta for solution in trace.solutions])
    sizes = np.array([route.size(*each) for each in zip(thetas, trace.levels, strict=True)])
    most = tracer.recipe.layout.penalized.size * max(objective.loss.n_outputs - 1, 1)
    values, nobs = mean_losses(objective, thetas), objective.design.total_weight
    return {"df": sizes, **criteria(objective.loss, values, sizes, nobs, most)}


def best_level(scores: dict[str, Array], select: str) -> int:
    """The position of the chosen level; of equal scores, the most heavily penalized."""
    values = scores[select.removesuffix("_1se")]
    best = int(values.argmin())
    slack = scores["cv_se"][best] if select == "cv_1se" else 1e-12 * abs(values[best])
    return int(np.argmax(values <= values[best] + slack))
