"""From an estimator and a sample to a fit, and from a saved record back to one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._estimators.absorbed.fitting import fit_absorbed, restore_absorbed
from mmstats._estimators.absorbed.partitioned import PartitionedSample
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.constrained import Stated, fit_constrained, with_relaxed
from mmstats._estimators.cross_validation import Folds
from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData
from mmstats._losses.base import Loss
from mmstats._record.schema import Record, Selection
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats.penalties import Penalty
from mmstats.penalties._base import named


def sample_of(data: ModelData, loss: type[Loss] | Loss) -> Sample:
    if not data.absorbed:
        return Sample(data, loss)
    return (PartitionedSample if hasattr(data, "source") else AbsorbedSample)(data, loss)


def estimate(
    estimator: Estimator, sample: Sample, constraints: Any = None, folds: Folds | None = None
) -> ModelFit:
    """The unpenalized fit, under any shapes and constraints, with its warnings given."""
    notes = sample.notes()
    if sample.data.shapes:
        # Imported late, as are the penalized solvers: most work needs neither.
        from mmstats._estimators.shaped import diagnosis, fitting

        folds = folds or Folds(5)
        curved = fitting.fit_shaped(estimator.beside("shape terms"), sample, constraints, folds)
        notes += fitting.dropped_note(curved)
        notes += (f"alpha was chosen by {folds.count}-fold cross-validation.",) * bool(curved.tried)
        fit = diagnosis.diagnose(curved)
    elif isinstance(sample, AbsorbedSample):
        fit = fit_absorbed(estimator.beside("absorbed effects"), sample, constraints)
    elif constraints is not None:
        fit = fit_constrained(estimator, sample, constraints)
    else:
        fit = estimator.minimize(sample)
        fit = estimator.diagnose(fit) if fit.theta.size else fit
    return replace(fit, notes=notes + fit.notes) if notes else fit


def _selected(sample: Sample, selection: Selection) -> Sample:
    return sample.on_columns(sample.candidates[selection.kept[sample.candidates]])


def refit(origin: ModelFit, selection: Selection) -> ModelFit:
    """The ordinary fit of the columns that a penalty kept."""
    sample = _selected(origin.sample, selection)
    if not sample.candidates.size:
        return origin.noting("Nothing was selected, so there is nothing to refit.")
    estimator = replace(origin.estimator, controls=Controls())
    if not origin.objective.loss.convex:
        estimator = estimator.robustly(selection.seed)
    stated = origin.constraints and Stated(origin.constraints, origin.coordinates.names)
    fit = estimate(estimator, sample, stated)
    return replace(fit, notes=origin.notes + fit.notes, origin=origin)


def saved_penalty(selection: Selection) -> Penalty:
    return named(selection.penalty, selection.penalty_settings)


def restored(
    estimator: Estimator, sample: Sample, record: Record, origin: ModelFit | None
) -> ModelFit:
    """The fit behind a record. Only its curves, which it holds as values, are solved again."""
    estimator = replace(estimator, controls=record.controls)
    solution = Solution(record.theta, record.objective, record.convergence)
    if record.selection is not None:
        from mmstats._estimators.penalized.fitting import restore_penalized

        penalty = saved_penalty(record.selection)
        return restore_penalized(estimator, sample, penalty, record, solution)
    if record.origin is not None and record.origin.selection is not None:
        sample = _selected(sample, record.origin.selection)
    if record.curves:
        from mmstats._estimators.shaped.fitting import fit_shaped

        stated = record.constraints and Stated(record.constraints, record.names)
        alphas = tuple(curve.alpha or 0.0 for curve in record.curves)
        return replace(fit_shaped(estimator, sample, stated, alphas), origin=origin)
    if isinstance(sample, AbsorbedSample):
        fit = restore_absorbed(estimator, sample, record)
    else:
        fit = estimator.fit_at(sample, estimator.loss(sample, record.width), solution)
        fit = replace(fit, constraints=record.constraints)
        if record.constraints is not None and record.constraints.relaxed is not None:
            fit = with_relaxed(fit, record.constraints.relaxed)
    floor = 1e-9 * np.abs(record.estimates).max(initial=0)
    if not np.allclose(fit.estimates, record.fitted_estimates, 1e-6, floor, equal_nan=True):
        raise ValueError("its estimates do not belong to its rows")
    return replace(fit, origin=origin)
