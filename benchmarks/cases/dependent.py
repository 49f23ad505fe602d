"""Errors and tests for few clusters and for space, the fit included."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks.cases.absorbed import FIXEST_RSCRIPT, THREADS
from benchmarks.harness import Case, Data, Peer, shape, sized

CLUSTERS, DEGREES = 50, 20
R_PLACES = f"""
setFixest_nthreads({THREADS}); frame <- data.frame(y, X[, -1], lat, lon)
model <- reformulate(paste0("X", 2:ncol(X) - 1), "y")
"""
R_CONLEY = """
fit <- feols(model, frame, vcov = conley(cutoff, distance = "spherical")); se(fit); coef(fit)
"""


def rows(n: int, p: int) -> Data:
    """Places in a square at the equator, with about 100 others within the cutoff."""
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    lat, lon = rng.uniform(-DEGREES / 2, DEGREES / 2, (2, n))
    cutoff = 111.2 * DEGREES * np.sqrt(100 / (np.pi * n))
    firm, y = rng.integers(CLUSTERS, size=n), X[:, -1] + rng.normal(size=n)
    return Data(X=X, y=y, firm=firm, lat=lat, lon=lon, cutoff=float(cutoff))


def clustered(d: Data, kind: str = "cluster") -> np.ndarray:
    result = mmstats.OLS(d.y, d.X).fit(cov_type=kind, cluster=d.firm)
    result.conf_int()
    return result.params


def wild(d: Data) -> np.ndarray:
    result = mmstats.OLS(d.y, d.X).fit(cluster=d.firm)
    result.conf_int()
    result.wild_cluster_test("x1", 9999, seed=0)
    return result.params


def conley(d: Data) -> np.ndarray:
    places = {"lat": d.lat, "lon": d.lon, "cutoff": d.cutoff}
    result = mmstats.OLS(d.y, d.X).fit(cov_type="conley", cov_kwds=places)
    result.conf_int()
    return result.params


def squares(d: Data, params: np.ndarray) -> float:
    return float(np.mean((d.y - d.X @ np.asarray(params)) ** 2))


def cases(quick: bool) -> Iterator[Case]:
    for n, p in sized(quick, (1_000_000, 10)):
        size, own = (
            f"{shape(n, p)}, {CLUSTERS} clusters",
            partial(Peer, "our clustered fit", clustered),
        )
        drawn = partial(rows, n, p)
        yield Case(
            f"CR2, {size}", drawn, partial(clustered, kind="CR2"), [own(target=1 / 3)], squares
        )
        yield Case(f"9,999 wild draws, {size}", drawn, wild, [own(target=1 / 2)], squares)
    for n, p in sized(quick, (100_000, 5)):
        fixest = Peer("R fixest", R_CONLEY, "fixest", R_PLACES, target=1, rscript=FIXEST_RSCRIPT)
        yield Case(f"Conley errors, {shape(n, p)}", partial(rows, n, p), conley, [fixest], squares)
