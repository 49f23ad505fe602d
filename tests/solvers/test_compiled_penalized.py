"""The compiled routes of a penalized fit reach the optimum, and the general solver's own."""

import cvxpy as cp
import numpy as np
import pytest

import mmstats
from mmstats._linalg.rows import Block
from mmstats._losses import compiled
from mmstats._losses.check import SmoothedCheck
from mmstats._losses.kernels import KERNELS
from mmstats._losses.l2e import L2ELoss
from mmstats._losses.logistic import Logistic
from mmstats._losses.squared import Squared
from mmstats._solvers.penalized import coordinate, small, working_set
from mmstats._solvers.penalized.active_set import Factor
from tests.support.penalized import sample

LOSSES = {"ols": Squared(2.0), "logit": Logistic(), "l2e": L2ELoss()}
LOSSES |= {kernel: SmoothedCheck(0.3, 0.7, kernel) for kernel in KERNELS}


@pytest.mark.parametrize("name", LOSSES)
def test_a_twin_is_its_loss(name):
    rng, loss = np.random.default_rng(0), LOSSES[name]
    y, shares, terms = rng.random(60), rng.dirichlet(np.ones(60)), np.zeros((4, 60))
    eta, aux = np.append(rng.normal(size=56), [-900, -45, 45, 900]), np.full(loss.n_aux, 0.4)
    form, block = compiled.compiled_form(loss), Block(np.ones((60, 1)), y, shares)
    value, aux_slope, aux_second = compiled.row_terms(form, y, eta, 0.4, shares, terms)
    totals = loss.totals(block, eta, aux)
    assert value == pytest.approx(totals.value, rel=1e-13)
    expected = [totals.slope, shares * loss.second(y, eta, aux)]
    if loss.n_aux:
        expected += [loss.working_weights(y, eta, aux), loss.aux_second(block, eta, aux)[0][0]]
        expected[2:] = [shares * each for each in expected[2:]]
        assert [aux_slope, aux_second] == pytest.approx(np.ravel(totals[2:]))
    np.testing.assert_allclose(terms[: len(expected)], expected, rtol=1e-12, atol=1e-16)
    bound, unit, safe = compiled.scales(form, 0.4, aux_second)
    assert bound * loss.bound(0 * aux) == pytest.approx(loss.bound(aux))
    assert unit * loss.unit(0 * aux) == pytest.approx(loss.unit(aux))
    if loss.n_aux:
        assert [safe] == pytest.approx(loss.safe_aux_curvature(aux, totals.aux_curvature))


def test_a_subclass_has_no_twin():
    assert compiled.compiled_form(type("Changed", (Logistic,), {})()) is None


def test_one_factor_follows_members_that_come_and_go():
    rng, factor, x = np.random.default_rng(1), Factor(), np.zeros(0)
    Z = rng.normal(size=(60, 45)) + rng.normal(size=(60, 1))
    y, hessian = rng.normal(size=60), Z.T @ Z
    for size, alpha in [(7, 1.0), (30, 0.1), (30, 8.0), (45, 0.5), (45, 3.0)]:
        x, caps = np.append(x, np.zeros(size - x.size)), alpha * (np.arange(size) > 0)
        part = Z[:, :size]
        square = hessian[:size, :size].copy()
        x = factor.minimize(square, x, part.T @ (part @ x - y), caps, np.full(size, 1e-10))
        best = cp.Variable(size)
        goal = cp.sum_squares(part @ best - y) / 2 + caps @ cp.abs(best)
        cp.Problem(cp.Minimize(goal)).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        np.testing.assert_allclose(x, best.value, atol=1e-7)
        np.testing.assert_array_equal(x != 0, np.abs(best.value) > 1e-7)


def test_a_factor_refuses_a_singular_hessian():
    ones = np.ones(2)
    assert Factor().minimize(np.ones((2, 2)), 0 * ones, ones, 0.1 * ones, 0 * ones) is None


@pytest.mark.parametrize("penalty", ["lasso", "elastic_net", "ridge"])
@pytest.mark.parametrize("kind", ["ols", "logit", "smoothed", "l2e"])
def test_the_compiled_path_is_the_general_one(kind, penalty, monkeypatch):
    data = sample(kind, n=70, p=8)
    model = data.model(weights=np.random.default_rng(0).uniform(0.5, 2, 70))
    options = data.own | {"n_alphas": 12, "tol": 1e-10}
    general = model.fit_path(penalty, method="cd", **options)
    monkeypatch.setattr(small.SmallSolver, "_general", None)
    found = model.fit_path(penalty, **options)
    np.testing.assert_allclose(found.params, general.params, atol=1e-7)
    np.testing.assert_allclose(found.objectives, general.objectives, rtol=1e-12)
    np.testing.assert_array_equal(found.params != 0, general.params != 0)


@pytest.mark.parametrize("seed", range(3))
def test_l2e_keeps_to_the_same_local_minima_and_stops_at_the_same_level(seed):
    data = sample("l2e", n=22, p=5, seed=seed)
    found, general = (data.path(n_alphas=40, method=method) for method in ("auto", "cd"))
    np.testing.assert_allclose(found.alphas, general.alphas)
    np.testing.assert_allclose(found.params, general.params, atol=1e-5)


def test_a_repeated_column_is_shared_out_as_by_the_general_solver():
    data = sample("ols")
    model = data.model(np.column_stack([data.design, data.X[:, 0]]))
    found, general = (model.fit_regularized(alpha=0.1, method=each) for each in ("auto", "cd"))
    np.testing.assert_allclose(found.params, general.params, atol=1e-7)


@pytest.mark.parametrize("kind", ["ols", "logit", "cox"])
def test_a_wide_path_is_the_same_from_sixteen_bits(kind, monkeypatch):
    data = sample(kind, n=63, p=200)
    data.X[0, 5], data.X[:, 7] = 1e4, 1.0
    options = {"method": "cd", "tol": 1e-10, "alphas": np.geomspace(0.5, 0.05, 15)}
    general, calls, rounded = data.path(**options), [], working_set.rounded
    monkeypatch.setattr(working_set, "_UNCACHED_CELLS", 0)
    monkeypatch.setattr(working_set, "rounded", lambda X: calls.append(X) or rounded(X))
    np.testing.assert_allclose(data.path(**options).params, general.params, atol=1e-7)
    whole, steps = rounded(calls[-1])
    assert (np.abs(whole * steps - calls[-1]) <= 0.5000001 * steps).all()


def test_a_deep_least_squares_path_is_optimal_by_its_factor(monkeypatch):
    data, answers, minimize = sample("ols", n=60, p=150, correlation=0.8), [], Factor.minimize
    monkeypatch.setattr(coordinate, "_CRAWLING_SIZE", 10)
    monkeypatch.setattr(Factor, "minimize", lambda *a: answers.append(minimize(*a)) or answers[-1])
    path = mmstats.OLS(data.y, data.design).fit_path(method="cd", n_alphas=40)
    assert sum(answer is not None for answer in answers) > 10
    params = path.params.to_numpy()
    pulls = (data.y - params @ data.design.T) @ (data.X / data.X.std(axis=0)) / 60
    pulls /= np.asarray(path.alphas)[:, None]
    assert np.abs(pulls).max() < 1 + 1e-4
    active = params[:, 1:] != 0
    np.testing.assert_allclose(pulls[active], np.sign(params[:, 1:])[active], atol=1e-4)
