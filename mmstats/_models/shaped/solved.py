"""A shaped fit together with its rows: what errors and resampling need."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mmstats._inference.bootstrap import Plan, run_batches
from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.equalities import covariance_on
from mmstats._inference.fit import Fit
from mmstats._inference.shaped_bootstrap import response_sampler, smoothed_pilot, with_response
from mmstats._losses.check import Check
from mmstats._models.shaped.setup import Estimate, Setup
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.curve import Curve, CurveTable
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.path import fit_at_alphas
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

_MOST_BAND_NODES = 1000
_BATCH = 16


@dataclass(frozen=True)
class CurvedFit(Fit):
    """The linear part of a fit, whose curves stand in the offset."""

    shaped: Solved


class Solved:
    """Under inequality constraints, errors are those of the ``relaxed`` fit without them."""

    def __init__(
        self,
        setup: Setup,
        problem: Problem,
        fit: ShapedFit,
        own: Mapping[str, Any],
        relaxed: Solved | None = None,
    ) -> None:
        self.setup, self.problem, self.fit, self.own = setup, problem, fit, own
        self._relaxed = relaxed
        self.estimate: Estimate = setup.estimate(problem, fit)
        self.freedoms = problem.space.freedom(fit.optimum.zero)
        self.coordinates = setup.coordinates(problem.loss)
        # The curves' levels are counted once: by the columns that carry them, or by a curve.
        carried = setup.X.shape[1] - setup.columns.free.size
        self.df = max(sum(self.freedoms) - (len(self.freedoms) - 1) - carried, 0)

    @property
    def contribution(self) -> Array:
        """The sum of the centred curves at each row."""
        pairs = zip(self.setup.curves, self.estimate.curves, strict=True)
        return np.sum([values[curve.codes] for curve, values in pairs], axis=0)

    def as_fit(self) -> CurvedFit:
        problem, fit = self.problem, self.fit
        loss = fit.value - problem.space.penalty(fit.theta) / len(problem.rows)
        solution = Solution(self.estimate.theta, loss, fit.convergence)
        objective = self.setup.objective(problem.loss, self.estimate)
        solve = partial(self.setup.model._resolve, self.own)
        return CurvedFit(objective, solution, self.coordinates, solve, self)

    @cached_property
    def linearized(self) -> Fit:
        objective = self.setup.linearized(self.problem, self.fit, self.estimate)
        return replace(self.as_fit(), objective=objective)

    def covariance(self, options: CovarianceOptions, plane: Polyhedron | None = None) -> Covariance:
        """The model's own estimator on the linearized fit, allowing for the curves' freedom."""
        if self._relaxed is not None:
            return self._relaxed.covariance(options, plane)
        size, rows = self.estimate.theta.size, self.setup.model._design.total_weight
        spare = rows - self.setup.X.shape[1]
        if self.fit.degenerate:
            return undefined(size, "the fit is degenerate, with a scale of zero.")
        if spare - self.df < 1:
            return undefined(size, "the curves pass through every row.")
        plain, freed = self.as_fit().objective.design, self.linearized.objective.design
        if np.linalg.eigvalsh(plain.root.T @ freed.gram @ plain.root)[0] < 1e-10:
            return undefined(size, "the curves can stand in for some of the linear terms.")
        estimator = self.setup.model._covariance
        if plane is not None:
            estimator = partial(covariance_on, plane, estimator)
        found = estimator(self.linearized, options)
        if self.problem.loss.likelihood and options.kind == "nonrobust":
            return found
        return replace(found, matrix=found.matrix * spare / (spare - self.df))

    @property
    def _symmetric(self) -> bool:
        """Whether flipping the signs of residuals gives new responses."""
        return not (self.problem.loss.likelihood or isinstance(self.problem.loss, Check))

    def feasible(self, plan: Plan) -> Plan:
        """The plan, with whole clusters resampled where their responses cannot be drawn anew."""
        if plan.scheme.method != "wild" or plan.scheme.groups is None or self._symmetric:
            return plan
        return replace(plan, scheme=replace(plan.scheme, method="pairs"))

    def replicates(self, plan: Plan) -> tuple[Array, tuple[CurveTable, ...] | None]:
        """Each replicate's params, and its curves' errors if the scheme is valid for those."""
        if self._relaxed is not None:
            params, tables = self._relaxed.replicates(plan)
            moved = self.coordinates.matrix @ (self.estimate.theta - self._relaxed.estimate.theta)
            return params + moved, tables
        if not self.fit.convergence.converged:
            raise ValueError("The fit did not reach a finite optimum, so it cannot be resampled.")
        if plan.scheme.method != "wild" and not (plan.scheme.method == "block" and self._symmetric):
            return run_batches(partial(self._reweighted, plan), plan, _BATCH), None
        nodes = [_band_nodes(curve) for curve in self.setup.curves]
        draws = run_batches(self._smoothed_task(plan, nodes), plan, _BATCH)
        params, *errors = np.split(
            draws, np.cumsum([len(self.coordinates.names), *map(len, nodes)])[:-1], axis=1
        )
        tables = tuple(
            replace(
                curve.table(each),
                x=curve.x[kept],
                starts=np.searchsorted(kept, curve.starts),
                extend=False,
            )
            for curve, kept, each in zip(self.setup.curves, nodes, errors, strict=True)
        )
        return params, tables

    def _params(self, coefs: Array, aux: Array) -> Array:
        return self.coordinates.params(self.setup.theta(coefs, aux))

    def _reweighted(self, plan: Plan, seed: int, count: int) -> Array:
        setup, fit = self.setup, self.as_fit()
        weights = (
            plan.scheme.perturb(fit.objective, fit.scores(), seed, count)
            .design.rows.whole()
            .weights
        )
        assert weights is not None
        draws = np.full((count, len(self.coordinates.names)), np.nan)
        for draw, each in zip(draws, weights, strict=True):
            rows = np.flatnonzero(each)
            problem = self.problem.rough().take(rows, (each / self.problem.weights)[rows])
            if (
                np.linalg.matrix_rank(np.c_[np.ones(rows.size), problem.space.X])
                <= problem.space.n_linear
            ):
                continue
            found = fit_at_alphas(problem, exhaustive=False)
            if found.convergence.converged:
                theta = self.problem.space.adopted(problem.space, found.theta)
                coefs = setup.split(
                    self.problem.space, theta, self.problem.weights * self.estimate.finite
                )[0]
                draw[:] = self._params(coefs, found.aux)
        return draws

    def _smoothed_task(self, plan: Plan, nodes: list[Array]) -> Callable[[int, int], Array]:
        setup, scheme = self.setup, plan.scheme
        problem, rows = setup.expanded(self.problem)
        problem = problem.rough()
        if scheme.groups is not None:
            scheme = replace(scheme, groups=scheme.groups[rows])
        pilot = smoothed_pilot(self.problem, self.fit, self.estimate.finite)
        sample = response_sampler(problem, pilot, scheme)
        estimates = self.coordinates.params(self.estimate.theta)
        true_aux = setup.pilot_aux(self.problem, pilot, self.fit.aux)

        def replicate(rng: np.random.Generator) -> Array:
            drawn = with_response(problem, sample(rng))
            near = self.fit if drawn.loss.smooth and rows.size == len(self.problem.rows) else None
            found = fit_at_alphas(drawn, exhaustive=False, near=near)
            finite = np.zeros(len(self.problem.rows), dtype=bool)
            finite[rows] = setup.finite_rows(drawn, found)
            weights = self.problem.weights * finite * self.estimate.finite
            (coefs, curves), (true_coefs, true_curves) = (
                setup.split(self.problem.space, theta, weights) for theta in (found.theta, pilot)
            )
            miss = self._params(coefs, found.aux) - self._params(true_coefs, true_aux)
            errors = [(a - b)[kept] for a, b, kept in zip(curves, true_curves, nodes, strict=True)]
            draw = np.concatenate([estimates + miss, *errors])
            return draw if found.convergence.converged else np.full(draw.size, np.nan)

        def task(seed: int, count: int) -> Array:
            rng = np.random.default_rng(seed)
            return np.array([replicate(rng) for _ in range(count)])

        return task


def _band_nodes(curve: Curve) -> Array:
    """The nodes at which a band is kept: all of them, or enough to interpolate between."""
    if curve.shape.grid:
        return np.arange(curve.n_nodes)
    spaced = np.linspace(0, curve.n_nodes - 1, _MOST_BAND_NODES).astype(np.intp)
    return np.unique(np.r_[spaced, curve.starts[:-1], curve.starts[1:] - 1])
