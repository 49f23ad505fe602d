"""Every kind of result survives a file, pickle and copy."""

import copy
import functools
import io
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mmstats
from tests.support import saved
from tests.support.catalog import sample

pytestmark = pytest.mark.filterwarnings("ignore::mmstats.errors.InferenceWarning")
fitted = functools.cache(saved.fitted)

IN_A_NEW_PROCESS = """
import json, pathlib, sys
import mmstats
from tests.support.saved import outputs
paths = pathlib.Path(sys.argv[1]).iterdir()
print(json.dumps({path.name: outputs(mmstats.load(path)) for path in paths}))
"""


def reloaded(result, keep_data=False, **options):
    file = io.BytesIO()
    result.save(file, keep_data=keep_data)
    file.seek(0)
    return mmstats.load(file, **options)


def test_a_new_process_gives_equal_summaries_and_predictions(tmp_path):
    for kind in saved.KINDS:
        fitted(kind).save(tmp_path / kind)
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, str(tmp_path)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == {kind: saved.outputs(fitted(kind)) for kind in saved.KINDS}


def by_row(result):
    """The attribute that has a value for each row."""
    return "fittedvalues" if hasattr(result, "fittedvalues") else "propensity"


@pytest.mark.parametrize("kind", saved.KINDS)
def test_copies(kind):
    result = fitted(kind)
    expected = saved.outputs(result)
    for clone in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)):
        assert saved.outputs(clone) == expected
        assert_array_equal(*(getattr(each, by_row(result)) for each in (clone, result)))
    again = reloaded(pickle.loads(pickle.dumps(reloaded(result))))
    assert saved.outputs(again) == expected


@pytest.mark.parametrize("kind", saved.KINDS)
def test_what_needs_the_rows_names_keep_data(kind):
    """Each public attribute either is as it was, or says how to keep it."""
    result, loaded = fitted(kind), reloaded(fitted(kind))
    uses = {
        name: lambda r, name=name: getattr(r, name)
        for name in dir(result)
        if not name.startswith("_") and not callable(getattr(type(result), name, None))
    }
    calls = ["predict", "outliers", "get_margeff", "lr_test_terms", "wald_test_terms", "debias"]
    calls += ["curve", "curve_band"]
    uses |= {name: lambda r, name=name: getattr(r, name)() for name in calls}
    uses["bootstrap"] = lambda r: r.bootstrap(reps=4, seed=0).bse
    uses["exog"] = lambda r: r.model.exog
    uses["save"] = lambda r: r.save(io.BytesIO(), keep_data=True)
    uses["plot_fit"] = lambda r: r.model.data.variables()
    refused = set()
    for name, use in uses.items():
        try:
            value = use(loaded)
        except Exception as error:
            if "keep_data=True" in str(error):
                refused.add(name)
            else:
                with pytest.raises(type(error)) as caught:
                    use(result)
                assert str(caught.value) == str(error)
        else:
            if isinstance(value, pd.Series | pd.DataFrame | float | int | str | list | tuple):
                assert repr(value) == repr(use(result)), name
    assert {by_row(result), "exog", "save"} <= refused
    assert "predict" in refused or not hasattr(result, "predict")


@pytest.mark.parametrize("kind", saved.KINDS)
def test_with_its_rows_a_result_does_everything(kind):
    result = fitted(kind)
    loaded = reloaded(result, keep_data=True)
    assert saved.outputs(loaded) == saved.outputs(result)
    if hasattr(result, "effects"):  # They are summed again from their tables.
        assert_allclose(loaded.fittedvalues, result.fittedvalues, rtol=0, atol=1e-12)
    else:
        assert getattr(loaded, by_row(result)).equals(getattr(result, by_row(result)))
    if kind != "debiased":
        draws = [
            r.bootstrap(3, "pairs", seed=1, groups=sample()["firm"]).draws for r in (loaded, result)
        ]
        assert_allclose(*draws, rtol=1e-6, atol=1e-9)


def test_tests_and_intervals_of_a_loaded_result():
    result = fitted("bootstrap")
    loaded = reloaded(result)
    assert loaded.f_test("x = z").pvalue == result.f_test("x = z").pvalue
    assert loaded.conf_int(method="bca").equals(result.conf_int(method="bca"))
    frames = [r.get_prediction(saved.new_rows()).summary_frame() for r in (loaded, result)]
    pd.testing.assert_frame_equal(*frames)
    quantiles = fitted("quantiles")
    assert reloaded(quantiles).test_equal_slopes() == quantiles.test_equal_slopes()
    assert reloaded(quantiles)[0.5].bse.equals(quantiles[0.5].bse)
    cox, new = fitted("strata"), saved.new_rows()
    assert reloaded(cox).predict_survival(new).equals(cox.predict_survival(new))


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product(
            [list("abcde"), pd.period_range("2000Q1", periods=30, freq="Q")]
        ),
        pd.date_range("2020-03-01", periods=150, tz="Europe/Oslo", name="day"),
        pd.CategoricalIndex(list("xyz") * 50),
        pd.Index([f"r{i // 2}" for i in range(150)]),
        pd.interval_range(0, 150),
    ],
    ids=lambda index: type(index).__name__,
)
def test_kept_rows_keep_their_labels_and_columns(index):
    df = sample().convert_dtypes().assign(junk=[[1]] * 150, day=pd.Timestamp("2020-01-01"))
    df.loc[3, "x"], df.index = pd.NA, index
    result = mmstats.l2e("y ~ x + g", df).fit()
    loaded = reloaded(result, keep_data=True)
    assert loaded.resid.index.tolist() == result.resid.index.tolist()
    assert loaded.resid.index.names == index.names
    assert loaded.model.fit(cluster="firm").bse.equals(result.model.fit(cluster="firm").bse)


def test_a_sparse_design_is_kept():
    df = sample(6000).assign(unit=np.arange(6000) % 200)
    result = mmstats.ols("y ~ x + C(unit)", df).fit()
    assert reloaded(result, keep_data=True).resid.equals(result.resid)


def test_own_functions_are_given_at_load():
    def halve(values):
        return values / 2

    result = mmstats.ols("y ~ halve(x)", sample()).fit()
    assert str(reloaded(result).summary()) == str(result.summary())
    with pytest.raises(mmstats.FormulaError, match=r"halve\(\).*namespace="):
        reloaded(result).predict(sample())
    for clone in (reloaded(result, namespace={"halve": halve}), pickle.loads(pickle.dumps(result))):
        assert clone.predict(sample()).equals(result.predict(sample()))


@pytest.mark.parametrize("kind", ["cluster", "bootstrap", "quantiles", "cv", "strata", "l2e-fit"])
def test_a_file_does_not_grow_with_the_rows(kind):
    file = io.BytesIO()
    saved.KINDS[kind](sample(12_000)).save(file)
    sizes = [member.file_size for member in zipfile.ZipFile(file).infolist()]
    assert max(sizes[1:], default=0) < 12_000
    assert file.tell() < 30_000
