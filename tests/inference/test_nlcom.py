"""The delta method, and bands that hold at once."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmstats
from mmstats.errors import FormulaError

WAGES = mmstats.datasets.load("wages")
FORMULA = "log(wage) ~ education + experience + I(experience ** 2) + gender"
PEAK = "-experience / (2 * `I(experience ** 2)`)"


@pytest.fixture(scope="module")
def fit():
    return mmstats.ols(FORMULA, WAGES).fit()


def test_a_ratio_has_the_textbook_error(fit):
    names = ["experience", "I(experience ** 2)"]
    (a, b), found = fit.params[names], fit.nlcom(PEAK)
    slope = np.array([-0.5 / b, 0.5 * a / b**2])
    error = np.sqrt(slope @ fit.cov_params().loc[names, names] @ slope)
    assert (found.params[PEAK], found.bse[PEAK]) == pytest.approx((-0.5 * a / b, error))
    limits = stats.t.interval(0.9, fit.df_resid, -0.5 * a / b, error)
    assert found.conf_int(0.1).loc[PEAK].tolist() == pytest.approx(limits)
    assert fit.nlcom(PEAK.replace("`", "")).bse.item() == pytest.approx(error)


def test_the_names_alone_give_the_fit_back(fit):
    for given in (list(fit.params.index), lambda b: b):
        pd.testing.assert_frame_equal(fit.nlcom(given).tidy(), fit.tidy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("100 * (exp(education) - 1)", lambda a, b: 100 * (np.exp(a) - 1)),
        ("-education ** 2 / experience / 2e-1", lambda a, b: -(a**2) / b / 0.2),
        ("education ^ experience ^ -.5", lambda a, b: a ** (b**-0.5)),
        ("(-education) ** 3 - 1 - sqrt(experience)", lambda a, b: (-a) ** 3 - 1 - np.sqrt(b)),
        ("abs(np.log(education)) * expit(experience)", lambda a, b: -np.log(a) / (1 + np.exp(-b))),
        ("logit( education )", lambda a, b: np.log(a / (1 - a))),
    ],
)
def test_text_equals_python(fit, text, function):
    found = fit.nlcom({"text": text, "code": lambda b: function(b.education, b.experience)})
    assert found.params["text"] == pytest.approx(found.params["code"])
    assert found.cov_params().to_numpy() == pytest.approx(found.bse["code"] ** 2, rel=1e-6)


def test_output_and_a_result_without_rows(fit):
    fit.save(file := io.BytesIO())
    found = mmstats.load(io.BytesIO(file.getvalue())).nlcom({"peak": PEAK})
    assert found.bse["peak"] == fit.nlcom(PEAK).bse.item()
    assert "peak" in repr(found)
    assert f"{found.params['peak']:.2f}"[:-1] in mmstats.table([fit, found]).as_text()


def test_quantiles_and_bootstraps():
    path = mmstats.quantreg(FORMULA, WAGES).fit(q=[0.25, 0.75])
    for result in (path, path.bootstrap(20, seed=0)):
        text = "0.75:education - 0.25:education"
        found = result.nlcom([text, lambda b: b.loc["education"].diff().iloc[1]])
        assert found.bse.to_numpy() == pytest.approx(result.t_test(text).sd.item())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("educatio / 2", "'educatio' is not one of the parameters.*education"),
        ("`years of school`", "'years of school' is not one"),
        ("print(1)", "'print' is not one.*functions"),
        ("education.real", "'education.real' is not one"),
        ("education experience", "operator is missing"),
        ("education = 1", "subtract"),
        ("exp(education", "not closed"),
        ("", "missing"),
        ("(" * 99, "too deeply"),
    ],
)
def test_bad_text(fit, text, message):
    with pytest.raises(FormulaError, match=message):
        fit.nlcom(text)


def test_other_bad_input(fit):
    for given in ("log(-education)", "education / 0", []):
        with pytest.raises(ValueError, match=r"no finite value|at least one"):
            fit.nlcom(given)
    for given in (3, lambda b: None):
        with pytest.raises(TypeError, match="nlcom"):
            fit.nlcom(given)
    with pytest.raises(AttributeError, match="debias"):
        fit.model.fit_regularized(alpha=0.01).nlcom("education")


def multiples(result, alpha=0.05):
    limits = result.conf_int(alpha, uniform=True)
    return (limits[1] - limits[0]) / (2 * result.tidy().std_error.to_numpy())


def test_independent_estimates_get_sidaks_band():
    frame = pd.DataFrame({"g": np.arange(600) % 6, "y": np.random.default_rng(0).normal(size=600)})
    found = multiples(mmstats.ols("y ~ C(g) - 1", frame).fit(cov_type="HC1"), 0.1)
    assert found.to_numpy() == pytest.approx(stats.norm.isf((1 - 0.9 ** (1 / 6)) / 2), abs=0.02)


def test_a_path_has_a_band_for_each_term():
    levels = [0.2, 0.4, 0.5, 0.8]
    path = mmstats.quantreg("log(wage) ~ education", WAGES).fit(q=levels)
    found, covariance = multiples(path), path.cov_params()
    for term in ("Intercept", "education"):
        own = [(q, term) for q in levels]
        block = covariance.loc[own, own].to_numpy()
        reach = found[own].to_numpy() * np.sqrt(np.diagonal(block))
        inside = stats.multivariate_normal.cdf(reach, cov=block, lower_limit=-reach, abseps=1e-3)
        assert inside == pytest.approx(0.95, abs=0.006)
    with pytest.raises(ValueError, match="leave out method"):
        path.conf_int(uniform=True, method="percentile")


def test_the_quantile_plot_draws_both_bands():
    plt = pytest.importorskip("matplotlib.pyplot")
    path = mmstats.quantreg("log(wage) ~ education", WAGES).fit(q=[0.75, 0.25, 0.5])
    for uniform in (False, True):
        (panel,) = path.plot("education", uniform=uniform)
        limits = path.conf_int(uniform=uniform).xs("education", level=1)
        drawn = {tuple(point) for point in panel.collections[-1].get_paths()[0].vertices}
        assert len(panel.collections) == 1 + uniform
        assert drawn == {(q, end) for q, row in limits.iterrows() for end in row}
        plt.close(panel.figure)
