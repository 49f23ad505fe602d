"""The data and frozen R values of tests/reference/likelihood.R."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import linprog

from mmstats import SeparationWarning, datasets

R = json.loads((Path(__file__).parents[1] / "reference" / "likelihood.json").read_text())


@cache
def _load(name):
    frame = datasets.load(name)
    rows = np.arange(len(frame))
    return frame.assign(w=0.5 + rows % 4 / 2, g=rows % 30)


def load(name):
    """A shipped data set with the script's weights ``w`` and clusters ``g``."""
    return _load(name).copy()


def is_separated(gains):
    """By a linear program: whether some direction raises one of these rows and lowers none."""
    found = linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    return found.fun < -1e-7


def warns_of_separation(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        converged = model.fit().convergence.converged
    assert [each.category for each in caught] == [SeparationWarning] * (not converged)
    return not converged


def assert_close(ours, theirs, rtol=1e-6, atol=1e-9):
    np.testing.assert_allclose(np.asarray(ours, float), np.asarray(theirs, float), rtol, atol)
