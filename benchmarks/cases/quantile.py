"""Quantile regression from arrays."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks import data, objectives, peers
from benchmarks.harness import Case, Data, Peer, shape, sized


def exact(d: Data) -> np.ndarray:
    return mmstats.QuantReg(d.y, d.X).fit(q=d.q).params


def smoothed(d: Data) -> np.ndarray:
    return mmstats.QuantReg(d.y, d.X).fit(q=d.q, smooth="uniform", smooth_bandwidth=d.h).params


def single_fit(at_most: float) -> Peer:
    return Peer("one exact quantile fit", exact, target=1 / at_most, same_objective=False)


def cases(quick: bool) -> Iterator[Case]:
    def case(name: str, n: int, p: int, *details: object, **options: object) -> Case:
        return Case(f"{name}, {shape(n, p)}", partial(data.quantile, n, p), *details, **options)

    for n, p in sized(quick, (5000, 10)):
        rivals = [peers.rq(method, target=1, goal=5) for method in ("br", "fnb", "pfn")]
        yield case("exact quantile", n, p, exact, rivals, objectives.check, 1e-9)

    for n, p in sized(quick, (200_000, 20), (1_000_000, 20), (20_000, 200)):
        goal = 15 if n >= 1_000_000 else 10
        rivals = [peers.rq("pfn", target=4 if p > 20 else 5, goal=goal), peers.rq("fnb", goal=goal)]
        yield case("exact quantile", n, p, exact, rivals, objectives.check, 1e-9)

    targets = {(1_000_000, 20): 4, (20_000, 200): 1.5}
    for n, p in sized(quick, (200_000, 20), *targets, (50_000, 500)):
        aims = {"target": targets.get((n, p)), "goal": 3 if p > 20 else 10}
        rivals = [peers.conquer(**aims)]
        if p > 20:
            # On wide designs its default tolerance stops short of the minimum.
            rivals.append(peers.conquer(", tol = 1e-5", "R conquer, tol 1e-05", **aims))
        if n >= 1_000_000:
            rivals.append(single_fit(at_most=1))
        yield case("smoothed quantile", n, p, smoothed, rivals, objectives.smoothed_check)

    def many(d: Data) -> np.ndarray:
        return mmstats.QuantReg(d.y, d.X).fit(q=np.arange(1, 20) / 20).params

    for n, p in sized(quick, (200_000, 20)):
        yield case("19 quantiles", n, p, many, [single_fit(at_most=8)])

    def with_errors(d: Data) -> np.ndarray:
        return np.asarray(mmstats.QuantReg(d.y, d.X).fit(q=np.arange(1, 20) / 20).bse)

    for n, p in sized(quick, (200_000, 20)):
        rivals = [peers.rq_process(method, goal=20) for method in ("pfnb", "ppro")]
        yield case("19 quantiles with errors", n, p, with_errors, rivals)

    def composite(d: Data) -> np.ndarray:
        return mmstats.CompositeQuantReg(d.y, d.X).fit(n_quantiles=9).params

    for n, p in sized(quick, (100_000, 20)):
        yield case("composite of 9 quantiles", n, p, composite, [single_fit(at_most=10)], memory=3)
