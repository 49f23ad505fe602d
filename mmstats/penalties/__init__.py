"""Penalties for ``fit_regularized`` and ``fit_path``.

Below, t is the size of one coefficient and α is the fit's ``alpha``.
"""

from mmstats.penalties._base import Penalty
from mmstats.penalties._concave import MCP, SCAD, GemanReynolds, Log
from mmstats.penalties._convex import (
    AdaptiveElasticNet,
    AdaptiveLasso,
    ElasticNet,
    GroupLasso,
    Lasso,
    Ridge,
)
from mmstats.penalties._structured import L0, Fused, Nuclear, Rank, Sparse

__all__ = [
    "L0",
    "MCP",
    "SCAD",
    "AdaptiveElasticNet",
    "AdaptiveLasso",
    "ElasticNet",
    "Fused",
    "GemanReynolds",
    "GroupLasso",
    "Lasso",
    "Log",
    "Nuclear",
    "Penalty",
    "Rank",
    "Ridge",
    "Sparse",
]
