import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(1, 5, n),
            "z": rng.normal(size=n),
            "k": rng.integers(1, 5, n),
            "g": rng.choice(["b", "a", "c"], n),
            "h": pd.Categorical(rng.choice(["lo", "hi"], n), ["lo", "hi"]),
            "b": rng.random(n) < 0.5,
            "w": rng.uniform(0.5, 2, n),
        }
    )
