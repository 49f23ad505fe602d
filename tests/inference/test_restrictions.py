"""The text of linear restrictions."""

import numpy as np
import pytest

from mmstats import FormulaError
from mmstats._inference.restrictions import restrictions

NAMES = ["x", "x1", "C(g, Sum)[S.a = b]", "0.5:x", "my name"]


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        ("x1", [[0, 1, 0, 0, 0, 0]]),
        ("2 * (x - x1) / 4 = -1e1", [[0.5, -0.5, 0, 0, 0, -10]]),
        ("C(g, Sum)[S.a = b] == 0.5 * 0.5:x", [[0, 0, 1, -0.5, 0, 0]]),
        ("x = `my name` = 3", [[1, 0, 0, 0, -1, 0], [0, 0, 0, 0, 1, 3]]),
        (["x", "my name = 2"], [[1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 2]]),
        ({"x1": 2}, [[0, 1, 0, 0, 0, 2]]),
        (([1, 1, 0, 0, 0], 4), [[1, 1, 0, 0, 0, 4]]),
    ],
)
def test_restrictions_are_read(given, rows):
    read = restrictions(given, NAMES)
    assert np.column_stack([read.matrix, read.values]).tolist() == rows


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x11 = 0", "Did you mean 'x1'"),
        ("x * x1", "not linear"),
        ("x / 0", "divides by zero"),
        ("(x", "not closed"),
        ("x =", "is missing"),
        ("2 x", "operator is missing"),
        ("1 = 1", "does not involve"),
        ("-" * 500 + "x", "too deeply"),
    ],
)
def test_mistakes_are_explained(text, words):
    with pytest.raises(FormulaError, match=words):
        restrictions(text, NAMES)
