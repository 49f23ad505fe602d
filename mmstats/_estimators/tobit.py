"""Maximum likelihood for a censored normal response."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, cast

import numpy as np

from mmstats._estimators.base import ModelFit
from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData
from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.fit import Fit
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.tobit import TobitLoss
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.errors import DegenerateFitWarning

# A scale under this share of the response's own is one on its way to zero.
_COLLAPSED = 1e-9
_ROWS_A_COLUMN = 5  # uncensored ones, for a fit whose scale is worth holding


def clipped(left: float, right: float, block: Block) -> Block:
    """A response beyond a limit counts as censored there."""
    limit = block.extra.get("limit")
    return replace(
        block, y=_from_limit(block).clip(left, right), offset=None if limit is None else -limit
    )


def _from_limit(block: Block) -> Array:
    """Where each row has a limit of its own, the response is measured from it."""
    return block.y - block.extra["limit"] if "limit" in block.extra else block.y


def censored_counts(data: ModelData, left: float, right: float) -> Array:
    """How many rows lie at or below ``left``, between the limits, and at or above ``right``."""
    if (source := getattr(data, "source", None)) is not None:
        wider = np.nextafter(left, -np.inf), np.nextafter(right, np.inf)
        source.foresee(lambda: source.sum(partial(_counts, *wider)))  # The model asks for it next.
        return source.sum(partial(_counts, left, right))
    return _counts(left, right, Block(data.X, data.y, extra=data.rows))


def _counts(left: float, right: float, block: Block) -> Array:
    y = _from_limit(block)
    kinds = 1 + (y >= right).astype(np.intp) - (y <= left)
    return np.bincount(kinds, block.counts, 3).astype(float)


def _spread(sample: Sample) -> float:
    # It is only a unit, and so is not worth passes of its own.
    design = sample.design
    if not design.rows.in_memory and np.ptp(design.rows.sample(100_000).y):
        design = Design(MemoryRows(design.rows.sample(100_000)))
    rows, weight = design.rows, design.total_weight
    mean = rows.sum(lambda block: block.total(block.y)) / weight
    return float(np.sqrt(rows.sum(lambda block: block.total((block.y - mean) ** 2)) / weight))


def _column_totals(block: Block) -> Array:
    weights = block.weigh(np.ones(len(block)))
    return np.array([weights @ block.X, weights @ (block.X * block.X)])


def _has_collapsed(theta: Array) -> bool:
    return bool(theta[-1] < np.log(_COLLAPSED))


@dataclass(frozen=True, kw_only=True)
class CensoredLikelihood(MaximumLikelihood):
    """A limit that is absent is infinite."""

    left: float = field(repr=False)
    right: float = field(repr=False)
    holds_scale: bool = field(default=False, repr=False)

    def beside(self, others: str) -> Self:
        return replace(self, holds_scale=True)

    def loss(self, sample: Sample, width: float | None = None) -> TobitLoss:
        name = "held scale" if self.holds_scale else "spread"
        if width is None and name not in sample.known:
            sample.known[name] = (
                self._scale_to_hold(sample) if self.holds_scale else _spread(sample)
            )
        return TobitLoss(self.left, self.right, width or sample.known[name])

    def _scale_to_hold(self, sample: Sample) -> float:
        """σ of the unpenalized fit; with few rows a column, of columns added while EBIC falls."""
        free = CensoredLikelihood(left=self.left, right=self.right)
        loss, design = free.loss(sample), sample.design
        most = censored_counts(sample.data, self.left, self.right)[1] / _ROWS_A_COLUMN
        if sample.candidates.size <= most and not _has_collapsed(
            (fit := free.minimize(sample)).theta
        ):
            return loss.predictor_unit(fit.aux)
        mean, square = design.rows.sum(_column_totals) / sample.nobs
        sizes = np.sqrt(np.maximum(square - mean**2, 1e-12 * square)) + 1e-300
        price = np.log(sample.nobs * sample.candidates.size) / (2 * sample.nobs)
        chosen = sample.candidates[sample.candidates == sample.data.intercept]
        theta, lowest = np.zeros(design.n_columns + 1), np.inf
        while True:
            if chosen.size:
                fit = free.minimize(sample.on_columns(chosen))
                if fit.solution.value > lowest - price or _has_collapsed(fit.theta):
                    break
                theta[fit.kept], theta[-1], lowest = fit.estimates, fit.aux[0], fit.solution.value
            others = np.setdiff1d(sample.candidates, chosen)
            if chosen.size > most or not others.size:
                break
            pulls = np.abs(Objective(design, loss).gradient(theta)[others]) / sizes[others]
            chosen = np.union1d(chosen, others[[pulls.argmax()]])
        return loss.predictor_unit(theta[-1:])

    def start(self, objective: Objective) -> Array:
        if not objective.design.rows.in_memory:
            objective = objective.sample(100_000)
        return self.completed(objective, objective.least_squares())

    def completed(self, objective: Objective, theta: Array) -> Array:
        predictor, loss = objective.predictor, cast(TobitLoss, objective.loss)
        squares = objective.design.rows.sum(
            lambda block: block.total((block.y - predictor(block, theta)[0]) ** 2)
        )
        share = np.sqrt(squares / objective.design.total_weight) / loss.width
        return np.append(theta[:-1], np.log(max(share, 1e-3)))

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        found = super().solve(objective, start, controls)
        if not _has_collapsed(found.theta):
            return found
        return Solution(found.theta, found.value, replace(found.convergence, converged=False))

    def diagnose(self, fit: ModelFit) -> ModelFit:
        if not _has_collapsed(fit.theta):
            return super().diagnose(fit)
        return fit.warning(
            "The columns fit every uncensored row exactly, so the scale falls to zero and the "
            "likelihood has no maximum. Drop columns that are made from the response, or use fewer "
            "columns than there are uncensored rows.",
            DegenerateFitWarning,
        )

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if _has_collapsed(fit.theta):
            return undefined(fit.theta.size, "the scale has fallen to zero.")
        return super().covariance(fit, options)
