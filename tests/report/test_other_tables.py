"""Results in statsmodels' summary_col and in maketables."""

import zipfile

import maketables
import pytest
from statsmodels.iolib.summary2 import summary_col

from tests.support.catalog import MODELS, sample

DATA = sample()
SCALAR = [name for name in MODELS if name != "mnlogit"]


@pytest.mark.parametrize("name", SCALAR)
def test_summary_col_shows_estimates_and_errors(name):
    result = MODELS[name].fit("x + z", DATA)
    text = str(summary_col([result, MODELS["ols"].fit("x", DATA)], stars=True))
    assert f"{result.params['z']:.4f}" in text
    assert f"({result.bse['z']:.4f})" in text


@pytest.mark.parametrize("name", MODELS)
def test_maketables_shows_estimates_and_errors(name):
    result = MODELS[name].fit("x + z", DATA)
    cells, last = (
        maketables.ETable([result.for_maketables()]).df.to_string(),
        result.tidy().iloc[-1],
    )
    assert f"{last.estimate:.3f}" in cells
    assert f"{last.std_error:.3f}" in cells
    assert result.cov_type in cells


def test_maketables_writes_word_and_typst(tmp_path):
    result = MODELS["l2e"].fit("x + z", DATA)
    table, estimate = maketables.ETable([result]), f"{result.params['x']:.3f}"
    table.save("docx", str(tmp_path / "table.docx"), show=False)
    assert estimate in zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml").decode()
    assert estimate in table.make("typst")
