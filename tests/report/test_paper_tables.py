"""What a table in a paper needs: its numbers, rows, labels, headers and notes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mmstats
from mmstats._report import table

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1200, 2)), columns=["age", "z"])
    frame["region"] = np.resize(["North", "South", "West"], 1200)
    frame["firm"], frame["w"] = rng.integers(40, size=1200), rng.uniform(1, 3, 1200)
    frame["y"] = 30 * frame.age - 0.2 * frame.z + frame.firm / 20 + rng.normal(size=1200)
    frame["event"] = (frame.age + rng.logistic(size=1200) > 0).astype(int)
    frame["visits"] = rng.negative_binomial(2, 2 / (2 + np.exp(0.3 * frame.age)))
    return frame


@pytest.fixture(scope="module")
def ols(data):
    return mmstats.ols("y ~ C(region) * z + age + I(age**2)", data).fit()


@pytest.fixture(scope="module")
def tails(data):
    return mmstats.quantreg("y ~ age + z", data).fit(q=[0.25, 0.5, 0.75])


def terms(made):
    return [name for name in made.to_frame().index if name]


@pytest.mark.parametrize("decimals", [0, 2, 5])
def test_decimals_are_fixed_and_meet_at_the_point(ols, decimals):
    made = table(ols, decimals=decimals, stars=False, stats=["r2"])
    pairs = zip(ols.params, ols.bse, strict=True)
    cells = [text for b, se in pairs for text in (f"{b:z.{decimals}f}", f"({se:.{decimals}f})")]
    assert list(made.to_frame().iloc[:, 0]) == [*cells, f"{ols.rsquared:.{decimals}f}"]
    lines = [line for line in str(made).splitlines() if line.endswith(tuple(cells))]
    assert len(lines) >= len(cells)
    assert not decimals or len({line.rindex(".") for line in lines}) == 1


def test_ratios_are_those_of_the_fits_and_keep_their_tests(data, ols):
    logit = mmstats.logit("event ~ age", data).fit()
    counts = mmstats.negativebinomial("visits ~ age", data).fit()
    cox = mmstats.phreg("np.exp(z) ~ age", data, status="event").fit()
    fits = {"a": logit, "b": counts, "c": cox, "d": ols, "e": logit.get_margeff()}
    made = table(fits, eform=True)
    tidy = made.tidy().set_index(["model", "term"])
    ratios = [logit.odds_ratios(), counts.rate_ratios(), cox.hazard_ratios()]
    for name, own in zip("abc", ratios, strict=True):
        shown = tidy.loc[name].loc[own.index]
        np.testing.assert_allclose(shown[["estimate", "conf_low", "conf_high", "p_value"]], own)
    delta = logit.nlcom("exp(age)").bse.iloc[0]
    assert tidy.loc[("a", "age"), "std_error"] == pytest.approx(delta, rel=1e-6)
    assert tidy.loc[("b", "alpha"), "estimate"] == counts.params["alpha"]
    assert tidy.loc[("d", "age"), "estimate"] == ols.params["age"]
    assert tidy.loc[("e", "age"), "estimate"] == fits["e"].margeff[0]
    assert "Odds ratios in a. Rate ratios in b. Hazard ratios in c." in made.as_markdown()


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_only_the_slopes_of_a_logit_link_are_odds_ratios(data, link):
    ordered = mmstats.ordered("np.minimum(visits, 2) ~ age", data, link=link).fit()
    binary = mmstats.logit("event ~ age", data).fit()
    made = table([ordered, binary], eform=True)
    slope, *cuts = ordered.params
    expected = [np.exp(slope) if link == "logit" else slope, *cuts]
    np.testing.assert_allclose(made.tidy().estimate[:3], expected)
    assert ("Cut points" in made.as_markdown()) == (link == "logit")


def test_every_fit_with_a_method_for_ratios_shows_them(data):
    fits = [
        mmstats.conditional_logit("event ~ age", data, groups="firm").fit(),
        mmstats.aft("np.exp(z) ~ age", data.head(100), status="event").fit(),
        mmstats.mnlogit("region ~ age", data).fit(),
        mmstats.glm("visits ~ age", data, family="poisson").fit(),
    ]
    made = table(fits, eform=True, stats=["mean"])
    assert "Odds ratios in (1), (3). Time ratios in (2). Rate ratios in (4)." in made.as_markdown()
    means = [f"{data.event.mean():.3f}", "", "", "", f"{data.visits.mean():.3f}"]
    assert list(made.to_frame().loc["Outcome mean"]) == means


def test_censored_times_have_no_mean(data):
    fit = mmstats.censored_quantreg("Surv(w, event) ~ z", data.head(200)).fit(q=0.25)
    with pytest.raises(ValueError, match="none of the results has"):
        table(fit, stats="mean")


def test_ratios_of_statsmodels_follow_the_link(data):
    fits = [
        smf.glm("visits ~ age", data, family=sm.families.Poisson()).fit(),
        smf.negativebinomial("visits ~ age", data).fit(disp=0),
        smf.probit("event ~ age", data).fit(disp=0),
    ]
    params = [np.exp(fits[0].params), np.exp(fits[1].params[:2]), fits[1].params[2:]]
    expected = np.concatenate([*params, fits[2].params])
    np.testing.assert_allclose(table(fits, eform=True).tidy().estimate, expected)


def test_ratios_without_a_meaning_must_be_insisted_on(ols):
    with pytest.raises(ValueError, match=r"eform=\[True\]"):
        table(ols, eform=True)
    np.testing.assert_allclose(table(ols, eform=[True]).tidy().estimate, np.exp(ols.params))


def test_rows_have_statsmodels_values_under_the_names_that_people_type(data, tmp_path):
    fit = mmstats.wls("y ~ z | firm", data, weights="w").fit(cluster="firm")
    dummies = smf.wls("y ~ z + C(firm)", data, weights=data.w).fit()
    alone = smf.wls("y ~ C(firm)", data, weights=data.w).fit()
    fit.save(tmp_path / "fit.mmstats")
    expected = {
        "ar2 adj_r2 r2_a rsquared_adj adj.r.squared": dummies.rsquared_adj,
        "wr2 within_r2 r2_within": 1 - dummies.ssr / alone.ssr,
        "my mean ymean": np.average(data.y, weights=data.w),
        "aic AIC": dummies.aic,
        "bic": dummies.bic,
        "N nobs": 1200,
        "clusters n_clusters": 40,
    }
    for names, value in expected.items():
        made = table([fit, mmstats.load(tmp_path / "fit.mmstats")], decimals=6, stats=names.split())
        shown = made.to_frame().iloc[2:].astype(float)
        assert len(shown) == len(names.split())
        np.testing.assert_allclose(shown, value, atol=1e-6)
    theirs = table(dummies, keep="z", decimals=6, stats=["mean", "aic"]).to_frame().iloc[2:, 0]
    np.testing.assert_allclose(theirs.astype(float), [expected["my mean ymean"], dummies.aic], 1e-5)


def test_the_usual_rows_can_be_added_to_and_relabelled(data, ols, tails):
    absorbed = mmstats.ols("y ~ z | firm", data).fit()
    labels = {"aic": "Akaike", "firm": "Plant"}
    made = table([absorbed, tails], keep="z", stats=["aic", ..., "n"], labels=labels).to_frame()
    assert list(made.index[2:4]) == ["Akaike", "Fixed effects: Plant"]
    assert list(made.index).count("Observations") == 1 and made.index[-1] == "Observations"
    assert list(made.loc["Akaike"])[1:] == ["", "", ""]
    with pytest.raises(ValueError, match="none of the results has"):
        table(ols, stats=["within_r2"])


def test_readable_labels_drop_the_formulas_syntax(ols):
    assert terms(table(ols, readable=True, stats=[], labels={"z": "Size"})) == [
        "Constant",
        *("Region: South", "Region: West", "Size", "Region: South × Size", "Region: West × Size"),
        *("Age", "Age²"),
    ]


def test_labels_reach_into_expressions_and_varying_slopes(data):
    fit = mmstats.ols("y ~ np.log(w) + I(age**2 / 100) | firm[z] + region[[age]]", data).fit()
    assert terms(table(fit, readable=True, stats="fe", labels={"w": "Weight", "z": "Size"})) == [
        *("log(Weight)", "Age² / 100"),
        *("Firm fixed effects and slopes in Size", "Region slopes in Age"),
    ]


def test_one_coefficient_under_two_spellings_takes_one_row(data):
    ours = mmstats.ols("y ~ C(region)", data).fit()
    bare = smf.ols("y ~ region", data).fit()
    arrays = sm.OLS(data.y, sm.add_constant(data[["z"]])).fit()
    made = table([ours, bare, arrays], style="journal", stats=[], drop="C(region)[T.West]")
    assert terms(made) == ["Region: South", "z", "Constant"]
    assert made.to_frame().loc["Constant"].all()


def test_spaces_are_forgiven_and_nothing_else(ols):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        labels = {"I(age**2)": "Square", "region": "hidden, but no mistake", "Model": "Fit"}
        made = table(ols, keep=["I( age**2 )", "z"], drop=" z", labels=labels, stats=[])
    assert terms(made) == ["Square"]
    for options in ({"keep": ["z", "agee"]}, {"drop": "agee"}, {"labels": {"agee": "Age"}}):
        with pytest.warns(mmstats.MMStatsWarning, match="'agee'.*Did you mean 'age'") as caught:
            assert "z" in terms(table(ols, **options))
        assert caught[0].filename == __file__


def test_each_quantile_has_a_number_and_headers_span(ols, tails):
    rows = {"By result": ["a", "b"], "By column": [1, 2, 3, 4]}
    for headers in ({"Mean": 1, "Tails": 1}, {"Mean": 1, "Tails": 3}, ["Mean", "Tails"]):
        frame = table([ols, tails], style="journal", headers=headers, rows=rows).to_frame()
        assert list(frame.columns) == [
            ("y", "Mean", "", "(1)"),
            *(("y", "Tails", f"q = {q}", f"({n})") for n, q in enumerate(tails.q, start=2)),
        ]
    assert list(frame.loc["By result"]) == ["a", "b", "b", "b"]
    assert list(frame.loc["By column"]) == ["1", "2", "3", "4"]
    assert list(frame.loc["Observations"]) == ["1,200"] * 4


@pytest.mark.filterwarnings("ignore::mmstats.MMStatsWarning")
def test_notes_name_the_columns_of_which_they_hold(data, ols):
    fits = [
        ols,
        mmstats.mnlogit("region ~ age", data).fit(),
        mmstats.quantreg("y ~ 1", data).fit(q=[0.5, 0.3001]),
        mmstats.logit("event ~ age", data).fit(maxiter=1),
        mmstats.ols("y ~ z + I(2 * z)", data).fit(cluster="firm"),
    ]
    text = table(fits, style="journal").as_markdown()
    assert "The base class is North in (2), (3)." in text
    assert "The optimum is not unique in (4)." in text
    assert "Not converged, so not the optimum: (6)." in text
    assert "Dropped as collinear: 'I(2 \\* z)' in (7)." in text
    assert "classical in (1)–(3), (6);" in text and "clustered by Firm in (7)." in text
    assert "not unique in (3) q = 0.5." in table(fits, auto_notes=True).as_markdown()
    assert "unique" not in str(table(fits))
    bare = str(table(fits, style="journal", auto_notes=False)).splitlines()
    assert bare[-1].startswith("Not converged") and bare[-2].startswith("===")


def test_first_stages_stand_before_their_fit_with_its_diagnostics():
    card = mmstats.datasets.load("card")
    one = mmstats.ols("lwage ~ black | educ ~ nearc4 + nearc2", card).fit(cov_type="HC1")
    two = mmstats.ols("lwage ~ black | educ + exper ~ nearc4 + age", card).fit()
    stats = ["ivf", "hansen_j"]
    made = table(
        [one, two], style="journal", first_stage=True, stats=stats, labels={"educ": "School"}
    )
    frame, tidy = made.to_frame(), made.tidy().set_index("model")
    assert [head[0] for head in frame.columns] == ["School", "Lwage", "School", "Exper", "Lwage"]
    np.testing.assert_allclose(
        tidy.loc["(4)", "estimate"].sum(), two.first_stage["exper"].params.sum()
    )
    strength = one.first_stage["educ"].f_test("nearc4, nearc2").fvalue
    assert list(frame.loc["First-stage F"]) == ["", f"{strength:.1f}", "", "", ""]
    strength = two.first_stage["educ"].f_test("nearc4, age").fvalue
    assert frame.loc["First-stage F: School"].iloc[4] == f"{strength:.1f}"
    assert frame.loc["Hansen J p-value"].iloc[1] == f"{one.diagnostics.pvalue['hansen_j']:.3f}"
    assert "First-stage F" in table(one).to_frame().index
    with pytest.warns(mmstats.InferenceWarning, match="weak"):
        weak = mmstats.ols("lwage ~ south + smsa | educ ~ nearc2", card).fit()
    assert "The instruments are weak in (2)." in table([one, weak], decimals=2).as_markdown()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimals": 1.5}, "decimals must be a whole number"),
        ({"style": "jornal"}, "Did you mean 'journal'"),
        ({"eform": [True]}, "a list of 2"),
        ({"eform": "yes"}, "True, False or a list"),
        ({"headers": {"A": 3}}, "covers 3.*2: a value a result; or of 4"),
        ({"headers": {"A": [0, 1]}}, "the count that it spans"),
        ({"headers": "A"}, "takes a list"),
        ({"first_stage": True}, "needs a fit with instruments"),
    ],
)
def test_bad_options_say_how_to_mend_them(ols, tails, options, message):
    with pytest.raises(ValueError, match=message):
        table([ols, tails], **options)
