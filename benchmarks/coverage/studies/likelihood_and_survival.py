"""Least squares, M-estimators, the likelihood models and the survival models."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit, ndtr

import mmstats
from benchmarks.coverage import linear
from benchmarks.coverage.cell import Cell

SLOPE = 0.5


def _parts(law: str, rng: np.random.Generator, n: int, effect: float) -> tuple[Any, Any, Any]:
    """The columns, the linear predictor and uniform noise, which clusters make dependent."""
    frame = linear.draw("clustered" if law == "clustered" else "normal", rng, n, 0.0)
    noise = ndtr(frame.y - 1 - frame.x1).to_numpy()
    if law == "clustered":
        effect *= np.sqrt(1 + (n / linear.CLUSTERS - 1) / 4)
    return frame, (SLOPE * frame.x1 + effect * frame.x2).to_numpy(), noise


def binary(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    frame, eta, noise = _parts(law, rng, n, effect)
    return frame.assign(y=logit(noise) < eta)


def classes(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    frame, eta, noise = _parts(law, rng, n, effect)
    odds = np.exp(np.outer([0, 1, -1], eta))
    return frame.assign(y=(noise > np.cumsum(odds, axis=0)[:2] / odds.sum(axis=0)).sum(axis=0))


def counts(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    frame, eta, noise = _parts(law, rng, n, effect)
    return frame.assign(y=rng.poisson(np.exp(1 + eta) * (1 if law == "as modelled" else 2 * noise)))


def times(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    """Exponential times, a quarter censored: both a Cox and an AFT model."""
    frame, eta, noise = _parts(law, rng, n, effect)
    time, censoring = -np.log(noise) * np.exp(-eta), rng.exponential(3, n)
    return frame.assign(y=np.minimum(time, censoring), status=time <= censoring)


def _fit(function: Any, left: str, law: str, frame: Any, terms: str) -> Any:
    options = {"clustered": {"cluster": "id"}, "overdispersed": {"cov_type": "HC3"}}.get(law, {})
    return function(f"{left} ~ {terms}", frame).fit(**options)


def cells() -> Iterator[Cell]:
    # The default errors of these two assume one variance, so they are also run with a sandwich.
    for name, function in (("ols", mmstats.ols), ("rlm", mmstats.rlm)):
        yield from linear.linear_cells(name, function)
        unequal = ("heteroskedastic",)
        yield from linear.linear_cells(f"{name} HC3", function, {"cov_type": "HC3"}, laws=unequal)
    yield from linear.linear_cells("rlm robust", mmstats.rlm, {"start": "robust"})
    laws, survival = ("as modelled", "clustered"), "Surv(y, status)"
    for name, draw, left, term, target, more in (
        ("logit", binary, "y", "x1", SLOPE, ()),
        ("poisson", counts, "y", "x1", SLOPE, ("overdispersed",)),
        ("mnlogit", classes, "y", (1, "x1"), SLOPE, ()),
        ("phreg", times, survival, "x1", SLOPE, ()),
        ("aft", times, survival, "x1", -SLOPE, ()),
    ):
        for law in (*laws, *more):
            fit = partial(_fit, getattr(mmstats, name), left, law)
            for n in (200, 1000):
                yield Cell(name, law, n, partial(draw, law), fit, target, term)
