"""The figures of docs/models/quantile.md on dummies and warnings.

Run as ``python -m benchmarks.quantile_stars [samples]``.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import mmstats

PANELS = [(40, 8, 0.25), (40, 5, 0.25), (40, 3, 0.5), (20, 20, 0.5), (20, 5, 0.1)]


def panels(samples: int) -> None:
    """Coverage of 95% intervals for a slope beside unit dummies, and errors over the spread."""
    for units, periods, q in PANELS:
        rng, unit = np.random.default_rng(0), np.repeat(np.arange(units), periods)
        slopes, errors, covered = [], [], []
        for seed in range(samples):
            effect = rng.normal(size=units)[unit]
            x = rng.normal(size=unit.size) + 0.5 * effect
            y = effect + rng.normal(size=unit.size)
            model = mmstats.QuantReg(y, np.column_stack([x, np.eye(units)[unit]]))
            fits = [model.fit(q), model.fit(q, cluster=unit)]
            if periods * q < 1:
                fits.append(fits[0].bootstrap(59, groups=unit, seed=seed, progress=False))
            slopes.append(fits[0].params.iloc[0])
            errors.append([fit.bse.iloc[0] for fit in fits])
            covered.append([fit.conf_int().iloc[0].prod() < 0 for fit in fits])
        ratios = np.median(errors, axis=0) / np.std(slopes)
        print(units, periods, q, np.mean(covered, axis=0).round(3), ratios.round(2), flush=True)


def false_alarms(samples: int) -> None:
    """How often each warning comes on normal errors, as drawn and rounded to a tenth."""
    rng = np.random.default_rng(0)
    for n in (30, 100, 1000):
        counts: Counter[str] = Counter()
        for q, digits in [(0.25, 1), (0.25, 15), (0.5, 1), (0.5, 15)] * samples:
            X = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) % 2])
            y = (X.sum(axis=1) + rng.normal(size=n)).round(digits)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                _ = mmstats.QuantReg(y, X).fit(q).bse
            for words in ("mass point", "may be too small"):
                counts[words] += any(words in str(each.message) for each in caught)
        print(n, {words: count / (4 * samples) for words, count in counts.items()}, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", mmstats.InferenceWarning)
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    false_alarms(count)
    panels(count)
