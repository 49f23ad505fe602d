"""From an estimator and a sample with absorbed effects to a fit, under any constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mmstats._estimators.absorbed.fit import AbsorbedFit
from mmstats._estimators.absorbed.partitioned import PartitionedSample
from mmstats._estimators.absorbed.partitioned_counts import fit_counts
from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.constrained import entry_sizes, read_constraints, within
from mmstats._inference.equalities import substitution
from mmstats._linalg.rows import needs_memory
from mmstats._losses.base import Loss
from mmstats._record.schema import Constraints, Record
from mmstats._solvers.absorbed import AbsorbedSolution, minimize_absorbed, robust_start
from mmstats._solvers.constrained import search_faces
from mmstats._solvers.likelihood import Separated
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._typing import Array
from mmstats.errors import DataError, DegenerateFitWarning, FormulaError, SeparationWarning

# From this many rows a level, the bias of estimating its effect is too small to mention.
_LONG_PANEL = 50
_TIED_SHARE = 0.35
Start = tuple[Array, Array] | None


def loss_and_start(
    estimator: Estimator, sample: AbsorbedSample, width: float | None = None
) -> tuple[Loss, Start]:
    """A robust loss holds a scale that comes, with its start, from differences within units."""
    if estimator.at_scale(1.0) is None:
        return estimator.loss(sample, width), None
    # The user's own columns, in which a wild value is told from a dummy.
    block, basis = sample.design.rows.whole(), sample.conditioned.basis
    if basis.kept.size < block.X.shape[1]:
        block = replace(block, X=block.X[:, basis.kept])
    coefs, eta, scale = robust_start(block, sample.effects, estimator.settings["seed"])
    if not (loss := scale and estimator.at_scale(width or estimator.given_width or scale)):
        raise DataError("The effects and columns fit every row exactly, so there is no scale.")
    return loss, (basis.from_columns @ coefs, eta)


def fit_absorbed(
    estimator: Estimator, sample: AbsorbedSample, given: Any = None, width: float | None = None
) -> ModelFit:
    """``given`` are the user's constraints, if any."""
    if estimator.absorbs:
        return estimator.minimize(sample)
    if isinstance(sample, PartitionedSample):
        if given is not None:
            raise needs_memory("A constrained fit with absorbed effects")
        if not sample.loss_type.quadratic:
            return _diagnose(fit_counts(estimator, sample))
    loss, start = loss_and_start(estimator, sample, width)
    solver = _Solver(estimator, sample, loss, start)
    if given is None:
        return _diagnose(solver.fit(solver.free()))
    coordinates = estimator.conditioned_coordinates(loss, sample)
    constraints = read_constraints(given, coordinates.names, sample.dropped)
    if constraints.allowed.matrix[:, solver.objective.n_coefs :].any():
        raise FormulaError("With absorbed effects, constraints are on the slopes alone.")
    allowed = coordinates.in_theta(constraints.allowed)
    relaxed = solver.on(allowed.face(allowed.equal))

    def solve_on(rows: Array) -> tuple[float, Array, AbsorbedSolution]:
        found = relaxed if rows.size == allowed.equal.sum() else solver.on(allowed.face(rows))
        sizes = entry_sizes(solver.objective, found.theta)
        return found.value, allowed.violated(found.theta, sizes), found

    if (found := search_faces(allowed, solve_on)) is None:
        raise ValueError("Too many of these inequalities bind to solve them with absorbed effects.")
    fit = within(solver.fit(found), constraints)
    return _diagnose(fit if found is relaxed else _with_relaxed(fit, solver.fit(relaxed)))


def _with_relaxed(fit: ModelFit, relaxed: ModelFit) -> Any:
    assert fit.constraints is not None
    constraints = replace(fit.constraints, relaxed=relaxed.theta)
    return replace(fit, constraints=constraints, relaxed=replace(relaxed, constraints=constraints))


class _Solver:
    def __init__(self, estimator: Estimator, sample: AbsorbedSample, loss: Loss, start: Start):
        self._estimator, self._sample, self._start = estimator, sample, start
        self.objective = Objective(sample.conditioned.design, loss)

    def fit(self, found: Any) -> AbsorbedFit:
        return AbsorbedFit.of(self._estimator, self._sample, self.objective.loss, found)

    def _minimize(self, objective: Objective, start: Start) -> AbsorbedSolution:
        block, controls = objective.design.rows.whole(), self._estimator.controls
        return minimize_absorbed(objective.loss, block, self._sample.effects, controls, start)

    def free(self) -> Any:
        objective, estimator = self.objective, self._estimator
        if objective.loss.quadratic:  # Frisch, Waugh and Lovell: the effects are already out.
            return estimator.solve(objective, estimator.start(objective), estimator.controls)
        return self._minimize(objective, self._start)

    def on(self, plane: Polyhedron) -> AbsorbedSolution:
        """The minimum under equalities, which are substituted into the columns."""
        objective, start = self.objective, self._start
        if not plane.values.size:
            return self._minimize(objective, start)
        null = substitution(objective, plane, start[0] if start else np.zeros(objective.size))
        assert null is not None
        found = self._minimize(
            null.restrict(objective), start and (null.start(objective), start[1])
        )
        origin, away = null.theta(objective, 0 * found.theta), found.direction
        return replace(
            found,
            theta=null.theta(objective, found.theta),
            partialled=None,
            direction=None if away is None else null.theta(objective, away) - origin,
        )


def _diagnose(fit: AbsorbedFit) -> ModelFit:
    loss, solution = fit.objective.loss, fit.solution
    found: ModelFit
    if isinstance(solution, Separated) and not solution.direction.any():
        found = fit.warning(
            "Separation: the absorbed effects together determine the outcome of some rows, so "
            "they grow without limit. Absorb fewer factors, or drop those levels.",
            SeparationWarning,
        )
    elif fit.estimator.at_scale(1.0) is None:
        found = fit.estimator.diagnose(fit)
    else:
        found = _checked_for_ties(fit).certified()
        if fit.estimator.given_width is None:
            found = found.noting("The scale comes from differences within units, and is held.")
    periods = fit.nobs / fit.sample.effects.lead.n_levels
    if periods < _LONG_PANEL and (bias := loss.short_panel_bias()):
        found = found.noting(
            f"With only {periods:.3g} rows a level, estimating the effects biases {bias}. "
            "split_panel_jackknife() removes most of that from about ten periods."
        )
    return found


def _checked_for_ties(fit: AbsorbedFit) -> AbsorbedFit:
    """A discrete response lets a bounded loss rest on its ties, where the scores vanish."""
    block, loss = fit.objective.design.rows.whole(), fit.objective.loss
    resid = block.y - fit.objective.predictor(block, fit.theta)[0]
    used = fit.n_effects() + fit.objective.size
    excess = block.total(np.abs(resid) < 0.01 * (loss.width or 0.0)) - used
    if loss.convex or excess <= _TIED_SHARE * (fit.nobs - used):
        return fit
    return replace(fit, degenerate="the fit is degenerate.").warning(
        "The fit is degenerate: it passes almost exactly through over a third of the rows, as "
        "with a discrete response. ols() or poisson() suit such data.",
        DegenerateFitWarning,
    )


def restore_absorbed(estimator: Estimator, sample: AbsorbedSample, record: Record) -> ModelFit:
    """The fit at a record's slopes and effects. What its errors need besides is solved again."""
    assert record.effects is not None
    held = record.width and estimator.at_scale(record.width)
    loss, block = held or estimator.loss(sample, record.width), sample.design.rows.whole()
    alpha = np.concatenate([table.mean(axis=0).ravel() for table in record.effects.tables])
    eta = block.X[:, record.kept] @ record.fitted_estimates[: record.kept.size]
    eta += sample.effects.times(alpha)
    eta += 0.0 if block.offset is None else block.offset
    solver = _Solver(estimator, sample, loss, (record.theta, eta))
    found = AbsorbedSolution(
        record.theta, record.objective, record.convergence, alpha=alpha, eta=eta
    )
    constraints: Constraints | None = record.constraints
    to_theta = estimator.conditioned_coordinates(loss, sample).in_theta
    if not (loss.smooth and record.convergence.converged):
        face = constraints and to_theta(constraints.allowed.face(constraints.slack == 0))
        again = solver.on(face) if face else solver.free()
        found = replace(found, slope=again.slope, direction=again.direction)
    fit = replace(solver.fit(found), constraints=constraints)
    if held and record.covariance is not None and record.covariance.hessian is None:
        fit = replace(fit, degenerate="the fit is degenerate.")
    if constraints is None or constraints.relaxed is None:
        return fit
    return _with_relaxed(fit, solver.fit(solver.on(to_theta(constraints.plane))))
