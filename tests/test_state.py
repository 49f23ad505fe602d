"""Fits leave the process, the model and the user's data as they found them."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pandas as pd
import pytest
import threadpoolctl

from mmstats._linalg.rows import MemoryRows
from tests.support.catalog import MODELS, ROUTES, sample

DATA = sample()


def global_state():
    return (
        np.geterr(),
        np.get_printoptions(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        list(warnings.filters),
        dict(dict.items(matplotlib.rcParams)),
        [pd.get_option(name) for name in ("display.max_rows", "display.precision")],
        [pool["num_threads"] for pool in threadpoolctl.threadpool_info()],
    )


@pytest.mark.filterwarnings("ignore::mmstats.InferenceWarning")
@pytest.mark.parametrize(("name", "entry"), ROUTES)
def test_no_global_state_or_data_changes(name, entry):
    def work():
        MODELS[name].fit("x + z", data, entry).bootstrap(4, seed=0).summary().as_html()

    data = DATA.copy()
    # Once first: importing SciPy's or Numba's modules adds warning filters of their own.
    work()
    before = global_state()
    work()
    assert global_state() == before
    pd.testing.assert_frame_equal(data, DATA)


@pytest.mark.parametrize("name", MODELS)
def test_fits_of_one_model_from_several_threads_agree(name):
    spec = MODELS[name]
    model, expected = spec.build("x + z + g", DATA), spec.fit("x + z + g", DATA).tidy()
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(lambda _: spec.fit_model(model, "fit").tidy(), range(6)):
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_an_interrupted_fit_or_bootstrap_leaves_the_model_usable(name, monkeypatch):
    spec, passes, real = MODELS[name], [0, np.inf], MemoryRows._sliced

    def interrupting(rows, width):
        passes[0] += 1
        if passes[0] == passes[1]:
            raise KeyboardInterrupt
        return real(rows, width)

    def work(model):
        return spec.fit_model(model, "fit").bootstrap(5, "multiplier", seed=0).draws

    monkeypatch.setattr(MemoryRows, "_sliced", interrupting)
    expected = work(spec.build("x + z", DATA))
    for moment in np.linspace(1, passes[0], 5).astype(int):
        passes[:] = 0, moment
        model = spec.build("x + z", DATA)
        with pytest.raises(KeyboardInterrupt):
            work(model)
        pd.testing.assert_frame_equal(work(model), expected)


def test_a_small_fit_imports_nothing_heavy():
    code = """
import sys, mmstats
engel = mmstats.datasets.load("engel")
for model in (mmstats.l2e, mmstats.quantreg, mmstats.ols):
    model("foodexp ~ income", engel).fit().summary().as_text()
print(*sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {"statsmodels", "numba", "matplotlib", "scipy.stats", "joblib", "dask", "sklearn"}
    assert not heavy & set(run.stdout.split())
