"""A recipe survives JSON, and one from a file runs only what the allow-list has."""

import datetime
import json
import os
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import special

from mmstats._formula import from_arrays, from_formula
from mmstats._formula.plain import PlainCodec
from mmstats._formula.serialize import spec_from_json, spec_to_json
from mmstats.errors import FormulaError


def reloaded(spec, namespace=None):
    return spec_from_json(
        json.loads(json.dumps(spec_to_json(spec), allow_nan=False)), namespace or {}
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ .",
        "y ~ bs(x, knots=knots) * g + center(z) + standardize(log(w))",
        "y ~ te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "y ~ C(g, Sum) + C(k, Treatment(2)):b + C(h, Poly)",
        "y ~ pd.cut(x, [0, 2, 9]) + np.sin(2 * np.pi * z / 12) + log10(w) + I(x**(1 / 3))",
        "y ~ b.astype(int) + np.where(g == 'a', x - x.mean(), -scale) + abs(Q('z'))",
        "y ~ tv(x, by=g, alpha=scale) + z",
    ],
)
def test_round_trip(df, formula):
    namespace = {"knots": np.array([2.0, 3.0]), "scale": 2, "pd": pd, "log10": np.log10}
    data = from_formula(formula, df, namespace=namespace)
    spec = reloaded(reloaded(data.spec))
    assert_array_equal(spec.build(df).X, data.X)
    assert spec.layout.columns == data.columns
    assert [shape.alpha for shape in spec.build(df).shapes] == [s.alpha for s in data.shapes]


def test_array_round_trip(df):
    data = from_arrays(df["y"], df[["x", "z"]], rows={"strata": df["g"]})
    assert vars(reloaded(data.spec)) == vars(data.spec)


def test_the_callers_functions_come_from_the_namespace(df):
    def log(values):
        return values + 1

    data = from_formula("y ~ log(x) + special.expit(z)", df)
    for namespace, lacking in [({}, r"log\(\)"), ({"log": log, "special": special}, "special")]:
        with pytest.raises(FormulaError, match=f"{lacking}.*namespace="):
            reloaded(data.spec, namespace).build(df)
    spec = reloaded(reloaded(data.spec), {"log": log, "special.expit": special.expit})
    assert_array_equal(spec.build(df).X, data.X)


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "I(__import__('os').mkdir('made'))",
        "eval('1')",
        "os.mkdir('made')",
        "x.to_csv('made')",
        "np.save('made', x)",
        "np.log.__call__(x)",
        "I(x.values.tofile('made'))",
        "I(np.testing)",
        "I(np)",
        "I(open)",
        "I(open)('made', 'w')",
        "I([open][0]('made', 'w'))",
        "I([open('made', 'w') for _ in x])",
        "I((lambda: 1)())",
        "I(f'{x.__class__}')",
        "I(x.__class__)",
        "I(x + 9**9**9)",
        "I(x + abs(9)**abs(9**9))",
        "I([0] * 10**10)",
        "I('%9999999999d' % x)",
        "x.astype('U999999999')",
        "np.log(x, out=x)",
    ],
)
def test_a_tampered_formula_is_not_run(df, term, tmp_path, monkeypatch):
    from mmstats._formula.parse import parse

    monkeypatch.chdir(tmp_path)
    saved = spec_to_json(from_formula("y ~ x", df).spec)
    saved["formula"] = f"y ~ {term}"
    saved["factors"] = PlainCodec().encode({tuple(k): {} for k in parse(f"y ~ {term}").predictors})
    saved["external"] = ["list", "os"]
    with pytest.raises(FormulaError, match="from a file cannot compute"):
        spec_from_json(saved, {"os": os}).build(df)
    assert not list(tmp_path.iterdir())


def test_a_file_cannot_import():
    saved = spec_to_json(from_formula("y ~ x", {"y": [1, 2], "x": [2, 1]}).spec)
    for wanted in [("os", None), ("numpy", "load")]:
        with pytest.raises(ValueError, match="it asks for"):
            spec_from_json(saved | {"imports": PlainCodec().encode({"f": wanted})}, {})


@pytest.mark.parametrize(
    "label",
    [
        (1, "a", None, True, [2.5, -np.inf], {3: b"x"}, range(4)),
        pd.Timestamp("2020-03-01 12:00:00.000000001", tz="Europe/Oslo"),
        datetime.datetime(2020, 1, 2, 3),
        datetime.date(2020, 1, 2),
        datetime.time(3, 4),
        datetime.timedelta(days=2),
        pd.Period("2020Q1"),
        pd.Interval(0.5, 2.0, "left"),
        Decimal("1.10"),
        pd.NaT,
        pd.NA,
    ],
    ids=repr,
)
def test_labels_keep_their_type(label):
    text = json.dumps(PlainCodec().encode(label), allow_nan=False)
    assert repr(PlainCodec().decode(json.loads(text))) == repr(label)
