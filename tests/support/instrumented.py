"""Data with endogenous regressors, and an outcome for each model."""

import io

import numpy as np
import pandas as pd

import mmstats


def endogenous(n=400, seed=0, strength=1.0):
    """d moves y by 1 and the others' index by 0.4; d2 moves ``two`` by -1."""
    rng = np.random.default_rng(seed)
    x, z, z2, z3, v, v2, e = rng.normal(size=(7, n))
    d, d2 = 0.5 * x + strength * (z + 0.5 * z2) + v, z3 + 0.3 * z + v2 + 0.3 * v
    y, index = 1 + x + d + 0.6 * v + 0.8 * e, 0.3 * x + 0.4 * d + 0.6 * v
    columns = {"x": x, "z": z, "z2": z2, "z3": z3, "d": d, "d2": d2, "y": y, "two": y - d2}
    columns |= {"event": 1.0 * (index + e > 0), "hours": np.maximum(index + e, 0)}
    columns |= {"count": rng.poisson(np.exp(0.5 * index)), "cost": np.exp(0.5 * index + 0.3 * e)}
    return pd.DataFrame(columns | {"g": np.arange(n) % 40, "w": rng.uniform(0.5, 2, n)})


def reloaded(result, keep_data=False):
    result.save(file := io.BytesIO(), keep_data=keep_data)
    return mmstats.load(io.BytesIO(file.getvalue()))
