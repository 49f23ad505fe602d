"""What the bootstraps of instrumented fits share."""

from __future__ import annotations

import numpy as np

from mmstats._inference.bootstrap import Plan
from mmstats._typing import Array


def refuse_wild(plan: Plan) -> Plan:
    if plan.scheme.method == "wild":
        raise ValueError(
            "The wild bootstrap holds the regressors fixed, so it cannot refit the first stage. "
            'Use method="pairs" or "multiplier".'
        )
    return plan


def unidentified(jacobian: Array, to_params: Array) -> Array:
    """Which params move in a direction that a replicate's equations miss, in whitened columns."""
    _, values, axes = np.linalg.svd(jacobian)
    flat = to_params @ axes[values < 1e-10].T
    return np.linalg.norm(flat, axis=1) > 1e-6 * np.linalg.norm(to_params, axis=1)
