import csv
import io
import re
import shutil
import subprocess

import lxml.html
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from markdown_it import MarkdownIt

import mmstats
from mmstats._report import Summary, table
from mmstats._report.grid import format_number
from tests.support.catalog import sample

AWKWARD = [
    "a<b>&c",
    "share_% of $x$ #1",
    r"back\slash|pipe",
    "=SUM(A1:A9)",
    "-1+2",
    "@cmd",
    "[bracket]",
    "*star* `tick` ~x^2 {y}",
    "<script>alert(1)</script>",
    '&amp; "quoted" it\'s a--b',
    "Größe τ ≥ β²",
]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(120, 3)), columns=["x", "z", "w"])
    frame["g"] = np.resize(["a", "b", "c"], 120)
    frame["k"] = rng.integers(3, size=120)
    frame["y"] = 1 + 2 * frame.x - 0.2 * frame.z + rng.normal(size=120)
    return frame


@pytest.fixture(scope="module")
def fits(data):
    return [smf.ols(f, data).fit() for f in ("y ~ z + x", "y ~ x + w", "y ~ C(g) * x")]


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(60, len(AWKWARD))), columns=AWKWARD)
    y = pd.Series(X.sum(axis=1) + rng.normal(size=60), name="y_$ & co")
    fits = [sm.OLS(y, X).fit(), sm.OLS(y * 1e-7, X).fit()]
    return table(fits, names=["=one", "50% <b>"], title="R&D #2", notes="- 5% of $1_000")


def rows_of(html):
    rows = lxml.html.fromstring(f"<div>{html}</div>").iter("tr")
    return [[cell.text_content() for cell in row] for row in rows]


def test_terms_keep_first_appearance_with_each_error_under_its_estimate(fits):
    frame = table(fits[:2], stars=False, stats=[]).to_frame()
    assert list(frame.index) == ["Intercept", "", "z", "", "x", "", "w", ""]
    for column, fit in enumerate(fits[:2]):
        for row, term in list(enumerate(frame.index))[::2]:
            estimate, error = frame.iloc[row : row + 2, column]
            if term in fit.params:
                assert float(estimate) == pytest.approx(fit.params[term], abs=5e-4)
                assert error == f"({fit.bse[term]:.3f})"
            else:
                assert estimate == error == ""


@pytest.mark.parametrize("stars", [True, False, [0.5, 0.001]])
def test_stars_count_the_levels_that_the_p_value_is_below(fits, stars):
    levels = {"True": [0.1, 0.05, 0.01], "False": []}.get(str(stars), stars)
    cells = table(fits[2], stars=stars, below=None, stats=[]).to_frame().iloc[:, 0]
    assert [cell.count("*") for cell in cells] == [
        sum(p < level for level in levels) for p in fits[2].pvalues
    ]


def test_intervals_statistics_and_p_values_can_replace_errors(fits):
    def under_x(**options):
        return table(fits[0], keep="x", **options).to_frame().iloc[1, 0]

    low, high = fits[0].conf_int(0.1).loc["x"]
    assert under_x(below="ci", alpha=0.1) == f"[{low:.3f}, {high:.3f}]"
    assert under_x(below="t") == f"({fits[0].tvalues['x']:.3f})"
    assert under_x(below="p") == "(0.000)"
    assert "90% confidence" in str(table(fits[0], below="ci", alpha=0.1))


def test_keep_drop_and_indicate_take_columns_terms_and_patterns(fits):
    def terms(**options):
        return list(table(fits, below=None, stats=[], **options).to_frame().index)

    assert terms(keep=["x", "g"]) == ["x", "C(g)[T.b]", "C(g)[T.c]"]
    assert terms(drop=["C(g)", "g:x", "Intercept"]) == ["z", "x", "w"]
    assert terms(keep=re.compile(r"T\.b")) == ["C(g)[T.b]", "C(g)[T.b]:x"]
    frame = table(fits, indicate={"Groups": ["g", "g:x"]}, rows={"Mine": [1, "b", None]}).to_frame()
    assert list(frame.loc["Groups"]) == ["No", "No", "Yes"]
    assert list(frame.loc["Mine"]) == ["1", "b", ""]
    assert not frame.index.str.contains("C(g)", regex=False).any()


def test_labels_reach_levels_interactions_responses_and_footers(fits):
    labels = {"g": "Region", "x": "Income", "y": "Spending", "Observations": "N"}
    frame = table(fits[2], labels=labels).to_frame()
    assert {"Region: b", "Income", "Region: c × Income", "N"} <= set(frame.index)
    assert frame.columns[0] == ("Spending", "(1)")


def test_statsmodels_multinomial_takes_a_column_a_class(data):
    fit = smf.mnlogit("k ~ x + z", data).fit(disp=0)
    tidy = table({"choice": fit}).tidy().set_index(["equation", "term"])
    np.testing.assert_allclose(tidy.loc["2", "estimate"], fit.params[1])
    np.testing.assert_allclose(tidy.loc["2", "std_error"], fit.bse[1])
    np.testing.assert_allclose(tidy[["conf_low", "conf_high"]], fit.conf_int())


def test_statsmodels_results_of_every_layout_are_read(data):
    fits = [
        smf.quantreg("y ~ x", data).fit(q=0.25),
        smf.rlm("y ~ x", data).fit(),
        smf.poisson("k ~ x", data).fit(disp=0, cov_type="HC0"),
        smf.phreg("np.exp(y) ~ x", data).fit(),
        sm.OLS(data.y.to_numpy(), data[["x"]].to_numpy()).fit(),
    ]
    made = table(fits)
    np.testing.assert_allclose(made.tidy().estimate, np.concatenate([f.params for f in fits]))
    assert list(made.to_frame().loc["Std. errors"]) == ["kernel", "H1", "HC0", "", "nonrobust"]
    assert set(made.to_frame().loc["Observations"]) == {"120"}


@pytest.mark.parametrize("value", [1.234e-7, -4.56e-4, 0.004, 0.0999, 12.5, 1.234e9, -9.9e300])
@pytest.mark.parametrize("digits", [0, 3, 8])
def test_numbers_keep_two_significant_digits(value, digits):
    assert float(format_number(value, digits)) == pytest.approx(value, rel=0.05)


def test_html_and_markdown_show_names_as_typed(awkward):
    markdown = MarkdownIt("commonmark").enable(["table", "strikethrough"])
    for html in (awkward.as_html(), markdown.render(awkward.as_markdown())):
        assert [row[0] for row in rows_of(html) if row[0]][: len(AWKWARD)] == AWKWARD
        assert "<script" not in html
        assert "- 5% of $1_000" in lxml.html.fromstring(f"<div>{html}</div>").text_content()


def test_csv_is_inert_and_has_no_accounting_negatives(awkward):
    cells = [cell for row in csv.reader(io.StringIO(awkward.as_csv())) for cell in row]
    assert {"'=SUM(A1:A9)", "'-1+2", "'@cmd", "'=one", "a<b>&c"} <= set(cells)
    assert not any(cell.startswith(("=", "@", "+", "(")) for cell in cells)
    assert "errors in brackets" in awkward.as_csv()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_with_booktabs_alone(awkward, tmp_path):
    frame = pd.DataFrame({"coef": np.inf, "P>|t|": np.nan, "[0.025": -1e-9}, index=AWKWARD)
    summary = Summary("A & B", [("Dep. Variable", "y_1")], [], [("q = 0.5", frame)], AWKWARD)
    awkward.save(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}"
        + summary.as_latex()
        + r"\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "Missing character" not in (tmp_path / "paper.log").read_text(errors="replace")


@pytest.mark.parametrize(
    ("suffix", "kind"),
    [("txt", "text"), ("html", "html"), ("tex", "latex"), ("md", "markdown"), ("CSV", "csv")],
)
def test_save_writes_the_format_of_the_suffix(awkward, tmp_path, suffix, kind):
    awkward.save(tmp_path / f"t.{suffix}")
    assert getattr(awkward, f"as_{kind}")() in (tmp_path / f"t.{suffix}").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"keep": "intercpt"}, ValueError, "Did you mean 'Intercept'"),
        ({"names": ["one"]}, ValueError, "got 1 for 3"),
        ({"stats": ["R-sqared"]}, ValueError, "Did you mean 'R-squared'"),
        ({"rows": {"Controls": "Yes"}}, ValueError, "a list of 3"),
        ({"stars": [5, 1]}, ValueError, "p-values such as"),
        ({"below": "errors"}, ValueError, "one of 'se'"),
        ({"alpha": 95}, ValueError, "between 0 and 1"),
        ({"digits": -1}, ValueError, "whole number"),
        ({"latex_label": "tab:a"}, ValueError, "needs a title"),
        ({"latex_label": "}x", "title": "T"}, ValueError, "only letters"),
        ({"label": {}}, TypeError, "Did you mean 'labels'"),
    ],
)
def test_bad_options_say_how_to_mend_them(fits, options, error, message):
    with pytest.raises(error, match=message):
        table(fits, **options)


def test_what_is_not_a_result_is_refused(data, fits, tmp_path):
    with pytest.raises(TypeError, match="Call its fit"):
        table([smf.ols("y ~ x", data)])
    with pytest.raises(ValueError, match="no results"):
        table([])
    with pytest.raises(ValueError, match="docx"):
        table(fits).save(tmp_path / "t.doc")


@pytest.mark.parametrize("formula", ["event ~ x + z", "choice ~ x + z"])
def test_marginal_effects_take_columns_beside_their_fit(formula):
    function = mmstats.logit if formula.startswith("event") else mmstats.mnlogit
    result = function(formula, sample()).fit(cluster="firm")
    effects = result.get_margeff()
    table = mmstats.table([result, effects])
    assert set(effects.margeff.ravel()) <= set(table.tidy()["estimate"])
    assert list(table.to_frame().loc["Clusters"]).count("30") == 2
