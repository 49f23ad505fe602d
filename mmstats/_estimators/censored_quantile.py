"""Quantile regression of a censored response: its fits, their errors and their replicates."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed import replicates
from mmstats._estimators.base import Estimator, ModelFit
from mmstats._estimators.quantile import JointFit
from mmstats._estimators.sample import Sample
from mmstats._inference import censored_quantiles as inference
from mmstats._inference.bootstrap import Plan, Replicates, resample
from mmstats._inference.covariance import SANDWICHES, Covariance, CovarianceOptions, repaired
from mmstats._inference.density import split_axes
from mmstats._inference.fit import Fit, Scores
from mmstats._inference.influence import Influence
from mmstats._inference.mass_points import mass_points
from mmstats._inference.vertices import without_rounding
from mmstats._linalg.design import Design
from mmstats._linalg.matrix import block_diagonal, dense, gram
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.check import Check
from mmstats._messages import listed
from mmstats._solvers.censored.peng_huang import PengHuang
from mmstats._solvers.censored.powell import Powell
from mmstats._solvers.objective import Objective
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.solution import Convergence, Solution
from mmstats._typing import Array
from mmstats.errors import InferenceWarning

_FEW_BEYOND = 10
_NO_TESTS = "no standard errors or tests, by formula or by bootstrap"


class Levels(ABC):
    """The fits at some quantiles under one kind of censoring. ``at`` is a position among them."""

    design: Design
    q: list[float]
    solutions: list[Solution]

    @abstractmethod
    def influence(self, at: int) -> Array:
        """(n, p): the derivative of theta in each row's share of the weight."""

    @abstractmethod
    def informative(self, at: int) -> Array:
        """The rows on which the fit is a plain quantile fit, tilt apart."""

    @abstractmethod
    def unidentified(self, at: int) -> str | None:
        """Why the censoring hides the whole of this quantile, if it does."""

    def free_axes(self, at: int) -> Array:
        """The moves of theta that the censoring hides, where it hides only some."""
        return np.zeros((self.design.n_columns, 0))

    @abstractmethod
    def again(self, positions: Sequence[int], weights: Array) -> tuple[Array, Array]:
        """Thetas (replicates, levels, p) under other weights, and the rows that decide each."""


class KnownLimits(Levels):
    def __init__(self, design: Design, q: list[float], left: Array, right: Array) -> None:
        self.design, self.q = design, q
        self.problems = [Powell(design, level, left, right) for level in q]
        self.solutions = [problem.minimize() for problem in self.problems]

    def influence(self, at: int) -> Array:
        return inference.powell_influence(self.problems[at], self.solutions[at].theta)

    def informative(self, at: int) -> Array:
        return self.problems[at].room(self.solutions[at].theta) > self.problems[at].noise

    def unidentified(self, at: int) -> str | None:
        problem, inside = self.problems[at], self.informative(at)
        if inside.any() and not inference.is_within_chance(problem, self.solutions[at].theta):
            return None
        below, above = (
            np.average(each, weights=problem.weights) for each in (problem.below, problem.above)
        )
        low = below / problem.q > above / (1 - problem.q)
        share, side, way = (below, "left", "higher") if low else (above, "right", "lower")
        return (
            f"{share:.1%} of the rows are censored on the {side}, and no kind of row is shown to "
            f"have this quantile inside the limit. The estimates minimize the loss but mean "
            f"nothing, and have {_NO_TESTS}. Fit a {way} quantile."
        )

    def free_axes(self, at: int) -> Array:
        return inference.free_axes(self.problems[at], self.solutions[at].theta)

    def again(self, positions: Sequence[int], weights: Array) -> tuple[Array, Array]:
        pairs = [(self.problems[at], self.solutions[at].theta) for at in positions]
        thetas = [problem.descend(theta, weights) for problem, theta in pairs]
        inside = [p.room(each) > p.noise for (p, _), each in zip(pairs, thetas, strict=True)]
        return np.stack(thetas, axis=1), np.stack(inside, axis=1)


class RandomCensoring(Levels):
    def __init__(self, design: Design, q: list[float], events: Array) -> None:
        self.design, self.q, self.problem = design, q, PengHuang(design, events)
        self.path = self.problem.solve(q, self.problem.weights[None])
        self.solutions = list(map(self._solution, q, self.path.thetas[0], self.path.gaps[0]))

    def _solution(self, q: float, theta: Array, gap: float) -> Solution:
        """No loss is minimized. The value is the least check loss that the censoring allows."""
        problem, solved = self.problem, not np.isnan(theta[0])
        resid = problem.y - problem.X @ theta
        losses = resid * (q - (resid < 0)) * (problem.events | (resid > 0))
        value = float(losses @ problem.weights / self.design.total_weight)
        steps = int(np.count_nonzero(self.path.grid < q)) + 1
        record = Convergence("linear programs", solved, steps, gap if solved else np.inf, (value,))
        return Solution(theta, value, record)

    @cached_property
    def _influences(self) -> list[Array]:
        return inference.peng_huang_influences(self.problem, self.path, self.q)

    def influence(self, at: int) -> Array:
        return self._influences[at]

    def informative(self, at: int) -> Array:
        return self.problem.events

    def unidentified(self, at: int) -> str | None:
        if self.solutions[at].convergence.converged:
            return None
        reached = self.path.grid[~np.isnan(self.path.on_grid[0, :, 0])]
        mend = "Drop or merge any level that has no events."
        if reached.size:
            mend = f"The highest quantile that has a fit is about {reached[-1]:.2f}."
        return (
            "for some kind of row the follow-up ends before that share has had the event. The "
            f"estimates are NaN. {mend}"
        )

    def again(self, positions: Sequence[int], weights: Array) -> tuple[Array, Array]:
        thetas = self.problem.solve([self.q[at] for at in positions], weights).thetas
        return thetas, np.broadcast_to(self.problem.events, (*thetas.shape[:2], weights.shape[1]))


@dataclass(frozen=True, kw_only=True)
class CensoredQuantile(Estimator):
    """The rows carry a ``status``, or else their limits as ``left`` and ``right``."""

    methods = ("auto",)
    # Corrections by leverage are for a smooth loss.
    cov_types = tuple(kind for kind in SANDWICHES if kind not in ("HC2", "HC3", "CR2", "CR3"))

    q: Any = 0.5

    def default_use_t(self, cov_type: str) -> bool:
        return True

    def fits(self, sample: Sample) -> list[CensoredFit]:
        """One for each level, not yet diagnosed."""
        design, _, centre = sample.conditioned
        block, q = design.rows.whole(), np.atleast_1d(self.q).tolist()
        design = design.with_rows(MemoryRows(replace(block, X=dense(block.X))))
        levels: Levels
        if "status" in block.extra:
            levels = RandomCensoring(design, q, block.extra["status"] == 1)
        else:
            levels = KnownLimits(
                design, q, block.extra["left"] - centre, block.extra["right"] - centre
            )
        fits = (
            CensoredFit(
                Objective(design, Check(level)),
                levels.solutions[at],
                self.conditioned_coordinates(Check(level), sample),
                _not_a_minimum,
                estimator=replace(self, q=level),
                sample=sample,
                among=levels,
                at_level=at,
            )
            for at, level in enumerate(q)
        )
        return [without_rounding(fit) for fit in fits]


def _not_a_minimum(objective: Objective, start: Array | None) -> Solution:
    raise ValueError("This needs a fit that minimizes a convex loss, and a censored one does not.")


@dataclass(frozen=True, kw_only=True)
class CensoredFit(ModelFit):
    """Its scores are its influences, scaled as those of least squares are: by the Gram matrix."""

    estimator: CensoredQuantile
    among: Levels
    at_level: int

    @cached_property
    def _cause(self) -> str | None:
        return self.among.unidentified(self.at_level)

    @cached_property
    def _hidden(self) -> Array:
        """The entries of theta that the censoring leaves open."""
        if self._cause:
            return np.ones(self.theta.size, dtype=bool)
        return _touched(self.among.free_axes(self.at_level), self.objective.design.root)

    def diagnosed(self) -> CensoredFit:
        where = f"At q = {self.estimator.q:g} the"
        if self._cause:
            message = f"{where} censoring leaves the quantile unidentified: {self._cause}"
            return self.warning(message, InferenceWarning)
        fit = self.certified()
        if self._hidden.any():
            names = np.array(self.coordinates.names)[
                self.coordinates.matrix[:, self._hidden].any(1)
            ]
            return fit.warning(
                f"{where} censoring leaves {listed(names)} unidentified: in the rows that would "
                "tell, the fitted quantile lies at or beyond the limit. Those estimates are one of "
                f"many that fit as well, and have {_NO_TESTS}. Fit another quantile, or merge "
                "levels.",
                InferenceWarning,
            )
        block = self.objective.design.rows.whole()
        resid, used = block.y - block.X @ self.theta, self.among.informative(self.at_level)
        counts = used * (1.0 if block.counts is None else block.counts)
        if (beyond := min(counts @ (resid > 0), counts @ (resid < 0))) >= _FEW_BEYOND:
            return fit
        return fit.warning(
            f"{where} fit has only about {beyond:.0f} informative rows beyond the quantile, too "
            "few for its errors and intervals to be reliable.",
            InferenceWarning,
        )

    def hessian(self) -> Array:
        return self.objective.design.gram

    @cached_property
    def _scores(self) -> Array:
        if self._cause:
            return np.zeros((self.objective.design.n_rows, self.theta.size))
        return -self.among.influence(self.at_level) @ self.hessian()

    def scores(self) -> Scores:
        return partial(_rows_of, self._scores)

    @cached_property
    def _own_mask(self) -> Covariance:
        """NaN for what is not identified, and the axes that a mass point holds."""
        lost, design = np.where(self._hidden, np.nan, 0.0), self.objective.design
        plain = Covariance(np.add.outer(lost, lost), axes=(design.root[:, :0], design.root))
        if self._cause:
            return plain
        block = design.rows.whole().take(np.flatnonzero(self.among.informative(self.at_level)))
        rows = design.with_rows(MemoryRows(block), block.total_weight())
        tied = Fit(
            Objective(rows, self.objective.loss), self.solution, self.coordinates, self.solve
        )
        return plain.masked(mass_points([tied]))

    def joint_mask(self, levels: Sequence[Any]) -> Covariance | None:
        masks = [fit._own_mask for fit in levels]
        lost = np.concatenate([np.diagonal(mask.matrix) for mask in masks])
        notes = tuple(note for mask in masks for note in mask.notes)
        if not (notes or np.isnan(lost).any()):
            return None
        held, free = (block_diagonal([mask.axes[side] for mask in masks]) for side in (0, 1))
        return Covariance(np.add.outer(lost, lost), notes=notes, axes=(held, free))

    def covariance(self, options: CovarianceOptions) -> Covariance:
        return self.joint_covariance([self], options)

    def joint_covariance(self, levels: Sequence[Any], options: CovarianceOptions) -> Covariance:
        scores = partial(_rows_of, np.hstack([fit._scores for fit in levels]))
        hessian = dense(block_diagonal([self.hessian()] * len(levels)))
        matrix = replace(Influence.of(self, options), scores=scores).covariance(hessian, options)
        to_params = dense(block_diagonal([self.coordinates.matrix] * len(levels)))
        mask = self.joint_mask(levels)
        found = Covariance(matrix, None if mask else hessian)
        return repaired(found, to_params, options.kind).masked(mask)

    def replicates(self, plan: Plan) -> Replicates:
        return _resampled([self], plan)

    def resampled(self, plan: Plan, plane: Polyhedron | None) -> Replicates:
        return _resampled([self], plan)


class JointCensoredFit(JointFit):
    """Its quantiles share each replicate's weights, and under random censoring its path."""

    @classmethod
    def of(cls, levels: Sequence[ModelFit]) -> JointFit:
        joint = super().of(levels)
        if not (solved := [fit for fit in levels if not np.isnan(fit.theta[0])]):
            return joint
        # A level without estimates has its warning, and casts no doubt on the others.
        record = JointFit.of(solved).solution.convergence
        return replace(joint, solution=replace(joint.solution, convergence=record))

    @property
    def estimates(self) -> Array:
        return np.concatenate([fit.estimates for fit in self.levels])

    def replicates(self, plan: Plan) -> Replicates:
        return _resampled(cast(Sequence[CensoredFit], self.levels), plan)


def _rows_of(values: Array, block: Block) -> Array:
    return values[block.start : block.start + len(block)]


def _touched(axes: Array, root: Array) -> Array:
    return np.linalg.norm(axes, axis=1) > 1e-6 * np.linalg.norm(root, axis=1)


def _resampled(fits: Sequence[CensoredFit], plan: Plan) -> Replicates:
    """A level that is not identified is not resampled."""
    first, size = fits[0], fits[0].theta.size
    if not (live := [at for at, fit in enumerate(fits) if not fit._cause]):
        raise ValueError(
            "The censoring leaves the quantile unidentified, so it cannot be resampled."
        )
    shape = plan.reps, len(fits), size
    params, lost = np.full(shape, np.nan), np.zeros(shape)
    if plan.scheme.method == "wild":
        for at in live:
            params[:, at] = replicates.resampled(fits[at], plan, None).params
    else:
        to_params = dense(first.coordinates.matrix)
        solve = partial(
            _thetas_and_lost, first.among, [fits[at].at_level for at in live], to_params
        )
        # Only the wild scheme reads the scores.
        thetas, lost[:, live] = resample(first.objective, np.zeros_like, plan, solve).swapaxes(0, 1)
        params[:, live] = first.coordinates.params(thetas)
    return Replicates(params.reshape(plan.reps, -1), lost.reshape(plan.reps, -1) > 0)


def _thetas_and_lost(
    levels: Levels, positions: Sequence[int], to_params: Array, batch: Objective, count: int
) -> Array:
    block, root = batch.design.rows.whole(), levels.design.root
    assert block.weights is not None
    thetas, deciding = levels.again(positions, block.weights)
    lost = np.zeros(thetas.shape)
    for index in zip(*np.nonzero(~np.isnan(thetas[..., 0])), strict=True):
        used = deciding[index] & (block.weights[index[0]] > 0)
        free = split_axes(root, gram(block.X, 1.0 * used))[1]
        lost[index] = _touched(to_params @ free, to_params @ root)
    return np.stack([thetas, lost], axis=1)
