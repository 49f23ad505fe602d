"""The joint covariance of several least-squares fits on one design, for its last columns.

Every test of instruments is of this kind: the columns that are tested follow those that are kept.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mmstats._inference.covariance import CORRECTED, CovarianceOptions
from mmstats._inference.effect_counts import count_effects
from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.influence import Influence
from mmstats._inference.small_sample import corrected_meat
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import block_diagonal
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.squared import Squared
from mmstats._solvers.objective import Objective
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array


class Joint(NamedTuple):
    """A covariance, and how a Wald statistic under it is read as an F.

    The F is the statistic over its count of restrictions, times ``shrink``. A ``df`` of zero says
    that the rows or clusters are too few.
    """

    matrix: Array
    df: float
    shrink: float = 1.0


def _products(block: Block) -> Array:
    return np.hstack([block.X * resid[:, None] for resid in block.extra["resid"]])


@dataclass(frozen=True)
class LastColumns:
    """``tested`` (m, n) are the last m columns of the design times its ``root``."""

    design: Design
    tested: Array
    effects: Effects | None

    def covariance(self, resid: Array, options: CovarianceOptions) -> Joint:
        """That of their coefficients in the fits that left ``resid`` (r, n), a fit at a time."""
        block, nobs = self.design.rows.whole(), self.design.total_weight
        spare, size = nobs - self._count(), len(resid) * len(self.tested)
        if spare <= 0:
            return Joint(np.zeros((size, size)), 0.0)
        if options.kind == "nonrobust":
            variance = block.weigh(resid) @ resid.T / spare
            return Joint(np.kron(variance, np.eye(len(self.tested))) / nobs, spare)
        if options.kind in CORRECTED:
            return self._corrected(resid, options)
        if options.kind in ("HC2", "HC3"):
            resid = resid / self._room() ** (0.5 if options.kind == "HC2" else 1.0)
        count = self._count(() if options.places else options.groups)
        scored = replace(block, X=self.tested.T, extra={**block.extra, "resid": resid})
        absorbed = self.effects is not None
        influence = Influence(scored.as_rows(), _products, nobs, count, one_factor=absorbed)
        by_groups = options.n_groups and options.df_correction
        df = min(options.n_groups) - 1.0 if by_groups else spare
        return Joint(influence.meat(options) / nobs**2, df)

    def _count(self, ways: tuple[Array, ...] = ()) -> int:
        return self.design.n_columns + (count_effects(self.effects, ways) if self.effects else 0)

    def _room(self) -> Array:
        """One less each row's leverage; infinite for a row that has a coefficient to itself."""
        design, block = self.design, self.design.rows.whole()
        leverage = block.weigh(design.rows.per_row(design.leverage)) / design.total_weight
        if self.effects is not None:
            leverage += self.effects.normal(block.weights).leverage()
        room = 1 - (leverage if block.counts is None else leverage / block.counts)
        return np.where(room > 1e-9, room, np.inf)

    def _corrected(self, resid: Array, options: CovarianceOptions) -> Joint:
        design, count = self.design, len(self.tested)
        fits = [self._fit(each) for each in resid]
        scores = [fit.scores()(fit.objective.design.rows.whole()) for fit in fits]
        meat, freedom = corrected_meat(fits, scores, options)
        onto = block_diagonal([design.root[:, -count:]] * len(fits)) / design.total_weight
        # Hotelling's approximation, as in a result's own F test.
        wishart = freedom.joint(np.eye(count, len(meat), design.n_columns - count))
        df = max(wishart - count + 1, 0.0)
        return Joint(onto.T @ meat @ onto, df, df and df / wishart)

    def _fit(self, resid: Array) -> Fit:
        """The regression of the residuals themselves, which has the scores of the real one."""
        block, zero = self.design.rows.whole(), np.zeros(self.design.n_columns)
        design = self.design.with_rows(MemoryRows(replace(block, y=resid, offset=None)))
        solution = Solution(zero, 0.0, Convergence("cholesky", True, 0, 0.0))
        coordinates = Coordinates(("",) * zero.size, np.eye(zero.size), zero)
        objective = Objective(design, Squared())
        return Fit(objective, solution, coordinates, lambda *_: solution, effects=self.effects)
