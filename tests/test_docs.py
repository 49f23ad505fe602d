"""Every example of the README and the manual runs, and shows what it really prints and draws."""

import re

import pytest

from tests.support import examples
from tests.support.examples import PAGES, ROOT, agree

WITH_EXAMPLES = [page for page in PAGES if "```py" in page.read_text(encoding="utf-8")]


def test_examples_are_found():
    assert ROOT / "README.md" in WITH_EXAMPLES
    assert any(page.parent.name == "models" for page in WITH_EXAMPLES)


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples_show_their_output(page):
    ran = examples.run(page)
    assert len(ran) == len(re.findall("```py", page.read_text(encoding="utf-8")))
    faults = [fault for example in ran for fault in example.faults()]
    assert not faults, "\n".join([*faults, f"Run: python -m tests.support.examples {page}"])


def test_outputs_agree_up_to_spaces_and_the_last_digit():
    assert agree("x  0.561\n-----\nIterations: 7", "x 0.562\n-------\nIterations: 8")
    assert not agree("x 0.561", "x 0.563")
    assert not agree("x 0.561", "x -0.561")
    assert not agree("x 0.561", "z 0.561")
    assert not agree("0.5**", "0.5***")
    assert not agree("N 43600", "N 43601")
    assert not agree("", "1")


def test_a_stale_output_or_picture_fails_until_it_is_refreshed(tmp_path):
    page = tmp_path / "page.md"
    code = "import matplotlib.pyplot as plt\nplt.plot([0, 2])\n40 + 2"
    page.write_text(f"```python\n{code}\n```\n\n![A line](line.png)\n")

    def faults():
        return [fault for example in examples.run(page) for fault in example.faults()]

    assert len(faults()) == 2
    assert not examples.refresh(page) and not faults()
    assert "```text\n42\n```\n\n![A line]" in page.read_text()
    page.write_text(page.read_text().replace("2]", "3]").replace("+ 2", "+ 3"))
    assert len(faults()) == 2
