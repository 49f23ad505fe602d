"""Every model with every penalty: CVXPY's optimum if convex, else first-order conditions."""

import cvxpy as cp
import numpy as np
import pytest

from mmstats import penalties
from tests.support.penalized import MODELS, convex_loss, estimates, mean_loss, sample

P = 5
CYCLE = np.vstack([np.diff(np.eye(P), axis=0), np.eye(P)[0] - np.eye(P)[-1], np.eye(P)[-1]])
WEIGHTS = np.array([0.5, 1.0, 0.0, 2.0, 3.0])
PENALTIES = {
    name: name
    for name in [
        *("lasso", "ridge", "elastic_net", "adaptive_lasso", "adaptive_elastic_net", "group_lasso"),
        *("scad", "mcp", "geman_reynolds", "log", "l0", "nuclear", "fused"),
    ]
} | {
    "weighted": penalties.Lasso(WEIGHTS),
    "cycle": penalties.Fused(CYCLE),
    "mnet": penalties.MCP(a=2.5, ridge=0.05),
    "sparse": penalties.Sparse(2),
    "rank": penalties.Rank(1),
}
GROUPS = [[0, 1], [2], [3, 4]]
ALPHAS = {"ols": 0.2, "huber": 0.08, "poisson": 0.1, "l2e": 0.006, "bisquare": 0.05}


def model_for(data, name):
    if name != "group_lasso":
        return data.model()
    frame = {f"g{k}": data.X[:, columns] for k, columns in enumerate(GROUPS)}
    plain = data.model()
    arguments = {"M": data.kind} if data.kind in ("huber", "bisquare") else {}
    if not data.has_intercept:
        arguments["status"] = data.status
    return type(plain).from_formula("y ~ g0 + g1 + g2", {"y": data.y, **frame}, **arguments)


def convex_penalty(name, scaled, weights):
    """Per unit of alpha, of a CVXPY matrix with a row for each column of the design."""
    sizes, squares = cp.sum(cp.abs(scaled), axis=1), cp.sum_squares(scaled) / 2
    groups = (np.sqrt(scaled[rows].size) * cp.norm(scaled[rows], "fro") for rows in GROUPS)
    return {
        "lasso": lambda: cp.sum(sizes),
        "weighted": lambda: WEIGHTS @ sizes,
        "ridge": lambda: squares,
        "elastic_net": lambda: (cp.sum(sizes) + squares) / 2,
        "adaptive_lasso": lambda: weights @ sizes,
        "adaptive_elastic_net": lambda: (weights @ sizes + squares) / 2,
        "group_lasso": lambda: sum(groups),
        "fused": lambda: cp.sum(cp.abs(np.diff(np.eye(P), axis=0) @ scaled)),
        "cycle": lambda: cp.sum(cp.abs(CYCLE @ scaled)),
        "nuclear": lambda: cp.normNuc(scaled),
    }[name]()


def concave_penalty(name, t, alpha):
    def scad(a=3.7):
        bent = (2 * a * alpha * t - t**2 - alpha**2) / (2 * (a - 1))
        return np.select([t <= alpha, t <= a * alpha], [alpha * t, bent], (a + 1) * alpha**2 / 2)

    def mcp(a):
        return np.where(t <= a * alpha, alpha * t - t**2 / (2 * a), a * alpha**2 / 2)

    return {
        "scad": scad,
        "mcp": lambda: mcp(3.7),
        "mnet": lambda: mcp(2.5) + 0.05 * t**2 / 2,
        "geman_reynolds": lambda: alpha * t / (1 + t),
        "log": lambda: alpha * np.log1p(t),
        "l0": lambda: alpha * (t > 0),
        "sparse": lambda: 0 * t,
        "rank": lambda: 0 * t,
    }[name]().sum()


def all_classes(data, result):
    """The penalized form: scaled slopes with a column for each predictor, and the constants."""
    slopes, constants = estimates(data, result)
    if data.kind == "multinomial":
        slopes = result.class_params.to_numpy()[1:]
        assert np.allclose(slopes - slopes[:, :1], estimates(data, result)[0], atol=1e-12)
    return slopes.reshape(P, -1) * data.X.std(axis=0)[:, None], np.ravel(constants)


def assert_conic_optimum(data, name, result, scaled, constants):
    variable, shifts = cp.Variable(scaled.shape), cp.Variable(constants.size)
    slopes = np.diag(1 / data.X.std(axis=0)) @ variable
    slopes = slopes if data.kind == "multinomial" else slopes[:, 0]
    penalty = convex_penalty(name, variable, result.penalty_weights.to_numpy())
    total = convex_loss(data, slopes, shifts) + result.alpha * penalty
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    optimum = cp.Problem(cp.Minimize(total)).solve("CLARABEL", **tight)
    variable.value, shifts.value = scaled, constants
    assert total.value == pytest.approx(result.objective, abs=1e-10)
    assert result.objective == pytest.approx(optimum, abs=1e-7)


def assert_stationary(data, name, result, scaled, constants):
    """No small move that the penalty allows lowers the objective to first order."""
    spread, weights = data.X.std(axis=0)[:, None], result.penalty_weights.to_numpy()

    def total(scaled, constants, log_tau):
        slopes = scaled / spread if data.kind == "multinomial" else (scaled / spread)[:, 0]
        loss = mean_loss(data, slopes, constants, np.exp(log_tau))
        if not result.penalty.convex:
            return loss + concave_penalty(name, np.abs(scaled), result.alpha)
        return loss + result.alpha * convex_penalty(name, cp.Constant(scaled), weights).value

    log_tau = np.log(getattr(result, "tau", 1.0))
    here = total(scaled, constants, log_tau)
    assert here == pytest.approx(result.objective, abs=1e-10)
    size, rng = scaled.size + constants.size + 1, np.random.default_rng(1)
    along_face = rng.normal(size=(10, size))
    along_face[:, : scaled.size] *= scaled.ravel() != 0
    moves = np.vstack([np.eye(size), along_face, rng.normal(size=(5, size))])
    for move in 1e-6 * np.vstack([moves, -moves]):
        moved = scaled + move[: scaled.size].reshape(scaled.shape)
        if name == "sparse":
            moved = moved * (scaled != 0)
        if name == "rank":
            left, values, right = np.linalg.svd(moved, full_matrices=False)
            moved = values[0] * np.outer(left[:, 0], right[0])
        there = total(moved, constants + move[scaled.size : -1], log_tau + move[-1])
        assert there - here >= -1e-13
    if name == "sparse":
        assert np.count_nonzero(scaled) == 2
    if name == "rank":
        assert np.linalg.matrix_rank(scaled, tol=1e-12) == 1


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("kind", MODELS)
def test_every_pair(kind, name):
    data = sample(kind, n=30 if kind in ("cox", "aft") else 70, p=P)
    model, alpha = model_for(data, name), ALPHAS.get(kind, 0.04) * (0.3 if name == "l0" else 1)
    level = {} if name in ("sparse", "rank") else {"alpha": alpha}
    if name in ("nuclear", "rank") and kind != "multinomial":
        with pytest.raises(ValueError, match="only a multinomial model has"):
            model.fit_regularized(PENALTIES[name], **level, **data.own)
        return
    result = model.fit_regularized(PENALTIES[name], **level, **data.own)
    assert result.convergence.converged
    assert result.selected
    convex = result.penalty.convex and kind not in ("l2e", "bisquare")
    check = assert_conic_optimum if convex else assert_stationary
    check(data, name, result, *all_classes(data, result))
