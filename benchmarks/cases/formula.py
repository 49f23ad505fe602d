"""Quantile regression from a formula and a data frame."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import mmstats
from benchmarks import data, objectives
from benchmarks.cases.quantile import exact
from benchmarks.harness import Case, Data, Peer, shape, sized

FIRST_FIT = """
import mmstats
mmstats.{}("foodexp ~ income", data=mmstats.datasets.load("engel")).fit().summary().as_text()
"""
# The same columns as the design of ``with_factor``, in SparseM's format.
SPARSE_DESIGN = """
rows <- seq_along(y); keep <- level > 0
A <- as.matrix.csr(new("matrix.coo", dimension = as.integer(c(length(y), max(level) + 1 + ncol(Z))),
  ra = c(rep(1, length(y) + sum(keep)), Z),
  ia = c(rows, rows[keep], rep(rows, ncol(Z))),
  ja = as.integer(c(rep(1, length(y)), level[keep] + 1, max(level) + 1 + col(Z)))))
"""


def framed(n: int, p: int) -> Data:
    return data.with_frame(data.quantile(n, p))


def estimates(d: Data) -> np.ndarray:
    return mmstats.quantreg(d.formula, d.frame).fit(q=d.q).params


def summarized(library: Any, d: Data) -> np.ndarray:
    result = library.quantreg(d.formula, d.frame).fit(q=d.q)
    str(result.summary())
    return result.params


def with_statsmodels(work: Any, **aims: float) -> Peer:
    module = "statsmodels.formula.api"
    return Peer("statsmodels", lambda d: work(sys.modules[module], d), module, **aims)


def with_pyfixest(d: Data) -> np.ndarray:
    import pyfixest

    result = pyfixest.quantreg(d.formula, d.frame, quantile=d.q, method="pfn", seed=0)
    return result.tidy()["Estimate"]


def small_samples(count: int) -> Data:
    samples = [data.with_frame(data.quantile(100, 3, 0.5, seed)) for seed in range(count)]
    return Data(samples=samples)


def small_fits(library: Any, d: Data) -> list[np.ndarray]:
    fits = [library.quantreg(s.formula, s.frame).fit(q=s.q) for s in d.samples]
    return [(fit.params, fit.bse)[0] for fit in fits]


def small_objective(d: Data, fits: list[np.ndarray]) -> float:
    return float(np.mean(list(map(objectives.check, d.samples, fits))))


def with_factor(n: int, levels: int) -> Data:
    d, rng = data.quantile(n, 6), np.random.default_rng(1)
    level = rng.integers(levels, size=n)
    d.y += rng.standard_normal(levels)[level]
    dummies = sparse.csr_array((np.ones(n), (np.arange(n), level)))[:, 1:]
    d = data.with_frame(d)
    return Data(
        X=sparse.hstack([d.X[:, :1], dummies, d.X[:, 1:]], format="csr"),
        Z=d.X[:, 1:],
        y=d.y,
        q=d.q,
        level=level,
        frame=d.frame.assign(level=pd.Categorical(level)),
        formula=d.formula.replace("~", "~ level +"),
    )


def in_new_process(code: str, _: Data) -> None:
    subprocess.run([sys.executable, "-c", code], check=True)


def cases(quick: bool) -> Iterator[Case]:
    for n, p in sized(quick, (200_000, 20), (1_000_000, 20), (20_000, 200)):
        yield Case(
            f"exact quantile with errors and summary, {shape(n, p)}",
            partial(framed, n, p),
            partial(summarized, mmstats),
            [
                with_statsmodels(summarized, goal=50),
                Peer("pyfixest", with_pyfixest, "pyfixest", goal=20),
            ],
            objectives.check,
        )
    for n, p in sized(quick, (1_000_000, 20)):
        yield Case(
            f"exact quantile by formula, {shape(n, p)}",
            partial(framed, n, p),
            estimates,
            [Peer("the same from arrays", exact, target=1 / 2)],
            objectives.check,
            memory=3,
            builds_design=True,
        )

    count = 5 if quick else 1000
    yield Case(
        f"{count:,} quantile fits with errors, {shape(100, 3)}",
        partial(small_samples, count),
        partial(small_fits, mmstats),
        [with_statsmodels(small_fits, goal=3, limit=30)],
        small_objective,
    )

    n, levels = (2000, 20) if quick else (100_000, 500)
    sfn = "rq.fit.sfn(A, y, tau = q, control = list(tmpmax = 1e6))$coef"
    yield Case(
        f"exact quantile with a {levels}-level factor, {n:,} rows",
        partial(with_factor, n, levels),
        estimates,
        [Peer("R rq, sfn", sfn, "quantreg", SPARSE_DESIGN, goal=2)],
        objectives.check,
        tolerance=1e-9,
    )

    bare_import = partial(in_new_process, "import statsmodels.formula.api")
    for model in ("quantreg",) if quick else ("quantreg", "l2e"):
        yield Case(
            f"import, a small {model} fit and its summary",
            Data,
            partial(in_new_process, FIRST_FIT.format(model)),
            [Peer("importing statsmodels", bare_import, target=1, compiles=True)],
        )
