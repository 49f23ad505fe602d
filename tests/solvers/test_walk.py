"""Pivots together, one by one and compiled follow one rule, and so end at one vertex."""

import numpy as np
import pytest

import mmstats
from mmstats._solvers.linear import exact, simplex
from mmstats._solvers.linear.program import Program
from tests.support.linear_programs import KINDS, optimum, problem


def reweighted(y, X, q, count):
    weights = np.random.default_rng(0).exponential(size=(count, len(y))) / len(y)
    weights[:, :5] = 0.0
    rows, target = np.tile(X, (count, 1, 1)), np.tile(y, (count, 1))
    return Program(rows, target, (q - 1) * weights, q * weights, np.zeros((count, X.shape[1])))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("compiled", [False, True])
def test_each_way_takes_the_same_pivots_to_the_optimum(kind, compiled, monkeypatch):
    y, X, _ = problem(kind, 300, 5, seed=0)
    programs, root = reweighted(y, X, 0.3, 4), np.linalg.inv(np.linalg.qr(X)[1])
    found = simplex.simplex(programs, root, compiled=compiled)
    monkeypatch.setattr(simplex, "_FEWEST_TOGETHER", 0)
    together = simplex.simplex(programs, root)
    assert found.solved.all()
    np.testing.assert_array_equal(found.basis, together.basis)
    resid, weights = programs.residuals(found.theta), programs.upper - programs.lower
    values = np.maximum(programs.lower * resid, programs.upper * resid).sum(axis=1)
    best = [optimum(y, X, 0.3, each) for each in weights]
    np.testing.assert_allclose(values / weights.sum(axis=1), best, rtol=1e-9)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_walk_alone_reaches_the_optimum_from_any_basis(compiled, monkeypatch):
    y, X, _ = problem("continuous", 300, 5, seed=1)
    programs = reweighted(y, X, 0.7, 2)
    monkeypatch.setattr(simplex, "_pivot", lambda *_: pytest.fail("the walk stopped short"))
    cold = simplex.simplex(programs, np.eye(5), compiled=compiled)
    warm = simplex.simplex(programs, np.eye(5), np.arange(10, 20).reshape(2, 5), compiled)
    np.testing.assert_allclose(warm.theta, cold.theta, rtol=1e-9)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_program_with_no_minimum_is_not_solved(compiled):
    y, X, _ = problem("continuous", 50, 3, seed=2)
    programs = reweighted(y, X, 0.5, 2)
    programs.linear[1] = 100.0
    assert simplex.simplex(programs, np.eye(3), compiled=compiled).solved.tolist() == [True, False]


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild"])
def test_compiling_leaves_the_fits_and_the_draws(method, monkeypatch):
    y, X, _ = problem("continuous", 2000, 6, seed=3)

    def numbers():
        model = mmstats.QuantReg(y, X)
        draws = model.fit(0.3).bootstrap(reps=40, method=method, seed=0).bse
        return np.append(draws, model.fit(np.arange(1, 11) / 11).params)

    interpreted = numbers()
    monkeypatch.setattr(exact, "_FEWEST_COMPILED_CELLS", 0)
    np.testing.assert_allclose(numbers(), interpreted, rtol=1e-9)
