"""The inputs that users bring, given to fits with absorbed effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mmstats
from tests.support.catalog import MODELS, sample

RIGHT = "x + z | firm"
DATA = sample().assign(firm=lambda data: data["firm"].str[-1])
every_model = pytest.mark.parametrize("name", [name for name in MODELS if MODELS[name].shapes])
pytestmark = pytest.mark.filterwarnings("ignore:There are only 10 clusters")


@every_model
def test_messy_rows_give_the_clean_fit_under_their_own_labels(name):
    spec = MODELS[name]
    messy = DATA.assign(z=DATA["z"].astype(object), w=1.0).set_axis(["a", "b", "c"] * 50)
    messy["firm"] = pd.Categorical([None, *DATA["firm"][1:]], ["unused", *"9876543210"])
    messy["x"], messy["w"] = [1.0, np.nan, *DATA["x"][2:]], 1.0 * (np.arange(150) != 2)
    before = messy.copy()
    result = spec.fit(RIGHT, messy, weights="w")
    assert_allclose(result.params, spec.fit(RIGHT, DATA.iloc[3:]).params, atol=1e-4)
    assert result.resid.index.equals(messy.index[3:]) and "unused" not in result.effects["firm"]
    assert list(pd.DataFrame(result.predict(messy[:4])).isna().all(axis=1)) == [1, 1, 0, 0]
    pd.testing.assert_frame_equal(messy, before)


@every_model
def test_redundant_columns_are_dropped_and_far_ones_are_kept(name):
    spec = MODELS[name]
    data = DATA.assign(
        t=2000 + 4 * DATA["x"], size=1e9 * DATA["firm"].astype(float), u=DATA["x"] - 3
    )
    with pytest.warns(mmstats.CollinearityWarning):
        raw = spec.fit("t + I(t**2) + size + I(z / 1e6) + I(2 * z) | firm", data)
    assert raw.dropped_columns == ["size", "I(2 * z)"] and raw.convergence.converged
    plain = spec.fit("u + I(u**2) + z | firm", data)
    assert_allclose(raw.params["I(z / 1e6)"] / 1e6, plain.params["z"], atol=2e-3)
    assert_allclose(raw.bse["I(z / 1e6)"] / 1e6, plain.bse["z"], rtol=0.02)


@every_model
def test_bad_data_are_refused(name):
    spec = MODELS[name]
    with pytest.raises(mmstats.DataError, match="'x'"):
        spec.fit(RIGHT, DATA.assign(x=[np.inf, *DATA["x"][1:]]))
    with pytest.raises(mmstats.DataError, match=r"constant|No rows are left"):
        spec.fit(RIGHT, DATA.assign(**{spec.response: 1.0}))
    with pytest.raises(mmstats.FormulaError, match="firm"):
        spec.fit("x | frim", DATA)
