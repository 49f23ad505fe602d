"""How often the 95% intervals of ``debias()`` cover, at 200 × 500 with five true effects.

The effects have size 1, and neighbouring columns a correlation of 0.5. The quantile fit is the
median, under t errors of 3 degrees of freedom.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import expit

import mmstats
from benchmarks import data
from benchmarks.papers.study import Row, repeat, run

TRUTH = np.zeros(500)
TRUTH[[0, 1, 100, 200, 300]] = 1.0, 1.0, -1.0, 1.0, -1.0


def trial(kind: str, rng: np.random.Generator) -> Row:
    X = data.design(200, TRUTH.size + 1, rng, 0.5)
    eta = X[:, 1:] @ TRUTH
    if kind.startswith("logit"):
        model = mmstats.Logit(1.0 * (rng.random(200) < expit(eta)), X)
    elif kind == "quantile":
        model = mmstats.QuantReg(eta + rng.standard_t(3, 200), X)
    else:
        model = mmstats.OLS(eta + rng.standard_normal(200), X)
    fit = model.fit_regularized(alpha=0.1).debias(pilots=3 if "pilots" in kind else 1)
    low, high = np.asarray(fit.conf_int())[1:].T
    covered, effects = (low <= TRUTH) & (high >= TRUTH), TRUTH != 0
    beside = ~effects & (np.convolve(effects, np.ones(3), "same") > 0)
    shares = (covered[which].mean() for which in (effects, beside, ~effects))
    return *shares, np.mean((high - low)[effects])


def rows(samples: int) -> Iterator[Row]:
    for kind in ("least squares", "logit", "logit, `pilots=3`", "quantile"):
        found = repeat(partial(trial, kind), samples)
        means, errors = 100 * found.mean(axis=0), 100 * found.std(axis=0) / np.sqrt(samples)
        rates = (
            f"{mean:.1f} ± {error:.1f}" for mean, error in zip(means[:3], errors, strict=False)
        )
        yield kind, *rates, f"{found[:, 3].mean():.2f}"


if __name__ == "__main__":
    header = "model", "five effects, %", "their neighbours, %", "all zeros, %", "width at an effect"
    run("debiased", header, rows, 200)
