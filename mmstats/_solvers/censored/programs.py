"""The linear program that each step of a censored quantile fit solves."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from mmstats._linalg.design import Design
from mmstats._losses.check import Check
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import Optima, finish_exactly
from mmstats._solvers.objective import Objective
from mmstats._typing import Array


def minimize_tilted(
    design: Design, q: float, weights: Array, tilts: Array, centres: Array, count: int | None = None
) -> Optima:
    """Minimize Σ w·ρ_q(y − xθ) − tilt·θ, for each row of the weights, tilts and centres."""
    weighted = design.transformed(partial(replace, weights=weights))
    terms = CheckTerms(Objective(weighted, Check(q), tilts / design.total_weight))
    return finish_exactly(terms, centres, count, prove_unique=False)


def rounding(y: Array) -> float:
    """The distance from a plane within which a row lies on it."""
    sizes = np.abs(y[y != 0])
    return 1e-10 * float(np.median(sizes))
