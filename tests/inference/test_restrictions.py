"""The text of linear restrictions."""

import numpy as np
import pytest

import mmstats
from mmstats import FormulaError
from mmstats._inference.restrictions import restrictions
from tests.support.catalog import sample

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


def test_any_text_is_read_or_refused_in_our_words():
    text = "x z xx Intercept 0 1 2.5 1e999 nan + - * / ** ( ) = >= <= < == , ` ' [ é"
    tokens = [*text.split(), ""]
    model, rng, fitted = mmstats.ols("y ~ x + z", sample()), np.random.default_rng(0), 0
    for _ in range(1500):
        sides = (" ".join(rng.choice(tokens, rng.integers(1, 4))) for _ in range(2))
        try:
            result = model.fit_constrained(f" {rng.choice(['=', '>=', '<='])} ".join(sides))
        except mmstats.FormulaError:
            continue
        fitted += 1
        assert np.isfinite(result.params).all()
        assert (result.constraints["slack"] >= 0).all()
    assert fitted > 5
