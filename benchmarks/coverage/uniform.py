"""How often uniform bands hold a whole path: ``python -m benchmarks.coverage.uniform``."""

import argparse
import warnings

import numpy as np
from scipy.special import ndtri

import mmstats
from benchmarks.coverage.linear import SPREAD_SLOPE, draw

LEVELS, ROWS = np.linspace(0.1, 0.9, 17), 1000


def simulate(law: str, samples: int) -> dict[str, float]:
    """The share of the samples in which a band holds x1's slope at all 17 quantiles."""
    truth = 1 + SPREAD_SLOPE * ndtri(LEVELS) * (law == "heteroskedastic")
    held: dict[str, list[bool]] = {"pointwise": [], "uniform": []}
    for sample in range(samples):
        frame = draw(law, np.random.default_rng(sample), ROWS, 0.0)
        with warnings.catch_warnings(action="ignore", category=mmstats.MMStatsWarning):
            path = mmstats.quantreg("y ~ x1 + x2", frame).fit(q=LEVELS)
            for name, found in held.items():
                low, high = path.conf_int(uniform=name == "uniform").to_numpy()[1::3].T
                found.append(np.all((low <= truth) & (truth <= high)))
    return {name: float(np.mean(found)) for name, found in held.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    for law in ("normal", "heteroskedastic"):
        print(law, simulate(law, parser.parse_args().samples), flush=True)
