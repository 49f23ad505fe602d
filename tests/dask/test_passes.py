"""How often a fit reads the rows, and that sharing passes changes nothing."""

import dask
import numpy as np
import pytest

import mmstats
from tests.support.partitioned import assert_same_fit, cut, firms, gathered


@pytest.fixture(scope="module")
def tall():
    return firms(40_001).dropna()[["x1", "x2", "w", "year", "y", "event", "count"]]


@pytest.mark.parametrize(
    ("model", "response", "arguments", "options"),
    [
        ("ols", "y", {"weights": "w"}, {"cluster": "year"}),
        ("logit", "event", {"weights": "w"}, {}),
        ("poisson", "count", {}, {"cluster": "year"}),
        ("rlm", "y", {}, {}),
        ("quantreg", "y", {}, {"q": 0.4, "cluster": "year"}),
    ],
)
def test_a_fit_from_a_sample_takes_at_most_eight_passes(
    tall, caplog, model, response, arguments, options
):
    def fit(data):
        return getattr(mmstats, model)(f"{response} ~ x1 + x2", data, **arguments).fit(**options)

    # The limit holds samples to under half of the rows.
    with dask.config.set({"mmstats.gather-limit": "4 MB"}):
        ours = fit(cut(tall, 15_000))
        ours.summary()
    assert len(gathered(caplog)) <= 8
    assert_same_fit(ours, fit(tall), rtol=1e-2 if model == "quantreg" else 1e-6)


def test_foreseen_work_rides_along_and_a_wrong_forecast_does_no_harm(frame, caplog):
    rows = mmstats.ols("y ~ x1", cut(frame, 1000)).data.source
    y, shift = frame["y"].to_numpy(), np.zeros(1)

    def total():
        return rows.sum(lambda block: (block.y + shift).sum())

    rows.foresee(total)
    rows.sum(len)
    before = len(gathered(caplog))
    assert total() == pytest.approx(y.sum())
    assert len(gathered(caplog)) == before
    shift += 1
    rows.foresee(lambda: rows.sum(lambda block: block.extra["absent"]))
    assert total() == pytest.approx((y + 1).sum())
