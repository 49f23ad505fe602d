"""Names, order and values of the design equal Patsy's own."""

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mmstats._formula import Reader, Survey, assemble, design, from_formula
from mmstats._formula.parse import parse
from mmstats.errors import FormulaError

FORMULAS = [
    "y ~ x + z",
    "y ~ 1",
    "y ~ x + g + z + h",
    "y ~ 0 + g + h",
    "y ~ g:h",
    "y ~ x*g*h - 1",
    "y ~ g/x + b",
    "y ~ (x + z + g + b)**2",
    "y ~ C(k) + x:C(k) + z:x",
    "np.log(x) ~ I(z**2) + I(z>0) + np.exp( z )",
    "y ~ C(g, Treatment('b'))*x + C(k, Treatment(reference=3))",
    "y ~ C(g, Treatment(-1)):h",
    "y ~ C(g, Sum)*C(k, Poly) + C(h, Helmert):x",
    "y ~ 0 + C(g, Diff) + C(k, levels=[4, 3, 2, 1])",
    "y ~ C(g, [[1, 0], [0, 2], [1, 1]])",
    "y ~ bs(x, df=5)*g + center(z)",
    "y ~ standardize(np.log(x)) + cr(z, df=3):h + cc(w, df=3)",
    "y ~ I(center(x)**2) + center(center(x)*center(z))",
    "y ~ te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "y ~ bs(x, df=3):bs(z, df=4):g",
    "y ~ Q('x') + C(k > 2) + np.where(b, x, 0)",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_design_and_prediction(df, formula):
    y, X = patsy.dmatrices(formula, df)
    data = from_formula(formula, df)
    assert list(data.columns) == X.design_info.column_names
    slices = X.design_info.term_name_slices
    assert list(data.terms.items()) == [
        (t, tuple(range(s.start, s.stop))) for t, s in slices.items()
    ]
    assert data.X.flags.f_contiguous
    assert_allclose(data.X, X, atol=1e-13)
    assert_allclose(data.y, y[:, 0])
    assert_allclose(data.spec.build(df.iloc[5:8]).X, X[5:8], atol=1e-13)
    assert_allclose(data.spec.build(df.iloc[[9]]).X, X[[9]], atol=1e-13)


@pytest.mark.parametrize("formula", FORMULAS)
def test_chunks_and_sparse_give_the_same_design(df, formula):
    df = df.sort_values("g")
    df.loc[df.index[::7], "x"] = np.nan
    whole = from_formula(formula, df)
    chunks = [df.iloc[:0], df.iloc[:1], df.iloc[1:30], df.iloc[30:]]
    reader = Reader(formula, chunks[0])
    reader.learn(lambda: [reader.study(chunk) for chunk in chunks][-1])
    survey = Survey.merge(Survey.of(reader.read(chunk), "numeric") for chunk in chunks)
    spec, _ = design(reader, survey)
    parts = [assemble(spec, reader.read(chunk), sparse=True) for chunk in chunks]
    assert parts[0].columns == whole.columns
    assert survey.n_missing == whole.n_missing
    stacked = np.vstack([part.X.toarray() for part in parts if len(part.y)])
    assert_allclose(stacked, whole.X, atol=1e-12)


RIGHT_SIDES = st.recursive(
    st.sampled_from(["a", "b", "c", "d", "f(a, 1)", "0", "1"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("++-*:/"), inner).map(" ".join),
        inner.map("({})".format),
        inner.map("(a + b + {})**2".format),
    ),
    max_leaves=8,
)


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(RIGHT_SIDES)
def test_term_algebra(right):
    try:
        expected = patsy.ModelDesc.from_formula(f"y ~ {right}").rhs_termlist
    except patsy.PatsyError:
        with pytest.raises(FormulaError):
            parse(f"y ~ {right}")
        return
    try:
        formula = parse(f"y ~ {right}")
    except FormulaError as error:
        assert "for a power" in str(error)
        return
    terms = [()] * formula.intercept + list(formula.terms)
    assert list(dict.fromkeys(terms)) == [tuple(f.code for f in t.factors) for t in expected]
