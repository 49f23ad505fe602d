"""Unconditional quantiles from a formula, with their errors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mmstats
from benchmarks import data
from benchmarks.harness import Case, Data, Peer, shape, sized


def _framed(n: int, p: int) -> Data:
    d = data.quantile(n, p)
    return Data(X=d.X, frame=pd.DataFrame(d.X[:, 1:]).add_prefix("x").assign(y=d.y))


def mean(d: Data) -> np.ndarray:
    return mmstats.ols("y ~ .", d.frame).fit().bse


def unconditional(d: Data) -> np.ndarray:
    return mmstats.rifreg("y ~ .", d.frame).fit(q=np.arange(1, 20) / 20).bse


def cases(quick: bool) -> Iterator[Case]:
    rival = Peer("one least-squares fit", mean, target=1 / 5, same_objective=False)
    for n, p in sized(quick, (1_000_000, 20)):
        name = f"rifreg at 19 quantiles, {shape(n, p)}"
        yield Case(name, partial(_framed, n, p), unconditional, [rival], builds_design=True)
