"""Coverage with absorbed effects: ``python -m benchmarks.coverage.panels [-k text] [--samples N]``.

200 units, with unit and year effects that are correlated with both predictors.
"""

import argparse
import re
import warnings

import numpy as np
import pandas as pd

import mmstats

UNITS, PERIODS, SLOPES = 200, (3, 5, 10), np.array([1.0, -0.5])
CELLS = [("quantreg", 0.0), ("l2e", 0.0), ("l2e", 0.1), ("rlm", 0.0), ("rlm", 0.1)]


def panel(rng: np.random.Generator, periods: int, shifted: float) -> pd.DataFrame:
    unit, year = np.divmod(np.arange(UNITS * periods), periods)
    effects = rng.normal(size=UNITS)[unit] + rng.normal(size=periods)[year]
    X = rng.normal(size=(unit.size, 2)) + 0.5 * effects[:, None]
    y = X @ SLOPES + effects + rng.normal(size=unit.size) + 10 * (rng.random(unit.size) < shifted)
    return pd.DataFrame({"y": y, "x1": X[:, 0], "x2": X[:, 1], "unit": unit, "year": year})


def simulate(model: str, periods: int, shifted: float, samples: int) -> tuple[float, float]:
    """The share of both slopes' default intervals that cover, and of fits that warn."""
    covered, warned = [], []
    for sample in range(samples):
        frame = panel(np.random.default_rng([periods, sample]), periods, shifted)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mmstats.MMStatsWarning)
            result = getattr(mmstats, model)("y ~ x1 + x2 | unit + year", frame).fit()
            low, high = result.conf_int().to_numpy().T
        covered.append((low <= SLOPES) & (high >= SLOPES))
        warned.append(bool(caught))
    return float(np.mean(covered)), float(np.mean(warned))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-k", default="", help="only the models that match this pattern")
    parser.add_argument("--samples", type=int, default=500)
    given = parser.parse_args()
    for model, shifted in (cell for cell in CELLS if re.search(given.k, cell[0])):
        for periods in PERIODS:
            covers, warns = simulate(model, periods, shifted, given.samples)
            cell = f"{model}, {shifted:.0%} shifted, {periods} periods"
            print(f"{cell}: covers {covers:.1%}, warns {warns:.1%}", flush=True)


if __name__ == "__main__":
    main()
