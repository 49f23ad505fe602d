"""`predict` and `get_margeff` run the formula again, and must get the model that was fitted."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import mmstats
from mmstats import DataError, DataWarning, FormulaError, InferenceWarning
from mmstats._record.files import _digest

LEVELS = ["primary", "secondary", "college"]


def sample(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z, k = rng.normal(3, 1, n), rng.normal(size=n), rng.integers(0, 6, n)
    ed = pd.Categorical(rng.choice(LEVELS, n), LEVELS, ordered=True)
    y = x - 3 + z + (k >= 3) + ed.codes + rng.normal(size=n)
    columns = {"y": y, "event": 1.0 * (y > 1.5), "x": x, "z": z, "k": k, "ed": ed}
    return pd.DataFrame(columns | {"firm": np.arange(n) % 30, "w": rng.uniform(1, 2, n)})


DATA, NEW = sample(), sample(7, seed=1).set_axis(range(1000, 1007))


def zscore(values):
    return (values - values.mean()) / values.std()


def unit(values):
    return (values - values.min()) / (values.max() - values.min())


def reloaded(result, tmp_path, **namespace):
    result.save(tmp_path / "fit.mmstats")
    return mmstats.load(tmp_path / "fit.mmstats", namespace=namespace)


X = DATA["x"]
SUMMARIES = {
    "I(x - x.mean())": lambda x: x - X.mean(),
    "I((x - np.mean(x)) / np.std(x))": lambda x: (x - X.mean()) / X.std(ddof=0),
    "I(x > x.quantile(0.6))": lambda x: x > X.quantile(0.6),
    "np.log(x - x.min() + 1)": lambda x: np.log(x - X.min() + 1),
    "center((x - x.median())**2)": lambda x: (x - X.median()) ** 2,
    "np.digitize(x, np.quantile(x, [.3, .6]))": lambda x: np.digitize(x, X.quantile([0.3, 0.6])),
    "pd.qcut(x, 3)": lambda x: pd.cut(x, [-9, *X.quantile([1 / 3, 2 / 3]), 9]),
    "pd.qcut(x, q=2, labels=False)": lambda x: 1 * (x > X.median()),
    "pd.cut(x, 2)": lambda x: x > (X.min() + X.max()) / 2,
}


@pytest.mark.parametrize("term", SUMMARIES)
def test_a_summary_keeps_its_fitted_value(term, tmp_path):
    result = mmstats.ols(f"y ~ {term} + z", DATA).fit()
    by_hand = mmstats.ols("y ~ made + z", DATA.assign(made=SUMMARIES[term](X))).fit()
    expected = by_hand.predict(NEW.assign(made=SUMMARIES[term](NEW["x"])))
    for each in (result, reloaded(result, tmp_path), pickle.loads(pickle.dumps(result))):
        assert_allclose(each.predict(NEW), expected)
        assert_allclose(each.predict(NEW[:1]), expected[:1])


def test_the_effect_of_a_variable_centred_by_hand():
    ours, plain = (
        mmstats.logit(f"event ~ {term} + z", DATA).fit().get_margeff(by="variable")
        for term in ("I(x - x.mean())", "x")
    )
    assert_allclose(ours.margeff, plain.margeff, rtol=1e-6)
    assert_allclose(ours.margeff_se, plain.margeff_se, rtol=1e-5)


def test_group_means_and_filled_gaps_are_the_fitted_ones():
    data = DATA.assign(x=X.mask(DATA.index % 9 == 0))
    result = mmstats.ols("y ~ x.fillna(x.mean()) + k.map(z.groupby(k).mean())", data).fit()
    assert_allclose(result.predict(data[:3].set_axis(list("abc"))), result.fittedvalues[:3])


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "zscore(x)",
        "x.cumsum()",
        "I(x / x.values[0])",
        "I(x - x.groupby(k).transform('mean'))",
        "x.apply(lambda v: v - x.mean())",
        "C(zscore(x) > 1)",
    ],
)
def test_other_terms_predict_the_fitted_rows_and_refuse_the_rest(term):
    result = mmstats.logit(f"event ~ {term} + z", DATA).fit()
    assert_allclose(result.predict(DATA), result.predict())
    assert_allclose(result.predict(DATA[::-7]), result.predict()[::-7])
    with pytest.raises(FormulaError, match=r"other rows.*center\(x\)") as caught:
        result.predict(NEW.assign(x=NEW["x"] + 2))
    assert term in str(caught.value)
    if not term.startswith("C("):
        with pytest.raises(FormulaError, match="other rows"):
            result.get_margeff(by="variable")


def test_a_file_without_rows_knows_the_fitted_ones(tmp_path):
    result = mmstats.ols("y ~ zscore(x)", DATA).fit()
    loaded = reloaded(reloaded(result, tmp_path, zscore=zscore), tmp_path, zscore=zscore)
    assert_allclose(loaded.predict(DATA), result.fittedvalues)
    with pytest.raises(FormulaError, match="other rows"):
        loaded.predict(DATA[:1])


def test_a_file_that_lacks_the_summaries_warns(tmp_path):
    def stripped(node):
        if isinstance(node, dict):
            return {k: stripped(v) for k, v in node.items() if k not in ("summaries", "verdicts")}
        return [stripped(each) for each in node] if isinstance(node, list) else node

    mmstats.ols("y ~ I(x - x.mean())", DATA).fit().save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        for name in new.namelist():
            part = new.read(name)
            if "json" in name:
                document = stripped(json.loads(part))
                body = {k: v for k, v in document.items() if k not in ("kind", "format", "sha256")}
                part = json.dumps(document | {"sha256": _digest(body)})
            old.writestr(name, part)
    with pytest.warns(DataWarning, match="other rows"):
        mmstats.load(tmp_path / "old").predict(NEW)


def test_rows_that_leave_a_function_as_fitted_are_predicted():
    result, plain = (mmstats.ols(f"y ~ {term}", DATA).fit() for term in ("unit(x)", "x"))
    assert_allclose(result.predict(NEW), plain.predict(NEW))
    with pytest.raises(FormulaError, match="other rows"):
        result.predict({"x": [3, 50]})


def test_a_lag_is_the_fitted_one_or_comes_with_a_warning():
    result = mmstats.ols("y ~ x.shift(1)", DATA).fit()
    assert_allclose(result.predict(DATA[5::7]), result.fittedvalues.loc[5::7])
    with pytest.warns(DataWarning, match="rows given, in their order"):
        predicted = result.predict(NEW)
    assert_allclose(predicted, result.params.iloc[0] + result.params.iloc[1] * NEW["x"].shift(1))
    with pytest.raises(FormulaError, match="other rows"):
        result.get_margeff(by="variable")


@pytest.mark.parametrize(
    "term", ["x.apply(lambda v: max(v, 3))", "np.column_stack([np.ones(len(x)) * x, x**2])"]
)
def test_a_term_of_its_own_row_is_computed_afresh(term):
    result = mmstats.ols(f"y ~ {term}", DATA).fit()
    assert_allclose(result.predict(DATA[9:12].reset_index()), result.fittedvalues[9:12])


@pytest.mark.parametrize(
    "term",
    [
        "I(ed >= 'secondary')",
        "C(ed < 'college')",
        "ed.between('primary', 'secondary')",
        "I(ed.cat.codes)",
    ],
)
def test_ordered_categories_keep_their_order(term, tmp_path):
    result = mmstats.ols(f"y ~ {term}", DATA).fit()
    expected = result.fittedvalues.groupby(DATA["ed"], observed=True).first()
    for each in [result] if "cat" in term else [result, reloaded(result, tmp_path)]:
        for new in (LEVELS, pd.Categorical(LEVELS), pd.Categorical(LEVELS, ordered=True)):
            assert_allclose(each.predict({"ed": new}), expected)
    assert_allclose(
        result.get_margeff(by="variable").margeff, expected[1:] - expected.iloc[0], atol=1e-12
    )
    with pytest.raises(DataError, match="'none'"):
        result.predict({"ed": ["none"]})


@pytest.mark.parametrize(
    "terms",
    [
        "I((k >= 3) * 1)",
        "np.where(k > 2.5, 1, 0)",
        "k + I((k >= 3) * k)",
        "np.floor(x)",
        "I(k // 2)",
    ],
)
def test_a_step_has_no_derivative(terms):
    result = mmstats.logit(f"event ~ {terms} + z", DATA).fit()
    with pytest.warns(InferenceWarning, match="is a step in"):
        assert list(result.get_margeff(by="variable").tidy()["term"]) == ["z"]


@pytest.mark.parametrize("term", ["I((k > 2) * (k - 2))", "abs(k - 2)", "np.sqrt(k)", "bs(k, 4)"])
def test_a_bend_is_no_step(term):
    effects = mmstats.logit(f"event ~ {term}", DATA).fit().get_margeff(by="variable")
    assert np.isfinite(effects.margeff).all()


def findings(result):
    return np.concatenate(
        [
            result.bse,
            result.predict(),
            result.get_margeff().margeff,
            result.get_margeff(by="variable").margeff if result.model.formula else [],
            result.bootstrap(reps=5, seed=0).bse,
        ]
    )


@pytest.mark.parametrize("n", [300, 15_000])
@pytest.mark.parametrize("kind", ["frame", "dict"])
def test_editing_the_data_changes_no_result(kind, n):
    found = []
    for edits in (False, True):
        data, knots = sample(n), [3.0]
        data.loc[4, "y"] = np.nan
        weights, firm = data["w"].to_numpy(copy=True), data["firm"].to_numpy(copy=True)
        if kind == "dict":
            data = {name: np.array(column) for name, column in data.items()}
        formula = "event ~ x + np.maximum(x, knots[0]) + z + k + ed"
        result = mmstats.logit(formula, data, weights=weights).fit(cluster=firm)
        if edits:
            weights[:], firm[:], knots[0] = 1, 0, 2
            for name in ("event", "x", "z", "k", "ed"):
                if kind == "dict":
                    data[name][:200] = data[name][0]
                else:
                    data.loc[:200, name] = data[name][0]
        found.append(findings(result))
    assert_array_equal(*found)


@pytest.mark.parametrize("wrap", [np.array, np.asfortranarray, pd.DataFrame, sparse.csr_array])
def test_editing_the_arrays_changes_no_result(wrap):
    found = []
    for edits in (False, True):
        y, exog = np.array(DATA["event"]), wrap(np.c_[np.ones(300), DATA[["x", "z"]]])
        result = mmstats.Logit(y, exog).fit(cov_type="HC1")
        if edits:
            y[:50] = 0
            (exog.data if sparse.issparse(exog) else getattr(exog, "iloc", exog))[:50] = 7.0
        found.append(findings(result))
    assert_array_equal(*found)


@pytest.mark.parametrize(
    "term",
    [
        "I(x / np.log10(2))",
        "I(x * np.log10(2))",
        "I(x**c[0])",
        "I(x * a[1] * abs(c[-1]))",
        "I(x * d['p'][0])",
    ],
)
def test_a_loaded_formula_may_compute_constants(term, tmp_path):
    c, a, d = [2, -3], np.array([1.5, 2.5]), {"p": (2.0,)}  # noqa: F841
    result = mmstats.ols(f"y ~ {term}", DATA).fit()
    assert_array_equal(reloaded(result, tmp_path).predict(NEW), result.predict(NEW))
