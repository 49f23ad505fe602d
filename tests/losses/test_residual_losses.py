"""The losses of a residual, against their definitions and finite differences."""

import numpy as np
import pytest
from scipy import integrate, stats

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.check import Check
from mmstats._losses.kernels import KERNELS
from mmstats._losses.l2e import L2ELoss
from mmstats._losses.squared import Squared
from mmstats._solvers.objective import Objective
from tests.support.linear_programs import problem

LOSSES = {"squared": Squared(), "l2e": L2ELoss()}
LOSSES |= {name: Check(0.3).smoothed(0.8, name) for name in KERNELS}
LOSSES |= {f"composite {name}": Check([0.2, 0.5, 0.9]).smoothed(0.8, name) for name in KERNELS}
Y, X, WEIGHTS = problem("weighted", 80, 3, seed=0)
BLOCK = Block(X, Y, WEIGHTS)


def differences(function, theta):
    steps = 1e-6 * np.eye(theta.size)
    return np.array([(function(theta + step) - function(theta - step)) / 2e-6 for step in steps])


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
def test_derivatives_scores_and_bounds(loss):
    objective = Objective(Design(MemoryRows(BLOCK)), loss)
    theta = np.random.default_rng(0).normal(0.5, 0.3, objective.size)
    point, shares = objective.evaluate(theta), WEIGHTS / WEIGHTS.sum()
    eta, aux = objective.predictor(BLOCK, theta)
    assert point.value == pytest.approx(shares @ loss.value(Y, eta, aux))
    np.testing.assert_allclose(point.gradient, differences(objective.value, theta), atol=1e-7)
    np.testing.assert_allclose(point.gradient, shares @ loss.scores(BLOCK, eta, aux))
    np.testing.assert_allclose(objective.gradient(np.array([theta, theta]))[1], point.gradient)
    hessian = differences(objective.gradient, theta)
    np.testing.assert_allclose(objective.hessian(theta), hessian, atol=1e-6)
    weights = loss.working_weights(Y, eta, aux)
    assert np.all(loss.second(Y, eta, aux) <= weights + 1e-9)
    assert np.all(weights <= loss.bound(aux) + 1e-9)


@pytest.mark.parametrize(
    ("kernel", "law"),
    [("uniform", stats.uniform(-1, 2)), ("gaussian", stats.norm), ("logistic", stats.logistic)],
)
@pytest.mark.parametrize("resid", [-2.0, 0.1])
def test_smoothing_is_convolution(kernel, law, resid):
    def integrand(u):
        shifted = resid - 0.8 * u
        return shifted * (0.3 - (shifted < 0)) * law.pdf(u)

    expected = integrate.quad(integrand, -40, 40, points=[-1, 1, resid / 0.8])[0]
    assert LOSSES[kernel].value(np.array([resid]), np.zeros(1), np.zeros(0)) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("resid", [-2.0, 0.1, 1.0])
def test_moreau_is_the_envelope(resid):
    grid = np.linspace(-3, 3, 60_001)
    expected = (grid * (0.3 - (grid < 0)) + (resid - grid) ** 2 / 1.6).min()
    found = LOSSES["moreau"].value(np.array([resid]), np.zeros(1), np.zeros(0))
    assert found == pytest.approx(expected, abs=1e-7)
