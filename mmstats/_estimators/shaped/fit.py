"""A shaped fit together with its rows: its errors, and its replicates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.shaped.design import Curves, ShapedDesign
from mmstats._inference.bootstrap import Plan, Replicates, one_by_one, resample, run_batches
from mmstats._inference.covariance import Covariance, CovarianceOptions, undefined
from mmstats._inference.equalities import Errors
from mmstats._inference.shaped_bootstrap import response_sampler, smoothed_pilot, with_response
from mmstats._record.schema import FittedCurve, Record
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.curve import Curve
from mmstats._solvers.shaped.fit import Problem, ShapedFit
from mmstats._solvers.shaped.path import fit_at_alphas
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

_MOST_BAND_NODES = 1000
_BATCH = 16


@dataclass(frozen=True, kw_only=True)
class CurvedFit(ModelFit):
    """The linear part of a fit, whose curves stand in the offset.

    ``tried`` has, by curve, what cross-validation made of each alpha.
    """

    design: ShapedDesign
    problem: Problem
    found: ShapedFit
    curves: Curves
    tried: tuple[Array | None, ...] = ()

    @classmethod
    def of(
        cls, estimator: Estimator, design: ShapedDesign, problem: Problem, found: ShapedFit
    ) -> CurvedFit:
        curves, loss = design.estimate(problem, found), problem.loss
        value = found.value - problem.space.penalty(found.theta) / len(problem.rows)
        return cls(
            design.objective(loss, curves),
            Solution(curves.theta, value, found.convergence),
            design.coordinates(estimator, loss),
            estimator.resolve,
            estimator=estimator,
            sample=design.sample,
            design=design,
            problem=problem,
            found=found,
            curves=curves,
        )

    @property
    def kept(self) -> Array:
        return self.design.kept

    @cached_property
    def freedoms(self) -> list[int]:
        return self.problem.space.freedom(self.found.optimum.zero)

    @property
    def curve_df(self) -> int:
        # The curves' levels are counted once: by the columns that carry them, or by a curve.
        carried = self.design.X.shape[1] - self.design.columns.free.size
        return max(sum(self.freedoms) - (len(self.freedoms) - 1) - carried, 0)

    @property
    def df(self) -> float:
        return super().df + self.curve_df

    def record(self, errors: CovarianceOptions, **heading: Any) -> Record:
        curves = tuple(map(self._fitted_curve, range(len(self.design.terms))))
        record = super().record(errors, **heading)
        return replace(record, objective=self.found.value, curves=curves)

    def _fitted_curve(self, at: int) -> FittedCurve:
        design, term = self.design, self.design.terms[at]
        return term.fitted(
            self.sample.data.shapes[term.position],
            design.curves[at].table(self.curves.curves[at]),
            self.freedoms[at] - design.columns.levels[at].shape[1],
            self.problem.space.alphas[at],
            self.tried[at] if self.tried else None,
        )

    @cached_property
    def linearized(self) -> CurvedFit:
        return replace(
            self, objective=self.design.linearized(self.problem, self.found, self.curves)
        )

    def errors_by(self, estimator: Errors, options: CovarianceOptions) -> Covariance:
        """The estimator's own on the linearized fit, allowing for the curves' freedom."""
        size, spare = self.theta.size, self.nobs - self.design.X.shape[1]
        if self.found.degenerate:
            return undefined(size, "the fit is degenerate, with a scale of zero.")
        if spare - self.curve_df < 1:
            return undefined(size, "the curves pass through every row.")
        plain, freed = self.objective.design, self.linearized.objective.design
        if np.linalg.eigvalsh(plain.root.T @ freed.gram @ plain.root)[0] < 1e-10:
            return undefined(size, "the curves can stand in for some of the linear terms.")
        found = estimator(self.linearized, options)
        if self.problem.loss.likelihood and options.kind == "nonrobust":
            return found
        return replace(found, matrix=found.matrix * spare / (spare - self.curve_df))

    @property
    def _symmetric(self) -> bool:
        """Whether flipping the signs of residuals gives new responses."""
        return not (self.problem.loss.likelihood or self.problem.loss.cornered)

    def feasible(self, plan: Plan) -> Plan:
        """Whole clusters are resampled where their responses cannot be drawn anew."""
        if plan.scheme.method != "wild" or plan.scheme.groups is None or self._symmetric:
            return plan
        return replace(plan, scheme=replace(plan.scheme, method="pairs"))

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        """Each replicate's params, and its curves' errors if the scheme is valid for those."""
        scheme = plan.scheme
        count = len(self.coordinates.names)
        if scheme.method != "wild" and not (scheme.method == "block" and self._symmetric):
            solve = one_by_one(self._reweighted, count)
            return Replicates.of(resample(self.objective, self.scores(), plan, solve, _BATCH))
        nodes = [_band_nodes(curve) for curve in self.design.curves]
        draws = run_batches(self._smoothed_task(plan, nodes), plan, _BATCH)
        params, *errors = np.split(draws, np.cumsum([count, *map(len, nodes)])[:-1], axis=1)
        tables = tuple(
            replace(
                curve.table(each),
                x=curve.x[kept],
                starts=np.searchsorted(kept, curve.starts),
                extend=False,
            )
            for curve, kept, each in zip(self.design.curves, nodes, errors, strict=True)
        )
        return Replicates.of(params, tables)

    def _params(self, coefs: Array, aux: Array) -> Array:
        return self.coordinates.params(self.design.theta(coefs, aux))

    def _reweighted(self, replicate: Objective) -> Array | None:
        weights, whole = replicate.design.rows.whole().weights, self.problem
        assert weights is not None
        rows = np.flatnonzero(weights)
        problem = whole.rough().take(rows, (weights / whole.weights)[rows])
        rank = np.linalg.matrix_rank(np.c_[np.ones(rows.size), problem.space.X])
        if rank <= problem.space.n_linear:
            return None
        found = fit_at_alphas(problem, exhaustive=False)
        if not found.convergence.converged:
            return None
        theta = whole.space.adopted(problem.space, found.theta)
        coefs = self.design.split(whole.space, theta, whole.weights * self.curves.finite)[0]
        return self._params(coefs, found.aux)

    def _smoothed_task(self, plan: Plan, nodes: list[Array]) -> Callable[[int, int], Array]:
        design, scheme, whole, true_aux = self.design, plan.scheme, self.problem, self.found.aux
        problem, rows = design.expanded(whole)
        problem = problem.rough()
        if scheme.groups is not None:
            scheme = replace(scheme, groups=scheme.groups[rows])
        pilot = smoothed_pilot(whole, self.found, self.curves.finite)
        sample = response_sampler(problem, pilot, true_aux, scheme)
        estimates = self.coordinates.params(self.theta)
        if whole.loss.cornered:
            true_aux = whole.loss.start_aux(whole.rows.y - whole.predictor(pilot), None)

        def replicate(rng: np.random.Generator) -> Array:
            drawn = with_response(problem, sample(rng))
            near = self.found if drawn.loss.smooth and rows.size == len(whole.rows) else None
            found = fit_at_alphas(drawn, exhaustive=False, near=near)
            finite = np.zeros(len(whole.rows), dtype=bool)
            finite[rows] = drawn.finite_rows(found)
            weights = whole.weights * finite * self.curves.finite
            (coefs, curves), (true_coefs, true_curves) = (
                design.split(whole.space, theta, weights) for theta in (found.theta, pilot)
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
