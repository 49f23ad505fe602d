"""Fits with absorbed effects, against fits with their dummies."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

from mmstats._linalg.effects import Effects
from mmstats._linalg.rows import Block
from mmstats._losses.logistic import Logistic
from mmstats._losses.negative_binomial import NegativeBinomialLoss
from mmstats._losses.poisson import PoissonLoss
from mmstats._losses.probit import ProbitLoss
from mmstats._losses.squared import Squared
from mmstats._solvers.absorbed import explained_columns, minimize_absorbed, separated_rows
from mmstats._solvers.smooth import Controls
from tests.support.effects import DESIGNS, dummies, factor, independent_dummies, panel

SLOPES = np.array([0.5, -0.3, 0.0])
FAMILIES = {
    "logit": (Logistic(), sm.families.Binomial()),
    "probit": (ProbitLoss(), sm.families.Binomial(sm.families.links.Probit())),
    "poisson": (PoissonLoss(2.0), sm.families.Poisson()),
}


def sample(effects, kind="normal", weighted=False, seed=0):
    rng, n = np.random.default_rng(seed), effects.n_rows
    level = rng.normal(size=effects.lead.n_levels)[effects.lead.codes] / 2
    X, offset = rng.normal(size=(n, 3)) + level[:, None], rng.normal(size=n) / 5
    eta = X @ SLOPES + level + offset
    y = {
        "normal": eta + rng.normal(size=n),
        "logit": eta + rng.logistic(size=n) > 0,
        "probit": eta + 2 * rng.normal(size=n) > 0,
        "poisson": rng.poisson(np.exp(eta)),
        "overdispersed": rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, n)),
    }[kind]
    return Block(X, 1.0 * y, rng.uniform(0.5, 2, n) if weighted else None, offset)


def fit(loss, block, effects, start=None, **options):
    found = minimize_absorbed(loss, block, effects, Controls(), start, **options)
    assert found.convergence.converged
    known = block.X @ found.theta[: block.X.shape[1]] + (
        0 if block.offset is None else block.offset
    )
    assert_allclose(found.eta, known + effects.times(found.alpha), atol=1e-8)
    return found


def without_separated(loss, block, effects):
    kept = np.flatnonzero(~separated_rows(loss, block, effects))
    return block.take(kept), effects.take(kept)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_least_squares(design, weighted):
    effects = panel(design)
    block = sample(effects, weighted=weighted)
    weights, D = block.weigh(np.ones(len(block))), independent_dummies(effects)
    expected = sm.WLS(block.y - block.offset, np.hstack([block.X, D]), weights).fit()
    found = fit(Squared(), block, effects)
    assert_allclose(found.theta, expected.params[:3], atol=1e-11)
    assert_allclose(found.value, expected.ssr / weights.sum() / 2)
    bread = np.linalg.inv(found.partialled.T * weights @ found.partialled)
    assert_allclose(bread, expected.normalized_cov_params[:3, :3], rtol=1e-8)


@pytest.mark.parametrize("design", ["one", "two", "three", "disconnected", "nested", "slopes"])
@pytest.mark.parametrize("kind", FAMILIES)
def test_likelihoods(kind, design):
    (loss, family), effects = FAMILIES[kind], panel(design, periods=12)
    block, effects = without_separated(loss, sample(effects, kind, True), effects)
    exog = np.hstack([block.X, independent_dummies(effects)])
    model = sm.GLM(block.y, exog, family, offset=block.offset, var_weights=block.weights)
    expected = model.fit(tol=1e-13).params
    found = fit(loss, block, effects)
    assert_allclose(found.theta, expected[:3], atol=1e-7)
    curvature = block.weights * loss.second(block.y, found.eta, found.theta[3:])
    assert_allclose(curvature * found.partialled.T @ dummies(effects), 0, atol=1e-9)
    assert fit(loss, block, effects, (found.theta, found.eta)).convergence.iterations == 0


def test_negative_binomial():
    loss, effects = NegativeBinomialLoss(3.0), panel("two")
    block, effects = without_separated(loss, sample(effects, "overdispersed"), effects)
    exog = np.hstack([block.X, independent_dummies(effects)])
    model = sm.NegativeBinomial(block.y, exog, offset=block.offset)
    expected = model.fit(method="bfgs", gtol=1e-8, maxiter=1000, disp=0)
    found = fit(loss, block, effects)
    assert_allclose(found.theta[:3], expected.params[:3], atol=1e-6)
    assert_allclose(np.exp(found.theta[3]), expected.params[-1], rtol=1e-5)
    assert_allclose(found.value * len(block), -expected.llf)


def test_negative_binomial_ends_at_poisson_without_dispersion():
    loss, effects = NegativeBinomialLoss(2.0), panel("two", periods=4)
    block, effects = without_separated(loss, sample(effects, "poisson"), effects)
    found = fit(loss, block, effects)
    assert loss.at_boundary(found.theta[3:])
    assert_allclose(found.theta[:3], fit(PoissonLoss(2.0), block, effects).theta, atol=1e-7)


def test_separation_by_a_column_is_reported():
    loss, effects = Logistic(), panel("two")
    block, effects = without_separated(loss, sample(effects, "logit"), effects)
    block.X[:, 2] = block.y * (np.arange(len(block)) < 20)
    found = minimize_absorbed(loss, block, effects, Controls())
    assert not found.convergence.converged
    assert_array_equal(np.sign(found.direction), [0, 0, 1])


def test_constant_levels_are_dropped_repeatedly():
    effects = Effects([factor([0, 0, 1, 1, 2, 2, 3, 3]), factor([0, 1, 0, 1, 1, 2, 1, 2])])
    block = Block(np.zeros((8, 0)), np.array([1.0, 1, 0, 1, 0, 1, 1, 0]))
    assert_array_equal(separated_rows(Logistic(), block, effects), [1, 1, 1, 1, 0, 0, 0, 0])


@pytest.mark.parametrize("seed", range(30))
def test_separated_counts_are_those_of_a_linear_program(seed):
    rng, n = np.random.default_rng(seed), 70
    effects = Effects([factor(rng.integers(count, size=n)) for count in (12, 8)])
    X = rng.normal(size=(n, 3)) * (rng.random((n, 3)) < [1, 0.1, 0.05])
    y = 1.0 * rng.poisson(0.45, n)
    exog, zeros = np.hstack([X, dummies(effects)]), np.flatnonzero(y == 0)
    size, slack = exog.shape[1], np.eye(n)[:, zeros]
    best = linprog(
        np.append(np.zeros(size), -np.ones(zeros.size)),
        A_ub=np.hstack([-exog, slack])[zeros],
        b_ub=np.zeros(zeros.size),
        A_eq=np.hstack([exog, slack])[y > 0],
        b_eq=np.zeros(n - zeros.size),
        bounds=[(None, None)] * size + [(0, 1)] * zeros.size,
    )
    found = separated_rows(PoissonLoss(), Block(X, y), effects)
    assert_array_equal(np.flatnonzero(found), zeros[best.x[size:] > 0.5])


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_explained_columns(convert):
    rng, effects = np.random.default_rng(0), panel("three")
    inside, noise = effects.times(rng.normal(size=effects.size)), rng.normal(size=effects.n_rows)
    columns = [inside, inside + 1e9, 0 * noise, inside + 1e-7 * noise, 1e9 + noise, 1e-20 * noise]
    explained = explained_columns(convert(np.transpose(columns)), effects, None)
    assert_array_equal(explained, [1, 1, 1, 0, 0, 0])
