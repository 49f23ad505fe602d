"""Each file is read back, or compiled, by a program that did not write it."""

import pickle
import re
import shutil
import subprocess

import docx
import lxml.html
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
import typst

from mmstats._report import Markup, table

TYPED = ["=1+1", "R&D <b>", "#5_a$", '"q" \\ *x* [y]', "@a -- // b"]
needs_poppler = pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 5)), columns=list("abcde"))
    y = X @ [123.4, -5.6, 0.002, -78.9, 0.5] + rng.normal(size=2000)
    return sm.OLS(y.rename("y"), X).fit()


def awkward(fit, count=2, **options):
    options = {"style": "journal", "decimals": 3} | options
    labels = dict(zip("abcde", TYPED, strict=True))
    text = {"title": TYPED[1], "notes": TYPED[0], "headers": {TYPED[2]: count}}
    return table([fit] * count, labels=labels, latex_label="tab:a", **text, **options)


def words_of(pdf):
    """Each word with its left and right ends, in points."""
    run = subprocess.run(["pdftotext", "-bbox", pdf, "-"], capture_output=True, check=True)
    words = lxml.html.fromstring(run.stdout.decode()).iter("word")
    return [(word.text, float(word.get("xmin")), float(word.get("xmax"))) for word in words]


def check_layout(words, count, right_margin):
    assert max(end for *_, end in words) <= right_margin
    assert {"=1+1", "R&D", "<b>"} <= {text for text, *_ in words}
    # With fixed decimals, numbers meet at the point if they end together.
    ends = {round(end) for text, _, end in words if re.fullmatch(r"−?\d+\.\d{3}", text)}
    assert len({end for end in ends if end - 1 not in ends}) == count


def test_word_has_the_cells_rules_and_merged_headers(fit, tmp_path):
    made = awkward(fit)
    made.save(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    (grid,) = document.tables
    cells = [[cell.text.replace("−", "-") for cell in row.cells] for row in grid.rows]
    frame = made.to_frame()
    assert [row[1:] for row in cells[3:]] == frame.to_numpy().tolist()
    assert [row[0] for row in cells[3:13:2]] == TYPED
    assert cells[1] == ["", TYPED[2], TYPED[2]] and grid.cell(1, 1).grid_span == 2
    assert [each.text for each in document.paragraphs][:: len(document.paragraphs) - 1] == [
        TYPED[1],
        TYPED[0],
    ]
    ruled = [at for at, row in enumerate(grid.rows) if row._tr.xpath(".//w:tcBorders/w:bottom")]
    assert ruled == [2, 12, len(cells) - 1] and grid.rows[0]._tr.xpath(".//w:tcBorders/w:top")


@pytest.mark.parametrize(("count", "landscape"), [(3, False), (11, True)])
def test_word_fits_the_page(fit, tmp_path, count, landscape):
    awkward(fit, count).save(tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    page = document.sections[0]
    room = page.page_width - page.left_margin - page.right_margin
    assert sum(column.width for column in document.tables[0].columns) <= 1.001 * room
    assert (page.page_width > page.page_height) == landscape


def test_excel_has_numbers_as_numbers_and_no_formula(fit, tmp_path):
    made = awkward(fit)
    made.save(tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(tmp_path / "t.xlsx")
    rows = list(book["Table"].iter_rows(min_row=5))
    assert [row[0].value for row in rows[:10:2]] == TYPED
    np.testing.assert_allclose([row[1].value for row in rows[:10:2]], fit.params, rtol=1e-14)
    np.testing.assert_allclose([row[2].value for row in rows[1:10:2]], fit.bse, rtol=1e-14)
    assert rows[10][1].value == 2000
    assert r"0.000\*\*\*" in rows[0][1].number_format and r"\(0.000\)" in rows[1][1].number_format
    assert not [c for sheet in book for row in sheet.iter_rows() for c in row if c.data_type == "f"]
    tidy = pd.read_excel(tmp_path / "t.xlsx", "Estimates")
    np.testing.assert_allclose(tidy.conf_low, made.tidy().conf_low, rtol=1e-14)


@needs_tex
@needs_poppler
@pytest.mark.parametrize(("count", "packages"), [(2, ""), (6, ""), (14, ",graphicx")])
def test_latex_compiles_within_the_margins(fit, tmp_path, count, packages):
    awkward(fit, count, stars=count > 2 and [1e-9]).save(tmp_path / "table.tex")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs{packages}}}"
        r"\begin{document}\input{table}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0 and "Overfull" not in run.stdout, run.stdout
    if count == 2:
        check_layout(words_of(tmp_path / "paper.pdf"), count, 479)


@pytest.mark.parametrize("count", [2, 14])
def test_typst_compiles_within_the_margins(fit, tmp_path, count):
    awkward(fit, count, stars=False).save(tmp_path / "t.typ")
    (tmp_path / "paper.typ").write_text('#include "t.typ"\nSee @tab:a.')
    typst.compile(tmp_path / "paper.typ", output=tmp_path / "paper.pdf")
    assert (tmp_path / "paper.pdf").stat().st_size
    if shutil.which("pdftotext"):
        words = words_of(tmp_path / "paper.pdf")
        check_layout(words, count, 525)
        assert all(label in " ".join(text for text, *_ in words) for label in TYPED)


def test_a_long_and_wide_typst_table_runs_over_pages(fit, tmp_path):
    rows = {f"Row {number}": [number] * 10 for number in range(200)}
    awkward(fit, 10, rows=rows).save(tmp_path / "t.typ")
    assert len(typst.compile(tmp_path / "t.typ", format="svg")) > 2


@pytest.mark.parametrize("below", ["se", "t", "ci", None])
def test_html_shows_the_cells_of_the_frame(fit, below):
    made = awkward(fit, below=below)
    rows = lxml.html.fromstring(made.as_html()).xpath("//tbody/tr")
    cells = [[cell.text_content().replace("−", "-") for cell in row] for row in rows]
    assert cells == made.to_frame().reset_index(names=["label"], col_level=0).to_numpy().tolist()


def test_markup_passes_through_and_the_text_beside_it_does_not(tmp_path):
    frame = pd.DataFrame({"x": [0, 1, 3, 2, 5, 4], "z": [1, 0, 0, 2, 1, 4], "y": range(6)})
    fit = sm.OLS.from_formula("y ~ x:z", frame).fit()
    beta = Markup("b_1", latex=r"$\beta_1$", html="&beta;<sub>1</sub>")
    only_latex = Markup("R&D", latex=r"\textsc{r\&d}")
    made = table(
        {only_latex: fit}, labels={"x": beta, "z": "<i>_"}, notes=Markup(r"\cite{a} <u>b</u>")
    )
    made = pickle.loads(pickle.dumps(made))
    for part in (r"$\beta_1$ × \textless{}i\textgreater{}\_", r"\textsc{r\&d}", r"\cite{a}"):
        assert part in made.as_latex()
    for part in ("&beta;<sub>1</sub> × &lt;i&gt;_", ">R&amp;D<", "<u>b</u>"):
        assert part in made.as_html()
    assert "b_1 × <i>_" in str(made)
    assert '"β" + sub("1") + " × " + "<i>_"' in made.as_typst()
    made.save(tmp_path / "t.docx")
    runs = docx.Document(tmp_path / "t.docx").tables[0].cell(4, 0).paragraphs[0].runs
    assert [run.text for run in runs if run.font.subscript] == ["1"]
    assert "".join(run.text for run in runs) == "β1 × <i>_"
