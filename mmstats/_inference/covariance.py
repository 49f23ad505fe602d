"""Sandwich covariances for any loss: heteroskedastic, clustered and autocorrelated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmstats._inference.clusters import MOST_LEVERAGE, Curvature, cluster_scores
from mmstats._inference.fit import Fit, Scores
from mmstats._linalg.matrix import dense, gram, inverse_root, positive_inverse, squared_row_norms
from mmstats._linalg.rows import Block, Rows
from mmstats._messages import listed, warn
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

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
    # Columns for the moves of the estimates that a mass point holds, and for the free ones.
    axes: tuple[Array, Array] | None = None

    def holds(self, rows: Array) -> Array:
        """Which combinations a mass point holds in place, so that they have no error."""
        if self.axes is None:
            return np.zeros(len(rows), dtype=bool)
        held, free = (np.linalg.norm(rows @ each, axis=1) for each in self.axes)
        return free < 1e-7 * held

    def masked(self, mask: Covariance | None) -> Covariance:
        """This covariance with the NaNs, axes and notes of the mask, whose other entries are 0."""
        if mask is None:
            return self
        notes = mask.notes + self.notes
        return replace(self, matrix=self.matrix + mask.matrix, notes=notes, axes=mask.axes)

    def mapped(self, rows: Array) -> Covariance:
        """The covariance of ``rows @ theta``, which is NaN only where they touch a NaN."""
        unknown = np.isnan(np.diagonal(self.matrix))
        matrix = rows @ np.where(unknown | unknown[:, None], 0.0, self.matrix) @ rows.T
        lost = (rows[:, unknown] != 0).any(axis=1)
        matrix[lost] = matrix[:, lost] = np.nan
        axes = self.axes and (rows @ self.axes[0], rows @ self.axes[1])
        return replace(self, matrix=matrix, hessian=None, axes=axes)


def undefined(size: int, reason: str) -> Covariance:
    note = warn(f"Standard errors are not defined: {reason}", InferenceWarning)
    return Covariance(np.full((size, size), np.nan), notes=(note,))


def sandwich(
    fit: Fit, options: CovarianceOptions, hessian: Array | None = None, jackknife: bool = False
) -> Covariance:
    """H⁻¹ M H⁻¹ / n for the meat M that the options name; H⁻¹ / n for ``"nonrobust"``.

    ``jackknife`` corrects clusters by their leverage rather than by a common factor.
    """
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
        scores = _inflated_by_leverage(fit, bread, 0.5 if options.kind == "HC2" else 1.0)
    curvatures = [fit.working_weights()] if jackknife else []
    middle = meat(objective.design.rows, scores, options, n, len(fit.coordinates.names), curvatures)
    found = Covariance(bread @ middle @ bread / n**2, hessian, _lone_rows_note(fit))
    return repaired(found, fit.coordinates.matrix)


def _lone_rows_note(fit: Fit) -> tuple[str, ...]:
    """Name the coefficients that rest on a row which the fit must pass through."""
    design, loss = fit.objective.design, fit.objective.loss
    if not (design.rows.in_memory and loss.separable and loss.n_outputs == 1 and design.is_uneven):
        return ()

    def lone(block: Block) -> Array:
        rows = np.flatnonzero(block.weigh(design.leverage(block)) > (1 - 1e-7) * fit.nobs)
        return dense(block.X[rows]) @ design.root

    directions = np.vstack(design.rows.map(lone, design.n_columns))
    if not directions.size:
        return ()
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    loadings = fit.coordinates.matrix[:, : design.n_columns] @ design.root
    on_lone, whole = ((loadings @ directions.T) ** 2).sum(axis=1), (loadings**2).sum(axis=1)
    labels = np.array(fit.coordinates.names, dtype=object)
    names, wholly = labels[on_lone > 0.25 * whole], labels[on_lone > (1 - 1e-9) * whole]
    note = (
        f"The errors of {listed(names)} are too small: they rest on a single row, as the dummy of "
        "a level seen once does, and a sandwich cannot see the noise of a row that it fits exactly."
    )
    if wholly.size:
        note += f" Those of {listed(wholly)} are rounding noise, and their tests mean nothing."
        warn(note, InferenceWarning)
    return (note,) if names.size else ()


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


def meat(
    rows: Rows,
    scores: Scores,
    options: CovarianceOptions,
    n: float,
    k: int,
    curvatures: Sequence[Curvature] = (),
) -> Array:
    """The variance of the sum of the weighted scores, with its small-sample correction.

    For clusters that is Stata's factor or, given ``curvatures``, each cluster's own leverage.
    """
    if options.kind == "cluster":
        return _cluster_meat(rows, scores, options, (n - 1) / (n - k), curvatures)
    if options.kind == "HAC":
        total = _autocorrelated_meat(rows.whole(), scores, options)
        return total * (n / (n - k) if options.use_correction else 1.0)
    total = rows.sum(lambda block: gram(scores(block), block.squared_weights()), k)
    return total * (n / (n - k) if options.kind == "HC1" else 1.0)


def _inflated_by_leverage(fit: Fit, bread: Array, power: float) -> Scores:
    """Scores over (1 − h)^power, for h a row's IRLS weight times its pull on its own fit.

    That is the usual hat value where the IRLS weights are the second derivatives. For a robust
    loss, whose Hessian is smaller, it is larger, as the bias of the scores is.
    """
    scores, working, width = fit.scores(), fit.working_weights(), fit.objective.n_coefs
    plain = inverse_root(fit.objective.hessian(fit.theta, working=True))
    roots, n = (plain, np.linalg.cholesky(bread[:width, :width])), fit.nobs

    def inflated(block: Block) -> Array:
        weights = block.weigh(working(block)) / (n if block.counts is None else n * block.counts)
        usual, own = (weights * squared_row_norms(block.X, root) for root in roots)
        room = 1 - np.minimum(own, np.maximum(usual, MOST_LEVERAGE))
        # A row that has a coefficient to itself has no residual, and adds nothing.
        return scores(block) * np.where(room > 1e-9, room, np.inf)[:, None] ** -power

    return inflated


def _cluster_meat(
    rows: Rows,
    scores: Scores,
    options: CovarianceOptions,
    factor: float,
    curvatures: Sequence[Curvature],
) -> Array:
    """Two ways add up, less their crossing (Cameron, Gelbach and Miller, 2011)."""
    jackknife = curvatures if options.use_correction else ()
    terms = [
        sums.T
        @ sums
        * (
            factor * len(sums) / (len(sums) - 1)
            if options.use_correction and not jackknife
            else 1.0
        )
        for sums in cluster_scores(rows, scores, options.groups, jackknife)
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
