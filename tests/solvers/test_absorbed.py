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
from mmstats._losses.check import Check
from mmstats._losses.held import Held
from mmstats._losses.l2e import L2ELoss
from mmstats._losses.logistic import Logistic
from mmstats._losses.negative_binomial import NegativeBinomialLoss
from mmstats._losses.norms import Bisquare, Huber, Power
from mmstats._losses.poisson import PoissonLoss
from mmstats._losses.probit import ProbitLoss
from mmstats._losses.robust import MLoss
from mmstats._losses.squared import Squared
from mmstats._solvers.absorbed import (
    explained_columns,
    minimize_absorbed,
    robust_start,
    separated_rows,
)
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
    assert_allclose(
        found.eta, known + effects.times(found.alpha), atol=1e-8 + 1e-14 * np.ptp(block.y)
    )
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


def most_separated(exog, signs):
    """The rows on which a combination can have its sign strictly, and no row the wrong one."""
    free, size = np.flatnonzero(signs), exog.shape[1]
    slack = np.eye(len(exog))[:, free]
    best = linprog(
        np.append(np.zeros(size), -np.ones(free.size)),
        A_ub=np.hstack([-signs[:, None] * exog, slack])[free],
        b_ub=np.zeros(free.size),
        A_eq=np.hstack([exog, slack])[signs == 0],
        b_eq=np.zeros(len(exog) - free.size),
        bounds=[(None, None)] * size + [(0, 1)] * free.size,
    )
    return free[best.x[size:] > 0.5]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("design", ["pair", "trend"])
def test_separated_outcomes_are_those_of_a_linear_program(design, seed):
    rng, n = np.random.default_rng(seed), 110
    unit, firm, z = rng.integers([[20], [15], [4]], size=(3, n))
    effects = Effects([factor(unit), factor(firm)] if design == "pair" else [factor(unit, [z])])
    y = 1.0 * (unit - firm + 3 * rng.normal(size=n) > 2)
    found = separated_rows(Logistic(), Block(np.zeros((n, 0)), y), effects)
    assert_array_equal(np.flatnonzero(found), most_separated(dummies(effects), 2 * y - 1))


def test_many_counts_start_from_a_pilot_and_keep_their_separated_rows_apart():
    loss, (unit, year) = PoissonLoss(2.0), np.divmod(np.arange(200_000), 5)
    effects = Effects([factor(year), factor(unit)])
    block = sample(effects, "poisson")
    block, effects = without_separated(loss, block, effects)
    found = fit(loss, block, effects)
    assert found.convergence.iterations <= 4
    assert_allclose(found.theta, SLOPES, atol=0.01)
    block.X[:, 2] = (block.y == 0) & (np.arange(len(block)) % 1000 == 1)
    assert_array_equal(separated_rows(loss, block, effects), block.X[:, 2] > 0)


@pytest.mark.parametrize("seed", range(30))
def test_separated_counts_are_those_of_a_linear_program(seed):
    rng, n = np.random.default_rng(seed), 70
    effects = Effects([factor(rng.integers(count, size=n)) for count in (12, 8)])
    X = rng.normal(size=(n, 3)) * (rng.random((n, 3)) < [1, 0.1, 0.05])
    y = 1.0 * rng.poisson(0.45, n)
    expected = most_separated(np.hstack([X, dummies(effects)]), 1.0 * (y == 0))
    found = separated_rows(PoissonLoss(), Block(X, y), effects)
    assert_array_equal(np.flatnonzero(found), expected)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_explained_columns(convert):
    rng, effects = np.random.default_rng(0), panel("three")
    inside, noise = effects.times(rng.normal(size=effects.size)), rng.normal(size=effects.n_rows)
    columns = [inside, inside + 1e9, 0 * noise, inside + 1e-7 * noise, 1e9 + noise, 1e-20 * noise]
    explained = explained_columns(convert(np.transpose(columns)), effects, None)
    assert_array_equal(explained, [1, 1, 1, 0, 0, 0])


def check_minimum(loss, block, effects, l1=(0, 0, 0)):
    """The least mean check loss with dummies, by a linear program."""
    n, count = len(block), loss.n_levels
    exog = np.tile(np.hstack([block.X, dummies(effects)]), (count, 1))
    exog = sparse.csr_array(np.hstack([exog, np.repeat(loss.contrasts, n, axis=0)]))
    prices = np.append(l1, np.zeros(exog.shape[1] - 3))
    weights = block.weigh(np.ones(n)) / (block.total_weight() * count)
    costs = [prices, prices, np.outer(loss.levels, weights), np.outer(1 - loss.levels, weights)]
    slack = sparse.eye_array(n * count)
    return linprog(
        np.concatenate([each.ravel() for each in costs]),
        A_eq=sparse.hstack([exog, -exog, slack, -slack]),
        b_eq=np.tile(block.y - block.offset, count),
    )


@pytest.mark.parametrize("levels", [0.5, 0.9, [0.25, 0.5, 0.75]])
@pytest.mark.parametrize("design", DESIGNS)
def test_exact_check_loss(design, levels):
    loss, effects = Check(levels), panel(design)
    block = sample(effects, weighted=levels == 0.9)
    if block.weights is not None:
        block.weights[::7] = 0
    found = fit(loss, block, effects)
    assert_allclose(found.value, check_minimum(loss, block, effects).fun, rtol=1e-9)
    value = block.total(loss.value(block.y, found.eta, found.theta[3:])) / block.total_weight()
    assert_allclose(found.value, value)


def test_exact_check_loss_with_ties_and_wild_responses():
    loss, effects = Check(0.5), panel("three")
    block = sample(effects, "poisson")
    block = replace(block, X=block.X.round(), offset=0 * block.y)
    assert_allclose(fit(loss, block, effects).value, check_minimum(loss, block, effects).fun, 1e-9)
    block, is_wild = sample(effects), np.arange(len(block)) < 3
    near, far = (fit(loss, replace(block, y=block.y + by * is_wild), effects) for by in (50, 1e8))
    assert_allclose(far.theta, near.theta, atol=1e-6)


def gradients(loss, block, effects, found):
    """The mean loss's gradient in the slopes, and in everything else."""
    totals = loss.totals(block, found.eta, found.theta[block.X.shape[1] :])
    slope = totals.slope / block.total_weight()
    return slope @ block.X, np.append(slope @ dummies(effects), totals.aux_gradient / len(block))


SMOOTH = {
    "uniform": Check(0.5).smoothed(0.2),
    "narrow": Check(0.8).smoothed(0.01),
    "gaussian": Check(0.1).smoothed(0.2, "gaussian"),
    "moreau": Check(0.25).smoothed(0.3, "moreau"),
    "composite": Check([0.25, 0.5, 0.75]).smoothed(0.2),
    "huber": MLoss(Huber(), 0.5),
    "power": MLoss(Power(1.3), 1.0),
    "bisquare": MLoss(Bisquare(), 1.0),
    "l2e": Held(L2ELoss(), np.zeros(1)),
}


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_losses_are_stationary(name, design):
    loss, effects = SMOOTH[name], panel(design)
    block = sample(effects, weighted=design in ("two", "trends"))
    start = None if loss.convex else robust_start(block, effects, 0)[:2]
    found = fit(loss, block, effects, start)
    assert_allclose(np.concatenate(gradients(loss, block, effects, found)), 0, atol=2e-8)
    assert np.all(np.diff(found.convergence.history) < 1e-12)


@pytest.mark.parametrize("name", ["bisquare", "l2e"])
def test_the_basin_is_that_of_plain_reweighting(name):
    loss, effects = SMOOTH[name], panel("two", periods=5)
    block = sample(effects)
    block.y[::10] += 10
    theta, eta, _ = robust_start(block, effects, 0)
    found = fit(loss, block, effects, (theta, eta))
    exog = np.hstack([block.X, independent_dummies(effects)])
    for _ in range(500):
        weighted = exog.T * (loss.working_weights(block.y, eta, theta[3:]) + 1e-12)
        coefs = np.linalg.solve(weighted @ exog, weighted @ (block.y - block.offset))
        eta = exog @ coefs + block.offset
    assert_allclose(found.theta, coefs[:3], atol=1e-6)


def short_panel(units=1500, periods=3):
    unit, year = np.divmod(np.arange(units * periods), periods)
    effects = Effects([factor(unit), factor(year)])
    block = sample(effects)
    block.X[:, 0] += 3 * year
    return replace(block, y=block.y + 20 * year), effects


@pytest.mark.parametrize("fault", ["none", "shifted", "wild", "one period", "leverage"])
def test_robust_start_resists_a_tenth_of_the_rows(fault):
    (block, effects), rng = short_panel(), np.random.default_rng(1)
    bad, steep = rng.random(len(block)) < 0.1, np.array([3, 0, 0])
    block.y[:] += block.X @ steep
    if fault == "leverage":
        block.X[bad, 0] += 1000
    elif fault == "one period":
        block.y[::3] += 10 * (rng.random(len(block) // 3) < 0.3)
    else:
        block.y[bad] += {"none": 0, "shifted": 10, "wild": 1e9}[fault]
    theta, eta, scale = robust_start(block, effects, 0)
    assert scale == pytest.approx(1 if fault == "none" else 1.2, abs=0.12)
    found = fit(Held(L2ELoss(), -np.log([scale])), block, effects, (theta, eta))
    assert_allclose([theta, found.theta], [SLOPES + steep] * 2, atol=0.1)
    assert_allclose(effects.split(found.alpha)[1][:, 0], [0, 18.5, 37], atol=0.7)


@pytest.mark.parametrize(("units", "periods"), [(100, 2), (100, 4), (4, 1000)])
def test_robust_start_ignores_the_order_and_the_units_of_the_rows(units, periods):
    block, effects = short_panel(units, periods)
    effects = effects if periods < 10 else Effects(effects.terms[:1])
    order = np.random.default_rng(0).permutation(len(block))
    theta, eta, scale = robust_start(block, effects, 0)
    other = replace(block, X=block.X * [1e3, 1, -1], y=5 * block.y, offset=5 * block.offset)
    moved = robust_start(other.take(order), effects.take(order), 0)
    assert_allclose(moved[0] * [1e3, 1, -1], 5 * theta, atol=1e-6)
    assert_allclose(moved[1], 5 * eta[order], atol=1e-5)
    assert_allclose(moved[2], 5 * scale, rtol=1e-6)


def test_robust_start_counts_frequencies_as_copies():
    block, effects = short_panel(60, 4)
    counts = 1.0 + np.arange(len(block)) % 3
    rows = np.arange(len(block)).repeat(counts.astype(int))
    counted = replace(block, weights=counts, extra={"freq_weights": counts})
    theta, _, scale = robust_start(counted, effects, 0)
    copied = robust_start(block.take(rows), effects.take(rows), 0)
    assert_allclose(np.append(theta, scale), np.append(copied[0], copied[2]), atol=1e-6)


PRICED = {
    "normal": [Squared(), *(SMOOTH[name] for name in ("uniform", "composite", "huber", "l2e"))],
    "logit": [Logistic()],
    "poisson": [PoissonLoss(2.0)],
    "overdispersed": [NegativeBinomialLoss(3.0)],
}
EVERY = [(kind, loss) for kind, losses in PRICED.items() for loss in losses]


@pytest.mark.parametrize("l1", [(0.01, 0, 0.6), (np.inf, 0.01, 0.6)])
@pytest.mark.parametrize(("kind", "loss"), EVERY)
def test_prices_meet_their_conditions_with_exact_zeros(kind, loss, l1):
    effects, l1, l2 = panel("two"), np.array(l1), np.array([0, 0.1, 0.1])
    block = sample(effects, kind, weighted=True)
    if loss.likelihood:
        block, effects = without_separated(loss, block, effects)
    start = None if loss.convex else robust_start(block, effects, 0)[:2]
    found = fit(loss, block, effects, start, prices=(l1, l2))
    (slopes, others), coefs = gradients(loss, block, effects, found), found.theta[:3]
    assert_array_equal(coefs == 0, l1 > 0.1)
    assert_allclose(others, 0, atol=1e-8)
    used = coefs != 0
    assert_allclose((slopes + l2 * coefs)[used], -l1[used] * np.sign(coefs[used]), atol=1e-8)
    assert np.all(np.abs(slopes[~used]) <= l1[~used])


@pytest.mark.parametrize("levels", [0.3, [0.3, 0.7]])
def test_lasso_on_the_exact_check_loss(levels):
    loss, effects, l1 = Check(levels), panel("two"), np.array([0.01, 0, 0.1])
    block = sample(effects, weighted=True)
    found = fit(loss, block, effects, prices=(l1, 0 * l1))
    assert_allclose(found.value, check_minimum(loss, block, effects, l1).fun, rtol=1e-9)
    assert_array_equal(found.theta[:3] == 0, [0, 0, 1])
    assert fit(loss, block, effects, prices=(np.array([np.inf, 0, 0]), 0 * l1)).theta[0] == 0
    with pytest.raises(NotImplementedError, match="ridge"):
        fit(loss, block, effects, prices=(l1, l1))


@pytest.mark.parametrize(("kind", "loss"), [*EVERY, ("normal", Check(0.4))])
def test_columns_may_be_sparse_or_absent(kind, loss):
    effects = panel("two")
    block = sample(effects, kind)
    if loss.likelihood:
        block, effects = without_separated(loss, block, effects)

    def fitted(X):
        rows = replace(block, X=X)
        return fit(loss, rows, effects, None if loss.convex else robust_start(rows, effects, 0)[:2])

    full = fitted(block.X)
    assert_allclose(fitted(sparse.csr_array(block.X)).theta, full.theta, atol=1e-7)
    assert fitted(block.X[:, :0]).value > full.value
