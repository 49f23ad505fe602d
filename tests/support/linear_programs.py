"""Quantile problems of several unkind sorts, and their optimum by SciPy's HiGHS."""

import numpy as np
from scipy.optimize import linprog

KINDS = ("continuous", "tied", "weighted", "scaled", "dummies", "wild")


def problem(kind, n, p, seed):
    """y, X with a leading column of ones, and weights or None."""
    rng = np.random.default_rng([seed, n, p])
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    y, weights = X.sum(axis=1) + rng.standard_t(2, n), None
    if kind == "tied":
        X, y = X.round(), y.round()
    elif kind == "weighted":
        weights = rng.exponential(size=n) ** 2
    elif kind == "scaled":
        X[:, 1:] *= np.resize([1e9, 1e-6, 1e3], p - 1)
    elif kind == "dummies":
        levels = np.minimum(np.arange(n), rng.geometric(0.6, n) - 1)
        levels[:p] = np.arange(p)
        X[:, 1:] = levels[:, None] == np.arange(1, p)
        y = y.round(1)
    elif kind == "wild":
        X[:, -1] = np.exp(2 * X[:, -1])
        y[0] = 1e4
    return y, X, weights


def optimum(y, X, levels, weights=None):
    """The least mean check loss, with an intercept for each level, from the dual program."""
    levels = np.atleast_1d(levels)
    weights = np.ones(len(y)) if weights is None else weights
    slopes = X[:, 1:] / np.abs(X[:, 1:]).max(axis=0)
    intercepts = np.repeat(np.eye(levels.size), len(y), axis=0)
    rows = np.hstack([intercepts, np.tile(slopes, (levels.size, 1))])
    q, w = np.repeat(levels, len(y)), np.tile(weights, levels.size)
    found = linprog(
        -np.tile(y, levels.size),
        A_eq=rows.T,
        b_eq=np.zeros(rows.shape[1]),
        bounds=np.column_stack([w * (q - 1), w * q]),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    assert found.success
    return -found.fun / w.sum()


def check_loss(resid, levels, weights=None):
    """The mean check loss of residuals that have a column for each level."""
    resid = np.asarray(resid).reshape(len(resid), -1)
    return np.average((resid * (levels - (resid < 0))).mean(axis=1), weights=weights)
