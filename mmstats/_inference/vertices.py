"""What inference takes from an exact quantile fit that does not depend on the solver's path."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np

from mmstats._inference.fit import Fit
from mmstats._linalg.matrix import dense
from mmstats._linalg.order import quantile
from mmstats._linalg.rows import Block
from mmstats._solvers.linear.check_terms import CheckTerms
from mmstats._solvers.linear.exact import finish_exactly
from mmstats._solvers.objective import Objective
from mmstats._solvers.smooth import pilot_size
from mmstats._solvers.solution import Solution
from mmstats._typing import Array

_NUDGE = 1e-5


_Fit = TypeVar("_Fit", bound=Fit)


def without_rounding(fit: _Fit) -> _Fit:
    """The fit with exact zeros for the estimates that are rounding error."""
    objective, coordinates = fit.objective, fit.coordinates
    sizes = np.abs(objective.design.rows.sample(pilot_size(objective)).y[:2000])
    root = 1e-12 * objective.whitener()
    on_params = np.sqrt(np.square(coordinates.matrix @ root).sum(axis=1))
    if (np.abs(coordinates.params(fit.theta)) > on_params * sizes.max()).all() or not sizes.any():
        return fit
    typical = quantile(sizes[sizes > 0], 0.5)
    theta = np.where(np.abs(fit.theta) < typical * np.linalg.norm(root, axis=1), 0.0, fit.theta)
    return replace(
        fit,
        solution=replace(fit.solution, theta=theta),
        coordinates=replace(coordinates, noise=typical * on_params),
    )


def central(fit: Fit) -> Fit:
    """The fit between its `ends`, where no coding of the columns or order of the rows moves it."""
    return fit if fit.solution.unique else fit.at(*ends(fit.objective, fit.solution))


def ends(objective: Objective, solution: Solution) -> list[Array]:
    """Of the many optima that dummies allow, those under a slight tilt and under its opposite."""
    design = objective.design
    if solution.unique or not _has_discrete_column(design.rows.sample(pilot_size(objective))):
        return [solution.theta]
    predictor, plain = objective.predictor, objective.least_squares()

    def pulls(block: Block) -> tuple[Array, Array, Array]:
        distances = np.sqrt(np.abs(block.y - predictor(block, plain)[0]))
        ones = block.weigh(np.ones(len(block)))
        return ones @ block.X, (ones * distances) @ block.X, ones @ distances

    # Moving the quantile settles most ties, and rows that pull unequally settle the rest.
    even, uneven, total = design.rows.sum(pulls)
    tilt = np.zeros(objective.size)
    tilt[: even.size] = _NUDGE * (even / design.total_weight + uneven / (total or 1.0))
    found = [
        finish_exactly(CheckTerms(Objective(design, objective.loss, each)), solution.theta[None])
        for each in (tilt, -tilt)
    ]
    return [each.thetas[0] for each in found if np.isfinite(each.gaps[0])] or [solution.theta]


def _has_discrete_column(block: Block) -> bool:
    X = np.sort(dense(block.X[:: len(block) // 1000 + 1]), axis=0)
    steps = np.count_nonzero(np.diff(X, axis=0), axis=0)
    return bool(np.any((steps > 0) & (steps < len(X) / 2)))
