"""CR2 and CR3: each cluster's scores, enlarged by what its own leverage took from them.

A cluster's block of the hat matrix has low rank, so every power of it follows from the
cluster's cross-products (Bell and McCaffrey, 2002; Pustejovsky and Tipton, 2018).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.effect_counts import is_nested
from mmstats._inference.fit import Fit
from mmstats._inference.freedom import Freedom
from mmstats._inference.unequal_root import corrected_columns
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects
from mmstats._linalg.matrix import block_diagonal, dense
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._messages import listed, warn
from mmstats._solvers.objective import Objective
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_MOST_CELLS = 1.5e8
_BATCH_CELLS = 1 << 21
# With less than this left of one minus its leverage, a cluster alone determines a direction.
_SINGULAR = 1e-9


class _Hat(NamedTuple):
    """The columns of a working model: the fit's own ``width``, then any that are only nuisance.

    ``cross(rows, weights)`` is the curvature of some rows; ``more`` has the nuisance scores.
    """

    cross: Callable[[Array | slice, Array | None], Array]
    width: int
    more: Array | None = None
    # A plain likelihood's columns, working weights and slopes.
    likelihood: tuple[Array, Array, Array] | None = None


def _check_size(cells: float, what: str) -> None:
    if cells > _MOST_CELLS:
        raise NotImplementedError(
            f"CR2 and CR3 are too costly with {what}. Absorb the factors that lie within clusters, "
            "or use plain clustered errors, which serve well with many clusters."
        )


def _crossing_effects(effects: Effects, codes: Array, weights: Array | None) -> Array:
    """The columns, (k, n), of the effects that span clusters, less their fit by the others."""
    nested = [term for term in effects.terms if is_nested(term, codes)]
    others = [term for term in effects.terms if term not in nested]
    count = sum(term.size for term in others)
    what = f"{count:,} absorbed effects that span clusters"
    _check_size(count * max(codes.size, count**2 * (codes.max() + 1) / 100), what)
    columns, at = np.zeros((count, codes.size)), 0
    for term in others:
        for column in term.columns:
            values = 1.0 if column is None else column / (np.abs(column).max() or 1.0)
            columns[at + term.codes.astype(np.intp), np.arange(codes.size)] = values
            at += term.n_levels
    if nested and count:
        Effects(nested).normal(weights).sweep(columns)
    return columns[np.abs(columns).max(axis=1, initial=0) > 1e-9]


def _hat(fit: Fit, block: Block, codes: Array) -> _Hat:
    objective, loss = fit.objective, fit.objective.loss
    if loss.n_outputs > 1:

        def hessian(rows: Array | slice, weights: Array | None) -> Array:
            part = replace(block.take(rows), weights=None if weights is None else weights[rows])
            return Objective(Design(MemoryRows(part), 1.0), loss).hessian(fit.theta)

        return _Hat(hessian, objective.n_coefs)
    X, working, more = dense(block.X), None, None
    width = X.shape[1]
    if not loss.separable:  # It sees no constant, which is as if it had fitted one.
        X = np.column_stack([X - block.total(X.T) / block.total_weight(), np.ones(len(X))])
    elif not (loss.quadratic or loss.cornered):
        working = fit.working_weights()(block).clip(0)
        if not loss.sees_constant:  # Its aux has fitted one.
            X = np.column_stack([X, np.ones(len(X))])
            more = loss.slope(block.y, *objective.predictor(block, fit.theta))[:, None]
    if fit.effects is not None:
        weights = block.weights if working is None else block.weigh(working + 1e-12 * working.max())
        if len(columns := _crossing_effects(fit.effects, codes, weights)):
            slope = block.extra.get("slope")
            if slope is None:
                slope = loss.slope(block.y, *objective.predictor(block, fit.theta))
            X, more = np.hstack([X, columns.T]), (columns * slope).T
    Z = X if working is None else X * np.sqrt(working)[:, None]

    def cross(rows: Array | slice, weights: Array | None) -> Array:
        part = Z[rows]
        return part.T @ (part if weights is None else part * weights[rows, None])

    if loss.likelihood and working is not None and fit.effects is None:
        slope = loss.slope(block.y, *objective.predictor(block, fit.theta))
        return _Hat(cross, width, more, (X, working, slope))
    return _Hat(cross, width, more)


def _whitener(total: Array) -> Array:
    """R with Rᵀ total R = I, on the directions that the total has."""
    size = np.sqrt(np.diagonal(total))
    size = np.where(size > 0, size, 1.0)
    values, axes = np.linalg.eigh(total / np.outer(size, size))
    used = values > 1e-12 * values[-1]
    return axes[:, used] / np.sqrt(values[used]) / size[:, None]


def _inflation(crosses: Array, metric: Array | None, kind: str) -> Array:
    """(I − crosses @ metric) to the power −½ or −1, and zero where that does not exist."""
    values, axes = np.linalg.eigh(crosses)
    left = axes * np.sqrt(values.clip(0))[:, None]
    if metric is not None:
        values, axes = np.linalg.eigh(_t(left) @ metric @ left)
        left = left @ axes
    room = np.maximum(1 - values, _SINGULAR)
    gain = np.where(room > _SINGULAR, 1 / (room + np.sqrt(room) * (kind == "CR2")), -1.0)
    change = (left * gain[:, None]) @ _t(left)
    return np.eye(crosses.shape[1]) + (change if metric is None else change @ metric)


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _sums(codes: Array, values: Array, weights: Array | None) -> Array:
    from scipy.sparse import csc_array

    weights = np.ones(codes.size) if weights is None else weights
    return csc_array((weights, codes, np.arange(codes.size + 1))) @ values


def _members(codes: Array, count: int) -> list[Array]:
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes))[:-1])


def corrected_sums(fit: Fit, scores: Array, options: CovarianceOptions) -> tuple[Array, Freedom]:
    """Each cluster's corrected sum of the rows' unweighted scores, and how those sums covary.

    The working model takes rows as independent and, whatever their ``weights``, equally noisy.
    Uneven weights then double the columns: the hat matrix has them on one side only.
    """
    block, codes, count = fit.objective.design.rows.whole(), options.groups[0], options.n_groups[0]
    hat, kind, size = _hat(fit, block, codes), options.kind, scores.shape[1]
    counts = np.ones(len(block)) if block.counts is None else block.counts
    uneven = block.weights is not None and np.ptp(block.weights / counts) > 1e-12
    powers = [block.counts, block.weights, block.squared_weights()] if uneven else [block.weights]
    total = hat.cross(slice(None), block.weights)
    root, width = _whitener(total), hat.width
    free = root.shape[1]
    _check_size(3.0 * count * width * free, f"{count:,} clusters and {len(total):,} columns")
    if hat.more is not None:
        scores = np.hstack([scores, hat.more])
    sums = [_sums(codes, scores, weights) for weights in powers[:2]]
    found, spare = sums[-1][:, :size], len(total) - width - (scores.shape[1] - size)
    pulls = np.hstack(
        [np.hstack([s[:, :width], s[:, size:], np.zeros((count, spare))]) @ root for s in sums]
    )
    metric, variance = np.eye(free), np.eye(free)
    if uneven:
        variance = root.T @ hat.cross(slice(None), powers[2]) @ root
        metric = np.block([[-variance, metric], [metric, 0 * metric]])
    # The coefficients' directions, each with a variance of one under the working model.
    axes = _whitener(root[:width] @ variance @ root[:width].T)
    onto, loadings = axes.T @ root[:width], np.zeros((size, 1, axes.shape[1]))
    loadings[:width, 0] = root[:width] @ variance @ onto.T
    members, step = _members(codes, count), max(_BATCH_CELLS // len(metric) ** 2, 1)
    own, shared = [], []
    for at in range(0, count, step):
        batch = members[at : at + step]
        parts = [root.T @ np.array([hat.cross(rows, w) for rows in batch]) @ root for w in powers]
        crosses = np.block([parts[:2], parts[1:]]) if uneven else parts[0]
        if uneven and kind == "CR3":
            inflation = np.concatenate([0 * parts[1], _inflation(parts[1], None, kind)], axis=2)
        else:
            inflation = _inflation(crosses, metric if uneven else None, kind)[:, -free:]
        moved = np.einsum("gij,gj->gi", inflation, pulls[at : at + step])
        shared.append(onto @ inflation @ crosses)
        own.append(shared[-1] @ _t(onto @ inflation))
        if hat.likelihood is not None and kind == "CR2" and not uneven:
            (X, working, slope), rooms = hat.likelihood, 1 - np.linalg.eigvalsh(crosses)[:, -1]
            for k in np.flatnonzero((rooms > 1e-6) & crosses.any(axis=(1, 2))):
                rows = batch[k]
                columns, weights = root.T @ X[rows].T, counts[rows] * working[rows]
                corrected = corrected_columns(columns, working[rows], weights, rooms[k])
                moved[k], corrected = corrected @ (counts[rows] * slope[rows]), onto @ corrected
                shared[-1][k] = (corrected * weights) @ columns.T
                own[-1][k] = (corrected * weights) @ corrected.T
        found[at : at + step, :width] = moved @ (total[:width] @ root).T
    # Scales and the like have no columns: each cluster has its even share of them.
    found[:, width:] *= (count / (count - 1)) ** (0.5 if kind == "CR2" else 1.0)
    return found, Freedom(loadings, np.concatenate(own), np.concatenate(shared), metric)


def corrected_meat(
    fits: Sequence[Fit], scores: Sequence[Array], options: CovarianceOptions
) -> tuple[Array, Freedom]:
    """The variance of the summed scores of fits to the same rows, side by side."""
    found = [corrected_sums(*pair, options) for pair in zip(fits, scores, strict=True)]
    sums = np.hstack([each for each, _ in found])
    return sums.T @ sums, found[0][1].side_by_side(len(fits))


def corrected_sandwich(
    fits: Sequence[Fit], hessian: Array, options: CovarianceOptions
) -> Covariance:
    """CR2 or CR3 of fits to the same rows, given the Hessian of their mean losses."""
    first = fits[0]
    scores = [fit.scores()(fit.objective.design.rows.whole()) for fit in fits]
    meat, freedom = corrected_meat(fits, scores, options)
    if first.objective.loss.separable:
        size = np.sqrt(np.outer(*[np.abs(np.diagonal(hessian))] * 2))
        bread = np.linalg.inv(hessian / size) / size / first.nobs
        matrix = bread @ meat @ bread.T
    elif (moves := _left_out(first, options)) is not None:
        matrix = moves.T @ moves
    else:
        return undefined(len(hessian), "without one of the clusters the fit has no optimum.")
    return Covariance(matrix, hessian, unseen_note(fits, freedom), freedom=freedom)


def _left_out(fit: Fit, options: CovarianceOptions) -> Array | None:
    """How theta moves without each cluster: a loss that couples its rows is solved again."""
    block, moves = fit.objective.design.rows.whole(), []
    for cluster in range(options.n_groups[0]):
        part = block.take(np.flatnonzero(options.groups[0] != cluster))
        rest = Design(MemoryRows(part, False), part.total_weight())
        # The metric of all the rows, which the loss's constant has been taken out of.
        rest.gram, rest.constant = fit.objective.design.gram, fit.objective.design.constant
        found = fit.solve(Objective(rest, fit.objective.loss), fit.theta)
        if not found.convergence.converged:
            return None
        moves.append(found.theta - fit.theta)
    return np.array(moves)


def unseen_note(fits: Sequence[Fit], freedom: Freedom) -> tuple[str, ...]:
    """Name the coefficients that no correction can serve, as with one treated cluster."""
    to_params = dense(block_diagonal([fit.coordinates.matrix for fit in fits]))
    unseen = np.asarray(freedom.unseen(to_params).reshape(len(fits), -1).any(axis=0))
    if not (
        names := [
            name
            for name, lost in zip(fits[0].coordinates.names, unseen, strict=True)
            if lost and name
        ]
    ):
        return ()
    note = (
        f"The errors of {listed(names)} are too small: they rest on a single cluster, as its own "
        "dummy does, and no clustered covariance can see the noise of a cluster that it fits."
    )
    # A full set of the clusters' dummies is there as a control, and not to be tested.
    return (warn(note, InferenceWarning) if 2 * len(names) < len(freedom.own) else note,)
