"""Files that earlier releases wrote keep opening, whole. They are never written again."""

import json
from pathlib import Path

import numpy as np
import pytest

import mmstats
from mmstats._record.files import FORMAT
from tests.released import cases, figures
from tests.support import saved

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")
HERE = Path(__file__).parent
FILES = sorted(HERE.glob("format-*/*.mmstats"))
FIRST = HERE / "format-1"
# What the release read from each file, written by tests/released/write.py.
LOADED = json.loads((FIRST / "loaded.json").read_text())


def test_every_format_has_samples():
    assert {file.parent.name for file in FILES} == {f"format-{k + 1}" for k in range(FORMAT)}


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_a_sample_gives_the_figures_that_it_was_saved_with(file):
    expected = json.loads(file.with_name("expected.json").read_text())[file.name.split(".")[0]]
    result = mmstats.load(file)
    for name, values in saved.figures(result).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-7, atol=1e-12, err_msg=name)
    assert result.summary().as_text() and mmstats.table([result]).as_latex()
    if ".rows" in file.name:
        assert len(result.fittedvalues) == result.nobs
        assert result.bootstrap(reps=5, seed=0).draws.notna().all(axis=None)


def test_every_sample_of_the_first_format_is_pinned():
    assert set(FIRST.rglob("*.mmstats")) == {FIRST / f"{name}.mmstats" for name in LOADED}


@pytest.mark.parametrize("name", LOADED)
def test_a_sample_opens_as_it_did_in_the_release(name):
    with figures.quietly():
        result = mmstats.load(FIRST / f"{name}.mmstats", namespace=cases.NAMESPACE)
        found = figures.differences(f"format-1/{name}", result, LOADED[name])
    assert not found, "\n".join(found)
