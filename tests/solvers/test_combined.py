"""A penalty beside linear constraints or curves, against CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from mmstats._linalg.rows import Block, MemoryRows
from mmstats._losses.multinomial import MultinomialLoss
from mmstats._solvers.penalized.columns import Layout
from mmstats._solvers.penalized.path import Recipe, Tracer
from mmstats._solvers.polyhedron import Polyhedron
from mmstats._solvers.shaped.curve import Shape
from mmstats._solvers.smooth import TOLERANCE, Controls
from mmstats.penalties import SCAD, AdaptiveLasso, ElasticNet, Fused, GroupLasso, Lasso, Ridge
from tests.support.penalized import convex_loss, sample

NONE = np.zeros(0)
SHAPES = {
    "increasing": Shape(NONE, slope=1),
    "convex": Shape(NONE, bend=1),
    "steps": Shape(NONE, tv_order=0, alpha=0.02),
    "trend": Shape(NONE, tv_order=1, alpha=0.01),
}
# Rows on the first four slopes, their values, and whether they are equalities.
CONSTRAINTS = {
    "sum": ([[1, 1, 0, 0]], [1], [True]),
    "floor": ([[0, 0, 0, 1]], [0.5], [False]),
    "signs": (np.eye(4), [0] * 4, [False] * 4),
    "zero sum": ([[1, 1, 1, 1], [2, 2, 2, 2]], [0, 0], [True, True]),
    "both": ([[1, 1, 1, 0], [0, 1, 0, -1], [-1, 0, 0, 0]], [0.3, 0, -100], [True, False, False]),
}


def tracer_of(data, penalty, constraints=None, curves=(), weights=None, method="auto", **changes):
    """``curves`` are pairs of a shape and its x; ``changes`` are to the layout or the recipe."""
    model = data.model()
    estimator = model._estimator(data.own)
    loss = estimator.loss(model._sample, estimator.given_width)
    block = model._sample.design.rows.whole()
    loss = loss.symmetric() if isinstance(loss, MultinomialLoss) else loss
    extra = {f"curve{k}": x for k, (_, x) in enumerate(curves)}
    extra["clean"] = data.y < 15
    block = replace(block, weights=weights, extra={**block.extra, **extra})
    if changes.pop("sparse", False):
        block = replace(block, X=sparse.csr_array(block.X))
    count, first = block.X.shape[1], int(data.has_intercept)
    layout = Layout(np.arange(count) >= first, np.ones(count), None, 0 if first else None, True)
    if isinstance(constraints, str):
        rows, values, equal = (np.array(each) for each in CONSTRAINTS[constraints])
        matrix = np.zeros((len(rows), count * loss.n_outputs + loss.n_aux))
        matrix[:, first : first + 4] = rows
        constraints = Polyhedron(matrix, 1.0 * values, equal)
    screen, shapes = changes.pop("screen", None), tuple(shape for shape, _ in curves)
    layout, controls = replace(layout, **changes), Controls(method)
    recipe = Recipe(loss, penalty, layout, controls, screen, 0.0, constraints, shapes)
    return Tracer(MemoryRows(block, loss.separable), recipe)


def conic_penalty(tracer, slopes, spread, alpha):
    penalty, layout = tracer.recipe.penalty, tracer.layout
    first = int(layout.intercept is not None)
    scaled, on = np.diag(spread) @ slopes, layout.penalized[first:]
    if isinstance(penalty, Fused):
        return alpha * cp.norm1(cp.diff(scaled))
    if layout.groups is not None:
        members = [layout.groups[first:] == each for each in np.unique(layout.groups[first:])]
        return alpha * sum(np.sqrt(m.sum()) * cp.norm(scaled[m]) for m in members)
    l1 = cp.sum(np.diag(layout.weights[first:] * on) @ cp.abs(scaled))
    return alpha * (penalty.l1_ratio * l1 + (1 - penalty.l1_ratio) * cp.sum_squares(scaled[on]) / 2)


def optimum(objective, constraints):
    program = cp.Problem(cp.Minimize(objective), constraints)
    return program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


def assert_constrained_optimum(data, tracer, alpha, solution=None):
    solution = solution or tracer.direct(alpha, TOLERANCE)
    theta, allowed, p = tracer.original(solution.theta), tracer.recipe.constraints, data.X.shape[1]
    classes, first = data.kind == "multinomial", int(data.has_intercept)
    slopes, constants = cp.Variable((p, 3) if classes else p), cp.Variable(3)
    excess = allowed.matrix[:, first : first + p] @ (slopes[:, 0] if classes else slopes)
    excess = excess + first * allowed.matrix[:, 0] * constants[0] - allowed.values
    best = optimum(
        convex_loss(data, slopes, constants)
        + conic_penalty(tracer, slopes, data.X.std(axis=0), alpha),
        [excess >= 0, cp.multiply(allowed.equal, excess) <= 0],
    )
    assert solution.convergence.converged
    assert solution.value == pytest.approx(best, abs=1e-7)
    assert not allowed.violated(theta, 1e-3).any()
    if not isinstance(tracer.recipe.penalty, Fused):
        assert np.abs(theta[theta != 0]).min(initial=1) > 1e-7


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
def test_a_constrained_lasso_reaches_the_optimum(kind, constraints):
    data = sample(kind)
    tracer = tracer_of(data, Lasso(), constraints)
    for alpha in (0.0, 0.04, 3.0):
        assert_constrained_optimum(data, tracer, alpha)


@pytest.mark.parametrize(
    "kind", ["poisson", "multinomial", "cox", "huber", "smoothed", "composite", "aft"]
)
@pytest.mark.parametrize("penalty", [Lasso(), ElasticNet()], ids=repr)
def test_every_convex_loss_takes_constraints(kind, penalty):
    data = sample(kind, 40)
    assert_constrained_optimum(data, tracer_of(data, penalty, "both"), 0.05)


@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
@pytest.mark.parametrize(
    ("penalty", "changes"),
    [
        (Ridge(), {}),
        (ElasticNet(), {"sparse": True}),
        (AdaptiveLasso(), {}),
        (Fused(), {}),
        (GroupLasso(), {"groups": np.array([0, 1, 1, 2, 2, 3, 3])}),
        (Lasso(), {"penalized": np.arange(7) > 1}),
    ],
    ids=repr,
)
def test_the_convex_penalties_take_constraints(kind, penalty, changes):
    data = sample(kind)
    assert_constrained_optimum(data, tracer_of(data, penalty, "both", **changes), 0.05)


@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
def test_a_wide_path_under_a_constraint_on_every_column(kind):
    data = sample(kind, 40, 60)
    allowed = Polyhedron(
        np.eye(2, 61) + np.outer([0, 1], np.arange(61) > 1), np.ones(2), np.arange(2) > 0
    )
    tracer = tracer_of(data, Lasso(), allowed)
    trace = tracer.follow(tracer.grid(12), TOLERANCE)
    assert all(each.convergence.converged for each in trace.solutions)
    assert_constrained_optimum(data, tracer, trace.levels[-3], trace.solutions[-3])


@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
@pytest.mark.parametrize(("constraints", "forced"), [("floor", 1), ("sum", 1), ("zero sum", 0)])
def test_the_path_begins_where_the_constraints_alone_decide(kind, constraints, forced):
    tracer = tracer_of(sample(kind), Lasso(), constraints)
    top = tracer.highest()
    far, first, lower = (tracer.direct(top * by, TOLERANCE).theta for by in (50, 1, 0.8))
    assert np.count_nonzero(first[1:]) == forced
    assert first[1:] == pytest.approx(far[1:], abs=0.02)
    assert tracer.route.is_first(first)
    assert not tracer.route.is_first(lower)
    assert tracer.route.size(first, top) == 1


def test_a_constraint_keeps_a_constant_or_a_screened_column():
    data = sample("ols", 30, 60)
    data.X[:, 3] = 2.0
    tracer = tracer_of(data, Lasso(), "floor", screen="sis")
    assert tracer.columns.size < 61
    assert tracer.original(tracer.direct(0.1, TOLERANCE).theta)[4] == pytest.approx(0.5)


def curved(kind, n=80, p=6):
    data, rng = sample(kind, n, p), np.random.default_rng(1)
    x = np.round(rng.uniform(0, 2, n), 1)
    if kind == "logit":  # on few nodes, so that none has one class alone
        return data, np.round(x / 1.5 + 0.4 * data.y)
    return replace(data, y=data.y + (np.round(x) if kind == "poisson" else x**2)), x


def assert_shaped_optimum(data, tracer, curves, alpha, solution=None):
    solution = solution or tracer.direct(alpha, TOLERANCE)
    slopes, constants = cp.Variable(data.X.shape[1]), cp.Variable(3)
    cost, rules = conic_penalty(tracer, slopes, data.X.std(axis=0), alpha), []
    columns, coefs = [data.X], [slopes]
    for shape, x in curves:
        nodes, codes = np.unique(x, return_inverse=True)
        heights = cp.Variable(nodes.size)
        bends = cp.diff(cp.diff(heights) / np.diff(nodes))
        rules += [cp.diff(heights) >= 0] * shape.slope + [bends >= 0] * shape.bend
        cost += shape.alpha * cp.norm1(bends if shape.tv_order else cp.diff(heights))
        columns.append(np.eye(nodes.size)[codes])
        coefs.append(heights)
    loss = convex_loss(replace(data, X=np.hstack(columns)), cp.hstack(coefs), constants)
    assert solution.convergence.converged
    assert solution.value == pytest.approx(optimum(loss + cost, rules), abs=1e-7)
    if tracer.recipe.loss.smooth:  # else optima may differ in how they split the value
        assert tracer.mean_losses([solution]) == pytest.approx(loss.value, abs=1e-4)
    if isinstance(tracer.recipe.penalty, Lasso):
        theta = tracer.original(solution.theta)[1 : 1 + slopes.size]
        assert np.array_equal(theta != 0, np.abs(slopes.value) > 1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
def test_a_lasso_beside_a_curve_reaches_the_optimum(kind, shape):
    data, x = curved(kind)
    curves = [(SHAPES[shape], x)]
    tracer = tracer_of(data, Lasso(), curves=curves)
    for alpha in (3.0, 0.05, 0.0):
        assert_shaped_optimum(data, tracer, curves, alpha)


@pytest.mark.parametrize("kind", ["ols", "quantile", "poisson", "huber", "smoothed", "composite"])
@pytest.mark.parametrize("penalty", [AdaptiveLasso(), ElasticNet(), Ridge(), Fused()], ids=repr)
def test_other_losses_and_penalties_beside_two_curves(kind, penalty):
    data, x = curved(kind)
    curves = [(SHAPES["increasing"], x), (SHAPES["trend"], np.arange(80.0) % 7)]
    assert_shaped_optimum(data, tracer_of(data, penalty, curves=curves), curves, 0.05)


@pytest.mark.parametrize("kind", ["ols", "quantile"])
@pytest.mark.parametrize("method", ["ip", "mm", "distance"])
def test_every_shaped_method_honours_the_prices(kind, method):
    data, x = curved(kind)
    curves = [(SHAPES["increasing"], x)]
    tracer = tracer_of(data, ElasticNet(), curves=curves, method=method)
    assert_shaped_optimum(data, tracer, curves, 0.1)


@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
def test_a_wide_path_beside_a_curve(kind):
    data, x = curved(kind, 50, 90)
    curves = [(SHAPES["increasing"], x)]
    tracer = tracer_of(data, Lasso(), curves=curves)
    trace = tracer.follow(tracer.grid(10), 1e-8)
    assert [tracer.route.is_first(each.theta) for each in trace.solutions[:2]] == [True, False]
    assert all(each.convergence.converged for each in trace.solutions)
    assert_shaped_optimum(data, tracer, curves, trace.levels[4], trace.solutions[4])


@pytest.mark.parametrize("kind", ["ols", "quantile", "logit"])
@pytest.mark.parametrize("constraints", [None, "both"])
def test_weights_count_as_repeated_rows(kind, constraints):
    (data, x), counts = curved(kind), np.arange(80) % 3 + 1
    fits = []
    for rows, weights in ((np.arange(80), 1.0 * counts), (np.repeat(np.arange(80), counts), None)):
        curves = [] if constraints else [(SHAPES["increasing"], x[rows])]
        part = replace(data, X=data.X[rows], y=data.y[rows])
        tracer = tracer_of(part, Lasso(), constraints, curves, weights)
        solution = tracer.direct(0.03, TOLERANCE)
        fits.append([solution.value, *tracer.original(solution.theta)[1:]])
    assert fits[0] == pytest.approx(fits[1], abs=1e-6)


def test_centred_curves_their_freedom_and_held_out_losses():
    data, x = curved("ols")
    tracer = tracer_of(data, Lasso(), curves=[(SHAPES["increasing"], x)])
    solution = tracer.direct(0.2, TOLERANCE)
    theta, [(table, freedom)] = tracer.original(solution.theta), tracer.curves(solution)
    assert table.at(x).mean() == pytest.approx(0, abs=1e-12)
    assert freedom == np.unique(table.values).size - 1
    assert tracer.route.size(solution.theta, 0.2) == np.count_nonzero(theta) + freedom
    held = Block(data.design[:9], data.y[:9], extra={"curve0": x[:9] + 0.03})
    resid = held.y - held.X @ theta - table.at(x[:9] + 0.03)
    assert tracer.mean_losses([solution], MemoryRows(held)) == pytest.approx(resid @ resid / 18)


def test_a_unimodal_curve_takes_its_best_mode():
    data, x = curved("ols")
    data.y -= 4 * np.abs(x - 1)
    curves = [(Shape(NONE, unimodal=True), x)]
    solution = tracer_of(data, Lasso(), curves=curves).direct(0.1, TOLERANCE)
    nodes, codes = np.unique(x, return_inverse=True)
    slopes, heights, signs = cp.Variable(6), cp.Variable(nodes.size), cp.Parameter(nodes.size - 1)
    cost = cp.sum_squares(data.y - data.X @ slopes - heights[codes]) / 160
    cost += 0.1 * data.X.std(axis=0) @ cp.abs(slopes)
    values = []
    for mode in range(nodes.size):
        signs.value = np.where(np.arange(nodes.size - 1) < mode, 1.0, -1.0)
        values.append(optimum(cost, [cp.multiply(signs, cp.diff(heights)) >= 0]))
    assert solution.value == pytest.approx(min(values), abs=1e-7)


@pytest.mark.parametrize("constraints", [None, "sum"])
@pytest.mark.parametrize(
    ("kind", "penalty"), [("l2e", Lasso()), ("bisquare", Lasso()), ("ols", SCAD())]
)
def test_fits_that_are_not_convex_find_the_truth(kind, penalty, constraints):
    rng = np.random.default_rng(0)
    X, x = rng.normal(size=(200, 8)), rng.uniform(0, 2, 200)
    y = 2 * X[:, 0] - X[:, 1] + (0 if constraints else x**2) + 0.5 * rng.normal(size=200)
    y[:20] += 30 * (kind != "ols")
    curves = [] if constraints else [(SHAPES["increasing"], x)]
    tracer = tracer_of(replace(sample(kind), X=X, y=y), penalty, constraints, curves)
    solution = tracer.direct(0.15 if kind == "ols" else 0.1, 1e-7)
    theta = tracer.original(solution.theta)
    assert solution.convergence.converged
    assert theta[1:9] == pytest.approx([2, -1, *[0] * 6], abs=0.3)
    assert np.count_nonzero(theta[1:9]) < 8
    assert tracer.route.is_first(tracer.direct(tracer.highest(), 1e-7).theta)
