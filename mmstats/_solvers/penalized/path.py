"""A penalized fit from raw rows to coefficients: at one level, or warm-started along many."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Rows
from mmstats._losses.base import Loss
from mmstats._progress import Progress
from mmstats._solvers.objective import Objective, Predictor
from mmstats._solvers.penalized.absorbed import AbsorbedRoute, Absorbing, WithinRoute
from mmstats._solvers.penalized.columns import Layout, prepare
from mmstats._solvers.penalized.combined import ConstrainedRoute, ShapedRoute, beside
from mmstats._solvers.penalized.guards import interpolates
from mmstats._solvers.penalized.routes import Route, SeparableRoute, SubsetRoute, route
from mmstats._solvers.penalized.screening import screen
from mmstats._solvers.penalized.setting import Setting
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.curve import CurveTable, Shape
from mmstats._solvers.smooth import TOLERANCE, Controls, joined
from mmstats._solvers.solution import Solution
from mmstats._typing import Array
from mmstats.penalties import L0, Lasso, Penalty, Rank
from mmstats.penalties._convex import Adaptive

_ROUGH = 1e-3
_SCORED_CELLS = 1 << 22


@dataclass(frozen=True)
class Recipe:
    """Everything about a penalized fit but its rows, so that folds and replicates repeat it all.

    ``pilot_alpha`` is the lasso's alpha for an adaptive penalty's pilot: zero for no penalty.
    ``constraints`` are on the theta of `Tracer.original`. The x and groups of ``shapes[k]``
    are read from the rows' extras "curve{k}" and "curve{k} groups".
    """

    loss: Loss
    penalty: Penalty
    layout: Layout
    controls: Controls
    screen: str | None = None
    pilot_alpha: float = 0.0
    constraints: Polyhedron | None = None
    shapes: tuple[Shape, ...] = ()
    absorbing: Absorbing | None = None


@dataclass(frozen=True)
class Trace:
    """Solutions from the strongest level on. ``stopped`` is the level that had no finite one."""

    levels: Array
    solutions: tuple[Solution, ...]
    stopped: float | None = None
    depth: float = np.inf


class Tracer:
    """A recipe bound to rows. ``columns`` are those that survive screening."""

    route: Route

    def __init__(self, rows: Rows, recipe: Recipe) -> None:
        self.recipe, layout, loss = recipe, recipe.layout, recipe.loss
        self.columns = np.arange(rows.n_columns)
        allowed, tied = recipe.constraints, np.zeros(rows.n_columns, dtype=bool)
        if allowed is not None:
            entries = np.arange(allowed.matrix.shape[1])
            coefs, aux = Predictor(loss, rows.n_columns).split(entries)
            tied = np.asarray(allowed.matrix[:, np.atleast_2d(coefs)].any(axis=(0, 1)))
        if recipe.screen:
            search = Setting(prepare(rows, loss, layout)[0], True).search()
            self.columns = kept = screen(search, recipe.screen == "isis")
            if allowed is not None:
                self.columns = kept = np.union1d(kept, np.flatnonzero(tied))
                allowed = allowed.on(np.append(coefs[..., kept], aux))
            rows = rows.transformed(lambda block: replace(block, X=block.X[:, kept]))
            layout, tied = layout.take(kept), tied[kept]
        if isinstance(recipe.penalty, Adaptive):
            plain = Recipe(loss, Lasso(), layout, Controls(), None, 0.0, allowed, recipe.shapes)
            pilot = Tracer(rows, replace(plain, absorbing=recipe.absorbing))
            scaled = pilot.route.scaled(
                pilot.single(recipe.pilot_alpha, TOLERANCE).solutions[-1].theta
            )
            sizes = np.abs(scaled) if scaled.ndim == 1 else scaled.std(axis=0)
            with np.errstate(divide="ignore", over="ignore"):
                weights = np.where(layout.penalized, sizes**-recipe.penalty.gamma, 0.0)
            layout = replace(layout, weights=weights)
        self.layout = layout
        self._posed = rows, tied, allowed
        self.route = self._route(recipe.controls)

    def _route(self, controls: Controls) -> Route:
        (rows, tied, allowed), recipe = self._posed, self.recipe
        posed = *prepare(rows, recipe.loss, self.layout, tied), recipe.penalty, controls
        if recipe.shapes:
            assert allowed is None
            return ShapedRoute(*posed, recipe.shapes)
        if recipe.absorbing:
            kind = WithinRoute if recipe.loss.quadratic else AbsorbedRoute
            return kind(*posed, recipe.absorbing)
        return route(*posed) if allowed is None else ConstrainedRoute(*posed, allowed)

    def widened(self, values: Array, fill: float = 0.0) -> Array:
        """Values for the screened columns, placed among all of the user's."""
        wide = np.full((*values.shape[:-1], self.recipe.layout.penalized.size), fill)
        wide[..., self.columns] = values
        return wide

    def original(self, theta: Array) -> Array:
        """A solver's theta as one in the user's own columns."""
        coefs = self.widened(self.route.scaling.original(self.route.scaled(theta)))
        objective = self.route.problem.objective
        return np.append(coefs, theta[objective.n_coefs : objective.size])

    def curves(self, solution: Solution) -> list[tuple[CurveTable, int]]:
        """Each centred curve, and its degrees of freedom beyond its level."""
        return self.route.curves(solution.theta)

    def mean_losses(self, solutions: Sequence[Solution], rows: Rows | None = None) -> Array:
        """Each solution's mean loss, without penalties. Other ``rows`` have the user's columns."""
        objective = self.route.problem.objective
        if rows is None and isinstance(self.route, AbsorbedRoute):
            return np.array([self.route.mean_loss(each.theta) for each in solutions])
        if rows is None:
            thetas = np.array([each.theta[: objective.size] for each in solutions])
        else:
            thetas = np.array([self.original(each.theta) for each in solutions])
            if self.recipe.absorbing:
                return self.recipe.absorbing.mean_losses(objective.loss, rows.whole(), thetas)
            objective = Objective(Design(rows), objective.loss)
        rows = objective.design.rows
        cells = rows.n_rows * objective.loss.n_outputs if rows.in_memory else 1
        step = max(_SCORED_CELLS // cells, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.recipe.shapes:
                pairs = zip(map(self.curves, solutions), thetas, strict=True)
                return np.array([beside(objective, curves).value(at) for curves, at in pairs])
            parts = [objective.value(thetas[at : at + step]) for at in range(0, len(thetas), step)]
        return np.concatenate(parts)

    def highest(self) -> float:
        """The smallest alpha that zeroes all it can, from a non-convex loss's robust start too."""
        route, controls = self.route, self.recipe.controls
        if not route.top_is_known and controls.method != "auto":
            # Where a rough fit ends depends on its solver, and the levels must not.
            route = self._route(replace(controls, method="auto", acceleration=None))
        top = route.highest() * (1 + 1e-9) or 1.0
        if route.top_is_known:
            return top
        convex = route.problem.loss.convex
        start, tol = (route.first, TOLERANCE) if convex else (route.anchor, _ROUGH)

        def zeroes(level: float) -> bool:
            return route.is_first(route.solver.solve(level, start, tol).theta)

        low = top
        for _ in range(60):
            if zeroes(top):
                break
            low, top = top, 2 * top
        while top > 1.1 * low:
            middle = np.sqrt(low * top)
            low, top = (low, middle) if zeroes(middle) else (middle, top)
        return top

    def grid(self, count: int) -> Array:
        return self.route.grid(self.highest(), count)

    def _start(self, levels: Array, solutions: list[Solution]) -> Array:
        route, done = self.route, len(solutions)
        last = solutions[-1].theta if done else route.first
        if not route.problem.loss.convex and route.warm:
            # A heavily shrunk fit may have left the basin of the majority, so it is not continued.
            lower = route.problem.objective.value(last) <= route.anchor_value
            return last if lower else route.anchor
        if done < 2 or not route.linear:
            return last
        older, newer, level = levels[done - 2 : done + 1]
        ahead = last + (last - solutions[-2].theta) * min((newer - level) / (older - newer), 1.0)
        return np.where(ahead * last > 0, ahead, 0.0) if self.recipe.penalty.convex else last

    def follow(
        self, levels: Array, tol: float, progress: Progress | None = None, depth: float = np.inf
    ) -> Trace:
        """Solve at each level in turn, until one has no finite solution.

        It also ends once a fit passes through the share ``depth`` of the rows.
        """
        route, solutions = self.route, list[Solution]()
        if (
            isinstance(route, SubsetRoute)
            and len(levels) > 1
            and isinstance(self.recipe.penalty, L0)
        ):
            route.limit_path()
        for level in levels.tolist():
            solution = route.solver.solve(level, self._start(levels, solutions), tol)
            if route.runs_away(solution, level):
                return Trace(levels[: len(solutions)], tuple(solutions), level, depth)
            solutions.append(solution)
            if progress is not None:
                progress.advance()
            if interpolates(route.problem, solution.theta, depth, route.n_effects):
                break
        return Trace(levels[: len(solutions)], tuple(solutions), depth=depth)

    def single(self, level: float, tol: float) -> Trace:
        """The fit at one level; a concave penalty's starts from the lasso's.

        If there is no finite one, the trace is the path down towards that level.
        """
        solution = self.direct(level, tol)
        if not self.route.runs_away(solution, level):
            return Trace(np.array([level]), (solution,))
        grid = self.grid(100)
        counts = grid[0] == 0
        return self.follow(np.append(grid[grid < level if counts else grid > level], level), tol)

    def direct(self, level: float, tol: float) -> Solution:
        route, penalty = self.route, self.recipe.penalty
        if not route.warm:
            return route.solver.solve(level, np.zeros(0), tol)
        start = self._start(np.zeros(0), [])
        if isinstance(penalty, Rank):
            for rank in range(1, min(int(level), len(self.grid(1000)))):
                start = route.solver.solve(rank, start, _ROUGH).theta
        if not (isinstance(route, SeparableRoute) and route.problem.loss.convex):
            return route.solver.solve(level, start, tol)
        share = 1.0 if penalty.convex else float(route.penalty.slope(np.zeros(1), 1.0)[0])
        convex = route.solver if penalty.convex else route.solver_for(Lasso())
        if self.recipe.controls.maxiter is None and route.linear and level > 0:
            # Halving alpha keeps the working set small, where one leap would let every column in.
            wide = 4 * route.problem.n_columns > route.problem.rows.n_rows
            step = route.highest() / 2
            while wide and step > 1.5 * level and not route.is_first(np.ones(start.size)):
                start, step = convex.solve(share * step, start, _ROUGH).theta, step / 2
        solution = convex.solve(share * level, start, tol)
        if penalty.convex:
            return solution
        bent = route.solver.solve(level, solution.theta, tol)
        lasso = replace(solution, convergence=replace(solution.convergence, history=()))
        return joined(lasso, bent)
