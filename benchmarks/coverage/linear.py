"""Samples of y = 1 + x1 + effect·x2 + error, under five laws of the error."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.coverage.cell import Cell

CLUSTERS = 50
SPREAD_SLOPE = 0.25  # how fast the heteroskedastic errors' spread grows with x1
LAWS = ("normal", "heavy-tailed", "heteroskedastic", "contaminated", "clustered")


def draw(law: str, rng: np.random.Generator, n: int, effect: float) -> pd.DataFrame:
    x1, x2, errors = rng.normal(size=(3, n))
    cluster = np.arange(n) % CLUSTERS
    if law == "heavy-tailed":
        errors = rng.standard_t(3, n)
    elif law == "heteroskedastic":
        x1 = rng.uniform(-2, 2, n)
        errors *= 1 + SPREAD_SLOPE * x1
    elif law == "contaminated":
        errors *= np.where(rng.random(n) < 0.1, 10, 1)
    elif law == "shifted":
        errors += 10 * (np.arange(n) < n // 10)
    elif law == "clustered":
        shared = rng.normal(size=(3, CLUSTERS))[:, cluster]
        x1, x2, errors = (np.array([x1, x2, errors]) + shared) / np.sqrt(2)
        # Keep the power comparable: the clusters, not the rows, carry the information.
        effect *= np.sqrt(1 + (n / CLUSTERS - 1) / 4)
    return pd.DataFrame({"y": 1 + x1 + effect * x2 + errors, "x1": x1, "x2": x2, "id": cluster})


def _fit(function: Callable[..., Any], options: dict[str, Any], frame: Any, terms: str) -> Any:
    return function(f"y ~ {terms}", frame).fit(**options)


def linear_cells(
    model: str,
    function: Callable[..., Any],
    options: dict[str, Any] | None = None,
    *,
    sizes: tuple[int, ...] = (200, 1000),
    laws: tuple[str, ...] = LAWS,
    error_quantile: float = 0.0,
) -> Iterator[Cell]:
    """A model's cells. ``error_quantile`` is the point of the normal errors that it fits."""
    for law in laws:
        given = {**(options or {}), **({"cluster": "id"} if law == "clustered" else {})}
        target = 1 + SPREAD_SLOPE * error_quantile * (law == "heteroskedastic")
        for n in sizes:
            yield Cell(model, law, n, partial(draw, law), partial(_fit, function, given), target)
