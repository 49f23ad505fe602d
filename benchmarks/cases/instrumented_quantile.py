"""One instrumented quantile with its errors, against a grid of quantile regressions."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks.harness import Case, Data, Figure, Peer, shape, sized

# The grid is centred on the truth and reaches about four errors, and needs no errors of its own.
GRID = """{{
W <- cbind(X[, -ncol(X)], z); d <- X[, ncol(X)]; grid <- seq(0.85, 1.15, length.out = 100)
left <- sapply(grid, function(a) rq.fit.{method}(W, y - a * d, tau = q)$coef[ncol(W)])
grid[which.min(abs(left))]
}}"""


def draw(n: int, p: int, q: float) -> Data:
    rng = np.random.default_rng(0)
    X, (z, v, e) = rng.normal(size=(n, p)), rng.normal(size=(3, n))
    X[:, 0] = 1.0
    X[:, -1] = 0.3 * X[:, 1:-1].sum(axis=1) + 0.4 * z + v
    return Data(X=X, y=X.sum(axis=1) + 0.6 * v + 0.8 * e, z=z, q=q)


def ours(d: Data) -> np.ndarray:
    result = mmstats.QuantReg(d.y, d.X, endogenous=-1, instruments=d.z).fit(q=d.q)
    return np.column_stack([result.params, result.bse])


def instrument_left(d: Data, found: np.ndarray) -> list[Figure]:
    W = np.column_stack([d.X[:, :-1], d.z])
    left = mmstats.QuantReg(d.y - found[-1, 0] * d.X[:, -1], W).fit(q=d.q).params.iloc[-1]
    return [Figure("instrument's coefficient at the estimate", abs(float(left)), 1e-9)]


def cases(quick: bool) -> Iterator[Case]:
    grid = partial(Peer, needs="quantreg", target=10, same_objective=False)
    rivals = [grid(f"R rq, {m}, 100 points", GRID.format(method=m)) for m in ("br", "fnb")]
    for n, p in sized(quick, (10_000, 10)):
        for q in (0.5, 0.9):
            name = f"instrumented quantile {q}, {shape(n, p)}"
            yield Case(name, partial(draw, n, p, q), ours, rivals, figures=instrument_left)
