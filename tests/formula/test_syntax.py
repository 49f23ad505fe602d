"""What formulas accept beyond Patsy's, and what they say of mistakes."""

import copy
import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mmstats._formula import from_formula
from mmstats.errors import DataError, DataWarning, FormulaError

FUZZ = settings(max_examples=300, derandomize=True, deadline=None, database=None)
NAMES = ["my var", "a.b", "größe", "µg", "class", "lambda", "C", "I", "Q", "np", "log", "2x"]


@pytest.mark.parametrize(
    "name", [*NAMES, "a+b", "x^2", "it's", "~", "#", "None", "inf", "_mmstats_41_"]
)
def test_awkward_names(df, name):
    formula = "y ~ C(g) + `{0}` + I(np.log(`{0}`) + log(`{0}`))"
    renamed = df.rename(columns={"x": name})
    data = from_formula(formula.format(name), renamed)
    assert data.columns[3:] == (name, f"I(np.log({name}) + log({name}))")
    assert_array_equal(data.X, from_formula(formula.format("x"), df).X)
    assert_array_equal(data.spec.build(renamed).X, data.X)
    assert from_formula(f"`{name}` ~ z", renamed).response_name == name


@FUZZ
@given(st.text(st.characters(exclude_characters="`", exclude_categories=["Cs"]), min_size=1))
def test_any_name_works_in_backticks(name):
    frame = {"the response": [1.0, 2.0, 4.0], name: [3.0, 1.0, 2.0]}
    data = from_formula(f"`the response` ~ 0 + `{name}` + I(2 * `{name}`)", frame)
    assert data.columns[0] == name
    assert data.X.tolist() == [[3, 6], [1, 2], [2, 4]]
    assert from_formula("`the response` ~ . - 1", frame).columns == (name,)


PIECES = [*"xzg~+-*/:().,`'\"01^|[]=# \n\\$!", "**", "C(", "I(", "Surv(", "tv(", "by=", "center("]


@settings(FUZZ, max_examples=1500)
@given(st.sampled_from(["", "y ~ ", "y ~ x + "]), st.lists(st.sampled_from(PIECES), max_size=7))
def test_any_formula_builds_or_is_refused_in_our_words(start, pieces):
    frame = {"y": [1.0, 2, 4], "x": [3.0, 1, 2], "z": [1, 0, 1], "g": ["a", "b", "a"]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            data = from_formula(start + "".join(pieces), frame, namespace={})
        except (FormulaError, DataError) as error:
            assert "_mmstats_" not in str(error)
        else:
            assert data.X.shape == (len(data.y), len(data.columns))
            assert np.isfinite(data.X).all()


def test_dot(df):
    df = df[["y", "x", "z", "g", "w"]]
    assert from_formula("y ~ .", df).terms.keys() == {"Intercept", "g", "x", "z", "w"}
    data = from_formula("log(x) ~ . - g + I(z * 1.)", df, rows={"weights": "w"})
    assert data.columns == ("Intercept", "y", "z", "I(z * 1.)")
    assert from_formula("y ~ (. - g - w)**2", df).columns == ("Intercept", "x", "z", "x:z")
    assert from_formula("y ~ increasing(x, by=g) + .", df).columns == ("Intercept", "z", "w")


def test_two_thousand_terms():
    values = np.random.default_rng(0).normal(size=(5, 2001))
    frame = pd.DataFrame(values).add_prefix("x")
    for right in (" + ".join(frame.columns[1:]), "."):
        assert_array_equal(from_formula(f"x0 ~ {right}", frame).X[:, 1:], values[:, 1:])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ Incme", "'Incme', which is not a column.*Did you mean 'income'"),
        ("y ~ log(incom)", "Did you mean 'income'"),
        ("y ~ id", "'id', which is not a column"),
        ("y ~ my_var", "Did you mean '`my var`'"),
        ("y ~ my var", "backticks: `my var`"),
        ("y ~ a.b", "backticks: `a.b`"),
        ("y ~ x.b", "backticks: `x.b`"),
        ("y ~ class", "backticks: `class`"),
        ("y = x + z", "no '~'.*'y ~ x \\+ z'"),
        ("x + z", "no '~'"),
        ("~ x", "no response"),
        ("y ~ x ~ z", "one '~'"),
        ("y - z ~ x", r"I\(y - z\)"),
        ("y ~ x + x^2", r"I\(x\*\*2\)"),
        ("y ~ I(k^2)", r"I\(k\*\*2\)"),
        ("y ~ x + x**2", r"I\(x\*\*2\)"),
        ("y ~ x / 100", r"I\(x / 100\)"),
        ("y ~ factor(g)", r"Write C\(g\)"),
        ("y ~ as.factor(g)", r"Write C\(g\)"),
        ("y ~ i.g", r"Write C\(g\)"),
        ("y ~ poly(x, 2)", r"I\(x\*\*2\)"),
        ("y ~ log10(x)", "np.log10"),
        ("y ~ (k | k)", "for fixed effects"),
        ("y ~ x + strata(g)", "strata='g'"),
        ("y ~ `x", "never closes"),
        ("y ~ log(.)", "term of its own"),
        ("y ~ C(g, Treatment('d'))", "reference level 'd'.*'a', 'b', 'c'"),
        ("y ~ C(g, 'a')", r"Treatment\('level'\)"),
        ("y ~ I(x > 2 and z > 0)", r"\(a > 0\) & \(b > 0\)"),
        ("y ~ log(x, 10)", "np.log10"),
        ("y ~ tv(x, alpha=z)", "option must be a number"),
        ("y ~ bs(x)", "df or knots"),
        ("Surv(x, b) ~ z", "phreg or aft"),
        ("Surv(x) ~ z", r"Surv\(time, event\)"),
        ("y ~ increasing(x):g", "by=group"),
        ("y ~ I(2 * convex(x))", "term of its own"),
        ("y ~ increasing(x, z)", "takes one variable"),
        ("y ~ tv(x, ordr=1)", "Did you mean 'order'"),
        ("y ~ tv(x, order=3)", "order must be 0, 1 or 2"),
        ("y ~ tv(x, alpha=-1)", "alpha must be"),
        ("y ~ incresing(x)", "Did you mean 'increasing'"),
        ("y ~ " + "I(" * 300 + "x" + ")" * 300, "read"),
    ],
    ids=lambda value: value[:30],
)
def test_mistakes_get_the_right_spelling(df, formula, message):
    df = df.assign(**dict.fromkeys(["income", "my var", "a.b", "x.b", "class"], 1.0))
    with pytest.raises(FormulaError, match=message):
        from_formula(formula, df)


def test_the_callers_functions_and_variables(df):
    def double(values):
        values *= 2
        return values

    shift, C, log, extra = 3.0, "not a function", math.log, df["z"].to_numpy()  # noqa: F841
    before = df.copy()
    formula = "y ~ double(x) + log(x + shift) + C(h) + bs(w, df=3)"
    (data,) = [from_formula(formula, frame) for frame in [df]]
    assert_allclose(data.X[:, 2:4], np.c_[2 * df["x"], np.log(df["x"] + 3)])
    pd.testing.assert_frame_equal(df, before)
    for clone in (pickle.loads(pickle.dumps(data)), copy.deepcopy(data), copy.copy(data)):
        assert_array_equal(clone.spec.build(df).X, data.X)

    data = from_formula("y ~ extra", df, subset=df["b"])
    assert_array_equal(data.X[:, 1], extra[df["b"]])
    assert data.spec.build({"extra": [7.0]}).X.tolist() == [[1, 7]]
    with pytest.raises(DataError, match="took 'extra' from your variables"):
        data.spec.build(df)


def test_terms_that_reach_past_the_data(df):
    with pytest.raises(DataError, match=r"df\.x uses no column of the data"):
        from_formula("y ~ df.x", df).spec.build(df.assign(x=0))
    with pytest.warns(DataWarning, match="'y' is also a predictor"):
        from_formula("y ~ x + y", df)


def test_survival_responses(df):
    options = {"response": "survival", "absorb_intercept": True}
    data = from_formula("Surv(w, x + 2, k == 1) ~ 0 + g + z", df, **options)
    assert (data.columns, data.intercept) == (("g[T.b]", "g[T.c]", "z"), None)
    assert_array_equal(data.y, df["x"] + 2)
    assert_array_equal(data.rows["entry"], df["w"])
    assert_array_equal(data.rows["status"], df["k"] == 1)
    data = from_formula("Surv(x, event=b) ~ .", df[["x", "b", "z"]], **options)
    assert (data.columns, list(data.rows)) == (("z",), ["status"])
    with pytest.raises(DataError, match="status is given twice"):
        from_formula("Surv(x, b) ~ z", df, rows={"status": "b"}, **options)


def test_shape_terms(df):
    df.loc[0, "x"], level = np.nan, 0.25
    data = from_formula(
        "y ~ increasing(log(x), by=g) + z + tv(k, w, alpha=level) + tv(w, order=2)", df
    )
    assert data.columns == ("Intercept", "z")
    curve, grid, trend = data.shapes
    assert (curve.kind, curve.label) == ("increasing", "increasing(log(x), by=g)")
    assert (curve.variables, curve.by, curve.by_levels) == (("log(x)",), "g", ("a", "b", "c"))
    assert_array_equal(curve.values[0], np.log(df["x"][1:]))
    assert (grid.variables, grid.alpha, trend.order, trend.alpha) == (("k", "w"), level, 2, None)
    new = data.spec.build(df.iloc[:3]).shapes[0]
    assert_array_equal(new.values[0], np.log(df["x"][:3]))
    assert new.by_codes.tolist() == [-1, *curve.by_codes[:2]]
    with pytest.raises(DataError, match=r"'g' must be numeric.*shape term"):
        from_formula("y ~ convex(g)", df)


def test_drop_cols_and_own_constant(df):
    data = from_formula("y ~ g + x", df, drop_cols=["g[T.b]", "Intercept"])
    assert (data.terms, data.intercept) == ({"g": (0,), "x": (1,)}, None)
    assert_array_equal(data.spec.build(df).X, np.c_[df["g"] == "c", df["x"]])
    assert from_formula("y ~ 0 + x + one", df.assign(one=1)).intercept == 1
    with pytest.raises(FormulaError, match="drop_cols has 'xx'"):
        from_formula("y ~ x", df, drop_cols=["xx"])


def test_primary_columns(df):
    data = from_formula("y ~ I(x**2) + x*z + g + bs(w, df=4) + log(k)", df)
    primary = [data.columns[j] for j in data.spec.primary_columns(len(data.columns))]
    assert primary == ["x", "z", "bs(w, df=4)[0]", "log(k)"]
