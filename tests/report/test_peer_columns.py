"""linearmodels' and pyfixest's results as columns, beside ours of the same model."""

import numpy as np
import pytest

import mmstats

FIGURES = ["n", "r2", "within_r2", "mean", "clusters"]


@pytest.fixture(scope="module")
def men():
    return mmstats.datasets.load("wagepan").iloc[:800]


@pytest.fixture(scope="module")
def ours(men):
    return mmstats.ols("lwage ~ union + married | nr + year", men).fit(cluster="nr")


def check_agree(ours, theirs, stats):
    frame = mmstats.table(
        [ours, theirs], decimals=5, stars=False, below=None, stats=stats
    ).to_frame()
    assert frame.iloc[:, 0].all() and list(frame.iloc[:, 0]) == list(frame.iloc[:, 1])


def test_linearmodels_panels_keep_their_errors_and_effects(men, ours):
    linearmodels = pytest.importorskip("linearmodels")
    formula = "lwage ~ union + married + EntityEffects + TimeEffects"
    model = linearmodels.PanelOLS.from_formula(formula, men.set_index(["nr", "year"]))
    panel = model.fit(cov_type="clustered", cluster_entity=True)
    factors = men[["nr", "year"]].astype("category")
    model = linearmodels.AbsorbingLS(men.lwage, men[["union", "married"]], absorb=factors)
    for theirs in (panel, model.fit(cov_type="clustered", clusters=men.nr)):
        check_agree(ours, theirs, ["fe", *FIGURES])
        tidy = mmstats.table(theirs, alpha=0.1).tidy()
        np.testing.assert_allclose(tidy.std_error, theirs.std_errors)
        np.testing.assert_allclose(tidy.p_value, theirs.pvalues)
        np.testing.assert_allclose(tidy[["conf_low", "conf_high"]], theirs.conf_int(0.9))


@pytest.mark.parametrize(("kind", "cov_type"), [("unadjusted", "nonrobust"), ("robust", "HC1")])
def test_linearmodels_first_stage_f_is_an_f(men, kind, cov_type):
    linearmodels = pytest.importorskip("linearmodels")
    model = linearmodels.IV2SLS.from_formula("lwage ~ 1 + married + [union ~ hours + exper]", men)
    made = mmstats.table(model.fit(cov_type=kind, debiased=True), first_stage=True, decimals=5)
    stage = mmstats.ols("union ~ married + hours + exper", men).fit(cov_type=cov_type)
    frame = made.to_frame()
    assert frame.loc["First-stage F"].iloc[1] == f"{stage.f_test('hours, exper').fvalue:.5f}"
    assert frame.loc["hours"].iloc[0].startswith(f"{stage.params['hours']:.5f}")
    assert [head[0] for head in frame.columns] == ["union", "lwage"]


def test_linearmodels_systems_take_a_column_an_equation(men):
    linearmodels = pytest.importorskip("linearmodels")
    system = {"pay": "lwage ~ 1 + union", "work": "hours ~ 1 + married"}
    fit = linearmodels.SUR.from_formula(system, men).fit()
    tidy = mmstats.table(fit).tidy()
    assert list(tidy.equation) == ["pay", "pay", "work", "work"]
    np.testing.assert_allclose(tidy.std_error, fit.std_errors)


@pytest.mark.filterwarnings("ignore")
def test_pyfixest_keeps_its_errors_and_effects(men, ours):
    pyfixest = pytest.importorskip("pyfixest")
    theirs = pyfixest.feols("lwage ~ union + married | nr + year", men, vcov={"CRV1": "nr"})
    check_agree(ours, theirs, ["fe", "se", "adj_r2", *FIGURES])
    tidy = mmstats.table(theirs, alpha=0.1).tidy()
    np.testing.assert_allclose(tidy.std_error, theirs.se())
    np.testing.assert_allclose(tidy[["conf_low", "conf_high"]], theirs.confint(alpha=0.1))

    two_way = pyfixest.feols("lwage ~ union", men, vcov={"CRV1": "nr + year"})
    assert mmstats.table(two_way).to_frame().loc["Clusters"].iloc[0] == "100 x 8"

    event = pyfixest.feols("np.log(hours) ~ i(year, ref=1980) | nr", men)
    check_agree(mmstats.ols("np.log(hours) ~ C(year) | nr", men).fit(), event, ["mean"])
    counts = pyfixest.fepois("hours ~ sw(union, married) | nr", men)
    rates = mmstats.table(counts, eform=True).tidy().estimate
    np.testing.assert_allclose(rates, np.exp(counts.coef()))

    instrumented = pyfixest.feols("lwage ~ married | union ~ hours + exper", men, vcov="hetero")
    stage = mmstats.ols("union ~ married + hours + exper", men).fit(cov_type="HC1")
    frame = mmstats.table(instrumented, first_stage=True, decimals=5).to_frame()
    assert frame.loc["First-stage F"].iloc[1] == f"{stage.f_test('hours, exper').fvalue:.5f}"
