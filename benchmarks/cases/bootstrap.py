"""The multiplier bootstrap of a quantile fit, the fit included."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks import data, objectives, peers
from benchmarks.harness import Case, Data, Peer, shape, sized


def resampled(d: Data, reps: int, smooth: bool) -> np.ndarray:
    options = {"smooth": "uniform", "smooth_bandwidth": d.h} if smooth else {}
    fit = mmstats.QuantReg(d.y, d.X).fit(q=d.q, **options)
    result = fit.bootstrap(reps=reps, method="multiplier", seed=0)
    result.conf_int()
    return result.params


def cases(quick: bool) -> Iterator[Case]:
    reps = 100 if quick else 1000
    aims = {"target": 3, "goal": 10, "limit": 20}
    pwxy = f"b <- rq.fit.fnb(X, y, tau = q)$coef; boot.rq.pwxy(X, y, q, b, R = {reps}); b"
    for n, p in sized(quick, (5000, 10)):
        yield Case(
            f"{reps:,} smoothed replicates, {shape(n, p)}",
            partial(data.quantile, n, p),
            partial(resampled, reps=reps, smooth=True),
            [peers.conquer(f', ci = "bootstrap", B = {reps}', **aims)],
            objectives.smoothed_check,
        )
        yield Case(
            f"{reps:,} exact replicates, {shape(n, p)}",
            partial(data.quantile, n, p),
            partial(resampled, reps=reps, smooth=False),
            [Peer("R boot.rq.pwxy", pwxy, "quantreg", **aims)],
            objectives.check,
            tolerance=1e-9,
        )
