"""A start for penalized robust fits that outliers cannot move, though columns outnumber rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mmstats._linalg.design import Design, condition
from mmstats._linalg.matrix import dense, is_sparse
from mmstats._linalg.order import NORMAL_MAD, median, quantile
from mmstats._losses.squared import Squared
from mmstats._solvers.high_breakdown import s_estimate
from mmstats._solvers.objective import Objective
from mmstats._solvers.penalized.columns import root_mean_squares
from mmstats._solvers.penalized.coordinate import CoordinateSolver
from mmstats._solvers.penalized.problem import Problem, never
from mmstats._solvers.penalized.subsets import fit_support
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array, Matrix
from mmstats.penalties import Lasso

_CUTOFF = 2.5  # robust scales beyond which a row is set aside
_CENTRAL_SHARE = 0.6
_TALL = 10  # rows a column from which the S-estimate alone is trusted


@dataclass(frozen=True)
class RobustStart:
    """Coefficients, the robust scale of their residuals, and the rows that lie near them."""

    coefs: Array
    scale: float
    clean: Array


def on_clean_rows(problem: Problem, clean: Array) -> Problem:
    """The least-squares problem of some of the rows."""
    block = problem.rows.whole()
    weights = block.weigh(1.0 * clean)
    rows = problem.rows.transformed(lambda block: replace(block, weights=weights))
    loss = Squared(float(np.average(block.y**2, weights=weights)) or 1.0)
    return replace(problem, objective=Objective(Design(rows), loss), runs_away=never)


def _judged(problem: Problem, coefs: Array, spent: int) -> RobustStart:
    block = problem.rows.whole()
    sizes = np.abs(block.y - block.X @ coefs)
    # Fitted coefficients draw residuals to zero, so the median moves up by half their number.
    share = min(0.5 + 0.5 * spent / problem.objective.design.total_weight, 0.75)
    scale = float(quantile(sizes, share, block.weights)) / NORMAL_MAD
    return RobustStart(coefs, scale, sizes <= _CUTOFF * scale + 1e-12 * np.abs(block.y))


def _sparse_fit(problem: Problem, clean: Array, scale: float, start: Array) -> RobustStart:
    """Least squares on what a lasso at the universal threshold selects from the clean rows."""
    squares = on_clean_rows(problem, clean)
    # Leverage points inflate a column's spread, which would raise its threshold.
    spread = root_mean_squares(squares.objective.design)
    squares = replace(squares, groups=None, weights=spread, spread=spread)
    count = squares.objective.design.total_weight
    alpha = scale * np.sqrt(2 * np.log(max(problem.n_columns, 2)) / count)
    solver = CoordinateSolver(squares, Lasso(), Controls())
    for _ in range(20):
        lasso = solver.solve(max(alpha, 1e-6 * squares.loss.unit(start[:0]) ** 0.5), start, 1e-4)
        if np.count_nonzero(lasso.theta[problem.penalized]) <= count / 3:
            break
        alpha *= 1.5
    coefs = fit_support(squares, lasso.theta != 0, lasso.theta, 1e-10).theta
    return _judged(problem, coefs, int(np.count_nonzero(coefs)))


def _outlyingness(X: Matrix) -> list[Array]:
    """Each row's total and largest squared robust score over the columns that are continuous."""
    if is_sparse(X):
        squared = X.multiply(X).tocsr()
        return [np.ravel(squared.sum(axis=1)), np.ravel(dense(squared.max(axis=1)))]
    deviations = np.abs(X - np.median(X, axis=0))
    spread = np.median(deviations, axis=0)
    squared = (deviations[:, spread > 0] / spread[spread > 0]) ** 2
    return [squared.sum(axis=1), squared.max(axis=1)] if squared.size else []


def _high_breakdown(problem: Problem, seed: int | None) -> RobustStart:
    design, basis = condition(problem.objective.design, None)
    coefs = np.zeros(problem.n_columns)
    found = s_estimate(design, seed)
    coefs[basis.kept] = basis.to_columns @ found.coefs
    return _judged(problem, coefs, basis.kept.size)


def _is_tall(problem: Problem, ratio: float) -> bool:
    return problem.rows.n_rows >= ratio * problem.n_columns and problem.n_columns <= 1000


def robust_start(problem: Problem, seed: int | None) -> RobustStart:
    """The S-estimate for tall data; else the best of several reweighted sparse fits.

    Each of those begins on the rows that are central in the columns, by some measure, and near
    the median of y, so that neither leverage points nor wild responses are in its first steps.
    """
    if _is_tall(problem, _TALL):
        return _high_breakdown(problem, seed)
    block = problem.rows.whole()
    sizes = np.abs(block.y - median(block.y, block.weights))
    scale = median(sizes, block.weights) / NORMAL_MAD or float(sizes.mean())
    first = RobustStart(np.zeros(problem.n_columns), 0.6 * scale, sizes <= _CUTOFF * scale)
    subsets = [far <= np.quantile(far, _CENTRAL_SHARE) for far in _outlyingness(block.X)]
    subsets.append(np.ones(len(block), dtype=bool))
    if _is_tall(problem, 3) and not is_sparse(block.X):
        subsets.append(_high_breakdown(problem, seed).clean)
    fits = []
    for central in subsets:
        fit = first
        for step in range(8):
            rows = fit.clean & central if step < 5 and (fit.clean & central).any() else fit.clean
            fit = _sparse_fit(problem, rows, fit.scale, fit.coefs)
        fits.append(fit)
    price = np.log(max(problem.n_columns, 2)) / len(block)
    return min(fits, key=lambda fit: fit.scale * np.exp(price * np.count_nonzero(fit.coefs)))


def restart(problem: Problem, clean: Array) -> RobustStart:
    """The start on other rows or columns, from the flags of the clean rows alone."""
    zero = np.zeros(problem.n_columns)
    if _is_tall(problem, _TALL):
        squares = on_clean_rows(problem, clean)
        fit = _judged(problem, fit_support(squares, zero == 0, zero, 1e-10).theta, zero.size)
    else:
        fit = RobustStart(zero, 0.6 * float(problem.rows.whole().y[clean].std()), clean)
        for _ in range(5):
            fit = _sparse_fit(problem, clean, fit.scale, fit.coefs)
    return replace(fit, clean=clean)
