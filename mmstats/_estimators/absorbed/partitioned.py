"""Absorbed effects where the rows are on Dask: they are solved on the cells, from sums by level.

A block has each row's levels in ``extra["levels"]``, a row for each factor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mmstats._estimators.absorbed.sample import (
    AbsorbedSample,
    check_coarse,
    dropping_causes,
    dropping_note,
)
from mmstats._estimators.base import ModelFit
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects, Normal, Term
from mmstats._linalg.grouping import Sums, group_sums, merged_sums
from mmstats._linalg.matrix import dense
from mmstats._linalg.rows import Block, needs_memory
from mmstats._losses.base import Loss
from mmstats._losses.poisson import PoissonLoss
from mmstats._losses.squared import Squared
from mmstats._record.schema import FittedEffects
from mmstats._solvers.objective import Objective
from mmstats._typing import Array
from mmstats.errors import DataError

# The share of a column's square that is left by the solver's error, and by the data's rounding.
_UNSOLVED, _ROUNDED = 1e-18, 1e-28


@dataclass(frozen=True, eq=False)
class CellTerm(Term):
    """A factor with a row for each cell. ``position`` is its place among the model's."""

    position: int = 0


def _effects_of(cells: Any) -> Effects:
    pairs = enumerate(zip(cells.codes, cells.levels, strict=True))
    return Effects(CellTerm(codes, len(levels), position=at) for at, (codes, levels) in pairs)


def trimmed_partitions(data: Any, loss: type[Loss] | Loss, drop_singletons: bool) -> Any:
    """`trimmed`, as far as the cells can tell: rows that a column separates show in the fit."""
    if data.instruments and loss is not Squared:
        raise needs_memory("This model with instruments", "Only ols and wls take them there.")
    if not data.absorbed:
        return data
    if loss not in (Squared, PoissonLoss):
        raise needs_memory(
            f"Absorbing {data.absorbed[0].label} in this model",
            "Only ols, wls and poisson absorb there. For few levels, write + C(factor).",
        )
    rows, counts, _, nonzero = data.cells.totals.T
    check_coarse(data, counts.sum())
    block = Block(np.empty((rows.size, 0)), nonzero, extra={"freq_weights": counts})
    causes = dropping_causes(block, _effects_of(data.cells), loss, drop_singletons)
    if not causes.any():
        return data
    note = dropping_note(np.bincount(causes, rows, 3).astype(int))
    if causes.all():
        raise DataError(f"No rows are left to fit. {note}")
    return data.on_cells(np.flatnonzero(causes == 0), note)


def sums_by_level(block: Block, values: Array) -> list[Sums]:
    """Of (k, n) values, for each factor."""
    return [group_sums(codes, values.T) for codes in block.extra["levels"]]


def overall(values: Array) -> Sums:
    """Values that belong to no level, as sums that merge beside those that do."""
    return np.zeros(1, np.intp), values[None]


def stacked(sums: Sequence[Sums]) -> Array:
    """(k, size), from the sums of all the rows, among which every level occurs."""
    return np.ascontiguousarray(np.concatenate([values for _, values in sums]).T)


def on_rows(starts: Array, alpha: Array, block: Block) -> Array:
    """Each row's sum of the (..., size) effects. ``starts`` has where each factor's begin."""
    first, *others = (alpha[..., codes] for codes in block.extra["levels"] + starts[:, None])
    return sum(others, first)


def _variables(block: Block) -> Array:
    """(k, n): the columns, any instruments, and the response."""
    return np.vstack([dense(block.X).T, *block.extra.get("instruments", ()), block.y])


@dataclass(frozen=True, eq=False)
class Sweep:
    """The effects that fit each of the `_variables`, and which of those they leave something of."""

    starts: Array
    origin: Array
    alpha: Array
    varies: Array
    with_response: bool

    def __call__(self, block: Block) -> Block:
        left = _variables(block) - self.origin[:, None]
        left -= on_rows(self.starts, self.alpha, block)
        left[:-1][~self.varies[:-1]] = 0.0
        width, extra = block.X.shape[1], dict(block.extra)
        if "instruments" in extra:
            extra["instruments"] = left[width:-1]
        y = left[-1] if self.with_response else block.y
        return replace(block, X=left[:width].T, y=y, extra=extra)


def _about(origin: Array, block: Block) -> list[Sums]:
    values = _variables(block) - origin[:, None]
    return [overall(block.total(values**2)), *sums_by_level(block, block.weigh(values))]


def _squares(block: Block) -> Array:
    return block.total(_variables(block) ** 2)


class PartitionedSample(AbsorbedSample):
    data: Any

    def _foresee(self) -> None:
        design = self._unchecked
        design.rows.foresee(lambda: self.loss_type.of(design), lambda: self._swept)

    def _effects(self) -> Effects:
        return _effects_of(self.data.cells)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *(term.size for term in self.effects.terms[:-1])])

    @cached_property
    def normal(self) -> Normal:
        masses = self.data.cells.totals[:, 2]
        return self.effects.normal(masses * (self.nobs / masses.sum()))

    @cached_property
    def _swept(self) -> tuple[Sweep, Array]:
        """With the mean squares that it leaves."""
        rows = self._unchecked.rows
        # About a row of the data, so that a large mean costs no digits.
        origin = _variables(self.data.first_row)[:, 0]
        (_, spread), *sums = rows.reduce(partial(_about, origin), merged_sums, origin.size)
        spread = spread[0] / self.nobs
        alpha = self.normal.inverse(stacked(sums), np.sqrt(spread))
        sweep = Sweep(
            self.starts, origin, alpha, np.ones(origin.size, bool), self.loss_type.quadratic
        )
        objective = Objective(Design(rows.transformed(sweep), self.nobs), Squared())
        rows.foresee(lambda: objective.design.gram, objective.least_squares)
        left = objective.design.rows.sum(_squares, origin.size) / self.nobs
        return replace(sweep, varies=left > _UNSOLVED * spread + _ROUNDED * origin**2), left

    @cached_property
    def within(self) -> Design:
        sweep = self._swept[0]
        if not sweep.varies[self.candidates].any():
            raise self._nothing_left()
        return Design(self.design.rows.transformed(sweep), self.nobs)

    @property
    def within_variance(self) -> float:
        return float(self._swept[1][-1])

    def _alpha(self, fit: ModelFit) -> Array:
        """The effects that go with the user's own columns."""
        sweep, coefs = self._swept[0], np.zeros(self._swept[1].size)
        coefs[fit.kept], coefs[-1] = -fit.estimates, sweep.with_response
        alpha = coefs @ sweep.alpha + getattr(fit, "alpha", 0.0)
        alpha[: self.effects.terms[0].size] += coefs @ sweep.origin
        return alpha

    def absorbed_part(self, fit: ModelFit) -> Callable[[Block], Array]:
        return partial(on_rows, self.starts, self._alpha(fit))

    def fitted_effects(self, fit: ModelFit) -> FittedEffects:
        """As `levels.fitted_effects` gives them in memory."""
        rng, sweep, (design, basis, _) = np.random.default_rng(0), self._swept[0], self.conditioned
        X, coefs = self.design.rows.sample(100_000).X, np.zeros(sweep.origin.size)
        for column in np.setdiff1d(self.candidates, fit.kept):
            values = dense(X[:, [column]])
            coefs[column] = rng.uniform(1, 2) / (np.ptp(values) or np.abs(values).max() or 1.0)
        if (own := coefs[: X.shape[1]]).any():
            moments = (self.within.gram @ own)[basis.kept] @ basis.to_columns
            own[basis.kept] = -basis.to_columns @ design.inverse @ moments
        blind = rng.uniform(-1, 1, self.effects.size)
        blind -= self.normal.solve(self.effects.times(blind)) + coefs @ sweep.alpha
        blind[: self.effects.terms[0].size] -= coefs @ sweep.origin
        tables = tuple(table[None] for table in self.effects.split(self._alpha(fit)))
        return FittedEffects(tables, own, tuple(np.split(blind[:, None], self.starts[1:])))
