"""Data for the models of a whole distribution, and errors by numerical derivatives."""

import io

import numpy as np
import pandas as pd

import mmstats


def workers(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.uniform(size=n), rng.choice(["a", "b", "c"], n)
    d = (0.5 * x + 0.4 * (g == "b") + rng.logistic(size=n) > 0).astype(int)
    y = 0.6 * x + z + 0.5 * (g == "c") + d * (0.5 + 0.4 * (g == "b")) + rng.normal(size=n)
    columns = {"y": y, "pay": np.exp(y / 3), "x": x, "z": z, "g": g, "d": d}
    return pd.DataFrame(columns).assign(w=rng.uniform(0.5, 2, n), firm=np.arange(n) % 25)


def covariance_by_differences(estimate, data, groups, step=1e-5):
    """Σ over the groups of the squared derivative of the estimates in the group's log weight."""
    pulls = []
    for group in np.unique(groups):
        moved = (data["w"] * (1 + side * step * (groups == group)) for side in (1, -1))
        up, down = (np.asarray(estimate(data.assign(w=each))).ravel("F") for each in moved)
        pulls.append((up - down) / (2 * step))
    return np.array(pulls).T @ np.array(pulls)


def uncorrected(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}


def reopened(result, keep_data=False):
    result.save(file := io.BytesIO(), keep_data=keep_data)
    return mmstats.load(io.BytesIO(file.getvalue()))
