"""The manual's tables of options, its navigation and its reference agree with the package."""

import inspect
import re

import pytest

import mmstats
from tests.support import options
from tests.support.examples import PAGES, ROOT

EXPORTS = {name: getattr(mmstats, name) for name in mmstats.__all__}
ALIASES = {"multinomial", "wls", "MNLogit", "PHReg"}


@pytest.mark.parametrize("name", options.TABLES)
def test_each_cell_of_the_option_tables_holds(name):
    page = options.PAGE.read_text(encoding="utf-8")
    assert options.table(name) in page, "Run: python -m tests.support.options"


@pytest.mark.parametrize("spec", options.MODELS, ids=lambda spec: spec.function)
def test_all_models_take_the_shared_options(spec):
    assert not [name for name, probe in options.SHARED.items() if not options.takes(probe, spec)]


def test_every_formula_function_has_a_row_of_options():
    functions = {
        name
        for name, value in EXPORTS.items()
        if inspect.isfunction(value) and "formula" in inspect.signature(value).parameters
    }
    assert functions - ALIASES == {spec.function for spec in options.MODELS}


def test_the_reference_has_every_export():
    text = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/reference/*.md"))
    listed = set(re.findall(r"(?m)^::: .*\.(\w+)$", text)) | set(mmstats.errors.__all__) | ALIASES
    assert not [name for name, value in EXPORTS.items() if callable(value) and name not in listed]


def test_the_navigation_has_every_page():
    listed = re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
    assert {ROOT / "docs" / name for name in listed} == set(PAGES) - {ROOT / "README.md"}


def test_the_readme_links_to_files_that_exist():
    links = re.findall(r"\]\(([^)#:]+)[)#]", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert links and not [link for link in links if not (ROOT / link).exists()]
