"""Two-stage least squares with absorbed effects, by formula."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mmstats
from benchmarks.cases.absorbed import FIXEST_RSCRIPT, THREADS, YEARS, firms, slopes_size
from benchmarks.harness import Case, Data, Peer

COLUMNS = ["x0", "x1", "x2", "x3", "d", "z1", "z2"]
FORMULA = "y ~ x0 + x1 + x2 + x3 | unit + other | d ~ z1 + z2"
R_FRAME = f"""
setFixest_nthreads({THREADS}); setFixest_notes(FALSE); storage.mode(codes) <- "integer"
frame <- data.frame(y, X, codes)
names(frame) <- c("y", {", ".join(f'"{name}"' for name in COLUMNS)}, "unit", "other")
"""


def panel(n: int, second: str) -> Data:
    """Ten years of each unit; four controls, one endogenous regressor and two instruments."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(n), YEARS)
    codes = [unit, year if second == "year" else firms("random", unit, year, rng)]
    effects = sum(rng.normal(size=each.max() + 1)[each] for each in codes) / 2
    X, error = rng.normal(size=(n, len(COLUMNS))) + effects[:, None] / 2, rng.normal(size=n)
    X[:, 4] += 0.5 * (X[:, 5] + X[:, 6] + error)
    y = X[:, :5] @ [0.5, -0.3, 0.2, 0.0, 1.0] + effects + error
    frame = pd.DataFrame(X, columns=COLUMNS).assign(y=y, unit=codes[0], other=codes[1])
    return Data(X=X, y=y, codes=np.transpose(codes), frame=frame)


def ours(cluster: str | None, d: Data) -> np.ndarray:
    """With the diagnostics and the first stage's tests, as fixest computes its own in the fit."""
    result = mmstats.ols(FORMULA, d.frame).fit(cluster=cluster)
    assert len(result.diagnostics)
    return np.column_stack([result.params, result.bse])


def cases(quick: bool) -> Iterator[Case]:
    n = 2000 if quick else 1_000_000
    for second, cluster in (("year", None), ("year", "unit"), ("firm", "unit")):
        vcov = f"~{cluster}" if cluster else '"iid"'
        run = f"as.matrix(coeftable(feols({FORMULA}, frame, vcov = {vcov})))[, 1:2]"
        peer = Peer("R fixest", run, "fixest", R_FRAME, goal=1, limit=20, rscript=FIXEST_RSCRIPT)
        name = f"2SLS, unit + {second}, {'clustered' if cluster else 'classical'}, {n:,} rows"
        yield Case(name, partial(panel, n, second), partial(ours, cluster), [peer], slopes_size)
