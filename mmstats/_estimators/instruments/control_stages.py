"""The two stages of a control function, each an ordinary fit."""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.least_squares import LeastSquares
from mmstats._estimators.pipeline import estimate
from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData, first_stage_data
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions
from mmstats._inference.fit import Fit
from mmstats._inference.two_step import Step, stacked_scores
from mmstats._linalg.matrix import dense, side_by_side
from mmstats._linalg.order import NORMAL_MAD, median
from mmstats._linalg.rows import Block
from mmstats._losses.squared import Squared
from mmstats._messages import quietly, warn
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array, Matrix
from mmstats.errors import DegenerateFitWarning

# In scales of a robust first stage: a row counts in full up to one, and not at all from the other.
_TRUSTED, _REJECTED = 3.0, 4.5
# How a robust fit says that it rests on part of the rows.
_COLLAPSED = r"The fit has collapsed|The fit is degenerate|\d+% of the rows have the same"
# CR2 rests on a working model of one equation.
COV_TYPES = tuple(kind for kind in SANDWICHES if kind != "CR2")


def residuals(fit: Fit) -> Array:
    block = fit.objective.design.rows.whole()
    return block.y - fit.objective.predictor(block, fit.theta)[0]


def scale_of(fit: Fit) -> float:
    """That of a robust fit, which its loss holds or estimates; infinite for least squares."""
    loss = fit.objective.loss
    if loss.quadratic:
        return np.inf
    return loss.width if loss.width is not None else float(np.exp(-fit.aux[0]))


def trust(controls: Array, scales: Array) -> Array:
    """Each row's weight in the second stage, which falls to zero if a first stage rejects it.

    Such a row would be a leverage point there. A weight that does not depend on the response
    leaves the estimates consistent.
    """
    size = np.abs(controls / scales).max(axis=0)
    share = np.clip((_REJECTED - size) / (_REJECTED - _TRUSTED), 0.0, 1.0)
    # Never exactly zero, as the weights also carry the rows' first-stage scores.
    return np.maximum(share**2 * (3 - 2 * share), 1e-12 / (1 + size**2))


def _sample(data: ModelData, loss: Any) -> Sample:
    return (AbsorbedSample if data.absorbed else Sample)(data, loss)


def _commonest_share(data: ModelData) -> float:
    counts = np.bincount(np.unique(data.y, return_inverse=True)[1], data.rows.get("freq_weights"))
    return float(counts.max() / counts.sum()) if counts.max() > 1 else 0.0


def _quiet_fit(estimator: Estimator, data: ModelData, loss: Any, columns: Array) -> ModelFit:
    with quietly():
        return estimate(estimator, _sample(data, loss).on_columns(columns))


def _far_instruments(data: ModelData) -> Array:
    """The rows in which some instrument lies far from the bulk of its values."""
    assert data.instruments is not None
    far, counts = np.zeros(len(data.y), dtype=bool), data.rows.get("freq_weights")
    for at in range(len(data.instruments.columns)):
        column = dense(data.instruments.Z[:, [at]])[:, 0]
        sizes = np.abs(column - median(column, counts))
        if spread := median(sizes, counts) / NORMAL_MAD:
            far |= sizes > _REJECTED * spread
    return far


def _robust_fit(estimator: Any, data: ModelData, loss: Any, columns: Array, far: Array) -> ModelFit:
    """An instrument explains little of its regressor, so a fit that follows the instrument's
    outliers and finds no effect rivals the right one. The start is the fit without those rows.
    """
    estimator = replace(estimator, controls=Controls())
    if estimator.given_width is not None:  # It is in the units of the response.
        estimator = replace(estimator, start_scale=None)
    has_start = not (data.absorbed or estimator.at_scale(1.0).convex)
    if has_start and far.any() and np.count_nonzero(~far) > 2 * columns.size:
        near = _quiet_fit(estimator, data.without_rows(far, ""), loss, columns)
        if near.solution.convergence.converged and near.kept.size == columns.size:
            estimator = replace(estimator, start_params=near.estimates)
    return _quiet_fit(estimator, data, loss, columns)


def _first_stage(
    estimator: Estimator, sample: Sample, position: int, far: Array | None
) -> tuple[ModelFit, list[str]]:
    """Least squares, or with ``far`` by the robust estimator itself; and what is wrong with it."""
    data, stages, doubts = first_stage_data(sample.data, position), Stages.of(sample), []
    wanted = (*sample.names(stages.controls), *stages.instrument_names)
    columns, name = np.flatnonzero(np.isin(data.columns, wanted)), data.response_name
    if far is not None:
        if _commonest_share(data) < 0.5:
            fit = _robust_fit(estimator, data, sample.loss_type, columns, far)
            collapsed = any(re.match(_COLLAPSED, note) for note in fit.notes)
            if fit.solution.convergence.converged and not collapsed:
                rivals = (note for note in fit.notes if note.startswith("There are rival minima"))
                return fit, [f"In the first stage, of {name!r}: {note}" for note in rivals]
        doubts.append(
            f"The first stage of {name!r} is least squares, and does not resist outliers: a robust "
            "one collapses onto part of the rows, as with discrete values or few rows a column."
        )
    return _quiet_fit(LeastSquares(), data, Squared, columns), doubts


def widened(sample: Sample, extra: Matrix, names: Sequence[str], weights: Array) -> Sample:
    """The sample's kept columns and then these, without instruments, under more weights."""
    data, count = sample.data, len(sample.data.columns)
    rows = data.rows
    if weights.min() < 1:
        rows = {**rows, "weights": weights * rows.get("weights", 1.0)}
    other = copy.copy(sample)
    for name in list(vars(other)):
        if isinstance(getattr(type(other), name, None), cached_property):
            delattr(other, name)
    columns, X = (*data.columns, *names), side_by_side(data.X, extra)
    other.data = replace(data, X=X, columns=columns, rows=rows, instruments=None)
    return other.on_columns(np.append(sample.conditioned.basis.kept, count + np.arange(len(names))))


@dataclass(frozen=True)
class TwoStages:
    """The fits of a ``sample``. ``controls`` has a row of residuals for each of the ``firsts``,
    and ``scales`` what each of those is judged against.
    """

    sample: Sample
    firsts: tuple[ModelFit, ...]
    second: ModelFit
    controls: Array
    scales: Array

    @classmethod
    def of(cls, estimator: Estimator, sample: Sample) -> TwoStages:
        stages, robust = Stages.of(sample), estimator.at_scale(1.0) is not None
        far = _far_instruments(sample.data) if robust else None
        found = (_first_stage(estimator, sample, at, far) for at in stages.endogenous)
        firsts, doubts = zip(*found, strict=True)
        notes = [warn(doubt, DegenerateFitWarning) for own in doubts for doubt in own]
        controls = np.array([residuals(first) for first in firsts])
        # A regressor that the instruments give exactly needs no control.
        controls[np.abs(controls).max(axis=1) < 1e-10 * np.ptp(stages.outcomes[1:], axis=1)] = 0.0
        # A far instrument shifts the residual by only a share of its own distance.
        scales = np.array([[scale_of(first)] for first in firsts]) / (
            1.0 if far is None else 1 + far
        )
        names = [f"resid({name})" for name in stages.names]
        wide = widened(sample, controls.T, names, trust(controls, scales))
        second = estimate(estimator, wide.on_columns(wide.conditioned.basis.kept))
        return cls(sample, firsts, replace(second, notes=(*notes, *second.notes)), controls, scales)

    @cached_property
    def trust(self) -> Array:
        return trust(self.controls, self.scales)

    @cached_property
    def loadings(self) -> Array:
        """For each control, the map from theta to its coefficient; zero if it is redundant."""
        second, at = self.second, len(self.sample.data.columns)
        found = np.zeros((len(self.firsts), second.theta.size))
        own = np.flatnonzero(second.kept >= at)
        found[second.kept[own] - at] = dense(second.coordinates.matrix[own])
        return found

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The first stages, as the errors need them."""
        return tuple(Step.of(first, first.covariance) for first in self.firsts)

    @cached_property
    def last(self) -> Step:
        return Step.of(self.second, self.second.covariance)

    @cached_property
    def scores(self) -> Array:
        """The second stage's, with what the first stages add to them."""
        return stacked_scores(self.last, self.steps, self.loadings)

    def scores_of(self, block: Block) -> Array:
        return self.scores[block.start : block.start + len(block)]

    def covariance(self, options: CovarianceOptions) -> Covariance:
        """That of the second stage's theta, by its own estimator."""
        if self.second.estimator.at_scale(1.0) is not None and not scale_of(self.second) > 0:
            return self.second.covariance(options)
        return replace(self.second, given_scores=self.scores_of).covariance(options)
