"""Quantile treatment effects by weighting with a propensity score (Firpo, 2007)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from mmstats._estimators.distributions.comparison import Compared, Comparison
from mmstats._estimators.distributions.fit import Repeat
from mmstats._estimators.distributions.groups import Groups, Population
from mmstats._estimators.sample import Sample
from mmstats._typing import Array


@dataclass(frozen=True, kw_only=True)
class ByPropensity(Comparison):
    target: str = "all"

    def prepared(self, sample: Sample) -> Repeat:
        return partial(TreatmentSteps, self, Groups(sample, "treatment", self.name))


class TreatmentSteps(Compared):
    def __init__(self, recipe: ByPropensity, groups: Groups, weights: Array | None) -> None:
        self.groups, self.names, everyone = groups, (recipe.name,), recipe.target == "all"
        propensity = self.reweight(weights, (0, 1) if everyone else (0,), np.size(recipe.q))
        self.populations = [
            Population(groups, 0, weights, propensity, everyone),
            Population(groups, 1, weights, propensity if everyone else None, everyone),
        ]
        self._statistics = [recipe.statistics(each.law) for each in self.populations]
        self.laws = dict(
            zip((" of the untreated", " of the treated"), self._statistics, strict=True)
        )
        values = np.array([[each.value for each in own] for own in self._statistics])
        self.thetas = (values[1] - values[0])[:, None]
        self._influences: dict[int, Array] = {}

    def influence(self, at: int, rows: slice) -> Array:
        if at not in self._influences:
            pairs = zip(self.populations, self._statistics, strict=True)
            without, under = (each.spread(own[at].influence()[:, None]) for each, own in pairs)
            self._influences[at] = under - without
        return self._influences[at][rows]
