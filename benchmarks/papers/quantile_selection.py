"""Adaptive-lasso quantile and composite regression: Tables 3 and 4 of Pietrosanu et al.

The mean numbers of true and of false predictors selected, at q = 0.3 and at nine levels. The paper
does not give its four effects, its design or its tuning. These runs take effects of 3, −2, 2 and
−1.5, independent normal columns and errors, ``AdaptiveLasso(gamma=2)`` and EBIC. The paper's column
is the range over its solvers.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks.harness import shape
from benchmarks.papers.study import Row, counts, repeat, run, timed

# The paper does not give its four effects, its design or how it chose the penalty's strength.
EFFECTS = 3.0, -2.0, 2.0, -1.5
# True and false predictors, as the range over the paper's solvers: quantile, then composite.
PAPER = {
    (100, 200): ("4; 0 to 0.1", "4; 0 to 0.8"),
    (100, 300): ("4; 0", "4; 0 to 0.6"),
    (100, 500): ("3.9 to 4; 0", "4; 0 to 0.64"),
    (200, 400): ("4; 0", "4; 0 to 0.64"),
    (200, 600): ("4; 0", "4; 0 to 0.72"),
    (200, 1000): ("4; 0", "4; 0 to 0.25"),
    (500, 750): ("4; 0", "4; 0 to 0.8"),
    (500, 1000): ("4; 0", "4; 0 to 0.8"),
    (500, 1500): ("4; 0", "4; 0"),
}


def trial(n: int, p: int, composite: bool, rng: np.random.Generator) -> Row:
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p))])
    truth = np.r_[EFFECTS, np.zeros(p - len(EFFECTS))]
    y = 1 + X[:, 1:] @ truth + rng.standard_normal(n)
    model = (mmstats.CompositeQuantReg if composite else mmstats.QuantReg)(y, X)
    result, seconds = timed(
        model.fit_regularized,
        mmstats.penalties.AdaptiveLasso(gamma=2),
        q=np.arange(1, 10) / 10 if composite else 0.3,
        select="ebic",
        folds=3,
        n_alphas=15,
    )
    return *counts(np.asarray(result.params)[-p:], truth), seconds


def rows(samples: int) -> Iterator[Row]:
    for composite, model in enumerate(("quantile", "composite")):
        for size, paper in PAPER.items():
            found = repeat(partial(trial, *size, composite), samples)
            true, false, seconds = *found[:, :2].mean(axis=0), np.median(found[:, 2])
            yield (
                model,
                shape(*size),
                f"{true:.2f}; {false:.2f}",
                paper[composite],
                f"{seconds:.2f}",
            )


if __name__ == "__main__":
    run("quantile_selection", ("model", "design", "true; false", "paper", "seconds"), rows)
