"""A penalized fit with absorbed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from mmstats._estimators.absorbed.fitting import fit_absorbed
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import ModelFit
from mmstats._estimators.penalized.fit import TALL, PenalizedFit
from mmstats._linalg.design import Design
from mmstats._linalg.rows import MemoryRows
from mmstats._losses.check import Check
from mmstats._messages import listed, warn
from mmstats._record.schema import Record
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.errors import CollinearityWarning


def explained_note(sample: AbsorbedSample) -> tuple[str, ...]:
    varies = sample.within.rows.whole().X.any(axis=0)[sample.candidates]
    if varies.all():
        return ()
    names = listed(sample.names(sample.candidates[~varies]), 10)
    message = f"Held at zero, as collinear with the absorbed effects: {names}."
    return (warn(message, CollinearityWarning),)


@dataclass(frozen=True, kw_only=True)
class AbsorbedPenalizedFit(PenalizedFit):
    """After `with_effects`, the offset of its objective holds the effects."""

    sample: AbsorbedSample

    @property
    def has_constant(self) -> bool:
        return any(term.intercept for term in self.sample.data.absorbed) or super().has_constant

    def with_effects(self, part: Array) -> Self:
        """``part`` is what they add to each row's predictor, any constant that they carry too."""
        design, theta = self.sample.design, self.theta.copy()
        block = design.rows.whole()
        theta[np.setdiff1d(np.arange(design.n_columns), self.kept)] = 0.0
        offset = part if block.offset is None else block.offset + part
        rows = MemoryRows(replace(block, offset=offset, extra={**block.extra, "effects": part}))
        return replace(
            self,
            objective=Objective(Design(rows, self.nobs), self.objective.loss),
            solution=replace(self.solution, theta=theta),
            effects=self.sample.effects,
        )

    def with_predictor(self, eta: Array) -> Self:
        block, coefs = self.sample.design.rows.whole(), np.zeros(self.objective.n_coefs)
        coefs[self.kept] = self.theta[self.kept]
        part = eta - block.X @ coefs
        return self.with_effects(part if block.offset is None else part - block.offset)

    def absorbed_part(self) -> Array:
        part, loss = self.objective.design.rows.whole().extra["effects"], self.objective.loss
        if loss.cornered and loss.n_aux:
            return part + (cast(Check, loss).contrasts @ self.aux)[:, None]
        return part

    def debiased(self, record: Record, pilots: int) -> Record:
        if self.nobs - self.sample.effects.rank < TALL * self.kept.size:
            raise ValueError(
                f"With absorbed effects, debias() is the unpenalized fit, and needs {TALL} rows a "
                "column beyond those that the effects take. Use fit() on fewer columns, chosen "
                "without looking at the response, or bootstrap() for this fit's stability."
            )
        return super().debiased(record, pilots)

    def _without_penalty(self) -> ModelFit:
        return fit_absorbed(replace(self.estimator, controls=Controls()), self.sample)
