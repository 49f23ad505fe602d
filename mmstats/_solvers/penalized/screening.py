"""Sure independence screening (Fan and Lv, 2008), and its iterated form."""

from __future__ import annotations

import math

import numpy as np

from mmstats._linalg.matrix import dense, scale_rows
from mmstats._solvers.penalized.criteria import criteria
from mmstats._solvers.penalized.problem import Problem
from mmstats._solvers.penalized.subsets import SubsetSolver, fit_support
from mmstats._solvers.smooth import Controls
from mmstats._typing import Array
from mmstats.penalties import Sparse

_MOST_ROUNDS = 5


def _utilities(problem: Problem, theta: Array, given: Array) -> Array:
    """Each column's score at a fit, over the spread that the given columns leave in it."""
    block, weight = problem.rows.whole(), problem.objective.design.total_weight
    known = dense(block.X[:, given])
    weighted = scale_rows(known, block.weigh(np.ones(len(block))) / weight)
    cross = weighted.T @ block.X
    explained = np.einsum("ij,ij->j", cross, np.linalg.pinv(weighted.T @ known) @ cross)
    left = np.maximum(problem.spread**2 - explained, 1e-6 * problem.spread**2)
    scores = np.atleast_2d(problem.objective.split(problem.objective.gradient(theta))[0])
    return np.where(given, np.inf, (scores**2).sum(axis=0) / left)


def _best_small_fit(problem: Problem, columns: Array, most: int) -> Array:
    """The theta of the subset of these columns with the lowest BIC."""
    part = problem.restrict(columns)
    solver = SubsetSolver(
        part, Sparse(), Controls(), lambda theta, tol: fit_support(part, theta != 0, theta, tol)
    )
    sizes = np.arange(solver.reach(most) + 1)
    fits = [solver.at_size(int(size), 1e-4) for size in sizes]
    values, nobs = np.array([fit.value for fit in fits]), problem.objective.design.total_weight
    scores = criteria(problem.loss, values, sizes, nobs, problem.objective.n_coefs)["ebic"]
    return problem.embed(columns, fits[scores.argmin()].theta)


def screen(problem: Problem, iterate: bool) -> Array:
    """The positions of the unpenalized columns and of the n/log n others that look most useful.

    A column's marginal utility is its score statistic. The iterated form fits a small model on
    the survivors and ranks the rest again given that model, which finds the columns that matter
    only jointly.
    """
    nobs, free = problem.objective.design.total_weight, problem.per_column(problem.l1_weights == 0)
    budget = max(int(nobs / math.log(max(nobs, 3))), 1)
    zero = np.zeros(problem.objective.size)
    theta, given = fit_support(problem, problem.l1_weights == 0, zero, 1e-6).theta, free
    for _ in range(_MOST_ROUNDS):
        ranking = np.argsort(-_utilities(problem, theta, given), kind="stable")
        chosen = np.isin(np.arange(free.size), ranking[: budget + np.count_nonzero(free)])
        columns = np.flatnonzero(problem.whole_groups(chosen))
        if not iterate:
            break
        theta = _best_small_fit(problem, columns, max(budget // 2, 1))
        before, given = given, problem.per_column(theta != 0) | free
        if np.array_equal(before, given):
            break
    return columns
