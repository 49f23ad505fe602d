"""Sandwich covariances for any loss: heteroskedastic, clustered and autocorrelated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmstats._inference.fit import Fit
from mmstats._linalg.matrix import gram, positive_inverse, squared_row_norms
from mmstats._linalg.rows import Block, Rows
from mmstats._messages import warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

Scores = Callable[[Block], Array]
SANDWICHES = ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")
HAC_KERNELS = ("bartlett", "uniform")
FEW_CLUSTERS = 20


@dataclass(frozen=True)
class CovarianceOptions:
    """The covariance that was asked for. ``groups`` holds integer codes, for one or two ways."""

    kind: str
    use_t: bool
    groups: tuple[Any, ...] = field(default=(), repr=False)
    group_names: tuple[str, ...] = ()
    n_groups: tuple[int, ...] = ()
    maxlags: int = 0
    kernel: str = "bartlett"
    use_correction: bool = True
    df_correction: bool = True
    # A model's own settings, such as statsmodels' kernel and bandwidth for quantile fits.
    own: dict[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> str:
        if self.kind == "cluster" and self.group_names:
            return f"cluster ({', '.join(self.group_names)})"
        return f"HAC ({self.maxlags} lags)" if self.kind == "HAC" else self.kind


@dataclass(frozen=True)
class Covariance:
    """The covariance of theta, and the Hessian of the mean loss that it was made with."""

    matrix: Array
    hessian: Array | None = None
    notes: tuple[str, ...] = ()
    # Set when another estimator stood in for the one that was asked for.
    substitute: str | None = None


def undefined(size: int, reason: str) -> Covariance:
    note = warn(f"Standard errors are not defined: {reason}", InferenceWarning)
    return Covariance(np.full((size, size), np.nan), notes=(note,))


def sandwich(fit: Fit, options: CovarianceOptions, hessian: Array | None = None) -> Covariance:
    """H⁻¹ M H⁻¹ / n for the meat M that the options name; H⁻¹ / n for ``"nonrobust"``."""
    objective, n, size = fit.objective, fit.nobs, fit.objective.size
    if hessian is None:
        hessian = objective.hessian(fit.theta)
    if n <= objective.n_coefs:
        return undefined(size, "there are no more rows than coefficients.")
    try:
        bread = positive_inverse(hessian)
    except np.linalg.LinAlgError:
        return undefined(size, "the loss is flat at the fit in some direction.")
    if options.kind == "nonrobust":
        return Covariance(bread / n, hessian)
    scores = fit.scores()
    if options.kind in ("HC2", "HC3"):
        scores = _inflated_by_leverage(fit, 0.5 if options.kind == "HC2" else 1.0)
    middle = meat(objective.design.rows, scores, options, n, len(fit.coordinates.names))
    return repaired(Covariance(bread @ middle @ bread / n**2, hessian), fit.coordinates.matrix)


def repaired(covariance: Covariance, to_params: Array) -> Covariance:
    """The covariance, made semidefinite if a variance is negative, as two-way ones can be."""
    if np.all(np.einsum("ij,ij->i", to_params @ covariance.matrix, to_params) >= 0):
        return covariance
    spread = np.sqrt(np.abs(np.diagonal(covariance.matrix)))
    spread[spread == 0] = 1.0
    values, axes = np.linalg.eigh(covariance.matrix / np.outer(spread, spread))
    axes = spread[:, None] * axes
    notes = covariance.notes
    if values[0] < -1e-8 * values[-1]:
        message = "The covariance gave a negative variance; its negative eigenvalues were set to 0."
        notes += (warn(message, InferenceWarning),)
    return replace(covariance, matrix=(axes * values.clip(0)) @ axes.T, notes=notes)


def meat(rows: Rows, scores: Scores, options: CovarianceOptions, n: float, k: int) -> Array:
    """The variance of the sum of the weighted scores, with its small-sample factor."""
    if options.kind == "cluster":
        return _cluster_meat(rows, scores, options, (n - 1) / (n - k))
    if options.kind == "HAC":
        total = _autocorrelated_meat(rows.whole(), scores, options)
        return total * (n / (n - k) if options.use_correction else 1.0)
    total = rows.sum(lambda block: gram(scores(block), block.squared_weights()), k)
    return total * (n / (n - k) if options.kind == "HC1" else 1.0)


def _inflated_by_leverage(fit: Fit, power: float) -> Scores:
    """Scores over (1 − h)^power, for h the hat value of the loss's IRLS form."""
    predictor, theta, scores = fit.objective.predictor, fit.theta, fit.scores()
    inverse = positive_inverse(fit.objective.hessian(theta, working=True) * fit.nobs)
    root = np.linalg.cholesky(inverse)

    def inflated(block: Block) -> Array:
        weights = block.weigh(predictor.loss.working_weights(block.y, *predictor(block, theta)))
        if block.counts is not None:
            weights = weights / block.counts
        room = 1 - weights * squared_row_norms(block.X, root)
        # A row that has a coefficient to itself has no residual, and adds nothing.
        return scores(block) * np.where(room > 1e-9, room, np.inf)[:, None] ** -power

    return inflated


def group_sums(codes: Array, values: Array) -> tuple[Array, Array]:
    """The distinct codes, and the sum of the rows of ``values`` for each."""
    order = np.argsort(codes, kind="stable")
    codes = codes[order]
    starts = np.flatnonzero(np.diff(codes, prepend=-1))
    return codes[starts], np.add.reduceat(values[order], starts, axis=0)


def cluster_scores(rows: Rows, scores: Scores, groups: tuple[Any, ...], width: int) -> list[Array]:
    """The weighted scores summed by cluster, for each way and, with two, for their crossing."""
    for way, codes in enumerate(groups):
        rows = rows.with_extra(f"cluster{way}", codes)
    ways = len(groups)

    def block_sums(block: Block) -> list[tuple[Array, Array]]:
        weighted = block.weigh(scores(block).T).T
        codes = [block.extra[f"cluster{way}"].astype(np.int64) for way in range(ways)]
        if ways == 2:
            codes.append((codes[0] << 31) + codes[1])
        return [group_sums(each, weighted) for each in codes]

    by_way = zip(*rows.map(block_sums, width), strict=True)
    return [group_sums(*map(np.concatenate, zip(*parts, strict=True)))[1] for parts in by_way]


def _cluster_meat(rows: Rows, scores: Scores, options: CovarianceOptions, factor: float) -> Array:
    """Two ways add up, less their crossing (Cameron, Gelbach and Miller, 2011)."""
    terms = [
        sums.T @ sums * (factor * len(sums) / (len(sums) - 1) if options.use_correction else 1.0)
        for sums in cluster_scores(rows, scores, options.groups, rows.n_columns)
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


def few_clusters_note(*counts: int) -> tuple[str, ...]:
    """A warning if any way of clustering has too few groups; a count of zero means no clusters."""
    n_groups = min(filter(None, counts), default=FEW_CLUSTERS)
    if n_groups >= FEW_CLUSTERS:
        return ()
    message = (
        f"There are only {n_groups} clusters. With fewer than {FEW_CLUSTERS}, clustered errors "
        "tend to be too small and tests reject too often."
    )
    return (warn(message, InferenceWarning),)
