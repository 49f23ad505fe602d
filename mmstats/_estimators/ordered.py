"""Ordered classes: centred columns, and cut points in the place of an intercept."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, cast

import numpy as np

from mmstats._estimators.likelihood import MaximumLikelihood
from mmstats._estimators.sample import Sample
from mmstats._inference.fit import Coordinates
from mmstats._linalg.aliases import Aliases
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import dense, is_sparse, stack_rows
from mmstats._linalg.rows import Block, Rows
from mmstats._losses.base import Loss
from mmstats._losses.ordered import OrderedLoss
from mmstats._solvers.objective import Objective
from mmstats._typing import Array, Matrix


def _less(values: Array, block: Block) -> Block:
    return replace(block, X=dense(block.X) - values)


class CentredSample(Sample):
    """Its design is the user's ``given`` one less the ``means``, which the cut points take up."""

    @cached_property
    def given(self) -> Design:
        return cast(Any, Sample.design).func(self)

    @cached_property
    def means(self) -> Array:
        # A row is taken off first, so that a constant column becomes exactly zero.
        first = dense(self.given.rows.sample(100_000).X[:1])[0]
        rest = self.given.rows.sum(lambda block: block.total(_less(first, block).X.T))
        return first + rest / self.given.total_weight

    @cached_property
    def design(self) -> Design:
        rows = self.given.rows.transformed(partial(_less, self.means))
        return Design(rows, self.given.total_weight)

    def _as_stored(self, rows: Rows) -> Rows:
        columns = self.candidates
        if columns.size == self.means.size:
            return self.given.rows
        return self.given.rows.transformed(lambda block: replace(block, X=block.X[:, columns]))

    @cached_property
    def aliases(self) -> Aliases | None:
        if (found := cast(Any, Sample.aliases).func(self)) is None:
            return None
        moved = self.means[found.columns] @ found.relations
        return replace(found, low=found.low + moved, high=found.high + moved)

    @property
    def has_constant(self) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class CutPoints(MaximumLikelihood):
    """Its params are the slopes, then a cut point named ``"a|b"`` between each two classes."""

    def coordinates(self, loss: Loss, sample: Sample, kept: Array, basis: Matrix) -> Coordinates:
        slopes, own = super().coordinates(loss, sample, kept, basis), cast(OrderedLoss, loss)
        names = tuple(f"{low}|{high}" for low, high in pairwise(sample.data.classes or ()))
        level = cast(CentredSample, sample).means[kept] @ basis
        cuts = np.hstack([np.tile(level, (len(names), 1)), own.shifts])
        matrix = stack_rows([slopes.matrix, type(basis)(cuts) if is_sparse(basis) else cuts])
        return Coordinates((*slopes.names, *names), matrix, np.append(slopes.shift, own.null_cuts))

    def completed(self, objective: Objective, theta: Array) -> Array:
        loss = cast(OrderedLoss, objective.loss)
        if np.any(np.diff(loss.null_cuts + loss.shifts @ objective.split(theta)[1]) <= 0):
            raise ValueError("start_params must end with the cut points themselves, which rise.")
        return theta
