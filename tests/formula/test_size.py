"""Copies, sparsity and limits."""

import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_array_equal

from mmstats._formula import from_formula, limits
from mmstats.errors import DataError, FormulaError


def traced(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("gap", [1.0, np.nan])
def test_plain_columns_are_copied_once(order, gap):
    values = np.array(np.random.default_rng(0).normal(size=(50_000, 21)), order=order)
    values[30_000, 7] = gap
    frame = pd.DataFrame(values, copy=False).add_prefix("x")
    data, peak = traced(lambda: from_formula("x0 ~ .", frame))
    assert peak < 1.3 * data.X.nbytes
    assert_array_equal(data.X[:, 1:], frame.dropna().to_numpy()[:, 1:])


def test_many_dummies_are_never_dense():
    rng = np.random.default_rng(0)
    n = 6000
    frame = pd.DataFrame({"y": rng.random(n), "x": rng.random(n), "g": rng.integers(0, 200, n)})
    formula = "y ~ C(g) * x"
    from_formula(formula, frame)
    data, peak = traced(lambda: from_formula(formula, frame))
    expected = np.asarray(patsy.dmatrices(formula, frame)[1])
    assert data.X.format == "csr"
    assert peak < expected.nbytes / 10
    assert_array_equal(data.X.toarray(), expected)
    frame.loc[2, "x"], expected[2] = np.nan, np.nan
    assert_array_equal(data.spec.build(frame).X.toarray(), expected)


@pytest.mark.parametrize("term", ["C(id)", "C(a):C(b):C(c)"])
def test_a_huge_factor_is_refused_before_allocating(term):
    ids = np.arange(200_000)
    frame = pd.DataFrame({"y": 1.0, "id": ids, "a": ids % 999, "b": ids % 1000, "c": ids % 1001})

    def refused():
        with pytest.raises(DataError, match=r"GB of memory.*alone has") as caught:
            from_formula(f"y ~ {term}", frame)
        return str(caught.value)

    message, peak = traced(refused)
    assert term in message
    assert peak < 100e6


def test_a_dense_design_is_held_to_the_available_memory(monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**8)
    frame = {f"x{j}": np.ones(100_000) for j in range(21)}
    with pytest.raises(DataError, match=r"100,000 rows and 211 columns.*fewer terms"):
        from_formula("x0 ~ (.)**2", frame)


def test_limits_on_the_formula():
    frame = {f"x{j}": ["a", "b"] for j in range(200)} | {"y": [1.0, 2.0]}
    for formula, message in [
        ("y ~ (.)**9", "more than 100,000 terms"),
        ("y ~ " + ":".join(list(frame)[:11]), "more than 10 categorical"),
        ("y ~ x0" + " " * 2_000_000, "2,000,000 characters"),
    ]:
        with pytest.raises(FormulaError, match=message):
            from_formula(formula, frame)
