"""Iterated soft-thresholding with each acceleration: Table 5 of Schifano, Strawderman and Wells.

The median number of updates that ``method="mm"`` takes to an optimality of 1e-6. The paper stops by
another rule, and at other alphas.
"""

from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from scipy.special import expit

import mmstats
from benchmarks import data
from benchmarks.papers.study import Row, repeat, run
from mmstats._solvers.penalized.thresholding import _Thresholding

ACCELERATIONS = "none", "squarem", "nesterov", "doubling"
PENALTIES = "lasso", "adaptive_lasso", "elastic_net", "adaptive_elastic_net", "scad"


def linear(p: int, noise: float, rng: np.random.Generator) -> mmstats.OLS:
    X = data.design(100, p + 1, rng, 0.5)
    return mmstats.OLS(3 * X[:, 1 : 1 + 3 * (p // 9)].sum(axis=1) + rng.normal(0, noise, 100), X)


def logistic(effects: int, rng: np.random.Generator) -> mmstats.Logit:
    Z = (rng.standard_normal((1000, 100)) + rng.standard_normal((1000, 1))) / (3 * np.sqrt(2))
    j = np.arange(1, effects + 1)
    chance = expit(Z[:, :effects] @ (3 * (-1.0) ** j * np.exp(-(j - 1) / 100)))
    return mmstats.Logit(1.0 * (rng.random(1000) < chance), np.column_stack([np.ones(1000), Z]))


# The model, its alpha, and the paper's median updates for each penalty, without and with SQUAREM.
STUDIES = {
    "linear, p = 35": (
        partial(linear, 35, 1.0),
        0.05,
        [(271, 68), (163, 41), (49, 29), (44, 26), (500, 71)],
    ),
    "linear, p = 81": (
        partial(linear, 81, 3.0),
        0.05,
        [(1500, 185), (716, 92), (72, 35), (68, 32), (1038, 110)],
    ),
    "logit, 25 effects": (
        partial(logistic, 25),
        0.01,
        [(4553, 431), (5449, 272), (3059, 281), (3096, 203), (20133, 1193)],
    ),
}


def trial(study: str, penalty: str, rng: np.random.Generator) -> Row:
    """The MM updates under each acceleration."""
    draw, alpha, _ = STUDIES[study]
    model, updates, move = draw(rng), [], _Thresholding.move

    def counted(*arguments: object) -> np.ndarray:
        updates[-1] += 1
        return move(*arguments)

    with mock.patch.object(_Thresholding, "move", counted):
        for acceleration in ACCELERATIONS:
            updates.append(0)
            limits = {"tol": 1e-6, "maxiter": 100_000, "acceleration": acceleration}
            model.fit_regularized(penalty, alpha=alpha, method="mm", folds=2, **limits)
    return updates


def rows(samples: int) -> Iterator[Row]:
    for study, (*_, paper) in STUDIES.items():
        for penalty, (plain, fast) in zip(PENALTIES, paper, strict=True):
            ours = np.median(repeat(partial(trial, study, penalty), samples), axis=0)
            saving = f"{ours[0] / ours[1]:.1f}", f"{plain} / {fast} = {plain / fast:.1f}"
            yield study, f"`{penalty}`", *(f"{count:.0f}" for count in ours), *saving


if __name__ == "__main__":
    header = "model", "penalty", *ACCELERATIONS, "none / squarem", "paper"
    run("accelerations", header, rows)
