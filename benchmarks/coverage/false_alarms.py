"""Warnings of robust fits on clean samples: ``python -m benchmarks.coverage.false_alarms [N]``."""

import sys
import warnings

import numpy as np

import mmstats

SIZES = ((20, 2), (60, 4), (300, 4))


def warns(model: type, rows: int, predictors: int, sample: int) -> bool:
    rng = np.random.default_rng(sample)
    X = np.column_stack([np.ones(rows), rng.normal(size=(rows, predictors))])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(X.sum(axis=1) + rng.normal(size=rows), X).fit(start="robust", seed=sample % 2)
    return bool(caught)


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 200
    for model in (mmstats.L2E, mmstats.RLM):
        for rows, predictors in SIZES:
            count = sum(warns(model, rows, predictors, sample) for sample in range(samples))
            print(f"{model.__name__}, {rows} rows: {count} of {samples}", flush=True)
