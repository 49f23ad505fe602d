"""Fits with absorbed fixed effects."""

from mmstats._solvers.absorbed.dropping import explained_columns, separated_rows
from mmstats._solvers.absorbed.fit import minimize_absorbed
from mmstats._solvers.absorbed.problem import AbsorbedSolution
from mmstats._solvers.absorbed.start import robust_start

__all__ = [
    "AbsorbedSolution",
    "explained_columns",
    "minimize_absorbed",
    "robust_start",
    "separated_rows",
]
