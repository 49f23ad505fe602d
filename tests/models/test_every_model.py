"""Every model through weights, clusters, the bootstrap, tests, predictions and summaries."""

import pickle
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mmstats
from tests.support.likelihood import assert_close

N = 300


@cache
def data():
    rng = np.random.default_rng(0)
    x1, x2 = rng.normal(size=(2, N))
    time = rng.exponential(np.exp(-0.8 * x1))
    frame = pd.DataFrame(
        {
            "x1": x1,
            "x2": x2,
            "kind": rng.choice(["a", "b"], N),
            "y": 1 + x1 + rng.standard_t(5, N),
            "flag": rng.logistic(size=N) < x1,
            "count": rng.poisson(np.exp(0.5 + 0.5 * x1)),
            "mode": np.array(["air", "bus", "car"])[
                (np.outer(x1, [0, 1, -1]) + rng.gumbel(size=(N, 3))).argmax(axis=1)
            ],
            "time": time,
            "week": np.ceil(10 * time),
            "event": rng.random(N) < 0.75,
            "w": rng.uniform(0.5, 2, N),
            "f": rng.integers(1, 4, N),
            "g": [f"firm {k % 50}" for k in range(N)],
        }
    )
    return frame.set_axis([f"row {k}" for k in rng.permutation(N)])


@dataclass
class Case:
    function: str
    response: str = "y"
    arguments: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def model(self, frame=None, terms="x1 + x2 + kind", **arguments):
        function = getattr(mmstats, self.function)
        frame = data() if frame is None else frame
        return function(f"{self.response} ~ {terms}", frame, **self.arguments, **arguments)

    def fit(self, frame=None, terms="x1 + x2 + kind", cluster=None, **arguments):
        return self.model(frame, terms, **arguments).fit(**self.options, cluster=cluster)


CASES = {
    "ols": Case("ols"),
    "l2e": Case("l2e"),
    "quantreg": Case("quantreg", options={"q": 0.6}),
    "smoothed quantreg": Case("quantreg", options={"smooth": "gaussian"}),
    "composite": Case("composite_quantreg", options={"q": [0.313, 0.671]}),
    "huber": Case("rlm"),
    "mm-estimator": Case("rlm", options={"start": "robust"}),
    "logit": Case("logit", "flag"),
    "poisson": Case("poisson", "count", {"exposure": "w"}),
    "mnlogit": Case("mnlogit", "mode", {"base": "bus"}),
    "breslow": Case("phreg", "Surv(week, event)"),
    "efron": Case("phreg", "Surv(week, event)", {"ties": "efron"}),
    "aft": Case("aft", "Surv(time, event)"),
}


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def assert_same_fit(first, second):
    assert_close(first.params, second.params, 1e-5, 1e-7)
    assert_close(first.bse, second.bse, 1e-5)


def test_rescaled_weights_change_nothing(case):
    weighted = case.fit(weights="w")
    assert_same_fit(weighted, case.fit(weights=1000 * data().w))
    assert not np.allclose(weighted.params, case.fit().params, rtol=1e-3)


def test_a_zero_weight_drops_the_row(case):
    frame = data().assign(v=lambda d: d.w * (d.f > 1))
    assert_same_fit(case.fit(frame, weights="v"), case.fit(frame[frame.f > 1], weights="v"))


@pytest.mark.parametrize("extra", [{}, {"cluster": "g"}, {"weights": "w"}], ids=str)
def test_frequency_weights_equal_repeated_rows(case, extra):
    counted = case.fit(freq_weights="f", **extra)
    repeated = case.fit(data().loc[data().index.repeat(data().f)], **extra)
    assert_same_fit(counted, repeated)
    assert counted.nobs == repeated.nobs
    assert counted.objective == pytest.approx(repeated.objective)


def test_clusters_see_through_copied_rows(case):
    once = case.fit(cluster="g")
    thrice = case.fit(pd.concat([data()] * 3), cluster="g")
    assert np.mean(thrice.bse / once.bse) == pytest.approx(1, abs=0.2)
    assert "cluster" in str(thrice.summary())


@pytest.mark.parametrize(
    ("method", "groups"), [("pairs", None), ("multiplier", "g"), ("wild", None), ("block", None)]
)
def test_the_bootstrap_agrees_with_the_formula(case, method, groups):
    result = case.fit()
    resampled = result.bootstrap(60, method, groups, seed=0)
    assert_close(resampled.params, result.params, 0, 0)
    assert resampled.draws.shape == (60, result.params.size)
    assert np.mean(resampled.bse / result.bse) == pytest.approx(1, abs=0.3)
    limits, estimates = resampled.conf_int(method="bca"), result.tidy()["estimate"].to_numpy()
    assert np.all((limits[0] < estimates) & (estimates < limits[1]))


@pytest.mark.parametrize("cluster", [None, "g"])
def test_likelihood_ratios_agree_with_wald_tests(case, cluster):
    full = case.fit(cluster=cluster)
    assert full.compare_lr_test(case.fit(terms="x2 + kind")).pvalue < 1e-4
    statistic, pvalue, df = full.compare_lr_test(case.fit(terms="x1 + kind"))
    assert df == (2 if case.function == "mnlogit" else 1)
    assert tuple(full.lr_test_terms().loc["x2"]) == pytest.approx(
        (statistic, pvalue, df), 1e-4, 1e-6
    )
    wald = full.wald_test_terms().table.loc["x2", "pvalue"]
    assert stats.norm.isf(pvalue / 2) == pytest.approx(stats.norm.isf(wald / 2), abs=0.6)


def test_a_likelihood_ratio_may_be_calibrated_by_resampling(case):
    # At this null p is near 0.1. Doubling the statistic would make it 0.02, and halving it 0.24.
    full = case.fit()
    term = "car:x2" if case.function == "mnlogit" else "x2"
    estimate = full.t_test(f"{term} = 0")
    null = estimate.effect.item() + 1.64 * estimate.sd.item()
    restricted = case.model().fit_constrained(f"{term} = {null}", **case.options)
    resampled = full.compare_lr_test(restricted, method="bootstrap", reps=299, seed=0)
    assert resampled.pvalue == pytest.approx(full.compare_lr_test(restricted).pvalue, abs=0.05)


def test_predictions_keep_labels_and_gaps(case):
    result = case.fit()
    new = data()[5:1:-1].assign(x1=lambda d: d.x1.where([True, False, True, True]))
    predicted, expected = result.predict(new), result.predict().loc[new.index].copy()
    expected.iloc[1] = np.nan
    assert predicted.index.equals(new.index)
    assert_close(predicted, expected)
    intervals = result.get_prediction(new.dropna()).summary_frame()
    assert_close(intervals["mean"], np.ravel(predicted.dropna(), "F"))
    assert intervals["mean"].between(intervals["mean_ci_lower"], intervals["mean_ci_upper"]).all()
    assert result.resid.index.equals(data().index)


def test_tidy_summary_and_table_show_the_estimates(case):
    result = case.fit()
    tidy, summary = result.tidy(), result.summary()
    assert_close(tidy["estimate"], np.ravel(result.params, "F"))
    assert_close(tidy["std_error"] ** 2, np.diag(result.cov_params()))
    for text in (str(summary), summary.as_html(), str(mmstats.table([result]))):
        assert all(term in text for term in tidy["term"])
        assert "n/a" not in text
    assert str(pickle.loads(pickle.dumps(result)).summary()) == str(summary)
    assert np.isfinite(result.get_margeff().margeff_se).all()
