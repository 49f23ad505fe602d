"""Sparse L2E regression with bad leverage points: section 5.2 of Liu, Chi and Lange.

200 rows, 50 columns and five effects, with some rows shifted by 5 in the response and in every
column. The paper gives a figure only: the k-sparse fit has the lowest error and the best F1, the
lasso the most false positives, and from a start at zero all three fail at 50 outliers.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks.papers.study import Row, counts, repeat, run

TRUTH = np.r_[np.ones(5), np.zeros(45)]
LEVELS = {"sparse": {"alphas": range(3, 16, 2)}, "mcp": {"n_alphas": 20}, "lasso": {}}


def trial(outliers: int, penalty: str, rng: np.random.Generator) -> Row:
    X = rng.standard_normal((200, TRUTH.size))
    y = X @ TRUTH + rng.standard_normal(200)
    X[:outliers] += 5
    y[:outliers] += 5
    params = np.asarray(
        mmstats.L2E(y, X).fit_regularized(penalty, folds=5, **LEVELS[penalty]).params
    )
    true, false = counts(params, TRUTH)
    error = np.linalg.norm(params - TRUTH) / np.linalg.norm(TRUTH)
    return error, 2 * true / (true + false + 5), true, false


def rows(samples: int) -> Iterator[Row]:
    for outliers in (10, 20, 30, 50):
        for penalty in LEVELS:
            found = repeat(partial(trial, outliers, penalty), samples).mean(axis=0)
            yield outliers, f"`{penalty}`", *(f"{value:.2f}" for value in found)


if __name__ == "__main__":
    header = "outliers", "penalty", "relative error", "F1", "true positives", "false positives"
    run("sparse_l2e", header, rows)
