"""M-estimators against statsmodels, lmrob and a general optimizer."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize
from statsmodels.robust import norms, scale

import mmstats
from tests.support.likelihood import R, assert_close, load

FORMULAS = {
    "stackloss": "stack_loss ~ air_flow + water_temp + acid_conc",
    "stars": "log_light ~ log_te",
    "hbk": "y ~ x1 + x2 + x3",
    "engel": "foodexp ~ income",
    "wages": "np.log(wage) ~ gender + union + education + experience",
}
NAMES = ["huber", "bisquare", "cauchy", "geman_mcclure", "log_cosh", "lq"]
OBJECTS = [
    norms.HuberT(),
    norms.HuberT(2),
    norms.TukeyBiweight(),
    norms.Hampel(),
    norms.AndrewWave(),
    norms.RamsayE(),
    norms.TrimmedMean(),
    norms.LeastSquares(),
    norms.MQuantileNorm(0.7, norms.HuberT()),
]


def model(name, **arguments):
    return mmstats.rlm(FORMULAS[name], load(name), **arguments)


def assert_equals_statsmodels(name, norm, **options):
    ours = model(name, M=norm).fit(**options)
    # Its default rule can stop early, when the loss stalls while the scale still moves.
    tight = {"conv": "coefs", "tol": 1e-12, "maxiter": 2000}
    theirs = smf.rlm(FORMULAS[name], load(name), M=norm).fit(**options | tight)
    assert ours.convergence.converged
    for field in ("params", "bse", "scale", "pvalues", "sresid", "df_model", "df_resid"):
        assert_close(getattr(ours, field), getattr(theirs, field), atol=1e-7)
    assert_close(ours.weights, theirs.weights, atol=1e-6)


@pytest.mark.parametrize("norm", OBJECTS, ids=lambda norm: type(norm).__name__)
@pytest.mark.parametrize("name", FORMULAS)
def test_every_norm_equals_statsmodels(name, norm):
    assert_equals_statsmodels(name, norm)


@pytest.mark.parametrize(
    "options",
    [
        {"cov": "H2"},
        {"cov": "H3"},
        {"update_scale": False},
        {"scale_est": scale.HuberScale()},
        {"scale_est": scale.mad},
        {"start_scale": 50.0, "update_scale": False},
        {"start_params": [80, 0.55], "update_scale": False},
        {"maxiter": 50, "tol": 1e-8},
    ],
    ids=lambda given: "+".join(given),
)
@pytest.mark.parametrize("norm", [None, norms.TukeyBiweight()], ids=["huber", "bisquare"])
def test_its_arguments_give_its_estimates(norm, options):
    newer = "start_scale" in options or options.get("scale_est") is scale.mad
    if newer and version("statsmodels").startswith("0.14"):
        pytest.skip("statsmodels takes this argument from 0.15")
    assert_equals_statsmodels("engel", norm, **options)


@pytest.mark.parametrize("name", FORMULAS)
def test_the_mm_estimator_equals_lmrob(name):
    result, expected = model(name).fit(start="robust"), R["lmrob"][name]
    assert_close(result.params, expected["params"], 1e-3, 1e-5)
    assert result.scale == pytest.approx(expected["scale"], rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "mm", "irls", "newton"])
@pytest.mark.parametrize("norm", NAMES)
def test_named_norms_minimize_their_loss(norm, method):
    rho = {
        "huber": norms.HuberT().rho,
        "bisquare": norms.TukeyBiweight().rho,
        "cauchy": lambda z: 2.3849**2 / 2 * np.log(1 + (z / 2.3849) ** 2),
        "geman_mcclure": lambda z: z**2 / 2 / (1 + (z / 3.7874) ** 2),
        "log_cosh": lambda z: 1.2047**2 * np.log(np.cosh(z / 1.2047)),
        "lq": lambda z: np.abs(z) ** 1.5 / 1.5,
    }[norm]
    result = model("wages", M=norm).fit(method=method)
    y, X = result.model.endog, result.model.exog
    best = minimize(
        lambda b: rho((y - X @ b) / result.scale).mean(), np.linalg.lstsq(X, y, None)[0]
    )
    assert result.objective == pytest.approx(best.fun, rel=1e-8)
    assert result.scale == pytest.approx(scale.mad(result.resid, center=0))
    assert result.weights.between(0, 1).all()


@pytest.mark.parametrize("q", [1.05, 1.2, 2])
def test_any_power_converges_with_steady_errors(q):
    result = model("wages", M="lq", tuning=q).fit()
    assert result.convergence.converged
    assert_close(result.bse, mmstats.ols(FORMULAS["wages"], load("wages")).fit().bse, 0.4)


@pytest.mark.parametrize("start", ["ols", "robust"])
def test_the_fit_is_equivariant(start):
    data = load("engel")
    moved = data.assign(foodexp=1e9 * data.foodexp + 3e8 * data.income + 1e15)
    first, second = (mmstats.rlm(FORMULAS["engel"], d).fit(start=start) for d in (data, moved))
    assert_close(second.resid, 1e9 * first.resid, 1e-5, 1e4)
    assert_close(second.bse, 1e9 * first.bse, 1e-5)


def test_bad_leverage_points_are_resisted_and_flagged():
    result = model("hbk").fit(start="robust")
    found = result.outliers()
    assert sorted(found.index) == list(range(10))
    assert set(found["kind"]) == {"leverage"}
    assert result.weights[:10].max() == 0
    assert "leverage points still pull" in " ".join(
        str(model("hbk", M="huber").fit(start="robust").summary()).split()
    )


@pytest.mark.parametrize(
    ("norm", "start", "share"),
    [(None, "robust", 0.55), (None, "ols", 0.8), ("bisquare", "ols", 0.7), (None, "ols", 1)],
)
def test_rows_exactly_on_a_line_give_that_line(norm, start, share):
    rng = np.random.default_rng(0)
    x, off = rng.normal(size=100), np.arange(100) >= 100 * share
    data = pd.DataFrame({"x": x, "y": 1 + 2 * x + off * rng.normal(0, 5, 100)})
    with pytest.warns(mmstats.DegenerateFitWarning, match="exactly on one plane"):
        result = mmstats.rlm("y ~ x", data, M=norm).fit(start=start)
    assert_close(result.params, [1, 2], 1e-10)
    assert result.scale == 0
    assert_close(result.weights, ~off)
    with pytest.warns(mmstats.InferenceWarning):
        assert "degenerate" in str(result.summary())


def test_many_dummies_do_not_defeat_the_robust_start():
    data = load("firms")
    data = data[data.firm <= 60].assign(y=lambda d: np.log(d.emp))
    formula = "y ~ np.log(capital) + C(firm)"
    clean = mmstats.rlm(formula, data).fit(start="robust")
    spoilt = mmstats.rlm(formula, data.assign(y=data.y + 5 * (data.g < 1))).fit(start="robust")
    assert spoilt.params.iloc[-1] == pytest.approx(clean.params.iloc[-1], abs=0.05)


def test_many_rows_take_deweighted_steps_to_the_same_fit():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(60_000), rng.normal(size=(60_000, 19))])
    many = mmstats.RLM(X.sum(axis=1) + rng.standard_t(2, len(X)), X, M="bisquare")
    result = many.fit()
    assert result.convergence.method == "mm"
    assert_close(result.params, many.fit(method="irls").params)


def test_the_iteration_limit_warns():
    with pytest.warns(mmstats.ConvergenceWarning):
        assert model("engel").fit(maxiter=1).convergence.iterations == 1


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"M": "hubert"}, ValueError, "Did you mean 'huber'"),
        ({"M": norms.HuberT}, TypeError, r"HuberT\(\)"),
        ({"M": "lq", "tuning": 1}, ValueError, "quantreg"),
        ({"M": "huber", "tuning": -1}, ValueError, "positive"),
        ({"M": norms.HuberT(), "tuning": 1}, ValueError, "by name"),
    ],
)
def test_a_bad_norm_names_the_mend(arguments, error, words):
    with pytest.raises(error, match=words):
        model("engel", **arguments)
