"""Changes that move a fit in a known way. `test_invariance` has those that leave it alone."""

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
def test_integer_weights_give_the_estimates_of_repeated_rows(name, seed):
    data = sample(151, seed)
    counts = np.random.default_rng(seed).integers(1, 4, 151)
    counts[0] += 1 - counts.sum() % 2  # an even total would leave a median undetermined
    repeated = MODELS[name].fit("x + z", data.loc[data.index.repeat(counts)])
    weighted = MODELS[name].fit("x + z", data, weights=1e6 * counts)
    # rlm's scale is a median, which counts rows and weights differently.
    assert_allclose(weighted.params, repeated.params, atol=0.01 if name == "rlm" else 1e-6)
