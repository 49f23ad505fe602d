"""L2E from arrays, estimates only."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import mmstats
from benchmarks import data, objectives, peers
from benchmarks.harness import Case, Data, Peer, shape, sized


def with_start(n: int, p: int) -> Data:
    d = data.contaminated(n, p)
    return Data(**vars(d), start=np.linalg.solve(d.X.T @ d.X, d.X.T @ d.y))


def with_search(d: Data) -> np.ndarray:
    return mmstats.L2E(d.y, d.X).fit().params


def from_start(d: Data, **options: str) -> np.ndarray:
    return mmstats.L2E(d.y, d.X).fit(start_params=d.start, **options).params


def cases(quick: bool) -> Iterator[Case]:
    for n, p in sized(quick, (20_000, 20), (20_000, 200)):
        yield Case(
            f"L2E, start included, {shape(n, p)}",
            partial(data.contaminated, n, p),
            with_search,
            [peers.lmrob(target=4 if p <= 20 else None, goal=10)],
        )
    for n, p in sized(quick, (20_000, 200), (50_000, 500)):
        aim = {"target": 3} if p <= 200 else {"goal": 10}
        yield Case(
            f"L2E from one start, {shape(n, p)}",
            partial(with_start, n, p),
            partial(from_start, method="mm"),
            [Peer("plain IRLS", partial(from_start, method="irls"), limit=30, **aim)],
            objectives.l2e,
        )
