"""Poisson regression with absorbed effects on Dask: a Newton step in everything at each pass."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from mmstats._estimators.absorbed.fit import AbsorbedFit
from mmstats._estimators.absorbed.partitioned import (
    PartitionedSample,
    on_rows,
    overall,
    stacked,
    sums_by_level,
)
from mmstats._estimators.absorbed.sample import dropping_causes
from mmstats._estimators.base import Estimator
from mmstats._estimators.likelihood import foresee_null_loss
from mmstats._linalg.design import Design
from mmstats._linalg.effects import Effects, Term
from mmstats._linalg.grouping import Sums, group_sums, merged_sums
from mmstats._linalg.matrix import gram
from mmstats._linalg.rows import Block
from mmstats._losses.base import NO_AUX, Loss
from mmstats._messages import listed
from mmstats._solvers.absorbed import minimize_absorbed
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import TOLERANCE, Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import DataError

_MAXITER = 60


@dataclass(frozen=True, kw_only=True)
class PartitionedCountFit(AbsorbedFit):
    """``alpha`` are the effects that go with the conditioned columns."""

    alpha: Array = field(repr=False)
    curvature: Array = field(repr=False)

    def hessian(self) -> Array:
        return self.curvature


class _Point(NamedTuple):
    """Slopes and effects, or a step in them. ``starts`` has where each factor's effects begin."""

    starts: Array
    theta: Array
    alpha: Array

    def times(self, block: Block) -> Array:
        return block.X @ self.theta + on_rows(self.starts, self.alpha, block)

    def eta(self, block: Block) -> Array:
        return self.times(block) + (0.0 if block.offset is None else block.offset)

    def moved(self, step: _Point, share: float) -> _Point:
        theta, alpha = self.theta + share * step.theta, self.alpha + share * step.alpha
        return _Point(self.starts, theta, alpha)


class _Newton(NamedTuple):
    """At a point: ``between`` has the effects that fit each column under its curvature."""

    step: _Point
    decrement: float
    hessian: Array
    between: Array


def fit_counts(estimator: Estimator, sample: PartitionedSample) -> PartitionedCountFit:
    design, loss, controls = sample.conditioned.design, estimator.loss(sample), estimator.controls
    foresee_null_loss(estimator, sample)
    shape, tol = tuple(term.size for term in sample.effects.terms), controls.tol or TOLERANCE
    limit = _MAXITER if controls.maxiter is None else controls.maxiter
    trial, share, history = _start(sample, loss, shape), 1.0, list[float]()
    point, newton, optimality = trial, None, np.inf
    for _ in range(limit + _MAXITER):
        work = partial(_sums, loss, shape, trial, newton and newton.step)
        (_, totals), (_, products), *sums = design.rows.reduce(work, merged_sums, design.n_columns)
        value, falls, others = totals[0] / sample.nobs
        if newton and not value <= history[-1] + 1e-13 * abs(history[-1]):
            trial = point.moved(newton.step, share := share / 4)
            continue
        # The step only lowered some zeros' means, as it could for ever.
        if newton and falls * sample.nobs > 0.25 and others < 1e-10 * falls:
            raise _separation(sample, newton.step)
        point, newton = trial, _newton(sample, products[0], sums)
        optimality = float(np.sqrt(newton.decrement / loss.unit(NO_AUX)))
        history.append(float(value))
        if optimality <= tol or len(history) > limit:
            break
        trial = point.moved(newton.step, share := 1.0)
    assert newton is not None
    record = Convergence("newton", optimality <= tol, len(history) - 1, optimality, tuple(history))
    local = Design(design.rows.transformed(partial(_local, point, newton.between)), sample.nobs)
    local.gram = design.gram
    fit = AbsorbedFit.of(estimator, sample, loss, Solution(point.theta, history[-1], record))
    given: dict[str, Any] = vars(fit) | {"objective": Objective(local, loss)}
    return PartitionedCountFit(**given, alpha=point.alpha, curvature=newton.hessian)


def _start(sample: PartitionedSample, loss: Loss, shape: tuple[int, ...]) -> _Point:
    """The slopes of a sample, and the effects that are best for them on all the rows."""
    rows, effects = sample.conditioned.design.rows, sample.effects
    theta = _pilot(rows.sample(200_000), loss, shape)
    ((_, totals),) = rows.reduce(partial(_cell_totals, shape, theta), merged_sums)
    counts, exposures = totals.T
    if not np.all((exposures > 0) & np.isfinite(exposures)):
        raise DataError(
            "The means overflow. If the offset is an exposure, pass it as exposure=; otherwise "
            "look for wild values among the predictors."
        )
    cells = Block(np.empty((counts.size, 0)), counts, offset=np.log(exposures))
    found = minimize_absorbed(
        cast(Any, type(loss))(counts.mean()), cells, effects, Controls(tol=1e-6)
    )
    return _Point(sample.starts, theta, found.alpha)


def _pilot(block: Block, loss: Loss, shape: tuple[int, ...]) -> Array:
    effects = Effects(map(Term, block.extra["levels"], shape)).take(slice(None))
    bare = replace(block, X=block.X[:, :0], weights=None)
    kept = np.flatnonzero(dropping_causes(bare, effects, loss, True) == 0)
    theta = np.zeros(block.X.shape[1])
    if kept.size < 20 * theta.size:
        return theta
    found = minimize_absorbed(loss, block.take(kept), effects.take(kept), Controls(tol=1e-4))
    usable = found.convergence.converged and np.abs(block.X @ found.theta).max() < 30
    return found.theta if usable else theta


def _by_cell(shape: tuple[int, ...], block: Block, values: Array) -> Sums:
    return group_sums(np.ravel_multi_index(tuple(block.extra["levels"]), shape), values)


def _cell_totals(shape: tuple[int, ...], theta: Array, block: Block) -> list[Sums]:
    with np.errstate(over="ignore"):
        means = np.exp(block.X @ theta + (0.0 if block.offset is None else block.offset))
    return [_by_cell(shape, block, block.weigh(np.array([block.y, means])).T)]


def _sums(
    loss: Loss, shape: tuple[int, ...], point: _Point, last: _Point | None, block: Block
) -> list[Sums]:
    """The loss and the last step's squares; then what a step needs, overall, by cell and level."""
    eta, moves = point.eta(block), np.zeros(len(block)) if last is None else last.times(block)
    falls = (block.y == 0) & (moves < 0)
    with np.errstate(over="ignore", invalid="ignore"):
        means, value = np.exp(eta), block.total(loss.value(block.y, eta, NO_AUX))
        weights, resid = block.weigh(means), block.weigh(block.y - means)
        return [
            overall(np.array([value, moves**2 @ falls, moves**2 @ ~falls])),
            overall(np.vstack([gram(block.X, weights), resid @ block.X])),
            _by_cell(shape, block, weights),
            *sums_by_level(block, np.vstack([block.X.T * weights, resid])),
        ]


def _newton(sample: PartitionedSample, products: Array, sums: list[Sums]) -> _Newton:
    (_, weights), by_level = sums[0], stacked(sums[1:])
    typical = np.sqrt(np.append(np.diagonal(products), weights.sum()) * weights.sum()) / sample.nobs
    solved = sample.effects.normal(weights).inverse(by_level, typical)
    profiled = (products - solved @ by_level[:-1].T) / sample.nobs
    hessian, pull = (profiled[:-1] + profiled[:-1].T) / 2, profiled[-1]
    scales = np.sqrt(np.diagonal(products) / sample.nobs)
    theta = np.linalg.lstsq(hessian / np.outer(scales, scales), pull / scales)[0] / scales
    decrement = abs(pull @ theta) + abs(solved[-1] @ by_level[-1]) / sample.nobs
    step = _Point(sample.starts, theta, solved[-1] - theta @ solved[:-1])
    return _Newton(step, float(decrement), hessian, solved[:-1])


def _local(point: _Point, between: Array, block: Block) -> Block:
    """The profile's local form: see `AbsorbedFit`."""
    X = block.X - on_rows(point.starts, between, block).T
    return replace(block, X=X, offset=point.eta(block) - X @ point.theta)


def _separation(sample: PartitionedSample, step: _Point) -> DataError:
    basis = sample.conditioned.basis
    sizes = np.abs(basis.to_columns @ step.theta)
    sizes *= np.sqrt(np.diagonal(sample.within.gram))[basis.kept]
    names = sample.names(basis.kept[sizes > 1e-3 * sizes.max()])
    return DataError(
        f"Separation: with the absorbed effects, {listed(names)} "
        "predicts some zero counts perfectly, so it has no finite estimate. On Dask data those "
        "rows are not dropped for you: leave them out with subset=, and that term with them."
    )
