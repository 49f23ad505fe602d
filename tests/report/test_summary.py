import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from mmstats._report import Summary


@pytest.fixture
def estimates():
    return pd.DataFrame(
        {
            "coef": [147.47539, -1.234e-7, 3.21e9],
            "std err": [15.957, 2.5e-8, np.nan],
            "P>|t|": [0.04321, 1e-9, np.nan],
        },
        index=["Intercept", "収入", "a very long name " * 3],
    )


def summary_of(estimates):
    left = [("Dep. Variable", "y"), ("No. Observations:", 235.0)]
    return Summary("Title", left, [("R-squared", 0.83036)], [("", estimates)], ["word " * 40])


def test_text_has_statsmodels_layout(estimates):
    lines = str(summary_of(estimates.iloc[:1])).splitlines()
    assert lines[1] == "=" * 78
    assert lines[2].split() == ["Dep.", "Variable:", "y", "R-squared:", "0.830"]
    assert lines[3].split() == ["No.", "Observations:", "235"]
    assert lines[7].split() == ["Intercept", "147.4754", "15.957", "0.043"]
    assert max(map(len, lines)) == 78


def test_long_and_wide_names_keep_the_columns_in_line(estimates):
    rule, header, _, *rows, _ = summary_of(estimates).tables[1].as_text().splitlines()
    assert len(rule) == len(header)
    # Each of the two wide letters takes two places.
    assert rows[0].index(".") == rows[1].index(".") + 2 == rows[2].index(".")
    assert rows[2].split()[-3:] == ["3.2100e+09", "n/a", "n/a"]


def test_the_read_html_idiom_of_statsmodels_recovers_the_numbers(estimates):
    block = summary_of(estimates).tables[1]
    frame = pd.read_html(io.StringIO(block.as_html()), header=0, index_col=0)[0]
    np.testing.assert_allclose(frame[["coef", "std err"]], estimates.iloc[:, :2], rtol=1e-4)
    assert block.data[0] == ["", "coef", "std err", "P>|t|"]


def test_added_notes_are_numbered_in_every_format(estimates):
    summary = summary_of(estimates)
    summary.add_extra_txt(["Mine"])
    assert "[2] Mine" in summary.as_text()
    for text in (summary._repr_html_(), summary._repr_latex_(), summary.as_markdown()):
        assert "Mine" in text


def test_reports_import_nothing_heavy():
    code = "import sys, mmstats._report; print({'statsmodels', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
