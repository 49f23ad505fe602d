"""Low-rank multinomial regression on the Vowel data: Table 3 of Heng, Zhou and Lange.

The fits are on the training speakers. The test speakers' rows are split at random, one half
choosing the penalty's strength and the other scoring it; the spread is over those splits.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import log_softmax

import mmstats
from benchmarks.papers.study import Row, repeat, run

PREDICTORS = [f"x{j}" for j in range(1, 11)]


def log_likelihoods(penalty: str, **options: object) -> np.ndarray:
    """Of each test row, under each fit of a path on the training rows."""
    frame = mmstats.datasets.load("vowel")
    X = np.column_stack([np.ones(len(frame)), frame[PREDICTORS]])
    y, train = (
        np.unique(frame["vowel"], return_inverse=True)[1],
        np.array(frame["split"] == "train"),
    )
    path = mmstats.Multinomial(y[train], X[train]).fit_path(penalty, standardize=False, **options)
    coefs = path.params.to_numpy().reshape(len(path.alphas), -1, X.shape[1])
    logs = log_softmax(np.insert(coefs, 0, 0.0, axis=1) @ X[~train].T, axis=1)
    return logs[:, y[~train], np.arange(logs.shape[-1])]


def trial(logs: np.ndarray, rng: np.random.Generator) -> float:
    validation, test = np.split(rng.permutation(logs.shape[1]), 2)
    return logs[logs[:, validation].sum(axis=1).argmax(), test].sum()


def rows(samples: int) -> Iterator[Row]:
    fits = {
        "`nuclear`": (
            log_likelihoods("nuclear", alphas=np.geomspace(1, 1e-4, 50)),
            "−293.5 ± 7.4; npmr −292.9 ± 7.9",
        ),
        "`rank`": (log_likelihoods("rank"), "not run"),
        "none": (log_likelihoods("rank", alphas=[10]), "−593.1 ± 36.4"),
    }
    for name, (logs, paper) in fits.items():
        found = repeat(partial(trial, logs), samples)
        yield name, f"−{-found.mean():.1f} ± {found.std():.1f}", paper


if __name__ == "__main__":
    run("vowel", ("penalty", "test log-likelihood", "paper"), rows, 200)
