"""The terms of a check loss, one for each row and level, without ever stacking them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from mmstats._linalg.matrix import append_columns, dense, squared_row_norms, stack_rows, take_rows
from mmstats._linalg.rows import Block
from mmstats._losses.check import Check
from mmstats._solvers.linear.program import Program
from mmstats._solvers.objective import Objective, Predictor
from mmstats._solvers.smooth import pilot_size
from mmstats._typing import Array, Matrix


class _Kept(NamedTuple):
    """The terms that one block keeps at one level, for all objectives."""

    owner: Array
    rows: Matrix
    target: Array
    lower: Array
    upper: Array


class CheckTerms:
    """A `Foldable` for objectives with a `Check` loss."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._loss = objective, cast(Check, objective.loss)
        self._design, self._tilt = objective.design, objective.tilt
        self.n_terms = self._design.n_rows * self._loss.n_levels
        self.root = objective.whitener()
        self._sample = self._design.rows.sample(pilot_size(objective))
        self.noise = 1e-14 * float(np.abs(self._sample.y[..., :2000]).mean())
        # The centres of the last fold, with each block's signs there, which its audit needs again.
        self._folded: tuple[Array | None, dict[int, list[Array]]] = None, {}

    def select(self, which: Array) -> CheckTerms:
        return CheckTerms(self._objective.replicates(which))

    def fold(self, centres: Array, count: int, suspects: list[Array]) -> Program:
        predictor, rows = self._objective.predictor, self._design.rows
        root, widths = None, np.full((len(centres), 1), np.inf)
        sides: list[Array] = []
        if 1.3 * count < self.n_terms:
            root = self._design.root if len(suspects) > 1 or self._design.is_uneven else None
            levels = list(_distances(predictor, self._sample, centres, root))
            pooled = np.concatenate([distance for _, _, distance in levels], axis=-1)
            rank = min(int(count / self.n_terms * pooled.shape[-1]) + 1, pooled.shape[-1] - 1)
            widths = np.partition(pooled, rank, axis=-1)[:, rank, None] * (1 + 1e-9)
            if len(suspects) > 1 and len(levels) > 1:
                sides = [_sides(resid, rank // (2 * len(levels))) for _, resid, _ in levels]
        gather = partial(_gather, predictor, centres, widths, sides, suspects, root, rows.in_memory)
        kept_by_block, linears, signs = zip(*rows.map(gather, len(centres)), strict=True)
        self._folded = centres, dict(signs) if rows.in_memory else {}
        kept = [piece for pieces in kept_by_block for piece in pieces]
        matrix = stack_rows([piece.rows for piece in kept])
        owner, target, lower, upper = (
            np.concatenate([getattr(piece, name) for piece in kept])
            for name in ("owner", "target", "lower", "upper")
        )
        weight = self._design.total_weight * self._loss.n_levels
        linear = sum(linears) / weight
        if self._tilt is not None:
            linear = linear + self._tilt
        if len(centres) == 1:
            return Program(matrix, target, lower / weight, upper / weight, linear[0])
        padded = _padder(owner, len(centres), centres.shape[1])
        bounds = padded(lower / weight), padded(upper / weight)
        return Program(padded(dense(matrix)), padded(target), *bounds, linear)

    def audit(self, centres: Array, thetas: Array) -> tuple[Array, Array]:
        signs = self._folded[1] if centres is self._folded[0] else {}
        audit = partial(_audit, self._objective.predictor, centres, thetas, signs)
        value, crossed = self._design.rows.sum(audit, len(centres))
        weight = self._design.total_weight * self._loss.n_levels
        return value / weight, crossed / weight


def _residuals(predictor: Predictor, block: Block, thetas: Array) -> Iterator[tuple[Array, Array]]:
    return cast(Check, predictor.loss).residuals(block.y, *predictor(block, thetas))


def _distances(
    predictor: Predictor, block: Block, centres: Array, root: Array | None
) -> Iterator[tuple[Array, Array, Array]]:
    """Each level, its residuals, and how far θ must move for each of them to change sign."""
    slack = None if root is None else 1 / np.sqrt(squared_row_norms(block.X, root) + 1e-12)
    for q, resid in _residuals(predictor, block, centres):
        distance = np.abs(resid)
        if slack is not None:
            distance *= slack
        if block.weights is not None and block.weights.ndim > 1 and not block.weights.min() > 0:
            distance += (block.weights == 0) * 1e300
        yield q, resid, distance


def _sides(resid: Array, rank: int) -> Array:
    """How far one level's nearest terms lie below its plane, and above it.

    A level in a gap of the density has no term in the common band, and so nothing to hold it.
    """
    apart = np.where([resid <= 0, resid > 0], np.abs(resid), np.inf)
    return np.partition(apart, rank, axis=-1)[..., rank, None]


def _gather(
    predictor: Predictor,
    centres: Array,
    widths: Array,
    sides: list[Array],
    suspects: list[Array],
    root: Array | None,
    with_signs: bool,
    block: Block,
) -> tuple[list[_Kept], Array, tuple[int, list[Array]]]:
    contrasts = cast(Check, predictor.loss).contrasts
    others = [_residuals(predictor, block, suspect) for suspect in suspects]
    pieces, pooled, sums, signs = [], np.zeros((1, 1)), [], []
    for k, (q, resid, distance) in enumerate(_distances(predictor, block, centres, root)):
        near, below = distance <= widths, resid <= 0
        if sides:
            near |= np.abs(resid) <= np.where(below, *sides[k])
        signs += [below] * with_signs
        for other in others:
            near |= (next(other)[1] <= 0) != below
        flat = np.flatnonzero(near)
        owner, row = np.divmod(flat, len(block))
        weights = np.ones(flat.size)
        if block.weights is not None:
            weights = block.weights[row] if block.weights.ndim == 1 else block.weights[owner, row]
        level = q[owner, 0] if q.ndim > 1 else q
        matrix = append_columns(take_rows(block.X, row), contrasts[k : k + 1].repeat(flat.size, 0))
        target = resid.ravel()[flat]
        pieces.append(_Kept(owner, matrix, target, weights * (level - 1), weights * level))
        duals = np.subtract(q, below, out=distance)
        duals.ravel()[flat] = 0.0
        pooled = pooled + duals if k else duals
        if contrasts.size:
            sums.append(block.total(duals))
    aux_part = np.stack(sums, axis=-1) @ contrasts if sums else np.zeros(0)
    linear = predictor.gradient(block, centres, block.weigh(pooled), aux_part)
    return pieces, linear, (block.start, signs)


def _audit(
    predictor: Predictor, centres: Array, thetas: Array, signs: dict[int, list[Array]], block: Block
) -> tuple[Array, Array]:
    value, crossed = np.zeros((2, len(centres)))
    before = signs.get(block.start) or (
        old <= 0 for _, old in _residuals(predictor, block, centres)
    )
    for (q, resid), below in zip(_residuals(predictor, block, thetas), before, strict=True):
        changed = (resid <= 0) != below
        signed = block.total(resid)
        size = np.abs(resid, out=resid)
        value += 0.5 * block.total(size) + (q[..., 0] - 0.5) * signed
        size *= changed
        crossed += block.total(size)
    return value, crossed


def _padder(owner: Array, count: int, least: int) -> partial[Array]:
    """A function that lays the kept terms out by objective, padded with zeros."""
    order = np.argsort(owner, kind="stable")
    lengths = np.bincount(owner, minlength=count)
    length = max(int(lengths.max()), least)
    shift = np.arange(count) * length - (np.cumsum(lengths) - lengths)
    places = np.empty_like(order)
    places[order] = np.arange(owner.size) + np.repeat(shift, lengths)
    return partial(_scatter, places, (count, length))


def _scatter(places: Array, shape: tuple[int, int], values: Array) -> Array:
    padded = np.zeros((shape[0] * shape[1], *values.shape[1:]))
    padded[places] = values
    return padded.reshape(*shape, *values.shape[1:])
