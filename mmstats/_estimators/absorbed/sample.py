"""The rows that absorbed effects leave to fit, and the columns less what the effects explain."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from mmstats._estimators.sample import Sample
from mmstats._formula import ModelData
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects, Normal, Term
from mmstats._linalg.order import robust_scale
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import Loss
from mmstats._messages import listed
from mmstats._solvers.absorbed import explained_columns, separated_rows
from mmstats._solvers.absorbed.problem import transposed
from mmstats._typing import Array
from mmstats.errors import DataError, FormulaError


def effects_of(data: ModelData) -> Effects:
    return Effects(Term(t.codes, len(t.levels), t.intercept, t.slopes) for t in data.absorbed)


def _dropped(count: int, why: str) -> str:
    return f"{count:,} {'row was' if count == 1 else 'rows were'} dropped {why}."


def _hint_of_instruments(data: ModelData) -> str:
    """R's ivreg repeats the controls after the '|', where they are read as effects."""
    if data.instruments or not any(term.factor in data.columns for term in data.absorbed):
        return ""
    return " What follows '|' is absorbed; instruments are written 'y ~ x | d ~ z'."


def trimmed(
    data: ModelData, loss: type[Loss] | Loss, drop_singletons: bool, by_columns: bool = True
) -> ModelData:
    """The data without the rows that say nothing of the slopes, each kind counted in a note.

    Without ``by_columns``, the rows that only an infinite slope would fit perfectly stay.
    """
    if data.shapes:
        raise FormulaError(
            f"Shape terms such as {data.shapes[0].label} do not combine with absorbed effects. "
            "Write the factors as C(name) instead."
        )
    counts = data.rows.get("freq_weights")
    check_coarse(data, len(data.y) if counts is None else counts.sum())
    X = data.X if by_columns else np.empty((len(data.y), 0))
    block = loss.prepare(Block(X, data.y, extra=data.rows))
    causes = dropping_causes(block, effects_of(data), loss, drop_singletons)
    if not causes.any():
        return data
    return data.without_rows(causes > 0, dropping_note(np.bincount(causes, minlength=3)))


def check_coarse(data: ModelData, nobs: float) -> None:
    for term in data.absorbed:
        if len(term.levels) == nobs:
            raise DataError(
                f"The absorbed factor {term.factor!r} has a level for every row, so its effects "
                "would fit every row exactly. Absorb a coarser factor." + _hint_of_instruments(data)
            )


def dropping_causes(
    block: Block, effects: Effects, loss: type[Loss] | Loss, drop_singletons: bool
) -> Array:
    """For each row: 0 if it stays, 1 for a singleton, and 2 if it is fitted perfectly."""
    causes, rows = np.zeros(len(block), np.int8), np.arange(len(block))
    checks = [1] * drop_singletons + [2] * loss.likelihood
    due = list(checks)
    while due and rows.size:
        cause = due.pop(0)
        lost = (
            effects.singletons(block.counts) if cause == 1 else separated_rows(loss, block, effects)
        )
        if lost.any():
            causes[rows[lost]], kept = cause, np.flatnonzero(~lost)
            rows, due = rows[kept], [other for other in checks if other != cause]
            if due and rows.size:
                block, effects = block.take(kept), effects.take(kept)
    return causes


def dropping_note(totals: Array) -> str:
    """``totals`` counts the rows of each of the `dropping_causes`."""
    reasons = (
        'as singletons, alone in a level of an absorbed factor (singletons="keep" keeps them)',
        "as fitted perfectly, as in a level whose outcome never varies",
    )
    counted = zip(totals[1:].tolist(), reasons, strict=True)
    return " ".join(_dropped(n, why) for n, why in counted if n)


def columns_may_separate(data: ModelData, left: ModelData, loss: type[Loss] | Loss) -> bool:
    """Whether `trimmed` left out zero counts besides those of the levels that have no other."""
    if len(left.y) == len(data.y) or len(loss.limits) != 1:
        return False
    zero, plain = data.y == 0, np.zeros(len(data.y), dtype=bool)
    for term in effects_of(data).terms:
        if term.intercept:
            plain |= term.spread(term.totals(data.y) == 0)
    return bool(np.count_nonzero(zero & ~plain) > np.count_nonzero(left.y == 0))


class AbsorbedSample(Sample):
    """Its conditioned columns have the effects partialled out; for least squares, so has y."""

    def __init__(self, data: ModelData, loss: type[Loss] | Loss) -> None:
        super().__init__(data, loss)
        self.effects = self._effects()
        if data.intercept is not None and self.has_constant:
            self.candidates = np.delete(self.candidates, data.intercept)

    def _effects(self) -> Effects:
        return effects_of(self.data)

    @property
    def has_constant(self) -> bool:
        return any(term.intercept for term in self.data.absorbed) or super().has_constant

    @property
    def _collinear_hint(self) -> str:
        return _hint_of_instruments(self.data)

    @cached_property
    def normal(self) -> Normal:
        return self.effects.normal(self.design.rows.whole().weights)

    @cached_property
    def within_response(self) -> Array:
        y = self.design.rows.whole().y
        return self.normal.partial_out(y - y[0] * any(t.intercept for t in self.effects.terms))

    @cached_property
    def within(self) -> Design:
        """The user's columns less their fit by the effects: zero, where that is perfect."""
        block = self.design.rows.whole()
        columns = transposed(block.X)
        self.normal.sweep(columns)
        columns[explained_columns(block.X, self.effects, block.weights, columns.T)] = 0.0
        if not columns[self.candidates].any():
            raise self._nothing_left()
        y = self.within_response if self.loss_type.quadratic else block.y
        return Design(MemoryRows(replace(block, X=columns.T, y=y)), self.nobs)

    @property
    def within_variance(self) -> float:
        return float(self.design.rows.whole().total(self.within_response**2)) / self.nobs

    def _nothing_left(self) -> DataError:
        names = self.names(self.candidates)
        cause = f"the absorbed effects explain {listed(names)}" if names else "there is no term"
        return DataError(
            f"Nothing is left to estimate: {cause}. A predictor must vary within the levels of "
            "each absorbed factor."
        )

    def _to_condition(self) -> tuple[Design, int | None]:
        return self.within, None

    @property
    def aliases(self) -> None:  # type: ignore[override]
        return None  # New rows are checked together with their levels.

    def residual_scale(self, fitted: bool) -> float:
        resid, spare = self.within_response, self.nobs - self.effects.rank
        block = self.design.rows.whole()
        if spare >= 2 * self.candidates.size:
            design = self.conditioned.design
            X, spare = design.rows.whole().X, spare - design.n_columns
            resid = resid - X @ (block.weigh(resid) @ X @ design.inverse / self.nobs)
        scale = robust_scale(resid, block.weights) or float(resid.std()) or 1.0
        return float(scale * np.sqrt(self.nobs / max(spare, 1)))
