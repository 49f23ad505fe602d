"""L2E, quantile and composite quantile regression."""

from collections.abc import Iterator
from statistics import NormalDist

import mmstats
from benchmarks.coverage.cell import Cell
from benchmarks.coverage.linear import LAWS, linear_cells


def cells() -> Iterator[Cell]:
    yield from linear_cells("l2e", mmstats.l2e)
    yield from linear_cells("l2e", mmstats.l2e, sizes=(50,), laws=(*LAWS[:4], "shifted"))
    for q in (0.5, 0.9):
        point = NormalDist().inv_cdf(q)
        yield from linear_cells(f"quantreg {q}", mmstats.quantreg, {"q": q}, error_quantile=point)
    yield from linear_cells("composite_quantreg", mmstats.composite_quantreg)
