"""The worked examples whose data ship with mmstats, against their peers' recorded figures."""

import json

import numpy as np
import pytest

import mmstats
from benchmarks.textbook.__main__ import RESULTS, TOLERANCE, largest_gap, run
from benchmarks.textbook.examples import EXAMPLES

RECORDED = json.loads(RESULTS.read_text())
SHIPPED = [name for name, row in RECORDED.items() if row["data"] in ("card", "mroz", "wagepan")]


def test_every_example_is_recorded():
    assert list(RECORDED) == list(EXAMPLES) and len(EXAMPLES) >= 30
    page = RESULTS.parents[2] / "docs" / "from-statsmodels.md"
    assert f"runs {len(EXAMPLES)} worked examples" in page.read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
@pytest.mark.parametrize("name", SHIPPED)
def test_an_example_equals_its_peer(name):
    _, dataset, function = EXAMPLES[name]
    ours = run(function, mmstats.datasets.load(dataset))
    assert largest_gap(ours, np.array(RECORDED[name]["figures"])) < TOLERANCE


def test_a_missing_or_undefined_figure_is_no_agreement():
    assert largest_gap(np.array([1.0, np.nan]), np.array([1.0, np.nan])) == np.inf
    assert largest_gap(np.ones(2), np.ones(1)) == np.inf
