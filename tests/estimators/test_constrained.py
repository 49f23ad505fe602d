"""Linear constraints on every model: against CVXPY, substitution and statsmodels."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mmstats
from tests.support import catalog, penalized, shaped

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

DATA = catalog.sample()
# In the sample x1 and x3 have positive effects and x2 a negative one; survival reverses some.
SETS = {
    "bounds": (
        "x1 <= 0.05, x1 >= -0.05, x2 >= 0, x4 <= 9",
        lambda b: [cp.abs(b[0]) <= 0.05, b[1] >= 0],
    ),
    "equality": ("x1 + 2 * x2 = 0.1", lambda b: [b[0] + 2 * b[1] == 0.1]),
    "both": ("x1 = x3, x2 >= x1", lambda b: [b[0] == b[2], b[1] >= b[0]]),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("kind", [*penalized.CONVEX_MODELS, *penalized.KINKED_MODELS])
def test_reaches_the_conic_optimum(kind, name):
    data = penalized.sample(kind, n=30 if kind in ("cox", "aft") else 70, p=4)
    text, within = SETS[name]
    classes = kind == "multinomial"
    own = data.own | ({"update_scale": False} if kind == "huber" else {})
    result = data.model().fit_constrained(text.replace("x", "1:x") if classes else text, **own)
    slopes, shifts = cp.Variable((4, 3) if classes else 4), cp.Variable(3)
    rules = [*within(slopes[:, 1]), slopes[:, 0] == 0] if classes else within(slopes)
    best = cp.Problem(cp.Minimize(penalized.convex_loss(data, slopes, shifts)), rules).solve(
        "CLARABEL"
    )
    assert result.convergence.converged
    assert result.objective == pytest.approx(best, rel=1e-6)
    again = penalized.mean_loss(data, *penalized.estimates(data, result))
    assert again == pytest.approx(best, rel=1e-6)
    assert (result.constraints["slack"] >= 0).all()


@pytest.mark.parametrize(
    "name", [name for name in catalog.MODELS if name not in ("mnlogit", "rlm")]
)
def test_an_equality_is_a_substitution(name):
    spec = catalog.MODELS[name]
    tied = spec.build("x + z + w", DATA).fit_constrained("x = -z", **spec.own)
    merged = spec.fit("I(x - z) + w", DATA)
    assert tied.objective == pytest.approx(merged.objective, rel=1e-8)
    assert tied.params["x"] == pytest.approx(merged.params["I(x - z)"], rel=1e-4)
    assert tied.bse["x"] == pytest.approx(merged.bse["I(x - z)"], rel=1e-2)
    assert tied.df_resid == merged.df_resid


def test_poisson_equals_statsmodels():
    ours = mmstats.poisson("count ~ x + z + w", DATA).fit_constrained("x + z = 0.1")
    model = smf.glm("count ~ x + z + w", DATA, family=sm.families.Poisson())
    theirs = model.fit_constrained("x + z = 0.1")
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=1e-5)


@pytest.mark.parametrize("name", ["l2e", "quantreg", "logit", "cox"])
def test_a_binding_bound_is_exact_and_marked(name):
    spec = catalog.MODELS[name]
    result = spec.build("x + z", DATA).fit_constrained("z >= 0, x <= 50", **spec.own)
    assert result.params["z"] == 0
    assert list(result.constraints["binding"]) == [True, False]
    assert result.objective == pytest.approx(spec.fit("x", DATA).objective, rel=1e-8)
    assert result.bse["z"] == pytest.approx(spec.fit("x + z", DATA).bse["z"])
    line = next(each for each in result.summary().as_text().splitlines() if "z >= 0" in each)
    assert line.split()[-1] == "yes"


def test_the_bootstrap_keeps_the_equalities():
    result = mmstats.quantreg("y ~ x + z + w", DATA).fit_constrained("x + z = 0, w = 0.1")
    boot = result.bootstrap(49, seed=0)
    np.testing.assert_allclose(boot.draws["x"] + boot.draws["z"], 0, atol=1e-10)
    assert boot.bse["w"] == 0 < boot.bse["x"]
    assert np.isnan(boot.pvalues["w"])


def test_the_bootstrap_keeps_an_equality_across_equations():
    result = mmstats.mnlogit("choice ~ x + z", DATA).fit_constrained("car:z = train:z")
    boot = result.bootstrap(99, seed=0)
    np.testing.assert_allclose(boot.draws["car", "z"], boot.draws["train", "z"], atol=1e-8)
    np.testing.assert_allclose(boot.bse, result.bse, rtol=0.35)


def test_likelihood_ratio_tests_take_equalities_only():
    model = mmstats.logit("event ~ x + z", DATA)
    full, tied = model.fit(), model.fit_constrained("x = -z")
    assert full.compare_lr_test(tied).statistic == pytest.approx(2 * (full.llf - tied.llf))
    with pytest.raises(ValueError, match="inequality"):
        full.compare_lr_test(model.fit_constrained("z >= 0"))
    with pytest.raises(ValueError, match="the larger fit is constrained"):
        tied.lr_test_terms()


@pytest.mark.parametrize("model", shaped.CONVEX_MODELS)
def test_beside_shape_terms(model):
    data, terms = shaped.sample(), [shaped.Term("concave")]
    result = shaped.fit(model, "concave(x) + z + u + w", data, constraints="z <= 0.1, u = w")
    X, scale = data[["z", "u", "w"]], result.scale if model == "rlm" else None
    best = shaped.optimum(
        model, terms, data, X, scale=scale, within=lambda b: [b[0] <= 0.1, b[1] == b[2]]
    )
    assert result.objective == pytest.approx(best, rel=1e-6)
    assert result.bse["u"] == pytest.approx(result.bse["w"])


def test_a_bound_can_mend_separation_and_its_absence_is_said():
    model = mmstats.logit("event ~ x + z", DATA.assign(event=DATA.z > 0))
    assert model.fit_constrained("z <= 3").params["z"] == 3
    with pytest.warns(mmstats.SeparationWarning, match="z"):
        assert not model.fit_constrained("z >= 0").convergence.converged


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x >= 1, w <= 5, x + z <= 0, z >= 0", r"infeasible.*'x >= 1', 'x \+ z <= 0'.*'z >= 0'"),
        ("x = 1, x = 2", "infeasible"),
        ("xx >= 0", "xx"),
        ("x * z >= 0", "linear"),
        ("x - x >= 1", "does not involve any parameter"),
    ],
)
def test_bad_constraints_are_named(text, words):
    with pytest.raises(mmstats.FormulaError, match=words):
        mmstats.ols("y ~ x + z + w", DATA).fit_constrained(text)
