"""A penalty beside shape terms or constraints, from the formula to the result."""

import io
import itertools
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmstats
from mmstats._estimators import solvers
from tests.support.catalog import MODELS, sample

DATA = sample(120).assign(t=lambda df: df["x"].round(1))
DATA[["a", "b", "c"]] = np.random.default_rng(1).normal(size=(120, 3))
COLUMNS, ALPHA = ["z", "w", "a", "b", "c"], 0.03
LOSSES = {
    "ols": lambda y, eta: cp.sum_squares(y - eta) / 2,
    "quantreg": lambda y, eta: cp.sum(cp.maximum(0.43 * (y - eta), -0.57 * (y - eta))),
    "logit": lambda y, eta: cp.sum(cp.logistic(eta) - cp.multiply(y, eta)),
}


def penalized(name, more="", **options):
    spec = MODELS[name]
    model = spec.build(" + ".join(COLUMNS) + more, DATA)
    return model.fit_regularized("lasso", **{"alpha": ALPHA} | spec.own | options)


def optimum(name, slopes, rest, constraints):
    X, y = DATA[COLUMNS].to_numpy(), DATA[MODELS[name].response].to_numpy()
    cost = LOSSES[name](y, X @ slopes + rest) / len(y)
    cost += ALPHA * cp.norm1(cp.multiply(X.std(axis=0), slopes))
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-10)
    return cp.Problem(cp.Minimize(cost), constraints).solve("CLARABEL", **tight)


@pytest.mark.parametrize("name", LOSSES)
def test_a_lasso_with_an_increasing_curve_is_optimal(name):
    # Coarse steps, so that no stretch of a logit's curve is separated.
    nodes, codes = np.unique(DATA["t"].round(), return_inverse=True)
    slopes, curve = cp.Variable(5), cp.Variable(nodes.size)
    expected = optimum(name, slopes, curve[codes], [cp.diff(curve) >= 0])
    result = penalized(name, " + increasing(np.round(t))")
    assert result.convergence.converged and 0 < len(result.selected) < 5
    assert result.objective == pytest.approx(expected, abs=1e-7)
    assert result.curve().is_monotonic_increasing
    assert_allclose(result.predict(DATA), result.predict())


@pytest.mark.parametrize("name", LOSSES)
def test_a_lasso_with_constraints_is_optimal(name):
    slopes = cp.Variable(5)
    allowed = [slopes[0] + slopes[1] == -0.2, slopes[2] >= 0.1]
    result = penalized(name, constraints="z + w = -0.2, a >= 0.1")
    assert result.convergence.converged
    assert result.objective == pytest.approx(
        optimum(name, slopes, cp.Variable(), allowed), abs=1e-7
    )
    assert result.constraints["binding"].all() and result.params["a"] == 0.1


OTHERS = {"curve": ({"more": " + increasing(dose)"}), "constraint": {"constraints": "z + w = -0.2"}}


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
@pytest.mark.parametrize("other", OTHERS)
@pytest.mark.parametrize("name", [name for name, spec in MODELS.items() if spec.shapes])
def test_every_model_chooses_resamples_refits_and_saves(name, other):
    result = penalized(name, alpha=None, n_alphas=4, folds=3, **OTHERS[other])
    assert np.isfinite(result.path.scores["cv"].iloc[0]) and result.convergence.converged
    draws = result.bootstrap(3, seed=0).draws.dropna()
    refit = penalized(name, alpha=0.01, refit=True, **OTHERS[other])
    assert len(draws) and refit.bse["z"] > 0
    if other == "constraint":
        assert_allclose(draws["z"] + draws["w"], -0.2)
        assert refit.params["z"] + refit.params.get("w", 0) == pytest.approx(-0.2)
    for each in (result, refit):
        each.save(file := io.BytesIO(), keep_data=True)
        loaded = mmstats.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(each.summary())
        assert_allclose(loaded.predict(), each.predict(DATA))


def test_a_multinomial_constraint_is_on_its_params():
    model = mmstats.mnlogit("choice ~ x + z", DATA)
    params = model.fit_regularized(alpha=0.01, constraints="car:z = train:z").params
    assert params.loc["z", "car"] == pytest.approx(params.loc["z", "train"]) != 0


@pytest.mark.parametrize(
    ("right", "penalty", "options", "message"),
    [
        ("increasing(t)", "lasso", {"constraints": "z >= 0"}, "shape terms and constraints"),
        ("increasing(t)", "group_lasso", {}, r"\(group lasso\) together with shape terms"),
        ("t", "l0", {"constraints": "z >= 0"}, "together with constraints"),
        ("tv(t)", "lasso", {}, "needs its own alpha"),
        ("g + increasing(t, by=g)", "lasso", {"unpenalized": "g"}, r"stand in for 'g\[T.b\]'"),
    ],
)
def test_what_no_solver_takes_is_refused(right, penalty, options, message):
    with pytest.raises(ValueError, match=message):
        mmstats.ols(f"y ~ z + w + {right}", DATA).fit_regularized(penalty, alpha=0.1, **options)


def test_the_manual_shows_the_table_of_solvers():
    needs = [[solvers.SHAPES], [solvers.CONSTRAINTS], [solvers.SHAPES, solvers.CONSTRAINTS]]
    needs += [[solvers.SCREENING], [solvers.DASK], [solvers.EFFECTS]]

    def cell(penalty, need):
        try:
            return solvers.solver_for(penalty, need) and "yes"
        except ValueError:
            return "no"

    kinds = dict.fromkeys(itertools.chain(*(solver.penalties for solver in solvers.SOLVERS)))
    rows = [["penalty", *map(" and ".join, needs)], ["---"] * (len(needs) + 1)]
    rows += [[kind, *(cell(kind, need) for need in needs)] for kind in kinds]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    assert table in (Path(__file__).parents[2] / "docs/penalties.md").read_text(), table
