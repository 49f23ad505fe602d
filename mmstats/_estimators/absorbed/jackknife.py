"""The split-panel jackknife of Dhaene and Jochmans (2015)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from mmstats._estimators.absorbed.fitting import fit_absorbed
from mmstats._estimators.absorbed.sample import AbsorbedSample, trimmed
from mmstats._estimators.base import ModelFit
from mmstats._formula import AbsorbedTerm
from mmstats._inference.covariance import CLUSTERED, Covariance, CovarianceOptions
from mmstats._inference.influence import Influence
from mmstats._linalg.matrix import block_diagonal
from mmstats._messages import listed, quietly
from mmstats._record.schema import Record
from mmstats._typing import Array
from mmstats.errors import DataError

_FEWEST_PERIODS, _ENOUGH_PERIODS = 4, 8


def corrected(fit: ModelFit, record: Record, times: Array) -> Record:
    """Twice the estimates less the mean of those from each unit's early and late periods.

    Its errors are those of that difference, from each cluster's pull on all the fits.
    """
    unit, early, late, periods = _halves(fit, times)
    options = record.errors
    if options.kind in CLUSTERED:
        options = replace(options, kind="cluster")
    else:
        ways = (unit.codes,), (unit.factor,), (len(unit.levels),)
        options = CovarianceOptions("cluster", options.use_t, *ways)
    parts = [early, ~early] + ([] if np.array_equal(early, ~late) else [~late, late])
    fits, records = getattr(fit, "levels", (fit,)), record.levels or (record,)
    shifts, pulls = zip(*(_extrapolated(each, parts, options) for each in fits), strict=True)
    rows = fit.objective.design.rows.with_extra("pulls", np.hstack(pulls).T)
    influence = Influence.of(fits[0], options)
    matrix = replace(influence, rows=rows, scores=lambda b: b.extra["pulls"].T).meat(options)
    note = "The estimates are corrected by the split-panel jackknife, and their errors count that."
    if periods < _ENOUGH_PERIODS:
        note += f" With only {periods:.3g} periods it can overcorrect."

    def amended(record: Record, shift: Array, matrix: Array, back: Array) -> Record:
        notes = tuple(each for each in record.notes if "split_panel_jackknife" not in each)
        return replace(
            record,
            title=f"Bias-Corrected {record.title}",
            estimates=record.estimates + shift,
            correction=shift,
            errors=options,
            covariance=Covariance(back @ matrix @ back.T),
            notes=(*notes, note),
            draws=None,
        )

    backs, size = [np.linalg.pinv(each.jacobian, 0.0) for each in records], len(shifts[0])
    blocks = [matrix[at : at + size, at : at + size] for at in range(0, len(matrix), size)]
    levels = tuple(map(amended, record.levels, shifts, blocks, backs))
    whole = amended(record, np.concatenate(shifts), matrix, block_diagonal(backs))
    return replace(whole, levels=levels)


def _halves(fit: ModelFit, times: Array) -> tuple[AbsorbedTerm, Array, Array, float]:
    """The units' term, the rows before and after each unit's middle period, and its periods."""
    times = np.unique(times, return_inverse=True)[1]
    for term in fit.sample.data.absorbed:
        span, count = times.max() + 1, len(term.levels)
        cells, cell = np.unique(term.codes.astype(np.int64) * span + times, return_inverse=True)
        periods = np.bincount(cells // span, minlength=count)
        if periods.max() >= _FEWEST_PERIODS:
            rank = 2 * (cell - (np.cumsum(periods) - periods)[term.codes]) + 1
            return term, rank < periods[term.codes], rank > periods[term.codes], periods.mean()
    raise DataError(
        f"The split-panel jackknife needs units with at least {_FEWEST_PERIODS} values of time, "
        "and no absorbed factor has such levels."
    )


def _extrapolated(
    fit: ModelFit, parts: list[Array], options: CovarianceOptions
) -> tuple[Array, Array]:
    """The correction, and each row's unweighted pull on the corrected params."""
    block = fit.objective.design.rows.whole()
    weights = block.weigh(np.ones(len(block)))
    shift, pulls = fit.estimates, 2 * _pulls(fit, options)
    for part, (rows, half) in zip(parts, _fits(fit, parts), strict=True):
        share = weights[part].sum() / (fit.nobs * len(parts) / 2)
        groups = tuple(np.unique(way[rows], return_inverse=True)[1] for way in options.groups)
        shift = shift - share * half.estimates
        pulls[rows] -= share * _pulls(half, replace(options, groups=groups))
    return shift, pulls / weights[:, None]


def _fits(fit: ModelFit, parts: list[Array]) -> Iterator[tuple[Array, ModelFit]]:
    data, loss = fit.sample.data, fit.sample.loss_type
    data = replace(data, rows=data.rows | {"position": np.arange(len(data.y))})
    for part in parts:
        with quietly():
            sample = AbsorbedSample(trimmed(data.without_rows(~part, ""), loss, True), loss)
            half = fit_absorbed(fit.estimator, sample, width=fit.objective.loss.width)
        if (lost := np.setdiff1d(fit.kept, half.kept)).size:
            raise DataError(
                f"The split-panel jackknife fits each half of the periods, and one cannot estimate "
                f"{listed(sample.names(lost))}. Every predictor must vary within both halves."
            )
        if not half.solution.convergence.converged or half.kept.size > fit.kept.size:
            raise DataError("One half of the periods has no finite fit, so it corrects nothing.")
        yield sample.data.rows["position"], half


def _pulls(fit: ModelFit, options: CovarianceOptions) -> Array:
    """Each row's weighted influence on the params."""
    with quietly():
        hessian = fit.covariance(options).hessian
    if hessian is None:
        raise DataError("The fit, or that of half of the periods, has no errors to correct.")
    block, jacobian = fit.objective.design.rows.whole(), fit.coordinates.linear_at(fit.theta).matrix
    scores = block.weigh(fit.scores()(block).T).T
    return cast(Array, scores @ np.linalg.solve(hessian, -jacobian.T) / fit.nobs)
