"""L2E on 60 clean rows and 4 predictors: ``python -m benchmarks.coverage.small_l2e [--save]``."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import mmstats
from benchmarks.coverage.cell import REPLICATES

RESULT = Path(__file__).parents[1] / "results" / "coverage" / "small_l2e.json"
METHODS = ("pairs", "multiplier", "wild", "block")
ROWS, PREDICTORS = 60, 4


def simulate(samples: int) -> dict[str, Any]:
    """Rates over all four slopes, each of which is 1. A fit that cannot be resampled misses."""
    slopes = []
    found: dict[str, list[Any]] = {method: [] for method in METHODS}
    for sample in range(samples):
        rng = np.random.default_rng(sample)
        X = np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, PREDICTORS))])
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            fit = mmstats.L2E(X.sum(axis=1) + rng.normal(size=ROWS), X).fit()
            if not fit.convergence.converged:
                continue
            slopes.append(np.asarray(fit.params)[1:])
            for method in METHODS:
                result = fit.bootstrap(REPLICATES, method, seed=sample, progress=False)
                low, high = np.asarray(result.conf_int())[1:].T
                lost = np.isnan(np.asarray(result.draws)).mean(axis=0)[1:]
                found[method].append([(low <= 1) & (high >= 1), lost, np.asarray(result.bse)[1:]])
    spread = float(np.std(slopes))
    report: dict[str, Any] = {"samples": samples, "spread": round(spread, 4)}
    for method, rows in found.items():
        covered, lost, errors = np.array(rows).transpose(1, 0, 2)
        report[method] = {
            "coverage": round(covered.sum() / (samples * PREDICTORS), 4),
            "lost": round(lost.mean(), 4),
            "error over spread, at 5, 50, 95 and 100%": (
                (np.quantile(errors, [0.05, 0.5, 0.95, 1]) / spread).round(2).tolist()
            ),
        }
    return report


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    text = json.dumps(simulate(given.samples), indent=1)
    print(text)
    if given.save:
        RESULT.write_text(text + "\n")
