"""A penalty's recipe bound to the rows and loss of a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mmstats._estimators.absorbed.sample import AbsorbedSample
from mmstats._estimators.absorbed.sparse_start import sparse_start
from mmstats._estimators.sample import Sample
from mmstats._estimators.shaped.terms import CurveTerms, read_curves
from mmstats._inference.fit import Coordinates
from mmstats._linalg.rows import Block, MemoryRows, Rows
from mmstats._losses.base import Loss
from mmstats._record.schema import Constraints
from mmstats._solvers.penalized.absorbed import Absorbing
from mmstats._solvers.penalized.columns import prepare
from mmstats._solvers.penalized.path import Recipe, Tracer
from mmstats._solvers.penalized.robust_start import RobustStart, robust_start
from mmstats._typing import Array
from mmstats.penalties import L0, Sparse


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


def _raised(centre: float, block: Block) -> Block:
    offset = np.zeros(len(block)) if block.offset is None else block.offset
    return replace(block, offset=offset + centre)


@dataclass(frozen=True)
class PenalizedProblem:
    """``loss`` is the model's own, whose symmetric form ``recipe`` has.

    ``centre`` is taken from the response, or held in the offset, and given back to the intercept.
    """

    sample: Sample
    loss: Loss
    coordinates: Coordinates
    recipe: Recipe
    seed: int | None
    centre: float
    constraints: Constraints | None = None

    def changed(self, loss: Loss | None = None, **recipe: Any) -> PenalizedProblem:
        """The problem of another loss or recipe, which keeps any robust start."""
        loss = loss or self.loss
        other = replace(
            self, loss=loss, recipe=replace(self.recipe, loss=loss.symmetric(), **recipe)
        )
        for name in vars(self).keys() & {"robust", "absorbed_start"}:
            vars(other)[name] = vars(self)[name]
        return other

    @cached_property
    def terms(self) -> list[CurveTerms]:
        return read_curves(self.sample.data.shapes)

    @cached_property
    def _centred(self) -> Rows:
        rows, centre = self.sample.design.rows, self.centre
        if not centre:
            return rows
        if self.loss.location:
            return rows.transformed(lambda block: replace(block, y=block.y - centre))
        return rows.transformed(partial(_raised, centre))

    @cached_property
    def robust(self) -> RobustStart:
        problem = prepare(self._centred, self.recipe.loss, self.recipe.layout.plain())[0]
        return robust_start(problem, self.seed)

    @cached_property
    def absorbed_start(self) -> tuple[Array, Array, float]:
        """A robust loss's slopes, predictor and scale beside absorbed effects."""
        sample = cast(AbsorbedSample, self.sample)
        return sparse_start(sample, self.recipe.layout.penalized, self.seed)

    @cached_property
    def rows(self) -> Rows:
        """With the variables of curves or effects, and what a robust start says of each row."""
        rows, loss = self._centred, self.loss
        if isinstance(self.sample, AbsorbedSample):
            rows = Absorbing.carried(rows, self.sample.effects)
            if loss.convex:
                return rows
            return rows.with_extra("start", self.absorbed_start[1] - self.centre)
        for at, term in enumerate(self.terms):
            rows = rows.with_extra(f"curve{at}", term.shape.x)
            if term.shape.groups is not None:
                rows = rows.with_extra(f"curve{at} groups", term.shape.groups)
        searches = self.recipe.screen or isinstance(self.recipe.penalty, L0 | Sparse)
        if not loss.convex or (searches and loss.separable and not loss.smooth):
            return rows.with_extra("clean", self.robust.clean)
        return rows

    @cached_property
    def full_recipe(self) -> Recipe:
        """With the shapes, the effects and the constraints."""
        recipe = replace(self.recipe, shapes=tuple(term.shape for term in self.terms))
        if terms := self.sample.data.absorbed:
            start = None if self.loss.convex else self.absorbed_start[0]
            recipe = replace(recipe, absorbing=Absorbing(tuple(t.intercept for t in terms), start))
        if self.constraints is not None:
            # `reported` is affine, so the constraints on its values are linear in its argument.
            size = recipe.loss.n_outputs * self.rows.n_columns + recipe.loss.n_aux
            origin = self.reported(np.zeros(size))
            matrix = np.array([self.loss.from_symmetric(each) for each in np.eye(size)]).T
            allowed = self.coordinates.in_theta(self.constraints.allowed).mapped(matrix, origin)
            recipe = replace(recipe, constraints=allowed)
        return recipe

    @cached_property
    def tracer(self) -> Tracer:
        return Tracer(self.rows, self.full_recipe)

    def reported(self, theta: Array) -> Array:
        """The theta of the model's own loss, from that of `Tracer.original`."""
        theta = self.loss.from_symmetric(theta)
        if self.centre:
            theta = theta + self.centre * (np.arange(theta.size) == self.recipe.layout.intercept)
        return theta
