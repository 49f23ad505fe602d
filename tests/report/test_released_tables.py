"""Released calls print what the release printed, to the letter.

With the release on the path, ``python test_released_tables.py`` writes the expected output.
"""

import json
from pathlib import Path

import pytest

import mmstats

EXPECTED = Path(__file__).with_name("released_tables.json")


def outputs():
    wages = mmstats.datasets.load("wages")
    formula = "wage ~ education + gender"
    fits = [
        mmstats.ols(formula, wages).fit(cluster="age"),
        mmstats.quantreg("wage ~ education", wages).fit(q=[0.25, 0.5]),
        mmstats.mnlogit("sector ~ education", wages).fit(),
    ]
    labels = {"gender": "R&D <b>", "Observations": "N"}
    made = mmstats.table(
        fits, labels=labels, rows={"Own": [1, "b", 2.5]}, title="#5_a$", notes="=1"
    )
    kinds = ("text", "latex", "html", "markdown", "csv")
    return {kind: getattr(made, f"as_{kind}")().split("\n") for kind in kinds}


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
def test_every_format_is_as_released():
    assert outputs() == json.loads(EXPECTED.read_text())


if __name__ == "__main__":
    EXPECTED.write_text(json.dumps(outputs(), indent=0) + "\n")
