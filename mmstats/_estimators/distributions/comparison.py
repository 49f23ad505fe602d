"""What the recipes that compare two groups share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from mmstats._estimators.distributions.fit import Recipe, RecipeFit, Steps
from mmstats._estimators.distributions.groups import Groups, Population, Propensity
from mmstats._estimators.sample import Sample
from mmstats._inference.covariance import CovarianceOptions
from mmstats._inference.fit import Coordinates
from mmstats._typing import Array


class Compared(Steps):
    """``populations`` are in the order of ``laws``, and ``names`` in that of a theta."""

    groups: Groups
    populations: list[Population]
    propensity: Propensity | None = None
    names: tuple[str, ...]

    def reweight(self, weights: Array | None, sources: tuple[int, ...], count: int) -> Propensity:
        self.propensity = Propensity(self.groups, weights, sources)
        self.convergence = self.propensity.solution.convergence
        self.losses = np.full(count, self.propensity.solution.value)
        return self.propensity

    def error_notes(self, options: CovarianceOptions) -> tuple[str, ...]:
        return self.groups.cluster_notes(options)


@dataclass(frozen=True, kw_only=True)
class Comparison(Recipe):
    """``name`` is that of the column which tells the groups."""

    name: str = field(repr=False)

    def named(self, sample: Sample, steps: Steps) -> Coordinates:
        names = cast(Compared, steps).names
        return Coordinates(names, np.eye(len(names)), np.zeros(len(names)))

    def cautions(self, fits: Sequence[RecipeFit]) -> tuple[str, ...]:
        steps = cast(Compared, fits[0].steps)
        overlap = steps.propensity.overlap_notes(steps.populations) if steps.propensity else ()
        return steps.groups.size_notes() + overlap
