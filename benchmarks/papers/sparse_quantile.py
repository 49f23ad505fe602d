"""Sparse median regression under t errors: Table 1 of Heng, Zhou and Lange.

Ten effects, correlated columns, heteroskedastic t errors of 1.5 degrees of freedom, Moreau
smoothing and five-fold cross-validation. The error is the Euclidean distance to the true
coefficients.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks import data
from benchmarks.harness import Data, shape
from benchmarks.papers.study import Row, counts, repeat, run, timed

# True-positive rate, false-positive rate and estimation error.
PAPER = {
    (500, 250): {
        "l0": (1.00, 0.00, 0.24),
        "sparse": (1.00, 0.00, 0.20),
        "lasso": (1.00, 0.09, 0.46),
    },
    (250, 500): {
        "l0": (0.99, 0.00, 0.63),
        "sparse": (0.99, 0.01, 0.66),
        "lasso": (1.00, 0.06, 0.86),
    },
}


def draw(n: int, p: int, rng: np.random.Generator) -> Data:
    X, truth = data.design(n, p, rng), np.zeros(p)
    truth[:21:2] = 4, 1.8, 1.6, 1.4, 1.2, 1, -1, -1.2, -1.4, -1.6, -1.8
    y = X @ truth + (X[:, -1] / 2 + 1) * rng.standard_t(1.5, n)
    return Data(X=X, y=y, truth=truth, h=max(0.05, 0.5 * float(np.log(p) / n) ** 0.25))


def trial(n: int, p: int, penalty: str, rng: np.random.Generator) -> Row:
    d = draw(n, p, rng)
    fit = mmstats.QuantReg(d.y, d.X).fit_regularized
    result, seconds = timed(
        fit, penalty, folds=5, n_alphas=30, smooth="moreau", smooth_bandwidth=d.h
    )
    params = np.asarray(result.params)
    true, false = counts(params[1:], d.truth[1:])
    return true / 10, false / (p - 11), np.linalg.norm(params - d.truth), seconds


def rows(samples: int) -> Iterator[Row]:
    for size, methods in PAPER.items():
        for penalty, paper in methods.items():
            found = repeat(partial(trial, *size, penalty), samples)
            (true, false, error, _), spread = found.mean(axis=0), found[:, 2].std()
            ours = f"{true:.3f}", f"{false:.4f}", f"{error:.3f} ± {spread / samples**0.5:.3f}"
            cells = (f"{a} ({b:.2f})" for a, b in zip(ours, paper, strict=True))
            yield shape(*size), f"`{penalty}`", *cells, f"{np.median(found[:, 3]):.2f}"


if __name__ == "__main__":
    header = "design", "penalty", "true-positive rate", "false-positive rate", "error", "seconds"
    run("sparse_quantile", header, rows)
