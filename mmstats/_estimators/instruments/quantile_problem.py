"""An instrumented sample as the equations of its quantiles, with their pilot fits."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mmstats._estimators.instruments.stages import Stages
from mmstats._estimators.sample import Sample
from mmstats._inference import instrumented_quantile as inference
from mmstats._linalg.matrix import dense
from mmstats._losses.check import Check
from mmstats._solvers import instrumented_quantile as solver
from mmstats._solvers.instrumented_quantile import Equations, Tangent
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.errors import DataError


def _positive_density(resid: Array, width: float) -> Array:
    """A pilot may pass far from every row of some level."""
    return inference.densities(resid, width) + 1e-8 / width


class Problem:
    """A sample as `Equations`. ``to_theta`` maps their solution to the conditioned design's,
    and ``to_effects`` its last part to the endogenous regressors' coefficients.
    """

    def __init__(self, sample: Sample) -> None:
        stages, (self.design, basis, _) = Stages.of(sample), sample.conditioned
        self.sample = sample
        block, root, self.nobs = self.design.rows.whole(), self.design.root, sample.nobs
        effects = basis.to_columns[np.searchsorted(basis.kept, stages.endogenous)]
        axes = np.linalg.qr((effects @ root).T, mode="complete")[0]
        self.to_theta = root @ np.roll(axes, -len(effects), axis=1)
        self.to_effects = effects @ self.to_theta[:, -len(effects) :]
        X, count = dense(block.X) @ self.to_theta, len(root) - len(effects)
        W, weights = np.hstack([X[:, :count], stages.excluded.T]), block.weigh(np.ones(len(X)))
        self.equations = Equations(X, W, block.y, weights / self.nobs, count)
        strengths = self.equations.cross(np.ones(1), X)[count:, count:]
        if np.linalg.svd(strengths, compute_uv=False)[-1] < 1e-9:
            raise DataError(
                "The instruments explain nothing of some endogenous regressor, or of a combination "
                "of them, so the model is not identified."
            )
        self._levels: dict[float, tuple[Equations, Array, float]] = {}

    @classmethod
    def of(cls, sample: Sample) -> Problem:
        if "equations" not in sample.known:
            sample.known["equations"] = cls(sample)
        return sample.known["equations"]

    @cached_property
    def median(self) -> tuple[Array, float]:
        """A rough fit of the median, and the scale of its residuals."""
        return solver.median_pilot(self.equations.projected())

    def at(self, q: float) -> tuple[Equations, Array, float]:
        """As many equations as parameters; their smoothed root; and its bandwidth."""
        if q not in self._levels:
            equations, (theta, scale) = self.equations.projected(), self.median
            resid = equations.residuals(theta)
            width = max(inference.bandwidth(resid, equations.weights, q, self.nobs), 1e-3 * scale)
            loss = Check(q).smoothed(width, "gaussian")
            theta = solver.solve_smoothed(equations, loss, theta, 2 * scale, Controls()).theta
            if equations is not self.equations:
                density = _positive_density(equations.residuals(theta), 2 * width)
                equations = inference.efficient(self.equations, density, self.design)
                theta = solver.solve_smoothed(equations, loss, theta, 0.0, Controls()).theta
            self._levels[q] = equations, theta, width
        return self._levels[q]

    def tangent(self, q: float) -> Tangent:
        equations, theta, width = self.at(q)
        density = _positive_density(equations.residuals(theta), width)
        return solver.tangent(equations, density, q, self.nobs)
