"""Programs written against the release give its numbers and its seeded draws."""

import json
from pathlib import Path

import pytest

from tests.released import cases, figures

PINS = json.loads(Path(__file__).with_name("pins.json").read_text())


@pytest.mark.parametrize("case", PINS)
def test_a_program_gives_what_the_release_gave(case):
    with figures.quietly():
        found = figures.differences(case, cases.CASES[case](cases.rows()), PINS[case])
    assert not found, "\n".join(found)


@pytest.mark.parametrize("figure", ["params", "bse", "pvalues", "draws", "objective", "header"])
def test_a_slight_change_is_noticed(figure):
    rows = cases.rows()
    rows.loc[100, "y"] += 0.1 if figure == "header" else 1e-3
    with figures.quietly():
        result = cases.CASES["bootstrap"](rows)
        assert figures.differences("", result, {figure: PINS["bootstrap"][figure]})
