"""Shape-constrained and total-variation curves, by formula."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks.harness import Case, Data, Peer

ALPHA = 1e-4


def cubic(n: int) -> Data:
    """A tenth of the rows are shifted by 14."""
    rng = np.random.default_rng(0)
    x = np.linspace(-2.5, 2.5, n)
    return Data(x=x, y=x**3 + rng.standard_normal(n) + 14 * (rng.random(n) < 0.1))


def wave(n: int) -> Data:
    """Uneven x, which keeps a least spacing so that the peers' programs stay well scaled."""
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.uniform(0.2, 1.8, n)) / n
    return Data(x=x, y=np.sin(8 * x) + 0.3 * rng.standard_t(3, n), alpha=ALPHA)


def isotonic(d: Data) -> np.ndarray:
    return mmstats.l2e("y ~ increasing(x)", {"x": d.x, "y": d.y}).fit().fittedvalues.to_numpy()


def median_curve(d: Data) -> np.ndarray:
    model = mmstats.quantreg(f"y ~ tv(x, order=1, alpha={ALPHA})", {"x": d.x, "y": d.y})
    return model.fit().fittedvalues.to_numpy()


def objective(d: Data, fitted: np.ndarray) -> float:
    slopes = np.diff(np.ravel(fitted)) / np.diff(d.x)
    return float(np.abs(d.y - np.ravel(fitted)).mean() / 2 + ALPHA * np.abs(np.diff(slopes)).sum())


def conic(d: Data) -> np.ndarray:
    import cvxpy as cp

    fitted = cp.Variable(d.x.size)
    bends = cp.diff(cp.diff(fitted) / np.diff(d.x))
    total = cp.norm1(d.y - fitted) / 2 + d.x.size * ALPHA * cp.norm1(bends)
    cp.Problem(cp.Minimize(total)).solve("CLARABEL")
    return fitted.value


def cases(quick: bool) -> Iterator[Case]:
    n = 200 if quick else 10_000
    # rqss puts its penalty's rows through the median's check loss, which halves them.
    rqss = "fitted(rqss(y ~ qss(x, lambda = 2 * length(y) * alpha), data = frame))"
    rivals = [
        Peer("R rqss", rqss, "quantreg", "frame <- data.frame(x = x, y = y)", target=2),
        Peer("CVXPY, Clarabel", conic, "cvxpy", target=10),
    ]
    yield Case(f"tv median curve, {n:,} rows", partial(wave, n), median_curve, rivals, objective)
    for name, make, work in (
        ("isotonic L2E", cubic, isotonic),
        ("tv median curve", wave, median_curve),
    ):
        tenth = Peer("a tenth of the rows", lambda d, work=work: work(d.tenth), target=1 / 15)
        both = partial(lambda make: Data(**vars(make(10 * n)), tenth=make(n)), make)
        yield Case(f"{name}, {10 * n:,} rows", both, work, [tenth])
