"""What ends a notebook's cell, and the plot of several fits."""

import pickle

import lxml.html
import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.formula.api as smf
from IPython.core.formatters import DisplayFormatter
from statsmodels.stats.contrast import ContrastResults

import mmstats

FORMULA = "wage ~ education + age + region"


@pytest.fixture(scope="module")
def wages():
    return mmstats.datasets.load("wages").assign(high=lambda rows: 1 * (rows.wage > 8))


@pytest.fixture(scope="module")
def fit(wages):
    return mmstats.ols(FORMULA, wages).fit()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def shown(value):
    html = DisplayFormatter().format(value)[0]["text/html"]
    return " ".join(lxml.html.fromstring(html).itertext())


def test_a_result_shows_its_summary(fit):
    assert f"{fit.params['education']:.4f}" in shown(fit) and "R-squared" in shown(fit)


@pytest.mark.parametrize("use_t", [True, False])
def test_tests_show_their_statistics(wages, use_t):
    fit = mmstats.ols(FORMULA, wages).fit(use_t=use_t)
    joint, each = fit.wald_test("education = 1, age = 0"), fit.t_test("education = 1, age = 0")
    assert type(joint) is ContrastResults
    assert f"{joint.statistic:.3f}" in shown(pickle.loads(pickle.dumps(joint)))
    assert f"{each.statistic[0]:.3f}" in shown(each) and each.c_names[0] in shown(each)
    terms = fit.wald_test_terms()
    assert f"{terms.table.statistic['age']:.3f}" in shown(terms)
    nested = fit.compare_lr_test(mmstats.ols("wage ~ age", wages).fit())
    assert f"{nested.statistic:.4f}" in shown(nested)


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_a_test_keeps_its_caution_and_escapes_its_names(wages):
    fit = mmstats.ols("wage ~ education + I(age<30)", wages).fit(cluster="occupation")
    test = fit.compare_lr_test(mmstats.ols("wage ~ education", wages).fit())
    assert "reject too often" in shown(test)
    wild = fit.wild_cluster_test("I(age < 30)[T.True] = 0", reps=99, seed=0)
    assert wild.null in shown(wild) and "<" in wild.null and "age < 30" not in wild._repr_html_()


def test_a_path_shows_its_choice_but_does_not_compute_one(wages):
    path = mmstats.ols(FORMULA, wages).fit_path("lasso", n_alphas=30)
    assert "12 of 30 fits" in shown(path) and "chosen" not in shown(path)
    best = path.alpha
    (row,) = lxml.html.fromstring(path._repr_html_()).xpath("//tr[td='chosen']")
    assert float(row[0].text) == pytest.approx(best, rel=0.05)


def test_coefplot_draws_each_fit_on_its_interval(wages, fit):
    theirs = smf.ols("wage ~ education + C(region)", wages).fit()
    ax = mmstats.coefplot({"ours": fit, "theirs": theirs}, drop="age", alpha=0.1)
    assert [each.get_text() for each in ax.get_yticklabels()] == ["Region: south", "Education"]
    assert [each.get_text() for each in ax.get_legend().texts] == ["ours", "theirs"]
    for result, points, bars in zip([fit, theirs], ax.lines[1:], ax.collections, strict=True):
        np.testing.assert_allclose(points.get_xdata(), result.params.iloc[1:3])
        np.testing.assert_allclose(np.array(bars.get_segments())[..., 0], result.conf_int(0.1)[1:3])


def test_coefplot_draws_ratios_in_panels(wages, fit):
    logits = [mmstats.logit(f, wages).fit() for f in ("high ~ age", "high ~ age + education")]
    panels = mmstats.coefplot(logits, eform=True, panels=True)
    assert [each.get_title() for each in panels] == ["Age", "Education"]
    assert panels[0].get_xscale() == "log" and panels[0].get_xlabel().startswith("Odds ratio and")
    drawn = [line.get_xdata()[0] for line in panels[0].lines]
    np.testing.assert_allclose(drawn, [1, *(np.exp(each.params["age"]) for each in logits)])
    with pytest.raises(ValueError, match="share an axis"):
        mmstats.coefplot([fit, *logits], eform=True)
