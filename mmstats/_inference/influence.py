"""Scores and their Jacobian, of which every sandwich covariance is a function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mmstats._inference.clusters import Curvature, cluster_scores
from mmstats._inference.covariance import CLUSTERED, NEIGHBOURLY, CovarianceOptions
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.neighbours import panel_meat, spatial_meat
from mmstats._linalg.matrix import gram
from mmstats._linalg.rows import Block, Rows
from mmstats._typing import Array


@dataclass(frozen=True)
class Influence:
    """Each row's unweighted scores, whose weighted mean is zero at the estimates.

    ``n_params`` is what small-sample factors take from the rows. With ``curvatures``, one for each
    fit whose scores stand side by side, clusters are corrected by their own leverage instead.
    """

    rows: Rows
    scores: Scores
    nobs: float
    n_params: float
    curvatures: Sequence[Curvature] = ()
    # Whether two ways share the factor of the one with fewer clusters, as in fixest.
    one_factor: bool = False

    @classmethod
    def of(cls, fit: Fit, options: CovarianceOptions) -> Influence:
        count = len(fit.coordinates.names) + fit.n_effects(() if options.places else options.groups)
        rows, absorbed = fit.objective.design.rows, fit.effects is not None
        return cls(rows, fit.scores(), fit.nobs, count, one_factor=absorbed)

    def covariance(self, jacobian: Array, options: CovarianceOptions) -> Array:
        """J⁻¹ M J⁻ᵀ / n², for J the Jacobian of the mean scores, which need not be symmetric."""
        size = np.sqrt(np.abs(np.diagonal(jacobian)))
        bread = np.linalg.inv(jacobian / np.outer(size, size)) / np.outer(size, size)
        return bread @ self.meat(options) @ bread.T / self.nobs**2

    def meat(self, options: CovarianceOptions) -> Array:
        """The variance of the sum of the weighted scores, with its small-sample correction."""
        n, spare, scores = self.nobs, self.nobs - self.n_params, self.scores
        if options.kind in CLUSTERED:
            return self._cluster_meat(options, (n - 1) / spare)
        if options.kind in NEIGHBOURLY:
            block, factor = self.rows.whole(), n / spare if options.use_correction else 1.0
            if options.as_clusters:
                factor = (n - 1) / spare * options.n_groups[0] / (options.n_groups[0] - 1)
            summed = spatial_meat if options.kind == "conley" else panel_meat
            return summed(block.weigh(scores(block).T).T, options) * factor
        if options.kind == "HAC":
            total = _autocorrelated_meat(self.rows.whole(), scores, options)
            return total * (n / spare if options.use_correction else 1.0)
        width = self.rows.n_columns
        total = self.rows.sum(lambda block: gram(scores(block), block.squared_weights()), width)
        return total * (n / spare if options.kind == "HC1" else 1.0)

    def _cluster_meat(self, options: CovarianceOptions, factor: float) -> Array:
        """Two ways add up, less their crossing (Cameron, Gelbach and Miller, 2011)."""
        jackknife = self.curvatures if options.use_correction else ()
        common = options.use_correction and not jackknife
        by_way = cluster_scores(self.rows, self.scores, options.groups, jackknife)
        counts = [min(map(len, by_way)) if self.one_factor else len(sums) for sums in by_way]
        terms = [
            sums.T @ sums * (factor * count / (count - 1) if common else 1.0)
            for sums, count in zip(by_way, counts, strict=True)
        ]
        return terms[0] if len(terms) == 1 else terms[0] + terms[1] - terms[2]


def _autocorrelated_meat(block: Block, scores: Scores, options: CovarianceOptions) -> Array:
    """Newey and West's estimator, with the rows in the order of the data."""
    series = block.weigh(scores(block).T).T
    if block.counts is not None:
        series = np.repeat(series / block.counts[:, None], block.counts.astype(int), axis=0)
    total = series.T @ series
    for lag in range(1, min(options.maxlags, len(series) - 1) + 1):
        product = series[lag:].T @ series[:-lag]
        weight = 1 - lag / (options.maxlags + 1) if options.kernel == "bartlett" else 1.0
        total += weight * (product + product.T)
    return total
