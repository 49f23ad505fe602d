"""Quantile fits whose stars would mean nothing: mass points, many dummies, arbitrary codings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*neighbouring quantiles", "ignore:.*differ by rounding alone"
)


def censored(n=100, floor=0.0):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n))
    y = np.where(np.arange(n) % 2, np.exp(0.3 * x + rng.normal(size=n)), 0.0)
    return pd.DataFrame({"y": y + floor, "x": x, "z": z, "g": np.arange(n) // 4, "w": 2 + z % 1})


def panel(units, periods, seed):
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(units), periods)
    effect = rng.normal(size=units)[unit]
    x = rng.normal(size=unit.size) + 0.5 * effect
    return pd.DataFrame({"y": x + effect + rng.normal(size=unit.size), "x": x, "id": unit})


def at_mass_point(value=""):
    return pytest.warns(mmstats.InferenceWarning, match=f"mass point of the response, at {value}")


def tested(result):
    """Whether each estimate has an error, a test and limits; it must have all or none."""
    known = result.tidy()[["std_error", "statistic", "p_value", "conf_low", "conf_high"]].notna()
    assert (known.all(axis=1) == known.any(axis=1)).all()
    return known.all(axis=1).tolist()


tested.__test__ = False
ERRORS = [{}, {"cov_type": "iid"}, {"cov_type": "kernel"}, {"cluster": "g"}, {"cov_type": "HAC"}]


@pytest.mark.parametrize(
    "options", [*ERRORS, {"vcov": "robust"}, *({"method": m} for m in ("ip", "mm", "cd"))], ids=str
)
def test_a_mass_point_gives_exact_zeros_and_no_test(options):
    result = mmstats.quantreg("y ~ x + z", censored()).fit(q=0.15, **options)
    assert result.params.tolist() == [0, 0, 0]
    with at_mass_point(r"0 \(50.0% of the rows"):
        assert not any(tested(result))
    assert "mass point" in " ".join(result.summary().as_text().split())
    margins = result.get_margeff()
    assert np.isnan(margins.pvalues).all()
    assert "mass point" in " ".join(margins.summary().as_text().split())
    assert np.isnan(result.t_test("x = 0").pvalue)
    for test in (result.lr_test_terms, lambda: result.f_test("x = 0")):
        with pytest.raises(ValueError, match="no standard errors"):
            test()


@pytest.mark.parametrize("method", ["pairs", "multiplier", "wild", "block"])
def test_no_bootstrap_tests_a_mass_point(method, tmp_path):
    result = mmstats.quantreg("y ~ x", censored(floor=3)).fit(q=[0.15, 0.8])
    with at_mass_point("3 "):
        boot = result.bootstrap(30, method, seed=0)
        assert tested(boot) == [False, False, True, True]
        assert not any(tested(boot[0.15]))
        assert boot.conf_int(method="bca")[0].notna().tolist() == tested(boot)
        boot.save(tmp_path / "fit")
    assert tested(mmstats.load(tmp_path / "fit")) == tested(boot)


@pytest.mark.parametrize("options", ERRORS, ids=str)
def test_the_other_quantiles_keep_their_errors(options):
    model = mmstats.quantreg("y ~ x + z", censored())
    result = model.fit(q=[0.8, 0.15, 0.7], **options)
    with at_mass_point():
        assert result.bse[0.15].isna().all()
    assert_allclose(result.bse[0.7], model.fit(q=0.7, **options).bse)
    others = model.fit(q=[0.8, 0.7], **options)
    assert_allclose(*(each.t_test("0.8:x = 0.7:x").sd for each in (result, others)))
    with pytest.raises(ValueError, match="no standard errors"):
        result.test_equal_slopes()


def test_hours_of_work():
    model = mmstats.quantreg("hours ~ educ + age + kidslt6", mmstats.datasets.load("mroz"))
    result = model.fit(q=[0.1, 0.5, 0.9])
    assert result.params[0.1].tolist() == [0, 0, 0, 0]
    with at_mass_point(r"0 \(43.2%"):
        assert tested(result) == [False] * 4 + [True] * 8


@pytest.mark.parametrize("top", [40.0, 0.1, 1e9])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ I(x + 2000) + I((x + 2000) ** 2)"])
def test_a_top_coded_response(formula, top):
    result = mmstats.quantreg(formula, censored().eval(f"y = {top} - y")).fit(q=0.8)
    assert result.params.iloc[0] == pytest.approx(top)
    assert not result.params.iloc[1:].any()
    with at_mass_point(f"{top:.10g} "):
        assert not any(tested(result))


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: mmstats.quantreg("y ~ x", data, weights="w").fit(q=0.15),
        lambda data: mmstats.quantreg("y ~ x", data.head(12)).fit(q=0.2),
        lambda data: mmstats.quantreg("I(y + x) ~ x", data).fit(q=0.15),
        lambda data: mmstats.quantreg("y ~ x", data).fit(q=0.15, smooth="gaussian"),
        lambda data: mmstats.quantreg("y ~ x + increasing(z)", data).fit(q=0.15),
        lambda data: mmstats.quantreg("y ~ x + increasing(z)", data).fit(q=0.15, smooth="uniform"),
        lambda data: mmstats.quantreg("y ~ x + z", data).fit_constrained("x >= 0", q=0.15),
        lambda data: mmstats.quantreg("y ~ x + z", data).fit_constrained("x = z", q=0.15),
        lambda data: mmstats.composite_quantreg("y ~ x", data).fit(q=[0.15, 0.25]),
        lambda data: mmstats.composite_quantreg("y ~ x", data).fit([0.15, 0.25], smooth="uniform"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*rows beyond")
def test_every_kind_of_fit_at_a_mass_point(fit):
    result = fit(censored())
    if result.smooth_bandwidth is None:
        assert set(result.params.round(9)) <= {0, 1}
        assert not result.params[result.params < 0.5].any()
    with at_mass_point():
        assert not any(tested(result))
    with at_mass_point():
        assert not any(tested(result.bootstrap(10, seed=0)))


def test_levels_outside_the_mass_point_in_composite_and_shaped_fits():
    composite = mmstats.composite_quantreg("y ~ z", censored()).fit(q=[0.15, 0.25, 0.8])
    assert (composite.params == 0).tolist() == [True, True, False, True]
    with at_mass_point():
        assert tested(composite) == [False, False, True, False]
    shaped = mmstats.quantreg("y ~ x + increasing(z)", censored()).fit(q=[0.15, 0.8])
    with at_mass_point():
        assert tested(shaped) == [False, False, True, True]


@pytest.mark.parametrize("options", [*ERRORS, {"vcov": "iid"}, None], ids=str)
def test_a_mass_point_in_some_groups_only(options):
    data = censored(600).assign(k=np.repeat(list("abc"), 200))
    data.loc[data["k"] == "c", "y"] = 1 + data["x"]

    def fit(formula):
        result = mmstats.quantreg(formula, data).fit(q=0.25, **options or {})
        return result.bootstrap(50, seed=0) if options is None else result

    with at_mass_point("0 .*'Intercept', 'k.T.b.' have no"):
        result = fit("y ~ k")
        assert tested(result) == [False, False, True]
    assert result.params.iloc[1] == 0
    # The 0.25 quantile of 200 standard normal rows has an error of 0.096.
    assert 0.05 < result.bse.iloc[2] < 0.3
    with at_mass_point():
        recoded = fit("y ~ C(k, Treatment('c'))")
        assert np.isnan(recoded.t_test([0, 1, -1]).pvalue)
    assert all(tested(recoded))


def test_a_discrete_response_has_no_test_but_a_finely_rounded_one_has():
    data = panel(100, 5, seed=0).assign(k=lambda data: data["id"] % 2)
    with at_mass_point():
        assert not any(tested(mmstats.quantreg("np.round(y) ~ k", data).fit()))
    assert all(tested(mmstats.quantreg("np.round(y, 1) ~ k", data).fit()))


def test_many_dummies_take_the_kernel_and_cover():
    fits = [mmstats.quantreg("y ~ x + C(id)", panel(40, 8, s)).fit(q=0.25) for s in range(40)]
    assert fits[0].cov_type == "kernel"
    assert "kernel estimate" in " ".join(fits[0].summary().as_text().split())
    limits = np.array([fit.conf_int().loc["x"] for fit in fits])
    assert np.mean((limits[:, 0] < 1) & (limits[:, 1] > 1)) >= 0.9


@pytest.mark.parametrize(
    ("options", "remedy"), [({"q": 0.1}, "bootstrap"), ({"cov_type": "iid"}, 'cov_type="kernel"')]
)
def test_errors_that_many_dummies_make_too_small_name_a_remedy(options, remedy):
    result = mmstats.quantreg("y ~ x + C(id)", panel(40, 5, seed=0)).fit(**options)
    with pytest.warns(mmstats.InferenceWarning, match=f"too small.*Use {remedy}"):
        assert all(tested(result))


def test_clustered_errors_beside_unit_dummies_are_near_the_spread():
    models = [mmstats.quantreg("y ~ x + C(id)", panel(40, 5, seed)) for seed in range(40)]
    fits = [model.fit(q=0.25, cluster="id") for model in models]
    spread = np.std([fit.params["x"] for fit in fits])
    assert 0.75 < np.median([fit.bse["x"] for fit in fits]) / spread < 1.4


@pytest.mark.parametrize("options", [*ERRORS[:3], {"cluster": "id"}, {"cluster": "t"}], ids=str)
@pytest.mark.parametrize(
    ("model", "q", "units"),
    [("quantreg", 0.5, 11), ("quantreg", 0.3, 4), ("composite_quantreg", [0.25, 0.5], 11)],
)
@pytest.mark.filterwarnings("ignore:There are only", "ignore:.*may be too small")
def test_no_error_of_a_slope_depends_on_the_coding_of_dummies(model, q, units, options):
    data = panel(units, 20, seed=1).assign(t=lambda data: data.index % 20)
    codings = ["C(id)", "C(id, Treatment(2))", "C(id, Sum)", "C(-id)"]
    errors = [
        getattr(mmstats, model)(f"y ~ x + {coding}", data.sample(frac=1, random_state=seed))
        .fit(q=q, **options)
        .bse["x"]
        for seed, coding in enumerate(codings)
    ]
    assert_allclose(errors, errors[0], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*threefold apart")  # as the clusters' own dummies are
@pytest.mark.parametrize("factor", ["id", "id % 8"])
def test_nor_does_a_wild_bootstrap_of_clusters(factor):
    fits = [
        mmstats.quantreg(f"y ~ x + {coding}", panel(20, 6, seed=2)).fit(cluster="id")
        for coding in (f"C({factor})", f"C({factor}, Treatment(7))")
    ]
    assert_allclose(*(fit.bootstrap(10, "wild", seed=0).bse["x"] for fit in fits), rtol=1e-6)


@pytest.mark.parametrize("weights", [None, "w"])
def test_equal_slopes_beside_a_curve_ignores_the_order_of_rows_and_columns(weights):
    data = censored(200).assign(t=lambda data: data["g"] % 17)
    data["y"] = data["x"] + 0.2 * data["t"] + np.random.default_rng(1).normal(size=200)
    statistics = [
        mmstats.quantreg(
            f"y ~ {terms} + increasing(t)", data.sample(frac=1, random_state=seed), weights=weights
        )
        .fit(q=[0.25, 0.5, 0.75])
        .test_equal_slopes()
        .statistic
        for seed, terms in enumerate(["x + z", "x + z", "z + x", "z + I(x + z)"])
    ]
    assert_allclose(statistics, statistics[0], rtol=1e-5)
