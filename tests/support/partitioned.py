"""Data and partitionings for the tests on Dask."""

from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd


def firms(n=3000, seed=0):
    """A response for each model, with missing values, outliers and a rare level."""
    rng = np.random.default_rng(seed)
    x1, x2 = rng.standard_normal((2, n))
    sector = rng.choice(["farm", "mill", "shop"], n)
    sector[-n // 50 :] = "bank"  # It sorts first, and lives in the last partition alone.
    eta = 0.5 * x1 - 0.3 * x2 + 0.4 * (sector == "mill")
    utility = np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3))
    frame = pd.DataFrame(
        {
            "x1": x1,
            "x2": np.where(rng.random(n) < 0.02, np.nan, x2),
            "sector": sector,
            "firm": np.char.add("f", rng.integers(60, size=n).astype(str)),
            "year": rng.integers(1990, 2020, n),
            "w": rng.uniform(0.5, 2, n),
            "times": rng.integers(0, 4, n),
            "y": 1 + eta + rng.standard_normal(n) + 8 * (rng.random(n) < 0.08),
            "event": eta + rng.logistic(size=n) > 0,
            "count": rng.poisson(np.exp(eta)),
            "choice": np.array(["bus", "car", "tram"])[utility.argmax(axis=1)],
        }
    )
    return frame.set_axis(np.arange(n) * 2 + 10)


def cut(frame, *sizes):
    """The frame in partitions of these sizes, zeros allowed, and one more for the rest."""
    edges = np.cumsum([0, *sizes, len(frame) - sum(sizes)])
    pieces = [frame.iloc[a:b] for a, b in pairwise(edges)]
    return dd.from_delayed([dask.delayed(piece, pure=False) for piece in pieces], frame.iloc[:0])


def gathered(caplog):
    """The bytes that each logged pass brought back."""
    return [record.args[-1] for record in caplog.records if record.name == "mmstats.dask"]


def assert_same_fit(ours, expected, rtol=1e-6):
    assert ours.convergence.converged
    assert ours.nobs == expected.nobs
    assert list(ours.params.index) == list(expected.params.index)
    np.testing.assert_allclose(ours.params, expected.params, rtol=rtol, atol=1e-9)
    np.testing.assert_allclose(ours.bse, expected.bse, rtol=rtol)
    np.testing.assert_allclose(ours.objective, expected.objective, rtol=1e-9)
