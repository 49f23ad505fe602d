"""Instrumented L2E against two-stage least squares, with 5% of the rows shifted in one variable.

``python -m benchmarks.instrumented_outliers [--samples 300] [--save]``. There are 500 rows, all
errors have a standard deviation of 1, and the first-stage F of clean data is near 125. The shift
hits rows at random, or ("aimed") those with the largest instrument.
"""

import argparse
import json
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import mmstats

RESULT = Path(__file__).parent / "results" / "instrumented_outliers.json"
ROWS, SHIFTED = 500, 25


def misses(
    seed: int, where: str = "outcome", shift: float = 0.0, aimed: bool = False
) -> list[float]:
    """The errors of two-stage least squares and of L2E."""
    x, z, v, e = np.random.default_rng(seed).normal(size=(4, ROWS))
    d = 0.5 * x + 0.5 * z + v
    y = 1 + x + d + 0.6 * v + 0.8 * e
    rows = np.argsort(-z)[:SHIFTED] if aimed else np.arange(SHIFTED)
    {"outcome": y, "regressor": d, "instrument": z}[where][rows] += shift
    X = np.column_stack([np.ones(ROWS), x, d])
    models = (model(y, X, endogenous=2, instruments=z) for model in (mmstats.OLS, mmstats.L2E))
    with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
        return [float(model.fit().params.iloc[2]) - 1 for model in models]


def simulate(samples: int) -> dict[str, Any]:
    def figures(pair: Any) -> dict[str, float]:
        values = (*pair, pair[1] / pair[0])
        return dict(zip(("2sls", "l2e", "ratio"), np.round(values, 3).tolist(), strict=True))

    clean = np.array([misses(seed) for seed in range(samples)])
    report = {"samples": samples, "spread, clean": figures(clean.std(axis=0))}
    random = product(("outcome", "regressor", "instrument"), (10, 30), [False])
    for where, shift, aimed in (*random, ("outcome", 10, True), ("regressor", 10, True)):
        found = np.abs([misses(seed, where, shift, aimed) for seed in range(samples)])
        name = f"median absolute error, {where} + {shift}" + ", aimed" * aimed
        report[name] = figures(np.median(found, axis=0))
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in simulate(given.samples).items())
    print(text := "{\n" + ",\n".join(lines) + "\n}\n")
    if given.save:
        RESULT.write_text(text)
