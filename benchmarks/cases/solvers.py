"""The papers' comparisons: each solver and acceleration against ``method="auto"``."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks import data, objectives
from benchmarks.cases.l2e import from_start, with_start
from benchmarks.harness import Case, Data, Peer, shape, sized

OPTIONAL = True
ACCELERATIONS = ("quasi-newton", "nesterov", "doubling", "squarem", "none")
EXACT_METHODS = ("ip", "mm", "cd", "admm")
# Plain MM needs many more iterations than a default fit allows itself.
PATIENCE = 100_000


def smoothed(d: Data, **options: object) -> np.ndarray:
    model = mmstats.QuantReg(d.y, d.X)
    return model.fit(q=d.q, smooth="uniform", smooth_bandwidth=d.h, **options).params


def multinomial(d: Data, **options: object) -> np.ndarray:
    return mmstats.Multinomial(d.y, d.X).fit(**options).params


def exact(d: Data, **options: object) -> np.ndarray:
    return mmstats.QuantReg(d.y, d.X).fit(q=d.q, **options).params


def composite(d: Data, **options: object) -> np.ndarray:
    return mmstats.CompositeQuantReg(d.y, d.X).fit(q=d.levels, **options).params


def with_levels(n: int, p: int) -> Data:
    return Data(**vars(data.quantile(n, p)), levels=np.arange(1, 10) / 10)


def smooth_solvers(fit: Callable[..., np.ndarray]) -> list[Peer]:
    accelerated = [
        Peer(f"MM, {name}", partial(fit, method="mm", acceleration=name, maxiter=PATIENCE))
        for name in ACCELERATIONS
    ]
    return [*accelerated, Peer("IRLS", partial(fit, method="irls"))]


def cases(quick: bool) -> Iterator[Case]:
    smooth = {
        "smoothed quantile": (data.quantile, smoothed, objectives.smoothed_check),
        "L2E from one start": (with_start, from_start, objectives.l2e),
        "multinomial": (data.multinomial, multinomial, objectives.multinomial),
    }
    for name, (make, fit, objective) in smooth.items():
        for n, p in sized(quick, (10_000, 10), (10_000, 100)):
            rivals = smooth_solvers(fit)
            yield Case(f"{name}, {shape(n, p)}", partial(make, n, p), fit, rivals, objective)

    linear = {
        "exact quantile": (exact, objectives.check),
        "composite of 9 quantiles": (composite, objectives.composite),
    }
    for name, (fit, objective) in linear.items():
        rivals = [Peer(m, partial(fit, method=m), compiles=True) for m in EXACT_METHODS]
        for n, p in sized(quick, (500, 5), (20_000, 10), (5000, 100)):
            make = partial(with_levels, n, p)
            yield Case(f"{name}, {shape(n, p)}", make, fit, rivals, objective, tolerance=1e-9)
