"""The 0.9 quantile on 200 rows: ``python -m benchmarks.coverage.thin_tails``."""

import argparse
import warnings

import numpy as np
from scipy.special import ndtri

import mmstats
from benchmarks.coverage.cell import REPLICATES
from benchmarks.coverage.linear import LAWS, SPREAD_SLOPE, draw

LEVEL, ROWS = 0.9, 200


def simulate(law: str, samples: int) -> dict[str, float]:
    """How often the default interval and the multiplier bootstrap's hold x1's slope."""
    truth = 1 + SPREAD_SLOPE * ndtri(LEVEL) * (law == "heteroskedastic")
    held: dict[str, list[bool]] = {"default": [], "multiplier": []}
    for sample in range(samples):
        frame = draw(law, np.random.default_rng(sample), ROWS, 0.0)
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            fit = mmstats.quantreg("y ~ x1 + x2", frame).fit(q=LEVEL)
            resampled = fit.bootstrap(REPLICATES, method="multiplier", seed=sample)
            for found, result in zip(held.values(), (fit, resampled), strict=True):
                low, high = result.conf_int().loc["x1"]
                found.append(low <= truth <= high)
    return {name: float(np.mean(found)) for name, found in held.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=2000)
    for law in LAWS[:4]:
        print(law, simulate(law, parser.parse_args().samples), flush=True)
