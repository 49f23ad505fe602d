"""Each model at ten times the rows: growth in time, and peak memory."""

from collections.abc import Callable, Iterator
from functools import partial

import mmstats
from benchmarks import data
from benchmarks.cases.quantile import exact, smoothed
from benchmarks.harness import Case, Data, Peer, shape, sized

OPTIONAL = True


def fit(name: str, d: Data) -> object:
    status = {"status": d.status} if hasattr(d, "status") else {}
    return getattr(mmstats, name)(d.y, d.X, **status).fit().params


def at_two_sizes(make: Callable[[int, int], Data], n: int, p: int) -> Data:
    return Data(**vars(make(n, p)), tenth=make(n // 10, p))


def on_a_tenth(work: Callable[[Data], object]) -> Peer:
    return Peer("a tenth of the rows", lambda d: work(d.tenth), target=1 / 13, compiles=True)


MODELS = {
    "least squares": (data.contaminated, partial(fit, "OLS")),
    "exact quantile": (data.quantile, exact),
    "smoothed quantile": (data.quantile, smoothed),
    "composite quantile": (data.quantile, partial(fit, "CompositeQuantReg")),
    "L2E": (data.contaminated, partial(fit, "L2E")),
    "Huber": (data.contaminated, partial(fit, "RLM")),
    "logit": (data.binary, partial(fit, "Logit")),
    "Poisson": (data.counts, partial(fit, "Poisson")),
    "multinomial": (data.multinomial, partial(fit, "Multinomial")),
    "Cox": (data.survival, partial(fit, "Cox")),
    "AFT": (data.survival, partial(fit, "AFT")),
}


def cases(quick: bool) -> Iterator[Case]:
    for name, (make, work) in MODELS.items():
        for n, p in sized(quick, (200_000, 20) if name == "AFT" else (1_000_000, 20)):
            yield Case(
                f"{name}, {shape(n, p)}",
                partial(at_two_sizes, make, n, p),
                work,
                [on_a_tenth(work)],
                memory=3,
            )
