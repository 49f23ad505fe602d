"""Nulls of a likelihood-ratio test that tie several equations or intercepts together."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mmstats._inference.bootstrap import Plan, one_by_one, resample
from mmstats._inference.fit import Fit
from mmstats._solvers.constrained import minimize_within
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Solution
from mmstats._typing import Array


@dataclass(frozen=True)
class TiedNull:
    """``tested @ (theta − anchor) = 0``: a null across equations, which no design can express."""

    anchor: Array
    tested: Array

    @classmethod
    def of(cls, objective: Objective, anchor: Array, span: Array) -> TiedNull:
        whiten = np.linalg.inv(objective.whitener())
        axes = np.linalg.qr(whiten @ span, mode="complete")[0]
        return cls(anchor, axes[:, span.shape[1] :].T @ whiten)

    def contrasts(self, objective: Objective) -> Array:
        return self.tested

    def solve(self, objective: Objective) -> Solution:
        plane = Polyhedron(self.tested, self.tested @ self.anchor, np.ones(len(self.tested), bool))
        return minimize_within(objective, plane, self.anchor, Controls())

    def bootstrap_rises(self, fit: Fit, plan: Plan) -> Array:
        """The rise in each replicate, under this null moved to pass through the fit."""
        objective, scores, moved = fit.objective, fit.scores(), replace(self, anchor=fit.theta)

        def rise(replicate: Objective) -> float | None:
            low, high = fit.solve(replicate, fit.theta), moved.solve(replicate)
            found = low.convergence.converged and high.convergence.converged
            return high.value - low.value if found else None

        return resample(objective, scores, plan, one_by_one(rise, 1))[:, 0]


def change_of_base(
    classes: tuple[Any, ...], ours: tuple[Any, ...], theirs: tuple[Any, ...]
) -> Array:
    """The map from log odds of the classes ``theirs`` to those of ``ours``; each omits its base."""
    (base,) = set(classes) - set(ours)
    return np.array([[(b == a) - (b == base) for b in theirs] for a in ours], dtype=float)
