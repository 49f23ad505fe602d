"""The MM driver: every acceleration descends, and reaches the same minimum."""

import numpy as np
import pytest
from scipy.optimize import minimize

import mmstats
from mmstats._solvers.acceleration import ACCELERATIONS
from tests.support.linear_programs import problem

Y, X, _ = problem("continuous", 400, 4, seed=0)
FITS = {
    "l2e": lambda **options: mmstats.L2E(Y, X).fit(**options),
    "quantile": lambda **options: mmstats.QuantReg(Y, X).fit(0.7, smooth="logistic", **options),
    "composite": lambda **options: mmstats.CompositeQuantReg(Y, X).fit(smooth="moreau", **options),
    "logit": lambda **options: mmstats.Logit(Y > 1, X).fit(**options),
}
ROUTES = [{"method": "mm", "acceleration": name} for name in ACCELERATIONS]
ROUTES += [{"method": "irls"}, {"method": "newton"}]


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("route", ROUTES, ids=str)
def test_every_route_descends_to_the_same_minimum(name, route):
    result, default = FITS[name](maxiter=20_000, **route), FITS[name]()
    history = np.array(result.convergence.history)
    assert np.all(np.diff(history) <= 1e-12 * abs(history[0]))
    assert history[-1] == pytest.approx(default.objective, rel=1e-11)
    np.testing.assert_allclose(result.params, default.params, rtol=1e-4)


@pytest.mark.parametrize("acceleration", ["quasi-newton", "nesterov", "doubling", "squarem"])
def test_accelerations_take_fewer_steps(acceleration):
    steps = [
        FITS["quantile"](method="mm", acceleration=each).convergence.iterations
        for each in (acceleration, "none")
    ]
    assert steps[0] < 0.7 * steps[1]


def test_the_l2e_minimum_is_scipys():
    def loss(theta):
        tau = np.exp(theta[-1])
        kernel = np.exp(-0.5 * (tau * (Y - X @ theta[:-1])) ** 2).mean()
        return tau / (2 * np.sqrt(np.pi)) - tau * np.sqrt(2 / np.pi) * kernel

    result, found = FITS["l2e"](), minimize(loss, [1, 1, 1, 1, 0], tol=1e-12)
    assert result.objective == pytest.approx(found.fun, rel=1e-10)
    np.testing.assert_allclose([*result.params, np.log(result.tau)], found.x, atol=1e-5)


@pytest.mark.parametrize("name", FITS)
def test_the_iteration_limit_is_said(name):
    with pytest.warns(mmstats.ConvergenceWarning, match="did not converge"):
        result = FITS[name](maxiter=1)
    assert not result.convergence.converged
    assert "did not converge" in result.summary().as_text()


def test_a_sample_of_many_rows_only_speeds_the_fit():
    y, X, _ = problem("dummies", 60_000, 9, seed=1)
    fits = [mmstats.QuantReg(y, X).fit(smooth="gaussian", method=m) for m in ("auto", "newton")]
    assert fits[0].objective == pytest.approx(fits[1].objective, rel=1e-11)


def test_a_tiny_bandwidth_is_reached_by_annealing():
    model = mmstats.QuantReg(Y, X)
    smoothed = model.fit(smooth="uniform", smooth_bandwidth=1e-4)
    np.testing.assert_allclose(smoothed.params, model.fit().params, atol=1e-3)
