"""Quantile regression at one level or several, and composite quantile regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, cast

import numpy as np

from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.sample import Sample
from mmstats._inference.bootstrap import Plan, Replicates
from mmstats._inference.covariance import Covariance, CovarianceOptions
from mmstats._inference.density import half_window
from mmstats._inference.fit import Coordinates, Fit
from mmstats._inference.mass_points import mass_points
from mmstats._inference.quantile_covariance import (
    QUANTILE_COVARIANCES,
    for_wild_draws,
    quantile_covariance,
)
from mmstats._inference.statsmodels_quantile import statsmodels_covariance
from mmstats._inference.vertices import ends, without_rounding
from mmstats._linalg.matrix import append_columns, block_diagonal
from mmstats._linalg.selection import quantile_over
from mmstats._losses.base import Loss
from mmstats._losses.check import Check, rule_of_thumb_bandwidth
from mmstats._losses.kernels import KERNELS
from mmstats._messages import choose
from mmstats._progress import progress_bar
from mmstats._record.schema import Record
from mmstats._solvers.objective import Objective
from mmstats._solvers.quantile import (
    QUANTILE_METHODS,
    minimize_check,
    minimize_checks,
    minimize_smoothed,
    rough_least_squares,
    shift_to_levels,
)
from mmstats._solvers.smooth import Controls
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array, Matrix
from mmstats.errors import InferenceWarning

# The neighbours of more levels than this gather too many rows to keep until they are asked for.
_MOST_FORESEEN = 5
_FEW_BEYOND = 10


def read_levels(q: Any) -> Array:
    try:
        levels = np.asarray(q, dtype=float)
    except (TypeError, ValueError):
        levels = np.array(np.nan)
    if levels.ndim > 1 or levels.size == 0 or not all(0 < each < 1 for each in levels.flat):
        raise ValueError(
            f"q must be a number strictly between 0 and 1 (0.5 is the median), or a list of "
            f"them, not {q!r}."
        )
    # Levels made by arithmetic, such as 0.30000000000000004, would be unusable as labels.
    tidy = levels.round(12)
    levels = np.where(np.abs(tidy - levels) < 1e-14 * levels, tidy, levels)
    if len(set(levels.flat)) < levels.size:
        raise ValueError(f"q must not name a quantile twice: {q!r}.")
    return levels


@dataclass(frozen=True, kw_only=True)
class Quantile(Estimator):
    """The check loss at the level ``q``; a list is for `fit_levels`, or for `Composite`."""

    methods: ClassVar[tuple[str, ...]] = (*QUANTILE_METHODS, "irls", "newton")
    cov_types: ClassVar[tuple[str, ...]] = QUANTILE_COVARIANCES

    q: Any = 0.5
    smooth: str | None = None
    smooth_bandwidth: float | None = None

    @property
    def given_width(self) -> float | None:
        return self.smooth_bandwidth

    def exact_loss(self) -> Check:
        if np.ndim(self.q):
            raise ValueError("This kind of fit takes one quantile at a time, not a list.")
        return Check(self.q)

    def loss(self, sample: Sample, width: float | None = None) -> Check:
        loss, width = self.exact_loss(), self.smooth_bandwidth if width is None else width
        if self.smooth is None:
            if width is not None:
                raise ValueError('smooth_bandwidth needs a kernel: add smooth="uniform".')
            return loss
        kernel, columns = choose("smooth", self.smooth, KERNELS), sample.candidates.size
        if width is None:
            if "scale" not in sample.known:
                sample.known["scale"] = sample.residual_scale(sample.nobs >= 2 * columns)
            slopes = columns - (sample.data.intercept is not None)
            width = rule_of_thumb_bandwidth(sample.nobs, slopes) * sample.known["scale"]
        if not (isinstance(width, Real) and 0 < float(width) < np.inf):
            raise ValueError(f"smooth_bandwidth must be a positive number, not {width!r}.")
        return loss.smoothed(float(width), kernel)

    def first_theta(self, objective: Objective, sample: Sample) -> Array:
        if not objective.design.rows.in_memory:
            _foresee_neighbours(objective, np.atleast_1d(self.q))
        return super().first_theta(objective, sample)

    def start(self, objective: Objective) -> Array:
        return shift_to_levels(objective, rough_least_squares(objective))

    def solve(self, objective: Objective, start: Array, controls: Controls) -> Solution:
        if objective.loss.smooth:
            choose("method, for a smoothed fit,", controls.method, ("auto", "mm", "irls", "newton"))
            return minimize_smoothed(objective, start, controls)
        choose("method, for an exact fit,", controls.method, QUANTILE_METHODS)
        return minimize_check(objective, start, controls)

    def default_cov_type(self, weighted: bool) -> str:
        return "nid"

    def default_use_t(self, cov_type: str) -> bool:
        return True

    def covariance(self, fit: Fit, options: CovarianceOptions) -> Covariance:
        if options.own:
            return statsmodels_covariance(fit, **options.own)
        return quantile_covariance([fit], options, _neighbours)

    def joint_covariance(self, fits: Sequence[Fit], options: CovarianceOptions) -> Covariance:
        return quantile_covariance(fits, options, _neighbours)

    def to_resample(self, fit: Fit, plan: Plan) -> Fit:
        return for_wild_draws(fit, plan.scheme.groups) if plan.scheme.method == "wild" else fit

    def mask(self, fits: Sequence[Fit]) -> Covariance | None:
        return mass_points(fits)

    def diagnose(self, fit: ModelFit) -> ModelFit:
        fit, levels = without_rounding(fit).certified(), np.atleast_1d(self.q)
        where = f"At q = {levels[0]:g} the" if levels.size == 1 else "The"
        if not fit.solution.unique:
            fit = fit.noting(
                f"{where} optimum is not unique, as happens with ties, dummies or a whole "
                "number of rows below the quantile. These estimates are one optimal vertex.",
            )
        if (beyond := fit.nobs * float(np.minimum(levels, 1 - levels).max())) >= _FEW_BEYOND:
            return fit
        return fit.warning(
            f"{where} fit has only about {beyond:.2g} rows beyond the quantile, too few for "
            "its errors and intervals to be reliable.",
            InferenceWarning,
        )

    def fit_levels(self, sample: Sample) -> list[ModelFit]:
        """A fit at each of the levels, each started from the one below it."""
        estimators = [replace(self, q=q) for q in sorted(self.q)]
        objectives = [Objective(sample.conditioned.design, e.loss(sample)) for e in estimators]
        start, solutions = self.first_theta(objectives[0], sample), list[Solution]()
        if self.controls.method == "auto" and self.smooth is None:
            every = objectives[0].with_loss(Check(np.sort(self.q)[:, None]))
            solutions = minimize_checks(every, start, self.controls)
        with progress_bar("Quantiles", len(objectives), self.progress) as progress:
            for objective in objectives[len(solutions) :]:
                start = shift_to_levels(objective, solutions[-1].theta) if solutions else start
                solutions.append(self.solve(objective, start, self.controls))
                progress.advance()
        solved = dict(
            zip(sorted(self.q), zip(estimators, objectives, solutions, strict=True), strict=True)
        )
        in_order = (solved[q] for q in self.q)
        return [e.diagnose(e.fit_at(sample, o.loss, solution)) for e, o, solution in in_order]


class Composite(Quantile):
    """The levels ``q`` share their slopes, and the intercept becomes one for each."""

    def exact_loss(self) -> Check:
        return Check(np.array(self.q))

    def coordinates(self, loss: Loss, sample: Sample, kept: Array, basis: Matrix) -> Coordinates:
        if sample.data.absorbed:
            return super().coordinates(loss, sample, kept, basis)
        at, names = int(np.searchsorted(kept, sample.data.intercept or 0)), sample.names(kept)
        slopes = np.delete(np.arange(kept.size), at)
        contrasts = np.vstack([self.exact_loss().contrasts, np.zeros((slopes.size, loss.n_aux))])
        labels = [f"Intercept[{q:g}]" for q in self.q] + [names[each] for each in slopes]
        matrix = append_columns(basis[np.r_[[at] * len(self.q), slopes]], contrasts)
        return Coordinates(tuple(labels), matrix, np.zeros(len(labels)))


def _neighbours(levels: Array, near: Sequence[Fit]) -> Array:
    """The thetas of the same estimator at other levels, given a fit near each."""
    objective = near[0].objective
    starts = np.array([fit.theta for fit in near]) if objective.design.rows.in_memory else None
    return _fits_at(objective, levels, starts)


def _foresee_neighbours(objective: Objective, levels: Array) -> None:
    """The fits at q ± h that the errors need can share the passes of the fit itself."""
    if cast(Check, objective.loss).n_levels == 1 and levels.size <= _MOST_FORESEEN:
        h = np.array([half_window(q, objective.design.total_weight) for q in levels])
        objective.design.rows.foresee(lambda: _fits_at(objective, np.r_[levels - h, levels + h]))


def _fits_at(objective: Objective, levels: Array, starts: Array | None = None) -> Array:
    loss, losses = cast(Check, objective.loss), [Check(q) for q in levels]
    if starts is None:
        rough = rough_least_squares(objective)
        starts = np.array([shift_to_levels(objective.with_loss(each), rough) for each in losses])
    if loss.width and loss.kernel:
        losses = [each.smoothed(loss.width, loss.kernel) for each in losses]
        works = [
            partial(minimize_smoothed, objective.with_loss(each), start, Controls())
            for each, start in zip(losses, starts, strict=True)
        ]
        objective.design.rows.foresee(*works[1:])
        found = [work() for work in works]
    else:
        found = minimize_checks(objective.with_loss(Check(levels[:, None])), starts, Controls())
    optima = map(ends, map(objective.with_loss, losses), found)
    return np.array([np.mean(each, axis=0) for each in optima])


def explained_share(fit: ModelFit) -> float:
    """One less the exact check loss over that of a constant."""
    exact, rows = Check(cast(Check, fit.objective.loss).levels), fit.objective.design.rows
    if fit.objective.loss.smooth:
        rows.foresee(lambda: fit.objective.with_loss(exact).value(fit.theta))
    constants = quantile_over(rows, lambda block: block.y, exact.levels)
    aux = constants @ exact.contrasts / exact.n_levels
    null = rows.sum(lambda block: block.total(exact.value(block.y, constants.mean(), aux)))
    value = fit.solution.value
    if fit.objective.loss.smooth:
        value = float(fit.objective.with_loss(exact).value(fit.theta))
    share = float(1 - value * fit.nobs / null)
    return share if abs(share) > 1e-12 else 0.0


@dataclass(frozen=True, kw_only=True)
class JointFit(ModelFit):
    """Fits at several ``levels``, one after another. Its objective is the first one's."""

    levels: tuple[ModelFit, ...]

    @classmethod
    def of(cls, levels: Sequence[ModelFit]) -> JointFit:
        first, records = levels[0], [fit.solution.convergence for fit in levels]
        q, maps = (
            tuple(fit.estimator.settings["q"] for fit in levels),
            [f.coordinates for f in levels],
        )
        coordinates = Coordinates(
            tuple(f"{level:g}:{name}" for level in q for name in first.coordinates.names),
            block_diagonal([each.matrix for each in maps]),
            np.concatenate([each.shift for each in maps]),
            np.concatenate([each.noise + 0 * each.shift for each in maps]),
        )
        convergence = Convergence(
            records[0].method,
            all(record.converged for record in records),
            sum(record.iterations for record in records),
            max(record.optimality for record in records),
        )
        return cls(
            first.objective,
            Solution(np.concatenate([fit.theta for fit in levels]), np.nan, convergence),
            coordinates,
            first.solve,
            estimator=replace(first.estimator, q=q),  # type: ignore[call-arg]
            sample=first.sample,
            notes=tuple(dict.fromkeys(note for fit in levels for note in fit.notes)),
            levels=tuple(levels),
        )

    @property
    def kept(self) -> Array:
        return self.levels[0].kept

    def noting(self, *notes: str) -> JointFit:
        return self.of([fit.noting(*notes) for fit in self.levels])

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return self.levels[0].joint_covariance(self.levels, options)

    def mask(self) -> Covariance | None:
        found = self.levels[0].joint_mask(self.levels)
        return found and found.mapped(self.coordinates.matrix)

    def absorbed_part(self) -> Array:
        return np.array([fit.absorbed_part() for fit in self.levels])

    @property
    def df(self) -> float:
        return sum(fit.df for fit in self.levels)

    def feasible(self, plan: Plan) -> Plan:
        return self.levels[0].feasible(plan)

    def replicates(self, plan: Plan) -> Replicates:
        # One seed gives every level the same resamples, and so their joint distribution.
        params, lost, curves = zip(*(fit.replicates(plan)[:3] for fit in self.levels), strict=True)
        return Replicates(np.hstack(params), np.hstack(lost), curves[0] and sum(curves, ()))

    def record(self, errors: CovarianceOptions, **heading: Any) -> Record:
        levels = tuple(fit.record(errors, **heading) for fit in self.levels)
        mean = float(np.mean([level.objective for level in levels]))
        joint = {"objective": mean, "mean_loss": mean, "equations": self.estimator.settings["q"]}
        return replace(super().record(errors, **heading), levels=levels, **joint)
