"""Quantile curves on many rows, whose far rows are folded away, against the whole program."""

import numpy as np
import pandas as pd
import pytest

from mmstats._solvers.shaped import convex, folding
from tests.support.shaped import Term, fit, optimum

ROWS = 9000
CASES = {
    "increasing": [Term("increasing")],
    "concave": [Term("concave")],
    "tv 0": [Term(order=0, alpha=0.01)],
    "tv 1": [Term(order=1, alpha=0.001)],
    "by group": [Term(order=1, alpha=0.001, by="g")],
    "two curves": [Term("concave"), Term(x="u", order=0)],
}


def rows(nodes):
    rng = np.random.default_rng(0)
    x, u = rng.choice(rng.random(nodes), (2, ROWS))
    z, g = rng.normal(size=ROWS), rng.choice(["a", "b"], ROWS)
    y = np.sqrt(x) + 0.3 * (u > 0.5) + 0.5 * z + rng.standard_t(3, ROWS)
    return pd.DataFrame({"y": y, "x": x, "u": u, "z": z, "g": g, "w": rng.uniform(0.5, 2, ROWS)})


@pytest.fixture
def folded(monkeypatch):
    """For each program of all the rows, whether folding solved it."""
    outcomes = []

    def watched(space, cost, solve):
        found = folding.solve_folded(space, cost, solve)
        if space.n_rows >= ROWS:
            outcomes.append(found is not None)
        return found

    monkeypatch.setattr(convex, "solve_folded", watched)
    return outcomes


def right(terms):
    return " + ".join([*map(str, terms), "z"])


@pytest.mark.parametrize("case", CASES)
def test_equals_the_interior_point_on_all_rows(case, folded):
    data, terms = rows(nodes=ROWS if case != "two curves" else 60), right(CASES[case])
    found = fit("quantreg", terms, data)
    assert any(folded)
    assert found.convergence.converged
    whole = fit("quantreg", terms, data, {"method": "ip"})
    assert found.objective == pytest.approx(whole.objective, rel=1e-9)


def test_equals_the_conic_optimum_with_ties_and_weights(folded):
    data, terms = rows(nodes=60), CASES["tv 1"]
    found = fit("quantreg", right(terms), data, weights="w")
    assert any(folded)
    linear = np.column_stack([np.ones(ROWS), data.z])
    assert found.objective == pytest.approx(optimum("quantreg", terms, data, linear, data.w), 1e-6)
