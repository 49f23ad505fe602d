"""The size of the wild cluster test: ``python -m benchmarks.coverage.wild [-k text] [--save]``."""

import argparse
import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import mmstats

RESULT = Path(__file__).parents[1] / "results" / "coverage" / "wild.json"
REPS, MEAN_ROWS = 399, 30
MODELS: dict[str, tuple[Any, str]] = {
    "ols": (mmstats.ols, "y ~ x + z"),
    "logit": (mmstats.logit, "binary ~ x + z"),
    "poisson": (mmstats.poisson, "count ~ x + z"),
    "l2e": (mmstats.l2e, "y ~ x + z"),
    "median": (mmstats.quantreg, "y ~ x + z"),
    "moments": (mmstats.mmqreg, "y ~ x + z"),
    "ols, absorbed": (mmstats.ols, "y ~ x + z | period"),
    "poisson, absorbed": (mmstats.poisson, "count ~ x + z | period"),
    "l2e, absorbed": (mmstats.l2e, "y ~ x + z | period"),
    "median, absorbed": (mmstats.quantreg, "y ~ x + z | period"),
}


def draw(rng: np.random.Generator, clusters: int) -> pd.DataFrame:
    """The largest cluster is about seven times the smallest, and x has no effect.

    Clusters hold 80% of the variance of x, and 30% of that of the errors.
    """
    sizes = np.exp(np.linspace(0, 2, clusters))
    g = np.repeat(np.arange(clusters), np.rint(MEAN_ROWS * sizes / sizes.mean()).astype(int))

    def clustered(share: float) -> Any:
        between, within = rng.normal(size=clusters)[g], rng.normal(size=g.size)
        return np.sqrt(share) * between + np.sqrt(1 - share) * within

    x, z = clustered(0.8), rng.normal(size=g.size)
    y = 0.5 * z + clustered(0.3)
    columns = {"g": g, "period": np.arange(g.size) % 5, "x": x, "z": z, "y": y}
    return pd.DataFrame(columns | {"binary": 1 * (y > 0), "count": rng.poisson(np.exp(y / 2))})


def simulate(name: str, clusters: int, samples: int) -> dict[str, Any]:
    """Rates of rejection at 5%, by clustered errors and by the wild test."""
    (model, formula), plain, wild = MODELS[name], [], []
    for sample in range(samples):
        frame = draw(np.random.default_rng([clusters, sample]), clusters)
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            fit = model(formula, frame).fit(cluster="g")
            try:
                wild.append(fit.wild_cluster_test("x", REPS, seed=sample).pvalue <= 0.05)
            except ValueError:
                continue
            plain.append(fit.pvalues["x"] <= 0.05)
    rates = {"clustered": round(np.mean(plain), 4), "wild": round(np.mean(wild), 4)}
    return {"samples": samples, **rates, "refused": samples - len(wild)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the models whose name matches this pattern")
    parser.add_argument("--samples", type=int, default=4000)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    for name in filter(re.compile(given.k).search, MODELS):
        for clusters in (12, 25):
            found = {f"{name}, {clusters} clusters": simulate(name, clusters, given.samples)}
            print(json.dumps(found), flush=True)
            if given.save:
                saved = json.loads(RESULT.read_text()) if RESULT.exists() else {}
                RESULT.write_text(json.dumps(saved | found, indent=1) + "\n")
