"""The losses of the likelihood, M-estimator and survival models against their definitions."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.robust import norms as sm_norms

from mmstats._linalg.design import Design
from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.base import NO_AUX
from mmstats._losses.cox import CoxLoss
from mmstats._losses.gehan import Gehan
from mmstats._losses.logistic import Logistic
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._losses.norms import NORMS, Foreign
from mmstats._losses.poisson import PoissonLoss
from mmstats._losses.robust import MLoss
from mmstats._solvers.objective import Objective

N = 60
rng = np.random.default_rng(0)
X, WEIGHTS = rng.normal(size=(N, 3)), rng.uniform(0.5, 2, N)
X = np.asfortranarray(X)
X.flags.writeable = False
TIME, STATUS = rng.integers(3, 12, N) * 1.0, 1.0 * (rng.random(N) < 0.7)
SURVIVAL = {
    "status": STATUS,
    "entry": TIME - rng.integers(1, 9, N),
    "strata": np.arange(N) % 7 // 3,
}
CLASSES, NORMAL = rng.integers(0, 4, N), rng.normal(size=N)
CASES = {
    "logistic": (Logistic(), STATUS),
    "poisson": (PoissonLoss(2.0), rng.poisson(2, N) * 1.0),
    "multinomial": (MultinomialLoss(4, base=2), CLASSES),
    "symmetric": (MultinomialLoss(4).symmetric(), CLASSES),
    "two classes": (MultinomialLoss(2), CLASSES % 2),
    "breslow": (CoxLoss(), TIME),
    "efron": (CoxLoss("efron"), TIME),
    "gehan": (Gehan().smoothed(0.4), np.log(TIME)),
    "foreign": (MLoss(Foreign(sm_norms.Hampel()), 0.4), NORMAL),
    **{name: (MLoss(norm(), 0.7), NORMAL) for name, norm in NORMS.items()},
}


def objective_of(name, weights=WEIGHTS):
    loss, y = CASES[name]
    return Objective(Design(MemoryRows(Block(X, y, weights, extra=SURVIVAL), split=False)), loss)


def differences(function, theta, step=1e-6):
    steps = step * np.eye(theta.size)
    return np.array([(function(theta + h) - function(theta - h)) / (2 * step) for h in steps])


@pytest.mark.parametrize("name", CASES)
def test_derivatives_equal_finite_differences(name):
    objective = objective_of(name)
    theta = np.random.default_rng(1).normal(size=objective.size) / 3
    gradient = objective.evaluate(theta).gradient
    assert gradient == pytest.approx(differences(objective.value, theta), abs=1e-8)
    expected = differences(objective.gradient, theta)
    assert objective.hessian(theta) == pytest.approx(expected, rel=1e-4, abs=1e-7)
    block = objective.design.rows.whole()
    scores = objective.loss.scores(block, *objective.predictor(block, theta))
    rows_in_a_term = 2 if name == "gehan" else 1
    assert np.average(scores, 0, WEIGHTS) == pytest.approx(rows_in_a_term * gradient)


@pytest.mark.parametrize("name", CASES)
def test_replicates_together_equal_each_alone(name):
    weights = np.array([np.random.default_rng(k).permutation(np.arange(N) % 3) for k in range(3)])
    together = objective_of(name, weights * 1.0)
    thetas = np.random.default_rng(1).normal(size=(3, together.size)) / 3
    for k, theta in enumerate(thetas):
        alone = objective_of(name, weights[k] * 1.0).evaluate(theta)
        assert together.value(thetas)[k] == pytest.approx(alone.value)
        assert together.gradient(thetas)[k] == pytest.approx(alone.gradient)


@pytest.mark.parametrize(
    "name", sorted(set(CASES) - {"poisson", "breslow", "efron", "gehan", "lq"})
)
def test_the_bound_dominates_the_hessian(name):
    objective = objective_of(name)
    bound = objective.loss.bound(NO_AUX)
    outputs = bound if np.ndim(bound) else bound * np.eye(objective.loss.n_outputs)
    for theta in np.random.default_rng(2).normal(size=(5, objective.size)) * np.arange(5)[:, None]:
        excess = np.kron(outputs, objective.design.gram) - objective.hessian(theta)
        assert np.linalg.eigvalsh(excess).min() > -1e-12


def test_values_are_minus_log_probabilities_even_far_out():
    eta = np.linspace(-2000, 2000, N)
    total = Logistic().totals(Block(X, STATUS), eta, NO_AUX).value
    assert total == pytest.approx(-special.log_expit((2 * STATUS - 1) * eta).sum())
    etas = np.array([eta, -eta / 2, eta**2, np.zeros(N)])
    expected = -special.log_softmax(etas, axis=0)[CLASSES, np.arange(N)]
    assert MultinomialLoss(4, 3).value(CLASSES, etas[:3], NO_AUX) == pytest.approx(expected)
    assert MultinomialLoss(4, None).value(CLASSES, etas, NO_AUX) == pytest.approx(expected)
    expected = -stats.poisson.logpmf(CLASSES, np.exp(NORMAL))
    assert PoissonLoss(3.0).value(CLASSES * 1.0, NORMAL, NO_AUX) == pytest.approx(expected)


def test_gehan_equals_its_sum_over_pairs():
    theta = np.array([0.3, 0.0, -0.2])
    resid = np.log(TIME) - X @ theta
    pairs = np.outer(WEIGHTS * STATUS, WEIGHTS) * np.maximum(resid - resid[:, None], 0)
    value = objective_of("gehan").with_loss(Gehan()).value(theta)
    assert value == pytest.approx(pairs.sum() / WEIGHTS.sum() ** 2)


def test_a_pickled_cox_loss_holds_no_rows():
    objective = objective_of("efron")
    objective.value(np.zeros(3))
    assert len(pickle.dumps(objective.loss)) < 200


@pytest.mark.parametrize("name", sorted(set(NORMS) - {"lq"}))
def test_default_tuning_gives_95_percent_efficiency(name):
    norm, z = NORMS[name](), np.linspace(-9, 9, 36001)

    def mean(values):
        return integrate.trapezoid(values * stats.norm.pdf(z), z)

    assert mean(z * norm.psi(z)) ** 2 / mean(norm.psi(z) ** 2) == pytest.approx(0.95, abs=1e-4)
    assert norm.psi(z) == pytest.approx(z * norm.weights(z))
