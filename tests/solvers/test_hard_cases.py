"""Problems on which a first-order method crawls, or a scale collapses."""

import numpy as np
import pytest
from scipy import sparse

import mmstats
from tests.support.penalized import sample


@pytest.mark.parametrize("seed", range(5))
def test_a_smoothed_fit_with_few_rows_in_its_band_converges(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(80), rng.lognormal(size=(80, 8))])
    model = mmstats.QuantReg(rng.standard_cauchy(80), X)
    smoothed = model.fit(q=0.8, smooth="uniform", smooth_bandwidth=1e-3)
    assert smoothed.convergence.converged
    # The uniform kernel adds at most a quarter of its bandwidth to the loss.
    assert 0 <= smoothed.objective - model.fit(q=0.8).objective <= 1e-3 / 4


def test_a_response_that_is_mostly_zero_still_gives_a_bandwidth():
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=400), "y": rng.exponential(size=400) * (rng.random(400) < 0.3)}
    result = mmstats.quantreg("y ~ x", data).fit(q=0.9, smooth="gaussian")
    assert result.convergence.converged
    assert 0.01 < result.smooth_bandwidth < 1


def test_a_fused_fit_leaves_a_fully_fused_start():
    data = sample("logit", n=60, seed=5)
    data.X[np.abs(data.X) < 1] = 0
    found = data.model(sparse.csr_array(data.design)).fit_regularized("fused", alpha=0.05)
    assert found.objective == pytest.approx(data.fit("fused", alpha=0.05).objective)
