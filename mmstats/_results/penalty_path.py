"""A penalty's fits over a range of strengths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mmstats._inference.fit import Coordinates
from mmstats._inference.penalized.selection import Folds, best_level, cross_validate, information
from mmstats._inference.penalized.study import Study
from mmstats._losses.l2e import L2ELoss
from mmstats._messages import warn
from mmstats._progress import progress_bar
from mmstats._solvers.penalized.path import Trace
from mmstats._typing import Array
from mmstats.errors import ConvergenceWarning, DataError, DegenerateFitWarning, SeparationWarning
from mmstats.penalties._structured import AtMost

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PATH_TOLERANCE = 1e-7


@dataclass(frozen=True)
class PathRecord:
    """A row of ``params`` for each level. ``scores`` is None until they are asked for."""

    penalty: str
    level_name: str
    levels: Array
    params: Array
    objectives: Array
    optimality: Array
    select: str
    notes: tuple[str, ...]
    scores: dict[str, Array] | None = None


def stop_note(study: Study, trace: Trace, warned: bool) -> tuple[str, ...]:
    """Why a trace ended early, if it did; an error if it has no fit at all."""
    if trace.stopped is None:
        return ()
    name = "k" if isinstance(study.recipe.penalty, AtMost) else "alpha"
    degenerate = isinstance(study.loss, L2ELoss)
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
    return (
        warn(message, DegenerateFitWarning if degenerate else SeparationWarning)
        if warned
        else message,
    )


def _unconverged_note(count: int, where: str) -> tuple[str, ...]:
    message = f"{count} of the fits {where} did not converge. Raise maxiter or try another method."
    return (warn(message, ConvergenceWarning),) if count else ()


def follow_path(
    study: Study,
    coordinates: Coordinates,
    levels: Array | int,
    select: str,
    progress: bool,
    depth: float = 0.5,
) -> tuple[PathRecord, Trace]:
    """Fit at the given levels, or at so many from the one that zeroes everything.

    Levels that were not given end where a fit passes through the share ``depth`` of the rows.
    """
    tracer, penalty = study.tracer, study.recipe.penalty
    grid = tracer.grid(levels) if isinstance(levels, int) else levels
    with progress_bar("Path", grid.size, progress) as bar:
        trace = tracer.follow(
            grid,
            study.recipe.controls.tol or _PATH_TOLERANCE,
            bar,
            depth if isinstance(levels, int) else np.inf,
        )
    notes = stop_note(study, trace, not isinstance(levels, int))
    if trace.stopped is None and trace.levels.size < grid.size:
        notes += (
            f"The path stops at alpha = {trace.levels[-1]:.4g}, where the fit passes through "
            "half of the rows. alphas= can go lower.",
        )
    records = [solution.convergence for solution in trace.solutions]
    thetas = np.array([study.reported(tracer.original(each.theta)) for each in trace.solutions])
    record = PathRecord(
        repr(penalty),
        "k" if isinstance(penalty, AtMost) else "alpha",
        trace.levels,
        coordinates.params(thetas),
        np.array([solution.value for solution in trace.solutions]),
        np.array([each.optimality for each in records]),
        select,
        notes + _unconverged_note(sum(not each.converged for each in records), "on the path"),
    )
    return record, trace


def score_path(record: PathRecord, study: Study, trace: Trace, folds: Folds) -> PathRecord:
    scores: dict[str, Array] = {}
    unfinished = 0
    if record.select.startswith("cv"):
        scores, unfinished = cross_validate(study, trace, folds)
    notes = record.notes + _unconverged_note(unfinished, "in the folds")
    if scores and trace.levels.size > 1 and not np.isfinite(scores["cv"][1:]).any():
        message = (
            "The folds have no finite fit beyond the strongest penalty, so cross-validation "
            'cannot choose. Use select="ebic", more folds, or another penalty.'
        )
        notes += (warn(message, DegenerateFitWarning),)
    return replace(record, scores=scores | information(study.tracer, trace), notes=notes)


class PenaltyPath:
    """Fits from the strongest penalty to the weakest, as `fit_path` returns them.

    For `Sparse` and `Rank` the levels are the values of k.
    """

    def __init__(
        self, record: PathRecord, columns: pd.Index, score: Callable[[], PathRecord] | None = None
    ) -> None:
        self._record, self._columns, self._score = record, columns, score

    def __repr__(self) -> str:
        record = self._record
        span = f"{record.level_name} = {record.levels[0]:.4g} to {record.levels[-1]:.4g}"
        return f"<Path of {record.penalty}: {record.levels.size} fits, {span}>"

    @property
    def _index(self) -> pd.Index:
        return pd.Index(self.alphas, name=self._record.level_name)

    @property
    def alphas(self) -> Array:
        """The strength of each fit."""
        return self._record.levels.astype(int if self._record.level_name == "k" else float)

    @property
    def params(self) -> pd.DataFrame:
        """A row of estimates for each alpha, in the data's units."""
        return pd.DataFrame(self._record.params.copy(), self._index, self._columns)

    @property
    def objectives(self) -> pd.Series:
        """The mean loss plus the penalty at each alpha."""
        return pd.Series(self._record.objectives.copy(), self._index, name="objective")

    @property
    def optimality(self) -> pd.Series:
        """The certificate of each fit, as in ``convergence.optimality``."""
        return pd.Series(self._record.optimality.copy(), self._index, name="optimality")

    @property
    def notes(self) -> list[str]:
        """Why the path stopped early, or which of its fits did not converge."""
        return list(self._record.notes)

    @property
    def select(self) -> str:
        """The rule that chooses `alpha`."""
        return self._record.select

    def _scores(self) -> dict[str, Array]:
        if self._record.scores is None and self._score is not None:
            self._record, self._score = self._score(), None
        assert self._record.scores is not None
        return self._record.scores

    @property
    def scores(self) -> pd.DataFrame:
        """``df``, ``aic``, ``bic`` and ``ebic``; under cross-validation ``cv`` and ``cv_se`` too.

        They are computed on first use. An infinite score marks a level that cannot be chosen.
        The criteria leave out terms that are the same at every level: compare them only here.
        """
        return pd.DataFrame(self._scores(), self._index, copy=True)

    @property
    def alpha(self) -> float:
        """The strength that the scores choose."""
        return self.alphas[best_level(self._scores(), self.select)].item()

    def plot(self, **options: Any) -> Axes:
        """Each coefficient against alpha. Takes ``ax``, ``terms``, ``drop`` and ``labels``."""
        return import_module("mmstats._report.plots").path(self, **options)

    def plot_cv(self, **options: Any) -> Axes:
        """The score against alpha, with the chosen one marked. Takes ``ax``."""
        return import_module("mmstats._report.plots").cv(self, **options)
