"""Small problems from arrays, where a fit's fixed costs decide."""

from collections.abc import Iterator
from functools import partial

from benchmarks import data, objectives, peers
from benchmarks.cases import penalized
from benchmarks.cases.quantile import exact
from benchmarks.harness import Case, shape, sized


def cases(quick: bool) -> Iterator[Case]:
    for n, p in sized(quick, (500, 5), (2000, 10), (5000, 10)):
        rivals = [peers.rq(method) for method in ("br", "fnb", "pfn")]
        sample = partial(data.quantile, n, p)
        yield Case(f"exact quantile, {shape(n, p)}", sample, exact, rivals, objectives.check, 1e-9)

    for n, p in sized(quick, (500, 50)):
        for family in ("least squares", "logit"):
            yield Case(
                f"lasso path, {family}, {shape(n, p)}",
                partial(penalized.sparse_signal, family, n, p, 0.01),
                partial(penalized.path, family, "lasso"),
                [penalized.glmnet(family, threshold) for threshold in (1e-11, 1e-7)],
                partial(penalized.path_objective, family, "lasso"),
            )
