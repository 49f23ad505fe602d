"""Generalized linear models, ordered logit and conditional logit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, logit, ndtr

import mmstats
from benchmarks.coverage.cell import Cell

SLOPE, PERIODS = 0.5, 5
CLUSTERS = {"clustered": 50, "10 clusters, CR3": 10}
ERRORS = {"clustered": {"cluster": "id"}, "10 clusters, CR3": {"cluster": "id", "cov_type": "CR3"}}


def _parts(law: str, rng: np.random.Generator, n: int, effect: float) -> tuple[Any, Any, Any]:
    """The columns, the linear predictor and uniform noise, which clusters make dependent."""
    values, count = rng.normal(size=(3, n)), CLUSTERS.get(law)
    cluster = np.arange(n) % (count or 1)
    if count:
        values = (values + rng.normal(size=(3, count))[:, cluster]) / np.sqrt(2)
        effect *= np.sqrt(1 + (n / count - 1) / 4)
    frame = pd.DataFrame({"x1": values[0], "x2": values[1], "id": cluster})
    return frame, SLOPE * values[0] + effect * values[1], ndtr(values[2])


def amounts(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    frame, eta, noise = _parts(law, rng, n, effect)
    return frame.assign(y=np.exp(eta) * gammaincinv(2, noise))


def ranks(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    frame, eta, noise = _parts(law, rng, n, effect)
    return frame.assign(y=np.digitize(eta + logit(noise), [-1.5, 0, 0.7, 2]))


def panel(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    """Units whose effects go with their mean of x1. A cluster has the same draws twice over."""
    copies = 2 if law in CLUSTERS else 1
    x1, x2 = rng.normal(size=(2, n // PERIODS // copies, PERIODS))
    eta = SLOPE * x1 + effect * np.sqrt(copies) * x2 + x1.mean(axis=1, keepdims=True)
    columns = {"x1": x1, "x2": x2, "y": rng.logistic(size=x1.shape) < eta}
    frame = pd.DataFrame({name: np.tile(each.ravel(), copies) for name, each in columns.items()})
    unit = np.arange(len(frame)) // PERIODS
    return frame.assign(unit=unit, id=unit % len(x1) % CLUSTERS.get(law, 1))


def _fit(function: Any, law: str, frame: Any, terms: str) -> Any:
    return function(f"y ~ {terms}", frame).fit(**ERRORS.get(law, {}))


def cells() -> Iterator[Cell]:
    for name, function, draw, sizes in (
        ("glm gamma", partial(mmstats.glm, family="gamma", link="log"), amounts, (50, 500)),
        ("ordered", mmstats.ordered, ranks, (50, 500)),
        (
            "conditional_logit",
            partial(mmstats.conditional_logit, groups="unit"),
            panel,
            (100, 1000),
        ),
    ):
        for law, n in (
            ("as modelled", sizes[0]),
            *((law, sizes[1]) for law in ("as modelled", *CLUSTERS)),
        ):
            yield Cell(name, law, n, partial(draw, law), partial(_fit, function, law), SLOPE)
