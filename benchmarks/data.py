"""Seeded data after section 3.1 of Heng, Zhou and Lange's paper on least-squares tactics.

The design's first column is the intercept, and counts among its ``p`` columns.
"""

import numpy as np
import pandas as pd
from scipy.special import expit, stdtrit

from benchmarks.harness import Data


def design(n: int, p: int, rng: np.random.Generator, correlation: float = 0.7) -> np.ndarray:
    """Ones, then standard normal columns with correlations ``correlation ** |i - j|``."""
    columns = rng.standard_normal((p, n))
    for j in range(2, p):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    columns[0] = 1
    return np.ascontiguousarray(columns.T)


def coefficients(p: int) -> np.ndarray:
    return np.r_[1.0, np.full(p - 1, 0.1)]


def quantile(n: int, p: int, q: float = 0.8, seed: int = 0) -> Data:
    """Heteroskedastic t errors of 1.5 degrees of freedom; ``h`` is the paper's bandwidth."""
    rng = np.random.default_rng(seed)
    X = design(n, p, rng)
    y = X @ coefficients(p) + (X[:, -1] / 2 + 1) * (rng.standard_t(1.5, n) - stdtrit(1.5, q))
    return Data(X=X, y=y, q=q, h=max(float((np.log(n) + p) / n) ** 0.4, 0.05))


def contaminated(n: int, p: int, seed: int = 0) -> Data:
    """Normal errors, with a tenth of the responses and a tenth of one column shifted by 10."""
    rng = np.random.default_rng(seed)
    X = design(n, p, rng)
    y = X @ coefficients(p) + rng.standard_normal(n)
    y[: n // 10] += 10
    X[-(n // 10) :, 1] += 10
    return Data(X=X, y=y)


def multinomial(n: int, p: int, classes: int = 5, seed: int = 0) -> Data:
    """Class codes from coefficients that are uniform on [0, 1]."""
    rng = np.random.default_rng(seed)
    X = design(n, p, rng)
    utility = X @ rng.uniform(size=(p, classes)) + rng.gumbel(size=(n, classes))
    return Data(X=X, y=utility.argmax(axis=1))


def binary(n: int, p: int, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    X = design(n, p, rng)
    return Data(X=X, y=(rng.random(n) < expit(X @ coefficients(p))).astype(float))


def counts(n: int, p: int, seed: int = 0) -> Data:
    rng = np.random.default_rng(seed)
    X = design(n, p, rng)
    return Data(X=X, y=rng.poisson(np.exp(X @ coefficients(p) / 2)).astype(float))


def survival(n: int, p: int, seed: int = 0) -> Data:
    """Exponential times ``y``, about a third censored, on ``p`` columns without an intercept."""
    rng = np.random.default_rng(seed)
    X = np.ascontiguousarray(design(n, p + 1, rng)[:, 1:])
    event, censoring = rng.exponential(np.exp(-0.1 * X.sum(axis=1))), rng.exponential(2, n)
    return Data(X=X, y=np.minimum(event, censoring), status=(event <= censoring).astype(float))


def with_frame(data: Data) -> Data:
    """Add ``frame`` and ``formula``, which give back ``y`` and an ``X`` with an intercept."""
    names = [f"x{j}" for j in range(1, data.X.shape[1])]
    frame = pd.DataFrame(data.X[:, 1:], columns=names).assign(y=data.y)
    return Data(**vars(data), frame=frame, formula="y ~ " + " + ".join(names))
