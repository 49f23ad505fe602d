"""Every quantile solver against an independent linear-programming solver."""

import numpy as np
import pytest
from scipy import sparse

import mmstats
from mmstats._solvers.linear import exact
from mmstats._solvers.linear.program import Program
from mmstats._solvers.linear.simplex import simplex
from mmstats._solvers.linear.vertex import solve_program
from tests.support.linear_programs import KINDS, check_loss, optimum, problem

pytestmark = pytest.mark.filterwarnings("ignore:.*rows beyond the quantile")
METHODS = ("auto", "ip", "mm", "cd", "admm")


def assert_optimal(result, y, X, levels, weights, best):
    assert result.convergence.converged
    assert result.convergence.optimality <= 1e-9
    assert result.objective == pytest.approx(best, rel=1e-9)
    assert check_loss(result.resid, np.array(levels), weights) == pytest.approx(best, rel=1e-9)
    on_plane = np.abs(np.asarray(result.resid)) < 1e-9 * np.abs(y).mean()
    assert on_plane.sum() >= len(result.params), "the fit is a vertex"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n", "p"), [(8, 3), (150, 2), (400, 7), (2500, 5)])
@pytest.mark.parametrize("q", [0.02, 0.5, 0.8])
def test_every_method_reaches_the_optimum(kind, n, p, q):
    y, X, weights = problem(kind, n, p, seed=0)
    best = optimum(y, X, q, weights)
    for method in METHODS:
        result = mmstats.QuantReg(y, X, weights=weights).fit(q=q, method=method)
        assert_optimal(result, y, X, q, weights, best)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [30, 500])
@pytest.mark.parametrize("levels", [[0.02, 0.5], [0.2, 0.4, 0.6, 0.8]])
def test_every_method_reaches_the_composite_optimum(kind, n, levels):
    y, X, weights = problem(kind, n, 4, seed=1)
    best = optimum(y, X, levels, weights)
    for method in METHODS:
        result = mmstats.CompositeQuantReg(y, X, weights=weights).fit(q=levels, method=method)
        assert_optimal(result, y, X, levels, weights, best)


@pytest.mark.parametrize("kind", KINDS)
def test_many_rows_are_solved_from_a_sample_and_a_band(kind):
    y, X, weights = problem(kind, 40_000, 4, seed=2)
    model = mmstats.QuantReg(y, X, weights=weights)
    for result in model.fit(q=[0.9, 0.03, 0.5]):
        assert_optimal(result, y, X, result.q, weights, model.fit(result.q, method="ip").objective)


def test_a_composite_level_in_a_gap_of_the_density_keeps_the_program_small(monkeypatch):
    rng, n, sizes = np.random.default_rng(0), 60_001, []
    X = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    y = X.sum(axis=1) + rng.normal(size=n) + 10 * (rng.random(n) < 0.1)
    monkeypatch.setattr(
        exact, "solve_program", lambda p, *a: sizes.append(p.target.size) or solve_program(p, *a)
    )
    levels, model = [0.3, 0.6, 0.9], mmstats.CompositeQuantReg(y, X)
    result = model.fit(q=levels)
    assert max(sizes) < n / 2
    assert_optimal(result, y, X, levels, None, model.fit(q=levels, method="ip").objective)


@pytest.mark.parametrize("method", METHODS[1:])
def test_each_method_comes_close_before_the_finish(method):
    y, X, _ = problem("continuous", 2000, 4, seed=3)
    record = mmstats.QuantReg(y, X).fit(q=0.3, method=method).convergence
    handed_over, final = record.history[-2:]
    assert record.method == method
    assert len(record.history) > 4
    assert handed_over == pytest.approx(final, rel=1e-3)


def test_a_wild_response_does_not_hide_wrong_signs():
    y, X, _ = problem("continuous", 3000, 6, seed=4)
    y[:3] = 1e3
    mild = mmstats.QuantReg(y, X).fit().params
    y[:3] = 1e13
    for method in METHODS:
        wild = mmstats.QuantReg(y, X).fit(method=method).params
        np.testing.assert_allclose(wild, mild, rtol=1e-8)


def test_an_exact_fit_is_certified():
    _, X, _ = problem("continuous", 3000, 6, seed=5)
    result = mmstats.QuantReg(X @ np.arange(6.0), X).fit()
    assert result.convergence.converged
    np.testing.assert_allclose(result.params, np.arange(6), atol=1e-12)


def test_sparse_designs_give_the_dense_optimum():
    y, X, _ = problem("dummies", 4000, 7, seed=6)
    result = mmstats.QuantReg(y, sparse.csr_array(X)).fit(q=0.3)
    assert result.objective == pytest.approx(optimum(y, X, 0.3), rel=1e-9)


def random_program(seed, linear=0.0):
    rng = np.random.default_rng(seed)
    rows, spans = rng.normal(size=(60, 6)), rng.uniform(0.1, 2, (2, 60))
    return Program(rows, rng.normal(size=60), -spans[0], spans[1], np.full(6, linear))


def test_simplex_and_interior_point_agree_and_a_warm_basis_needs_no_pivot():
    program = random_program(0, linear=0.5)
    pivoted, inner = simplex(program.stacked(), np.eye(6)), solve_program(program, np.eye(6))
    np.testing.assert_allclose(pivoted.theta[0], inner.theta, atol=1e-10)
    np.testing.assert_allclose(pivoted.duals[0] @ program.rows, -program.linear, atol=1e-10)
    assert simplex(program.stacked(), np.eye(6), pivoted.basis).iterations[0] == 0


def test_a_program_with_no_minimum_says_so():
    program = random_program(1, linear=1e3)
    assert not simplex(program.stacked(), np.eye(6)).solved[0]
    assert not solve_program(program, np.eye(6)).solved
