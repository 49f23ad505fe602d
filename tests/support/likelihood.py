"""The data and frozen R values of tests/reference/likelihood.R."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from mmstats import datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "likelihood.json").read_text())


@cache
def _load(name):
    frame = datasets.load(name)
    rows = np.arange(len(frame))
    return frame.assign(w=0.5 + rows % 4 / 2, g=rows % 30)


def load(name):
    """A shipped data set with the script's weights ``w`` and clusters ``g``."""
    return _load(name).copy()


def assert_close(ours, theirs, rtol=1e-6, atol=1e-9):
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol, atol)
