"""What must hold of every model on any design."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.support.catalog import MODELS, sample

SEEDS = range(3)
LOCATION = {
    "ols": {},
    "l2e": {},
    "rlm": {},
    "quantreg": {},
    "composite": {},
    "quantreg smoothed": {"smooth": "gaussian"},
}


def assert_same(found, expected, errors):
    assert np.all(np.abs(np.asarray(found) - np.asarray(expected)) <= 1e-4 * np.asarray(errors))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", MODELS)
def test_equivariance_in_the_columns_and_row_order(name, seed):
    data, rng = sample(151, seed), np.random.default_rng(seed)
    units = rng.choice([-1, 1], 2) * 10.0 ** rng.integers(-6, 9, 2)
    moved = data.assign(x=(data["x"] + 1e3) * units[0], z=data["z"] * units[1])
    plain = MODELS[name].fit("x + z", data)
    other = MODELS[name].fit("x + z", moved.sample(frac=1, random_state=seed))
    errors = plain.bse.loc[["x", "z"]].T
    assert_same(other.params.loc[["x", "z"]].T * units, plain.params.loc[["x", "z"]].T, errors)
    assert_allclose(other.bse.loc[["x", "z"]].T * np.abs(units), errors, rtol=1e-4)
    assert other.objective == pytest.approx(plain.objective, rel=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", LOCATION)
def test_equivariance_in_the_response(name, seed):
    data, spec = sample(151, seed), MODELS[name.split()[0]]
    unit, shift = (1e-7, 1e9, 3.0)[seed], (5, -3, 1e8)[seed]
    plain = spec.fit("x + z", data, options=LOCATION[name])
    moved = data.assign(y=unit * (data["y"] + shift + 2 * data["x"]))
    other = spec.fit("x + z", moved, options=LOCATION[name])
    names = plain.params.index
    expected = plain.params + shift * names.str.startswith("Intercept") + 2 * (names == "x")
    assert_same(other.params / unit, expected, plain.bse)
    assert_allclose(other.bse / unit, plain.bse, rtol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", MODELS)
def test_integer_weights_are_repeated_rows(name, seed):
    data = sample(151, seed)
    counts = np.random.default_rng(seed).integers(1, 4, 151)
    counts[0] += 1 - counts.sum() % 2  # an even total would leave a median undetermined
    repeated = MODELS[name].fit("x + z", data.loc[data.index.repeat(counts)])
    counted = MODELS[name].fit("x + z", data, freq_weights=counts)
    assert_same(counted.params, repeated.params, repeated.bse)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-4)
    weighted = MODELS[name].fit("x + z", data, weights=1e6 * counts)
    # rlm's scale is a median, which counts rows and weights differently.
    assert_allclose(weighted.params, repeated.params, atol=0.01 if name == "rlm" else 1e-6)
