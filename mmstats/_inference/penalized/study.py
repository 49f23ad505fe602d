"""A penalized fit's settings, and the same fit on any rows: all of them, a fold, a replicate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mmstats._inference.bootstrap import Plan, run_batches
from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._losses.base import Loss
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.columns import Layout, prepare
from mmstats._solvers.penalized.path import Recipe, Tracer
from mmstats._solvers.penalized.robust_start import RobustStart, robust_start
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.penalties import L0, Penalty, Sparse

_REPLICATE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Settings:
    """What the user asked for, as plain values that can be saved.

    ``centre`` is taken from the response and given back to the intercept.
    """

    penalty: Penalty
    layout: Layout
    controls: Controls
    screen: str | None
    seed: int | None
    centre: float
    pilot_alpha: float = 0.0


def reweighted(rows: Rows, factors: Any, split: bool) -> Rows:
    """The rows with their weights times ``factors(block)``; in memory, without those at zero."""

    def weighted(block: Block) -> Block:
        return replace(block, weights=block.weigh(factors(block)))

    if not rows.in_memory:
        return rows.transformed(weighted)
    block = rows.whole()
    shares = factors(block)
    kept = block if np.all((shares == 0) | (shares == 1)) else weighted(block)
    return MemoryRows(kept.take(np.flatnonzero(shares)), split)


class Study:
    """Settings bound to a model's rows and loss."""

    def __init__(self, rows: Rows, loss: Loss, settings: Settings) -> None:
        self.settings, self.model_loss = settings, loss
        self.loss = loss.symmetric() if isinstance(loss, MultinomialLoss) else loss
        centre = settings.centre
        self._rows = rows
        if centre:
            self._rows = rows.transformed(lambda block: replace(block, y=block.y - centre))
        self.recipe = Recipe(
            self.loss,
            settings.penalty,
            settings.layout,
            settings.controls,
            settings.screen,
            settings.pilot_alpha,
        )

    def changed(self, loss: Loss | None = None, **settings: Any) -> Study:
        """The study of another loss or other settings, which keeps any robust start."""
        other = Study(
            self._rows, loss or self.model_loss, replace(self.settings, centre=0.0, **settings)
        )
        other.settings = replace(other.settings, centre=self.settings.centre)
        if "robust" in vars(self):
            other.robust = self.robust
        return other

    @cached_property
    def robust(self) -> RobustStart:
        return robust_start(
            prepare(self._rows, self.loss, self.settings.layout.plain())[0], self.settings.seed
        )

    @cached_property
    def rows(self) -> Rows:
        """The rows; with the flags of the clean ones, where the search for columns needs them."""
        searches = self.settings.screen or isinstance(self.settings.penalty, L0 | Sparse)
        if not self.loss.convex or (searches and self.loss.separable and not self.loss.smooth):
            return self._rows.with_extra("clean", self.robust.clean)
        return self._rows

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer(self.rows, self.recipe)

    def reported(self, theta: Array) -> Array:
        """The theta of the model's own loss, from that of `Tracer.original`."""
        loss, intercept = self.model_loss, self.settings.layout.intercept
        if isinstance(loss, MultinomialLoss):
            classes = theta.reshape(loss.n_classes, -1)
            return (classes[loss.outputs] - classes[loss.base]).ravel()
        if self.settings.centre:
            theta = theta.copy()
            theta[intercept] += self.settings.centre
        return theta

    def replicate(self, level: float, plan: Plan) -> Array:
        """A reported theta for each replicate at this level; NaN where it has no finite one."""
        if plan.scheme.method == "wild":
            raise ValueError(
                "The wild bootstrap needs the scores at an unpenalized optimum. For a penalized "
                'fit use method="pairs", "multiplier" or "block".'
            )
        rows, recipe, split = self.rows, self.recipe, self.loss.separable
        objective = Objective(Design(rows), self.loss)

        def task(seed: int, count: int) -> Array:
            batch = plan.scheme.perturb(objective, lambda block: block.X, seed, count)
            thetas = np.full((count, objective.size), np.nan)
            for which in range(count):
                drawn = batch.replicates(which).design.rows
                if drawn.in_memory:
                    block = drawn.whole()
                    drawn = MemoryRows(
                        block.take(np.flatnonzero(block.weigh(np.ones(len(block))))), split
                    )
                tracer = Tracer(drawn, recipe)
                solution = tracer.direct(level, _REPLICATE_TOLERANCE)
                if solution.convergence.converged and not tracer.route.runs_away(solution, level):
                    thetas[which] = tracer.original(solution.theta)
            return thetas

        return np.array([self.reported(theta) for theta in run_batches(task, plan, 8)])
