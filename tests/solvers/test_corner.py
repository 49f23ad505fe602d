"""Smoothed quantile fits that are finished on the rows near the plane."""

import numpy as np
import pytest

import mmstats
from mmstats._solvers import corner


@pytest.fixture
def finishes(monkeypatch):
    """Lets small data take the route, and lists the objectives of near rows that it builds."""
    built, build = [], corner._near_rows
    monkeypatch.setattr(corner, "_FEWEST_CELLS", 0)
    monkeypatch.setattr(corner, "_near_rows", lambda *a: built.append(build(*a)) or built[-1])
    return built


def model(seed, rare=False, n=4000):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 9))])
    if rare:
        X[:, 1:4] = np.arange(n)[:, None] // 3 == np.arange(3)
    y = X.sum(axis=1) + rng.standard_t(2, n)
    return mmstats.QuantReg(y, X, weights=rng.uniform(0.5, 2, n))


@pytest.mark.parametrize("kernel", ["uniform", "moreau"])
@pytest.mark.parametrize("q", [0.1, 0.5])
@pytest.mark.parametrize("rare", [False, True])
def test_the_finish_reaches_newtons_minimum(finishes, kernel, q, rare):
    options = {"q": q, "smooth": kernel, "smooth_bandwidth": 0.15}
    found = model(0, rare).fit(**options)
    assert finishes[0].design.n_rows < 0.35 * 4000
    assert found.convergence.converged
    expected = model(0, rare).fit(method="newton", **options)
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)


def test_rows_that_were_wrongly_left_out_do_not_change_the_answer(finishes, monkeypatch):
    monkeypatch.setattr(corner, "_MARGIN", 0.0)
    monkeypatch.setattr(corner, "_ROUGH", 10.0)
    options = {"q": 0.7, "smooth": "uniform", "smooth_bandwidth": 0.15}
    found, expected = model(1).fit(**options), model(1).fit(method="newton", **options)
    assert finishes[0] is not None
    np.testing.assert_allclose(found.params, expected.params, atol=1e-5)


def test_a_wide_corner_keeps_every_row(finishes):
    assert model(2).fit(smooth="uniform", smooth_bandwidth=3.0).convergence.converged
    assert finishes == [None]


@pytest.mark.parametrize("kernel", ["uniform", "moreau"])
@pytest.mark.parametrize("rare", [False, True])
def test_a_sample_gives_the_rough_fit_of_many_rows(finishes, kernel, rare):
    options = {"q": 0.2, "smooth": kernel, "smooth_bandwidth": 0.05}
    many = model(3, rare, 100_000)
    found, expected = many.fit(**options), many.fit(method="newton", **options)
    assert finishes[0].design.n_rows < 0.35 * 100_000
    assert found.convergence.converged
    assert found.objective == pytest.approx(expected.objective, rel=1e-10)
    assert found.convergence.history[-1] == found.objective
