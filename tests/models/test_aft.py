"""The Gehan estimator against a linear program over all the pairs."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.optimize import linprog

import mmstats
from tests.support.likelihood import assert_close, load


def sample(n, p, kind, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X = 1.0 * (X > 0) if kind == "discrete" else X
    time = rng.exponential(np.exp(X.sum(axis=1) * (0 if kind == "null" else 0.5)))
    censoring = rng.exponential(3, n)
    observed = np.minimum(time, censoring)
    return observed if kind == "smooth" else np.ceil(2 * observed), X, time <= censoring


def program_minimum(time, X, status, weights):
    """By the dual, which has a variable for each pair but only p equations."""
    first, second = np.nonzero(status[:, None] & np.ones(len(time), dtype=bool))
    rows, gaps = sparse.csr_array((X[second] - X[first]).T), np.log(time[second] / time[first])
    bounds = np.column_stack([0 * gaps, weights[first] * weights[second]])
    found = linprog(-gaps, A_eq=rows, b_eq=np.zeros(X.shape[1]), bounds=bounds)
    return -found.fun / weights.sum() ** 2


def pair_loss(time, X, status, weights, params):
    resid = np.log(time) - X @ params
    return (weights * status) @ np.maximum(resid - resid[:, None], 0) @ weights / weights.sum() ** 2


@pytest.mark.parametrize("kind", ["smooth", "tied", "null", "discrete"])
@pytest.mark.parametrize(("n", "method"), [(15, "auto"), (60, "mm"), (220, "auto")])
def test_the_fit_is_the_optimum_of_the_linear_program(n, method, kind):
    data = sample(n, 3, kind)
    weights = 1 + np.arange(n) % 3 * (n == 60)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mmstats.InferenceWarning)
        result = mmstats.AFT(*data, weights=weights).fit(method=method)
    assert result.convergence.converged
    assert result.objective == pytest.approx(program_minimum(*data, weights), rel=1e-8)
    assert result.objective == pytest.approx(pair_loss(*data, weights, result.params), rel=1e-11)


def test_real_data_reach_the_optimum():
    data = load("recidivism")
    result = mmstats.aft("Surv(week, arrest) ~ aid + age + priors", data).fit()
    arrays = data.week.to_numpy(), result.model.exog, data.arrest.to_numpy() == 1
    assert result.objective == pytest.approx(program_minimum(*arrays, np.ones(432)), rel=1e-9)
    assert_close(result.time_ratios()["time_ratio"], np.exp(result.params))


def test_one_dummy_without_censoring_is_the_hodges_lehmann_shift():
    rng = np.random.default_rng(0)
    group, logs = np.arange(802) % 2, rng.normal(size=802)
    result = mmstats.AFT(np.exp(logs + group), group[:, None]).fit()
    assert_close(result.params, 1 + np.median(logs[1::2, None] - logs[::2]))
    # Wilcoxon's efficiency on normal errors is 3/π.
    assert result.bse.item() == pytest.approx(np.sqrt(np.pi / 3 * 4 / 802), rel=0.08)
    assert result.resid.mean() == pytest.approx(0, abs=1e-6)


def test_the_intercept_is_the_kaplan_meier_mean():
    time, X, status = sample(200, 2, "smooth")
    result = mmstats.AFT(time, X, status).fit()
    resid = (np.log(time) - X @ result.params).round(7)
    curve = stats.ecdf(stats.CensoredData.right_censored(resid, ~status)).sf
    area = curve.quantiles[0] + curve.probabilities[:-1] @ np.diff(curve.quantiles)
    assert result.intercept == pytest.approx(area, abs=1e-6)
    assert_close(result.predict(X[:3]), area + X[:3] @ result.params, atol=1e-6)


def test_the_fit_is_equivariant():
    time, X, status = sample(300, 2, "smooth")
    first = mmstats.AFT(time, X, status).fit()
    second = mmstats.AFT(1e6 * time * np.exp(X[:, 0]), X * [1, 1e8] + [2000, 0], status).fit()
    assert_close(second.params * [1, 1e8], first.params + np.array([1, 0]))
    assert_close(second.bse * [1, 1e8], first.bse)


@pytest.mark.parametrize("kind", ["smooth", "null"])
def test_memory_does_not_grow_with_the_pairs(kind):
    time, X, status = sample(10_000, 4, kind)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tracemalloc.start()
        result = mmstats.AFT(time, X, status).fit()
        result.summary()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 600 * len(time)
    assert result.convergence.converged
    assert ["few distinct values" in str(each.message) for each in caught] == [True] * (
        kind == "null"
    )


def test_late_entry_is_refused():
    with pytest.raises(NotImplementedError, match="phreg"):
        mmstats.aft("Surv(start, stop, event) ~ age", load("heart"))
